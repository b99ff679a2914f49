"""Exact welfare and its distribution over consumers, for fits and posteriors."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import OptionError
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import (
    Effects,
    over_draws,
    survey_weights,
    weights_column,
    weights_seed,
)
from ...inference.labelled.flat import DRAWS
from ...inference.results.estimates import EffectDraws, Estimates, draws_of, require_parameters
from ...inference.results.record import Effect, run_of
from ...inference.results.result import Result
from ...inference.running.run import Run
from ..welfare.effects import DeadweightLoss, Distribution, EquivalentVariation, TaxRevenue
from . import statistics
from .estimators import TypesEstimator
from .sample import Population
from .story import TypesStory
from .surplus import Surplus
from .twin import populations
from .weights_check import on_weights


class TypesEffects(Effects[TypesStory]):
    takes_weights = True

    def of_fit(
        self, story: TypesStory, estimator: TypesEstimator, effect: Effect, run: Run
    ) -> Statistic:
        story = story.weighted(estimator.weights)
        estimate = estimator.fitted(story, run)
        surplus = Surplus(story.sample, effect)
        return statistics.effect(story.sample, estimate, surplus, estimator.effect_notes)

    def of_posterior(
        self, story: TypesStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        survey = survey_weights(posterior, story.design.rows)
        surplus = Surplus(story.sample, effect, survey)
        every = populations(story.sample, draws_of(posterior))

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return surplus(Population(*(part[draw] for part in every)), weights)

        description = surplus.description
        if not population:
            description += " At these rows' prices and incomes alone."
        seed = weights_seed(posterior, population)
        units = len(story.design.rows.units)
        draws = over_draws(draws_of(posterior).sizes, surplus.template, units, seed, at)
        notes = surplus.warnings(population_of(story, posterior))[1]
        if column := weights_column(posterior):
            notes += on_weights(story.sample, survey, column)
        return EffectDraws(draws, description, notes)

    def squared_error(self, story: TypesStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        sample = story.sample_of(data)
        population = population_of(story, result)
        coef = np.append(population.mass @ population.centre, population.shift)
        return np.add.reduceat((sample.outcome - sample.features @ coef) ** 2, sample.rows.starts)


def story_of(story: TypesStory, result: Estimates) -> TypesStory:
    """Under the survey weights of a fit."""
    estimator = result.record.estimator
    return story.weighted(estimator.weights) if isinstance(estimator, TypesEstimator) else story


def population_of(story: TypesStory, result: Estimates) -> Population:
    """A fit's types, or those at a posterior's means, in the basis of the story's sample."""
    if result.kind == "posterior":
        require_parameters(result)
        return story.sample.whitened(draws_of(result).mean(DRAWS))
    estimator = result.record.estimator
    if not isinstance(estimator, TypesEstimator):
        raise OptionError("Pass a result of RandomCoefficients.")
    weighted = story_of(story, result)
    population = estimator.fitted(weighted, run_of(result.record)).population
    return story.sample.adopted(population, weighted.sample)


def welfare_table(
    result: Result, price: str, rise: float | None, options: dict[str, Any]
) -> pd.DataFrame:
    levels = {"quantiles": options.pop("quantiles")} if "quantiles" in options else {}
    kinds = {
        "equivalent variation": EquivalentVariation,
        "revenue": TaxRevenue,
        "deadweight loss": DeadweightLoss,
    }
    tables = {}
    for name, kind in kinds.items():
        distribution = Distribution(kind(price, rise, **options), **levels)
        found = result.effect(distribution).estimate["effect"]
        rows = found.isel(statistic=0).to_series().index
        values = found.values.reshape(len(rows), -1)
        tables[name] = pd.DataFrame(values, rows, found["statistic"].values)
    return pd.concat(tables, names=["measure"])
