"""Subgroups of rows, and the error that comes from estimating where quantile groups end."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...data.columns.periods import label
from ...data.errors import DataError, OptionError, listed, require_columns
from ...data.formulas.parsing import Use
from ...data.formulas.rows import Rows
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
    nearest: np.ndarray
    at_edge: np.ndarray
    """Weights on the group's ``nearest`` units that extrapolate a value to the cut."""


@dataclass(frozen=True)
class Grouping:
    """A rule that gives each row its group, the same in every part of a panel."""

    by: By = None
    labels: list[str] | None = None
    """None when there is no grouping."""
    description: str = ""
    cuts: np.ndarray | None = None
    edges: tuple[Edge, ...] = ()

    def codes(self, rows: Rows) -> np.ndarray:
        if self.by is None or self.labels is None:
            return np.zeros(len(rows), dtype=int)
        if isinstance(self.by, Quantiles):
            return np.searchsorted(np.asarray(self.cuts), survey(rows, self.by))[rows.unit]
        codes, levels = pd.factorize(rows.values(Use(self.by)))
        # Code -1, a missing value, picks the last entry: such rows are a group, not left out.
        return np.array([*(self.labels.index(label(x)) for x in levels), len(self.labels) - 1])[
            codes
        ]

    def moving_edges(self, net: np.ndarray) -> np.ndarray:
        """What to add to the units' centred values, so that reweighting moves the cuts too."""
        added = np.zeros(
            (len(net), len(self.labels or ["all"]), net.shape[1] // len(self.labels or ["all"]))
        )
        for edge in self.edges:
            at_edge = edge.at_edge @ net[edge.nearest].reshape(-1, *added.shape[1:])[:, edge.group]
            added[:, edge.group] += np.outer(edge.inflow, at_edge)
        return added.reshape(net.shape)


def survey(rows: Rows, by: By) -> Any:
    """What ``grouping`` must know of some rows: their units' averages, or their levels."""
    if isinstance(by, Quantiles):
        # Rounded, so that averages that are equal but for rounding error stay tied.
        fraction, exponent = np.frexp(rows.unit_mean(rows.numbers(by.variable)))
        return np.ldexp(fraction.round(12), exponent)
    if by is None:
        return ()
    require_columns([by], rows.columns)
    declared = np.atleast_1d(rows.columns[by].attrs.get("levels", []))
    return _few_levels(by, pd.unique(rows.values(Use(by)))), list(declared)


def grouping(by: By, surveys: list[Any], weights: np.ndarray) -> Grouping:
    """From the survey of each part of a panel, and a weight for each unit."""
    if isinstance(by, Quantiles):
        return _quantile_groups(by, np.concatenate(surveys), weights)
    if by is None:
        return Grouping()
    codes, levels = pd.factorize(np.concatenate([each for each, _ in surveys]), sort=True)
    declared = surveys[0][1]
    names = sorted(
        map(label, _few_levels(by, levels)),
        key=lambda name: declared.index(name) if name in declared else np.inf,
    )
    if np.any(codes < 0):
        names = [*names, MISSING]
    return Grouping(by, names, f"By {by}.")


def _few_levels(by: str, levels: np.ndarray) -> np.ndarray:
    continuous = levels.dtype.kind == "f" and len(levels) > 20 and np.any(levels % 1 > 0)
    if continuous or len(levels) > MOST_GROUPS:
        raise OptionError(f"{by} has too many values to be groups. Use by=hx.Quantiles({by!r}).")
    return levels


def _quantile_groups(by: Quantiles, value: np.ndarray, weights: np.ndarray) -> Grouping:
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
            nearest = members[np.argsort(np.abs(value[members] - cut), kind="stable")]
            nearest = nearest[: int(len(members) ** 0.8)]
            edges.append(Edge(side, inflow, nearest, _extrapolation(weights[nearest])))
    description = (
        f"By quantile group of each unit's mean {by.variable}, "
        f"cut at {listed(f'{cut:.3g}' for cut in cuts)}."
    )
    return Grouping(by, [f"Q{n + 1}" for n in range(by.groups)], description, cuts, tuple(edges))


def _extrapolation(weights: np.ndarray) -> np.ndarray:
    """A linear regression on rank, read off at the first, which has no bias at a boundary."""
    basis = np.vander(
        np.linspace(0, 1, len(weights)), 2 if len(weights) > 5 else 1, increasing=True
    )
    return np.linalg.pinv(basis * np.sqrt(weights)[:, None])[0] * np.sqrt(weights)
