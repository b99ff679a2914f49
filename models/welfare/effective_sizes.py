"""Warnings for an estimate that rests on fewer units or clusters than the data seem to have."""

from collections.abc import Sequence

import numpy as np

from ...data.errors import listed
from ...data.formulas.rows import Rows
from ...data.notes import FewUnits, Note
from ...inference.estimation.clusters import Clusters, effective_size
from ...inference.estimation.statistic import FEW_UNITS
from .subgroups import Grouping


def on_unequal_weights(
    weights: np.ndarray, groups: Sequence[object] | None = None
) -> tuple[Note, ...]:
    """A warning if there are enough units, but a few of them hold most of the weight.

    With the labels of some ``groups``, ``weights`` has a row for each, with zeros outside it.
    """
    uneven = (effective_size(weights) < FEW_UNITS) & (np.count_nonzero(weights, -1) >= FEW_UNITS)
    if not uneven.any():
        return ()
    where = f" in group {listed(np.array(groups)[uneven])}" if groups else ""
    message = (
        f"The weights{where} are so unequal that they count as fewer than {FEW_UNITS} units, so "
        "intervals are too narrow. Cap the largest weights."
    )
    return (FewUnits(message),)


def on_subgroup_weights(groups: Grouping, rows: Rows, survey: np.ndarray) -> tuple[Note, ...]:
    """The same for each of an effect's subgroups, or without any for all the units."""
    if not groups.labels or not np.ptp(survey):
        return on_unequal_weights(survey)
    weights = np.zeros((len(groups.labels), len(survey)))
    weights[groups.codes(rows), rows.unit] = survey[rows.unit]
    return on_unequal_weights(weights, groups.labels)


def rows_by_cluster(part: np.ndarray, parts: int, code: np.ndarray) -> np.ndarray:
    """(parts, clusters): how many rows there are. ``part`` and ``code`` number each row's."""
    clusters = code.max() + 1
    return np.bincount(part * clusters + code, minlength=parts * clusters).reshape(parts, -1)


def in_few_clusters(part: np.ndarray, parts: int, clusters: Clusters) -> np.ndarray:
    """Which parts of the rows, each with estimates of its own, lie in far fewer clusters than
    Student's t allows for."""
    few = np.zeros(parts, dtype=bool)
    for code in clusters.codes:
        counts = rows_by_cluster(part, parts, code)
        of_all = min(effective_size(counts.sum(axis=0)), *clusters.counts)
        few |= counts.any(axis=1) & (effective_size(counts) < min(FEW_UNITS, of_all / 2))
    return few
