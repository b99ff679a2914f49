"""Elasticities, exact welfare and curvature, for fits and posteriors."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...data.notes import NoEstimate
from ...inference.estimation.delta import derivatives
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import (
    Effects,
    for_whom,
    over_draws,
    survey_weights,
    weights_column,
    weights_seed,
)
from ...inference.labelled.flat import flatten
from ...inference.results.estimates import EffectDraws, Estimates, draws_of, pooled_draws
from ...inference.results.record import Effect
from ...inference.running.run import Run
from ..welfare.weight_check import checked
from . import statistics
from .estimators import SystemEstimator
from .questions import eigenvalues
from .story import SharesStory
from .sur import Sur


class SharesEffects(Effects[SharesStory]):
    takes_weights = True

    def of_fit(
        self, story: SharesStory, estimator: SystemEstimator, effect: Effect, run: Run
    ) -> Statistic:
        fit = estimator.fitted(story)
        asked = statistics.Asked(fit.system, effect)
        return statistics.effect(fit, asked, estimator.classical_factor(story))

    def of_posterior(
        self, story: SharesStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        column = weights_column(posterior)
        twin = story.twin
        if column is not None:
            # The means move to the weighted ones. The price index stays the posterior's own.
            survey = survey_weights(posterior, story.system.design.rows)
            twin = replace(twin, system=replace(story.system, survey=survey))
        asked = statistics.Asked(twin.system, effect)
        tables = twin.centred(pooled_draws(posterior))
        units = len(story.system.design.rows.units)
        edges = asked.through_rows(tables.mean(axis=0))[1]

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            value = asked.value(tables[draw], weights)
            return value + weights @ edges / units if population else value

        notes = asked.question.notes + asked.subgroup_notes(tables.mean(axis=0), story.twin.basis)
        seed = weights_seed(posterior, population)
        draws = over_draws(draws_of(posterior).sizes, asked.like, units, seed, at)
        values = np.concatenate(flatten(draws, asked.like))
        if lost := np.isnan(statistics.require_defined(values)).all(axis=1).mean():
            message = f"In {lost:.0%} of draws no such prices exist. The summary is of the rest."
            notes += (NoEstimate(message),)
        found = EffectDraws(draws, for_whom(asked.description, population), notes)
        if column is None:
            return found
        with suppress(IdentificationError):  # the prior lets a twin go where least squares cannot
            gaps = _gaps(asked, twin.basis, tables.mean(axis=0))
            found = checked(found, gaps, column, f"Use fit(weights={column!r}).")
        return found

    def squared_error(self, story: SharesStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        system = story.system_of(data, weights_column(result))
        errors = system.shares - system.regressors @ system.table(result.estimate).T
        return np.add.reduceat(np.vecdot(errors, errors), system.design.rows.starts)


def _gaps(asked: statistics.Asked, basis: np.ndarray, table: np.ndarray) -> np.ndarray:
    """(units, values): each unit's part in how far weighting the fit would move the effect."""
    system = asked.system
    equations = np.arange(len(system.goods) - 1)
    plain = Sur(replace(system, survey=np.ones(len(system.survey))), basis, equations, False)
    # That fit is around the unweighted means, and the question around the weighted ones.
    directions = np.moveaxis(basis, -1, 0).copy()
    directions[..., 0] += directions @ ((system.centre - plain.system.centre) / system.scale)
    return plain.gaps_under(system.survey) @ derivatives(asked.value, table, directions)


def curvature(story: SharesStory, result: Estimates) -> xr.Dataset:
    twin = story.weighted(weights_column(result))
    system = twin.system
    table = twin.centred(result.estimate)
    at_rows = eigenvalues(system, table, system.values[:, : table.shape[1]] @ table.T)
    found = xr.Dataset({"eigenvalues": ("order", eigenvalues(system, table, table[:, 0]))})
    found["concave"] = twin.is_concave(table)
    found["part_of_rows"] = system.mean(at_rows[:, -1] <= 0)
    if result.draws is not None:
        tables = twin.centred(pooled_draws(result))
        defined = np.isfinite(tables).all(axis=(1, 2))
        found["part_of_draws"] = twin.is_concave(tables[defined]).mean()
    return found
