"""An effect, when a unit's demand is what was observed plus its group's response."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.errors import OptionError
from ...data.formulas.design import Design
from ...data.notes import Note
from ...inference.results.record import Effect
from ..welfare import subgroups
from ..welfare.alike import unlike_groups
from ..welfare.effective_sizes import on_subgroup_weights
from ..welfare.functional import Question
from ..welfare.measures import Measure, measure

THROUGH_GROUPS = Note(
    "The subgroups' slopes differ only as far as their units fall in different groups of the model."
)


@dataclass(frozen=True, eq=False)
class Average:
    """Arrays are by unit, subgroup and bound. Under ``by="group"`` the subgroups are the
    model's."""

    question: Question
    by_group: bool
    positions: np.ndarray
    """Of the slopes that the effect needs."""
    observed: np.ndarray
    shift: np.ndarray
    scale: np.ndarray
    survey: np.ndarray
    """Each unit's survey weight."""
    design: Design
    by_row: Measure
    member: np.ndarray
    """(rows, subgroups, 1)."""

    @classmethod
    def of(
        cls, effect: Effect, design: Design, inside: np.ndarray, survey: np.ndarray
    ) -> "Average":
        """``inside`` (groups, units) has the memberships of the model's groups."""
        rows = design.rows
        sizes = inside @ (survey > 0).astype(float)
        by = getattr(effect, "by", None)
        by_row = measure(effect, design)
        count = len(sizes)
        by_group = by == "group"
        if by_group and "group" in rows.columns:
            raise OptionError(
                "by='group' could mean the model's groups or the column. Rename the column."
            )
        by = None if by_group else by
        groups = subgroups.grouping(by, [subgroups.survey(rows, by)], survey)
        member = groups.codes(rows)[:, None, None] == np.arange(len(groups.labels or [0]))[:, None]
        observed = rows.unit_mean(
            member * (by_row.level * design.outcome.evaluate()[:, 0]).T[:, None]
        )
        shift = rows.unit_mean(member[..., None] * by_row.shift.swapaxes(0, 1)[:, None])
        scale = rows.unit_mean(member * np.reshape(by_row.scale, (-1, 1, 1))) * np.ones(
            observed.shape
        )
        uneven = on_subgroup_weights(groups, rows, survey)
        if by_group:
            groups = subgroups.Grouping(None, [str(n + 1) for n in range(len(sizes))], "By group.")
        else:
            sizes = np.count_nonzero(rows.unit_mean(member[..., 0]).T * survey, axis=1)
        question = Question.of(by_row, groups, np.repeat(sizes, len(by_row.level)))
        question = replace(question, notes=question.notes + uneven)
        if by_group:
            question = replace(
                question, template=question.template.assign_coords(group=np.arange(len(sizes)) + 1)
            )
        elif by is not None:
            # Levels are observed, and the model's groups may differ in slope as units do.
            slopes_only = replace(by_row, level=np.zeros_like(by_row.level))
            own: Any = "slopes" if count > 1 else "constant"
            unlike = unlike_groups(design, slopes_only, groups, own)
            question = replace(question, notes=(*question.notes, THROUGH_GROUPS, *unlike))
        positions = np.array(by_row.positions) - 1
        return cls(
            question, by_group, positions, observed, shift, scale, survey, design, by_row, member
        )

    def _among(self, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """(units, values of the effect), from memberships (groups, units)."""
        return (values * inside.T[..., None] if self.by_group else values).reshape(len(values), -1)

    def by_unit(self, coef: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each unit adds to the effect's total, and to its divisor."""
        slopes = inside.T @ coef[:, self.positions]
        values = self.observed + np.vecdot(self.shift, slopes[:, None, None])
        return self._among(values, inside), self._among(self.scale, inside)

    def total_scale(self, inside: np.ndarray) -> np.ndarray:
        """The effect's divisor, as a mean over the units."""
        return self.survey @ self._among(self.scale, inside) / len(self.survey)

    def centred(self, coef: np.ndarray, inside: np.ndarray) -> np.ndarray:
        values, scale = self.by_unit(coef, inside)
        return values - scale * (self.survey @ values / (self.survey @ scale))

    def centred_rows(
        self, coef: np.ndarray, inside: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """From the numbers of some rows to their parts in ``centred``."""
        rows = self.design.rows
        by_row = self.by_row
        slopes = (inside.T @ coef[:, self.positions])[rows.unit]
        outcome = self.design.outcome.evaluate()[:, 0]
        values = (by_row.level * outcome + np.vecdot(by_row.shift, slopes)).T
        scale = np.ones(values.shape) * np.reshape(by_row.scale, (-1, 1))
        totals, divisors = (self.survey @ each for each in self.by_unit(coef, inside))

        def parts(some: np.ndarray) -> np.ndarray:
            unit = rows.unit[some]
            member = self.member[some] / rows.counts[unit, None, None]
            own, own_scale = (
                self._among(member * each[some, None], inside[:, unit]) for each in (values, scale)
            )
            return own - own_scale * totals / divisors

        return parts

    def through_slopes(self, inside: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From the influence on the slopes (any, groups, terms) to that on the total."""
        loading = np.tensordot(inside * self.survey / inside.shape[1], self.shift, 1)

        def on_total(influence: np.ndarray) -> np.ndarray:
            moved = np.einsum("gsbj,igj->igsb", loading, influence[..., self.positions])
            return (moved if self.by_group else moved.sum(axis=1)).reshape(len(influence), -1)

        return on_total

    def under(
        self, coef: np.ndarray, inside: np.ndarray, weights: np.ndarray, edges: np.ndarray
    ) -> np.ndarray:
        """``weights`` include the survey's."""
        values, scale = self.by_unit(coef, inside)
        return self.question.ratio(weights @ (values + edges), weights @ scale)
