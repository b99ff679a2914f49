"""How well a result predicts a unit, and the features of data that the story should reproduce.

A unit's constant is its own, so what is predicted is how its outcome moves around its mean.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...inference.running.seeds import stream
from .censored import censored_mean
from .common_terms import CommonTerms
from .likelihood import mean_slopes
from .moments import unit_moments
from .posterior import Parameters
from .responses import RowTable
from .twin import Twin

POINTS = {"normal": 1, "censored": 16, "student_t": 64}
"""Pairs of opposite points at which a unit's integrand is sampled."""


def held_out(twin: Twin, data: xr.Dataset) -> Twin:
    """The story on other units, with the columns, centres and scales of its own."""
    design = twin.design.on(data)
    moments = replace(unit_moments(design), whole=twin.moments)
    common = twin.terms_in_common
    if common is not None:
        common = CommonTerms(RowTable(design, moments), common.origin)
    return replace(twin, design=design, moments=moments, terms_in_common=common, whole=twin)


def _residual_ss(twin: Twin, draws: Parameters, units: slice, projection: np.ndarray) -> np.ndarray:
    """(units, draws): what no direction explains of the outcome that has this ``projection``."""
    collapsed = twin.collapsed
    if draws.weights is not None and collapsed.columns is not None:
        return np.vecdot(draws.weights @ collapsed.columns.residual_gram[units], draws.weights)
    if draws.common is None or twin.common is None:
        return collapsed.residual_ss[units, None]
    rows = twin.design.rows
    moves = twin.common.moves(draws.common.T, units)
    starts = rows.starts[units]
    outcome = twin.common.terms.table.columns[starts[0] : starts[0] + len(moves), -1]
    outcome = outcome - np.repeat(twin.moments.mean[units, -1], rows.counts[units])
    squares = np.add.reduceat((outcome[:, None] - moves) ** 2, starts - starts[0])
    return squares / twin.noise_variance[units, None] - np.sum(projection**2, axis=-1)


def log_likelihood(twin: Twin, draws: Parameters, units: slice) -> np.ndarray:
    """(units, draws): the log density of each unit's orthonormal contrasts of the outcome."""
    collapsed = twin.collapsed
    directions = collapsed.directions[units]
    noise = draws.noise_sd**2
    centre = mean_slopes(collapsed.averages[units], draws.mean)
    projection = collapsed.outcome(draws.weights, draws.common, units)
    residual_ss = _residual_ss(twin, draws, units, projection)
    gap = projection - centre @ directions.mT
    # Variances are relative to the noise, so that a direction without information adds nothing.
    ratio = draws.slope_sd.reshape(len(noise), -1) ** 2 / noise[:, None]
    if twin.scale == "common":
        variance = 1 + collapsed.information[units, None] * ratio
        squares = np.sum(gap**2 / variance, axis=-1)
        volume = np.log(variance).sum(axis=-1)
    else:
        squares, volume = np.empty((2, *gap.shape[:2]))
        for unit, own in enumerate(directions):
            covariance = (own * ratio[:, None]) @ own.T + np.eye(len(own))
            solved = np.linalg.solve(covariance, gap[unit, ..., None])[..., 0]
            squares[unit] = np.sum(gap[unit] * solved, axis=-1)
            volume[unit] = np.linalg.slogdet(covariance).logabsdet
    contrasts = twin.moments.counts[units, None] - 1
    scale = contrasts * np.log(2 * np.pi * np.outer(twin.noise_variance[units], noise))
    return -0.5 * ((squares + residual_ss) / noise + volume + scale)


