"""Subgroups of rows, and the error that comes from estimating where quantile groups end."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.errors import DataError, OptionError, listed, require_columns
from ...data.formulas import Use
from ...data.periods import label
from ...data.rows import Rows
from .effects import By, Quantiles

MISSING = "(missing)"
MOST_GROUPS = 200


@dataclass(frozen=True)
class Edge:
    """An estimated cut point at one end of a group.

    When a sample has too many units below the cut, the cut moves down, and units at the edge
    leave the group below it for the one above. Ignoring this understates the standard error of a
    quartile's welfare loss by a fifth or more.
    """

    group: int
    inflow: np.ndarray
    """For each unit: the mass that crosses into the group when that unit counts for more."""
    at_edge: np.ndarray
    """Weights on the group's units that extrapolate a value to the cut."""


@dataclass(frozen=True)
class Subgroups:
    codes: np.ndarray
    """The group of each row."""
    labels: list[str] | None
    """None when there is no grouping."""
    description: str = ""
    edges: tuple[Edge, ...] = ()


def subgroups(rows: Rows, by: By, weights: np.ndarray) -> Subgroups:
    if by is None:
        return Subgroups(np.zeros(len(rows), dtype=int), None)
    return _quantile_groups(rows, by, weights) if isinstance(by, Quantiles) else _levels(rows, by)


def _levels(rows: Rows, by: str) -> Subgroups:
    require_columns([by], rows.columns)
    codes, levels = pd.factorize(rows.values(Use(by)), sort=True)
    continuous = levels.dtype.kind == "f" and len(levels) > 20 and np.any(levels % 1)
    if continuous or len(levels) > MOST_GROUPS:
        raise OptionError(
            f"{by} has {len(levels):,} values, too many to be groups. Use by=hx.Quantiles({by!r})."
        )
    names = [label(level) for level in levels]
    declared = list(np.atleast_1d(rows.columns[by].attrs.get("levels", [])))
    ordered = sorted(names, key=lambda name: declared.index(name) if name in declared else np.inf)
    # Code -1, a missing value, picks the last entry: such rows are a group, not left out.
    codes = np.array([*map(ordered.index, names), len(names)])[codes]
    return Subgroups(codes, ordered + [MISSING] * bool(codes.max() == len(names)), f"By {by}.")


def _quantile_groups(rows: Rows, by: Quantiles, weights: np.ndarray) -> Subgroups:
    value = rows.unit_mean(rows.numbers(by.variable))
    value = np.round(value, 12 - int(np.log10(np.abs(value).max() or 1)))  # keep ties tied
    probabilities = np.arange(1, by.groups) / by.groups - 1e-12
    cuts = np.quantile(value, probabilities, weights=weights, method="inverted_cdf")
    group = np.searchsorted(cuts, value)
    if len(np.unique(group[weights > 0])) < by.groups:
        raise DataError(
            f"{by.variable} has too few distinct unit averages for {by.groups} groups. "
            f"Ask for fewer, or use by={by.variable!r}."
        )
    edges = []
    for below, cut in enumerate(cuts):
        if np.sum(value == cut) > np.sqrt(len(value)) / 2:
            continue  # a cut that sits on a mass of tied units does not move
        excess = (value <= cut) - np.average(value <= cut, weights=weights)
        for side, inflow in ((below, -excess), (below + 1, excess)):
            members = np.flatnonzero((group == side) & (weights > 0))
            edges.append(Edge(side, inflow, _extrapolation(np.abs(value - cut), members, weights)))
    description = (
        f"By quantile group of each unit's mean {by.variable}, "
        f"cut at {listed(f'{cut:.3g}' for cut in cuts)}."
    )
    labels = [f"Q{number + 1}" for number in range(by.groups)]
    return Subgroups(group[rows.unit], labels, description, tuple(edges))


def _extrapolation(distance: np.ndarray, members: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A local linear regression on rank, as weights: it has no bias at a boundary."""
    nearest = members[np.argsort(distance[members], kind="stable")][: int(len(members) ** 0.8)]
    basis = np.vander(
        np.linspace(0, 1, len(nearest)), 2 if len(nearest) > 5 else 1, increasing=True
    )
    root = np.sqrt(weights[nearest])
    at_edge = np.zeros(len(distance))
    at_edge[nearest] = np.linalg.pinv(basis * root[:, None])[0] * root
    return at_edge
