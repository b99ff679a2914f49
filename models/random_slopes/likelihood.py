"""The likelihood of the hierarchy, with each unit's constant and slopes integrated out.

In the eigenbasis of a unit's Gram matrix its rows become independent scalars. Along a direction v
with information e (the eigenvalue, summed over rows), the projection of the outcome is

    z ~ Normal(sqrt(e) v'mean_i,  noise_sd^2 + e slope_sd^2),

and what no direction explains is pure noise, which only its sum of squares needs to remember.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from ...data.errors import IdentificationError
from ...inference.running.parallel import parallel_map, slices
from .moments import UnitMoments, divide


@dataclass(frozen=True)
class Columns:
    """What ``Collapsed`` has of the outcome, for every column of the moments."""

    projection: np.ndarray
    """(units, directions, columns)"""
    residual_gram: np.ndarray
    """(units, columns, columns)"""


@dataclass(frozen=True)
class CommonColumns:
    """The same for the common terms, with the residuals' products summed over the units."""

    projection: np.ndarray
    """(units, directions, common terms)"""
    residual_gram: np.ndarray
    residual_cross: np.ndarray
    """With the outcome's."""


def mean_slopes(averages: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """(units, draws, slopes), from draws of ``coef`` stacked on ``mundlak``."""
    if averages.shape[-1] == 1:
        return np.tensordot(averages[..., 0], mean, (1, 1))
    return np.einsum("imj,dmj->idj", averages, mean, optimize=True)


@dataclass(frozen=True)
class Collapsed:
    """Arrays run over units and directions. A direction without information holds zeros."""

    information: np.ndarray
    vectors: np.ndarray
    projection: np.ndarray
    residual_ss: np.ndarray
    residual_df: np.ndarray
    averages: np.ndarray
    """(units, 1 + Mundlak terms, slopes or 1): a one, then what shifts the unit's mean slopes."""
    ratios: np.ndarray
    """Each slope's sd over ``slope_sd``. The ``vectors`` are of the regressors times these."""
    columns: Columns | None = None
    """Only with instruments."""
    common: CommonColumns | None = None

    def outcome(
        self, weights: np.ndarray | None, common: np.ndarray | None, units: slice
    ) -> np.ndarray:
        """(units, draws, directions): the projections of the outcome, net of the ``common`` terms;
        or of the columns under these ``weights`` (draws, columns)."""
        if weights is not None and self.columns is not None:
            return weights @ self.columns.projection[units].mT
        if common is not None and self.common is not None:
            return self.projection[units, None] - common @ self.common.projection[units].mT
        return self.projection[units, None]

    def net_of(self, common: np.ndarray) -> "Collapsed":
        """As if the common coefficients were known. Only the total of ``residual_ss`` is right."""
        assert self.common is not None
        change = common @ (self.common.residual_gram @ common - 2 * self.common.residual_cross)
        return replace(
            self,
            projection=self.projection - self.common.projection @ common,
            residual_ss=np.array([max(self.residual_ss.sum() + change, 0.0)]),
            common=None,
        )

    @cached_property
    def informed(self) -> np.ndarray:
        return self.information > 0

    @property
    def rows(self) -> int:
        """Less one for each unit's constant."""
        return int(self.informed.sum() + self.residual_df.sum())

    @cached_property
    def directions(self) -> np.ndarray:
        """(units, directions, slopes): ``sqrt(e) v'``."""
        return np.sqrt(self.information)[..., None] * self.vectors.mT / self.ratios

    @cached_property
    def table(self) -> np.ndarray:
        """A row for each scalar: its regressors for ``coef`` and ``mundlak``, flattened, those for
        ``common``, and last its projection."""
        averages = self.averages[np.nonzero(self.informed)[0]]
        regressors = averages * self.directions[self.informed][:, None, :]
        common = [self.common.projection[self.informed]] if self.common else []
        return np.column_stack(
            [regressors.reshape(len(averages), -1), *common, self.projection[self.informed]]
        )

    def weighted_gram(self, ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each ``slope_sd / noise_sd``: the scalars' GLS moments and log determinant."""
        table = self.table
        information = self.information[self.informed]
        width = table.shape[1]
        upper = np.triu_indices(width)

        def piece(part: slice) -> np.ndarray:
            rows = table[part]
            variance = 1 + np.outer(ratios**2, information[part])
            if width < 2 * len(ratios) and width < 64:  # one product serves every ratio
                packed = (1 / variance) @ (rows[:, upper[0]] * rows[:, upper[1]])
            else:
                mixing, weights = _few_rows(1 / variance)
                packed = mixing @ np.array([((rows.T * each) @ rows)[upper] for each in weights])
            return np.column_stack([packed, np.log(variance).sum(axis=1)])

        # Each piece returns a matrix for every ratio, so a wide table is cut into fewer.
        most = np.clip(2**25 // (len(ratios) * width**2), 2, 64)
        pieces = slices(len(table), max(2048, len(table) // most))
        totals = np.sum(parallel_map(piece, pieces), axis=0)
        gram = np.empty((len(ratios), width, width))
        gram[:, upper[0], upper[1]] = gram[:, upper[1], upper[0]] = totals[:, :-1]
        gram[:, -1, -1] += self.residual_ss.sum()
        if self.common is not None:
            last = slice(-1 - len(self.common.residual_cross), -1)
            gram[:, last, last] += self.common.residual_gram
            gram[:, last, -1] += self.common.residual_cross
            gram[:, -1, last] += self.common.residual_cross
        return gram, totals[:, -1]

    @cached_property
    def typical_ratio(self) -> float:
        """The ratio at which an average direction is shrunk by half."""
        return float(self.information[self.informed].mean() ** -0.5)


def _few_rows(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two factors of the weights, exact but for rounding. Those of nearby ratios are so alike that
    a few weighted sums of squares give them all."""
    if len(weights) == 1:
        return np.ones((1, 1)), weights
    size = weights.max(axis=1, keepdims=True)
    left, values, right = np.linalg.svd(weights / size, full_matrices=False)
    kept = values > 1e-14 * values[0]
    return size * left[:, kept] * values[kept], right[kept]


def collapse(
    moments: UnitMoments,
    noise_variance: np.ndarray,
    averages: np.ndarray | None = None,
    ratios: np.ndarray | None = None,
) -> Collapsed:
    """``noise_variance`` is each unit's, relative to ``noise_sd^2``."""
    if ratios is not None:
        moments = moments.scaled(ratios)
    spectrum = moments.spectrum
    rows = moments.counts / noise_variance
    projection = np.sqrt(rows)[:, None] * divide(spectrum.score, np.sqrt(spectrum.values))
    residual_df = moments.counts - 1 - np.count_nonzero(spectrum.values, axis=1)
    residual_ss = rows * moments.within[:, -1, -1] - np.sum(projection**2, axis=1)
    collapsed = Collapsed(
        rows[:, None] * spectrum.values,
        spectrum.vectors,
        projection,
        np.maximum(residual_ss, 0.0) * (residual_df > 0),
        residual_df,
        np.ones((len(rows), 1, 1)) if averages is None else averages,
        np.ones(moments.slopes) if ratios is None else ratios,
        _columns(moments, rows) if moments.z != moments.x else None,
    )
    if moments.whole is not None:
        return collapsed  # these units are only being predicted
    if collapsed.rows <= moments.slopes + 1:
        raise IdentificationError("There are too few rows within units to tell noise from slopes.")
    total = rows @ moments.within[:, -1, -1]
    if total == 0 or (residual_df.sum() > 0 and collapsed.residual_ss.sum() <= 1e-14 * total):
        raise IdentificationError("The units' regressions fit exactly: there is no noise to model.")
    return collapsed


def _columns(moments: UnitMoments, rows: np.ndarray) -> Columns:
    spectrum = moments.spectrum
    scale = divide(np.sqrt(rows)[:, None], np.sqrt(spectrum.values))
    projection = scale[..., None] * (spectrum.vectors.mT @ moments.within[:, moments.x])
    return Columns(projection, rows[:, None, None] * moments.within - projection.mT @ projection)


@dataclass(frozen=True)
class Scales:
    noise_sd: float
    slope_sd: float
    on_boundary: bool


def most_likely_scales(collapsed: Collapsed) -> Scales:
    """Maximise the marginal likelihood, with a flat prior on the average slopes (REML)."""
    freedom = collapsed.rows - collapsed.vectors.shape[1]

    def profile(log_ratios: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gram, log_determinant = collapsed.weighted_gram(np.exp(np.atleast_1d(log_ratios)))
        slopes = np.linalg.solve(gram[:, :-1, :-1], gram[:, :-1, -1:])
        variance = (gram[:, -1, -1] - (gram[:, -1:, :-1] @ slopes)[:, 0, 0]) / freedom
        log_determinant += np.linalg.slogdet(gram[:, :-1, :-1]).logabsdet
        return freedom * np.log(variance) + log_determinant, np.sqrt(variance)

    grid = np.log(collapsed.typical_ratio) + np.linspace(-7, 12, 39)
    best = int(np.nanargmin(profile(grid)[0]))
    on_boundary = best in (0, len(grid) - 1)
    log_ratio = grid[best]
    if not on_boundary:
        bounds = grid[best - 1], grid[best + 1]
        found = minimize_scalar(lambda u: profile(u)[0][0], bounds=bounds, options={"xatol": 1e-8})
        log_ratio = found.x
    noise_sd = float(profile(log_ratio)[1][0])
    return Scales(noise_sd, noise_sd * float(np.exp(log_ratio)), on_boundary)
