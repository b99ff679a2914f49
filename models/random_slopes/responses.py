"""How an estimator responds to the outcome of each row.

Every estimator here is linear in the outcome, and sees a unit's outcome only through its *summary*:
its mean, and then its covariance with each instrument. Without instruments the regressors are their
own. That is all that common terms, and clusters that cut across units, need to know.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.formulas.design import Design
from ...data.limits import require_memory
from .moments import UnitMoments, columns_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
        return np.column_stack(columns_of(self.design, slice(None)))

    @cached_property
    def regressors(self) -> np.ndarray:
        """(rows, terms), with the constant first."""
        return np.column_stack([np.ones(len(self.columns)), self.columns[:, self.moments.x]])

    @cached_property
    def to_summaries(self) -> "csr_array":
        """(rows, units x summary)"""
        from scipy.sparse import csr_array

        rows = self.design.rows
        instruments = self.demeaned(self.columns[:, self.moments.z])
        entries = np.column_stack([np.ones(len(rows)), instruments]) / rows.counts[rows.unit, None]
        size = entries.shape[1]
        places = rows.unit[:, None] * size + np.arange(size)
        starts = np.arange(len(rows) + 1) * size
        shape = len(rows), len(rows.units) * size
        return csr_array((entries.ravel(), places.ravel(), starts), shape)

    def demeaned(self, values: np.ndarray) -> np.ndarray:
        """Measured from a unit's first row, so that what never moves is exactly zero."""
        rows = self.design.rows
        values = values - values[rows.starts][rows.unit]
        return values - rows.unit_mean(values)[rows.unit]

    def summaries(self, values: np.ndarray) -> np.ndarray:
        """(units, summary, values), of an array (rows, values)."""
        found = self.to_summaries.T @ values
        return found.reshape(len(self.moments.counts), -1, values.shape[1])

    def row_weights(self, on_summary: np.ndarray) -> Any:
        """(rows, values): the weights on the rows that amount to these (units, summary, values)."""
        return self.to_summaries @ on_summary.reshape(-1, on_summary.shape[-1])

    def unexplained(self, fitted: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What each unit's own fit leaves of an array (rows, values)."""
        rows = self.design.rows
        explained = self.row_weights(fitted @ self.summaries(values))
        return values - rows.counts[rows.unit, None] * explained
