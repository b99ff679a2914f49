"""Effects for any story that knows its mean outcome, linear in its terms or not."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...inference.estimation.clusters import RowParts
from ...inference.estimation.delta import delta_method
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, survey_weights, weights_column
from ...inference.families.estimator import AnyEstimator
from ...inference.families.formula_story import FormulaStory
from ...inference.labelled.flat import flatten, unflatten
from ...inference.results.estimates import EffectDraws, Estimates, pooled_draws
from ...inference.results.record import Effect
from ...inference.running.run import Run
from .effective_sizes import on_subgroup_weights
from .measures import measure
from .nonlinear import SHARED_PARAMETERS, Asked
from .weight_check import checked_by_residuals

Parameters = Mapping[str, np.ndarray]
SOME_DRAWS = 200


class AverageEffects(Effects[FormulaStory]):
    """Elasticities, contrasts and bounds on welfare, from a story's expected outcome.

    The story is an ``hx.FormulaStory`` with a method ``expected(parameters, regressors)``. It takes
    a dictionary of arrays and a matrix (rows, terms), and returns the mean outcome in each row.

    Notes
    -----
    Each effect is a weighted sum of ``expected`` at counterfactual regressors, averaged over each
    unit's rows and then over units. Standard errors come from the delta method, and count the
    sampling of units too. If an estimator has a field ``weights`` that names a column, its effects
    average the units by those survey weights.
    """

    takes_weights = True

    def of_fit(
        self, story: FormulaStory, estimator: AnyEstimator, effect: Effect, run: Run
    ) -> Statistic:
        fit = estimator.estimate(story, run)
        rows = story.design.rows
        column = estimator.tuning.get("weights")
        survey = rows.unit_weights(column) if isinstance(column, str) else rows.weights
        asked, means = _asked(story, effect, survey)
        estimate = flatten(fit.estimate)
        ones = np.ones(fit.units)

        def totals(values: np.ndarray) -> np.ndarray:
            return asked.by_unit(means(_as_arrays(unflatten(values, fit.estimate))))

        own = totals(estimate)
        centred = asked.centred(own)
        edges = asked.question.grouping.moving_edges(centred)
        divisor = survey @ asked.scale / len(survey)

        def through_parameters(influence: np.ndarray) -> np.ndarray:
            errors = influence / fit.units
            return fit.units * delta_method(
                lambda x: asked.value(totals(x), ones), estimate, errors
            )

        averaged = survey[:, None] * (centred + edges) / divisor
        influence = through_parameters(fit.influence()) + averaged

        def row_parts() -> RowParts:
            parts = RowParts.of(rows) if fit.rows is None else fit.rows()
            parts = replace(parts, at_least_by_unit=None)  # those are flags for the parameters
            if parts.influence is None:
                return parts
            if not np.array_equal(parts.positions, rows.positions):
                raise OptionError(
                    "For AverageEffects, the fit's RowParts must be of the story's rows, in their "
                    "order: hx.RowParts.of(story.design.rows, influence)."
                )
            ratio = asked.value(own, ones) - asked.question.offset
            at_points = means(_as_arrays(fit.estimate))
            by_row = _centred_rows(story, effect, asked, at_points, ratio)
            by_row *= (survey / rows.counts)[rows.unit, None] / divisor
            by_row += through_parameters(parts.influence(np.arange(len(rows))))
            # What is left belongs to whole units: the moving ends of quantile groups.
            by_row += ((influence - rows.unit_sum(by_row)) / rows.counts[:, None])[rows.unit]
            return replace(parts, influence=by_row.__getitem__)

        refit = None
        if (reweighted := fit.reweighted) is not None:

            def refit(weights: np.ndarray) -> np.ndarray:
                return asked.value(totals(reweighted(weights[None])[0]) + edges, weights)

        value = unflatten(asked.value(own, ones), asked.question.template)
        return replace(
            Statistic.from_influence(value, influence, refit),
            description=asked.question.description,
            notes=asked.question.notes + on_subgroup_weights(asked.question.grouping, rows, survey),
            rows=row_parts,
        )

    def of_posterior(
        self, story: FormulaStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        asked, means = _asked(story, effect, survey_weights(posterior, story.design.rows))
        draws = pooled_draws(posterior)

        def parameters(draw: int) -> Parameters:
            return {name: each[draw] for name, each in draws.items()}

        found = asked.of_posterior(posterior, population, lambda draw: means(parameters(draw)))
        if (column := weights_column(posterior)) is None:
            return found
        count = len(next(iter(draws.values())))
        some = range(0, count, max(count // SOME_DRAWS, 1))
        fitted = sum(_expected(story)(parameters(draw), story.regressors) for draw in some)
        residual = story.outcome - fitted / len(some)
        remedy = (
            f"Interact {column} with the formula's terms, or use an estimator that takes "
            f"fit(weights={column!r})."
        )
        return checked_by_residuals(found, asked, story.design, residual, column, remedy)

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
    story: FormulaStory, effect: Effect, survey: np.ndarray
) -> tuple[Asked, Callable[[Parameters], list[np.ndarray]]]:
    """With the mean outcome at each of its points, as a function of the parameters."""
    expected = _expected(story)
    asked = Asked(story.design, effect, survey_weights=survey)
    if asked.question.grouping.labels:
        asked.question = replace(asked.question, notes=(*asked.question.notes, SHARED_PARAMETERS))
    matrices = [story.regressors.copy() for _ in asked.points]
    for matrix, terms in zip(matrices, asked.points, strict=True):
        matrix[:, asked.positions] = terms
    return asked, lambda parameters: [expected(parameters, each) for each in matrices]


def _centred_rows(
    story: FormulaStory, effect: Effect, asked: Asked, means: list[np.ndarray], ratio: np.ndarray
) -> np.ndarray:
    """(rows, values): each row's part in the numerator, less the ``ratio`` times its part in the
    divisor."""
    by_row = measure(effect, story.design)
    groups = asked.question.grouping
    member = groups.codes(story.design.rows) == np.arange(len(groups.labels or [0]))[:, None]
    by_bound = sum(each[0] * mean for each, mean in zip(by_row.points(), means, strict=True))
    centred = by_bound - ratio.reshape(len(member), -1, 1) * by_row.scale
    return (member[:, None] * centred).reshape(len(ratio), -1).T
