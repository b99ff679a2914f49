"""The common terms in the story: ``y_it`` gains ``(c_it - their centre)' common``."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...data.limits import require_memory
from ...inference.families.inputs import Inputs, group_sums
from ...inference.posteriors.priors import Normal
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .common_terms import CommonTerms
from .likelihood import Collapsed, CommonColumns
from .moments import divide

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class CommonStory:
    terms: CommonTerms
    kept: np.ndarray
    """The columns that are parameters."""
    centre: np.ndarray | None
    """Of those columns, under pooled constants. Otherwise each unit has its own."""

    @classmethod
    def of(cls, terms: CommonTerms, between: bool) -> "CommonStory":
        kept = terms.partialled(between).kept
        return cls(terms, kept, terms.matrix.mean(axis=0)[kept] if between else None)

    @cached_property
    def labels(self) -> list[str]:
        return np.array(self.terms.labels)[self.kept].tolist()

    @cached_property
    def matrix(self) -> "csr_array":
        return self.terms.matrix[:, self.kept]

    @cached_property
    def means(self) -> "csr_array":
        return self.terms.means[:, self.kept]

    def at_centres(self, coef: np.ndarray) -> np.ndarray:
        """(units, ...), for coefficients (columns, ...)."""
        if self.centre is None:
            return self.means @ coef
        return np.broadcast_to(self.centre @ coef, (self.means.shape[0], *coef.shape[1:]))

    def moves(self, coef: np.ndarray, units: slice = slice(None)) -> np.ndarray:
        """(rows, ...): what the terms add to the rows of these units."""
        rows = self.terms.design.rows
        chosen = np.arange(len(rows.units))[units]
        part = slice(rows.starts[chosen[0]], rows.starts[chosen[-1]] + rows.counts[chosen[-1]])
        if self.centre is not None:
            return self.matrix[part] @ coef - self.centre @ coef
        return self.matrix[part] @ coef - (self.means[units] @ coef)[rows.unit[part] - chosen[0]]

    def default_prior(self, outcome_sd: float) -> Normal:
        """No least-squares coefficient can exceed 1/2.5 of its sd, however collinear the terms."""
        rows = self.terms.design.rows
        between = self.centre is not None
        partialled = self.terms.partialled(between)
        x = partialled.moments.x
        own = partialled.gram[np.ix_(self.kept, self.kept)]
        shared = partialled.coef[self.kept][:, x]
        left = partialled.moments.pooled(rows.weights, between)[x, x]
        variance = np.diag(np.linalg.inv(own / len(rows)))
        variance = variance + np.sum(shared * np.linalg.solve(left, shared.T).T, axis=1)
        return Normal(0.0, 2.5 * outcome_sd * np.sqrt(variance))

    def columns(self, collapsed: Collapsed, noise_variance: np.ndarray) -> CommonColumns:
        """The terms as the collapsed likelihood has the outcome."""
        from scipy.sparse import bsr_array, issparse

        table = self.terms.table
        rows = table.design.rows
        units, size = collapsed.information.shape
        what = f"The likelihood of {units:,} units in {len(self.kept):,} common terms"
        require_memory(3 * units * size * len(self.kept), what, "Use fewer, or fit().")
        scale = divide((rows.counts / noise_variance)[:, None], np.sqrt(collapsed.information))
        rotation = np.zeros((units, size, size + 1))  # a summary starts with the mean
        rotation[..., 1:] = scale[..., None] * collapsed.vectors.mT * collapsed.ratios
        by_unit = bsr_array((rotation, np.arange(units), np.arange(units + 1))).tocsr()
        projection = by_unit @ self.terms.summaries[:, self.kept]
        projection = projection.toarray() if issparse(projection) else projection
        gram = self.terms.centred_gram(1 / noise_variance, between=False)
        outcome = table.demeaned(table.columns[:, -1]) / noise_variance[rows.unit]
        return CommonColumns(
            projection.reshape(units, size, -1),
            gram[np.ix_(self.kept, self.kept)] - projection.T @ projection,
            outcome @ self.matrix - collapsed.projection.ravel() @ projection,
        )

    def in_pymc(self, inputs: Inputs, unit: Tensor, regressors: Tensor, coef: Tensor) -> Tensor:
        """What the terms add to each row. ``regressors`` has those that are not absorbed."""
        pt = imports.tensor()
        design = self.terms.design
        rows = design.rows
        count = len(self.terms.reported)
        added = pt.zeros(())
        if count:
            own = self.means[:, :count].toarray()
            centres = own if self.centre is None else np.tile(self.centre[:count], (len(own), 1))
            dim = inputs.free_name("common_regressor")
            imports.pymc().modelcontext(None).add_coord(dim, self.terms.reported)
            frozen = inputs.data("unit_common_centre", centres + self.terms.origin, "unit", dim)
            added += (regressors - frozen[unit]) @ coef[:count]
        # Base levels, and dummies that are redundant, point past the end, to a zero.
        place = np.full(len(self.terms.labels) + 1, len(self.kept))
        place[self.kept] = np.arange(len(self.kept))
        padded = pt.concatenate([coef, pt.zeros(1)])
        first = count
        absorbed = design.absorbed
        for category, codes in (
            zip(absorbed.categories, absorbed.codes, strict=True) if absorbed else ()
        ):
            index = place[np.where(codes > 0, first + codes - 1, -1)]
            first += len(category.levels) - 1
            added += padded[inputs.data(f"{category.text}_index", inputs.arranged(index), "obs")]
            if self.centre is None:
                added -= (group_sums(padded[index], rows.unit) / rows.counts)[unit]
            else:
                added -= padded[index].mean()
        return added
