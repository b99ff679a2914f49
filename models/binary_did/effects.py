"""Effects on the treated, for fits and posteriors."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ...data.errors import IdentificationError, OptionError
from ...data.notes import Note, UnlikeSubgroups
from ...inference.estimation.statistic import Statistic, sandwich_error
from ...inference.estimation.subgroup_check import unlike_subgroups
from ...inference.families.effects import Effects, weights_column, weights_seed
from ...inference.labelled.flat import DRAWS, flatten, labels
from ...inference.results.estimates import EffectDraws, Estimates, draws_of
from ...inference.results.record import Effect
from ...inference.running.run import Run
from ..welfare.weight_check import informative_weights, unchecked_weights
from .arms import on_unequal_weights
from .estimators import Parametric, Semiparametric, TreatmentEstimator
from .fitting import Fit
from .questions import LatentLaw, Question
from .story import TreatmentStory


class TreatmentEffects(Effects[TreatmentStory]):
    takes_weights = True

    def of_fit(
        self, story: TreatmentStory, estimator: TreatmentEstimator, effect: Effect, run: Run
    ) -> Statistic:
        has_joint_law = isinstance(estimator, Parametric) and not story.given
        if isinstance(effect, LatentLaw) and not has_joint_law:
            raise OptionError("The joint law needs method='parametric' or sample(), and no given=.")
        story = story.weighted(estimator.weights)
        return estimator.answer(story, story.question(effect))

    def of_posterior(
        self, story: TreatmentStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        by = getattr(effect, "by", None)
        column = weights_column(posterior)
        weighted = story if column is None else story.with_units(story.units.weighted_by(column))
        question = weighted.question(effect)
        if by and not story.units.reads(getattr(by, "variable", by)):
            raise IdentificationError(
                "The twin tells subgroups apart only by the covariates in index=. Add the column "
                "there, or use fit(), which estimates within each subgroup."
            )
        seed = weights_seed(posterior, population)
        draws = story.answers(question, draws_of(posterior), seed, weighted.units)
        notes = _check_subgroups(weighted, question, flatten(draws.mean(DRAWS))) if by else ()
        if column is not None:
            notes += on_weights(weighted, question, column)
        return EffectDraws(draws, question.description, notes)


def _like_the_twin(story: TreatmentStory, question: Question) -> Fit:
    is_normal = story.latent == "normal" or isinstance(question.effect, LatentLaw)
    return (Parametric() if is_normal else Semiparametric()).fitted(story, question)


def on_weights(story: TreatmentStory, question: Question, column: str) -> tuple[Note, ...]:
    """The twin's thresholds are those of the unweighted units. So two fits are compared that both
    average by the weights, and of which only one estimates its curves with them."""
    units = story.units
    arm = units.treated.astype(int)
    within_arms = units.weights / (np.bincount(arm, units.weights) / np.bincount(arm))[arm]
    if np.allclose(within_arms, 1):
        return ()
    try:
        found = _like_the_twin(story.with_units(replace(units, weights=within_arms)), question)
        if on_unequal_weights(found.units, found.members):
            return unchecked_weights(column)
        weighted = replace(found, smooths_actual=True)
        plain = replace(weighted.under(np.ones(len(units))), averaging=within_arms)
        gaps = weighted.value(question) - plain.value(question)
        influence = len(units) * (weighted.errors(question) - plain.errors(question))
    except IdentificationError:
        return unchecked_weights(column)
    return informative_weights(column, labels(question.like), gaps, influence)


def _check_subgroups(
    story: TreatmentStory, question: Question, estimate: np.ndarray
) -> tuple[Note, ...]:
    """The twin's subgroups share the treatment's shift. Each one's own fit may say no."""
    try:
        own = _like_the_twin(story, question)
    except IdentificationError:
        message = (
            "The twin gives all subgroups the same shift of the threshold, and they are too "
            "small to check that. They differ only through their covariates."
        )
        return (UnlikeSubgroups(message),)
    gaps = own.value(question) - estimate
    influence = len(story.units) * own.errors(question)
    p_values = 2 * ndtr(-np.abs(gaps) / sandwich_error(influence))
    remedy = "Use fit(), which estimates within each subgroup."
    return unlike_subgroups(labels(question.like), estimate, gaps, p_values, remedy)
