"""Exact equivalent and compensating variation for one consumer (Hausman 1981).

Both are positive for a rise in price. All arguments broadcast against one another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import exprel, factorial

from ...data.errors import IdentificationError

__all__ = ["Variations", "integrated", "linear", "log_linear"]


class Variations(NamedTuple):
    equivalent: np.ndarray
    compensating: np.ndarray


def linear(quantity: Any, price_slope: Any, income_slope: Any, change: Any) -> Variations:
    """For demand that is linear in price and income, from the ``quantity`` at the old price.

    The textbook form divides by the income slope. This one is as accurate at zero as elsewhere.
    """
    decay = -np.multiply(income_slope, change, dtype=float)
    equivalent = change * (
        quantity * exprel(decay) + np.multiply(price_slope, change) * _ramp(decay)
    )
    return Variations(equivalent, equivalent * np.exp(-decay))


def _ramp(z: np.ndarray) -> np.ndarray:
    """The integral of ``u exp(z u)`` from 0 to 1; near zero, by its series."""
    small, orders = np.abs(z) < 0.1, np.arange(10)
    series = np.polynomial.polynomial.polyval(
        np.where(small, z, 0), 1 / factorial(orders) / (orders + 2)
    )
    return np.where(small, series, (np.exp(z) - exprel(z)) / np.where(small, 1, z))


def log_linear(
    spend: Any, price_elasticity: Any, income_elasticity: Any, income: Any, rise: Any
) -> Variations:
    """For demand with constant elasticities, from the ``spend`` on the good at the old price.

    It is accurate at a price elasticity of -1 and an income elasticity of 1. Where such demand
    would outgrow the budget, a loss is the whole income and a compensation is infinite.
    """
    span = np.log1p(rise)
    surplus = spend / np.asarray(income, float) * span * exprel(np.add(1, price_elasticity) * span)

    def growth(share: np.ndarray) -> np.ndarray:
        """``(1 + (1 - g) share)^(1 / (1 - g)) - 1``."""
        x = np.maximum(np.subtract(1, income_elasticity) * share, -1)
        with np.errstate(divide="ignore", over="ignore"):
            return np.expm1(share * np.where(x == 0, 1, np.log1p(x) / np.where(x == 0, 1, x)))

    return Variations(-growth(-surplus) * income, growth(surplus) * income)


def integrated(
    demand: Callable[..., Any], old: Any, new: Any, income: Any, tolerance: float = 1e-12
) -> Variations:
    """For any ``demand(price, income)``, by following ``de/dp = q(p, e)`` from each end."""
    return Variations(
        -along_indifference(demand, new, old, income, tolerance),
        along_indifference(demand, old, new, income, tolerance),
    )


def along_indifference(
    demand: Callable[..., Any], start: Any, end: Any, income: Any, tolerance: float
) -> np.ndarray:
    """The extra income at the price ``end`` that is as good as ``income`` at the price
    ``start``."""
    from scipy.integrate import solve_ivp

    change = np.subtract(end, start)
    size = np.abs(np.asarray(demand(start, income) * change, dtype=float))
    size = np.where(size > 0, size, 1.0)  # so that one tolerance suits every consumer

    def slope(part: float, extra: np.ndarray) -> np.ndarray:
        quantity = demand(start + part * change, income + size * extra.reshape(size.shape))
        return np.ravel(quantity * change / size)

    path = solve_ivp(
        slope,
        (0, 1),
        np.zeros(size.size),
        "DOP853",
        [1.0],
        rtol=tolerance,
        atol=tolerance,
        first_step=1,
    )
    if not path.success or not np.isfinite(path.y).all():
        raise IdentificationError(
            "Demand cannot be followed over this price change: it breaks down."
        )
    return size * path.y.reshape(size.shape)
