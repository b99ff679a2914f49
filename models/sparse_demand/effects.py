"""Debiased effects, for fits and posteriors."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError
from ...data.notes import Note, PlugInValue
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, for_whom
from ...inference.families.link import with_estimator
from ...inference.labelled.flat import DRAWS, unflatten
from ...inference.posteriors.settings import Sampling
from ...inference.results.estimates import (
    EffectDraws,
    Estimates,
    draws_of,
    require_parameters,
    without_additions,
)
from ...inference.results.record import Effect, Record, estimator_of, run_of
from ...inference.results.result import Result, to_result
from ...inference.running.run import Run
from .debiased import Debiased
from .estimators import DebiasedLasso
from .pieces import pieces_of
from .posterior_effects import effect_draws
from .questions import Asked
from .story import SparseStory


class SparseEffects(Effects[SparseStory]):
    def of_fit(
        self, story: SparseStory, estimator: DebiasedLasso, effect: Effect, run: Run
    ) -> Statistic:
        debiased = estimator.fitted(story, run)
        return debiased.effect(_asked(story, effect, debiased), estimator.riesz_penalty)

    def of_posterior(
        self, story: SparseStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        coef = draws_of(posterior)["coef"].values
        corrected = estimator_of(posterior.record, Sampling).corrected is not False
        whole = DebiasedLasso(folds=1).fitted(story, run_of(posterior.record))
        asked = _asked(story, effect, whole)
        pieces, on_subgroups = pieces_of(asked, whole.fits, "cv", separate=corrected)
        values = effect_draws(
            pieces, asked, np.concatenate(coef), corrected, population, whole.seed
        )
        notes = asked.question.notes + on_subgroups
        if not corrected:
            notes += (Note("This is the plain posterior, which inherits the prior's shrinkage."),)
        draws = unflatten(values.reshape(*coef.shape[:2], -1), asked.question.template, DRAWS)
        return EffectDraws(draws, for_whom(asked.question.description, population), notes)

    def squared_error(self, story: SparseStory, result: Estimates, data: xr.Dataset) -> np.ndarray:
        if getattr(result.record.estimator, "learner", None) is not None:
            raise OptionError(
                "kfold scores the Lasso and the twin. Cross-validate a learner by itself."
            )
        twin = story.twin_of(data)
        errors = twin.dictionary.outcome - twin.mean(parameters_of(story, result))
        return np.add.reduceat(errors**2, twin.dictionary.design.rows.starts)


def _asked(story: SparseStory, effect: Effect, debiased: Debiased) -> Asked:
    smooth = debiased.options.learner is None
    return Asked.of(effect, story.dictionary, story.average, debiased.unidentified, smooth)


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
    if control := story.dictionary.control:
        found |= {"first_stage": control.coef, "first_stage_sd": control.sd}
    return found


def riesz_path(story: SparseStory, record: Record, effect: Effect, path: list[float]) -> Result:
    debiased = _lasso_of(record).fitted(story, run_of(record))
    asked = _asked(story, effect, debiased)
    found = [debiased.effect(asked, penalty) for penalty in path]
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
