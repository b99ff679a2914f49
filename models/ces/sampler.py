"""The log density of the story and its gradient, written out for NUTS."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...inference.families.sampler import DirectNuts
from ...inference.labelled.parameters import shapes_of
from ...inference.posteriors.gradients import Density
from ...inference.posteriors.priors import Flat, Normal, Prior
from .story import CESStory
from .twin import SIDES, Twin, Values, shocks


class Direct(DirectNuts[CESStory]):
    def density(self, story: CESStory, priors: Mapping[str, Prior]) -> Density:
        twin = story.twin
        own = {name: Flat() if name.endswith("_scale") else Normal() for name in twin.latent}
        start = {f"{side}_scale": priors[f"log_{side}_sd"].parameters()["mu"] for side in SIDES}
        shapes = dict.fromkeys(priors, ()) | shapes_of(twin.latent)
        return Density({**priors, **own}, shapes, partial(_log_density, twin), start)


def _log_density(twin: Twin, value: Values) -> tuple[float, dict[str, Any]]:
    category = twin.rows.category
    demand, inverse = twin.slopes(value)
    gradient = {}
    total = twin.equations @ np.log1p(inverse[category] * demand)
    pulls = []
    for side in SIDES:
        log_sd = value[f"{side}_scale"]
        log_spread = value[f"log_{side}_spread"]
        density, squares, cross = _shocks(twin, side, demand, inverse, log_sd)
        precision = np.exp(-2 * log_sd)
        score = (log_sd - value[f"log_{side}_sd"]) * np.exp(-log_spread)
        total += density - score @ score / 2 - len(score) * log_spread
        shrink = score * np.exp(-log_spread)
        gradient[f"{side}_scale"] = precision * squares - twin.rows.counts - shrink
        gradient[f"log_{side}_sd"] = shrink.sum()
        gradient[f"log_{side}_spread"] = score @ score - len(score)
        pulls.append(precision * cross)
    jacobian = twin.equations / (1 + inverse[category] * demand)
    by_log_demand = demand * (inverse[category] * jacobian - pulls[0])
    parts = [each.varieties for each in twin.categories]
    by_inverse = [jacobian[part] @ demand[part] + pulls[1][part].sum() for part in parts]
    by_log_omega = inverse * (1 - inverse) * by_inverse
    gradient["log_demand_slope"] = by_log_demand.sum()
    gradient["log_omega"] = by_log_omega.sum()
    spreads = {"sigma_spread": ("variety_effect", by_log_demand)} if twin.partial else {}
    if twin.several:
        spreads["category_spread"] = ("category_effect", np.bincount(category, by_log_demand))
        spreads["omega_spread"] = ("omega_effect", by_log_omega)
    for spread, (effect, by_log) in spreads.items():
        gradient[effect] = value[spread] * by_log
        gradient[spread] = by_log @ value[effect]
    return total, gradient


def _shocks(
    twin: Twin, side: str, demand: np.ndarray, inverse: np.ndarray, log_sd: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """One side's log density; and by variety, its shocks' expected sum of squares, and of products
    with what the slope multiplies."""
    total = 0.0
    squares, cross = np.empty((2, len(log_sd)))
    for (own, seen, share, price), slope in zip(twin.categories, inverse, strict=True):
        residual = share + demand[own, None] * price if side == "demand" else price - slope * share
        density, gap, variance = shocks(residual, seen, log_sd[own])
        total += density
        squares[own] = np.vecdot(gap, gap) + seen @ variance
        cross[own] = np.vecdot(gap, price if side == "demand" else share)
    return total, squares, cross
