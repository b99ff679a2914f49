"""Effects, the units' groups, and predictions, for fits and posteriors."""

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, listed
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import (
    Effects,
    for_whom,
    over_draws,
    survey_weights,
    weights_column,
    weights_seed,
)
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
from ..welfare.weight_check import checked, regression_gaps
from . import statistics
from .averages import Average
from .cube import Cube
from .estimators import GroupedLeastSquares
from .story import GroupedStory, by_probability
from .twin import joint


class GroupedAnswers(Effects[GroupedStory]):
    takes_weights = True

    def of_fit(
        self, story: GroupedStory, estimator: GroupedLeastSquares, effect: Effect, run: Run
    ) -> Statistic:
        problem, fit = estimator.fitted(story, run.earlier)
        average = Average.of(effect, fit.cube.design, fit.inside, fit.weights)
        return statistics.effect(problem, fit, average)

    def of_posterior(
        self, story: GroupedStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        value = pooled_draws(posterior)
        soft = probability_of(posterior).T
        column = weights_column(posterior)
        survey = survey_weights(posterior, story.design.rows)
        average = Average.of(effect, story.design, soft, survey)
        question = average.question
        if column is not None and not average.by_group:
            question.require_support(average.total_scale(soft))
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
            return average.under(value["coef"][draw], inside, weights * survey, edges)

        seed = weights_seed(posterior, population)
        units = len(story.cube.seen)
        draws = over_draws(draws_of(posterior).sizes, question.template, units, seed, at)
        found = EffectDraws(draws, for_whom(question.description, population), question.notes)
        if column is None:
            return found
        gaps = _gaps(story.cube, average, soft)
        return checked(found, gaps, column, f"Use fit(weights={column!r}).")

    def by_unit(self, story: GroupedStory, result: Estimates) -> xr.Dataset:
        require_parameters(result)
        coef = probability_of(result) @ result.estimate["coef"].values
        cube = story.weighted(weights_column(result))
        coords = {"unit": cube.design.rows.units, "term": cube.terms}
        return xr.Dataset({"coef": (("unit", "term"), coef)}, coords)

    def squared_error(self, story: GroupedStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        """Of the average over groups, since choosing a unit's group would use its outcomes."""
        column = weights_column(result)
        weight = np.average(probability_of(result), 0, story.weighted(column).survey)
        coef = weight @ result.estimate["coef"].values
        by_group = result.estimate["time_effect"].values
        time_effect = weight @ np.nan_to_num(by_group) / (weight @ np.isfinite(by_group))
        return story.cube_of(data, column).squares(coef[None], time_effect[None])[:, 0]


def _gaps(cube: Cube, average: Average, soft: np.ndarray) -> np.ndarray:
    """(units, values): each unit's part in how far weighting each group's regression would move
    the effect. Units count in a group by their probabilities."""
    rows = cube.design.rows
    values = cube.values[rows.unit, cube.period]
    gaps = []
    for member in soft:
        dummies, cross, _ = (each[0] for each in cube.sums(member[None]))
        by_period = np.linalg.pinv(dummies, 1e-10, hermitian=True) @ cross
        within = values - cube.spread(by_period[None])[rows.unit, cube.period]
        gaps.append(regression_gaps(within[:, :-1], within[:, -1], rows, average.survey, member))
    on_total = average.through_slopes(soft)(np.stack(gaps, axis=1))
    return on_total / average.total_scale(soft).clip(1e-300)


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
