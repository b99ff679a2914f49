"""Each unit's means and covariances. Every estimator here needs nothing else from the rows."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.columns.precision import Rounding
from ...data.errors import IdentificationError, listed
from ...data.formulas.design import Design
from ...data.limits import require_memory
from ...inference.estimation.equations import COLLINEAR, require_full_rank
from ...inference.running.parallel import parallel_map, slices

UNITS_A_TASK = 1024


@dataclass(frozen=True)
class Spectrum:
    """``gram_i = vectors_i @ diag(values_i) @ vectors_i'``, with the cross moments in that basis.

    Directions in which a unit's regressors do not move have a value and a score of exactly zero.
    """

    values: np.ndarray
    vectors: np.ndarray
    score: np.ndarray


@dataclass(frozen=True)
class UnitMoments:
    """Moments of the slopes' regressors x, then any instruments z, and last the outcome y."""

    counts: np.ndarray
    mean: np.ndarray
    within: np.ndarray
    """(units, columns, columns): covariances over a unit's rows, divided by their number."""
    slopes: int
    whole: "UnitMoments | None" = None
    """The whole sample in summary, if these units are one block of it."""
    rounding: Rounding | None = None
    """Of the columns, with none for the outcome."""

    @property
    def x(self) -> slice:
        return slice(self.slopes)

    @property
    def z(self) -> slice:
        """The instruments; without any, the regressors are their own."""
        return slice(self.slopes, -1) if self.mean.shape[1] > self.slopes + 1 else self.x

    @property
    def gram(self) -> np.ndarray:
        return self.within[:, self.x, self.x]

    @property
    def cross(self) -> np.ndarray:
        return self.within[:, self.x, -1]

    def pooled(self, weights: np.ndarray, between: bool) -> np.ndarray:
        """The covariance over all rows: within units, and between them too if asked."""
        rows = weights * self.counts / (weights @ self.counts)
        equal = np.all(weights == 1)
        covariance = self.pooled_within.copy() if equal else np.tensordot(rows, self.within, 1)
        if between:
            apart = self.mean - self.mean[0]  # first, so that a constant column gives exactly zero
            apart -= rows @ apart
            covariance += (apart.T * rows) @ apart
        return covariance

    @cached_property
    def pooled_within(self) -> np.ndarray:
        return np.tensordot(self.counts / self.counts.sum(), self.within, 1)

    @cached_property
    def spread(self) -> np.ndarray:
        """Each column's standard deviation within units."""
        return np.sqrt(np.diag((self.whole or self).pooled_within))

    @property
    def centre(self) -> np.ndarray:
        """Each column's mean over all rows."""
        return np.average((self.whole or self).mean, 0, (self.whole or self).counts)

    @property
    def moving(self) -> np.ndarray:
        """In how many units each regressor moves."""
        return np.sum(np.einsum("ijj->ij", self.gram) > 1e-20 * self.spread[self.x] ** 2, axis=0)

    @cached_property
    def spectrum(self) -> Spectrum:
        """One eigendecomposition a unit gives every penalty, and the collapsed likelihood."""
        spread = self.spread[self.x]
        pieces = parallel_map(
            lambda units: eigen(self.gram[units], spread), slices(len(self.counts), UNITS_A_TASK)
        )
        values, vectors = (np.concatenate(arrays) for arrays in zip(*pieces, strict=True))
        return Spectrum(
            values, vectors, np.einsum("ijk,ij->ik", vectors, self.cross) * (values > 0)
        )

    def scaled(self, factors: np.ndarray) -> "UnitMoments":
        """With each regressor multiplied by its factor."""
        every = np.ones(self.mean.shape[1])
        every[self.x] = factors
        return replace(
            self,
            mean=self.mean * every,
            within=self.within * np.outer(every, every),
            whole=self.whole and self.whole.scaled(factors),
            rounding=None,
        )

    def _coordinates(self, on: np.ndarray, of: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Some columns in an orthonormal basis of others, unit by unit, and that basis's rank."""
        if not len(on):
            return np.zeros((len(self.counts), 1, len(of))), np.zeros_like(self.counts)
        values, vectors = eigen(self.within[:, on][:, :, on], self.spread[on])
        root = vectors * divide(1.0, np.sqrt(values))[:, None, :]
        return root.mT @ self.within[:, on][:, :, of], np.count_nonzero(values, axis=1)

    def explained(self, on: np.ndarray, of: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """The sums of squares that units' own regressions explain, and each unit's rank."""
        coordinates, rank = self._coordinates(on, of)
        return self.counts @ np.sum(coordinates**2, axis=1), rank

    def first_stages(self) -> np.ndarray:
        """(units, instruments, slopes): each unit's regression of its terms on its instruments."""
        values, vectors = eigen(self.within[:, self.z, self.z], self.spread[self.z])
        inverse = (vectors * divide(1.0, values)[:, None, :]) @ vectors.mT
        return inverse @ self.within[:, self.z, self.x]

    def projected(self) -> tuple["UnitMoments", np.ndarray]:
        """Regressors replaced by their projection on the unit's own instruments, and its rank."""
        keep = [*range(self.slopes), -1]
        fitted, rank = self._coordinates(np.arange(self.mean.shape[1])[self.z], keep)
        return replace(self, mean=self.mean[:, keep], within=fitted.mT @ fitted), rank


def divide(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Zero where ``bottom`` is zero, as in a pseudo-inverse."""
    return top / np.where(bottom > 0, bottom, np.inf)


def eigen(gram: np.ndarray, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues, with those that are rounding error set to zero, and eigenvectors."""
    # With regressors of very different sizes, rounding in the large ones would swamp the small.
    # So judge the rank on a common scale, and work on a square root of the matrix.
    uneven = spread.max() > 30 * spread.min()
    unit = spread if uneven else np.full_like(spread, spread.max())
    values, vectors = np.linalg.eigh(gram / np.outer(unit, unit))
    values[values < np.maximum(COLLINEAR / 100 * values[:, -1:], 1e-20)] = 0.0
    if not uneven:
        return values * unit**2, vectors
    order = np.argsort(-unit)  # the SVD keeps small values accurate when large columns come first
    root = unit[:, None] * vectors * np.sqrt(values)[:, None, :]
    _, roots, rows = np.linalg.svd(root[:, order, ::-1].mT)
    return roots[:, ::-1] ** 2 * (values > 0), rows.mT[:, np.argsort(order), ::-1]


Less = Callable[[slice], np.ndarray]
"""From some rows to what to take off their columns: an array (rows, columns)."""


def columns_of(design: Design, part: slice, less: Less | None = None) -> list[np.ndarray]:
    """The columns of the moments: the slopes' regressors, any instruments, and the outcome."""
    columns = design.regressors.columns(part)[1 : design.own]
    if design.instruments:
        columns += design.instruments.columns(part)[1:]
    columns += design.outcome.columns(part)
    if less is None:
        return columns
    return [column - taken for column, taken in zip(columns, less(part).T, strict=True)]


def unit_moments(design: Design, less: Less | None = None) -> UnitMoments:
    rows = design.rows
    slopes = design.own - 1
    roundings = [design.regressors.rounding[1 : design.own]]
    width = design.own
    if design.instruments:
        roundings.append(design.instruments.rounding[1:])
        width += len(design.instruments.labels) - 1
    what = f"The moments of {len(rows.units):,} units in {width:,} terms"
    require_memory(3 * len(rows.units) * width**2, what, "Use fewer terms, or SparseDemand.")
    mean = np.empty((len(rows.units), width))
    within = np.empty((len(rows.units), width, width))

    def summarise(block: tuple[slice, slice]) -> None:
        units, part = block
        columns = columns_of(design, part, less)
        counts = rows.counts[units]
        starts = rows.starts[units] - part.start
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            picked = (
                slice(None) if len(alike) == len(counts) else starts[alike, None] + np.arange(count)
            )
            values = np.empty((len(alike), width + 1, count))
            first = np.empty((len(alike), width))
            values[:, width] = 1.0
            # Measured from the unit's first row, a price that never moves has no variance at all,
            # and large means cost no precision.
            for number, column in enumerate(columns):
                table = column[picked].reshape(-1, count)
                first[:, number] = table[:, 0]
                np.subtract(table, table[:, :1], out=values[:, number])
            products = values @ values[:, :width].mT
            products *= 1 / count
            shift = products[:, width]
            covariance = np.einsum("ij,ik->ijk", shift, -shift)
            covariance += products[:, :width]
            mean[units.start + alike] = first + shift
            within[units.start + alike] = covariance

    parallel_map(summarise, design.blocks)
    rounding = Rounding.joined([*roundings, Rounding.none(1)])
    return UnitMoments(rows.counts, mean, within, slopes, rounding=rounding)


def require_variation(
    moments: UnitMoments, weights: np.ndarray, columns: slice, terms: list[str], between: bool
) -> None:
    """Name the terms that do not move, or that move together: overall, or within units."""
    covariance = moments.pooled(weights, between)[columns, columns]
    rounding = moments.rounding[columns] if moments.rounding else Rounding.none(len(terms))
    least = 1e-26 * np.mean(moments.mean[:, columns] ** 2, axis=0)
    still = np.diag(covariance) <= least + np.diag(rounding.beside(covariance))
    if still.any():
        names = listed(np.array(terms)[still])
        raise IdentificationError(
            f"{names} is the same in every row, so it is collinear with Intercept. Remove it."
            if between
            else f"{names} is constant within every unit, so the units' own constants absorb it. "
            "Remove it, or use method='pooled'."
        )
    require_full_rank(covariance, terms, "" if between else " within units", rounding)
