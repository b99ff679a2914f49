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
from .twin import BY_CATEGORY, SIDES, Twin, Values, shocks


class Direct(DirectNuts[CESStory]):
    def density(self, story: CESStory, priors: Mapping[str, Prior]) -> Density:
        twin = story.twin
        own = {name: Normal() if name == "variety_effect" else Flat() for name in twin.latent}
        start = {f"{side}_scale": priors[f"log_{side}_sd"].parameters()["mu"] for side in SIDES}
        if twin.several:
            start |= {x: priors[mean].parameters()["mu"] for x, (mean, _) in BY_CATEGORY.items()}
        shapes = dict.fromkeys(priors, ()) | shapes_of(twin.latent)
        return Density({**priors, **own}, shapes, partial(_log_density, twin), start)


def _log_density(twin: Twin, value: Values) -> tuple[float, dict[str, Any]]:
    category = twin.rows.category
    demand, inverse = twin.slopes(value)
    gradient: dict[str, Any] = {}

    def hierarchy(name: str, mean: str, log_spread: str, from_data: np.ndarray) -> float:
        """The density of normal values. It fills in their gradient, their mean's and their sd's."""
        score = (value[name] - value[mean]) * np.exp(-value[log_spread])
        shrink = score * np.exp(-value[log_spread])
        gradient[name] = from_data - shrink
        gradient[mean] = shrink.sum()
        gradient[log_spread] = score @ score - len(score)
        return -score @ score / 2 - len(score) * value[log_spread]

    total = twin.equations @ np.log1p(inverse[category] * demand)
    pulls = []
    for side in SIDES:
        log_sd = value[f"{side}_scale"]
        density, squares, cross = _shocks(twin, side, demand, inverse, log_sd)
        precision = np.exp(-2 * log_sd)
        by_scale = precision * squares - twin.rows.counts
        total += density + hierarchy(
            f"{side}_scale", f"log_{side}_sd", f"log_{side}_spread", by_scale
        )
        pulls.append(precision * cross)
    jacobian = twin.equations / (1 + inverse[category] * demand)
    by_log_demand = demand * (inverse[category] * jacobian - pulls[0])
    parts = [each.varieties for each in twin.categories]
    by_inverse = [jacobian[part] @ demand[part] + pulls[1][part].sum() for part in parts]
    by_log_omega = inverse * (1 - inverse) * by_inverse
    if twin.several:
        by_category = np.bincount(category, by_log_demand), by_log_omega
        for (name, (mean, spread)), from_data in zip(BY_CATEGORY.items(), by_category, strict=True):
            total += hierarchy(name, mean, f"log_{spread}", from_data)
    else:
        gradient["log_demand_slope"] = by_log_demand.sum()
        gradient["log_omega"] = by_log_omega[0]
    if twin.partial:
        gradient["variety_effect"] = value["sigma_spread"] * by_log_demand
        gradient["sigma_spread"] = by_log_demand @ value["variety_effect"]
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
