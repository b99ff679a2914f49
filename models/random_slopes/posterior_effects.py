"""Effects under a posterior, from the draws of the units' own slopes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from ...data.notes import InformativeWeights, Note
from ...inference.estimation.statistic import sandwich_error
from ...inference.families.effects import for_whom, survey_weights, weights_column
from ...inference.labelled.flat import DRAWS, unflatten
from ...inference.resampling.bootstrap import unit_weights
from ...inference.results.estimates import EffectDraws, Estimates, draws_of
from ...inference.results.record import Effect
from ...inference.running.parallel import parallel_map
from ...inference.running.seeds import stream
from ..welfare.effective_sizes import on_unequal_weights
from ..welfare.functional import Functional, Question, ask
from ..welfare.nonlinear import Asked
from ..welfare.weight_check import FALSE_ALARMS, MATERIAL
from .averages import POOLED_GROUPS
from .censored import censored_mean
from .common_terms import common_loadings
from .least_squares import least_squares
from .twin import Twin
from .unit_slopes import UnitDraws, conditional_slopes

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def posterior_effect(
    twin: Twin, posterior: Estimates, effect: Effect, population: bool
) -> EffectDraws:
    draws = UnitDraws(twin, posterior)
    survey = survey_weights(posterior, twin.design.rows)
    compute = _effect_on_mean if twin.has_level_prior else _linear_effect
    found = compute(draws, posterior, effect, population, survey)
    if (column := weights_column(posterior)) is None:
        return found
    notes = on_unequal_weights(survey) + _on_weights(draws, effect, survey, column, found)
    return found._replace(notes=found.notes + notes)


def _linear_effect(
    draws: UnitDraws, posterior: Estimates, effect: Effect, population: bool, survey: np.ndarray
) -> EffectDraws:
    question, functional = ask(effect, draws.twin.design, survey)
    values = _effect_draws(question, functional, draws, population, survey)
    by_chain = values.reshape(*(draws_of(posterior).sizes[dim] for dim in DRAWS), -1)
    return EffectDraws(
        unflatten(by_chain, question.template, DRAWS),
        for_whom(question.description, population),
        question.notes + ((POOLED_GROUPS, *question.if_pooled) if question.grouping.labels else ()),
    )


def _effect_on_mean(
    draws: UnitDraws, posterior: Estimates, effect: Effect, population: bool, survey: np.ndarray
) -> EffectDraws:
    """From each row's expected outcome, which under censoring is not linear in the slopes.

    As under free levels, demand starts from what was bought and the story says how it moves. Most
    of a welfare effect is that spending, which a story that fits the zeros may well miss. For these
    units alone, the noise in what they bought is drawn.
    """
    twin = draws.twin
    is_censored = twin.likelihood == "censored"
    asked = Asked(twin.design, effect, not is_censored, survey)
    unit = twin.design.rows.unit
    terms = twin.centred_terms
    moving = np.subtract(asked.positions, 1)
    changes = [point - twin.design.matrix[:, asked.positions] for point in asked.points]
    relative_sd = np.sqrt(twin.noise_variance)[unit]
    outcome = twin.design.outcome.evaluate()[:, 0]

    def means(draw: int) -> Iterator[np.ndarray]:
        slopes = draws.kept["unit_coef"][draw].astype(float)[unit]
        fitted = draws.kept["unit_level"][draw][unit] + np.vecdot(terms, slopes)
        if twin.common is not None:
            common = draws.kept["common"][draw]
            fitted += twin.common.moves(common)
            reported = common[: len(twin.common.terms.reported)]
            slopes = np.hstack([slopes, np.tile(reported, (len(slopes), 1))])
        sd = draws.parameters.noise_sd[draw] * relative_sd

        def mean_at(latent: np.ndarray) -> np.ndarray:
            return censored_mean(latent, sd) if is_censored else latent

        if population:
            residual = outcome - mean_at(fitted)
        else:
            again = stream(draws.seed, "outcomes", draw).normal(fitted, sd)
            residual = outcome - (again.clip(min=0) if is_censored else again)
        for change in changes:
            yield residual + mean_at(fitted + np.vecdot(change, slopes[:, moving]))

    found = asked.of_posterior(posterior, population, means)
    notes = (*found.notes, POOLED_GROUPS) if asked.question.grouping.labels else found.notes
    words = " It is of the censored mean." if is_censored else ""
    return EffectDraws(found.draws, found.description + words, notes)


def _effect_draws(
    question: Question,
    functional: Functional,
    draws: UnitDraws,
    population: bool,
    survey: np.ndarray,
) -> np.ndarray:
    """(draws, values), under free levels.

    A unit's constant is its mean outcome, less its slopes' part and the mean of its noise. For
    these units alone that noise is drawn. For the population it is not: Dirichlet weights on the
    mean outcomes carry it already, and drawing it too would count it three times over.
    """
    moments = draws.twin.moments
    units = len(moments.counts)
    scale = survey @ functional.scale
    question.require_support(scale)
    on_constant = functional.loading[..., 0]
    on_slopes = _on_slopes(draws.twin, functional)
    on_common = _on_common(draws.twin, question, functional)

    def from_coefficients(slopes: np.ndarray, common: np.ndarray | None) -> np.ndarray:
        values = slopes @ on_slopes.mT
        if common is not None:
            values += np.stack([each @ common.T for each in on_common], axis=-1)
        return values

    level = on_constant * moments.mean[:, -1:]
    if population and question.grouping.edges:
        common = draws.typical_parameters().common
        typical = level + from_coefficients(draws.typical_slopes(), common)[:, 0]
        net = typical - functional.scale * (survey @ typical) / scale
        level = level + question.grouping.moving_edges(net)

    def batch(part: slice) -> np.ndarray:
        rng = draws.generator(part)
        count = part.stop - part.start
        common = draws.parameters.at(part).common
        values = level[:, None] + from_coefficients(draws.slopes(part, rng), common)
        if population:
            weights = unit_weights("bayesian", count, units, rng)
        else:
            weights = np.ones((count, units))
            values += draws.mean_noise(part, rng)[..., None] * on_constant[:, None]
        weights *= survey
        return question.ratio(np.einsum("di,idv->dv", weights, values), weights @ functional.scale)

    return np.concatenate(parallel_map(batch, draws.batches(), label="Effect"))


def _on_slopes(twin: Twin, functional: Functional) -> np.ndarray:
    """(units, values, slopes): the loadings, once a unit's constant keeps its mean outcome."""
    means = twin.moments.mean[:, None, twin.moments.x]
    return functional.loading[..., 1 : twin.design.own] - functional.loading[..., :1] * means


