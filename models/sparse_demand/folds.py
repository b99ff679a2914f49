"""Units dealt into folds, and Lasso fits without each fold, all from the folds' Gram matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.errors import IdentificationError
from ...inference.running.seeds import own_order
from .dictionary import Dictionary

FRACTIONS = np.geomspace(1, 1e-5, 61)
"""The path of penalties, as parts of the least one that leaves only the constant."""
PATIENCE = 6
"""Cross-validation stops when so many penalties in a row have failed to improve on the best."""
RIDGE = 1e-10
"""Keeps a Riesz problem bounded when some term is constant outside a fold."""


def deal(dictionary: Dictionary, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each unit's block. Block b lies in fold ``b % folds``; with few folds, each has several
    blocks, so that cross-validation has some to leave out."""
    rows = dictionary.design.rows
    blocks = folds * -(-4 // folds)
    terms = dictionary.matrix[:, 1:9].sum(axis=1)
    order = own_order(rows.unit_mean(terms), rows.unit_mean(dictionary.outcome))
    block = np.empty(len(order), dtype=int)
    block[order] = rng.permutation(len(order)) % blocks
    return block


def lasso(
    gram: np.ndarray, target: np.ndarray, penalty: float, start: np.ndarray | None = None
) -> np.ndarray:
    """The constant is not penalised."""
    from ...inference.estimation.lasso import descend

    if penalty == 0:
        return np.linalg.lstsq(gram, target, rcond=1e-9)[0]
    coef = np.zeros(len(gram)) if start is None else start.copy()
    penalties = np.full(len(gram), penalty)
    penalties[0] = 0
    if not descend(gram, np.ascontiguousarray(target), penalties, coef):
        raise IdentificationError(
            f"The Lasso found no minimum at a penalty of {penalty:.3g}: the terms are too "
            "collinear for so small a one. Raise it, or use fewer terms."
        )
    return coef


@dataclass(frozen=True, eq=False)
class Split:
    """A *target* is an array (blocks, terms) of sums over each block's rows."""

    dictionary: Dictionary
    block: np.ndarray
    folds: int
    weights: np.ndarray
    """One for each unit, as in a bootstrap."""
    member: np.ndarray | None = None
    """The rows that are used, if they are only a subgroup's."""
    anchored: np.ndarray | None = None
    """Which units are never left out of a fit, if any. They make up a last block."""

    @cached_property
    def fold(self) -> np.ndarray:
        return self.block % self.folds

    @cached_property
    def blocks(self) -> int:
        """How many can be left out."""
        return int(self.block.max()) + 1

    @cached_property
    def in_block(self) -> np.ndarray:
        """(blocks, units), with the weights."""
        inside = self.block == np.arange(self.blocks)[:, None]
        if self.anchored is not None:
            inside = np.vstack([inside & ~self.anchored, self.anchored])
        return inside * self.weights

    @cached_property
    def training(self) -> np.ndarray:
        """(folds, blocks): those that each fold's fit uses. A single fold uses its own."""
        blocks = np.arange(len(self.in_block))
        others = blocks % self.folds != np.arange(self.folds)[:, None]
        return others | (self.folds == 1) | (blocks >= self.blocks)

    @cached_property
    def row_fold(self) -> np.ndarray:
        return self.fold[self.dictionary.design.rows.unit]

    def rows(self, fold: int) -> np.ndarray:
        return np.flatnonzero(self.row_fold == fold)

    @cached_property
    def sums(self) -> tuple[np.ndarray, np.ndarray]:
        """By block: the Gram matrix, and the terms times the outcome."""
        dictionary = self.dictionary
        unit = dictionary.design.rows.unit
        grams = []
        targets = []
        for weights in self.in_block * dictionary.weights:
            rows = np.flatnonzero(weights[unit])
            if self.member is not None:
                rows = rows[self.member[rows]]
            matrix = dictionary.matrix[rows]
            root = np.sqrt(weights[unit[rows]])
            matrix *= root[:, None]
            grams.append(matrix.T @ matrix)
            targets.append(dictionary.outcome[rows] * root @ matrix)
        return np.array(grams), np.array(targets)

    @cached_property
    def _means(self) -> dict[bytes, tuple[np.ndarray, float]]:
        return {}

    def gram(self, used: np.ndarray) -> tuple[np.ndarray, float]:
        """The mean Gram matrix of some blocks, and their rows."""
        if (key := used.tobytes()) not in self._means:
            total = np.tensordot(used, self.sums[0], 1)
            if total[0, 0] == 0:
                raise IdentificationError("No row is left outside a fold.")
            self._means[key] = total / total[0, 0] + RIDGE * np.eye(len(total)), total[0, 0]
        return self._means[key]

    def fit(
        self, target: np.ndarray, penalties: np.ndarray, towards: np.ndarray | None = None
    ) -> np.ndarray:
        """(folds, terms). They are shrunk ``towards`` other coefficients, by default zero."""
        coef: list[np.ndarray] = []
        for fold, (used, penalty) in enumerate(zip(self.training, penalties, strict=True)):
            gram, rows = self.gram(used)
            mean = used @ target / rows
            if towards is not None:
                mean = mean - gram @ towards[fold]
            coef.append(lasso(gram, mean, penalty, coef[-1] if coef else None))
        return np.array(coef) if towards is None else np.array(coef) + towards

    def largest_penalty(self, target: np.ndarray) -> float:
        totals = self.sums[0][:, 0].sum(axis=0)
        mean = target.sum(axis=0) / totals[0]
        if self.member is not None:  # the terms are centred on all the rows, not on these
            mean[1:] -= mean[0] * totals[1:] / totals[0]
        return float(max(np.abs(mean[1:]).max(), 1e-9 * abs(mean[0]), 1e-300))

    def cross_validated(self, target: np.ndarray) -> np.ndarray:
        """For each fold, the penalty that does best when its training blocks are left out in turn.

        The loss is the Lasso's own without the penalty, which for a Riesz representer too is its
        mean squared error up to a constant. Two folds share the fit that leaves out both.
        """
        trials = [
            (fold, out, used & (np.arange(len(used)) != out))
            for fold, used in enumerate(self.training)
            for out in np.flatnonzero(used[: self.blocks])
        ]
        subsets = {used.tobytes(): used for _, _, used in trials}
        coef = {key: np.zeros(target.shape[1]) for key in subsets}
        penalties = self.largest_penalty(target) * FRACTIONS
        losses = []
        for penalty in penalties:
            try:
                for key, used in subsets.items():
                    gram, rows = self.gram(used)
                    coef[key] = lasso(gram, used @ target / rows, penalty, coef[key])
            except IdentificationError:
                break  # smaller penalties would fare no better
            losses.append(np.zeros(self.folds))
            for fold, out, used in trials:
                fitted = coef[used.tobytes()]
                losses[-1][fold] += fitted @ (self.sums[0][out] @ fitted - 2 * target[out])
            if len(losses) - np.argmin(losses, axis=0).max() > PATIENCE:
                break
        return penalties[np.argmin(losses, axis=0)] if losses else np.full(self.folds, penalties[0])
