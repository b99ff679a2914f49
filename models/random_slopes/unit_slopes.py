"""The units' own slopes under a posterior, and the effects that follow from them."""

import numpy as np
import xarray as xr

from ...inference.results.estimates import Estimates
from ...inference.running.parallel import parallel_map, slices
from ...inference.running.seeds import stream
from .likelihood import Collapsed, mean_slopes
from .posterior import Parameters
from .twin import Twin


def conditional_slopes(
    collapsed: Collapsed, draws: Parameters, rng: np.random.Generator | None
) -> np.ndarray:
    """(units, draws, slopes): a draw of each unit's slopes, or without ``rng`` their mean."""
    centre = mean_slopes(collapsed.averages, draws.mean)
    slope_sd = draws.slope_sd
    noise_sd = draws.noise_sd
    seen = collapsed.outcome(draws.weights, draws.common, slice(None))
    if slope_sd.ndim == 1:
        # With one scale, the directions of the eigenbasis are independent.
        root = np.sqrt(collapsed.information)[:, None, :]
        variance = 1 / (slope_sd[:, None] ** -2 + root**2 / noise_sd[:, None] ** 2)
        move = seen - root * (centre @ (collapsed.vectors / collapsed.ratios[:, None]))
        move *= variance * root / noise_sd[:, None] ** 2
        if rng is not None:
            move += np.sqrt(variance) * rng.standard_normal(move.shape, np.float32)
        return centre + move @ (collapsed.vectors.mT * collapsed.ratios)
    # Matheron's rule: draw from the prior, then correct by the gap between real and simulated data.
    directions = collapsed.directions
    if rng is not None:
        centre = centre + slope_sd * rng.standard_normal(centre.shape)
        seen = seen + noise_sd[:, None] * rng.standard_normal(centre.shape)
    gap = seen - centre @ directions.mT
    for draw, (slopes, noise) in enumerate(zip(slope_sd, noise_sd, strict=True)):
        scaled = directions * slopes**2
        covariance = scaled @ directions.mT + noise**2 * np.eye(len(slopes))
        centre[:, draw] += (scaled.mT @ np.linalg.solve(covariance, gap[:, draw, :, None]))[..., 0]
    return centre


class UnitDraws:
    """Those that the posterior keeps, or else new ones given its draws of their distribution."""

    def __init__(self, twin: Twin, posterior: Estimates) -> None:
        self.twin = twin
        self.kept = twin.pooled(posterior)
        self.parameters = twin.unlabel(posterior)
        self.count = len(self.parameters.noise_sd)
        self.seed = posterior.record.seed or 0

    def batches(self) -> list[slice]:
        """A few draws at a time, so that all draws of all units are never held."""
        return slices(self.count, 2**19 // self.twin.centres.size)

    def generator(self, part: slice) -> np.random.Generator:
        """One seed gives every effect the same units' slopes and weights."""
        return stream(self.seed, "unit slopes", part.start)

    def slopes(self, part: slice, rng: np.random.Generator | None) -> np.ndarray:
        """(units, draws, slopes)"""
        if "unit_coef" in self.kept:
            return self.kept["unit_coef"][part].swapaxes(0, 1).astype(float)
        return conditional_slopes(self.twin.collapsed, self.parameters.at(part), rng)

    def typical_slopes(self) -> np.ndarray:
        """(units, 1, slopes), near their posterior mean."""
        if "unit_coef" in self.kept:
            return self.kept["unit_coef"].mean(axis=0, dtype=float)[:, None]
        return conditional_slopes(self.twin.collapsed, self.typical_parameters(), None)

    def typical_parameters(self) -> Parameters:
        """Their posterior mean, as one draw."""
        given = vars(self.parameters).items()
        return Parameters(**{name: x.mean(axis=0)[None] for name, x in given if x is not None})

    def mean_noise(self, part: slice, rng: np.random.Generator) -> np.ndarray:
        """(units, draws): a unit's level less its mean outcome."""
        twin = self.twin
        if "unit_level" in self.kept:
            return (self.kept["unit_level"][part] - twin.moments.mean[:, -1]).T
        return rng.normal(0.0, _level_sd(twin, self.parameters.noise_sd[part]).T)


def posterior_slopes(twin: Twin, posterior: Estimates) -> xr.Dataset:
    """The posterior mean and standard deviation of each unit's slopes."""
    draws = UnitDraws(twin, posterior)
    mean = sum(draws.slopes(part, None).sum(axis=1) for part in draws.batches()) / draws.count
    squares = np.zeros(np.shape(mean))
    for part in draws.batches():
        gaps = draws.slopes(part, draws.generator(part)) - np.expand_dims(mean, 1)
        squares += np.sum(gaps**2, axis=1)
    dims = ("unit", "term")
    coords = {"unit": twin.design.rows.units, "term": twin.slopes}
    variables = {"coef": (dims, mean), "coef_sd": (dims, np.sqrt(squares / draws.count))}
    return xr.Dataset(variables, coords)


def free_variables(
    twin: Twin, posterior: Estimates, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Of the generative model. A wide prior for a free level is taken as flat."""
    draws = UnitDraws(twin, posterior)
    found = dict(draws.kept)
    every = slice(draws.count)
    score = np.empty((draws.count, *twin.centres.shape))

    def fill(part: slice) -> None:
        given = draws.parameters.at(part)
        slopes = draws.slopes(part, draws.generator(part)).swapaxes(0, 1)
        slope_sd = given.slope_sd.reshape(len(slopes), 1, -1) * twin.relative_sd
        score[part] = (slopes - mean_slopes(twin.averages, given.mean).swapaxes(0, 1)) / slope_sd

    parallel_map(fill, draws.batches())
    level = twin.moments.mean[:, -1] + draws.mean_noise(every, rng).T
    if twin.first_stage is not None:
        sd = found["first_stage_sd"][:, None] / np.sqrt(twin.moments.counts)[:, None]
        mean_error = rng.normal(0.0, sd)
        found["first_stage_level"] = twin.moments.mean[:, twin.first_stage.positions] - mean_error
        if "unit_level" in draws.kept:  # the errors were drawn anew, and the level follows them
            level = twin.moments.mean[:, -1] + rng.normal(0.0, _level_sd(twin, found["noise_sd"]))
        level -= np.vecdot(mean_error, found["endogeneity"][:, None])
    if twin.has_level_prior:
        found["level_score"] = (level - found["level"][:, None]) / found["level_sd"][:, None]
    return found | {"slope_score": score, "unit_level": level}


def _level_sd(twin: Twin, noise_sd: np.ndarray) -> np.ndarray:
    """(draws, units): of a free level around its unit's mean outcome."""
    return np.outer(noise_sd, np.sqrt(twin.noise_variance / twin.moments.counts))
