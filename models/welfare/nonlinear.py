"""An effect from each row's mean outcome at counterfactual terms, however that mean is made."""

from collections.abc import Callable, Iterable

import numpy as np

from ...data.formulas.design import Design
from ...data.notes import Note
from ...inference.families.effects import for_whom, over_draws, weights_seed
from ...inference.results.estimates import EffectDraws, Estimates, draws_of
from ...inference.results.record import Effect
from .functional import Functional, Question
from .measures import measure
from .subgroups import grouping, survey

SHARED_PARAMETERS = Note(
    "Subgroups differ only through their regressors: they share all parameters."
)
TYPICAL_DRAWS = 20


class Asked:
    """An effect on a design's rows. Values run along its subgroups, and within them its bounds.

    The mean outcome is needed at each of the ``points``, which hold the terms at ``positions``.
    """

    def __init__(
        self,
        design: Design,
        effect: Effect,
        can_be_negative: bool = True,
        survey_weights: np.ndarray | None = None,
    ) -> None:
        self._rows = design.rows
        self._survey = design.rows.weights if survey_weights is None else survey_weights
        by_row = measure(effect, design, can_be_negative=can_be_negative)
        by = getattr(effect, "by", None)
        groups = grouping(by, [survey(self._rows, by)], self._survey)
        functional = Functional.of(by_row, design, groups)
        self.scale = functional.scale
        self.question = Question.of(by_row, groups, functional.sizes(self._survey))
        self.question.require_support(self._survey @ self.scale)
        self._member = groups.codes(self._rows) == np.arange(len(groups.labels or [0]))[:, None]
        self.positions = by_row.positions
        self._weights, self.points = zip(*by_row.points(), strict=True)

    def by_unit(self, means: Iterable[np.ndarray]) -> np.ndarray:
        """(units, values): each unit's mean of the effect's numerator."""
        by_bound = sum(weights * mean for weights, mean in zip(self._weights, means, strict=True))
        by_value = (self._member[:, None] * by_bound).reshape(-1, len(self._rows))
        return self._rows.unit_mean(by_value.T)

    def centred(self, totals: np.ndarray) -> np.ndarray:
        return totals - self.scale * (self._survey @ totals) / (self._survey @ self.scale)

    def value(self, totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Under these weights on the units, times their survey weights."""
        weights = weights * self._survey
        return self.question.ratio(weights @ totals, weights @ self.scale)

    def of_posterior(
        self, posterior: Estimates, population: bool, means: Callable[[int], Iterable[np.ndarray]]
    ) -> EffectDraws:
        """``means`` takes the number of a draw, with all chains end to end."""
        question = self.question
        sizes = draws_of(posterior).sizes
        edges = np.zeros(self.scale.shape)
        if population and question.grouping.edges:
            some = np.linspace(0, sizes["chain"] * sizes["draw"] - 1, TYPICAL_DRAWS).astype(int)
            typical = np.mean([self.by_unit(means(draw)) for draw in some], axis=0)
            edges = question.grouping.moving_edges(self.centred(typical))

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return self.value(self.by_unit(means(draw)) + edges, weights)

        seed = weights_seed(posterior, population)
        values = over_draws(sizes, question.template, len(self.scale), seed, at)
        return EffectDraws(values, for_whom(question.description, population), question.notes)
