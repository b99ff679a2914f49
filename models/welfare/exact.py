"""Exact equivalent and compensating variation for one consumer (Hausman 1981).

Both are positive for a rise in price. All arguments broadcast against one another. Demand stops at
zero: beyond the choke price a consumer buys nothing, and loses no more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel, factorial

from ...data.errors import IdentificationError

__all__ = ["Variations", "integrated", "linear", "log_linear"]

FEW_CONSUMERS = 100


class Variations(NamedTuple):
    """The two measures of a loss from a price change, for each consumer.

    Parameters
    ----------
    equivalent : numpy.ndarray
        The loss of income, at the old price, that hurts as much.
    compensating : numpy.ndarray
        The income that undoes the harm, at the new price.
    """

    equivalent: np.ndarray
    compensating: np.ndarray


def linear(
    quantity: ArrayLike, price_slope: ArrayLike, income_slope: ArrayLike, change: ArrayLike
) -> Variations:
    """Exact welfare under demand that is linear in price and income.

    The textbook form divides by the income slope. This one is as accurate at zero as elsewhere.

    Parameters
    ----------
    quantity : float or array
        What is bought at the old price.
    price_slope, income_slope : float or array
        The derivatives of quantity.
    change : float or array
        The new price less the old.

    Returns
    -------
    Variations

    References
    ----------
    Hausman (1981), Exact consumer's surplus and deadweight loss.
    """
    quantity, price_slope, income_slope, change = (
        np.asarray(each, dtype=float) for each in (quantity, price_slope, income_slope, change)
    )
    after = quantity + price_slope * change
    return Variations(
        -_linear_cost(after, price_slope, income_slope, -change),
        _linear_cost(quantity, price_slope, income_slope, change),
    )


def _linear_cost(
    quantity: np.ndarray, price_slope: np.ndarray, income_slope: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The extra income that undoes a change in price, from the quantity before it."""
    with np.errstate(all="ignore"):
        to_zero = -quantity / price_slope
        falling = price_slope * change < 0
        # One who buys nothing needs no compensation until the price brings them in.
        idle = np.where(falling | (price_slope == 0), 1.0, np.minimum(to_zero / change, 1))
        span = np.where((quantity < 0) & (change != 0), change * (1 - idle), change)
        start = np.maximum(quantity, 0)
        # A buyer's compensated demand reaches zero here, unless the income effect outweighs it.
        z = income_slope * start / price_slope
        choke = -start / price_slope * np.where(z == 0, 1, np.log1p(z) / z)
        span = np.where(falling & (z > -1) & (np.abs(choke) < np.abs(span)), choke, span)
        growth = income_slope * span
        # The integral of (exp(g t) - 1) / g, which is exprel less the ramp.
        bend = exprel(growth) - _ramp(growth)
        return span * (start * exprel(growth) + price_slope * span * bend)


def _ramp(z: np.ndarray) -> np.ndarray:
    """The integral of ``u exp(z u)`` from 0 to 1; near zero, by its series."""
    small = np.abs(z) < 0.1
    orders = np.arange(10)
    series = np.polynomial.polynomial.polyval(
        np.where(small, z, 0), 1 / factorial(orders) / (orders + 2)
    )
    return np.where(small, series, (np.exp(z) - exprel(z)) / np.where(small, 1, z))


def log_linear(
    spend: ArrayLike,
    price_elasticity: ArrayLike,
    income_elasticity: ArrayLike,
    income: ArrayLike,
    rise: ArrayLike,
) -> Variations:
    """Exact welfare under demand with constant elasticities.

    It is accurate at a price elasticity of -1 and an income elasticity of 1. Where such demand
    would outgrow the budget, a loss is the whole income and a compensation is infinite.

    Parameters
    ----------
    spend : float or array
        What is spent on the good at the old price.
    price_elasticity, income_elasticity : float or array
        The elasticities of quantity.
    income : float or array
        The budget, in the currency of ``spend``.
    rise : float or array
        The change in price, as a proportion.

    Returns
    -------
    Variations

    References
    ----------
    Hausman (1981), Exact consumer's surplus and deadweight loss.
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
    demand: Callable[..., Any],
    old: ArrayLike,
    new: ArrayLike,
    income: ArrayLike,
    tolerance: float = 1e-12,
) -> Variations:
    """Exact welfare under any demand, by following ``de/dp = q(p, e)`` from each end.

    Parameters
    ----------
    demand : callable
        The quantity, as ``demand(price, income)``.
    old, new : float or array
        The prices.
    income : float or array
        The budget.
    tolerance : float
        The relative error that is allowed in the integration.

    Returns
    -------
    Variations
    """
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
    first = np.asarray(demand(start, income), dtype=float)
    size = np.abs(first * change)
    size = np.where(size > 0, size, 1.0)  # so that one tolerance suits every consumer
    reaches_zero = np.zeros(size.shape, dtype=bool)

    def quantity(part: float, extra: np.ndarray) -> np.ndarray:
        return demand(start + part * change, income + size * extra.reshape(size.shape))

    def slope(part: float, extra: np.ndarray) -> np.ndarray:
        bought = quantity(part, extra)
        np.logical_or(reaches_zero, bought < 0, out=reaches_zero)
        return np.ravel(bought * change / size)

    def stopped_slope(part: float, extra: np.ndarray) -> np.ndarray:
        return np.ravel(np.maximum(quantity(part, extra), 0) * change / size)

    def follow(derivative: Callable[[float, np.ndarray], np.ndarray], error: float) -> np.ndarray:
        options = {"rtol": error, "atol": error, "first_step": 1}
        path = solve_ivp(derivative, (0, 1), np.zeros(size.size), "DOP853", [1.0], **options)
        if not path.success or not np.isfinite(path.y).all():
            raise IdentificationError(
                "Demand cannot be followed over this price change: it breaks down."
            )
        return np.reshape(path.y, size.shape)

    extra = follow(slope, tolerance)
    if not reaches_zero.any():
        return size * extra
    if size.size <= FEW_CONSUMERS:
        # The solver's estimate of its error is too hopeful at a kink.
        return size * follow(stopped_slope, max(tolerance / 100, 3e-14))
    # Each consumer has a kink at another price, and adaptive steps would stop at them all.
    steps = int(np.clip(tolerance**-0.5 / 400, 16, 2500))
    stopped = _runge_kutta(stopped_slope, size.size, steps).reshape(size.shape)
    return size * np.where(reaches_zero, stopped, extra)


def _runge_kutta(
    slope: Callable[[float, np.ndarray], np.ndarray], size: int, steps: int
) -> np.ndarray:
    """The classical method, from zero at 0 to 1 in equal steps."""
    value = np.zeros(size)
    step = 1 / steps
    for at in np.arange(steps) * step:
        first = slope(at, value)
        second = slope(at + step / 2, value + step / 2 * first)
        third = slope(at + step / 2, value + step / 2 * second)
        fourth = slope(at + step, value + step * third)
        value = value + step / 6 * (first + 2 * second + 2 * third + fourth)
    return value
