"""Effects on the treated, for fits and posteriors."""

import numpy as np
from scipy.special import ndtr

from ...data.errors import IdentificationError, OptionError
from ...data.notes import Note, UnlikeSubgroups
from ...inference.estimation.statistic import Statistic, sandwich_error
from ...inference.estimation.subgroup_check import unlike_subgroups
from ...inference.families.effects import Effects, weights_seed
from ...inference.labelled.flat import DRAWS, flatten, labels
from ...inference.results.estimates import EffectDraws, Estimates, draws_of
from ...inference.results.record import Effect
from ...inference.running.run import Run
from .estimators import Parametric, Semiparametric, TreatmentEstimator
from .questions import LatentLaw, Question
from .story import TreatmentStory


class TreatmentEffects(Effects[TreatmentStory]):
    def of_fit(
        self, story: TreatmentStory, estimator: TreatmentEstimator, effect: Effect, run: Run
    ) -> Statistic:
        has_joint_law = isinstance(estimator, Parametric) and not story.given
        if isinstance(effect, LatentLaw) and not has_joint_law:
            raise OptionError("The joint law needs method='parametric' or sample(), and no given=.")
        return estimator.answer(story, story.question(effect))

    def of_posterior(
        self, story: TreatmentStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        by = getattr(effect, "by", None)
        question = story.question(effect)
        if by and not story.units.reads(getattr(by, "variable", by)):
            raise IdentificationError(
                "The twin tells subgroups apart only by the covariates in index=. Add the column "
                "there, or use fit(), which estimates within each subgroup."
            )
        draws = story.answers(question, draws_of(posterior), weights_seed(posterior, population))
        notes = _check_subgroups(story, question, flatten(draws.mean(DRAWS))) if by else ()
        return EffectDraws(draws, question.description, notes)


def _check_subgroups(
    story: TreatmentStory, question: Question, estimate: np.ndarray
) -> tuple[Note, ...]:
    """The twin's subgroups share the treatment's shift. Each one's own fit may say no."""
    estimator = Parametric() if story.latent == "normal" else Semiparametric()
    try:
        own = estimator.fitted(story, question)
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
