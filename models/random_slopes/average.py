"""The form that all estimators of this family share."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ...data.notes import Note
from ...inference.estimation.equations import LinearEquations
from ...inference.estimation.statistic import Diagnostics
from .common_fit import CommonFit
from .responses import Response


@dataclass(frozen=True)
class UnitFits:
    """Each unit's own estimate, whose expectation is ``shrinkage_i @ beta_i``. Constants first."""

    coef: np.ndarray
    shrinkage: np.ndarray

    def around(self, average: np.ndarray) -> np.ndarray:
        """Fill in from the average what a unit's own rows leave open: its posterior mean."""
        return self.coef + average - self.shrinkage @ average


@dataclass(frozen=True)
class Average:
    """Equations for the average coefficients, and each unit's estimate given that average."""

    equations: LinearEquations
    units: UnitFits
    response: Callable[[], Response]
    inflation: float = 1.0
    """The small-sample factor on variances."""
    covariance: np.ndarray | None = None
    """Of the coefficients, where it is not the sandwich."""
    debiased: bool = False
    keeps_equations: bool = False
    """Whether a contrast leaves the equations as they are. The paper's choice of the one to replace
    depends on the units of measurement."""
    between: bool = False
    """Whether it compares units with one another."""
    common_slopes: bool = False
    """Whether it is least squares, on all rows or within units."""
    common: CommonFit | None = None
    """With common terms, everything else here is of the outcome net of them."""
    pools_groups: bool = True
    """Whether a subgroup's slopes are, wholly or in part, those of the whole sample."""
    notes: tuple[Note, ...] = ()
    least_error: np.ndarray | None = None
    """For each slope, the standard error at or below which the data have not measured it."""
    diagnostics: Diagnostics = field(default_factory=dict)
