"""A Gibbs sampler for the story: groups given the regressions, and regressions given the groups."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ...inference.families.sampler import Gibbs
from ...inference.posteriors.chains import (
    Chain,
    State,
    normal_moments,
    random_walk,
    scale_given_squares,
)
from ...inference.posteriors.priors import Prior, horseshoe_sd
from ...inference.running.run import Run
from .story import GroupedStory
from .twin import CONCENTRATION, Twin

SHAKEN = 0.1
"""The part of the units that each chain starts in a random group."""


def _normal(precision: np.ndarray, target: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A draw for each of a stack of precisions, with mean ``solve(precision, target)``."""
    noise = np.vecdot(np.linalg.cholesky(precision), rng.standard_normal(target.shape)[:, None])
    return np.linalg.solve(precision, (target + noise)[..., None])[..., 0]


def chain(
    twin: Twin, priors: Mapping[str, Prior], start: np.ndarray, rng: np.random.Generator
) -> Iterator[State]:
    from ...inference.posteriors.horseshoe import likely_partners, move_local_scales

    cube = twin.cube
    groups = twin.groups
    slopes_shape, (_, periods) = twin.shapes
    member = np.where(rng.random(len(start)) < SHAKEN, rng.integers(groups, size=len(start)), start)
    value: dict[str, Any] = {
        n: priors[n].draw(rng, ()) for n in ("global_scale", "slab", "noise_sd")
    }
    value["noise_sd"] = scale_given_squares(
        priors["noise_sd"],
        value["noise_sd"],
        cube.grams[:, -1, -1].sum() / 4,
        cube.free_rows.sum(),
        rng,
    )
    local = np.ones(slopes_shape)
    scale = np.append(cube.scale[:-1], 1)
    centre, precision = normal_moments(priors["level"])
    partners = likely_partners(cube.grams.sum(axis=0)[:-1, :-1])
    while True:
        inside = member == np.arange(groups)[:, None]
        variance = value["noise_sd"] ** 2
        dummies, cross, values = cube.sums(inside / variance)
        cross = cross / scale
        values = values / np.outer(scale, scale)
        # The levels are integrated out while the slopes and their scales move.
        dummies += precision * np.eye(periods)
        cross[..., -1] += precision * (centre - cube.centre[-1])
        within = values - cross.mT @ np.linalg.solve(dummies, cross)
        within = within.sum(axis=0, keepdims=True) if twin.common else within
        gram = np.ascontiguousarray(within[:, :-1, :-1])
        target = within[:, -1, :-1]
        prior = horseshoe_sd(local, value["global_scale"], value["slab"]) ** -2
        slopes = _normal(gram + prior[..., None] * np.eye(slopes_shape[1]), target, rng)
        for n, own in enumerate(slopes):
            scales = value["global_scale"], value["slab"]
            move_local_scales(
                gram[n], target[n] - gram[n] @ own, own, local[n], scales, partners, rng
            )
        local = _shared_scales(value, priors, slopes, local, rng)
        level = (
            _normal(dummies, cross[..., -1] - np.vecdot(cross[..., :-1], slopes[:, None]), rng)
            + cube.centre[-1]
        )
        weight = rng.dirichlet(CONCENTRATION + inside.sum(axis=1))

        coef = slopes / scale[:-1] * np.ones((groups, 1))
        squares = cube.squares(coef, level - (coef @ cube.centre[:-1])[:, None])
        total = squares[inside.T].sum()
        value["noise_sd"] = scale_given_squares(
            priors["noise_sd"], value["noise_sd"], total, cube.free_rows.sum(), rng
        )
        odds = np.log(weight) - squares / (2 * value["noise_sd"] ** 2)
        member = np.argmax(odds - np.log(rng.standard_exponential(odds.shape)), axis=1)
        yield value | {"slopes": slopes, "level": level, "weight": weight}


def _shared_scales(
    value: dict[str, Any],
    priors: Mapping[str, Prior],
    slopes: np.ndarray,
    local: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move the slab and the global scale; then the global one against the local, which it
    returns."""

    def fit(global_scale: float, slab: float) -> float:
        sd = horseshoe_sd(local, global_scale, slab)
        return -np.sum(np.log(sd) + (slopes / sd) ** 2 / 2)

    step = 2 / np.sqrt(local.size)
    shared = priors["global_scale"]
    value["slab"] = random_walk(
        priors["slab"], value["slab"], lambda x: fit(value["global_scale"], x), 0.8, rng
    )
    value["global_scale"] = random_walk(
        shared, value["global_scale"], lambda x: fit(x, value["slab"]), step, rng
    )
    product = local * value["global_scale"]
    value["global_scale"] = random_walk(
        shared,
        value["global_scale"],
        lambda x: -np.log(product / x + x / product).sum(),
        1.5 * step,
        rng,
    )
    return product / value["global_scale"]


class MixtureGibbs(Gibbs[GroupedStory]):
    def chain(self, story: GroupedStory, priors: Mapping[str, Prior], run: Run) -> Chain:
        return partial(chain, story.twin, priors, story.pivot(run).grouping.member)
