"""Bounds on the income effect, which turn average demand into bounds on average welfare."""

from typing import NamedTuple

import numpy as np

from ...data.errors import IdentificationError
from ...data.formulas.design import Design
from . import meaning
from .effects import PriceChange

QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
MARGIN = 20
"""Both as in Chernozhukov, Hausman and Newey (2019), after Hausman and Newey (2016)."""
LEAST_MARGIN = 2
"""The published rule stands if it is so many times the income effects of those who buy."""
FEW_PURCHASES = 20
STANDARD_ERRORS = 3
"""How far the mean income effect may lie above its estimate."""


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


def steepest_quantile(x: np.ndarray, quantity: np.ndarray) -> float:
    """The largest slope of the last regressor."""
    return float(max(quantile_regression(x, quantity, quantile)[-1] for quantile in QUANTILES))


def mean_income_effect(x: np.ndarray, quantity: np.ndarray) -> tuple[float, float]:
    """The income effect averaged by quantity, and its standard error.

    To second order, welfare depends on income effects only through E[q dq/dY], which is half the
    slope of E[q²]. That slope also counts those who begin to buy as their budget grows.
    """
    scale = np.abs(x).mean(axis=0)
    inverse = np.linalg.pinv(x / scale)
    outcome = quantity**2 / (2 * np.abs(quantity).mean())
    coef = inverse @ outcome
    error = np.linalg.norm(inverse[-1] * (outcome - x / scale @ coef))
    return float(coef[-1] / scale[-1]), float(error / scale[-1])


class Range(NamedTuple):
    least: float
    most: float
    source: str


def quantile_range(quantity: np.ndarray, price: np.ndarray, expenditure: np.ndarray) -> Range:
    """Up to a generous multiple of the steepest Engel curve among the quantiles of demand.

    These quantiles can all be flat while the budget matters, as when over 90% of rows buy nothing.
    The range then comes from the purchases themselves.
    """
    bought = quantity > 0
    if bought.sum() < min(FEW_PURCHASES, len(bought) / 2) or np.ptp(expenditure[bought]) == 0:
        return Range(0.0, np.inf, "too few different purchases for quantile regressions")
    x = np.column_stack([np.ones(len(price)), price, expenditure])
    published = MARGIN * steepest_quantile(x, quantity)
    mean, error = mean_income_effect(x, quantity)
    # If most rows buy, the upper quantiles are those of buyers already.
    of_buyers = steepest_quantile(x[bought], quantity[bought]) if bought.mean() < 0.5 else 0.0
    rounding = 1e-9 * np.abs(quantity).mean() / np.abs(expenditure).mean()
    highest_mean = mean + STANDARD_ERRORS * error
    least = MARGIN * mean if highest_mean < -rounding else 0.0
    if published > max(LEAST_MARGIN * max(mean, of_buyers), rounding):
        return Range(least, published, "from quantile regressions")
    source = "from the purchases, as the quantiles of all rows miss their income effects"
    return Range(least, MARGIN * max(of_buyers, highest_mean, 0.0), source)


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
    if assumed != "quantile":
        return np.stack([most, 0 * ones]), "between 0 and 1/price (all goods normal)"
    budget = meaning.budget(design, effect.expenditure, effect.expenditure_logged).levels(design)
    found = quantile_range(design.outcome.evaluate()[:, 0] * per_outcome, old, budget)
    bounds = np.stack([np.minimum(most, found.most), np.maximum(-most, found.least)])
    if np.isinf(found.most):
        return bounds, f"between 0 and 1/price (all goods normal; {found.source})"
    least = "0"
    if found.least < 0:
        least = f"the larger of {found.least:.3g} (the good is inferior) and -1/price,"
    return bounds, (
        f"between {least} and the smaller of {found.most:.3g} ({found.source}) and 1/price, "
        f"which binds in {np.mean(most < found.most):.0%} of rows"
    )
