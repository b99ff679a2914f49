"""Bounds on the income effect, which turn average demand into bounds on average welfare."""

import numpy as np

from ...data.errors import IdentificationError

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MARGIN = 20
"""Both as in Chernozhukov, Hausman and Newey (2019), after Hausman and Newey (2016)."""


def quantile_regression(x: np.ndarray, y: np.ndarray, quantile: float) -> np.ndarray:
    """By the dual linear programme, which has only one constraint for each regressor."""
    from scipy.optimize import linprog

    x_scale, y_scale = np.abs(x).mean(axis=0), np.abs(y).mean() or 1.0
    constraints = (x / x_scale).T
    target = (1 - quantile) * constraints.sum(axis=1)
    solved = linprog(-y / y_scale, A_eq=constraints, b_eq=target, bounds=(0, 1), method="highs-ipm")
    if not solved.success:
        raise IdentificationError(f"The {quantile} quantile regression failed: {solved.message}")
    return -solved.eqlin.marginals * y_scale / x_scale


def quantile_bound(quantity: np.ndarray, price: np.ndarray, expenditure: np.ndarray) -> float:
    """A generous multiple of the steepest Engel curve among the quantiles of demand."""
    x = np.column_stack([np.ones(len(price)), price, expenditure])
    steepest = max(quantile_regression(x, quantity, quantile)[-1] for quantile in QUANTILES)
    return MARGIN * max(float(steepest), 0.0)
