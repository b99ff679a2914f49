"""An effect as a ratio of averages over units, linear in each unit's coefficients."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, listed
from ...data.formulas.design import Design
from ...data.notes import FewUnits, Note
from ...inference.estimation.statistic import FEW_UNITS
from ...inference.labelled.flat import labels
from ...inference.results.record import Effect
from .alike import unlike_groups
from .measures import Measure, measure
from .subgroups import Grouping, grouping, survey


@dataclass(frozen=True)
class Functional:
    """The effect is ``mean(loading_i @ coef_i) / mean(scale_i)``, plus its question's offset.

    ``loading_i`` is the a_i of Chernozhukov, Deaner, Gao, Hausman and Newey (2023): the unit's time
    average of weighted counterfactual regressors. Every unit counts once, however many rows it has.
    """

    loading: np.ndarray
    """(units, values, terms), with a value for each group and bound."""
    member: np.ndarray
    """(units, values): the part of a unit's periods that lie in the group."""
    scale: np.ndarray
    """The same, or for an elasticity the unit's mean outcome over those periods times that."""
    by_row: Measure
    """What these are the units' averages of."""

    @classmethod
    def of(cls, by_row: Measure, design: Design, groups: Grouping) -> "Functional":
        rows = design.rows
        codes = groups.codes(design.rows)
        shape = (len(rows.units), len(groups.labels or ["all"]), len(by_row.level))
        loading = np.empty((*shape, len(design.terms)))
        part, scale = np.empty((2, *shape))
        for group in range(shape[1]):
            member = codes == group
            part[:, group] = rows.unit_mean(member)[:, None]
            scale[:, group] = rows.unit_mean(member * by_row.scale)[:, None]
            for bound, (level, shift) in enumerate(zip(by_row.level, by_row.shift, strict=True)):
                loading[:, group, bound] = rows.unit_sum(
                    design.matrix, member * level / rows.counts[rows.unit]
                )
                loading[:, group, bound, by_row.positions] += rows.unit_mean(
                    member[:, None] * shift
                )
        flat = (shape[0], shape[1] * shape[2])
        return cls(loading.reshape(*flat, -1), part.reshape(flat), scale.reshape(flat), by_row)

    def sizes(self, weights: np.ndarray) -> np.ndarray:
        """How many units count for each value."""
        return np.count_nonzero(weights[:, None] * self.member, axis=0)


@dataclass(frozen=True)
class Question:
    """What is the same for all units: the labels of an effect's values, and its words."""

    template: xr.Dataset
    grouping: Grouping
    offset: float
    description: str
    notes: tuple[Note, ...]
    if_pooled: tuple[Note, ...] = ()
    """Warnings for an estimator that gives all subgroups the same slopes."""
    if_one_constant: tuple[Note, ...] = ()
    """For one that gives them the same constant too."""

    @classmethod
    def of(cls, by_row: Measure, groups: Grouping, sizes: np.ndarray) -> "Question":
        coords = {"group": groups.labels} if groups.labels else {}
        coords |= {"bound": ["lower", "upper"]} if len(by_row.level) == 2 else {}
        notes = by_row.notes
        few = sizes[:: len(by_row.level)] < FEW_UNITS
        if groups.labels and few.any():
            small = listed(np.array(groups.labels)[few])
            message = (
                f"Group {small} has fewer than {FEW_UNITS} units, so intervals are too narrow."
            )
            notes += (FewUnits(message),)
        zeros = np.zeros([len(each) for each in coords.values()])
        template = xr.Dataset({"effect": (list(coords), zeros)}, coords)
        description = f"{by_row.description} {groups.description}".strip()
        return cls(template, groups, by_row.offset, description, notes)

    def require_support(self, scale: np.ndarray) -> None:
        if np.any(scale <= 0):
            raise IdentificationError(
                f"There is no {listed(np.array(labels(self.template))[scale <= 0])} to estimate: "
                "no unit is left there, or the mean outcome is not positive."
            )

    def ratio(self, totals: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The effect from weighted sums; NaN for a group with no weight."""
        return totals / np.where(scale != 0, scale, np.nan) + self.offset


def ask(effect: Effect, design: Design, weights: np.ndarray) -> tuple[Question, Functional]:
    """``weights`` has one entry for each unit, and is zero for those that are left out."""
    by_row = measure(effect, design)
    by = getattr(effect, "by", None)
    groups = grouping(by, [survey(design.rows, by)], weights)
    functional = Functional.of(by_row, design, groups)
    question = Question.of(by_row, groups, functional.sizes(weights))
    if within_units := unlike_groups(design, by_row, groups, own="slopes"):
        return replace(question, notes=question.notes + within_units), functional
    if_pooled = unlike_groups(design, by_row, groups, own="constant")
    if_one_constant = if_pooled or unlike_groups(design, by_row, groups, own="nothing")
    return replace(question, if_pooled=if_pooled, if_one_constant=if_one_constant), functional
