"""Whether the clusters can measure the errors at each point."""

from itertools import compress

import numpy as np

from ...data.errors import listed
from ...data.notes import FewUnits, Note, UnsuitedClusters
from ...inference.estimation.clusters import Clusters, is_nested
from ..welfare.distribution import effective_count
from .deconvolution import Deconvolution
from .pairs import Pairs

FEW_CLUSTERS = 8
"""At a point. With fewer, a 95% interval covers less than about 90%."""
MOSTLY_SHARED = 0.5
"""The part of the steps' variance within clusters below which they move together."""


def on_clusters(
    clusters: Clusters, kept: np.ndarray, pairs: Pairs, found: Deconvolution, at: np.ndarray
) -> tuple[Note, ...]:
    """Where a store sets the price, all its customers move together. The movers near a point may
    then come from a few stores, however many stores there are. ``kept`` are the design's rows that
    the clusters number."""

    def place(some: Pairs) -> np.ndarray:
        if some.later_row is None:
            return np.searchsorted(clusters.unit, some.unit)
        return np.searchsorted(kept, some.later_row)

    def counts(codes: np.ndarray, some: Pairs, chosen: np.ndarray) -> np.ndarray:
        code = codes[place(some)]
        return np.round([effective_count(np.bincount(code, some.weight * x)) for x in chosen])

    notes: list[Note] = []
    for name, codes in zip(clusters.names, clusters.codes, strict=True):
        fewest = np.minimum(
            counts(codes, found.movers, found.near), counts(codes, found.stayers, found.quiet)
        )
        thin = [
            f"{count:.0f} at {point:.4g}"
            for point, count in zip(at, fewest, strict=True)
            if count < FEW_CLUSTERS
        ]
        if thin:
            message = (
                f"By {name}, the slight movers or the stayers count as few clusters "
                f"({listed(thin)}), so the intervals there are too narrow. Move at= inwards, "
                "widen the bandwidths with a larger alpha=, or use finer clusters."
            )
            notes.append(FewUnits(message))
    return (*notes, *_on_shared_steps(clusters, pairs, place(pairs)))


def _on_shared_steps(clusters: Clusters, pairs: Pairs, place: np.ndarray) -> list[Note]:
    """A store's price in one week ends one pair and begins the next for all its customers, which
    links the clusters of adjacent weeks. ``place`` is each pair's among the clusters' rows."""
    notes: list[Note] = []
    wholes = list(compress(clusters.codes, clusters.hold_units))
    for name, codes in zip(clusters.names, clusters.codes, strict=True):
        if any(is_nested(codes, whole) for whole in wholes):
            continue
        code = np.unique(codes[place], return_inverse=True)[1]
        within = pairs.step - (np.bincount(code, pairs.step) / np.bincount(code))[code]
        if within @ within < MOSTLY_SHARED * (len(code) - code.max() - 1) * pairs.step.var():
            message = (
                f"The regressor moves alike within each {name}, and adjacent pairs share a period, "
                "so these clusters are not independent and the intervals are too narrow. Cluster "
                "by a column that keeps all periods together, such as the store."
            )
            notes.append(UnsuitedClusters(message))
    return notes
