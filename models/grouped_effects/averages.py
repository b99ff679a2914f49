"""An effect, when a unit's demand is what was observed plus its group's response."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...data.errors import OptionError
from ...data.formulas.design import Design
from ...data.notes import Note
from ...inference.results.record import Effect
from ..welfare import subgroups
from ..welfare.alike import unlike_groups
from ..welfare.functional import Question
from ..welfare.measures import measure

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

    @classmethod
    def of(cls, effect: Effect, design: Design, sizes: np.ndarray) -> "Average":
        """``sizes`` counts the units of each of the model's groups."""
        rows = design.rows
        by = getattr(effect, "by", None)
        by_row = measure(effect, design)
        count = len(sizes)
        by_group = by == "group"
        if by_group and "group" in rows.columns:
            raise OptionError(
                "by='group' could mean the model's groups or the column. Rename the column."
            )
        by = None if by_group else by
        groups = subgroups.grouping(by, [subgroups.survey(rows, by)], np.ones(len(rows.units)))
        member = groups.codes(rows)[:, None, None] == np.arange(len(groups.labels or [0]))[:, None]
        observed = rows.unit_mean(
            member * (by_row.level * design.outcome.evaluate()[:, 0]).T[:, None]
        )
        shift = rows.unit_mean(member[..., None] * by_row.shift.swapaxes(0, 1)[:, None])
        scale = rows.unit_mean(member * np.reshape(by_row.scale, (-1, 1, 1))) * np.ones(
            observed.shape
        )
        if by_group:
            groups = subgroups.Grouping(None, [str(n + 1) for n in range(len(sizes))], "By group.")
        else:
            sizes = np.count_nonzero(rows.unit_mean(member[..., 0]), axis=0)
        question = Question.of(by_row, groups, np.repeat(sizes, len(by_row.level)))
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
        return cls(question, by_group, np.array(by_row.positions) - 1, observed, shift, scale)

    def _among(self, values: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """(units, values of the effect), from memberships (groups, units)."""
        return (values * inside.T[..., None] if self.by_group else values).reshape(len(values), -1)

    def by_unit(self, coef: np.ndarray, inside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each unit adds to the effect's total, and to its divisor."""
        slopes = inside.T @ coef[:, self.positions]
        values = self.observed + np.vecdot(self.shift, slopes[:, None, None])
        return self._among(values, inside), self._among(self.scale, inside)

    def centred(self, coef: np.ndarray, inside: np.ndarray) -> np.ndarray:
        values, scale = self.by_unit(coef, inside)
        return values - scale * (values.sum(axis=0) / scale.sum(axis=0))

    def through_slopes(self, influence: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """The influence on the total, from that on the slopes (units, groups, terms)."""
        loading = np.tensordot(inside / inside.shape[1], self.shift, 1)
        moved = np.einsum("gsbj,igj->igsb", loading, influence[..., self.positions])
        return (moved if self.by_group else moved.sum(axis=1)).reshape(len(influence), -1)

    def under(
        self, coef: np.ndarray, inside: np.ndarray, weights: np.ndarray, edges: np.ndarray
    ) -> np.ndarray:
        values, scale = self.by_unit(coef, inside)
        return self.question.ratio(weights @ (values + edges), weights @ scale)
