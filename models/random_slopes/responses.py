"""How an estimator responds to the outcome of each row.

Every estimator here is linear in the outcome, and sees a unit's outcome only through its *summary*:
its mean, and then its covariance with each instrument. Without instruments the regressors are their
own. That is all that common terms, and clusters that cut across units, need to know.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.formulas.design import Design
from ...data.limits import require_memory
from .moments import UnitMoments, columns_of


@dataclass(frozen=True)
class Response:
    """Each array is (units, ..., summary), and multiplies the summary of an outcome."""

    score: np.ndarray
    """It gives the unit's part in the estimator's equations."""
    coef: np.ndarray
    """It gives the unit's own coefficients."""
    fitted: np.ndarray
    """It gives the unit's own fit, as coefficients on a one and on its demeaned instruments."""
    row_weight: np.ndarray
    """(units,): what each of a unit's rows counts for in the estimate of the common terms."""
    between: bool = False
    """Whether a unit's mean residual is an error, where otherwise it is the unit's constant."""

    @classmethod
    def of_slopes(
        cls, moments: UnitMoments, slopes: np.ndarray, fitted: np.ndarray | None = None
    ) -> "Response":
        """Of an average of unit regressions, whose slopes are ``slopes @ covariances``."""
        coef = _with_constant(slopes)
        coef[:, 0, 1:] = -np.einsum("ij,ijk->ik", moments.mean[:, moments.x], slopes)
        own_fit = _with_constant(slopes if fitted is None else fitted)
        return cls(coef, coef, own_fit, 1 / moments.counts)


def _with_constant(matrices: np.ndarray) -> np.ndarray:
    units, height, width = matrices.shape
    bordered = np.zeros((units, height + 1, width + 1))
    bordered[:, 0, 0] = 1.0
    bordered[:, 1:, 1:] = matrices
    return bordered


@dataclass(frozen=True)
class RowTable:
    """A sample's columns row by row, and the map between rows and the units' summaries."""

    design: Design
    moments: UnitMoments

    @cached_property
    def columns(self) -> np.ndarray:
        """(rows, columns), as in the moments."""
        rows = len(self.design.rows)
        width = self.moments.mean.shape[1]
        what = f"A table of {rows:,} rows by {width:,} terms"
        require_memory(5 * rows * width, what, "Use fewer terms, or a sample of the units.")
        table = np.empty((rows, width))
        for _, part in self.design.blocks:
            table[part] = np.transpose(columns_of(self.design, part))
        return table

    def fitted(self, coef: np.ndarray) -> np.ndarray:
        """(rows,), from a constant and slopes."""
        return coef[0] + self.columns[:, self.moments.x] @ coef[1:]

    @cached_property
    def in_summary(self) -> np.ndarray:
        """(rows, summary): the weight of each row's outcome in its unit's summary."""
        rows = self.design.rows
        z = self.moments.z
        found = np.ones((len(rows), 1 + self.columns[0, z].size))
        for _, part in self.design.blocks:
            unit = rows.unit[part]
            found[part, 1:] = self.columns[part, z] - self.moments.mean[unit, z]
            found[part] /= rows.counts[unit, None]
        return found

    def own_summaries(self) -> np.ndarray:
        """(units, summary, terms + 1): those of the constant, the regressors and the outcome."""
        moments = self.moments
        found = np.zeros((len(moments.counts), self.in_summary.shape[1], moments.slopes + 2))
        found[:, 0, 0] = 1.0
        found[:, 0, 1:-1] = moments.mean[:, moments.x]
        found[:, 0, -1] = moments.mean[:, -1]
        found[:, 1:, 1:-1] = moments.within[:, moments.z, moments.x]
        found[:, 1:, -1] = moments.within[:, moments.z, -1]
        return found

    def demeaned(self, values: np.ndarray) -> np.ndarray:
        rows = self.design.rows
        return values - rows.unit_mean(values)[rows.unit]

    def row_weights(self, on_summary: np.ndarray) -> np.ndarray:
        """(rows, values): the weights on the rows that amount to these (units, summary, values)."""
        from scipy.sparse import bsr_array

        rows = self.design.rows
        by_unit = bsr_array((self.in_summary[:, None], rows.unit, np.arange(len(rows) + 1)))
        return by_unit @ on_summary.reshape(-1, on_summary.shape[-1])

    def unexplained(self, fitted: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What each unit's own fit leaves of an array (rows, values)."""
        rows = self.design.rows
        summaries = np.stack([rows.unit_sum(self.in_summary, each) for each in values.T], axis=-1)
        return values - self.row_weights(rows.counts[:, None, None] * (fitted @ summaries))
