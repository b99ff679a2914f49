"""Effects by intervention: set the model's data, and read the outcome's mean."""

import threading
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, OptionError, require_columns
from ...data.notes import Note, PoorFit
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, survey_weights, weights_column
from ...inference.labelled.flat import DRAWS, flatten
from ...inference.posteriors import evaluating
from ...inference.results.estimates import EffectDraws, Estimates, draws_of, pooled_draws
from ...inference.results.record import Effect
from ...inference.running.run import Run
from ..welfare.effects import Contrast, Elasticity, PriceChange
from ..welfare.nonlinear import SHARED_PARAMETERS, Asked
from ..welfare.weight_check import checked_by_residuals
from .checks import require_live, require_local
from .means import Setting, mean_under, warnings_about_mean
from .reading import Reading, values_line
from .story import CustomStory

SOME_DRAWS = 200


class Interventions(Effects[CustomStory]):
    takes_weights = True

    def of_fit(self, story: CustomStory, estimator: object, effect: Effect, run: Run) -> Statistic:
        raise IdentificationError("Custom has no estimators. Use sample().")

    def of_posterior(
        self, story: CustomStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        reading = story.reading
        draws = _points(reading, posterior)
        columns = _columns_moved(reading, effect)
        for column in columns:
            require_live(story, column, draws[0])
            require_local(reading, column, draws[0])
        survey = survey_weights(posterior, story.design.rows)
        asked = Asked(story.design, effect, can_be_negative=False, survey_weights=survey)
        means = _means(reading, asked, draws)
        if isinstance(effect, PriceChange) and np.min(means(0)) < 0:
            asked = Asked(story.design, effect, survey_weights=survey)
            means = _means(reading, asked, draws)
        found = asked.of_posterior(posterior, population, means)
        notes = found.notes + warnings_about_mean(reading, draws[0])
        residual = _residual(reading, draws)
        notes += _on_misfit(asked, residual, survey, found.draws)
        if asked.question.grouping.labels and not story.of_units:
            notes += (SHARED_PARAMETERS,)
        found = found._replace(notes=notes)
        if (weights := weights_column(posterior)) is None:
            return found
        remedy = (
            f"Let the story's levels and slopes depend on {weights}, or use a built-in family's "
            f"fit(weights={weights!r})."
        )
        return checked_by_residuals(found, asked, story.design, residual, weights, remedy)

    def by_unit(self, story: CustomStory, result: Estimates) -> xr.Dataset:
        """The posterior mean of each variable that a unit has for itself, and its sd."""
        draws = draws_of(result)
        own = draws[[name for name in draws if "unit" in draws[name].dims]]
        if not own.data_vars:
            raise IdentificationError("This result has no variable with a value for each unit.")
        spread = own.std(DRAWS, ddof=1).rename({name: f"{name}_sd" for name in own.data_vars})
        return own.mean(DRAWS).merge(spread).sel(unit=story.design.rows.units)

    def squared_error(self, story: CustomStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        """The result has not seen these units' outcomes, so their own variables are new draws."""
        rows = story.design.rows
        residual = _residual(story.reading, _points(story.reading, result))
        return rows.unit_sum(residual**2)[story.units_in(data)]


def _points(reading: Reading, posterior: Estimates) -> list[tuple[np.ndarray, ...]]:
    draws = pooled_draws(posterior)
    return list(zip(*(draws[each.name] for each in reading.model.free_RVs), strict=True))


def _columns_moved(reading: Reading, effect: Effect) -> list[str]:
    if isinstance(effect, Contrast):
        names = list(effect.each("variable"))
    elif isinstance(effect, Elasticity | PriceChange):
        names = [effect.variable if isinstance(effect, Elasticity) else effect.price]
    else:
        raise IdentificationError(f"The outcome's mean does not identify {effect!r}.")
    require_columns(names, reading.design.rows.columns)
    for name in names:
        if any(slot.column == name for slot in reading.exposed):
            continue
        trouble = f"The story does not expose {name}, so no effect can move it."
        if name in reading.model.named_vars:
            trouble = f"The story's {name} is not the panel's column as it stands, row for row."
        raise OptionError(
            f"{trouble} Add this line, and compute all that depends on the column from it:\n"
            f"    {name if name.isidentifier() else 'column'} = "
            f'pm.Data("{name}", {values_line(reading.data, name)})'
        )
    return names


def _setting(reading: Reading, positions: Sequence[int], terms: np.ndarray) -> Setting:
    """The raw columns behind the design's counterfactual terms, in the model's order of rows."""
    design = reading.design
    matrix = design.matrix.copy()
    matrix[:, positions] = terms
    back = np.argsort(design.rows.positions)
    setting = {}
    for slot in reading.exposed:
        own = design.regressors.involving(slot.column)[0]
        if not set(own) & set(positions):
            continue
        if slot.form == "codes":  # each label has its own row of dummies, and its own code
            numbers = np.arange(1, len(own) + 1)
            code = np.zeros(len(own) + 1)
            code[(design.matrix[back][:, own] @ numbers).astype(int)] = slot.variable.get_value()
            setting[slot] = code[(matrix[back][:, own] @ numbers).astype(int)]
        else:
            values = matrix[back, own[0]]
            setting[slot] = np.log(values) if slot.form == "log" else values
    return setting


def _means(
    reading: Reading, asked: Asked, draws: Sequence[tuple[np.ndarray, ...]]
) -> Callable[[int], list[np.ndarray]]:
    """From the number of a draw to the mean at each of the effect's points."""
    settings = [_setting(reading, asked.positions, terms) for terms in asked.points]
    outputs = [mean_under(reading, each) for each in settings]
    work = len(draws) * len(outputs) * len(reading.unit) / 10
    function = evaluating.function(reading.model.free_RVs, outputs, work=work)
    order = reading.design.rows.positions
    one_at_a_time = threading.Lock()  # a PyTensor function has one place for its inputs

    def means(draw: int) -> list[np.ndarray]:
        with one_at_a_time:
            return [each[order] for each in function(*draws[draw])]

    return means


def _residual(reading: Reading, draws: Sequence[tuple[np.ndarray, ...]]) -> np.ndarray:
    """The outcome less its posterior mean, in the design's order of rows."""
    function = evaluating.function(reading.model.free_RVs, [mean_under(reading, {})])
    some = draws[:: max(len(draws) // SOME_DRAWS, 1)]
    fitted = np.mean([function(*each)[0] for each in some], axis=0)
    return reading.design.outcome.evaluate()[:, 0] - fitted[reading.design.rows.positions]


def _on_misfit(
    asked: Asked, residual: np.ndarray, survey: np.ndarray, effect: xr.Dataset
) -> tuple[Note, ...]:
    """Most of a welfare effect is what was spent, which the data show without any model."""
    totals = asked.by_unit([residual] * len(asked.points))
    scale = survey @ asked.scale
    gap = survey @ totals / scale
    noise = np.sqrt(survey**2 @ asked.centred(totals) ** 2) / scale
    like = asked.question.template
    spread = flatten(effect.std(DRAWS), like)
    if not np.any(np.abs(gap) > np.maximum(3.5 * noise, spread)):
        return ()
    worst = np.argmax(np.abs(gap) / spread)
    message = (
        f"The story's mean misses what was bought: the data would put this effect "
        f"{abs(gap[worst]):.3g} {'higher' if gap[worst] > 0 else 'lower'}, beside a standard "
        f"deviation of {spread[worst]:.3g}. Let the mean depend on expenditure or the subgroups."
    )
    return (PoorFit(message),)
