"""Common slopes: pooled least squares and fixed effects, with or without instruments."""

from collections.abc import Callable

import numpy as np

from ...data.errors import IdentificationError, listed
from ...inference.estimation.equations import LinearEquations, collinear_terms
from .average import Average, UnitFits
from .moments import UnitMoments
from .responses import Response
from .ridge import unit_ridge

FEW_MOVERS = 10
"""Units. When fewer inform a common slope, its 95% interval covers less than 90%."""


def _normal_equations(
    moments: UnitMoments, weights: np.ndarray, between: bool, first_stage: np.ndarray
) -> tuple[LinearEquations, Callable[[], Response]]:
    """Residuals sum to zero and are orthogonal to ``instruments @ first_stage``.

    The instruments are centred: overall for pooled regression, and by unit for fixed effects.
    """
    z = moments.z
    apart = (moments.mean - moments.centre)[:, z] @ first_stage
    if not between:
        apart = np.zeros_like(apart)
    products = first_stage.T @ moments.within[:, z] + apart[:, :, None] * moments.mean[:, None, :]
    sums = np.concatenate([moments.mean[:, None, :], products], axis=1)
    constant = np.concatenate([np.ones((len(apart), 1)), apart], axis=1)[..., None]
    counts = moments.counts[:, None, None]
    jacobian = counts * np.concatenate([constant, sums[..., moments.x]], axis=-1)

    def response() -> Response:
        units = len(apart)
        own = Response.of_slopes(
            moments,
            np.zeros((units, *first_stage.T.shape)),
            np.zeros((units, *2 * [len(first_stage)])),
        )
        score = np.zeros_like(own.score)
        score[..., :1] = constant
        score[:, 1:, 1:] = first_stage.T
        has_constant = float(not between)
        coef = has_constant * own.coef
        return Response(counts * score, coef, has_constant * own.fitted, np.ones(units), between)

    return LinearEquations(counts[..., 0] * sums[..., -1], jacobian, weights), response


def cluster_correction(clusters: int, rows: int, parameters: int) -> float:
    """The convention of Stata and fixest: G/(G-1) (N-1)/(N-K)."""
    if rows <= parameters:
        raise IdentificationError(f"{rows} rows are too few for {parameters} coefficients.")
    return clusters / (clusters - 1) * (rows - 1) / (rows - parameters)


def informative_units(moments: UnitMoments, between: bool) -> np.ndarray:
    """For each slope, the units in which its term moves, or also differs from the usual value."""
    count = moments.moving
    if between:
        for term in np.flatnonzero(count < FEW_MOVERS):
            means = moments.mean[:, term]
            differs = means != np.quantile(means, 0.5, method="lower")
            count[term] = np.sum(differs | (moments.gram[:, term, term] > 0))
    return count


def least_errors(moments: UnitMoments, between: bool) -> np.ndarray:
    """The standard errors that would be zero but for rounding, although the data are noisy."""
    x = moments.x
    rows = moments.counts.sum()
    constants = 1 if between else len(moments.counts)
    if rows <= constants + moments.slopes:
        return np.full(moments.slopes, np.inf)
    least = np.full(moments.slopes, -1.0)
    units = informative_units(moments, between)
    if units.min() >= FEW_MOVERS:
        return least
    covariance = moments.pooled(np.ones(len(moments.counts)), between)
    explained = covariance[-1, x] @ np.linalg.solve(covariance[x, x], covariance[x, -1])
    noise = covariance[-1, -1] - explained
    if noise > 1e-10 * covariance[-1, -1]:
        usual = np.sqrt(noise / np.diag(covariance)[x] / rows)
        least = np.where(units < FEW_MOVERS, 1e-8 * usual, least)
    # The residuals of a single unit are orthogonal to its term, whatever its error.
    return np.where(units <= 1, np.inf, least)


def least_squares(
    moments: UnitMoments, weights: np.ndarray, between: bool, first_stage: np.ndarray | None = None
) -> Average:
    """Pooled regression if ``between``, otherwise fixed effects; in two stages, given a first."""
    first_stage = np.eye(moments.slopes) if first_stage is None else first_stage
    equations, response = _normal_equations(moments, weights, between, first_stage)
    if between:
        units = UnitFits(np.zeros_like(equations.score), np.zeros_like(equations.jacobian))
    else:
        units = unit_ridge(moments, np.full(len(weights), np.inf))
    return Average(equations, units, response, between=between, common_slopes=True)


def pooled_first_stage(
    covariance: np.ndarray, moments: UnitMoments, terms: list[str]
) -> np.ndarray:
    """(instruments, slopes), from the ``covariance`` of the moments' columns."""
    x = moments.x
    z = moments.z
    first_stage = np.linalg.solve(covariance[z, z], covariance[z, x])
    require_relevance(covariance[x, z] @ first_stage, covariance[x, x], terms)
    return first_stage


def require_relevance(explained: np.ndarray, total: np.ndarray, terms: list[str]) -> None:
    """From the covariance of the regressors' projections on the instruments, and their own."""
    unmoved = np.array(terms)[np.diag(explained) <= 1e-14 * np.diag(total)].tolist()
    if involved := unmoved or collinear_terms(explained, terms):
        raise IdentificationError(
            f"The instruments do not move {listed(involved)} separately. Add an instrument."
        )
