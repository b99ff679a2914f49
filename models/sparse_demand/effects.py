"""Debiased effects, for fits and posteriors."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ...data.errors import OptionError, listed
from ...data.notes import InformativeWeights, Note, PlugInValue, WeakInstrument
from ...data.panels.panel import columns, with_column
from ...inference.estimation.statistic import Statistic, sandwich_error
from ...inference.families.effects import Effects, for_whom, survey_weights
from ...inference.families.link import with_clusters, with_estimator
from ...inference.labelled.flat import DRAWS, flatten, labels, unflatten
from ...inference.posteriors.settings import Sampling
from ...inference.results.estimates import (
    EffectDraws,
    Estimates,
    draws_of,
    require_parameters,
    without_additions,
)
from ...inference.results.record import Effect, Record, estimator_of, run_of, with_notes
from ...inference.results.result import Result, to_result
from ...inference.running.run import Run
from .clustering import clustered_f
from .debiased import Debiased
from .estimators import DebiasedLasso
from .pieces import pieces_of
from .posterior_effects import effect_draws
from .questions import Asked
from .stability import MATERIAL, on_first_stage
from .story import SparseStory

FALSE_ALARMS = 0.01
"""The chance of a warning when the weights have nothing to do with demand."""


class SparseEffects(Effects[SparseStory]):
    takes_weights = True

    def of_fit(
        self, story: SparseStory, estimator: DebiasedLasso, effect: Effect, run: Run
    ) -> Statistic:
        debiased = estimator.fitted(story, run)
        found = debiased.effect(_asked(story, effect, debiased), estimator.riesz_penalty)
        if "clusters" in run.earlier:  # this error is by unit, and would pass for a clustered one
            return replace(found, details=found.details.drop_vars("std_error_known_control"))
        return found

    def of_posterior(
        self, story: SparseStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        coef = draws_of(posterior)["coef"].values
        corrected = estimator_of(posterior.record, Sampling).corrected is not False
        whole = DebiasedLasso(folds=1).fitted(story, run_of(posterior.record))
        weights = survey_weights(posterior, story.design.rows)
        notes: tuple[Note, ...] = ()
        if np.any(weights != 1):
            weighted = Debiased.of(story.dictionary_under(weights), whole.options, whole.seed)
            if corrected:
                # The draws move to the weighted regression, and the correction does the rest.
                coef = coef + weighted.lasso - whole.lasso
                whole = weighted
            else:
                notes += _on_informative_weights(story, effect, whole, weighted)
        asked = Asked.of(effect, story, whole.dictionary, weights, whole.unidentified)
        pieces, on_subgroups = pieces_of(asked, whole.fits, "cv", separate=corrected)
        values, derivative = effect_draws(
            pieces, asked, np.concatenate(coef), corrected, population, whole.seed
        )
        notes += asked.question.notes + on_subgroups
        if corrected:
            names = labels(asked.question.template)
            spread = values.std(axis=0)
            notes += on_first_stage(whole.dictionary, whole.extreme, derivative, spread, names)
        else:
            notes += (Note("This is the plain posterior, which inherits the prior's shrinkage."),)
        draws = unflatten(values.reshape(*coef.shape[:2], -1), asked.question.template, DRAWS)
        return EffectDraws(draws, for_whom(asked.question.description, population), notes)

    def squared_error(self, story: SparseStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        if getattr(result.record.estimator, "learner", None) is not None:
            raise OptionError(
                "kfold scores the Lasso and the twin. Cross-validate a learner by itself."
            )
        if result.kind != "posterior" and (name := result.record.tuning.get("weights")):
            # Units that had no weight in the fit are scored like the others.
            weights = columns(data, [name])[name].values
            data = with_column(data, name, np.where(weights > 0, weights, 1))
        twin = story_of(story, result.record).twin_of(data)
        errors = twin.dictionary.outcome - twin.mean(parameters_of(story, result))
        return np.add.reduceat(errors**2, twin.dictionary.design.rows.starts)


def _asked(story: SparseStory, effect: Effect, debiased: Debiased) -> Asked:
    smooth = debiased.options.learner is None
    return Asked.of(
        effect,
        story,
        debiased.dictionary,
        debiased.dictionary.weights,
        debiased.unidentified,
        smooth,
    )


def _on_informative_weights(
    story: SparseStory, effect: Effect, unweighted: Debiased, weighted: Debiased
) -> tuple[Note, ...]:
    """Whether the weighted average changes when the regression is weighted too."""
    weights = weighted.dictionary.weights
    without, full = (
        fit.effect(Asked.of(effect, story, fit.dictionary, weights, fit.unidentified), "cv")
        for fit in (unweighted, weighted)
    )
    gap = flatten(full.estimate) - flatten(without.estimate)
    error = sandwich_error(full.influence() - without.influence())
    is_clear = np.abs(gap) > -ndtri(FALSE_ALARMS / 2 / len(gap)) * error
    matters = is_clear & (np.abs(gap) > MATERIAL * full.std_error)
    if not matters.any():
        return ()
    names = labels(full.estimate)
    shown = listed((f"{gap[n]:+.2g} for {names[n]}" for n in np.flatnonzero(matters)), 4)
    message = (
        "Demand differs with the weights, but the plain posterior is of unweighted demand. "
        f"Weighting it would move the effect by about {shown}. Use sample(corrected=True) or "
        "fit(weights=)."
    )
    return (InformativeWeights(message),)


def story_of(story: SparseStory, record: Record) -> SparseStory:
    """As the record's fit saw it."""
    return story if record.kind == "posterior" else story.weighted(record.tuning.get("weights"))


