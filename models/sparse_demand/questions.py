"""An effect as this family needs it: each unit's loadings, and what their total is divided by."""

from dataclasses import dataclass, replace

import numpy as np

from ...data.errors import IdentificationError
from ...inference.labelled.flat import labels
from ...inference.results.record import Effect
from ..welfare.functional import Functional, Question
from ..welfare.measures import STEP, measure
from ..welfare.subgroups import grouping, survey
from .dictionary import Collinear, Dictionary
from .story import SparseStory
from .target import Target

OUTSIDE = 0.02
"""The part of the rows whose counterfactual may leave the observed range without a warning."""
WIDE_STEP = 0.1
"""Of a derivative in logs. A learner may be a step function, so its own is wide."""


@dataclass(frozen=True, eq=False)
class Asked:
    question: Question
    target: Target
    scale: np.ndarray
    """(units, values), weighted like the loadings."""
    weights: np.ndarray
    """One survey weight for each unit."""

    @classmethod
    def of(
        cls,
        effect: Effect,
        story: SparseStory,
        dictionary: Dictionary,
        weights: np.ndarray,
        unidentified: Collinear,
        smooth: bool = True,
    ) -> "Asked":
        design = dictionary.design
        rows = design.rows
        by = getattr(effect, "by", None)
        by_row = measure(effect, design, STEP if smooth else WIDE_STEP, OUTSIDE)
        groups = grouping(by, [survey(rows, by)], weights)
        functional = Functional.of(by_row, design, groups)
        question = Question.of(by_row, groups, functional.sizes(weights))
        if story.own_control:
            description = f"{question.description} Each row keeps its own control."
            question = replace(question, description=description)
        importance = weights
        if story.average == "rows":
            importance = weights * rows.counts / np.mean(weights * rows.counts)
        loading = functional.loading
        loading *= importance[:, None, None]
        scale = functional.scale * importance[:, None]
        question.require_support(scale.mean(axis=0))
        member = groups.codes(rows) == np.arange(len(groups.labels or [0]))[:, None]
        target = Target(design, by_row, member, importance, loading, importance, story.own_control)
        leaning = unidentified.carry(target.mean_loading(dictionary))
        if leaning.any():
            raise IdentificationError(
                f"{labels(question.template)[leaning.argmax()]} is not identified: a term that it "
                "moves is constant, or moves only together with others. See the fit's notes."
            )
        return cls(question, target, scale, weights)

    def centred(self, scores: np.ndarray) -> np.ndarray:
        """Each unit's scores, less its part of their mean."""
        return scores - self.scale * (scores.sum(axis=0) / self.scale.sum(axis=0))

    def edges(self, scores: np.ndarray) -> np.ndarray:
        """What estimated cut points add, from the part of the scores that is a unit's own
        effect."""
        weights = self.weights[:, None]
        unweighted = self.centred(scores) / np.where(weights > 0, weights, 1.0)
        return weights * self.question.grouping.moving_edges(unweighted)

    def scale_by_row(self) -> np.ndarray:
        by_row = self.target.by_row
        return self.target.by_value(np.broadcast_to(by_row.scale, by_row.level.shape))
