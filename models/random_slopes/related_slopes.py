"""Whether slopes go with how much their regressors move, and how far that biases an estimate."""

import numpy as np
from scipy.special import ndtri

from ...data.errors import listed
from ...data.notes import Note, RelatedSlopes
from ...inference.estimation.equations import LinearEquations
from ...inference.estimation.statistic import FEW_UNITS, sandwich_error
from .common_fit import CommonFit
from .focus import typical
from .moments import UnitMoments
from .sample import Sample

FALSE_ALARMS = 0.02
"""The chance, over all terms, of finding a relation where there is none."""
MATERIAL = 0.5
"""A bias of so many standard errors leaves a 95% interval a coverage of 92%."""
CLEAR = 1.645
"""A gap between two estimates must be so many of its own standard errors to be called a bias."""


def related_terms(moments: UnitMoments, weights: np.ndarray) -> np.ndarray:
    """For each term, whether a score test finds that its slope goes with its variance.

    Each unit's residual slope, weighted by about its precision, is set against a bounded measure of
    its variance. That has more power than the gap between two estimates, and costs no second fit.
    """
    units = len(weights)
    if units < FEW_UNITS:
        return np.zeros(moments.slopes, bool)
    variance = np.einsum("ijj->ij", moments.gram).T.copy()
    total = (variance + np.array([[typical(each)] for each in variance])).T
    movement = variance.T / total
    weight = weights[:, None] / total
    both = np.stack([weight.T, weight.T * movement.T], axis=1)
    jacobian, tilted = (both @ moments.within.swapaxes(0, 1)[moments.x]).swapaxes(0, 1)
    slopes = np.linalg.solve(jacobian[:, :-1], jacobian[:, -1])
    residuals = moments.within.reshape(-1, moments.slopes + 1) @ np.append(-slopes, 1.0)
    surprise = weight * residuals.reshape(units, -1)[:, :-1]
    scores = movement * surprise - surprise @ np.linalg.solve(jacobian[:, :-1].T, tilted[:, :-1].T)
    error = np.linalg.norm(scores, axis=0)
    # A term that moves alike in all units, or a perfect fit, leaves only rounding error.
    tested = error > 1e-8 * np.linalg.norm(weight * moments.cross, axis=0)
    critical = -ndtri(FALSE_ALARMS / 2 / max(tested.sum(), 1))
    return tested & (np.abs(scores.sum(axis=0)) > critical * error)


def on_bias(
    sample: Sample, estimate: np.ndarray, std_error: np.ndarray, remedy: str, is_twin: bool = False
) -> tuple[Note, ...]:
    """A warning if a related slope in the ``estimate`` is far from that of ``penalty="auto"``.
    That estimator's twin is no more precise than it, so their gap is judged by the larger error."""
    related = related_terms(sample.roughly_net, sample.weights)
    if not related.any():
        return ()
    terms = sample.slopes
    unbiased = _unbiased(sample)
    its_error = sandwich_error(unbiased.influence)[1:]
    bias = estimate - unbiased.solution[1:]
    error_of_gap = np.sqrt(np.abs(its_error**2 - std_error**2))  # as in Hausman (1978)
    if is_twin:
        error_of_gap = np.maximum(its_error, std_error)
    matters = related & (np.abs(bias) > np.maximum(MATERIAL * std_error, CLEAR * error_of_gap))
    if not matters.any():
        return ()
    size = np.abs(bias) / np.where(std_error > 0, std_error, np.inf)
    worst_first = [n for n in np.argsort(-size) if matters[n]]
    shown = (
        f"{bias[n]:+.2g} for {terms[n]} (give or take {error_of_gap[n]:.1g}; its standard error is "
        f"{std_error[n]:.2g})"
        for n in worst_first
    )
    message = (
        "The units' slopes are related to how much their regressors move, and this estimate leans "
        f"towards the units that move most. Its bias is about {listed(shown, 4)}. {remedy}"
    )
    return (RelatedSlopes(message, terms[worst_first[0]], float(bias[worst_first[0]])),)


def _unbiased(sample: Sample) -> LinearEquations:
    found = sample.focus.average(sample.moments, sample.weights)
    if sample.common:
        common = CommonFit.of(sample.common, found.equations, found.response())
        found = sample.focus.average(sample.net_of(common.coef).moments, sample.weights)
    return found.equations