def with_clustered_first_stage(story: SparseStory, result: Result) -> Result:
    """The fit, with an F statistic that follows its clusters."""
    record = result.record
    control = story_of(story, record).dictionary.control
    if control is None or not record.cluster:
        return result
    first_stage_f = clustered_f(control.stage, record.cluster)
    if not any(isinstance(note, WeakInstrument) for note in record.notes):
        record = with_notes(record, story.on_weak_instrument(first_stage_f))
    diagnostics = record.diagnostics | {"first_stage_f": first_stage_f}
    return replace(result, record=replace(record, diagnostics=diagnostics))


def _lasso_of(record: Record) -> DebiasedLasso:
    return estimator_of(with_estimator(record, [DebiasedLasso]), DebiasedLasso)


def parameters_of(story: SparseStory, result: Estimates) -> dict[str, Any]:
    """A posterior's means, or the Lasso's own coefficients, which are the ones that predict."""
    require_parameters(result)
    if result.kind == "posterior":
        means = without_additions(draws_of(result), result.record).mean(DRAWS)
        return {str(name): each.values for name, each in means.items()}
    debiased = _lasso_of(result.record).fitted(story, run_of(result.record))
    found = {"coef": debiased.lasso, "noise_sd": debiased.fits[0].residual.std()}
    if control := debiased.dictionary.control:
        found |= {"first_stage": control.coef, "first_stage_sd": control.sd}
    return found


def riesz_path(story: SparseStory, record: Record, effect: Effect, path: list[float]) -> Result:
    debiased = _lasso_of(record).fitted(story, run_of(record))
    asked = _asked(story, effect, debiased)
    found = [with_clusters(debiased.effect(asked, x), story, record.cluster) for x in path]
    along = xr.DataArray(np.array(path, dtype=float), dims="riesz_penalty", name="riesz_penalty")
    errors = np.concatenate([each.std_error for each in found])
    statistic = replace(
        found[0],
        estimate=xr.concat([each.estimate for each in found], along),
        std_error=errors,
        details=xr.Dataset(),
        notes=tuple(note for note in found[0].notes if not isinstance(note, PlugInValue)),
        fixed=np.ones(len(errors), dtype=bool),  # at a penalty of one, nothing may vary
    )
    record = replace(record, kind="frequentist", effect=effect, bootstrap=None)
    return to_result(statistic, record, None)
