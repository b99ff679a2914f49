"""The log density of the story and its gradient, written out for NUTS."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...inference.families.sampler import DirectNuts
from ...inference.posteriors.gradients import Density
from ...inference.posteriors.priors import Prior
from .probits import both_below, both_below_gradient
from .story import TreatmentStory
from .twin import Twin, Values, components


class Direct(DirectNuts[TreatmentStory]):
    def density(self, story: TreatmentStory, priors: Mapping[str, Prior]) -> Density:
        return Density(priors, story.twin.shapes, partial(_log_density, story.twin), {})


def _log_density(twin: Twin, value: Values) -> tuple[float, dict[str, Any]]:
    """The components' derivatives come from one pass in complex numbers, a step for each
    parameter."""
    names = [name for name in value if name != "index"]
    ends = np.cumsum([0, *(np.size(value[name]) for name in names)])
    steps = 1e-30j * np.eye(ends[-1])
    moved = {
        n: value[n] + steps[:, ends[k] : ends[k + 1]].reshape(-1, *np.shape(value[n]))
        for k, n in enumerate(names)
    }
    table = np.array(components(moved)[:6])
    parts = list(table[:, 0].real)
    total = 0.0
    pulls = np.empty(table[:, 0].shape)
    gradient: dict[str, Any] = {"index": np.zeros(twin.terms.shape[1:])}
    for arm, inside in enumerate(twin.arms):
        (first, second, correlation) = twin.arguments(value, parts, arm, inside)
        signs = 2 * twin.units.outcome[inside] - 1
        chance = both_below(first, second, correlation)
        mixed = (chance @ parts[0][arm])[:, None]
        by_first, by_second, by_correlation = (
            x * parts[0][arm] / mixed for x in both_below_gradient(first, second, correlation)
        )
        before = by_first * signs[:, :1] / parts[2][arm]
        after = by_second * signs[:, 1:] / parts[4][arm]
        by_unit = (
            chance / mixed,
            -before,
            -by_first * first / parts[2][arm],
            -after,
            -by_second * second / parts[4][arm],
        )
        pulls[:, arm] = [*(x.sum(axis=0) for x in by_unit), signs.prod(axis=1) @ by_correlation]
        total += np.log(mixed).sum()
        if "index" in value:
            gradient["index"] -= [
                x.sum(axis=1) @ twin.terms[inside, t] for t, x in enumerate((before, after))
            ]
    flat = np.einsum("qpac,qac->p", table.imag, pulls) * 1e30
    return total, gradient | {name: flat[ends[k] : ends[k + 1]] for k, name in enumerate(names)}
