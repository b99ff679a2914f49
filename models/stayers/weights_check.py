"""Whether survey weights go with the effects, of which a posterior takes no account."""

from dataclasses import replace

import numpy as np

from ...data.errors import IdentificationError
from ...data.notes import Note
from ...inference.estimation.statistic import sandwich_error
from ...inference.labelled.flat import flatten, labels
from ..welfare.weight_check import informative_weights, unchecked_weights
from . import statistics
from .deconvolution import MOVERS, STAYERS
from .estimators import Deconvolve
from .story import StayersStory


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
        statistics.statistic(each, story.at, story.design, story.pairs, story.controls, None, {})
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