def _on_common(twin: Twin, question: Question, functional: Functional) -> "list[csr_array]":
    """For each value, the same for the common terms: (units, common terms)."""
    if twin.common is None:
        return []
    loadings = common_loadings(twin.common.terms, question, functional)
    return [
        (each[:, twin.common.kept] - twin.common.means.multiply(on_constant[:, None])).tocsr()
        for each, on_constant in zip(loadings, functional.loading[..., 0].T, strict=True)
    ]


def _on_weights(
    draws: UnitDraws, effect: Effect, survey: np.ndarray, column: str, found: EffectDraws
) -> tuple[Note, ...]:
    """The units' slopes are shrunk towards an unweighted mean. That matters if the weighted mean
    differs (DuMouchel and Duncan 1983), and the units' own rows do not make up for it."""
    twin = draws.twin
    moments = twin.common.terms.roughly_net if twin.common else twin.moments
    # A trace of everyone stands in for a term that moves in none of the units that have weight.
    plain, weighted = (
        least_squares(moments, each, between=False).equations for each in (survey**0, survey + 1e-8)
    )
    gap = (weighted.solution - plain.solution)[1:]
    functional = ask(effect, twin.design, survey)[1]
    on_slopes = (
        _on_slopes(twin, functional) * (survey[:, None] / (survey @ functional.scale))[..., None]
    )
    loading = on_slopes.sum(axis=0).T
    error = sandwich_error((weighted.influence - plain.influence)[:, 1:] @ loading)
    differs = np.abs(gap @ loading) > -ndtri(FALSE_ALARMS / 2 / len(error)) * error

    typical = draws.typical_parameters()
    shifted = replace(typical, mean=typical.mean + np.eye(typical.mean.shape[1], 1) * gap)
    moved = [conditional_slopes(twin.collapsed, each, None)[:, 0] for each in (typical, shifted)]
    bias = np.einsum("ivj,ij->v", on_slopes, moved[0] - moved[1])
    spread = found.draws["effect"].std(DRAWS).values.ravel()
    matters = differs & (np.abs(bias) > MATERIAL * spread)
    if not matters.any():
        return ()
    worst = bias[matters][np.abs(bias[matters]).argmax()]
    message = (
        f"The slopes are related to {column}, but the posterior shrinks them towards their "
        f"unweighted mean, which biases this effect by about {worst:+.2g}. Use "
        f"fit(weights={column!r})."
    )
    return (InformativeWeights(message),)
