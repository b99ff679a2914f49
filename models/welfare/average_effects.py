"""Effects for any story that knows its mean outcome, linear in its terms or not."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...inference.estimation.delta import delta_method
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects
from ...inference.families.estimator import AnyEstimator
from ...inference.families.formula_story import FormulaStory
from ...inference.labelled.flat import flatten, unflatten
from ...inference.results.estimates import EffectDraws, Estimates, pooled_draws
from ...inference.results.record import Effect
from ...inference.running.run import Run
from .nonlinear import SHARED_PARAMETERS, Asked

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
        asked, means = _asked(story, effect)
        estimate = flatten(fit.estimate)
        ones = np.ones(fit.units)

        def totals(values: np.ndarray) -> np.ndarray:
            return asked.by_unit(means(_as_arrays(unflatten(values, fit.estimate))))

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
        asked, means = _asked(story, effect)
        draws = pooled_draws(posterior)
        return asked.of_posterior(
            posterior, population, lambda draw: means({x: each[draw] for x, each in draws.items()})
        )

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


def _asked(
    story: FormulaStory, effect: Effect
) -> tuple[Asked, Callable[[Parameters], list[np.ndarray]]]:
    """With the mean outcome at each of its points, as a function of the parameters."""
    expected = _expected(story)
    asked = Asked(story.design, effect)
    if asked.question.grouping.labels:
        asked.question = replace(asked.question, notes=(*asked.question.notes, SHARED_PARAMETERS))
    matrices = [story.regressors.copy() for _ in asked.points]
    for matrix, terms in zip(matrices, asked.points, strict=True):
        matrix[:, asked.positions] = terms
    return asked, lambda parameters: [expected(parameters, each) for each in matrices]
