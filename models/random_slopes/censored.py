"""A Gibbs sampler for the censored story, and the mean of a censored outcome.

Once the outcomes behind the zeros are drawn, the story is the normal one. Its scales and its mean
then move with every unit's level and slopes integrated out, and those are drawn last.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.special import log_ndtr, ndtr, ndtri_exp

from ...inference.posteriors.chains import State, normal_moments, random_walk
from ...inference.posteriors.priors import Fixed, Prior
from .likelihood import most_likely_scales
from .moments import divide
from .twin import Twin


def censored_mean(latent: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Of the larger of zero and a normal with this mean and standard deviation."""
    score = latent / sd
    return latent * ndtr(score) + sd * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a chain needs. *Directions* are those in which a unit's terms move, unit by unit."""

    information: np.ndarray
    vectors: np.ndarray
    averages: np.ndarray
    table: np.ndarray
    """(directions, mean): each projection's regressors for ``coef``, ``mundlak`` and ``common``."""
    counts: np.ndarray
    noise_variance: np.ndarray
    seen_projection: np.ndarray
    seen_sums: np.ndarray
    seen_squares: np.ndarray
    zero_unit: np.ndarray
    zero_terms: np.ndarray
    """Of each row at zero: its unit, and its terms less their means in the unit."""
    to_projection: csr_array
    """From the outcomes behind the zeros to what they add to the projections."""
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    start: dict[str, float]
    common_gram: np.ndarray
    """Of what no direction explains of the common terms. Without any, these four are empty."""
    seen_cross: np.ndarray
    """The common terms' products with the outcome that is seen."""
    zero_common: csr_array
    zero_centres: csr_array
    """Of each row at zero: its common terms, and their means in its unit."""

    @classmethod
    def of(cls, twin: Twin, priors: Mapping[str, Prior]) -> "Problem":
        collapsed = twin.collapsed
        rows = twin.design.rows
        outcome = twin.design.outcome.evaluate()[:, 0]
        zeros = np.flatnonzero(outcome == 0)
        unit = rows.unit[zeros]
        terms = twin.centred_terms[zeros]
        by_unit = np.split(terms, np.searchsorted(unit, np.arange(1, len(rows.units))))
        along = np.vstack(
            [own @ each for own, each in zip(by_unit, collapsed.vectors, strict=True)]
        )
        weights = divide(along, np.sqrt(collapsed.information)[unit])
        weights /= twin.noise_variance[unit, None]
        size = terms.shape[1]
        places = (
            (unit[:, None] * size + np.arange(size)).ravel(),
            np.arange(len(zeros)).repeat(size),
        )
        shape = (collapsed.information.size, len(zeros))
        common = (
            np.empty((0, 0)),
            np.empty(0),
            csr_array((len(zeros), 0)),
            csr_array((len(zeros), 0)),
        )
        net = collapsed
        if twin.common is not None and collapsed.common is not None:
            columns = collapsed.common
            cross = columns.residual_cross + np.tensordot(collapsed.projection, columns.projection)
            common = (
                columns.residual_gram,
                cross,
                twin.common.matrix[zeros],
                twin.common.means[unit],
            )
            net = collapsed.net_of(twin.common.terms.rough_coef[twin.common.kept])
        scales = most_likely_scales(net)
        start = {
            "noise_sd": scales.noise_sd,
            "slope_sd": max(scales.slope_sd, 0.1 * collapsed.typical_ratio * scales.noise_sd),
            "level_sd": float(outcome.std()),
        }
        return cls(
            collapsed.information,
            collapsed.vectors,
            collapsed.averages,
            collapsed.table[:, :-1].copy(),
            rows.counts,
            twin.noise_variance,
            collapsed.projection,
            rows.unit_sum(outcome),
            rows.unit_sum(outcome**2),
            unit,
            terms,
            csr_array((weights.ravel(), places), shape),
            *twin.prior_of_mean(priors),
            start,
            *common,
        )


