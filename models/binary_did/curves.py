"""The treated's actual and counterfactual chance of the outcome, as functions on a grid.

F1 is the distribution of the treated's threshold before; the controls give that of the trend V; the
counterfactual is their convolution. Kernel regressions work on bins, so their cost is linear in
units.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression, nnls
from scipy.special import ndtr

from ..welfare.distribution import effective_count
from .probits import density

POINTS = 101
ANCHOR = 0.5
"""How many observations' weight holds the trend's distribution to a normal, where data are
silent."""


class Sample(NamedTuple):
    """One cell's units. ``net`` is the special regressor less the covariates' part, by period."""

    net: np.ndarray
    outcome: np.ndarray
    treated: np.ndarray
    weights: np.ndarray
    normals: np.ndarray
    """(arms, periods, 2): the mean and sd of the threshold by probit. Controls come first."""


def trend_of(normals: np.ndarray) -> tuple[float, float]:
    """Its mean and variance, from the controls' probits. The variance may come out negative."""
    (before, before_sd), (after, after_sd) = normals[0]
    return after - before, after_sd**2 - before_sd**2


@dataclass(frozen=True, eq=False)
class Plan:
    """What a pilot fit settles, and a bootstrap keeps."""

    grid: np.ndarray
    bandwidths: np.ndarray
    """(arms, periods)."""
    trends: np.ndarray
    """The centres of the narrow normals that the trend is a mixture of."""
    anchor: np.ndarray

    @classmethod
    def of(cls, sample: Sample, bandwidth: float) -> "Plan":
        mean = sample.normals[..., 0]
        sd = sample.normals[..., 1]
        units = np.array([effective_count(sample.weights[sample.treated == arm]) for arm in (0, 1)])
        reach = 3 + np.log10(units.sum()) / 2
        drift, variance = trend_of(sample.normals)
        grid = np.linspace(np.min(mean - reach * sd), np.max(mean + reach * sd), POINTS)
        # Narrower than is best for a curve, so that an average has little bias.
        widths = np.maximum(2.5 * bandwidth * sd * units.min() ** -0.3, 0.6 * (grid[1] - grid[0]))
        widths[:, 0] = np.sqrt(widths[:, 0].prod())  # alike in both arms, so that biases cancel
        trends = drift + sd[0, 1] * np.linspace(-3.5, 3.5, 1 + 2 * round(4 * units[0] ** (1 / 6)))
        anchor = density((trends - drift) / np.sqrt(max(variance, (trends[1] - trends[0]) ** 2)))
        return cls(grid, widths, trends, anchor / anchor.sum())

    @property
    def step(self) -> float:
        return self.grid[1] - self.grid[0]

    def bins(self, values: np.ndarray) -> np.ndarray:
        return np.rint((values - self.grid[0]) / self.step).clip(0, POINTS - 1).astype(int)

    def loadings(self, points: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """On a curve's values at the grid: the weighted sum of its interpolated values at
        points."""
        place = ((points - self.grid[0]) / self.step).clip(0, POINTS - 1 - 1e-9)
        low = place.astype(int)
        part = place % 1
        return np.bincount(low, weights * (1 - part), POINTS) + np.bincount(
            low + 1, weights * part, POINTS
        )

    @cached_property
    def kernels(self) -> np.ndarray:
        """(grid, masses, trends): the chance that a mass of thresholds plus a trend is below a
        point. Mass b lies between points b - 1 and b; the last is beyond the grid."""
        gaps = self.step * (np.arange(-POINTS, POINTS) + 0.5)
        table = ndtr((gaps[:, None] - self.trends) / (0.6 * (self.trends[1] - self.trends[0])))
        return table[np.arange(POINTS)[:, None] - np.arange(POINTS + 1) + POINTS]


def _masses(distribution: np.ndarray) -> np.ndarray:
    return np.diff(distribution, prepend=0.0, append=1.0)


class Smooth:
    """A distribution function from a kernel regression, made monotone.

    Without a ``guide`` it is local linear, and flat beyond the data. With one, the regression is of
    what that normal leaves, and fades out where data are few, so that the tails are the normal's.
    """

    def __init__(self, plan: Plan, sample: Sample, arm: int, period: int, guided: bool) -> None:
        self.inside = sample.treated == arm
        mean, sd = sample.normals[arm, period]
        index = sample.net[self.inside, period]
        weights = sample.weights[self.inside]
        self.bins = plan.bins(index)
        outcome = sample.outcome[self.inside, period]
        counts = np.bincount(self.bins, weights, POINTS)
        seen = plan.grid[counts > 0]
        centres = plan.grid if guided else plan.grid.clip(seen[0], seen[-1])
        gaps = (plan.grid - centres[:, None]) / plan.bandwidths[arm, period]
        kernel = np.exp(-(gaps**2) / 2) + 1e-12 / (1 + gaps**2)
        mass, tilt, spread = (kernel * gaps**n @ counts for n in range(3))
        if guided:
            self.operator = kernel / (mass + 2)[:, None]
            base = ndtr((plan.grid - mean) / sd)
            left = outcome - ndtr((index - mean) / sd)
        else:
            spread = spread + 0.5  # a slope from a handful of points is damped
            self.operator = (
                kernel
                * (spread[:, None] - tilt[:, None] * gaps)
                / (mass * spread - tilt**2)[:, None]
            )
            base = np.zeros(POINTS)
            left = outcome
        raw = base + self.operator @ np.bincount(self.bins, weights * left, POINTS)
        self.values = isotonic_regression(raw, weights=mass + 0.01).x.clip(0, 1)
        self.scores = weights * (left - (self.values - base)[self.bins])

    def add_influence(self, total: np.ndarray, loadings: np.ndarray) -> None:
        """Add each unit's effect on ``loadings @ values`` to ``total`` (units, values)."""
        total[self.inside] += (loadings @ self.operator).T[self.bins] * self.scores[:, None]


class Trend:
    """The mixture of trends that best explains the controls' second outcome, given their first.

    Among those whose threshold was below z1, the chance of being below z2 is linear in the
    mixture. So is it among the others, and least squares on the simplex fits both.
    """

    def __init__(self, plan: Plan, sample: Sample, before: np.ndarray) -> None:
        self.inside = ~sample.treated
        self.plan = plan
        first, second = plan.bins(sample.net[self.inside]).T
        outcome = sample.outcome[self.inside]
        cells, self.cell = np.unique(
            (outcome[:, 0].astype(int) * POINTS + first) * POINTS + second, return_inverse=True
        )
        self.below = cells // POINTS**2 == 1
        self.first = cells // POINTS % POINTS
        self.second = cells % POINTS
        masses = _masses(before) + 1e-9
        weights = sample.weights[self.inside]
        running = np.cumsum(plan.kernels * masses[:, None], axis=1)
        lower = running[self.second, self.first]
        part = masses.cumsum()[self.first]
        self.part = np.where(self.below, part, masses.sum() - part)
        self.terms = (
            np.where(self.below[:, None], lower, running[self.second, -1] - lower)
            / self.part[:, None]
        )
        # A first outcome that was all but impossible says little about where the threshold is.
        self.trust = self.part / (self.part + 0.02)
        self.weighted = self.terms.T * (np.bincount(self.cell, weights) * self.trust)
        self.gram = self.weighted @ self.terms + ANCHOR * np.eye(len(plan.anchor))
        target = (
            np.bincount(self.cell, weights * outcome[:, 1]) * self.trust @ self.terms
            + ANCHOR * plan.anchor
        )
        firm = 1e3 * np.trace(self.gram)  # the weight on adding up to one
        root = np.linalg.cholesky(self.gram + firm)
        self.mixture = nnls(root.T, np.linalg.solve(root, target + firm), maxiter=50 * len(root))[0]
        self.mixture /= self.mixture.sum()
        self.scores = weights * (outcome[:, 1] - (self.terms @ self.mixture)[self.cell])

    def add_influence(self, total: np.ndarray, loadings: np.ndarray) -> np.ndarray:
        """Add each unit's effect on ``loadings @ mixture``, and return the loadings that this puts
        on the controls' first distribution. Trends without mass stay so."""
        used = np.flatnonzero(self.mixture > 0)
        inverse = np.linalg.inv(self.gram[np.ix_(used, used)])
        inverse -= np.outer(inverse.sum(axis=0), inverse.sum(axis=0)) / inverse.sum()
        pull = loadings[:, used] @ inverse
        total[self.inside] += (self.terms[:, used] * self.trust[:, None] @ pull.T)[
            self.cell
        ] * self.scores[:, None]
        side = (np.arange(POINTS + 1) <= self.first[:, None]) == self.below[:, None]
        moves = side * (
            (self.plan.kernels @ self.mixture)[self.second] - (self.terms @ self.mixture)[:, None]
        )
        return np.diff((pull @ self.weighted[used] / self.part) @ moves, axis=1)


class Smoothed:
    """The nonparametric curves; or, if ``guided``, the semiparametric ones."""

    def __init__(self, plan: Plan, sample: Sample, guided: bool) -> None:
        self.controls, self.before, self.after = (
            Smooth(plan, sample, *x, guided) for x in ((0, 0), (1, 0), (1, 1))
        )
        self.plan = plan
        self.trend = Trend(plan, sample, self.controls.values)
        self.units = len(sample.treated)
        self.actual = self.after.values
        self.counterfactual = plan.kernels @ self.trend.mixture @ _masses(self.before.values)

    def influence(self, on_actual: np.ndarray, on_counterfactual: np.ndarray) -> np.ndarray:
        """(units, values), whose sum is about the error of these loadings times the curves."""
        total = np.zeros((self.units, len(on_actual)))
        kernels = self.plan.kernels
        self.after.add_influence(total, on_actual)
        self.before.add_influence(
            total, -np.diff(on_counterfactual @ (kernels @ self.trend.mixture), axis=1)
        )
        on_trends = on_counterfactual @ (_masses(self.before.values) @ kernels)
        self.controls.add_influence(total, self.trend.add_influence(total, on_trends))
        return total
