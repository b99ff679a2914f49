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
    member: np.ndarray
    """(units, values): the part of a unit's periods that lie in the group."""
    scale: np.ndarray
    """The same, or for an elasticity the unit's mean outcome over those periods times that."""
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

    def moving_edges(self, net: np.ndarray) -> np.ndarray:
        """What to add to each unit's value, so that reweighting also moves quantile cut points."""
        net = net.reshape(len(net), self.template.sizes.get("group", 1), -1)
        added = np.zeros_like(net)
        for edge in self.edges:
            added[:, edge.group] += np.outer(edge.inflow, edge.at_edge @ net[:, edge.group])
        return added.reshape(self.scale.shape)


def functional(effect: Effect, design: Design, weights: np.ndarray) -> Functional:
    """``weights`` has one entry for each unit, and is zero for those that are left out."""
    rows, by_row = design.rows, measure(effect, design)
    groups = subgroups(rows, getattr(effect, "by", None), weights)
    names = groups.labels or ["all"]
    loading = np.empty((len(rows.units), len(names), len(by_row.level), len(design.terms)))
    part, scale = np.empty((2, *loading.shape[:-1]))
    for group in range(len(names)):
        member = groups.codes == group
        part[:, group] = rows.unit_mean(member)[:, None]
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
    notes, sizes = by_row.notes, np.count_nonzero(weights * part[:, :, 0].T, axis=1)
    if groups.labels and np.any(sizes < FEW_UNITS):
        small = listed(np.array(names)[sizes < FEW_UNITS])
        message = f"Group {small} has fewer than {FEW_UNITS} units, so intervals are too narrow."
        notes += (Note(message, IdentificationWarning),)
    coords = {"group": groups.labels} if groups.labels else {}
    coords |= {"bound": ["lower", "upper"]} if len(by_row.level) == 2 else {}
    shape = [len(labels) for labels in coords.values()]
    return Functional(
        loading.reshape(len(loading), -1, len(design.terms)),
        part.reshape(len(part), -1),
        scale.reshape(len(scale), -1),
        by_row.offset,
        xr.Dataset({"effect": (list(coords), np.zeros(shape))}, coords),
        groups.edges,
        f"{by_row.description} {groups.description}".strip(),
        notes,
    )
