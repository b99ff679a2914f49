"""The delta method: a function's error is its derivatives times the errors of its arguments."""

from collections.abc import Callable, Iterable

import numpy as np

Function = Callable[[np.ndarray], np.ndarray]


def derivative(
    function: Function, at: np.ndarray, direction: np.ndarray, step: float = 1e-6
) -> np.ndarray:
    """By a central difference, of so many times the ``direction`` either way."""
    return (function(at + step * direction) - function(at - step * direction)) / (2 * step)


def derivatives(
    function: Function, at: np.ndarray, directions: Iterable[np.ndarray], step: float = 1e-6
) -> np.ndarray:
    """(directions, values)."""
    return np.array([derivative(function, at, direction, step) for direction in directions])


def delta_method(function: Function, at: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Each unit's part (units, values) in the error of a function of the estimates ``at``.

    ``errors`` (units, estimates) has its part in theirs. The function is followed along their
    principal axes, so units of measurement play no part. The steps are a quarter of a standard
    error, over which the small jumps of a quantile or a binned function average out.
    """
    scale = np.linalg.norm(errors, axis=0).clip(1e-300)
    standard = errors / scale
    variances, axes = np.linalg.eigh(standard.T @ standard)
    varying = variances > 1e-12
    roots = np.sqrt(variances[varying])
    axes = axes[:, varying]
    directions = ((axes * roots).T * scale).reshape(-1, *at.shape)
    return standard @ (axes / roots) @ derivatives(function, at, directions, step=0.25)
