"""Effects for any story that knows its mean outcome, linear in its terms or not."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...data.notes import Note
from ...inference.estimation.delta import delta_method
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, for_whom, over_draws, weights_seed
from ...inference.families.estimator import AnyEstimator
from ...inference.families.formula_story import FormulaStory
from ...inference.labelled.flat import flatten, unflatten
from ...inference.results.estimates import EffectDraws, Estimates, draws_of, pooled_draws
from ...inference.results.record import Effect
from ...inference.running.run import Run
from .functional import Functional, Question
from .measures import measure
from .subgroups import grouping, survey

Parameters = Mapping[str, np.ndarray]


class AverageEffects(Effects[FormulaStory]):
    """Elasticities, contrasts and bounds on welfare, from a story's expected outcome.

    The story is an ``hx.FormulaStory`` with a method ``expected(parameters, regressors)``. It takes
    a dictionary of arrays and a matrix (rows, terms), and returns the mean outcome in each row.

    Notes
    -----
    Each effect is a weighted sum of ``expected`` at counterfactual regressors, averaged over each
    unit's rows and then over units. Standard errors come from the delta method, and count the
    sampling of units too.
    """

    def of_fit(
        self, story: FormulaStory, estimator: AnyEstimator, effect: Effect, run: Run
    ) -> Statistic:
        fit = estimator.estimate(story, run)
        asked = _Asked(story, effect)
        estimate = flatten(fit.estimate)
        ones = np.ones(fit.units)

        def totals(values: np.ndarray) -> np.ndarray:
            return asked.by_unit(_as_arrays(unflatten(values, fit.estimate)))

        own = totals(estimate)
        centred = asked.centred(own)
        edges = asked.question.grouping.moving_edges(centred)
        errors = delta_method(
            lambda values: asked.value(totals(values), ones), estimate, fit.influence() / fit.units
        )
        influence = fit.units * errors + (centred + edges) / asked.scale.mean(axis=0)
        refit = None
        if (reweighted := fit.reweighted) is not None:

            def refit(weights: np.ndarray) -> np.ndarray:
                return asked.value(totals(reweighted(weights[None])[0]) + edges, weights)

        value = unflatten(asked.value(own, ones), asked.question.template)
        return replace(
            Statistic.from_influence(value, influence, refit),
            description=asked.question.description,
            notes=asked.question.notes,
        )

    def of_posterior(
        self, story: FormulaStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        asked = _Asked(story, effect)
        question = asked.question
        draws = pooled_draws(posterior)
        typical = asked.centred(asked.by_unit(_as_arrays(posterior.estimate)))
        edges = question.grouping.moving_edges(typical) if population else 0.0

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            totals = asked.by_unit({name: values[draw] for name, values in draws.items()})
            return asked.value(totals + edges, weights)

        seed = weights_seed(posterior, population)
        values = over_draws(
            draws_of(posterior).sizes, question.template, len(asked.scale), seed, at
        )
        return EffectDraws(values, for_whom(question.description, population), question.notes)

    def squared_error(self, story: FormulaStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        """Score a result on units that it has not seen, for ``hx.kfold``.

        Parameters
        ----------
        story : FormulaStory
            The one that was fitted.
        result : Result
            A fit or a posterior.
        data : xarray.Dataset
            The other units.

        Returns
        -------
        numpy.ndarray
            Each unit's sum of squared errors.
        """
        other = story.held_out(data)
        expected = _expected(other)(_as_arrays(result.estimate), other.regressors)
        return other.unit_sums((other.outcome - expected) ** 2)


def _as_arrays(values: xr.Dataset) -> Parameters:
    return {str(name): each.values for name, each in values.items()}


def _expected(story: FormulaStory) -> Callable[[Parameters, np.ndarray], np.ndarray]:
    if not hasattr(story, "expected"):
        raise OptionError(
            f"For AverageEffects, {type(story).__name__} needs a method "
            "expected(self, parameters, regressors), which gives each row's mean outcome."
        )
    return story.expected


class _Asked:
    """An effect on a story's rows. Values run along its subgroups, and within them its bounds."""

    def __init__(self, story: FormulaStory, effect: Effect) -> None:
        design = story.design
        self._rows = design.rows
        self._expected = _expected(story)
        by_row = measure(effect, design)
        by = getattr(effect, "by", None)
        everyone = np.ones(len(self._rows.units))
        groups = grouping(by, [survey(self._rows, by)], everyone)
        functional = Functional.of(by_row, design, groups)
        self.scale = functional.scale
        question = Question.of(by_row, groups, functional.sizes(everyone))
        question.require_support(self.scale.mean(axis=0))
        if by is not None:
            message = "Subgroups differ only through their regressors: they share all parameters."
            question = replace(question, notes=(*question.notes, Note(message)))
        self.question = question
        self._member = groups.codes(self._rows) == np.arange(len(groups.labels or [0]))[:, None]
        self._points = []
        for weights, terms in by_row.points():
            regressors = design.matrix.copy()
            regressors[:, by_row.positions] = terms
            self._points.append((weights, regressors))

    def by_unit(self, parameters: Parameters) -> np.ndarray:
        """(units, values): each unit's mean of the effect's numerator."""
        parts = [weights * self._expected(parameters, x) for weights, x in self._points]
        by_bound = np.sum(parts, axis=0)
        by_value = (self._member[:, None] * by_bound).reshape(-1, len(self._rows))
        return self._rows.unit_mean(by_value.T)

    def centred(self, totals: np.ndarray) -> np.ndarray:
        return totals - self.scale * totals.sum(axis=0) / self.scale.sum(axis=0)

    def value(self, totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.question.ratio(weights @ totals, weights @ self.scale)
