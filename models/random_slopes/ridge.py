"""The debiased average ridge of Chernozhukov, Hausman and Newey (2019)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...inference.estimation.equations import LinearEquations
from ...inference.running.parallel import parallel_map, slices
from .average import Average, UnitFits
from .moments import UNITS_A_TASK, UnitMoments, divide
from .responses import Response

WORTH_COMPILING = 10_000
"""Units. With fewer, loading Numba takes longer than it saves."""


def _by_lapack(within: np.ndarray, penalty: np.ndarray, metric: np.ndarray) -> np.ndarray:
    # Pivots are chosen by size, so terms in very different units are scaled first.
    scale = np.sqrt(np.diag(metric))[:, None]
    matrix = (within[:, :-1, :-1] + penalty[:, None, None] * metric) / scale / scale.T
    return np.linalg.solve(matrix, within[:, :-1] / scale) / scale


def _solver(units: int) -> Any:
    if units <= WORTH_COMPILING:
        return _by_lapack
    from . import compiled

    return compiled.solve_ridges


def solve_ridges(within: np.ndarray, penalty: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """``(G + penalty metric)^-1 [G, g]`` for each unit."""
    solve = _solver(len(within))
    solved = np.empty((len(within), len(metric), len(metric) + 1))

    def fill(part: slice) -> None:
        solved[part] = solve(within[part], penalty[part], metric)

    parallel_map(fill, slices(len(within), UNITS_A_TASK))
    return solved


def _blank_fits(moments: UnitMoments) -> UnitFits:
    units = len(moments.counts)
    terms = moments.slopes + 1
    return UnitFits(np.zeros((units, terms)), np.zeros((units, terms, terms)))


def _fill(
    fits: UnitFits, moments: UnitMoments, part: slice, coef: np.ndarray, shrinkage: np.ndarray
) -> None:
    """Some units' slopes, and the constants that keep their means."""
    x_mean = moments.mean[part, moments.x]
    fits.coef[part, 1:] = coef
    fits.coef[part, 0] = moments.mean[part, -1] - np.einsum("ij,ij->i", x_mean, coef)
    fits.shrinkage[part, 1:, 1:] = shrinkage
    fits.shrinkage[part, 0, 0] = 1.0
    fits.shrinkage[part, 0, 1:] = x_mean - np.einsum("ij,ijk->ik", x_mean, shrinkage)


def with_constants(moments: UnitMoments, coef: np.ndarray, shrinkage: np.ndarray) -> UnitFits:
    fits = _blank_fits(moments)
    parallel_map(
        lambda part: _fill(fits, moments, part, coef[part], shrinkage[part]),
        slices(len(coef), UNITS_A_TASK),
    )
    return fits


def _is_tiny(moments: UnitMoments, penalty: np.ndarray) -> bool:
    """Solving is three times as quick as eigenvalues, but then lets rounding error through."""
    return bool(penalty.min() < 1e-5 * np.sum(moments.spread[moments.x] ** 2))


def unit_ridge(moments: UnitMoments, penalty: np.ndarray, spectral: bool = False) -> UnitFits:
    """Each unit's ridge regression, with the constant unpenalised. An infinite penalty is allowed.

    A penalty of zero is the limit from above: least squares in the directions that a unit's
    regressors move in, and nothing in the others.
    """
    units = len(moments.counts)
    identity = np.eye(moments.slopes)
    fits = _blank_fits(moments)
    spectrum = moments.spectrum if spectral or _is_tiny(moments, penalty) else None
    solve = _solver(units) if spectrum is None and np.isfinite(penalty).all() else None

    def fit(part: slice) -> None:
        if spectrum is not None:
            vectors = spectrum.vectors[part]
            values = spectrum.values[part]
            inverse = divide(1.0, values + penalty[part, None])
            coef = np.einsum("ijk,ik->ij", vectors, inverse * spectrum.score[part])
            shrinkage = (vectors * (inverse * values)[:, None, :]) @ vectors.mT
        elif solve is not None:
            solved = solve(moments.within[part], penalty[part], identity)
            coef = solved[..., -1]
            shrinkage = solved[..., :-1]
        else:
            coef = fits.coef[part, 1:]
            shrinkage = fits.shrinkage[part, 1:, 1:]
        _fill(fits, moments, part, coef, shrinkage)

    parallel_map(fit, slices(units, UNITS_A_TASK))
    return fits


def inverse_grams(moments: UnitMoments, penalty: np.ndarray) -> np.ndarray:
    """``(G + penalty I)^-1`` for each unit, in the directions that its regressors move in."""
    if not _is_tiny(moments, penalty):
        return np.linalg.inv(moments.gram + penalty[:, None, None] * np.eye(moments.slopes))
    spectrum = moments.spectrum
    inverse = divide(1.0, spectrum.values + penalty[:, None]) * (spectrum.values > 0)
    return (spectrum.vectors * inverse[:, None, :]) @ spectrum.vectors.mT


def debiased_average(
    units: UnitFits,
    weights: np.ndarray,
    response: Callable[[], Response],
    keeps_equations: bool = False,
) -> Average:
    """Average the unit estimates and undo their average shrinkage.

    Solves ``mean(W_i) theta = mean(beta_i)``; Chernozhukov, Hausman and Newey (2019), eq. 4.1.
    """
    equations = LinearEquations(units.coef, units.shrinkage, weights)
    return Average(
        equations,
        units,
        response,
        debiased=True,
        keeps_equations=keeps_equations,
        pools_groups=False,
    )


def plain_average(
    coef: np.ndarray, weights: np.ndarray, response: Callable[[], Response]
) -> Average:
    """Average the unit estimates as they are."""
    identity = np.broadcast_to(np.eye(coef.shape[1]), (*coef.shape, coef.shape[1]))
    equations = LinearEquations(coef, identity, weights)
    return Average(equations, UnitFits(coef, identity), response, pools_groups=False)
