"""The units' own slopes, drawn after the fact from posterior draws of their distribution."""

import numpy as np
import xarray as xr

from ...inference.families.effects import for_whom
from ...inference.labelled.flat import DRAWS, unflatten
from ...inference.resampling.bootstrap import unit_weights
from ...inference.results.estimates import EffectDraws, Estimates
from ...inference.results.record import Effect
from ...inference.running.parallel import parallel_map, slices
from ...inference.running.seeds import stream
from ..welfare.functional import Functional, Question, ask
from .averages import POOLED_GROUPS
from .likelihood import Collapsed
from .posterior import Parameters
from .twin import Twin


def conditional_slopes(
    collapsed: Collapsed, draws: Parameters, part: slice, rng: np.random.Generator | None
) -> np.ndarray:
    """(units, draws, slopes): a draw of each unit's slopes, or without ``rng`` their mean."""
    centre = np.tensordot(collapsed.averages, draws.mean[part], (1, 1))
    slope_sd = draws.slope_sd[part]
    noise_sd = draws.noise_sd[part]
    if slope_sd.ndim == 1:
        # With one scale, the directions of the eigenbasis are independent.
        root = np.sqrt(collapsed.information)[:, None, :]
        variance = 1 / (slope_sd[:, None] ** -2 + root**2 / noise_sd[:, None] ** 2)
        move = collapsed.projection[:, None, :] - root * (centre @ collapsed.vectors)
        move *= variance * root / noise_sd[:, None] ** 2
        if rng is not None:
            move += np.sqrt(variance) * rng.standard_normal(move.shape, np.float32)
        return centre + move @ collapsed.vectors.mT
    # Matheron's rule: draw from the prior, then correct by the gap between real and simulated data.
    directions = collapsed.directions
    seen = collapsed.projection[:, None, :]
    if rng is not None:
        centre = centre + slope_sd * rng.standard_normal(centre.shape)
        seen = seen + noise_sd[:, None] * rng.standard_normal(centre.shape)
    gap = seen - centre @ directions.mT
    for draw, (slopes, noise) in enumerate(zip(slope_sd, noise_sd, strict=True)):
        scaled = directions * slopes**2
        covariance = scaled @ directions.mT + noise**2 * np.eye(len(slopes))
        centre[:, draw] += (scaled.mT @ np.linalg.solve(covariance, gap[:, draw, :, None]))[..., 0]
    return centre


def _batches(collapsed: Collapsed, draws: Parameters) -> list[slice]:
    """A few draws at a time, so that all draws of all units are never held."""
    return slices(len(draws.noise_sd), 2**19 // collapsed.information.size)


def posterior_slopes(twin: Twin, posterior: Estimates) -> xr.Dataset:
    """The posterior mean and standard deviation of each unit's slopes."""
    collapsed = twin.collapsed
    draws = twin.unlabel(posterior)
    seed = posterior.record.seed or 0
    count = len(draws.noise_sd)
    total, squares = np.zeros((2, *collapsed.information.shape))
    for part in _batches(collapsed, draws):
        total += conditional_slopes(collapsed, draws, part, None).sum(axis=1)
    for part in _batches(collapsed, draws):
        slopes = conditional_slopes(collapsed, draws, part, stream(seed, "unit slopes", part.start))
        squares += np.sum((slopes - total[:, None] / count) ** 2, axis=1)
    dims = ("unit", "term")
    coords = {"unit": twin.design.rows.units, "term": twin.slopes}
    return xr.Dataset(
        {"coef": (dims, total / count), "coef_sd": (dims, np.sqrt(squares / count))}, coords
    )


def posterior_effect(
    twin: Twin, posterior: Estimates, effect: Effect, population: bool
) -> EffectDraws:
    assert posterior.draws is not None
    question, functional = ask(effect, twin.design, twin.design.rows.weights)
    draws = twin.unlabel(posterior)
    seed = posterior.record.seed or 0
    values = _effect_draws(question, functional, twin, draws, seed, population)
    by_chain = values.reshape(*(posterior.draws.sizes[dim] for dim in DRAWS), -1)
    return EffectDraws(
        unflatten(by_chain, question.template, DRAWS),
        for_whom(question.description, population),
        question.notes + ((POOLED_GROUPS, *question.if_pooled) if question.grouping.labels else ()),
    )


def _effect_draws(
    question: Question,
    functional: Functional,
    twin: Twin,
    draws: Parameters,
    seed: int,
    population: bool,
) -> np.ndarray:
    """(draws, values). One seed gives every effect the same units' slopes and weights.

    A unit's constant is its mean outcome, less its slopes' part and the mean of its noise. For
    these units alone that noise is drawn. For the population it is not: Dirichlet weights on the
    mean outcomes carry it already, and drawing it too would count it three times over.
    """
    moments = twin.moments
    collapsed = twin.collapsed
    units = len(moments.counts)
    question.require_support(functional.scale.sum(axis=0))
    on_constant = functional.loading[..., 0]
    on_slopes = (
        functional.loading[..., 1:] - on_constant[..., None] * moments.mean[:, None, moments.x]
    )
    level = on_constant * moments.mean[:, -1:]
    if population and question.grouping.edges:
        mean = Parameters(
            *(x.mean(axis=0)[None] for x in (draws.mean, draws.slope_sd, draws.noise_sd))
        )
        typical = level + (conditional_slopes(collapsed, mean, slice(1), None) @ on_slopes.mT)[:, 0]
        net = typical - functional.scale * typical.sum(axis=0) / functional.scale.sum(axis=0)
        level = level + question.grouping.moving_edges(net)

    def batch(part: slice) -> np.ndarray:
        rng = stream(seed, "unit slopes", part.start)
        count = part.stop - part.start
        values = level[:, None] + conditional_slopes(collapsed, draws, part, rng) @ on_slopes.mT
        if population:
            weights = unit_weights("bayesian", count, units, rng)
        else:
            weights = np.ones((count, units))
            sd = np.outer(np.sqrt(twin.noise_variance / moments.counts), draws.noise_sd[part])
            values += rng.normal(0.0, sd)[..., None] * on_constant[:, None]
        return question.ratio(np.einsum("di,idv->dv", weights, values), weights @ functional.scale)

    return np.concatenate(parallel_map(batch, _batches(collapsed, draws), label="Effect"))
