"""The distribution of the marginal effect and of elasticities, for fits and posteriors."""

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import (
    Effects,
    over_draws,
    survey_weights,
    weights_column,
    weights_seed,
)
from ...inference.results.estimates import EffectDraws, Estimates, draws_of
from ...inference.results.record import Effect, estimator_of
from ...inference.running.run import Run
from ..welfare.effects import Distribution
from . import shapes
from .estimators import Deconvolve
from .pairs import Pairs
from .questions import Mixtures, Question
from .story import StayersStory
from .weights_check import on_weights


class StayersEffects(Effects[StayersStory]):
    takes_weights = True

    def of_fit(
        self, story: StayersStory, estimator: Deconvolve, effect: Effect, run: Run
    ) -> Statistic:
        story = story.weighted(estimator.weights)
        return estimator.answer(story, _question(story, effect))

    def of_posterior(
        self, story: StayersStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        survey = survey_weights(posterior, story.design.rows)
        question = _question(story, effect, survey)
        mean, sd, mass = map(np.concatenate, _mixtures(story, posterior))

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return question((mean[draw], sd[draw], mass[draw]), weights).ravel()

        seed = weights_seed(posterior, population and question.uses_weights)
        units = len(story.design.rows.units)
        draws = over_draws(draws_of(posterior).sizes, question.template, units, seed, at)
        notes = question.notes
        if column := weights_column(posterior):
            notes += on_weights(story, survey, column, with_sd=isinstance(effect, Distribution))
        return EffectDraws(draws, question.description, notes)

    def squared_error(self, story: StayersStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        twin, units = story.twin_of(data)

        def unexplained(near: Pairs) -> np.ndarray:
            change = near.change
            if twin.controls:
                change = change - near.controls @ result.estimate["control"].values
            return change - near.step * np.interp(near.midpoint, story.at, result.estimate["mean"])

        errors = unexplained(twin.pairs) - unexplained(story.twin.pairs).mean()
        return np.bincount(twin.pairs.unit, errors**2, units)


def _question(
    story: StayersStory, effect: Effect | None, survey: np.ndarray | None = None
) -> Question:
    inner = effect.of if isinstance(effect, Distribution) else effect
    if story.trend and inner is not None:
        raise IdentificationError(
            "With a trend there is no single elasticity. Use hx.Distribution()."
        )
    usable = story.usable(story.design)
    return Question(story.design, usable, story.at, effect, story.description, survey)


def _mixtures(story: StayersStory, result: Estimates) -> Mixtures:
    if result.kind != "posterior":
        found = estimator_of(result.record, Deconvolve).fitted(story)[0]
        return found.mixtures(found.fit(np.ones(len(story.design.rows.units))))
    mean = draws_of(result)["mean"].values[..., None]
    sd = draws_of(result)["sd"].values[..., None]
    return mean, sd, np.ones_like(mean)


def density(
    story: StayersStory, result: Estimates, effect: Effect | None, joint: bool
) -> xr.DataArray:
    if result.kind != "posterior":
        story = story.weighted(estimator_of(result.record, Deconvolve).weights)
    question = _question(story, effect)
    points = len(story.at)
    everyone = np.ones(len(story.design.rows.units))
    mixtures = question.transformed(_mixtures(story, result), everyone)
    quantiles = shapes.describe(*mixtures, (0.01, 0.99))[..., 2:]
    ends = quantiles.reshape(-1, points, 2).mean(axis=0)
    grid = np.linspace(ends.min(), ends.max(), 200)
    values = shapes.density(*mixtures, grid).reshape(-1, points, len(grid)).mean(axis=0)
    if joint:
        from scipy.stats import gaussian_kde

        still = story.pairs.where(np.abs(story.pairs.step) <= story.pairs.bandwidths(2).least)
        values *= gaussian_kde(still.midpoint, weights=still.weight)(story.at)[:, None]
    return xr.DataArray(
        values,
        {"at": story.at, "value": grid},
        name="joint density" if joint else "conditional density",
        attrs={"description": question.description},
    )
