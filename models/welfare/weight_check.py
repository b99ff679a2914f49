"""Whether survey weights go with parameters that a posterior has estimated without them.

A weighted effect averages the units by their weights. That is enough if the weights say nothing
about demand beyond what the model knows. If they do, a weighted fit differs from an unweighted
one by more than chance (DuMouchel and Duncan 1983), and the effect is off by about as much.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from ...data.errors import listed
from ...data.formulas.design import Design
from ...data.formulas.rows import Rows
from ...data.notes import InformativeWeights, Note
from ...inference.estimation.statistic import sandwich_error
from ...inference.labelled.flat import DRAWS, flatten, labels
from ...inference.results.estimates import EffectDraws
from .effective_sizes import on_subgroup_weights
from .nonlinear import Asked

FALSE_ALARMS = 0.01
"""The chance of a warning when the weights are unrelated to the errors."""
MATERIAL = 0.3
"""In posterior standard deviations. With a smaller bias, a 95% interval still covers 94%."""


def regression_gaps(
    regressors: np.ndarray,
    outcome: np.ndarray,
    rows: Rows,
    survey: np.ndarray,
    member: np.ndarray | None = None,
) -> np.ndarray:
    """(units, regressors): each unit's part in weighted less unweighted least squares.

    ``member`` is how much each unit counts in both regressions; by default fully.
    """
    member = np.ones(len(survey)) if member is None else member
    size = np.linalg.norm(regressors, axis=0)
    size[size == 0] = 1.0
    scaled = regressors / size
    plain, weighted = (
        np.linalg.pinv(scaled.T * weights[rows.unit] @ scaled, 1e-12, hermitian=True)
        for weights in (member, member * survey)
    )
    coef = plain @ (scaled.T @ (member[rows.unit] * outcome))
    scores = rows.unit_sum(scaled, member[rows.unit] * (outcome - scaled @ coef))
    return (survey[:, None] * scores @ weighted - scores @ plain) / size


def checked_by_residuals(
    effect: EffectDraws,
    asked: Asked,
    design: Design,
    residual: np.ndarray,
    column: str,
    remedy: str,
) -> EffectDraws:
    """For any model of the mean outcome. A regression of its residuals on the design's terms
    corrects that mean, and so the effect; the gap is what weighting this regression changes."""
    rows = design.rows
    survey = rows.unit_weights(column)
    ones = np.ones(len(survey))
    loadings = []
    for term, values in enumerate(design.matrix.T):
        at_points = [values] * len(asked.points)
        if term in asked.positions:
            at_points = [point[:, asked.positions.index(term)] for point in asked.points]
        loadings.append(asked.value(asked.by_unit(at_points), ones) - asked.question.offset)
    gaps = regression_gaps(design.matrix, residual, rows, survey) @ np.array(loadings)
    uneven = on_subgroup_weights(asked.question.grouping, rows, survey)
    return checked(effect._replace(notes=effect.notes + uneven), gaps, column, remedy)


def checked(effect: EffectDraws, gaps: np.ndarray, column: str, remedy: str) -> EffectDraws:
    """With a warning if the units' ``gaps`` (units, values) add up to more than chance."""
    spread = effect.draws.std(DRAWS)
    gap = gaps.sum(axis=0)
    chance = ndtri(1 - FALSE_ALARMS / 2 / len(gap)) * np.linalg.norm(gaps, axis=0)
    is_off = np.abs(gap) > np.maximum(chance, MATERIAL * flatten(spread))
    if not is_off.any():
        return effect
    names = labels(spread)
    moves = listed((f"{names[n]} by {gap[n]:+.3g}" for n in np.flatnonzero(is_off)), 4)
    note = InformativeWeights(
        f"The posterior was found without weights, but {column} goes with demand in a way that "
        f"the model leaves out. Weighting the parameters too would move {moves}. {remedy}"
    )
    return effect._replace(notes=(*effect.notes, note))


def informative_weights(
    column: str, names: Sequence[str], gaps: np.ndarray, influence: np.ndarray
) -> tuple[Note, ...]:
    """The same for a family that compares two fits of its parameters, whatever the effect.
    ``influence`` (units, values) is that of the ``gaps``, and NaN if unknown."""
    errors = sandwich_error(influence)
    known = errors > 0
    if not known.any():
        return unchecked_weights(column)
    scores = np.where(known, np.abs(gaps) / np.where(known, errors, 1.0), 0.0)
    worst = int(scores.argmax())
    if 2 * ndtr(-scores[worst]) >= FALSE_ALARMS / known.sum():
        return ()
    message = (
        f"The weights {column} go with the parameters, which the posterior estimates without them, "
        f"so this is not the weighted population's effect. In a fit they move {names[worst]} by "
        f"{gaps[worst]:+.3g} (standard error {errors[worst]:.2g}). Use fit(weights={column!r})."
    )
    return (InformativeWeights(message),)


def unchecked_weights(column: str) -> tuple[Note, ...]:
    message = (
        f"The posterior estimates its parameters without the weights {column}, and the data are "
        f"too few to check that they are unrelated. If they are related, only "
        f"fit(weights={column!r}) gives the weighted population's effect."
    )
    return (InformativeWeights(message),)
