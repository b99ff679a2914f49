"""Whether coefficients that all subgroups share give each subgroup its own effect."""

from collections.abc import Sequence

import numpy as np
from scipy.special import stdtr

from ...data.errors import listed
from ...data.formulas.rows import Rows
from ...data.notes import Note, UnlikeSubgroups
from .statistic import FEW_UNITS

FALSE_ALARMS = 1e-3
"""The chance of a warning when the subgroups do share their coefficients."""
MATERIAL = 0.02
"""A gap that is a smaller part of the effect is not worth a warning."""
ROWS_A_TERM = 4


def own_gaps(
    regressors: np.ndarray,
    outcomes: np.ndarray,
    rows: Rows,
    member: np.ndarray,
    gradients: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """How far each value moves when least squares is fitted to its subgroup alone, and the
    p-value of that move. A subgroup that is too small to fit has a p-value of one.

    ``regressors`` are of like size, ``outcomes`` is (rows, equations), ``member`` is (subgroups,
    rows), and ``gradients`` is (subgroups, values, regressors, equations).
    """
    gaps = np.zeros(gradients.shape[:2])
    p_values = np.ones(gradients.shape[:2])
    enough_rows = member.sum(axis=1) >= ROWS_A_TERM * regressors.shape[1]
    if not enough_rows.any():
        return gaps.ravel(), p_values.ravel()
    inverse = np.linalg.pinv(regressors.T @ regressors, 1e-10, hermitian=True)
    pooled_residual = outcomes - regressors @ (inverse @ (regressors.T @ outcomes))
    for group, inside in enumerate(member):
        own = regressors[inside]
        units = len(np.unique(rows.unit[inside]))
        if units < FEW_UNITS or not enough_rows[group]:
            continue
        gram = own.T @ own
        own_inverse = np.linalg.pinv(gram, 1e-10, hermitian=True)
        change = own_inverse @ (own.T @ pooled_residual[inside])
        # Residuals understate the errors of rows with high leverage (MacKinnon and White 1985).
        leverage = np.vecdot(own @ own_inverse, own).clip(max=0.9)
        own_residual = (pooled_residual[inside] - own @ change) / (1 - leverage[:, None])
        for value, gradient in enumerate(gradients[group]):
            pull = own_inverse @ gradient
            scores = -np.vecdot(regressors @ (inverse @ gram @ pull), pooled_residual)
            scores[inside] += np.vecdot(own @ pull, own_residual)
            gaps[group, value] = np.sum(gradient * change)
            error = np.linalg.norm(np.bincount(rows.unit, scores))
            if error > 0:
                p_values[group, value] = 2 * stdtr(units - 1, -abs(gaps[group, value]) / error)
    return gaps.ravel(), p_values.ravel()


def unlike_subgroups(
    names: Sequence[str], estimate: np.ndarray, gaps: np.ndarray, p_values: np.ndarray, remedy: str
) -> tuple[Note, ...]:
    """A warning if some subgroup's own data reject the value that it was given."""
    rejected = (p_values < FALSE_ALARMS / len(names)) & (np.abs(gaps) > MATERIAL * np.abs(estimate))
    if not rejected.any():
        return ()
    shown = (
        f"{estimate[n] + gaps[n]:.3g} for {names[n]}, not {estimate[n]:.3g}"
        for n in np.flatnonzero(rejected).tolist()
    )
    message = (
        "The subgroups differ in a way that the model leaves out, so these are not each subgroup's "
        f"own effects. A subgroup's own rows give about {listed(shown, 4)}. {remedy}"
    )
    return (UnlikeSubgroups(message),)
