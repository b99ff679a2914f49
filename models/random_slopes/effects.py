"""Effects, the units' own coefficients, and predictions, for fits and posteriors."""

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects
from ...inference.labelled.flat import unflatten
from ...inference.results.estimates import EffectDraws, Estimates
from ...inference.results.record import Effect
from ...inference.results.result import Result, source_of
from ...inference.running.run import Run
from ..welfare.functional import ask
from . import averages, predictive, unit_slopes
from .common_terms import CommonTerms
from .effect_statistic import effect_statistic
from .estimators.base import AnyStory, SlopesEstimator, in_memory
from .estimators.debiased_ridge import Ridge, RidgePath
from .partitioned import PartitionedStory, effect_in_blocks
from .posterior_effects import posterior_effect


class SlopesEffects(Effects[AnyStory]):
    takes_weights = True

    def of_fit(
        self, story: AnyStory, estimator: SlopesEstimator | RidgePath, effect: Effect, run: Run
    ) -> Statistic:
        if isinstance(estimator, RidgePath):
            return estimator.along(story, effect)
        if isinstance(story, PartitionedStory):
            return effect_in_blocks(estimator.in_blocks(story), effect)
        sample = estimator.sample(story)
        found = estimator.average(sample)
        return effect_statistic(found, sample, *ask(effect, sample.design, found.equations.weights))

    def of_posterior(
        self, story: AnyStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        return posterior_effect(in_memory(story).twin, posterior, effect, population)

    def by_unit(self, story: AnyStory, result: Estimates) -> xr.Dataset:
        """A fit's are filled in from the average, and are NaN for a unit that was left out."""
        if isinstance(result.record.estimator, RidgePath) or result.record.effect is not None:
            raise OptionError("Ask the result of fit() or sample() for the units' coefficients.")
        if result.kind == "posterior":
            return unit_slopes.posterior_slopes(in_memory(story).twin, result)
        estimator = result.record.estimator
        assert isinstance(estimator, SlopesEstimator)
        sample = estimator.sample(story)
        found = estimator.average(sample)
        dims = ("unit", "term")
        used = np.where(found.equations.weights > 0, 1.0, np.nan)[:, None]
        origin = np.zeros(sample.design.own)
        if found.common is not None:
            origin[0] = found.common.terms.at_origin(found.common.coef)
        variables = {"coef": (dims, used * found.units.around(found.equations.solution) - origin)}
        if isinstance(estimator, Ridge):
            variables["coef_undebiased"] = (dims, found.units.coef - origin)
        coords = {"unit": sample.design.rows.units, "term": sample.design.own_terms}
        return xr.Dataset(variables, coords)

    def squared_error(self, story: AnyStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        twin = predictive.held_out(in_memory(story).twin, data)
        terms = in_memory(story).sample().common
        common = None if terms is None else common_coef(result, terms)
        return predictive.squared_error(twin, result.estimate, common)


def common_coef(result: Estimates, terms: CommonTerms) -> np.ndarray:
    """A result's coefficient on each common column. A redundant one has zero."""
    if isinstance(result, Result) and result.kind == "bootstrap":  # it keeps no details
        details = source_of(result).statistic(result.record).details
    else:
        details = result.details
    found = dict(result.estimate["common"].to_series()) if "common" in result.estimate else {}
    if "absorbed" in details:
        found |= dict(details["absorbed"].to_series())
    return np.array([found.get(name, 0.0) for name in terms.labels])


def identification(story: AnyStory, path: RidgePath, effect: Effect) -> xr.DataArray:
    """By penalty and unit, the weight that the ridge gives a unit over what it should get."""
    sample = path.sample(story)
    question, functional = ask(effect, sample.design, sample.weights)
    fits = (path.at(penalty).average(sample) for penalty in path.penalties)
    ratios = np.array([averages.identified_part(found, question, functional) for found in fits])
    ratio = unflatten(ratios, question.template, ("penalty", "unit"))["effect"].rename("ratio")
    ratio = ratio.assign_coords(penalty=list(path.penalties), unit=sample.design.rows.units)
    return ratio.assign_attrs(description=question.description)
