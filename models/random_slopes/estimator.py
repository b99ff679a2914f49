"""The form that all estimators of this family share."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ...inference.equations import LinearEquations
from ...inference.statistic import Note, Statistic, sandwich


@dataclass(frozen=True)
class UnitFits:
    """Each unit's own estimate, whose expectation is ``shrinkage_i @ beta_i``. Constants first."""

    coef: np.ndarray
    shrinkage: np.ndarray

    def around(self, average: np.ndarray) -> np.ndarray:
        """Fill in from the average what a unit's own rows leave open: its posterior mean."""
        return self.coef + average - self.shrinkage @ average


@dataclass(frozen=True)
class Estimator:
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
    diagnostics: dict[str, Any] = field(default_factory=dict)


def coefficients(estimator: Estimator, terms: list[str]) -> Statistic:
    equations, covariance, inflation = (
        estimator.equations,
        estimator.covariance,
        estimator.inflation,
    )
    return coefficient_statistic(
        equations.solution,
        inflation * sandwich(equations.influence) if covariance is None else covariance,
        terms,
        len(equations.weights),
        lambda: np.sqrt(inflation) * equations.influence,
        reweighted=equations.reweighted,
        notes=estimator.notes,
        diagnostics=estimator.diagnostics,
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
