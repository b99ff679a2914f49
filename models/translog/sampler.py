"""NUTS on the density whose gradient ``gradient`` writes out."""

from collections.abc import Mapping

import numpy as np

from ...inference.families.sampler import DirectNuts
from ...inference.posteriors.gradients import Density
from ...inference.posteriors.priors import Flat, Prior
from .gradient import LogDensity
from .story import TranslogStory


class Direct(DirectNuts[TranslogStory]):
    def density(self, story: TranslogStory, priors: Mapping[str, Prior]) -> Density:
        twin = story.twin
        own, pinned = story.rough
        level = priors["level"].parameters()["mu"]
        terms = np.column_stack([np.ones(len(own)), twin.basis])
        weighted = terms.T * (4 * pinned)
        coef = np.linalg.solve(weighted @ terms + np.eye(len(weighted)), weighted @ (own - level))
        start = {"product_effect": pinned * own, "level": level + coef[0], "curve": coef[1:]}
        shapes = twin.shapes | {"product_effect": twin.share.shape}
        rest = LogDensity(twin.sums, twin.basis, pinned)
        return Density({**priors, "product_effect": Flat()}, shapes, rest, start)
