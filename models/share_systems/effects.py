"""Elasticities, exact welfare and curvature, for fits and posteriors."""

import numpy as np
import xarray as xr

from ...data.notes import NoEstimate
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, for_whom, over_draws, weights_seed
from ...inference.labelled.flat import flatten
from ...inference.results.estimates import EffectDraws, Estimates, draws_of, pooled_draws
from ...inference.results.record import Effect
from ...inference.running.run import Run
from . import statistics
from .estimators import SystemEstimator
from .questions import eigenvalues
from .story import SharesStory


class SharesEffects(Effects[SharesStory]):
    def of_fit(
        self, story: SharesStory, estimator: SystemEstimator, effect: Effect, run: Run
    ) -> Statistic:
        asked = statistics.Asked(story.system, effect)
        return statistics.effect(estimator.fitted(story), asked, estimator.classical_factor(story))

    def of_posterior(
        self, story: SharesStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        asked = statistics.Asked(story.system, effect)
        tables = story.twin.centred(pooled_draws(posterior))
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
        return EffectDraws(draws, for_whom(asked.description, population), notes)

    def squared_error(self, story: SharesStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        system = story.system_of(data)
        errors = system.shares - system.regressors @ system.table(result.estimate).T
        return np.add.reduceat(np.vecdot(errors, errors), system.design.rows.starts)


def curvature(story: SharesStory, result: Estimates) -> xr.Dataset:
    system = story.system
    twin = story.twin
    table = twin.centred(result.estimate)
    at_rows = eigenvalues(system, table, system.values[:, : table.shape[1]] @ table.T)
    found = xr.Dataset({"eigenvalues": ("order", eigenvalues(system, table, table[:, 0]))})
    found["concave"] = twin.is_concave(table)
    found["part_of_rows"] = np.mean(at_rows[:, -1] <= 0)
    if result.draws is not None:
        tables = twin.centred(pooled_draws(result))
        defined = np.isfinite(tables).all(axis=(1, 2))
        found["part_of_draws"] = twin.is_concave(tables[defined]).mean()
    return found