def integrated_log_likelihood(
    twin: Twin, draws: Parameters, others: dict[str, np.ndarray], units: slice
) -> np.ndarray:
    """(units, draws), for the stories that do not collapse. ``others`` has their other parameters.

    It is the density of a unit's outcome, or under free levels that of its orthonormal contrasts.
    """
    from . import integrating

    rows = twin.design.rows
    outcome = twin.design.outcome.evaluate()[:, 0]
    centres = twin.centres
    averages = twin.averages
    count = len(draws.noise_sd)
    size = 1 + len(twin.slopes)
    precision = np.append(float(twin.has_level_prior), np.ones(size - 1))
    sd = np.empty((count, size))
    sd[:, 0] = others.get("level_sd", draws.noise_sd)
    sd[:, 1:] = draws.slope_sd.reshape(count, -1) * twin.relative_sd
    kind = getattr(integrating, twin.likelihood.upper())
    nu = np.array(others.get("nu", np.ones(count)))
    found = []
    for unit in range(len(rows.units))[units]:
        own = slice(rows.starts[unit], rows.starts[unit] + rows.counts[unit])
        terms = (twin.design.matrix[own, :size] - np.append(0, centres[unit])).T.copy()
        level = others.get("level", np.full(count, np.median(outcome[own])))
        mean = np.column_stack([level, mean_slopes(averages[[unit]], draws.mean)[0]])
        noise_sd = draws.noise_sd * np.sqrt(twin.noise_variance[unit])
        # Each unit has its own points, so that the errors cancel in a sum over units.
        half = stream(0, "integration", unit).standard_normal((POINTS[twin.likelihood], size))
        normals = np.vstack([half, -half])
        offsets = np.zeros((count, rows.counts[unit]))
        if twin.common is not None and draws.common is not None:
            offsets += twin.common.moves(draws.common.T, slice(unit, unit + 1)).T
        arguments = (offsets, mean, sd, precision, noise_sd, nu, normals)
        found.append(integrating.integrated(kind, outcome[own], terms, *arguments))
    if twin.has_level_prior:
        return np.array(found)
    counts = rows.counts[units, None]
    return np.where(counts > 1, np.array(found) + np.log(counts) / 2, 0.0)


def squared_error(twin: Twin, estimate: xr.Dataset, common: np.ndarray | None) -> np.ndarray:
    """Each unit's sum of squared errors in predicting its outcome's deviations from its mean; or,
    where the story has a prior for the levels, the outcome itself. ``common`` has a coefficient
    for every common column."""
    rows = twin.design.rows
    mean = [estimate["coef"].sel(term=twin.slopes).values]
    mean += list(estimate["mundlak"].values) if "mundlak" in estimate else []
    slopes = mean_slopes(twin.averages[:, : len(mean)], np.array(mean)[None])[:, 0]
    outcome = twin.design.outcome.evaluate()[:, 0]
    terms = twin.centred_terms
    expected = np.vecdot(terms, slopes[rows.unit])
    if twin.common is not None and common is not None:
        expected += twin.common.terms.matrix @ common
        expected -= twin.common.at_centres(common[twin.common.kept])[rows.unit]
    if "level" not in estimate:
        residual = outcome - expected
        return rows.unit_sum((residual - rows.unit_mean(residual)[rows.unit]) ** 2)
    expected += estimate["level"].item()
    if twin.likelihood == "censored":
        variance = np.sum((terms * estimate["slope_sd"].values * twin.relative_sd) ** 2, axis=1)
        variance += estimate["level_sd"].item() ** 2
        variance += estimate["noise_sd"].item() ** 2 * twin.noise_variance[rows.unit]
        expected = censored_mean(expected, np.sqrt(variance))
    return rows.unit_sum((outcome - expected) ** 2)


def predictive_statistics(twin: Twin, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
    """The outcome, and statistics that each test one assumption of the story."""
    design = twin.design.on(data)
    rows = design.rows
    outcome = design.outcome.evaluate()[:, 0]
    deviation = outcome - rows.unit_mean(outcome)[rows.unit]
    several = rows.counts > 1
    spread = np.sqrt(rows.unit_mean(deviation**2) * rows.counts / np.maximum(rows.counts - 1, 1))[
        several
    ]
    standard = deviation / deviation[several[rows.unit]].std()
    neighbours = rows.unit[1:] == rows.unit[:-1]
    found = {
        "sd within units": float(deviation[several[rows.unit]].std()),
        "inequality of units' sds": float(spread.std() / spread.mean()),
        "skewness within units": float(np.mean(standard[several[rows.unit]] ** 3)),
        "kurtosis within units": float(np.mean(standard[several[rows.unit]] ** 4)),
        "serial correlation": float(np.mean((standard[1:] * standard[:-1])[neighbours])),
    }
    if twin.likelihood == "censored":
        found["part that is zero"] = float(np.mean(outcome == 0))
    else:
        least = twin.design.outcome.evaluate().min()
        found["part below the least observed"] = float(np.mean(outcome < least))
    if twin.has_level_prior:
        found["sd of units' means"] = float(rows.unit_mean(outcome).std())
    return outcome, found
