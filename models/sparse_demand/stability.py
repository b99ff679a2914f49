"""Whether an estimate depends on how the units were dealt into folds, or on a few of them."""

from dataclasses import replace

import numpy as np

from ...data.errors import counted, listed
from ...data.notes import DoubtfulExogeneity, FewUnits, Note, UnstableEstimate
from ...inference.estimation.first_stage import wald
from ...inference.estimation.statistic import ROUNDING, Statistic, sandwich_error
from ...inference.labelled.flat import flatten, labels
from .dictionary import Dictionary
from .scores import CrossFit

MATERIAL = 0.5
"""In standard errors. A shift of this size leaves a 95% interval a coverage of 92%."""
SUSPECT = 0.4
"""A guess of the spread over seeds, in standard errors, from which other seeds are tried. It is
0.1 to 0.3 on ordinary data."""
OTHER_SEEDS = 5
BEYOND_CHANCE = 2
"""How many standard errors a few units must move the first stage by."""


def differs(plain: Statistic, anchored: Statistic, allowed: np.ndarray) -> bool:
    estimate = flatten(plain.estimate)
    moved = np.abs(estimate - flatten(anchored.estimate))
    return bool(np.any(moved > allowed + ROUNDING * np.abs(estimate)))


def noting_anchors(statistic: Statistic, extreme: np.ndarray, what: str) -> Statistic:
    note = Note(
        f"For {what}, every fold's fit includes {counted(int(extreme.sum()), 'unit')} with extreme "
        "regressors, to which a fit would have to extrapolate. anchor=False holds them out too."
    )
    return replace(statistic, notes=(*statistic.notes, note))


def held_out_gaps(
    fit: CrossFit, representers: np.ndarray, residual: np.ndarray | None
) -> np.ndarray:
    """(units, values): each unit's Riesz term, less what it is under the fits that include the
    unit. Their root sum of squares is about the estimate's spread over seeds. A learner gives its
    own ``residual``."""
    dictionary = fit.dictionary
    folds = fit.split.folds
    gaps = np.zeros((len(dictionary.outcome), representers.shape[1]))
    for fold in range(folds if folds > 1 else 0):
        errors = residual
        if errors is None:
            errors = dictionary.outcome - dictionary.matrix @ fit.coef[fold]
        sign = np.where(fit.split.row_fold == fold, 1, -1 / (folds - 1))
        gaps += (
            dictionary.matrix @ representers[fold].T * (sign * fit.row_weights * errors)[:, None]
        )
    return dictionary.design.rows.unit_sum(gaps)


def is_suspect(statistic: Statistic, gaps: np.ndarray) -> bool:
    """``gaps`` are on the scale of influence values."""
    floor = ROUNDING * np.abs(flatten(statistic.estimate))
    return bool(np.any(sandwich_error(gaps) > SUSPECT * statistic.std_error + floor))


def on_seeds(found: list[Statistic], gaps: np.ndarray, could_anchor: bool) -> tuple[Note, ...]:
    """From the same effect under several seeds."""
    estimates = np.array([flatten(each.estimate) for each in found])
    std_error = np.median([each.std_error for each in found], axis=0)
    unstable = estimates.std(axis=0, ddof=1) > MATERIAL * std_error
    if not unstable.any():
        return ()
    squares = gaps[:, unstable] ** 2
    if could_anchor:
        remedy = "Use anchor=True, which keeps units with extreme regressors in every fit."
    elif np.any(squares.max(axis=0) > squares.sum(axis=0) / 2):
        remedy = (
            "The fits extrapolate to a unit that is unlike the others. Take logs of skewed "
            "columns, merge rare categories, use fewer terms, or fit with folds=1."
        )
    else:
        remedy = "Average over splits with repeats=10, or use fewer terms."
    names = labels(found[0].estimate)
    ranges = (
        f"{names[n]} runs from {estimates[:, n].min():.3g} to {estimates[:, n].max():.3g}"
        for n in np.flatnonzero(unstable)
    )
    message = f"The estimate is unstable: over {len(found)} seeds, {listed(ranges, 4)}. {remedy}"
    return (UnstableEstimate(message),)


def on_anchored_units(fit: CrossFit, representers: np.ndarray) -> tuple[Note, ...]:
    """A fit follows its anchored units closely, so their residuals understate their noise."""
    if fit.split.anchored is None:
        return ()
    squares = (fit.on_rows(representers) * fit.row_weights[:, None]) ** 2
    theirs = squares[fit.split.anchored[fit.dictionary.design.rows.unit]].sum(axis=0)
    if np.all(theirs <= squares.sum(axis=0) / 2):
        return ()
    message = (
        "The estimate rests mostly on a few units with extreme regressors, so it is unreliable and "
        "its interval is too narrow. Check their values, and take logs of skewed columns."
    )
    return (FewUnits(message),)


def on_first_stage(
    dictionary: Dictionary,
    extreme: np.ndarray,
    derivative: np.ndarray,
    std_error: np.ndarray,
    names: list[str],
) -> tuple[Note, ...]:
    """Units that are off the first stage's line tilt it, and so leave a part of the instrument in
    everyone's control. That biases all but a linear control, which is two-stage least squares."""
    control = dictionary.control
    if control is None or control.degree == 1 or not extreme.any():
        return ()
    stage = control.stage
    others = replace(stage, weights=stage.weights * ~extreme)
    change = others.coef() - control.coef
    shift = change @ derivative
    material = np.abs(shift) > MATERIAL * std_error
    outside = slice(-stage.excluded, None)
    chance = stage.excluded * BEYOND_CHANCE**2
    if not material.any() or wald(change[outside], others.influence[:, outside]) < chance:
        return ()
    shown = listed((f"{shift[n]:+.2g} for {names[n]}" for n in np.flatnonzero(material)), 4)
    message = (
        f"The first stage is tilted by {counted(int(extreme.sum()), 'extreme unit')}, which biases "
        f"the estimate. A first stage without them would move it by about {shown}. Take the log of "
        "a skewed instrument, group it into categories, or use control_degree=1."
    )
    return (DoubtfulExogeneity(message),)
