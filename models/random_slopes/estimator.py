"""The form that all estimators of this family share, and the coefficients and effects it gives."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...inference.equations import LinearEquations
from ...inference.statistic import Note, Statistic, sandwich, sandwich_error
from ...inference.tables import labels
from ..welfare.functional import Functional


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
    notes: tuple[Note, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)


def coefficients(estimator: Estimator, terms: list[str]) -> Statistic:
    equations, covariance = estimator.equations, estimator.covariance
    if covariance is None:
        covariance = estimator.inflation * sandwich(equations.influence)
    return Statistic(
        xr.Dataset({"coef": ("term", equations.solution)}, {"term": terms}),
        np.sqrt(np.diag(covariance)),
        len(equations.weights),
        lambda: np.sqrt(estimator.inflation) * equations.influence,
        equations.reweighted,
        notes=estimator.notes,
        diagnostics=estimator.diagnostics,
        details=xr.Dataset(
            {"covariance": (("term", "other_term"), covariance)},
            {"term": terms, "other_term": terms},
        ),
    )


@dataclass(frozen=True)
class _Average:
    """One value of an effect. Unit i contributes ``own_i + borrowed_i @ equations.solution``."""

    equations: LinearEquations
    own: np.ndarray
    borrowed: np.ndarray
    row: int | None
    """The row of the equations that the effect's loadings replaced."""


def _average(estimator: Estimator, loading: np.ndarray, name: str) -> _Average:
    """The estimator ``a' mean(A W)^-1 mean(A beta)`` of the 2023 paper, eq. 2, rearranged.

    With the loadings in the constant's row of A, it equals the mean of ``a_i' units.around(theta)``
    for the plain debiased average theta, a form that stays stable as that row goes to zero.
    """
    units, equations = estimator.units, estimator.equations
    own = np.einsum("ij,ij->i", loading, units.coef)
    kept = np.einsum("ij,ijk->ik", loading, units.shrinkage)
    row = _contrast_row(loading, equations.weights) if estimator.debiased else None
    if row is not None:
        score, jacobian = equations.score.copy(), equations.jacobian.copy()
        score[:, row], jacobian[:, row] = own, kept
        equations = replace(equations, score=score, jacobian=jacobian)
        share = equations.mean_jacobian @ np.linalg.inv(estimator.equations.mean_jacobian)
        if abs(share[row, row]) < 1e-9 * np.average(
            abs(loading[:, row]), weights=equations.weights
        ):
            raise IdentificationError(f"{name} is not identified: the variable never moves there.")
    return _Average(equations, own, loading - kept, row)


def _contrast_row(loading: np.ndarray, weights: np.ndarray) -> int | None:
    """A contrast has no constant, so its loadings take the row where their mean is largest."""
    mean = np.abs(weights @ loading)
    row = int(mean.argmax())
    # Loadings that cancel across units would leave that row near zero, and the estimate wild.
    cancel = mean[row] <= 0.5 * weights @ np.abs(loading[:, row])
    return None if loading[:, 0].any() or cancel else row


def _averages(estimator: Estimator, functional: Functional) -> list[_Average]:
    names = labels(functional.template)
    return [_average(estimator, functional.loading[:, n], name) for n, name in enumerate(names)]


def effect(estimator: Estimator, functional: Functional) -> Statistic:
    weights, averages = estimator.equations.weights, _averages(estimator, functional)
    values = np.column_stack([a.own + a.borrowed @ a.equations.solution for a in averages])
    edges = functional.moving_edges(values, weights)
    through_average = np.column_stack(
        [a.equations.influence @ (weights @ a.borrowed) for a in averages]
    )
    direct = len(weights) * weights[:, None] * (functional.net(values, weights) + edges)
    influence = (
        np.sqrt(estimator.inflation) * (direct + through_average) / (weights @ functional.scale)
    )

    def reweighted(draws: np.ndarray) -> np.ndarray:
        distinct = {id(a.equations): a.equations for a in averages}
        solutions = {key: equations.reweighted(draws) for key, equations in distinct.items()}
        draws = draws * weights
        totals = [
            draws @ a.own + np.einsum("ij,ij->i", draws @ a.borrowed, solutions[id(a.equations)])
            for a in averages
        ]
        return functional.ratio(np.column_stack(totals) + draws @ edges, draws)

    estimate = functional.ratio(weights @ values, weights)
    return Statistic(
        functional.template.copy(
            data={"effect": estimate.reshape(functional.template.effect.shape)}
        ),
        sandwich_error(influence),
        len(weights),
        lambda: influence,
        reweighted,
        functional.description,
        estimator.notes + functional.notes,
        estimator.diagnostics,
    )


def identified_part(estimator: Estimator, functional: Functional) -> np.ndarray:
    """``|a_i^lambda| / |a_i|`` by unit and value: the weight a unit gets over what it should."""
    weights, ratios = estimator.equations.weights, []
    for number, average in enumerate(_averages(estimator, functional)):
        loading = functional.loading[:, number]
        pull = np.linalg.solve(average.equations.mean_jacobian.T, weights @ average.borrowed)
        pull, on_own = pull / len(weights), 1.0
        if average.row is not None:
            on_own, pull[average.row] = 1.0 + pull[average.row], 0.0
        effective = np.einsum("ij,ijk->ik", on_own * loading + pull, estimator.units.shrinkage)
        size = np.linalg.norm(loading, axis=1)
        ratios.append(np.linalg.norm(effective, axis=1) / np.where(size > 0, size, np.nan))
    return np.column_stack(ratios)
