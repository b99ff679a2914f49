"""An effect as this family needs it: each unit's loadings, and what their total is divided by."""

from dataclasses import dataclass

import numpy as np

from ...data.errors import IdentificationError
from ...inference.labelled.flat import labels
from ...inference.results.record import Effect
from ..welfare.functional import Functional, Question
from ..welfare.measures import STEP, Measure, measure
from ..welfare.subgroups import grouping, survey
from .dictionary import Collinear, Dictionary
from .scores import Target

OUTSIDE = 0.02
"""The part of the rows whose counterfactual may leave the observed range without a warning."""
WIDE_STEP = 0.1
"""Of a derivative in logs. A learner may be a step function, so its own is wide."""


@dataclass(frozen=True, eq=False)
class Asked:
    question: Question
    by_row: Measure
    target: Target
    scale: np.ndarray
    """(units, values), weighted like the loadings."""

    @classmethod
    def of(
        cls,
        effect: Effect,
        dictionary: Dictionary,
        average: str,
        unidentified: Collinear,
        smooth: bool = True,
    ) -> "Asked":
        design = dictionary.design
        rows = design.rows
        by = getattr(effect, "by", None)
        by_row = measure(effect, design, STEP if smooth else WIDE_STEP, OUTSIDE)
        everyone = np.ones(len(rows.units))
        groups = grouping(by, [survey(rows, by)], everyone)
        functional = Functional.of(by_row, design, groups)
        question = Question.of(by_row, groups, functional.sizes(everyone))
        importance = everyone
        loading = functional.loading
        if average == "rows":
            importance = rows.counts / rows.counts.mean()
            loading *= importance[:, None, None]
        scale = functional.scale * importance[:, None]
        question.require_support(scale.mean(axis=0))
        functions = np.average(dictionary.unit_functions, axis=0, weights=importance)
        mean = dictionary.standard(dictionary.averaged(loading.mean(axis=0), functions))
        leaning = unidentified.carry(mean)
        if leaning.any():
            raise IdentificationError(
                f"{labels(question.template)[leaning.argmax()]} is not identified: a term that it "
                "moves is constant, or moves only together with others. See the fit's notes."
            )
        return cls(question, by_row, Target(loading, importance), scale)

    def centred(self, scores: np.ndarray) -> np.ndarray:
        """Each unit's scores, less its part of their mean."""
        return scores - self.scale * (scores.sum(axis=0) / self.scale.sum(axis=0))

    def edges(self, scores: np.ndarray) -> np.ndarray:
        """What estimated cut points add, from the part of the scores that is a unit's own
        effect."""
        return self.question.grouping.moving_edges(self.centred(scores))
