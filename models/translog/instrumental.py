"""Instrumental variables with a weight for each product, and the cell effects removed under it.

Each set of weights has its own cell means. With the data laid out by product and cell, those
means for many sets at once are matrix products.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...data.markets.changes import FEWEST_PRODUCTS, Changes, informative
from ...inference.estimation.first_stage import single_instrument_f

SPARSE = 0.05
"""A table with fewer of its entries filled is kept sparse."""


class Local(NamedTuple):
    """For each set of weights: minus the slope, its first-stage F, and each product's score."""

    estimate: np.ndarray
    first_stage_f: np.ndarray
    scores: np.ndarray
    """(sets, products). Their weighted sum is about the error of the estimate."""


@dataclass(frozen=True, eq=False)
class Instrumented:
    """Products are those that have changes, in their order."""

    groups: list[tuple[np.ndarray, list[Any]]]
    """Each group's members, and tables (members, cells) of one, instrument, price and outcome."""
    own: np.ndarray
    """(3, products): the instrument times itself, the price and the outcome, summed."""

    @classmethod
    def of(cls, changes: Changes, outcome: np.ndarray, group: np.ndarray) -> "Instrumented":
        from scipy.sparse import csr_array

        product = np.searchsorted(changes.sampled, changes.product)
        group = group[changes.product]
        # Any constant in a cell drops out. Taking the means out first saves digits.
        values = [changes.within_cells(x) for x in (changes.instrument, changes.price, outcome)]
        groups = []
        for rows in np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1]):
            if len(rows):
                members, member = np.unique(product[rows], return_inverse=True)
                place = (member, changes.cell[rows] - changes.cell[rows].min())
                tables = [csr_array((x[rows], place)) for x in (np.ones(len(group)), *values)]
                dense = len(rows) > SPARSE * np.prod(tables[0].shape)
                groups.append((members, [each.toarray() if dense else each for each in tables]))
        return cls(groups, np.array([np.bincount(product, values[0] * x) for x in values]))

    def _cells(self, weights: np.ndarray) -> Iterator[tuple[np.ndarray, list[Any], list[Any], Any]]:
        """By group: members, tables, the three weighted means by cell, and each cell's weight."""
        for members, tables in self.groups:
            mass, *totals = (weights[:, members] @ each for each in tables)
            inverse = np.divide(1, mass, out=np.zeros(mass.shape), where=mass > 0)
            yield members, tables, [total * inverse for total in totals], mass

    def estimate(self, weights: np.ndarray) -> np.ndarray:
        """From weights (sets, products); NaN where the instrument does not move the price."""
        moments = weights @ self.own.T
        for _, _, means, mass in self._cells(weights):
            moments -= np.column_stack([np.vecdot(mass * means[0], mean) for mean in means])
        return -moments[:, 2] / self._relevance(moments[:, 1], weights)

    def _relevance(self, covariance: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The covariance, unless it is rounding error. Log prices have no units."""
        noise = 1e-12 * (weights @ np.abs(self.own[1])) + 1e-24 * weights.sum(axis=1)
        return np.where(np.abs(covariance) > noise, covariance, np.nan)

    def local(self, weights: np.ndarray) -> Local:
        sums = np.repeat(self.own[:, None], len(weights), axis=1)
        for members, (one, *tables), means, _ in self._cells(weights):
            for each, table, mean in zip(sums, tables, means, strict=True):
                each[:, members] += (
                    (means[0] * mean) @ one.T - means[0] @ table.T - mean @ tables[0].T
                )
        square, price, outcome = np.vecdot(sums, weights)
        price = self._relevance(price, weights)
        estimate = -outcome / price
        first_stage = price / square
        noise = np.sum((weights * (sums[1] - first_stage[:, None] * sums[0])) ** 2, axis=1)
        first_stage_f = single_instrument_f(price, noise)
        scores = -(sums[2] + estimate[:, None] * sums[1]) / price[:, None]
        lacking = informative(weights * sums[0], square[:, None]).sum(axis=1) < FEWEST_PRODUCTS
        first_stage_f[lacking] = np.nan
        scores[lacking] = np.nan
        return Local(estimate, first_stage_f, scores)
