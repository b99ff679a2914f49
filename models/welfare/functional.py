"""An effect as a ratio of averages over units, linear in each unit's coefficients."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...data.design import Design
from ...data.errors import IdentificationError, IdentificationWarning, listed
from ...inference.record import Effect
from ...inference.statistic import Note
from .measures import measure
from .subgroups import Edge, subgroups

FEW_UNITS = 20


@dataclass(frozen=True)
class Functional:
    """``mean(loading_i @ coef_i) / mean(scale_i) + offset``, for each group and bound.

    ``loading_i`` is the a_i of Chernozhukov, Deaner, Gao, Hausman and Newey (2023): the unit's time
    average of weighted counterfactual regressors. Every unit counts once, however many rows it has.
    """

    loading: np.ndarray
    """(units, values, terms)"""
    scale: np.ndarray
    """(units, values): the part of a unit's periods in the group, or its share in them."""
    offset: float
    template: xr.Dataset
    """The labels of the values."""
    edges: tuple[Edge, ...]
    description: str
    notes: tuple[Note, ...]

    def ratio(self, totals: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The effect from ``weights @ (loading @ coef)``; NaN for a group with no weight."""
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = weights @ self.scale
            return np.where(scale != 0, totals / scale, np.nan) + self.offset

    def net(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each unit's ``loading @ coef`` less its part of the average."""
        return values - self.scale * (weights @ values) / (weights @ self.scale)

    def moving_edges(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """What to add to each unit's value, so that reweighting also moves quantile cut points."""
        groups = self.template.sizes.get("group", 1)
        net = self.net(values, weights).reshape(len(values), groups, -1)
        added = np.zeros_like(net)
        for edge in self.edges:
            added[:, edge.group] += np.outer(edge.inflow, edge.at_edge @ net[:, edge.group])
        return added.reshape(values.shape)


def functional(effect: Effect, design: Design, weights: np.ndarray) -> Functional:
    """``weights`` has one entry for each unit, and is zero for those that are left out."""
    rows, by_row = design.rows, measure(effect, design)
    groups = subgroups(rows, getattr(effect, "by", None), weights)
    names = groups.labels or ["all"]
    loading = np.empty((len(rows.units), len(names), len(by_row.level), len(design.terms)))
    scale, sizes = np.empty(loading.shape[:-1]), np.empty(len(names))
    for group in range(len(names)):
        member = groups.codes == group
        sizes[group] = np.count_nonzero(rows.unit_mean(member) * weights)
        scale[:, group] = rows.unit_mean(member * by_row.scale)[:, None]
        for bound, (level, shift) in enumerate(zip(by_row.level, by_row.shift, strict=True)):
            loading[:, group, bound] = rows.unit_mean((member * level)[:, None] * design.matrix)
            loading[:, group, bound, by_row.positions] += rows.unit_mean(member[:, None] * shift)

    empty = weights @ scale[:, :, 0] <= 0
    if empty.any():
        where = f" in group {listed(np.array(names)[empty])}" if groups.labels else ""
        raise IdentificationError(
            f"There is no effect to estimate{where}: no unit is left, or none has a positive "
            f"{design.outcome.labels[0]}."
        )
    notes = by_row.notes
    if groups.labels and np.any(sizes < FEW_UNITS):
        small = listed(np.array(names)[sizes < FEW_UNITS])
        message = f"Group {small} has fewer than {FEW_UNITS} units, so intervals are too narrow."
        notes += (Note(message, IdentificationWarning),)
    coords = {"group": groups.labels} if groups.labels else {}
    coords |= {"bound": ["lower", "upper"]} if len(by_row.level) == 2 else {}
    shape = [len(labels) for labels in coords.values()]
    return Functional(
        loading.reshape(len(loading), -1, len(design.terms)),
        scale.reshape(len(scale), -1),
        by_row.offset,
        xr.Dataset({"effect": (list(coords), np.zeros(shape))}, coords),
        groups.edges,
        f"{by_row.description} {groups.description}".strip(),
        notes,
    )
