"""Normal mixtures: fitting one to a characteristic function, and describing it.

Parameters run along the last axis: the components' means, their standard deviations, and with two
components the log odds of the second.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit, ndtr, ndtri


def unpack(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if parameters.shape[-1] == 2:
        return parameters[..., :1], np.abs(parameters[..., 1:]), np.ones_like(parameters[..., :1])
    return parameters[..., :2], np.abs(parameters[..., 2:4]), expit(parameters[..., 4:] * [-1, 1])


def characteristic(parameters: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The characteristic function, and its derivatives in the parameters."""
    mean, sd, mass = unpack(parameters)
    s = at[:, None]
    each = np.exp(1j * s * mean - 0.5 * (s * sd) ** 2)
    derivatives = [
        1j * s * mass * each,
        -(s**2) * parameters[len(mean) : 2 * len(mean)] * mass * each,
    ]
    derivatives += [mass.prod() * np.diff(each)] if len(mean) == 2 else []
    return each @ mass, np.hstack(derivatives)


def closest(target: np.ndarray, at: np.ndarray, starts: Sequence[np.ndarray]) -> np.ndarray:
    """The parameters that minimise the squared distance to a characteristic function."""

    def stacked(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values.real, values.imag])

    # Frequencies reach a few over the spread, so wider limits would let a component hide from them.
    limits = np.array([10, 10] if len(starts[0]) == 2 else [4, 4, 2, 2, 3], dtype=float)
    fits = [
        least_squares(
            lambda x: stacked(characteristic(x, at)[0] - target),
            np.clip(start, -limits, limits),
            lambda x: stacked(characteristic(x, at)[1]),
            **({"method": "lm"} if len(start) == 2 else {"bounds": (-limits, limits)}),
            xtol=1e-12,
            ftol=1e-12,
        )
        for start in starts
    ]
    return min(fits, key=lambda fit: fit.cost).x


def off_boundary(start: np.ndarray) -> np.ndarray:
    """A standard deviation of zero has no slope, so a search that began there would never leave."""
    start = start.copy()
    count = len(start) // 2
    start[count : 2 * count] = np.maximum(np.abs(start[count : 2 * count]), 0.05)
    return start


def mixture_starts(normal: np.ndarray) -> list[np.ndarray]:
    """Ways to split a normal in two: apart, skewed either way, and with heavy tails."""
    splits = [
        [-0.8, 0.8, 0.6, 0.6, 0],
        [-0.4, 1.1, 0.6, 0.9, -1],
        [0.4, -1.1, 0.6, 0.9, -1],
        [0, 0, 0.6, 1.6, -1],
    ]
    mean = normal[0]
    sd = max(abs(normal[1]), 0.2)
    return list(np.array(splits) * [sd, sd, sd, sd, 1] + [mean, mean, 0, 0, 0])


def describe(
    mean: np.ndarray, sd: np.ndarray, mass: np.ndarray, levels: Sequence[float] = ()
) -> np.ndarray:
    """The mixture's mean, standard deviation and quantiles, along a new last axis."""
    centre = np.sum(mass * mean, axis=-1, keepdims=True)
    spread = np.sqrt(np.sum(mass * (sd**2 + (mean - centre) ** 2), axis=-1, keepdims=True))
    mean, sd, mass = (x[..., None, :] for x in (mean, sd, mass))
    own = mean + sd * ndtri(np.array(levels, dtype=float))[:, None]
    # the mixture's lies between its components'
    low = own.min(axis=-1)
    high = own.max(axis=-1)
    for _ in range(50 if own.shape[-1] > 1 else 0):
        middle = (low + high) / 2
        below = (
            np.sum(mass * ndtr((middle[..., None] - mean) / np.maximum(sd, 1e-300)), axis=-1)
            < levels
        )
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return np.concatenate([centre, spread, (low + high) / 2], axis=-1)


def density(mean: np.ndarray, sd: np.ndarray, mass: np.ndarray, at: np.ndarray) -> np.ndarray:
    mean, sd, mass = (x[..., None, :] for x in (mean, np.maximum(sd, at[1] - at[0]), mass))
    return np.sum(mass * np.exp(-0.5 * ((at[:, None] - mean) / sd) ** 2) / sd, axis=-1) / np.sqrt(
        2 * np.pi
    )
