"""The form that all estimators of this family share, and the coefficients and effects it gives."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...inference.equations import LinearEquations
from ...inference.statistic import Note, Statistic, sandwich, sandwich_error
from ...inference.tables import labels
from ..welfare.functional import Functional

POOLED_GROUPS = Note(
    "The groups' slopes are pooled towards one mean, so their differences are muted."
)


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
    row: int | None = None
    """The row of the equations that the effect's loadings replaced."""

    @cached_property
    def pull(self) -> np.ndarray:
        """How the effect responds to the mean of the equations' scores."""
        mean = self.equations.weights @ self.borrowed / len(self.own)
        return np.linalg.solve(self.equations.mean_jacobian.T, mean)


def _average(estimator: Estimator, loading: np.ndarray, member: np.ndarray, name: str) -> _Average:
    """The estimator ``a' mean(A W)^-1 mean(A beta)`` of the 2023 paper, eq. 2, rearranged.

    With the loadings in the constant's row of A, it equals the mean of ``a_i' units.around(theta)``
    for the plain debiased average theta, a form that stays stable as that row goes to zero.

    A subgroup gets a theta of its own, from its members. The paper weights only the loadings, which
    fills in each group's slopes from everyone's and so hides the differences that were asked for.
    """
    units, overall = estimator.units, estimator.equations
    own = np.einsum("ij,ij->i", loading, units.coef)
    kept = np.einsum("ij,ijk->ik", loading, units.shrinkage)
    shared = _Average(overall, own, loading - kept)
    if not estimator.debiased:
        return shared
    row = _contrast_row(loading, overall.weights)
    if row is None and np.all(member == 1):
        return shared
    score, jacobian = member[:, None] * overall.score, member[:, None, None] * overall.jacobian
    size = np.average(member, weights=overall.weights)
    if row is not None:
        score[:, row], jacobian[:, row] = own, kept
    equations = replace(overall, score=score, jacobian=jacobian)
    scale = np.full(score.shape[1], size)
    if row is not None:
        scale[row] = np.average(loading[:, row], weights=overall.weights)
    relative = np.linalg.solve(overall.mean_jacobian, equations.mean_jacobian / scale[:, None])
    if np.abs(np.linalg.eigvals(relative)).min() > 1e-8:
        return replace(shared, equations=equations, row=row)
    # Some term never moves in this group. That is harmless unless the effect needs its slope, so
    # fill the gap with a trace of everyone's equations, and see whether the effect leans on it.
    score, jacobian = (
        score + 1e-10 * scale * overall.score,
        jacobian + 1e-10 * scale[:, None] * overall.jacobian,
    )
    filled = replace(shared, equations=replace(overall, score=score, jacobian=jacobian), row=row)
    leaning = (filled.pull * scale) @ overall.mean_jacobian
    spread = np.sqrt(np.mean(overall.influence**2, axis=0)) + np.abs(overall.solution)
    if np.abs(leaning) @ spread > 1e6 * np.mean(np.abs(loading) @ spread):
        raise IdentificationError(f"{name} is not identified: the variable never moves there.")
    return filled


def _contrast_row(loading: np.ndarray, weights: np.ndarray) -> int | None:
    """A contrast has no constant, so its loadings take the row where their mean is largest."""
    mean = np.abs(weights @ loading)
    row = int(mean.argmax())
    # Loadings that cancel across units would leave that row near zero, and the estimate wild.
    cancel = mean[row] <= 0.5 * weights @ np.abs(loading[:, row])
    return None if loading[:, 0].any() or cancel else row


def _averages(estimator: Estimator, functional: Functional) -> list[_Average]:
    return [
        _average(estimator, functional.loading[:, number], functional.member[:, number], name)
        for number, name in enumerate(labels(functional.template))
    ]


def effect(estimator: Estimator, functional: Functional) -> Statistic:
    weights, averages = estimator.equations.weights, _averages(estimator, functional)
    values = np.column_stack([a.own + a.borrowed @ a.equations.solution for a in averages])
    net = functional.net(values, weights)
    through_average = np.column_stack([a.equations.surprise @ a.pull for a in averages])
    # A unit that crosses a cut point takes its part in its group's equations with it.
    edges = functional.moving_edges(net + through_average * estimator.debiased)
    influence = weights[:, None] * (net + through_average + edges)
    influence *= np.sqrt(estimator.inflation) * len(weights) / (weights @ functional.scale)
    notes = estimator.notes + functional.notes
    if "group" in functional.template.dims and estimator.pools_groups:
        notes += (POOLED_GROUPS,)
    if estimator.covariance is not None:
        notes += (Note("Unlike the coefficients' model-based errors, this error is a sandwich."),)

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
        notes,
        estimator.diagnostics,
    )


def identified_part(estimator: Estimator, functional: Functional) -> np.ndarray:
    """``|a_i^lambda| / |a_i|`` by unit and value: the weight a unit gets over what it should."""
    ratios = []
    for number, average in enumerate(_averages(estimator, functional)):
        loading, pull, on_own = functional.loading[:, number], average.pull.copy(), 1.0
        if average.row is not None:
            on_own, pull[average.row] = 1.0 + pull[average.row], 0.0
        weight = on_own * loading + np.outer(functional.member[:, number], pull)
        effective = np.einsum("ij,ijk->ik", weight, estimator.units.shrinkage)
        size = np.linalg.norm(loading, axis=1)
        ratios.append(np.linalg.norm(effective, axis=1) / np.where(size > 0, size, np.nan))
    return np.column_stack(ratios)
