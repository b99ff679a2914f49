"""Effects, the units' groups, and predictions, for fits and posteriors."""

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, listed
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, for_whom, over_draws, weights_seed
from ...inference.results.estimates import (
    EffectDraws,
    Estimates,
    draws_of,
    pooled_draws,
    require_parameters,
)
from ...inference.results.record import Effect
from ...inference.running.run import Run
from ...inference.running.seeds import stream
from . import statistics
from .averages import Average
from .cube import Cube
from .estimators import GroupedLeastSquares
from .story import GroupedStory, by_probability
from .twin import joint


class GroupedAnswers(Effects[GroupedStory]):
    def of_fit(
        self, story: GroupedStory, estimator: GroupedLeastSquares, effect: Effect, run: Run
    ) -> Statistic:
        problem, fit = estimator.fitted(story, run.earlier)
        average = Average.of(effect, story.design, fit.inside.sum(axis=1))
        return statistics.effect(problem, fit, average)

    def of_posterior(
        self, story: GroupedStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        value = pooled_draws(posterior)
        soft = probability_of(posterior).T
        average = Average.of(effect, story.design, soft.sum(axis=1))
        question = average.question
        centred = average.centred(posterior.estimate["coef"].values, soft)
        edges = question.grouping.moving_edges(centred)
        if not population:
            edges = np.zeros_like(edges)

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            # The largest of log probabilities plus Gumbel noise is a draw of each unit's group.
            log_chances = joint(story.cube, value, draw)
            noise = stream(posterior.record.seed or 0, "groups", draw).gumbel(
                size=log_chances.shape
            )
            inside = np.argmax(log_chances + noise, axis=1) == np.arange(len(soft))[:, None]
            return average.under(value["coef"][draw], inside, weights, edges)

        seed = weights_seed(posterior, population)
        units = len(story.cube.seen)
        draws = over_draws(draws_of(posterior).sizes, question.template, units, seed, at)
        return EffectDraws(draws, for_whom(question.description, population), question.notes)

    def by_unit(self, story: GroupedStory, result: Estimates) -> xr.Dataset:
        require_parameters(result)
        coef = probability_of(result) @ result.estimate["coef"].values
        coords = {"unit": story.design.rows.units, "term": story.cube.terms}
        return xr.Dataset({"coef": (("unit", "term"), coef)}, coords)

    def squared_error(self, story: GroupedStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        """Of the average over groups, since choosing a unit's group would use its outcomes."""
        weight = probability_of(result).mean(axis=0)
        coef = weight @ result.estimate["coef"].values
        by_group = result.estimate["time_effect"].values
        time_effect = weight @ np.nan_to_num(by_group) / (weight @ np.isfinite(by_group))
        return story.cube_of(data).squares(coef[None], time_effect[None])[:, 0]


def probability_of(result: Estimates) -> np.ndarray:
    """(units, groups), which for a fit are ones and zeros."""
    if result.kind == "posterior":
        return result.estimate["probability"].values
    return np.eye(result.estimate.sizes["group"])[result.estimate["membership"].values - 1]


def assign(result: Estimates, cube: Cube) -> xr.Dataset:
    if result.kind == "posterior":
        return by_probability(cube, draws_of(result))
    estimate = result.estimate
    units = cube.design.rows.units
    squares = cube.squares(estimate["coef"].values, estimate["time_effect"].values)
    if np.any(lost := np.isinf(squares).all(axis=1)):
        raise IdentificationError(
            f"No group has units in all the periods of {listed(units[lost])}."
        )
    variables = {
        "membership": ("unit", squares.argmin(axis=1) + 1),
        "ssr": (("unit", "group"), squares),
    }
    return xr.Dataset(variables, {"unit": units, "group": estimate["group"].values})
