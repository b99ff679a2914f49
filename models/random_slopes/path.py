"""The ridge at many penalties at once, from one eigendecomposition a unit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from ...inference.parallel import parallel_map, slices
from ...inference.statistic import Statistic, flatten
from ..welfare.functional import Functional
from . import estimator, fitting
from .fitting import Sample
from .moments import UnitMoments, divide

UNITS_A_TASK = 256


def coefficient_path(
    moments: UnitMoments, penalties: np.ndarray, per_unit: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and standard errors (2, penalties, terms): debiased first, then undebiased.

    Unit i has the penalty ``penalties * per_unit[i]``. This is ``ridge.debiased_average`` for each
    penalty, arranged as matrix products that never hold a matrix for every unit and penalty.
    """
    spectrum, slopes = moments.spectrum, moments.slopes
    x_mean, y_mean, share = moments.mean[:, moments.x], moments.mean[:, -1], weights / weights.sum()
    upper = np.triu_indices(slopes)

    def inverse(part: slice) -> np.ndarray:
        unit_penalties = np.multiply.outer(per_unit[part], penalties)
        return divide(1.0, spectrum.values[part, None, :] + unit_penalties[..., None])

    def with_constant(part: slice, slope: np.ndarray) -> np.ndarray:
        constant = y_mean[part, None, None] - slope @ x_mean[part, :, None]
        return np.concatenate([constant, slope], axis=-1)

    def means(part: slice) -> np.ndarray:
        rows, values = spectrum.vectors[part].mT, spectrum.values[part, :, None]
        along = rows @ x_mean[part, :, None]
        score = spectrum.score[part, :, None]
        terms = [-along * score, rows * score, along * values * rows]
        terms.append(values * rows[..., upper[0]] * rows[..., upper[1]])
        return np.tensordot(
            share[part, None, None] * inverse(part), np.concatenate(terms, -1), ([0, 2], [0, 1])
        )

    totals = _sum_over_units(means, len(share))
    plain, absorbed, packed = np.split(totals, [slopes + 1, 2 * slopes + 1], axis=1)
    plain[:, 0] += share @ y_mean
    shrinkage = np.zeros((len(penalties), slopes + 1, slopes + 1))
    shrinkage[:, 0, 0], shrinkage[:, 0, 1:] = 1.0, share @ x_mean - absorbed
    shrinkage[:, upper[0] + 1, upper[1] + 1] = shrinkage[:, upper[1] + 1, upper[0] + 1] = packed
    undo = np.linalg.inv(shrinkage)
    debiased = np.einsum("ljk,lk->lj", undo, plain)

    def variances(part: slice) -> np.ndarray:
        vectors, scaled = spectrum.vectors[part], inverse(part)
        own = (scaled * spectrum.score[part, None]) @ vectors.mT
        kept = (scaled * spectrum.values[part, None] * (debiased[:, 1:] @ vectors)) @ vectors.mT
        surprise = with_constant(part, own - kept + debiased[:, 1:]) - debiased
        influence = (surprise.swapaxes(0, 1) @ undo.mT).swapaxes(0, 1)
        errors = (influence, with_constant(part, own) - plain)
        return np.stack([np.tensordot(share[part] ** 2, error**2, 1) for error in errors])

    return np.stack([debiased, plain]), np.sqrt(_sum_over_units(variances, len(share)))


def _sum_over_units(term: Callable[[slice], np.ndarray], units: int) -> np.ndarray:
    return np.sum(parallel_map(term, slices(units, UNITS_A_TASK)), axis=0)


def statistic(sample: Sample, tuning: dict[str, Any], effect: Functional | None) -> Statistic:
    """The coefficients or an effect along the path, debiased and then undebiased."""
    penalties = np.array(tuning["penalties"])
    points = [{"penalty": each, "debias": debias} for debias in (True, False) for each in penalties]

    def at(point: dict[str, Any]) -> Statistic:
        found = fitting.estimator(sample, "ridge", tuning | point, spectral=True)
        if effect is None:
            return estimator.coefficients(found, sample.design.terms)
        return estimator.effect(found, effect)

    first = at(points[0])
    [(name, template)] = first.estimate.items()
    if effect is None:
        moments = sample.for_ridge[0]
        per_unit = fitting.penalty_factors(moments.counts, tuning["penalty_form"])
        values, errors = coefficient_path(moments, penalties, per_unit, sample.weights)
    else:
        pairs = [(flatten(each.estimate), each.std_error) for each in map(at, points)]
        values, errors = np.swapaxes(pairs, 0, 1)
    debiased, plain = values.reshape(2, len(penalties), *template.shape)
    dims = ("penalty", *template.dims)
    estimate = xr.Dataset(
        {name: (dims, debiased), f"{name}_undebiased": (dims, plain)},
        {"penalty": penalties, **template.coords},
    )
    return Statistic(
        estimate,
        errors.ravel(),
        first.units,
        lambda: np.hstack([at(point).influence() for point in points]),
        lambda weights: np.hstack([at(point).reweighted(weights) for point in points]),
        first.description,
        first.notes,
    )
