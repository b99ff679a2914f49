"""What a result records about the units behind it."""

import re
from collections.abc import Sequence

import numpy as np

from ...data.errors import counted, listed
from ...data.formulas.design import Design
from ...data.notes import (
    DependsOnUnits,
    DoubtfulExogeneity,
    FewUnits,
    NoStandardError,
    Note,
    SetAside,
)
from ...data.warning import warn
from ...inference.estimation.statistic import FEW_UNITS, RowsUsed, few_units_warning
from ..welfare.effective_sizes import on_unequal_weights

FAR_APART = 100
"""Of two standard deviations. A penalty that suits one regressor is then 10,000 times too large or
too small for the other."""


def uneven_scales(spread: np.ndarray, slopes: list[str], remedy: str) -> tuple[Note, ...]:
    """``spread`` has the regressors' standard deviations within units."""
    # A power is as much larger than its base as the base makes it, which is no choice of units.
    bases = [n for n, name in enumerate(slopes) if not _is_power(name, slopes)]
    small = min(bases, key=lambda n: spread[n])
    large = max(bases, key=lambda n: spread[n])
    if spread[large] <= FAR_APART * spread[small]:
        small = int(spread.argmin())
        large = int(spread.argmax())
        if spread[large] <= FAR_APART**2 * spread[small]:
            return ()
    message = (
        f"The regressors' scales are far apart: within units {slopes[large]} has a standard "
        f"deviation of {spread[large]:.3g}, and {slopes[small]} of {spread[small]:.3g}. All slopes "
        "are shrunk alike, so the estimate depends on the units of measurement. Put the regressors "
        f"on a common scale, with logs or scale(x). {remedy}"
    )
    return (DependsOnUnits(message),)


def _is_power(term: str, slopes: list[str]) -> bool:
    found = re.fullmatch(r"I\((?:center\((.+)\)|(.+)) \*\* \d+\)", term)
    return found is not None and (found[1] or found[2]) in slopes


def rarely_moving(
    moving: np.ndarray, units: int, slopes: list[str], few: int = FEW_UNITS
) -> tuple[Note, ...]:
    """``moving`` counts the units in which each term moves."""
    rare = moving < min(few, units)
    message = (
        f"{listed(np.array(slopes)[rare])} moves in fewer than {few} units, so its slope "
        "describes those alone, and its interval is too narrow."
    )
    return (FewUnits(message),) if rare.any() else ()


def unmeasured(terms: list[str]) -> tuple[Note, ...]:
    message = (
        f"There is no standard error for {listed(terms)}: too few units inform the slope for any "
        "two of them to disagree. It takes more units in which the term moves."
    )
    return (NoStandardError(message),) if terms else ()


def on_dynamics(design: Design) -> tuple[str, ...]:
    outcomes = {use.column for use in design.outcome.uses}
    if not any(use.lag and use.column in outcomes for use in design.regressors.uses):
        return ()
    message = "A lagged outcome is not strictly exogenous: short panels give biased slopes."
    return (warn(DoubtfulExogeneity(message)),)


def on_units(weights: np.ndarray) -> tuple[Note, ...]:
    """A unit that a method leaves out has a weight of zero."""
    used = weights > 0
    notes = []
    if not used.all():
        message = (
            f"Left out {np.sum(~used):,} of {counted(len(used), 'unit')} with too few rows or too "
            "little variation of their own. The estimate describes the others."
        )
        notes.append(SetAside(message))
    return (*notes, *few_units_warning(int(used.sum())), *on_unequal_weights(weights))


def rows_of_units(
    counts: np.ndarray, used: np.ndarray, dropped: dict[str, int], notes: Sequence[str]
) -> RowsUsed:
    """``counts`` has each unit's rows, and ``used`` says whether the method kept it."""
    if not used.all():
        dropped = dropped | {
            "the unit has too little variation of its own": int(counts[~used].sum())
        }
    return RowsUsed(int(counts[used].sum()), int(used.sum()), dropped, tuple(notes))
