"""Whether a fit's clusters, and a posterior's survey weights, can bear what is asked of them."""

from dataclasses import replace
from itertools import compress

import numpy as np

from ...data.errors import IdentificationError, listed
from ...data.notes import FewUnits, Note, UnsuitedClusters
from ...inference.estimation.clusters import Clusters, RowParts, is_nested
from ...inference.estimation.statistic import sandwich_error
from ...inference.labelled.flat import flatten, labels
from ...inference.results.record import Record, estimator_of, with_notes
from ..welfare.distribution import effective_count
from ..welfare.survey_checks import informative_weights, unchecked_weights
from . import statistics
from .deconvolution import MOVERS, STAYERS
from .estimators import Deconvolve
from .pairs import Pairs, first_row_before
from .story import StayersStory

FEW_CLUSTERS = 8
"""At a point. With fewer, a 95% interval covers less than about 90%."""
MOSTLY_SHARED = 0.5
"""The part of the steps' variance within clusters below which they move together."""


def with_cluster_checks(record: Record, story: StayersStory) -> Record:
    """Where a store sets the price, all its customers move together. The movers near a point may
    then come from a few stores, however many stores there are."""
    estimator = estimator_of(record, Deconvolve)
    story = story.weighted(estimator.weights)
    found = estimator.fitted(story)[0]
    rows = story.design.rows
    # A unit's first row may lack a cluster, since no pair ends in it.
    first = np.empty(0, int) if story.trend else first_row_before(story.design)
    kept = np.setdiff1d(np.arange(len(rows)), first)
    clusters = Clusters.of(
        story.data, record.cluster, RowParts(rows.positions[kept], rows.unit[kept])
    )

    def counts(codes: np.ndarray, pairs: Pairs, chosen: np.ndarray) -> np.ndarray:
        row = rows.starts[pairs.unit] if pairs.later_row is None else pairs.later_row
        code = codes[np.searchsorted(kept, row)]
        return np.round([effective_count(np.bincount(code, pairs.weight * x)) for x in chosen])

    notes: list[Note] = []
    for name, codes in zip(clusters.names, clusters.codes, strict=True):
        fewest = np.minimum(
            counts(codes, found.movers, found.near), counts(codes, found.stayers, found.quiet)
        )
        thin = [
            f"{count:.0f} at {point:.4g}"
            for point, count in zip(story.at, fewest, strict=True)
            if count < FEW_CLUSTERS
        ]
        if thin:
            message = (
                f"By {name}, the slight movers or the stayers count as few clusters "
                f"({listed(thin)}), so the intervals there are too narrow. Move at= inwards, "
                "widen the bandwidths with a larger alpha=, or use finer clusters."
            )
            notes.append(FewUnits(message))
    if story.pairs.later_row is not None:
        notes += _on_shared_steps(
            clusters, story.pairs, np.searchsorted(kept, story.pairs.later_row)
        )
    return with_notes(record, notes)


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


def on_weights(
    story: StayersStory, weights: np.ndarray, column: str, with_sd: bool
) -> tuple[Note, ...]:
    """The twin's curves are those of the unweighted units. So the deconvolution is done with the
    weights and without, on the same pairs, and compared at each point and over all points."""
    if np.allclose(weights, 1):
        return ()
    try:
        plain = Deconvolve().fitted(story)[0]
    except IdentificationError:
        return unchecked_weights(column)
    movers = replace(plain.movers, weight=weights[plain.movers.unit])
    stayers = replace(plain.stayers, weight=weights[plain.stayers.unit])
    fewest_movers = movers.counts(plain.near).min()
    if fewest_movers < MOVERS[0] or stayers.counts(plain.quiet).min() < STAYERS[0]:
        return unchecked_weights(column)
    without, under = (
        statistics.statistic(each, story.at, story.design, story.controls, None, {})
        for each in (plain, replace(plain, movers=movers, stayers=stayers))
    )
    points = len(story.at)
    compared = ["mean", "sd"] if with_sd else ["mean"]
    size = points * len(compared)
    gaps = (flatten(under.estimate) - flatten(without.estimate))[:size]
    influence = (under.influence() - without.influence())[:, :size]
    names = labels(without.estimate)[:size]
    if points > 1:
        errors = sandwich_error(influence)
        precision = np.where(errors > 0, errors, np.inf) ** -2.0
        averaging = np.repeat(np.eye(len(compared)), points, axis=0) * precision[:, None]
        averaging /= averaging.sum(axis=0).clip(min=1e-300)
        gaps = np.append(gaps, gaps @ averaging)
        influence = np.hstack([influence, np.nan_to_num(influence) @ averaging])
        names += [f"the {name}, on average over the points," for name in compared]
    return informative_weights(column, names, gaps, influence)
