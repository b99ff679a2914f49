"""Averages of unpenalised unit regressions: mean group, trimmed, and Swamy's."""

from dataclasses import replace

import numpy as np

from ...data.errors import IdentificationError, counted
from ...data.notes import OnBoundary
from ...inference.estimation.equations import LinearEquations, collinear_terms
from .average import Average, UnitFits
from .moments import UnitMoments
from .responses import Response
from .ridge import inverse_grams, plain_average, unit_ridge


def require_own_regressions(kept: np.ndarray, least: int, slopes: int) -> None:
    if kept.sum() < least:
        raise IdentificationError(
            f"This method needs {least} or more units that each have enough rows, and enough "
            f"variation in them, for {counted(slopes + 1, 'coefficient')} of their own; "
            f"{kept.sum()} of {len(kept):,} do. Use method='ridge', or fewer terms."
        )


def _keeping(kept: np.ndarray, weights: np.ndarray, least: int, slopes: int) -> np.ndarray:
    require_own_regressions(kept, least, slopes)
    return weights * kept / np.mean(weights * kept)


def has_full_rank(moments: UnitMoments) -> np.ndarray:
    full = np.all(moments.spectrum.values > 0, axis=1)
    if moments.rounding is None or not moments.rounding.binary.any():
        return full
    # Terms that only float32's rounding tells apart within a unit would give it enormous slopes.
    spread = moments.spread[moments.x]
    beyond_rounding = moments.gram - moments.rounding[moments.x].binary
    return full & (np.linalg.eigvalsh(beyond_rounding / np.outer(spread, spread))[:, 0] > 0)


def _response(moments: UnitMoments) -> Response:
    return Response.of_slopes(moments, inverse_grams(moments, np.zeros(len(moments.counts))))


def unit_average(moments: UnitMoments, weights: np.ndarray) -> Average:
    coef = unit_ridge(moments, np.zeros(len(weights))).coef
    return plain_average(coef, weights, lambda: _response(moments))


def mean_group(moments: UnitMoments, weights: np.ndarray, trim: float = 0.0) -> Average:
    """Pesaran and Smith (1995), over the units that have a regression of their own.

    ``trim`` leaves out that share of them with the smallest det(Q_i): Graham and Powell (2012).
    """
    kept = has_full_rank(moments)
    if trim and kept.any():
        # Rounded, so that units with the same regressors stay or go together.
        size = np.log(moments.spectrum.values[kept]).sum(axis=1).round(8)
        kept[kept] = size >= np.sort(size)[int(trim * len(size) + 1e-9)]
    weights = _keeping(kept, weights, 2, moments.slopes)
    return replace(unit_average(moments, weights), inflation=kept.sum() / (kept.sum() - 1))


def swamy(moments: UnitMoments, weights: np.ndarray) -> Average:
    """Swamy (1970): weight each unit by the inverse of heterogeneity plus its sampling variance."""
    size = moments.slopes + 1
    kept = has_full_rank(moments) & (moments.counts > size)
    surveyed = np.ptp(weights) > 0
    weights = _keeping(kept, weights, size + 1, moments.slopes)
    coef = unit_ridge(moments, np.zeros(len(kept))).coef
    sampling = _sampling_variances(moments, coef, kept)
    spread = np.cov(coef[kept].T, aweights=weights[kept])
    if collinear_terms(spread, ["any"] * size):
        raise IdentificationError("The units' coefficients do not vary. Use method='pooled'.")
    heterogeneity = spread - np.average(sampling, axis=0, weights=weights[kept])
    notes = []
    scale = np.sqrt(np.diag(spread))
    if np.linalg.eigvalsh(heterogeneity / np.outer(scale, scale))[0] < 0:
        message = (
            "Swamy's covariance of the coefficients is not positive semidefinite after taking out "
            "sampling noise, so the noise is left in, as is usual."
        )
        heterogeneity = spread
        notes = [OnBoundary(message)]
    precision = np.zeros((len(kept), size, size))
    precision[kept] = np.linalg.inv(heterogeneity + sampling)
    score = np.einsum("ijk,ik->ij", precision, coef)

    def response() -> Response:
        own = _response(moments)
        weighted = precision @ own.coef
        return replace(own, score=weighted, coef=heterogeneity @ weighted)

    return Average(
        LinearEquations(score, precision, weights),
        UnitFits(score @ heterogeneity, heterogeneity @ precision),
        response,
        inflation=kept.sum() / (kept.sum() - 1),
        covariance=None if surveyed else np.linalg.inv(precision.sum(axis=0)),
        notes=tuple(notes),
    )


def _sampling_variances(moments: UnitMoments, coef: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """``s_i^2 (B_i'B_i)^-1``, by inverting in blocks around the constant."""
    slopes = moments.slopes
    counts = moments.counts[kept]
    unexplained = moments.within[kept, -1, -1] - np.sum(
        coef[kept, 1:] * moments.cross[kept], axis=1
    )
    identity = np.broadcast_to(np.eye(slopes), (len(counts), slopes, slopes))
    lift = np.concatenate([-moments.mean[kept, None, :slopes], identity], axis=1)
    inverse = lift @ np.linalg.solve(moments.gram[kept], lift.mT)
    inverse[:, 0, 0] += 1.0
    return inverse * (np.maximum(unexplained, 0) / (counts - slopes - 1))[:, None, None]
