"""The terms whose coefficients all units share, and the other columns net of them."""

from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.errors import IdentificationError, listed
from ...data.formulas.design import Design
from ...data.limits import require_memory
from ...inference.estimation.equations import COLLINEAR, collinear_terms
from ..welfare.functional import Functional, Question
from .moments import Less, UnitMoments, unit_moments
from .responses import RowTable

if TYPE_CHECKING:
    from scipy.sparse import csr_array

WORTH_SPARSITY = 0.05
"""The part of a matrix that is filled, above which dense products are quicker."""
CELLS_AT_ONCE = 2**22


def common_matrix(design: Design, origin: np.ndarray) -> "csr_array":
    """(rows, columns): the common terms that are regressors, and then the absorbed dummies."""
    from scipy.sparse import csr_array, hstack

    parts = design.absorbed.dummies() if design.absorbed else []
    if design.own < len(design.terms):
        parts.insert(0, csr_array(design.matrix[:, design.own :] - origin))
    return csr_array(hstack(parts, format="csr"))


def quadratic(stacked: Any, middle: np.ndarray) -> np.ndarray:
    """``sum_i M_i' middle_i M_i``, where ``stacked`` has each unit's M below the last one's."""
    from scipy.sparse import bsr_array, issparse

    units, size, _ = middle.shape
    width = stacked.shape[1]
    if issparse(stacked) and stacked.nnz < WORTH_SPARSITY * units * size * width:
        blocks = bsr_array((middle, np.arange(units), np.arange(units + 1))).tocsr()
        return (stacked.T @ (blocks @ stacked)).toarray()
    total = np.zeros((width, width))
    step = max(CELLS_AT_ONCE // (size * width), 1)
    for start in range(0, units, step):
        dense = stacked[start * size : (start + step) * size]
        dense = dense.toarray() if issparse(dense) else dense
        weighted = middle[start : start + step] @ dense.reshape(-1, size, width)
        total += dense.T @ weighted.reshape(-1, width)
    return total


@dataclass(frozen=True)
class Partialled:
    """The least-squares regression of the other columns on the common ones."""

    kept: np.ndarray
    """The common columns that are not redundant."""
    gram: np.ndarray
    """Of all common columns, centred."""
    coef: np.ndarray
    """(common columns, other columns), with zeros for the redundant ones."""
    moments: UnitMoments
    """Of the residuals."""


@dataclass(frozen=True)
class CommonTerms:
    table: RowTable
    origin: np.ndarray
    """From which the reported columns are measured, so that a large mean costs no precision."""
    _partialled: dict[bool, Partialled] = field(default_factory=dict)

    @classmethod
    def of(cls, table: RowTable) -> "CommonTerms":
        design = table.design
        if design.own == len(design.terms):
            return cls(table, np.empty(0))
        columns = design.matrix[:, design.own :]
        mean = columns.mean(axis=0)
        # The others keep their zeros, and so stay sparse.
        return cls(table, np.where(np.abs(mean) > 3 * columns.std(axis=0), mean, 0.0))

    def at_origin(self, coef: np.ndarray) -> float:
        """What these coefficients put into the constant by that choice of origin."""
        return float(self.origin @ coef[: len(self.origin)])

    def movers(self, used: np.ndarray, between: bool) -> np.ndarray:
        """For each reported term, how many of the ``used`` units inform its coefficient."""
        if not self.reported:
            return np.empty(0, int)
        columns = self.design.matrix[:, self.design.own :]
        low, high = (
            x.reduceat(columns, self.design.rows.starts)[used] for x in (np.minimum, np.maximum)
        )
        differs = between & (low != np.quantile(low, 0.5, axis=0, method="lower"))
        return np.sum((high > low) | differs, axis=0)

    @property
    def design(self) -> Design:
        return self.table.design

    @property
    def reported(self) -> list[str]:
        """The first columns, which are regressors of the design."""
        return self.design.terms[self.design.own :]

    @property
    def labels(self) -> list[str]:
        return self.reported + (self.design.absorbed.labels if self.design.absorbed else [])

    @cached_property
    def matrix(self) -> "csr_array":
        size = len(self.labels)
        require_memory(6 * size**2, f"A regression on {size:,} common terms", "Use fewer.")
        return common_matrix(self.design, self.origin)

    @cached_property
    def summaries(self) -> Any:
        """(units x summary, columns), as an array if it is fairly full and otherwise sparse."""
        from scipy.sparse import bsr_array

        rows = self.design.rows
        matrix = self.matrix
        blocks = np.repeat(self.table.in_summary, np.diff(matrix.indptr), axis=0)
        blocks *= matrix.data[:, None]
        # Blocks in the same place add up, which gives each unit's sum over its rows.
        ends = matrix.indptr[np.append(rows.starts, len(rows))]
        shape = len(rows.units) * blocks.shape[1], matrix.shape[1]
        found = bsr_array((blocks[..., None], matrix.indices, ends), shape)
        return found.toarray() if blocks.size > prod(shape) / 4 else found.tocsr()

    def through_summaries(self, on_summary: np.ndarray) -> np.ndarray:
        """(columns, values): the columns' summaries, under weights (units, summary, values)."""
        return self.summaries.T @ on_summary.reshape(-1, on_summary.shape[-1])

    @cached_property
    def means(self) -> "csr_array":
        """(units, columns)"""
        rows = self.design.rows
        found: Any = rows.unit_sum(self.matrix, 1 / rows.counts[rows.unit])
        return found.tocsr()

    def weighted(self, row_weight: np.ndarray) -> "csr_array":
        """The matrix, under a weight for each unit's rows."""
        found = self.matrix.copy()
        found.data *= np.repeat(row_weight[self.design.rows.unit], np.diff(found.indptr))
        return found

    def gram(self, row_weight: np.ndarray) -> np.ndarray:
        """The sums of squares and products, under a weight for each unit's rows."""
        return (self.matrix.T @ self.weighted(row_weight)).toarray()

    def centred_gram(self, weights: np.ndarray, between: bool) -> np.ndarray:
        """The same around the overall means, or else around each unit's own."""
        rows = weights * self.design.rows.counts
        if between:
            totals = rows @ self.means
            return self.gram(weights) - np.outer(totals, totals) / rows.sum()
        return self.gram(weights) - quadratic(self.means, rows[:, None, None])

    def independent(self, centred: np.ndarray, weights: np.ndarray, between: bool) -> np.ndarray:
        """The columns to estimate, from their ``centred`` Gram matrix. A redundant dummy that is
        absorbed changes no slope, and is left out. Any other redundant term is an error."""
        from scipy.linalg.lapack import dpstrf

        size = np.sqrt((weights[self.design.rows.unit] @ self.matrix.power(2)).clip(1e-300))
        gram = centred / np.outer(size, size)
        count = len(self.reported)
        absorbed = np.arange(count, len(gram))
        if len(absorbed):
            _, pivots, rank, _ = dpstrf(gram[count:, count:], tol=100 * COLLINEAR)
            is_empty = np.diag(gram)[count:].max() <= 100 * COLLINEAR
            absorbed = absorbed[np.sort(pivots[: 0 if is_empty else rank] - 1)]
        across = gram[absorbed, :count]
        explained = across.T @ np.linalg.solve(gram[np.ix_(absorbed, absorbed)], across)
        left = gram[:count, :count] - explained
        redundant = np.array(self.reported)[np.diag(left) <= COLLINEAR / 100].tolist()
        if count and (involved := redundant or collinear_terms(left, self.reported)):
            constants = "the constant" if between else "the units' own constants"
            raise IdentificationError(
                f"In common=, {listed(involved, 4)} is collinear with {constants} or with other "
                "common terms. Remove it."
            )
        return np.concatenate([np.arange(count), absorbed])

    def nested_in(self, clusters: tuple[np.ndarray, ...]) -> np.ndarray:
        """For each column, whether it is a dummy whose rows all lie in one cluster."""
        by_column = self.matrix.tocsc()
        starts = by_column.indptr[:-1].clip(max=by_column.nnz - 1)
        is_dummy = np.logical_and.reduceat(by_column.data == 1, starts)
        found = np.zeros(len(starts), bool)
        for code in clusters:
            seen = code[by_column.indices]
            found |= np.minimum.reduceat(seen, starts) == np.maximum.reduceat(seen, starts)
        return found & is_dummy

    def less(self, coef: np.ndarray) -> Less:
        return lambda part: self.matrix[part] @ coef

    def partialled(self, between: bool) -> Partialled:
        if between not in self._partialled:
            rows = self.design.rows
            gram = self.centred_gram(rows.weights, between)
            kept = self.independent(gram, rows.weights, between)
            totals = rows.weights * rows.counts
            centres = self.table.moments.mean
            if between:
                centres = np.broadcast_to(np.average(centres, 0, totals), centres.shape)
            cross = self.weighted(rows.weights).T @ self.table.columns
            cross -= self.means.T @ (totals[:, None] * centres)
            coef = solve_on(kept, gram, cross)
            self._partialled[between] = Partialled(
                kept, gram, coef, unit_moments(self.design, self.less(coef))
            )
        return self._partialled[between]

    def net_moments(self, coef: np.ndarray) -> UnitMoments:
        """With the common terms, at these coefficients, taken off the outcome alone."""
        on_outcome = np.zeros((len(coef), self.table.columns.shape[1]))
        on_outcome[:, -1] = coef
        return unit_moments(self.design, self.less(on_outcome))

    @cached_property
    def roughly_net(self) -> UnitMoments:
        return self.net_moments(self.rough_coef)

    @cached_property
    def rough_coef(self) -> np.ndarray:
        """The common coefficients as fixed effects estimates them, for tuning and for checks."""
        partialled = self.partialled(between=False)
        x = partialled.moments.x
        covariance = partialled.moments.pooled(self.design.rows.weights, between=False)
        slopes = np.linalg.solve(covariance[x, x], covariance[x, -1])
        return partialled.coef[:, -1] - partialled.coef[:, x] @ slopes

    def require_something_left(self, names: list[str], between: bool) -> None:
        """``names`` are those of the slopes and the instruments."""
        weights = self.design.rows.weights
        before = np.diag(self.table.moments.pooled(weights, between))
        after = np.diag(self.partialled(between).moments.pooled(weights, between))
        if gone := np.array(names)[(after <= COLLINEAR * before)[:-1]].tolist():
            raise IdentificationError(
                f"The common terms explain all the movement of {listed(dict.fromkeys(gone))}, as "
                "period dummies do for a price that is the same for all units. Remove them, and "
                "cluster by period with fit(cluster=)."
            )


def solve_on(kept: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> Any:
    """Solve for the ``kept`` unknowns, with the others at zero."""
    scale = np.sqrt(np.abs(np.diag(matrix))[kept])[:, None]
    found = np.zeros(right.shape)
    scaled = matrix[np.ix_(kept, kept)] / scale / scale.T
    found[kept] = np.linalg.solve(scaled, right[kept] / scale) / scale
    return found


def common_loadings(
    terms: CommonTerms, question: Question, functional: Functional
) -> "list[csr_array]":
    """For each value of an effect, (units, common columns). No effect moves an absorbed dummy, so
    those count only through the level of demand."""
    from scipy.sparse import csr_array, hstack

    design = terms.design
    rows = design.rows
    group = question.grouping.codes(rows)
    dummies = terms.matrix[:, len(terms.reported) :]
    levels = functional.by_row.level
    found = []
    for value in range(functional.loading.shape[1]):
        code, bound = divmod(value, len(levels))
        absorbed = rows.unit_sum(dummies, (group == code) * levels[bound] / rows.counts[rows.unit])
        loading = functional.loading[:, value]
        reported = csr_array(loading[:, design.own :] - loading[:, :1] * terms.origin)
        found.append(csr_array(hstack([reported, absorbed], format="csr")))
    return found
