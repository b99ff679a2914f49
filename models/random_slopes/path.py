"""The ridge at many penalties at once, from one eigendecomposition a unit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ...inference.estimation.statistic import Statistic
from ...inference.labelled.flat import flatten
from ...inference.running.parallel import parallel_map, slices
from ..welfare.functional import Functional, Question
from . import remarks
from .average import Average
from .coefficients import coefficients
from .effect_statistic import effect_statistic
from .moments import UnitMoments
from .sample import Sample, penalty_factors

UNITS_A_TASK = 256


def coefficient_path(
    moments: UnitMoments, penalties: np.ndarray, per_unit: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors (2, penalties, terms): debiased first, then undebiased.

    Unit i has the penalty ``penalties * per_unit[i]``. This is ``ridge.debiased_average`` for each
    penalty, in loops that never hold a matrix for every unit and penalty.
    """
    from .compiled import path_errors, path_sums

    spectrum = moments.spectrum
    share = weights / weights.sum()
    parts = slices(len(share), UNITS_A_TASK)

    def arrays(part: slice) -> list[np.ndarray]:
        by_unit = [spectrum.values[part], spectrum.vectors[part], spectrum.score[part]]
        by_unit += [moments.mean[part], np.outer(per_unit[part], penalties), share[part]]
        return [np.ascontiguousarray(array) for array in by_unit]

    sums = np.sum(parallel_map(lambda part: path_sums(*arrays(part)), parts), axis=0)
    sums[:, 0] += share @ moments.mean
    constant = np.broadcast_to(np.eye(moments.slopes + 1, 1), (*sums.shape[:2], 1))
    undo = np.linalg.inv(np.concatenate([constant, sums[..., :-1]], axis=-1))
    plain = sums[..., -1]
    debiased = np.einsum("pjk,pk->pj", undo, plain)

    def variances(part: slice) -> np.ndarray:
        surprise, squares = path_errors(*arrays(part), debiased.T.copy(), plain.T.copy())
        return np.stack([np.sum(undo @ (surprise.mT @ surprise) * undo, axis=-1), squares.T])

    total = np.sum(parallel_map(variances, parts), axis=0)
    return np.stack([debiased, plain]), np.sqrt(total.clip(min=0))


def _of_slopes(statistic: Statistic, count: int) -> Statistic:
    """Without the common coefficients."""
    reweighted = statistic.reweighted
    assert reweighted is not None
    return replace(
        statistic,
        estimate=statistic.estimate[["coef"]],
        std_error=statistic.std_error[:count],
        influence=lambda: statistic.influence()[:, :count],
        reweighted=lambda draws: reweighted(draws)[:, :count],
    )


def statistic(
    sample: Sample,
    penalties: np.ndarray,
    form: str,
    ridge: Callable[[float, bool], Average],
    asked: tuple[Question, Functional] | None,
) -> Statistic:
    """The coefficients or an effect along the path, debiased and then undebiased.

    ``ridge(penalty, debias)`` is the fit at one point.
    """
    points = [(penalty, debias) for debias in (True, False) for penalty in penalties]

    def at(point: tuple[float, bool]) -> Statistic:
        found = ridge(*point)
        if asked is None:
            return _of_slopes(coefficients(found, sample), sample.design.own)
        return effect_statistic(found, sample, *asked)

    if asked is None and sample.common is None:
        moments, notes = sample.for_ridge
        per_unit = penalty_factors(moments.counts, form)
        values, errors = coefficient_path(moments, penalties, per_unit, sample.weights)
        terms = sample.design.terms
        template = xr.DataArray(values[0, 0], {"term": terms}, "term", name="coef")
        description = ""
        notes += sample.on_scales() + remarks.on_units(sample.weights)
        notes += sample.on_periods(between=False)
    else:
        pairs = [(flatten(each.estimate), each.std_error) for each in map(at, points)]
        values, errors = np.swapaxes(pairs, 0, 1)
        last = at(points[-1])
        [template] = last.estimate.values()
        description = last.description
        notes = last.notes
    name = str(template.name)
    debiased, plain = values.reshape(2, len(penalties), *template.shape)
    dims = ("penalty", *template.dims)
    estimate = xr.Dataset(
        {name: (dims, debiased), f"{name}_undebiased": (dims, plain)},
        {"penalty": penalties, **template.coords},
    )

    def reweighted(weights: np.ndarray) -> np.ndarray:
        return np.hstack([solve(weights) for point in points if (solve := at(point).reweighted)])

    return Statistic(
        estimate,
        errors.ravel(),
        len(sample.weights),
        lambda: np.hstack([at(point).influence() for point in points]),
        reweighted,
        description,
        notes,
    )
