"""How strongly instruments move what they instrument."""

import numpy as np

from .statistic import sandwich

WEAK_INSTRUMENT = 10.0
"""Staiger and Stock's (1997) rule of thumb for the first-stage F."""


def wald(estimate: np.ndarray, influence: np.ndarray) -> float:
    """``b' V^-1 b``, with V the clustered covariance from the influence values (units, values)."""
    covariance = sandwich(influence)
    # Scaled first, so that units of measurement cannot make a direction look empty.
    scale = np.sqrt(np.diag(covariance))
    scale[scale == 0] = 1.0
    inverse = np.linalg.pinv(covariance / np.outer(scale, scale), hermitian=True)
    return float((estimate / scale) @ inverse @ (estimate / scale))


def first_stage_f(coef: np.ndarray, influence: np.ndarray) -> float:
    """From the first-stage coefficients of the excluded instruments, and their influence values."""
    return wald(coef, influence) / len(coef)


def single_instrument_f(cross_product: np.ndarray, squared_scores: np.ndarray) -> np.ndarray:
    """The same for many first stages of one instrument z each: ``(z'x)^2 / sum_g (z_g' v_g)^2``,
    where v is the first stage's residual and g a cluster. A perfect fit gives 1e12."""
    return cross_product**2 / np.maximum(squared_scores, 1e-12 * cross_product**2)
