"""How well a result predicts a unit, and the features of data that the story should reproduce.

A unit's constant is its own, so what is predicted is how its outcome moves around its mean.
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.formulas.design import Design
from .moments import unit_moments
from .posterior import Parameters
from .twin import Twin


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
    gap = collapsed.projection[units, None] - centre @ directions.mT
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
    return -0.5 * ((squares + collapsed.residual_ss[units, None]) / noise + volume + scale)


def squared_error(twin: Twin, estimate: xr.Dataset) -> np.ndarray:
    """Each unit's sum of squared errors in predicting its outcome's deviations from its mean."""
    moments = twin.moments
    slopes = np.tile(estimate["coef"].sel(term=twin.slopes).values, (len(moments.counts), 1))
    if "mundlak" in estimate:
        slopes += twin.collapsed.averages[:, 1:] @ estimate["mundlak"].values
    residual = np.column_stack([-slopes, np.ones(len(slopes))])
    return moments.counts * np.einsum("ij,ijk,ik->i", residual, moments.within, residual)


def predictive_statistics(design: Design, observed: Design) -> tuple[np.ndarray, dict[str, float]]:
    """The outcome, and statistics that each test one assumption of the story."""
    rows = design.rows
    outcome = design.outcome.evaluate()[:, 0]
    deviation = outcome - rows.unit_mean(outcome)[rows.unit]
    several = rows.counts > 1
    spread = np.sqrt(rows.unit_mean(deviation**2) * rows.counts / np.maximum(rows.counts - 1, 1))[
        several
    ]
    standard = deviation / deviation[several[rows.unit]].std()
    neighbours = rows.unit[1:] == rows.unit[:-1]
    return outcome, {
        "sd within units": float(deviation[several[rows.unit]].std()),
        "inequality of units' sds": float(spread.std() / spread.mean()),
        "skewness within units": float(np.mean(standard[several[rows.unit]] ** 3)),
        "kurtosis within units": float(np.mean(standard[several[rows.unit]] ** 4)),
        "serial correlation": float(np.mean((standard[1:] * standard[:-1])[neighbours])),
        "part below the least observed": float(
            np.mean(outcome < observed.outcome.evaluate().min())
        ),
    }
