"""Coefficients and effects as statistics, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, OptionError, listed
from ...data.notes import DependsOnUnits, FewUnits, NoStandardError, Note
from ...data.panels.panel import role_name
from ...inference.estimation.clustering import period_shocks
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.delta import derivatives
from ...inference.estimation.statistic import (
    FEW_UNITS,
    Statistic,
    few_units_warning,
    rows_used_by,
    sandwich_error,
)
from ...inference.estimation.subgroup_check import own_gaps, unlike_subgroups
from ...inference.labelled.flat import labels, unflatten
from ...inference.labelled.parameters import labelled
from ...inference.results.record import Effect
from ..welfare.effective_sizes import on_subgroup_weights, on_unequal_weights
from ..welfare.effects import PriceChange
from . import questions
from .sur import Sur
from .system import System

UNLIKE_PRICES = 10
"""How many times larger one good's price may be than another's, before Stone's index warns."""

RowInfluence = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Asked:
    """A question with its subgroups. Every unit counts by its survey weight."""

    system: System
    effect: Effect

    @cached_property
    def question(self) -> questions.Question:
        return questions.ask(self.effect, self.system)

    @cached_property
    def _groups(self) -> tuple[questions.subgroups.Grouping, np.ndarray]:
        groups, member = questions.subgroups_of(self.effect, self.system)
        rows = self.system.design.rows
        weights = member * self.system.row_weights / rows.counts[rows.unit]
        if groups.labels and np.any(empty := ~weights.any(axis=1)):
            raise IdentificationError(
                f"Every unit of group {listed(np.array(groups.labels)[empty])} has weight zero. "
                "Drop those rows."
            )
        return groups, weights

    @property
    def like(self) -> xr.Dataset:
        labels = self._groups[0].labels
        return self.question.like.expand_dims(group=labels) if labels else self.question.like

    @property
    def description(self) -> str:
        return f"{self.question.description} {self._groups[0].description}".strip()

    def _means(self, table: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        member = (
            self._groups[1]
            if weights is None
            else self._groups[1] * weights[self.system.design.rows.unit]
        )
        if self.question.by_row is None:
            return np.empty((1, 0))
        total = member.sum(axis=1, keepdims=True)
        return member @ self.question.by_row(table) / np.where(total > 0, total, np.nan)

    def value(self, table: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        return np.concatenate(
            [self.question.answer(table, mean) for mean in self._means(table, weights)]
        )

    def _averaging(self, table: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each subgroup: the rows' weights, their means, and the answer's slopes in those."""
        question = self.question
        found = []
        for own, mean in zip(self._groups[1], self._means(table, None), strict=True):
            size = np.abs(mean).max() or 1.0
            steps = size * np.eye(len(mean))
            slopes = derivatives(lambda x: question.answer(table, x), mean, steps) / size
            found.append((own * len(self.system.survey) / own.sum(), mean, slopes))
        return found

    def through_rows(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's influence by way of the averages; and by way of estimated cut points."""
        rows = self.system.design.rows
        if self.question.by_row is None:
            return (np.zeros((len(rows.units), len(self.value(table)))),) * 2
        values = self.question.by_row(table)
        found = np.hstack(
            [
                rows.unit_sum(values - mean, own) @ slopes
                for own, mean, slopes in self._averaging(table)
            ]
        )
        # The edges are read off the units' own values, whatever their weights.
        survey = self.system.survey[:, None]
        return found, survey * self._groups[0].moving_edges(found / np.where(survey, survey, 1))

    def by_rows(self, table: np.ndarray, edges: np.ndarray) -> RowInfluence:
        """The sum of both parts of ``through_rows``, split among each unit's rows."""
        rows = self.system.design.rows
        if self.question.by_row is None:
            return lambda some: np.zeros((len(some), edges.shape[1]))
        values = self.question.by_row(table)
        averaging = self._averaging(table)

        def influence(some: np.ndarray) -> np.ndarray:
            unit = rows.unit[some]
            parts = [
                own[some, None] * (values[some] - mean) @ slopes for own, mean, slopes in averaging
            ]
            return np.hstack(parts) + edges[unit] / rows.counts[unit, None]

        return influence

    def subgroup_notes(
        self, table: np.ndarray, basis: np.ndarray, slopes: np.ndarray | None = None
    ) -> tuple[Note, ...]:
        """Subgroups have their own shares, but the system's slopes. This warns where those do not
        fit. ``slopes`` are the derivatives along the ``basis``, if they are at hand."""
        system = self.system
        rows = system.design.rows
        groups, weights = self._groups
        notes = on_subgroup_weights(groups, rows, system.survey)
        if not groups.labels:
            return notes
        member = weights > 0
        if slopes is None:
            slopes = derivatives(self.value, table, np.moveaxis(basis, -1, 0))
        gradients = np.nan_to_num(basis @ slopes).T.reshape(len(member), -1, *table.T.shape)
        regressors = system.values[:, : len(system.centre)]
        root = np.sqrt(system.row_weights)[:, None]
        gaps, p_values = own_gaps(root * regressors, root * system.shares, rows, member, gradients)
        remedy = (
            "Fit the system to each subgroup, or give the subgroups slopes of their own with "
            "shifters such as 'C(group) + C(group):log(price_GOOD)'."
        )
        notes += unlike_subgroups(labels(self.like), self.value(table), gaps, p_values, remedy)
        few = [len(np.unique(rows.unit[inside])) < FEW_UNITS for inside in member]
        if any(few) and len(rows.units) >= FEW_UNITS:
            message = (
                f"Group {listed(np.array(groups.labels)[few])} has fewer than {FEW_UNITS} units, "
                "so intervals are too narrow."
            )
            notes += (FewUnits(message),)
        return notes


def cautions(fit: Sur) -> tuple[Note, ...]:
    """What the data say against the model's assumptions, for a fit and a posterior alike."""
    system = fit.system
    rows = system.design.rows
    notes: tuple[Note, ...] = ()
    if "time" in rows.data.coords and len(rows.units) > 1:
        period = role_name(rows.data, "time")
        notes += period_shocks(
            fit.own_price_scores(),
            rows.unit,
            rows.data["time"].values[rows.positions],
            system.prices,
            f"Or add C({period}) to the shifters.",
            period,
            unit_name=role_name(rows.data, "unit"),
        )
    spread = np.exp(np.ptp(system.log_prices.mean(axis=0)))
    if system.aids and system.stone and spread > UNLIKE_PRICES:
        message = (
            "Stone's index depends on the units of each price, and one good's is about "
            f"{spread:,.0f} times another's. Divide each price by its mean, or use "
            "deflator='mean_shares'."
        )
        notes += (DependsOnUnits(message),)
    return notes


def _of_one_unit(statistic: Statistic, classical: float | None) -> Statistic:
    """One unit's scores add up to zero, so its clustered errors are only rounding."""
    if statistic.units > 1 or classical is not None:
        return statistic
    message = (
        "There are no standard errors: they are clustered by unit, and there is one unit. For a "
        "time series, use errors='classical', or build the panel without unit=."
    )
    return replace(
        statistic,
        std_error=np.full(statistic.std_error.shape, np.nan),
        notes=(*statistic.notes, NoStandardError(message)),
    )


def _errors(
    fit: Sur, slopes: np.ndarray, through_rows: np.ndarray | float, classical: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Influence values and standard errors. ``classical`` is a factor for the covariance of
    errors."""
    influence = fit.influence @ slopes + through_rows
    if classical is None:
        return influence, sandwich_error(influence)
    variance = classical * np.vecdot(slopes.T @ fit.classical_covariance, slopes.T)
    return influence, np.sqrt(variance + sandwich_error(through_rows + 0 * influence) ** 2)


def _row_parts(fit: Sur, classical: float | None, influence: RowInfluence) -> RowParts:
    rows = fit.system.design.rows
    if classical is not None:
        raise OptionError(
            "errors='classical' takes all rows as independent, so it cannot follow cluster=. "
            "Leave one of them out."
        )
    if len(rows.units) == 1:
        raise OptionError(
            "To cluster the rows of a single time series, build the panel without unit=."
        )
    return RowParts.of(rows, influence)


def _dummies_of(system: System, clusters: Clusters) -> np.ndarray:
    """Which coefficients are a cluster's own level. Its residuals add up to zero, so they cannot
    show that level's error. The constant is the level of the cluster that has no dummy."""
    own = np.zeros(len(system.centre), dtype=bool)
    for code, count in zip(clusters.codes, clusters.counts, strict=True):
        with_dummy = set()
        for term in range(system.first_shifter, len(own)):
            inside = code[system.regressors[:, term] != 0]
            if np.ptp(inside) == 0:
                own[term] = True
                with_dummy.add(inside[0])
        own[0] |= len(with_dummy) == count - 1
    parts = system.parts(np.tile(own, (len(system.goods), 1)))
    return np.concatenate([each.ravel() for each in parts.values()])


def coefficients(fit: Sur, classical: float | None) -> Statistic:
    system = fit.system
    units = len(system.design.rows.units)

    def flat(table: np.ndarray) -> np.ndarray:
        parts = system.parts(system.raw(table)).values()
        return np.concatenate([x.reshape(*table.shape[:-2], -1) for x in parts], axis=-1)

    slopes = flat(np.moveaxis(fit.basis, -1, 0))

    def rows() -> RowParts:
        parts = _row_parts(fit, classical, partial(fit.row_influence, slopes))
        return replace(parts, at_least_by_unit=partial(_dummies_of, system))

    influence, std_error = _errors(fit, slopes, 0.0, classical)
    largest = questions.eigenvalues(system, fit.table, fit.table[:, 0])[-1]
    notes = []
    if largest > 0:
        notes.append(
            Note(
                "The fit is not concave at the mean: some compensated demand rises with "
                "its price. See curvature()."
            )
        )
    if classical is None and units > 1:
        notes += few_units_warning(units) + on_unequal_weights(system.survey)
    notes += cautions(fit)
    covariance = fit.residuals.T * system.row_weights @ fit.residuals / system.row_weights.sum()
    statistic = Statistic(
        labelled(system.parts(system.raw(fit.table)), system.layout),
        std_error,
        units,
        lambda: influence,
        lambda draws: flat(np.array([fit.under(weights) for weights in draws])),
        notes=tuple(notes),
        diagnostics={"steps": fit.steps, "largest_eigenvalue": float(largest)},
        details=labelled(
            {"noise_covariance": covariance}, {"noise_covariance": system.layout["gamma"]}
        ),
        rows_used=rows_used_by(system.design),
        rows=rows,
    )
    return _of_one_unit(statistic, classical)


def effect(fit: Sur, asked: Asked, classical: float | None) -> Statistic:
    estimate = require_defined(asked.value(fit.table))
    slopes = derivatives(asked.value, fit.table, np.moveaxis(fit.basis, -1, 0))
    rows, edges = asked.through_rows(fit.table)
    influence, std_error = _errors(fit, slopes, rows + edges, classical)

    def parts() -> RowParts:
        averaged = asked.by_rows(fit.table, edges)
        return _row_parts(
            fit, classical, lambda some: fit.row_influence(slopes, some) + averaged(some)
        )

    statistic = Statistic(
        unflatten(estimate, asked.like),
        std_error,
        len(influence),
        lambda: influence,
        lambda draws: np.array([asked.value(fit.under(w), w) + w @ edges / len(w) for w in draws]),
        asked.description,
        asked.question.notes + asked.subgroup_notes(fit.table, fit.basis, slopes),
        rows=parts,
    )
    if isinstance(asked.effect, PriceChange) and (asked.effect.rise or asked.effect.change):
        # A revenue of zero, where no row buys any more, is an estimate like any other.
        statistic = replace(statistic, fixed=np.zeros(len(estimate), dtype=bool))
    return _of_one_unit(statistic, classical)


def require_defined(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise IdentificationError(
            "No prices drive these goods' shares to zero: their block of gamma is not negative "
            "definite, so their demand is inelastic."
        )
    return values
