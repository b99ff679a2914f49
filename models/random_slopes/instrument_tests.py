"""The tests that go with two-stage least squares, under the fit's own clusters."""

import numpy as np
from scipy.special import chdtrc

from ...data.notes import DoubtfulExogeneity, Note, WeakInstrument
from ...inference.estimation.clusters import Clusters, crossed
from ...inference.estimation.equations import collinear_terms, scaled_inverse
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import Diagnostics
from .average import Average
from .least_squares import cluster_correction
from .sample import Sample

REJECTED = 0.01
"""The p-value below which Hansen's test gives a warning."""


def instrument_tests(
    sample: Sample, average: Average, clusters: Clusters | None = None
) -> tuple[Diagnostics, tuple[Note, ...]]:
    """The first-stage F, Hausman's test against least squares, and Hansen's (1982) J."""
    rows = sample.design.rows
    x, z, y = _net_of_exogenous(sample, average.between)
    codes = clusters.codes if clusters else (rows.unit,)
    count = min(int(code.max()) + 1 for code in codes)

    def covariance(parts: np.ndarray) -> np.ndarray:
        return _clustered(parts, codes)

    on_instruments = z @ scaled_inverse(z.T @ z)
    first_stage = on_instruments.T @ x
    errors = x - z @ first_stage
    weakest = min(
        _wald(coef, covariance(on_instruments * error[:, None]))
        for coef, error in zip(first_stage.T, errors.T, strict=True)
    )
    parameters = sample.parameters(average.between, clusters)
    spare = z.shape[1] - x.shape[1]
    first_stage_f = weakest / (z.shape[1] * cluster_correction(count, len(y), parameters + spare))

    instrumented, parts = _regression(z @ first_stage, x, y)
    ordinary, ordinary_parts = _regression(x, x, y)
    # The rows' parts give the variance of the difference without assuming that least squares is
    # efficient, which it is not under clustering.
    hausman = _wald(instrumented - ordinary, covariance(parts - ordinary_parts))
    if average.inflation != 1:
        hausman /= cluster_correction(count, len(y), parameters)
    diagnostics = {
        "first_stage_f": first_stage_f,
        "hausman_statistic": hausman,
        "hausman_df": x.shape[1],
        "hausman_p_value": float(chdtrc(x.shape[1], hausman)),
    }
    if spare:
        hansen = _hansen(x, z, y, covariance(z * (y - x @ instrumented)[:, None]))
        p_value = float(chdtrc(spare, hansen))
        diagnostics |= {"hansen_j": hansen, "hansen_df": spare, "hansen_p_value": p_value}
    return diagnostics, _warnings(diagnostics)


def _net_of_exogenous(sample: Sample, between: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The endogenous terms, the outside instruments and the outcome, times the root of the
    weights. None of the tests changes when the other terms are regressed out."""
    rows = sample.design.rows
    columns = sample.table.columns
    if sample.common:
        columns = columns - sample.common.matrix @ sample.common.partialled(between).coef
    weights = rows.weights[rows.unit]
    centred = (
        columns - np.average(columns, 0, weights) if between else sample.table.demeaned(columns)
    )
    centred *= np.sqrt(weights)[:, None]
    is_exogenous = np.isin(sample.slopes, sample.instruments)
    is_outside = ~np.isin(sample.instruments, sample.slopes)
    exogenous = centred[:, sample.moments.x][:, is_exogenous]
    centred -= exogenous @ (scaled_inverse(exogenous.T @ exogenous) @ (exogenous.T @ centred))
    x = centred[:, sample.moments.x][:, ~is_exogenous]
    return x, centred[:, sample.moments.z][:, is_outside], centred[:, -1]


def _regression(fitted: np.ndarray, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and each row's part in their error."""
    weights = fitted @ scaled_inverse(fitted.T @ fitted)
    coef = y @ weights
    return coef, weights * (y - x @ coef)[:, None]


def _clustered(parts: np.ndarray, codes: tuple[np.ndarray, ...]) -> np.ndarray:
    def squares(code: np.ndarray) -> np.ndarray:
        totals = np.array([np.bincount(code, each) for each in parts.T])
        return totals @ totals.T

    one_way = [squares(code) for code in codes]
    if len(codes) == 1:
        return one_way[0]
    both_ways = one_way[0] + one_way[1] - squares(crossed(*codes))
    is_valid = np.all(np.diag(both_ways) > 0) and not _is_singular(both_ways)
    return both_ways if is_valid else one_way[0] + one_way[1]


def _is_singular(covariance: np.ndarray) -> bool:
    return bool(collinear_terms(covariance, ["any"] * len(covariance)))


def _wald(estimate: np.ndarray, covariance: np.ndarray) -> float:
    """NaN when there are too few clusters to estimate the covariance."""
    return (
        np.nan
        if _is_singular(covariance)
        else float(estimate @ scaled_inverse(covariance) @ estimate)
    )


def _hansen(x: np.ndarray, z: np.ndarray, y: np.ndarray, covariance: np.ndarray) -> float:
    """The least value of the criterion of two-step GMM."""
    if _is_singular(covariance):
        return np.nan
    weighted = (x.T @ z) @ scaled_inverse(covariance)
    coef = scaled_inverse(weighted @ (z.T @ x)) @ weighted @ (z.T @ y)
    return _wald(z.T @ (y - x @ coef), covariance)


def _warnings(diagnostics: Diagnostics) -> tuple[Note, ...]:
    notes: list[Note] = []
    strength = diagnostics["first_stage_f"]
    if not strength >= WEAK_INSTRUMENT:
        message = (
            f"The instruments are weak (first-stage F {strength:.1f}), so intervals may mislead."
        )
        notes.append(WeakInstrument(message, strength))
    if diagnostics.get("hansen_p_value", 1.0) < REJECTED:
        message = (
            f"The instruments disagree (Hansen's J {diagnostics['hansen_j']:.1f}, p-value "
            f"{diagnostics['hansen_p_value']:.2g}): some are not exogenous, or they move different "
            "consumers. Fit with each one alone, and keep those that you can defend."
        )
        notes.append(DoubtfulExogeneity(message))
    return tuple(notes)
