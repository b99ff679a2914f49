"""The form that all estimators of this family share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ...data.notes import Note
from ...inference.estimation.equations import LinearEquations
from ...inference.estimation.statistic import Diagnostics, Statistic, sandwich
from .remarks import unmeasured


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
    inflation: float = 1.0
    """The small-sample factor on variances."""
    covariance: np.ndarray | None = None
    """Of the coefficients, where it is not the sandwich."""
    debiased: bool = False
    pools_groups: bool = True
    """Whether a subgroup's slopes are, wholly or in part, those of the whole sample."""
    notes: tuple[Note, ...] = ()
    least_error: np.ndarray | None = None
    """For each slope, the standard error at or below which the data have not measured it."""
    diagnostics: Diagnostics = field(default_factory=dict)


def coefficients(average: Average, terms: list[str]) -> Statistic:
    equations = average.equations
    inflation = average.inflation
    covariance = average.covariance
    if covariance is None:
        covariance = inflation * sandwich(equations.influence)
    notes = average.notes
    if average.least_error is not None:
        unknown = np.append(False, np.sqrt(np.diag(covariance))[1:] <= average.least_error)
        covariance = np.where(unknown | unknown[:, None], np.nan, covariance)
        notes += unmeasured(np.array(terms)[unknown].tolist())
    return coefficient_statistic(
        equations.solution,
        covariance,
        terms,
        len(equations.weights),
        lambda: np.sqrt(inflation) * equations.influence,
        reweighted=equations.reweighted,
        notes=notes,
        diagnostics=average.diagnostics,
    )


def coefficient_statistic(
    coef: np.ndarray,
    covariance: np.ndarray,
    terms: list[str],
    units: int,
    influence: Callable[[], np.ndarray],
    **rest: Any,
) -> Statistic:
    estimate = xr.Dataset({"coef": ("term", coef)}, {"term": terms})
    details = xr.Dataset(
        {"covariance": (("term", "other_term"), covariance)}, {"term": terms, "other_term": terms}
    )
    return Statistic(
        estimate, np.sqrt(np.diag(covariance)), units, influence, details=details, **rest
    )
