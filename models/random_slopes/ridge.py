"""The debiased average ridge of Chernozhukov, Hausman and Newey (2019)."""

from typing import Any

import numpy as np

from ...inference.estimation.equations import LinearEquations
from ...inference.running.parallel import parallel_map, slices
from .average import Average, UnitFits
from .moments import UNITS_A_TASK, UnitMoments, divide

WORTH_COMPILING = 10_000
"""Units. With fewer, loading Numba takes longer than it saves."""


def _solve_ridges(within: np.ndarray, penalty: np.ndarray) -> np.ndarray:
    """``(G + penalty I)^-1 [G, g]`` for each unit."""
    identity = np.eye(within.shape[1] - 1)
    return np.linalg.solve(within[:, :-1, :-1] + penalty[:, None, None] * identity, within[:, :-1])


def unit_ridge(moments: UnitMoments, penalty: np.ndarray, spectral: bool = False) -> UnitFits:
    """Each unit's ridge regression, with the constant unpenalised. An infinite penalty is allowed.

    A penalty of zero is the limit from above: least squares in the directions that a unit's
    regressors move in, and nothing in the others.
    """
    units = len(moments.counts)
    slopes = moments.slopes
    fits = UnitFits(np.zeros((units, slopes + 1)), np.zeros((units, slopes + 1, slopes + 1)))
    # Solving is three times as quick, but lets rounding error through when the penalty is tiny.
    spectral = spectral or penalty.min() < 1e-5 * np.sum(moments.spread[moments.x] ** 2)
    spectrum = moments.spectrum if spectral else None
    solve_ridges: Any = _solve_ridges
    if units > WORTH_COMPILING and not spectral:
        from . import compiled

        solve_ridges = compiled.solve_ridges

    def fit(part: slice) -> None:
        coef = fits.coef[part, 1:]
        shrinkage = fits.shrinkage[part, 1:, 1:]
        if spectrum is not None:
            vectors = spectrum.vectors[part]
            values = spectrum.values[part]
            inverse = divide(1.0, values + penalty[part, None])
            coef[:] = np.einsum("ijk,ik->ij", vectors, inverse * spectrum.score[part])
            shrinkage[:] = (vectors * (inverse * values)[:, None, :]) @ vectors.mT
        elif np.isfinite(penalty).all():
            solved = solve_ridges(moments.within[part], penalty[part])
            shrinkage[:] = solved[..., :-1]
            coef[:] = solved[..., -1]
        x_mean = moments.mean[part, moments.x]
        fits.coef[part, 0] = moments.mean[part, -1] - np.einsum("ij,ij->i", x_mean, coef)
        fits.shrinkage[part, 0, 0] = 1.0
        fits.shrinkage[part, 0, 1:] = x_mean - np.einsum("ij,ijk->ik", x_mean, shrinkage)

    parallel_map(fit, slices(units, UNITS_A_TASK))
    return fits


def debiased_average(units: UnitFits, weights: np.ndarray) -> Average:
    """Average the unit estimates and undo their average shrinkage.

    Solves ``mean(W_i) theta = mean(beta_i)``; Chernozhukov, Hausman and Newey (2019), eq. 4.1.
    """
    equations = LinearEquations(units.coef, units.shrinkage, weights)
    return Average(equations, units, debiased=True, pools_groups=False)


def plain_average(coef: np.ndarray, weights: np.ndarray) -> Average:
    """Average the unit estimates as they are."""
    identity = np.broadcast_to(np.eye(coef.shape[1]), (*coef.shape, coef.shape[1]))
    equations = LinearEquations(coef, identity, weights)
    return Average(equations, UnitFits(coef, identity), pools_groups=False)
