"""Coefficients and effects as statistics, by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...inference.parameters import labelled
from ...inference.record import Effect
from ...inference.statistic import Note, Statistic, on_few, sandwich_error, unflatten
from . import questions
from .sur import Sur
from .system import System

STEP = 1e-6


def _derivatives(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, directions: np.ndarray
) -> np.ndarray:
    """(directions, values)."""
    return np.array([function(at + STEP * x) - function(at - STEP * x) for x in directions]) / (
        2 * STEP
    )


@dataclass(frozen=True, eq=False)
class Asked:
    """A question with its subgroups. Every unit counts once."""

    system: System
    effect: Effect

    @cached_property
    def question(self) -> questions.Question:
        return questions.ask(self.effect, self.system)

    @cached_property
    def _groups(self) -> tuple[questions.subgroups.Grouping, np.ndarray]:
        groups, member = questions.subgroups_of(self.effect, self.system)
        rows = self.system.design.rows
        return groups, member / rows.counts[rows.unit]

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

    def through_rows(self, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unit's influence by way of the averages; and by way of estimated cut points."""
        rows, (groups, member), question = self.system.design.rows, self._groups, self.question
        if question.by_row is None:
            return (np.zeros((len(rows.units), len(self.value(table)))),) * 2
        values, found = question.by_row(table), []
        for own, mean in zip(member, self._means(table, None), strict=True):
            size = np.abs(mean).max() or 1.0
            slopes = (
                _derivatives(lambda x: question.answer(table, x), mean, size * np.eye(len(mean)))
                / size
            )
            found.append(rows.unit_sum(values - mean, own) @ slopes * len(rows.units) / own.sum())
        return np.hstack(found), groups.moving_edges(np.hstack(found))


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


def coefficients(fit: Sur, classical: float | None) -> Statistic:
    system, units = fit.system, len(fit.system.design.rows.units)

    def flat(table: np.ndarray) -> np.ndarray:
        parts = system.parts(system.uncentred(table)).values()
        return np.concatenate([x.reshape(*table.shape[:-2], -1) for x in parts], axis=-1)

    influence, std_error = _errors(fit, flat(np.moveaxis(fit.basis, -1, 0)), 0.0, classical)
    largest, notes = questions.eigenvalues(system, fit.table, fit.table[:, 0])[-1], []
    if largest > 0:
        notes.append(
            Note(
                "The fit is not concave at the mean: some compensated demand rises with "
                "its price. See curvature()."
            )
        )
    notes += on_few(units) if classical is None else ()
    covariance = fit.residuals.T @ fit.residuals / len(fit.residuals)
    return Statistic(
        labelled(system.parts(system.uncentred(fit.table)), system.layout),
        std_error,
        units,
        lambda: influence,
        lambda draws: flat(np.array([fit.under(weights) for weights in draws])),
        notes=tuple(notes),
        diagnostics={"steps": fit.steps, "largest_eigenvalue": float(largest)},
        details=labelled(
            {"noise_covariance": covariance}, {"noise_covariance": system.layout["gamma"]}
        ),
    )


def effect(fit: Sur, asked: Asked, classical: float | None) -> Statistic:
    estimate = require_defined(asked.value(fit.table))
    slopes = _derivatives(asked.value, fit.table, np.moveaxis(fit.basis, -1, 0))
    rows, edges = asked.through_rows(fit.table)
    influence, std_error = _errors(fit, slopes, rows + edges, classical)
    return Statistic(
        unflatten(estimate, asked.like),
        std_error,
        len(influence),
        lambda: influence,
        lambda draws: np.array([asked.value(fit.under(w), w) + w @ edges / len(w) for w in draws]),
        asked.description,
        asked.question.notes,
    )


def require_defined(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).all():
        raise IdentificationError(
            "No prices drive these goods' shares to zero: their block of gamma is not negative "
            "definite, so their demand is inelastic."
        )
    return values