class States:
    def __init__(
        self, problem: Problem, priors: Mapping[str, Prior], rng: np.random.Generator
    ) -> None:
        self.problem = problem
        self.priors = priors
        self.rng = rng
        self.informed = problem.information > 0
        self.information = problem.information[self.informed]
        self.mean_variance = problem.noise_variance / problem.counts
        self.value: dict[str, Any] = {}
        for name, guess in problem.start.items():
            prior = priors[name]
            shaken = guess * np.exp(rng.uniform(-0.3, 0.3))
            self.value[name] = prior.value if isinstance(prior, Fixed) else shaken
        self.steps = self._steps()

    def _steps(self) -> dict[str, float]:
        """For the logarithm of each scale, from the information about it at the start."""
        start = self.problem.start
        signal = self.information * start["slope_sd"] ** 2
        part = signal / (signal + start["noise_sd"] ** 2)
        counts = {
            "slope_sd": part @ part,
            "noise_sd": np.sum(self.problem.counts - 1) - part @ (2 - part),
            "level_sd": len(self.problem.counts) / 2,
        }
        return {name: 2.4 / np.sqrt(2 * count + 2) for name, count in counts.items()}

    def __iter__(self) -> Iterator[State]:
        problem = self.problem
        latent = np.zeros(len(problem.zero_unit))
        while True:
            projection, means, residual_ss = self._summaries(latent)
            cross = self._residual_cross(latent, projection[self.informed])
            stacked = self._mean(projection[self.informed], cross)
            own, common = np.split(stacked, [len(stacked) - len(cross)])
            mean = own.reshape(-1, projection.shape[1])
            self._level(means)
            gaps = (projection[self.informed] - problem.table @ stacked) ** 2
            residual_ss += common @ (problem.common_gram @ common - 2 * cross)
            self._scales(gaps, (means - self.value["level"]) ** 2, residual_ss)
            projection[self.informed] -= problem.table[:, len(own) :] @ common
            slopes = self._unit_slopes(projection, problem.averages[..., 0] @ mean)
            levels = self._unit_levels(means)
            latent = self._behind_zeros(slopes, levels, common)
            yield self.value | {
                "coef": mean[0],
                "mundlak": mean[1:],
                "common": common,
                "unit_coef": slopes.astype(np.float32),
                "unit_level": levels.astype(np.float32),
            }

    def _residual_cross(self, latent: np.ndarray, projection: np.ndarray) -> np.ndarray:
        """The common terms' products with what no direction explains of the completed outcome."""
        problem = self.problem
        if not len(problem.seen_cross):
            return problem.seen_cross
        weighted = latent / problem.noise_variance[problem.zero_unit]
        cross = (
            problem.seen_cross + weighted @ problem.zero_common - weighted @ problem.zero_centres
        )
        return cross - projection @ problem.table[:, -len(cross) :]

    def _summaries(self, latent: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Of the completed outcome: its projections, its unit means, and what neither explains."""
        problem = self.problem
        units = len(problem.counts)
        projection = problem.seen_projection + (problem.to_projection @ latent).reshape(units, -1)
        sums = problem.seen_sums + np.bincount(problem.zero_unit, latent, units)
        squares = problem.seen_squares + np.bincount(problem.zero_unit, latent**2, units)
        within = np.sum((squares - sums**2 / problem.counts) / problem.noise_variance)
        return projection, sums / problem.counts, max(within - np.sum(projection**2), 0.0)

    def _mean(self, projection: np.ndarray, cross: np.ndarray) -> np.ndarray:
        """``coef``, ``mundlak`` and ``common``, end to end."""
        problem = self.problem
        noise = self.value["noise_sd"] ** 2
        weighted = problem.table.T / (noise + self.information * self.value["slope_sd"] ** 2)
        prior = problem.prior_sd**-2.0
        precision = weighted @ problem.table + np.diag(prior)
        score = weighted @ projection + prior * problem.prior_mean
        common = slice(len(score) - len(cross), None)
        precision[common, common] += problem.common_gram / noise
        score[common] += cross / noise
        root = np.linalg.cholesky(precision)
        half = np.linalg.solve(root, score)
        return np.linalg.solve(root.T, half + self.rng.standard_normal(len(half)))

    def _level(self, means: np.ndarray) -> None:
        value = self.value
        weights = 1 / (value["level_sd"] ** 2 + self.mean_variance * value["noise_sd"] ** 2)
        centre, precision = normal_moments(self.priors["level"])
        total = precision + weights.sum()
        value["level"] = self.rng.normal(
            (precision * centre + weights @ means) / total, total**-0.5
        )

    def _scales(self, gaps: np.ndarray, level_gaps: np.ndarray, residual_ss: float) -> None:
        """From the squared distances of the projections and of the means from their centres."""
        value = self.value
        freedom = np.sum(self.problem.counts - 1) - len(gaps)

        def of_slopes(slope_sd: float, noise_sd: float) -> float:
            return _normal(gaps, noise_sd**2 + self.information * slope_sd**2)

        def of_levels(level_sd: float, noise_sd: float) -> float:
            return _normal(level_gaps, level_sd**2 + self.mean_variance * noise_sd**2)

        def of_noise(sd: float) -> float:
            rest = -freedom * np.log(sd) - residual_ss / (2 * sd**2)
            return rest + of_slopes(value["slope_sd"], sd) + of_levels(value["level_sd"], sd)

        densities = {
            "slope_sd": lambda sd: of_slopes(sd, value["noise_sd"]),
            "level_sd": lambda sd: of_levels(sd, value["noise_sd"]),
            "noise_sd": of_noise,
        }
        for stride in (1.0, 2.0, 0.5):  # the information at the start is only a guess
            for name, density in densities.items():
                step = stride * self.steps[name]
                value[name] = random_walk(self.priors[name], value[name], density, step, self.rng)

    def _unit_slopes(self, projection: np.ndarray, centre: np.ndarray) -> np.ndarray:
        problem = self.problem
        noise = self.value["noise_sd"] ** 2
        root = np.sqrt(problem.information)
        variance = 1 / (self.value["slope_sd"] ** -2 + problem.information / noise)
        gap = projection - root * (centre[:, None] @ problem.vectors)[:, 0]
        move = variance * root * gap / noise
        move += np.sqrt(variance) * self.rng.standard_normal(move.shape, np.float32)
        return centre + np.vecdot(problem.vectors, move[:, None])

    def _unit_levels(self, means: np.ndarray) -> np.ndarray:
        value = self.value
        from_data = 1 / (self.mean_variance * value["noise_sd"] ** 2)
        from_prior = value["level_sd"] ** -2
        total = from_data + from_prior
        centre = (from_data * means + from_prior * value["level"]) / total
        return self.rng.normal(centre, total**-0.5)

    def _behind_zeros(
        self, slopes: np.ndarray, levels: np.ndarray, common: np.ndarray
    ) -> np.ndarray:
        """Normals cut off above zero, by their quantiles, in logs so that far tails are right."""
        unit = self.problem.zero_unit
        centre = levels[unit] + np.vecdot(self.problem.zero_terms, slopes[unit])
        if len(common):
            centre += self.problem.zero_common @ common - self.problem.zero_centres @ common
        sd = self.value["noise_sd"] * np.sqrt(self.problem.noise_variance)[unit]
        log_chance = log_ndtr(-centre / sd) - self.rng.standard_exponential(len(unit))
        return centre + sd * ndtri_exp(log_chance)


def _normal(squares: np.ndarray, variance: np.ndarray) -> float:
    return -float(np.sum(np.log(variance) + squares / variance)) / 2
