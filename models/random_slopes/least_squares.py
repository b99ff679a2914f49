"""Common slopes: pooled least squares and fixed effects, with or without instruments."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from ...data.errors import IdentificationError, listed
from ...data.notes import WeakInstrument
from ...inference.estimation.equations import LinearEquations, collinear_terms
from ...inference.estimation.first_stage import WEAK_INSTRUMENT, wald
from ...inference.estimation.statistic import sandwich
from .average import Average, UnitFits
from .moments import UnitMoments
from .ridge import unit_ridge

FEW_MOVERS = 10
"""Units. When fewer inform a common slope, its 95% interval covers less than 90%."""


def _normal_equations(
    moments: UnitMoments,
    weights: np.ndarray,
    between: bool,
    outcome: int,
    regressors: slice,
    instruments: np.ndarray,
) -> LinearEquations:
    """Residuals sum to zero and are orthogonal to ``columns @ instruments``.

    The instruments are centred: overall for pooled regression, and by unit for fixed effects.
    """
    apart = (moments.mean - moments.centre) @ instruments
    if not between:
        apart = np.zeros_like(apart)
    products = instruments.T @ moments.within + apart[:, :, None] * moments.mean[:, None, :]
    sums = np.concatenate([moments.mean[:, None, :], products], axis=1)
    constant = np.concatenate([np.ones((len(apart), 1)), apart], axis=1)[..., None]
    counts = moments.counts[:, None, None]
    jacobian = counts * np.concatenate([constant, sums[..., regressors]], axis=-1)
    return LinearEquations(counts[..., 0] * sums[..., outcome], jacobian, weights)


def _select(moments: UnitMoments, columns: slice) -> np.ndarray:
    return np.eye(moments.mean.shape[1])[:, columns]


def cluster_correction(counts: np.ndarray, parameters: int) -> float:
    """The convention of Stata and fixest: G/(G-1) (N-1)/(N-K)."""
    clusters = len(counts)
    rows = counts.sum()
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
    moments: UnitMoments, weights: np.ndarray, between: bool, small_sample: bool
) -> Average:
    """Pooled regression if ``between``, otherwise fixed effects. Errors are clustered by unit."""
    equations = _normal_equations(
        moments, weights, between, -1, moments.x, _select(moments, moments.x)
    )
    if between:
        units = UnitFits(np.zeros_like(equations.score), np.zeros_like(equations.jacobian))
    else:
        units = unit_ridge(moments, np.full(len(weights), np.inf))
    inflation = cluster_correction(moments.counts, moments.slopes + 1) if small_sample else 1.0
    return Average(equations, units, inflation)


def two_stage(
    ordinary: Average,
    moments: UnitMoments,
    between: bool,
    terms: list[str],
    instruments: list[str],
) -> Average:
    """Two-stage least squares, its first-stage F, and Hausman's test against ``ordinary``."""
    weights = ordinary.equations.weights
    x = moments.x
    z = moments.z
    covariance = moments.pooled(weights, between)
    first_stage = np.linalg.solve(covariance[z, z], covariance[z, x])
    explained = covariance[x, z] @ first_stage
    require_relevance(explained, covariance[x, x], terms)
    equations = _normal_equations(
        moments, weights, between, -1, x, _select(moments, z) @ first_stage
    )

    endogenous = [n for n, term in enumerate(terms) if term not in instruments]
    outside = [n + 1 for n, name in enumerate(instruments) if name not in terms]
    stages = (
        _normal_equations(moments, weights, between, n, z, _select(moments, z)) for n in endogenous
    )
    weakest = min(_wald(stage.solution[outside], stage.influence[:, outside]) for stage in stages)
    correction = cluster_correction(moments.counts, len(instruments) + 1)
    first_stage_f = weakest / (len(outside) * correction)
    # The influence values give the variance of the difference without assuming that least
    # squares is efficient, which it is not under clustering.
    tested = np.add(endogenous, 1)
    hausman = _wald(
        (equations.solution - ordinary.equations.solution)[tested],
        (equations.influence - ordinary.equations.influence)[:, tested],
    )
    hausman /= ordinary.inflation
    diagnostics = {
        "first_stage_f": first_stage_f,
        "hausman_statistic": hausman,
        "hausman_df": len(tested),
        "hausman_p_value": float(chdtrc(len(tested), hausman)),
    }
    message = (
        f"The instruments are weak (first-stage F {first_stage_f:.1f}), so intervals may mislead."
    )
    notes = () if first_stage_f >= WEAK_INSTRUMENT else (WeakInstrument(message, first_stage_f),)
    return replace(ordinary, equations=equations, notes=notes, diagnostics=diagnostics)


def require_relevance(explained: np.ndarray, total: np.ndarray, terms: list[str]) -> None:
    """From the covariance of the regressors' projections on the instruments, and their own."""
    unmoved = np.array(terms)[np.diag(explained) <= 1e-14 * np.diag(total)].tolist()
    if involved := unmoved or collinear_terms(explained, terms):
        raise IdentificationError(
            f"The instruments do not move {listed(involved)} separately. Add an instrument."
        )


def _wald(estimate: np.ndarray, influence: np.ndarray) -> float:
    """NaN when there are too few clusters to estimate the covariance."""
    if collinear_terms(sandwich(influence), ["any"] * len(estimate)):
        return np.nan
    return wald(estimate, influence)
