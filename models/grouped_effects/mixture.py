"""A unit's outcomes as one PyMC distribution, with its group summed out."""

import numpy as np

from ...inference.running import imports
from ...inference.running.imports import Tensor


def observe_mixture(
    name: str, weight: Tensor, expected: Tensor, noise_sd: Tensor, seen: Tensor, outcome: np.ndarray
) -> Tensor:
    """``expected`` is (units, groups, periods). Where a unit is not ``seen``, its outcome is zero,
    in the data and in every draw."""
    return imports.pymc().CustomDist(
        name,
        weight,
        expected,
        noise_sd,
        seen,
        dist=_draw,
        logp=_log_density,
        signature="(g),(g,t),(),(t)->(t)",
        observed=outcome,
        dims=("unit", "time"),
    )


def _draw(weight: Tensor, expected: Tensor, noise_sd: Tensor, seen: Tensor, size: Tensor) -> Tensor:
    pm = imports.pymc()
    group = pm.Categorical.dist(weight, shape=expected.shape[:-2])
    is_own = pm.math.eq(group[..., None], imports.tensor().arange(weight.shape[-1]))
    return seen * pm.Normal.dist((is_own[..., None] * expected).sum(axis=-2), noise_sd[..., None])


def _log_density(
    outcome: Tensor, weight: Tensor, expected: Tensor, noise_sd: Tensor, seen: Tensor
) -> Tensor:
    pm = imports.pymc()
    by_row = pm.logp(pm.Normal.dist(expected, noise_sd[..., None, None]), outcome[..., None, :])
    by_group = pm.math.log(weight) + (seen[..., None, :] * by_row).sum(axis=-1)
    return imports.tensor().logsumexp(by_group, axis=-1)
