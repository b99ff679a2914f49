"""The log density of the story and its gradient, written out for NUTS."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...inference.families.sampler import DirectNuts
from ...inference.posteriors.gradients import Density
from ...inference.posteriors.priors import Flat, Normal, Prior
from .story import CESStory
from .twin import SIDES, Twin, Values, shocks


class Direct(DirectNuts[CESStory]):
    def density(self, story: CESStory, priors: Mapping[str, Prior]) -> Density:
        twin = story.twin
        own = twin.by_variety
        every = {
            **priors,
            **{name: Normal() if name == "variety_effect" else Flat() for name in own},
        }
        start = {f"{side}_scale": priors[f"log_{side}_sd"].parameters()["mu"] for side in SIDES}
        return Density(
            every,
            dict.fromkeys(priors, ()) | dict.fromkeys(own, twin.products.shape),
            partial(_log_density, twin),
            start,
        )


def _log_density(twin: Twin, value: Values) -> tuple[float, dict[str, Any]]:
    (seen, share, price) = twin.grids
    (demand, inverse) = twin.slopes(value)
    gradient = {}
    total = twin.equations @ np.log1p(inverse * demand)
    pulls = []
    for side, residual in zip(
        SIDES, (share + demand[:, None] * price, price - inverse * share), strict=True
    ):
        log_sd = value[f"{side}_scale"]
        log_spread = value[f"log_{side}_spread"]
        (density, gap, variance) = shocks(residual, seen, log_sd)
        precision = np.exp(-2 * log_sd)
        score = (log_sd - value[f"log_{side}_sd"]) * np.exp(-log_spread)
        total += density - score @ score / 2 - len(score) * log_spread
        shrink = score * np.exp(-log_spread)
        gradient[f"{side}_scale"] = (
            precision * (np.vecdot(gap, gap) + seen @ variance) - twin.rows.counts - shrink
        )
        gradient[f"log_{side}_sd"] = shrink.sum()
        gradient[f"log_{side}_spread"] = score @ score - len(score)
        pulls.append(precision * np.vecdot(gap, price if side == "demand" else share))
    jacobian = twin.equations / (1 + inverse * demand)
    by_log_demand = demand * (inverse * jacobian - pulls[0])
    gradient["log_demand_slope"] = by_log_demand.sum()
    gradient["log_omega"] = inverse * (1 - inverse) * (jacobian @ demand + pulls[1].sum())
    if twin.partial:
        gradient["variety_effect"] = value["sigma_spread"] * by_log_demand
        gradient["sigma_spread"] = by_log_demand @ value["variety_effect"]
    return total, gradient
