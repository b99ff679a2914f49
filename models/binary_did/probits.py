"""Probits, and the bivariate normal distribution function."""

from collections.abc import Callable
from types import ModuleType

import numpy as np
from scipy.special import log_ndtr, ndtr

from ...data.errors import IdentificationError
from ...inference.running.imports import Tensor

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
TINY = 1e-12
"""The least probability of an observation: below it the quadrature is rounding error."""


def density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


def pseudo_inverse(regressors: np.ndarray) -> np.ndarray:
    """With the columns scaled first, so that their units cannot make one look negligible."""
    size = np.linalg.norm(regressors, axis=0)
    size[size == 0] = 1.0
    return np.linalg.pinv(regressors / size, 1e-12) / size[:, None]


def least_squares(regressors: np.ndarray, outcome: np.ndarray, weights: np.ndarray) -> np.ndarray:
    root = np.sqrt(weights)
    return pseudo_inverse(regressors * root[:, None]) @ (outcome * root)


def least_squares_influence(
    regressors: np.ndarray, outcome: np.ndarray, coef: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(rows, coefficients), whose sum is about the error."""
    root = np.sqrt(weights)[:, None]
    return pseudo_inverse(regressors * root).T * root * (outcome - regressors @ coef)[:, None]


def _derivatives(
    regressors: np.ndarray, outcome: np.ndarray, coef: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's score in its index, and the inverse of the information."""
    sign = 2 * outcome - 1
    index = sign * (regressors @ coef)
    mills = np.exp(-(index**2) / 2 - log_ndtr(index)) / np.sqrt(2 * np.pi)
    information = regressors.T * (weights * mills * (mills + index)) @ regressors
    size = np.sqrt(np.diag(information) + 1e-100)
    sizes = np.outer(size, size)
    ridge = 1e-10 * np.eye(len(size))  # for a term that is constant among these rows
    return sign * mills, np.linalg.inv(information / sizes + ridge) / sizes


def probit(
    regressors: np.ndarray,
    outcome: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """By Newton's method. It stops on the likelihood, which settles even if a dummy separates."""
    if not 0 < weights @ outcome < weights.sum() * (1 - 1e-12):
        raise IdentificationError("The outcome never varies")
    coef = np.zeros(regressors.shape[1]) if start is None else start
    for _ in range(60):
        scores, inverse = _derivatives(regressors, outcome, coef, weights)
        gradient = weights * scores @ regressors
        coef = coef + inverse @ gradient
        if gradient @ inverse @ gradient < 1e-9:
            if np.all((regressors @ coef > 0) == outcome, where=weights > 0):
                break
            return coef
    raise IdentificationError("The regressors predict the outcome perfectly")


def probit_influence(
    regressors: np.ndarray, outcome: np.ndarray, coef: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(rows, coefficients), whose sum is about the error."""
    scores, inverse = _derivatives(regressors, outcome, coef, weights)
    return (weights * scores)[:, None] * regressors @ inverse


def both_below(
    first: Tensor,
    second: Tensor,
    correlation: Tensor,
    ops: ModuleType = np,
    cdf: Callable[[Tensor], Tensor] = ndtr,
) -> Tensor:
    """For two standard normals, by Drezner and Wesolowsky's (1990) integral over the angle."""
    angle = ops.arcsin(correlation)
    sine = ops.sin(angle[..., None] * (_NODES + 1) / 2)
    exponent = (sine * (first * second)[..., None] - (first**2 + second**2)[..., None] / 2) / (
        1 - sine**2
    )
    return ops.maximum(
        cdf(first) * cdf(second) + angle * (ops.exp(exponent) @ _WEIGHTS) / (4 * np.pi), TINY
    )


def both_below_gradient(
    first: np.ndarray, second: np.ndarray, correlation: np.ndarray
) -> list[np.ndarray]:
    root = np.sqrt(1 - correlation**2)
    given_first = (second - correlation * first) / root
    given_second = (first - correlation * second) / root
    return [
        density(first) * ndtr(given_first),
        density(second) * ndtr(given_second),
        density(first) * density(given_first) / root,
    ]
