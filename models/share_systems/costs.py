"""The cost of keeping utility as it is while one price moves (Hausman 1981).

Along the way, d log cost / d log price is the good's share, which stays between zero and one. A
*latent* share is the fitted one before it is kept there.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import exprel

LONGEST_STEP = 0.025
"""Of the numerical integration, in the log price."""
MOST_STEPS = 64


def linear_log_cost(
    latent: np.ndarray, slope: np.ndarray, beta: float, move: np.ndarray
) -> np.ndarray:
    """In closed form, for a share that is ``latent`` at the start, and gains ``slope`` with the
    log price and ``beta`` with the log cost. It stops at zero."""
    latent, slope, move = np.broadcast_arrays(latent, slope, move)
    with np.errstate(all="ignore"):  # what divides by a slope of zero is never chosen
        # Until the good is bought, the price costs nothing.
        returns = latent + slope * move > 0
        idle = np.where(latent > 0, 0.0, np.where(returns, -latent / slope, move))
        share = np.maximum(latent, 0.0)
        move = move - idle
        # Once it is given up, the price costs nothing more.
        at_end = share + (slope + beta * share) * move * exprel(beta * move)
        ratio = beta * share / slope
        given_up = -share / slope * np.where(ratio == 0, 1.0, np.log1p(ratio) / ratio)
        move = np.where(at_end < 0, given_up, move)
    x = beta * move
    large = np.abs(x) > 1e-4
    safe = np.where(large, x, 1.0)
    bend = np.where(large, (np.expm1(safe) - safe) / safe**2, 1 / 2 + x / 6 + x**2 / 24)
    return share * move * (1 + x * bend) + slope * move**2 * bend


def integrated_log_cost(
    latent: Callable[[float, np.ndarray], np.ndarray], move: np.ndarray, start: float, end: float
) -> np.ndarray:
    """By Runge-Kutta steps, for any share ``latent(part of the move, log cost)``, from the part
    ``start`` of the move to the part ``end``."""
    steps = int(np.clip(np.ceil(np.abs(move).max() / LONGEST_STEP), 2, MOST_STEPS))
    width = (end - start) / steps

    def gain(part: float, cost: np.ndarray) -> np.ndarray:
        return width * move * latent(part, cost).clip(0, 1)

    cost = np.zeros(len(move))
    for step in range(steps):
        part = start + step * width
        first = gain(part, cost)
        second = gain(part + width / 2, cost + first / 2)
        third = gain(part + width / 2, cost + second / 2)
        fourth = gain(part + width, cost + third)
        cost = cost + (first + 2 * second + 2 * third + fourth) / 6
    return cost
