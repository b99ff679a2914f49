"""An honest instrumental forest that samples and splits products, with fixed effects in its nodes.

Athey, Tibshirani and Wager (2019), as adapted by Foley (2022, section 1.6.2).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from ...data.errors import IdentificationError, counted
from ...data.markets.changes import Changes
from ...inference.running.parallel import parallel_map, slices
from ...inference.running.seeds import own_order, stream

TREES_AT_ONCE = 25


class Tuning(NamedTuple):
    """Table 1.2 of the thesis."""

    trees: int
    honesty: bool
    sample_fraction: float
    honesty_fraction: float
    mtry: int | None
    alpha: float
    min_node_size: int


def bags_of(trees: int) -> np.ndarray:
    """Each tree's little bag. A tree's own noise far exceeds a bag's, so bags are not tiny."""
    return np.arange(trees) % max(2, min(trees // 2, round(2 * math.sqrt(trees))))


@dataclass(frozen=True, eq=False)
class Forest:
    """Products are those that have changes, in their order."""

    trees: tuple[np.ndarray, np.ndarray, np.ndarray]
    """By tree: nodes, cuts, and the products that fill its leaves."""
    counts: np.ndarray

    @classmethod
    def grow(
        cls,
        changes: Changes,
        outcome: np.ndarray,
        ranks: np.ndarray,
        tuning: Tuning,
        seed: int,
        workers: int | None = None,
    ) -> "Forest":
        from . import compiled

        ranks = ranks[changes.sampled]
        counts = changes.counts[changes.sampled]
        products, columns = ranks.shape
        size = int(tuning.sample_fraction * products)
        growing = int(tuning.honesty_fraction * size) if tuning.honesty else size
        first_filling = growing if tuning.honesty else 0
        if min(growing // (2 * tuning.min_node_size), (size - first_filling) // 2) < 1:
            raise IdentificationError(
                f"With {counted(products, 'product')} in the sample, a tree grows on {growing} and "
                f"cannot split into leaves of {tuning.min_node_size}. Use method='pooled' or "
                "sample(), or lower min_node_size."
            )
        values = np.column_stack([changes.instrument, changes.price, outcome])
        cells = int(changes.cell.max()) + 1
        data = (ranks, np.append(0, counts.cumsum()), changes.cell, values, cells)
        volatility = changes.by_product(changes.share**2)[changes.sampled]
        canonical = own_order(volatility)
        bags = bags_of(tuning.trees)
        room = 2 * (growing // tuning.min_node_size)
        nodes = np.zeros((tuning.trees, room, 5), np.int32)
        cuts = np.zeros((tuning.trees, room))
        nodes[..., compiled.COLUMN] = -1
        filling = np.empty((tuning.trees, size - first_filling), np.int64)
        mtry = tuning.mtry or min(columns, math.ceil(math.sqrt(columns)) + 20)
        halves = [
            stream(seed, "bag", bag).permutation(canonical)[: products // 2]
            for bag in range(bags.max() + 1)
        ]

        def grow_some(part: slice) -> None:
            rng = stream(seed, "trees", part.start)
            for tree in range(part.start, part.stop):
                drawn = rng.permutation(halves[bags[tree]])[:size]
                filling[tree] = drawn[first_filling:]
                tried = rng.poisson(mtry, room).clip(1, columns)
                shuffled = rng.random((room, columns)).argsort(axis=1)
                limits = (float(tuning.alpha), int(tuning.min_node_size))
                compiled.grow(
                    data,
                    drawn[:growing],
                    filling[tree],
                    tried,
                    shuffled,
                    *limits,
                    nodes[tree],
                    cuts[tree],
                )

        parallel_map(grow_some, slices(tuning.trees, TREES_AT_ONCE), workers, label="Trees")
        return cls((nodes, cuts, filling), counts)

    def weights(self, targets: np.ndarray) -> np.ndarray:
        """(targets, products): the weight of each of a product's rows."""
        return self._spread(targets, np.zeros((len(targets), len(self.counts))))[0]

    def errors_by_tree(self, targets: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """(trees, targets): how far each tree alone would move each estimate."""
        return self._spread(targets, scores)[1]

    def _spread(self, targets: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        from . import compiled

        weights = np.zeros(scores.shape)
        by_tree = np.empty((len(self.trees[0]), len(targets)))
        compiled.spread(self.trees, self.counts, targets, scores, weights, by_tree)
        return weights, by_tree

    def importance(self, columns: int) -> np.ndarray:
        """Each column's part of the splits at the first four depths, weighted by 1 / depth²."""
        from .compiled import COLUMN, DEPTH

        column, depth = (self.trees[0][..., field].ravel() for field in (COLUMN, DEPTH))
        found = np.zeros(columns)
        for level in range(4):
            splits = np.bincount(column[(column >= 0) & (depth == level)], minlength=columns)
            found += splits / max(splits.sum(), 1) / (level + 1) ** 2
        return found / (found.sum() or 1)


def little_bags_error(by_tree: np.ndarray) -> np.ndarray:
    """The standard error of the mean over trees, from how bags of them differ.

    A bag's trees share a half of the products, so the variance between bags, less what the trees'
    own noise explains, is that of half-sampling (Athey, Tibshirani and Wager 2019, section 4). The
    difference can be negative; its posterior mean under a flat prior on positive values cannot.
    """
    bags = bags_of(len(by_tree))
    sizes = np.bincount(bags)
    means = np.array([by_tree[bag :: len(sizes)].mean(axis=0) for bag in range(len(sizes))])
    within = np.sum((by_tree - means[bags]) ** 2, axis=0) / (len(bags) - len(sizes))
    between = means.var(axis=0, ddof=1)
    noise = within * np.mean(1 / sizes)
    doubt = np.maximum(np.maximum(between, noise) * math.sqrt(2 / (len(sizes) - 1)), 1e-300)
    ratio = (between - noise) / doubt
    sampling = doubt * (ratio + np.exp(-(ratio**2) / 2 - log_ndtr(ratio)) / math.sqrt(2 * math.pi))
    return np.sqrt(sampling + between / len(sizes))
