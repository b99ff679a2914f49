"""Bounds on the income effect, which turn average demand into bounds on average welfare."""

import numpy as np

from ...data.errors import IdentificationError
from ...data.formulas.design import Design
from . import meaning
from .effects import PriceChange

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MARGIN = 20
"""Both as in Chernozhukov, Hausman and Newey (2019), after Hausman and Newey (2016)."""


def quantile_regression(x: np.ndarray, y: np.ndarray, quantile: float) -> np.ndarray:
    """By the dual linear programme, which has only one constraint for each regressor."""
    from scipy.optimize import linprog

    x_scale = np.abs(x).mean(axis=0)
    y_scale = np.abs(y).mean() or 1.0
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


def income_effects(
    effect: PriceChange,
    design: Design,
    old: np.ndarray,
    new: np.ndarray,
    per_outcome: np.ndarray | float,
) -> tuple[np.ndarray, str]:
    """(bounds, rows). The largest income effect comes first, as it gives the lower bound."""
    assumed = effect.income_effect
    ones = np.ones(len(old))
    if isinstance(assumed, tuple):
        return np.outer(assumed[::-1], ones), f"between {assumed[0]:g} and {assumed[1]:g}"
    if not isinstance(assumed, str):
        return assumed * ones[None], f"{assumed:g}"
    # If every good is normal, no more than all of an extra dollar goes to this one.
    most = 1 / np.minimum(old, new)
    words = "between 0 and 1/price (all goods normal)"
    if assumed == "quantile":
        budget = meaning.budget(design, effect.expenditure, effect.expenditure_logged).levels(
            design
        )
        bound = quantile_bound(design.outcome.evaluate()[:, 0] * per_outcome, old, budget)
        words = (
            f"between 0 and the smaller of {bound:.3g} (from quantile regressions) and 1/price, "
            f"which binds in {np.mean(most < bound):.0%} of rows"
        )
        most = np.minimum(most, bound)
    return np.stack([most, 0 * ones]), words
