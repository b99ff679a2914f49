"""How well a result predicts a unit, and the features of data that the story should reproduce.

A unit's constant is its own, so what is predicted is how its outcome moves around its mean.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...inference.running.seeds import stream
from .censored import censored_mean
from .moments import unit_moments
from .posterior import Parameters
from .twin import Twin

POINTS = {"normal": 1, "censored": 16, "student_t": 64}
"""Pairs of opposite points at which a unit's integrand is sampled."""


def held_out(twin: Twin, data: xr.Dataset) -> Twin:
    """The story on other units, with the columns, centres and scales of its own."""
    design = twin.design.on(data)
    return replace(twin, design=design, moments=replace(unit_moments(design), whole=twin.moments))


def log_likelihood(twin: Twin, draws: Parameters, units: slice) -> np.ndarray:
    """(units, draws): the log density of each unit's orthonormal contrasts of the outcome."""
    collapsed = twin.collapsed
    directions = collapsed.directions[units]
    noise = draws.noise_sd**2
    centre = np.tensordot(collapsed.averages[units], draws.mean, (1, 1))
    projection, residual_ss = collapsed.outcome(draws.weights, units)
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
    sd[:, 1:] = draws.slope_sd.reshape(count, -1)
    kind = getattr(integrating, twin.likelihood.upper())
    nu = np.array(others.get("nu", np.ones(count)))
    found = []
    for unit in range(len(rows.units))[units]:
        own = slice(rows.starts[unit], rows.starts[unit] + rows.counts[unit])
        terms = (twin.design.matrix[own] - np.append(0, centres[unit])).T.copy()
        level = others.get("level", np.full(count, np.median(outcome[own])))
        mean = np.column_stack([level, averages[unit] @ draws.mean])
        noise_sd = draws.noise_sd * np.sqrt(twin.noise_variance[unit])
        # Each unit has its own points, so that the errors cancel in a sum over units.
        half = stream(0, "integration", unit).standard_normal((POINTS[twin.likelihood], size))
        normals = np.vstack([half, -half])
        arguments = (mean, sd, precision, noise_sd, nu, normals)
        found.append(integrating.integrated(kind, outcome[own], terms, *arguments))
    if twin.has_level_prior:
        return np.array(found)
    counts = rows.counts[units, None]
    return np.where(counts > 1, np.array(found) + np.log(counts) / 2, 0.0)


def squared_error(twin: Twin, estimate: xr.Dataset) -> np.ndarray:
    """Each unit's sum of squared errors in predicting its outcome's deviations from its mean; or,
    where the story has a prior for the levels, the outcome itself."""
    rows = twin.design.rows
    slopes = np.tile(estimate["coef"].sel(term=twin.slopes).values, (len(rows.units), 1))
    if "mundlak" in estimate:
        slopes += twin.averages[:, 1:] @ estimate["mundlak"].values
    outcome = twin.design.outcome.evaluate()[:, 0]
    terms = twin.design.matrix[:, 1:] - twin.centres[rows.unit]
    expected = np.vecdot(terms, slopes[rows.unit])
    if "level" not in estimate:
        residual = outcome - expected
        return rows.unit_sum((residual - rows.unit_mean(residual)[rows.unit]) ** 2)
    expected += estimate["level"].item()
    if twin.likelihood == "censored":
        variance = np.sum((terms * estimate["slope_sd"].values) ** 2, axis=1)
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
