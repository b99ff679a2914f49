"""What RandomSlopes must know of a whole partitioned panel, to fit its blocks and to check them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ...data.columns.precision import Rounding
from ...data.formulas.design import Design
from ...data.notes import Note
from ...data.out_of_core.partitioned_design import PartitionedDesign
from ...inference.estimation.clustering import ClusterSums
from .focus import Focus
from .least_squares import FEW_MOVERS, informative_units
from .moments import UnitMoments, unit_moments
from .period_shocks import CommonSlopes, notes_of
from .sample import require_constant_and_slope


@dataclass(frozen=True)
class Overview:
    """The whole sample. Each block stands as one unit in ``within`` and ``overall``."""

    design: PartitionedDesign
    within: UnitMoments
    overall: UnitMoments
    weights: np.ndarray
    counts: np.ndarray
    moving: np.ndarray
    """In how many units each term moves."""
    _known: dict[Any, Any] = field(default_factory=dict)
    """Answers that took a pass over the blocks."""

    @classmethod
    def of(cls, design: PartitionedDesign) -> "Overview":
        def summarise(block: Design) -> tuple[Any, ...]:
            moments = unit_moments(block)
            weights = block.rows.weights * block.rows.mean_weight
            mean = np.average(moments.mean - moments.mean[0], 0, moments.counts) + moments.mean[0]
            overall = moments.pooled(np.ones(len(weights)), between=True)
            by_unit = weights, moments.counts
            return mean, moments.pooled_within, overall, moments.moving, moments.rounding, *by_unit

        require_constant_and_slope(design.specimen)
        found = zip(*design.first_pass(summarise), strict=True)
        mean, within, overall, moving, roundings, weights, counts = found
        rows = np.array([each.sum() for each in counts])
        slopes = len(design.specimen.terms) - 1
        rounding = Rounding(
            np.average([each.binary for each in roundings], 0, rows),
            np.average([each.decimal for each in roundings], 0, rows),
        )
        return cls(
            design,
            UnitMoments(rows, np.array(mean), np.array(within), slopes, rounding=rounding),
            UnitMoments(rows, np.array(mean), np.array(overall), slopes, rounding=rounding),
            np.concatenate(weights),
            np.concatenate(counts),
            np.sum(moving, axis=0),
        )

    def focus(self) -> Focus:
        """The tuning of ``penalty="auto"``, which is what it would be in memory."""
        if "focus" not in self._known:

            def each(function: Callable[[UnitMoments], Any]) -> list[Any]:
                return self.design.map(lambda block: function(unit_moments(block)))

            pooled = self.within.pooled_within[self.within.x, self.within.x]
            self._known["focus"] = Focus.of(pooled, self.counts, each)
        found: Focus = self._known["focus"]
        return found

    def movers(self, between: bool) -> np.ndarray:
        """For each slope, the units that inform it."""
        rare = np.flatnonzero(self.moving < FEW_MOVERS)
        if not between or not len(rare):
            return self.moving

        def of_rare_terms(block: Design) -> np.ndarray:
            moments = unit_moments(block)
            return np.stack([moments.mean[:, rare], moments.within[:, rare, rare]], axis=-1)

        if "movers" not in self._known:
            found = np.concatenate(self.design.map(of_rare_terms))
            movers = self.moving.copy()
            for term, (mean, variance) in zip(rare, found.transpose(1, 2, 0), strict=True):
                alone = UnitMoments(self.counts, mean[:, None], variance[:, None, None], 1)
                movers[term] = informative_units(alone, between)[0]
            self._known["movers"] = movers
        return self._known["movers"]

    def least_errors(self, between: bool) -> np.ndarray:
        """For each slope, the standard error at or below which the data have not measured it."""
        constants = 1 if between else len(self.counts)
        too_few_rows = self.counts.sum() <= constants + len(self.moving)
        return np.where(too_few_rows | (self.movers(between) <= 1), np.inf, -1.0)

    def on_periods(self, between: bool) -> tuple[Note, ...]:
        """A warning if clustering by unit is not enough."""
        periods = self.design.periods
        if periods is None:
            return ()
        fit = CommonSlopes.of(self.overall if between else self.within, between)

        def sums(block: Design) -> ClusterSums:
            return reduce(add, (fit.sums(block, periods, part) for part in block.blocks))

        if ("periods", between) not in self._known:
            total = reduce(add, self.design.map(sums))
            self._known["periods", between] = notes_of(total, self.design.specimen)
        return self._known["periods", between]
