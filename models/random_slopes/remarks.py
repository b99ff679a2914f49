"""What a result records about the units behind it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.design import Design
from ...data.errors import DataWarning, IdentificationWarning, counted, listed, warn
from ...inference.record import Record
from ...inference.statistic import FEW_UNITS, Note, on_few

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
        small, large = int(spread.argmin()), int(spread.argmax())
        if spread[large] <= FAR_APART**2 * spread[small]:
            return ()
    message = (
        f"The regressors' scales are far apart: within units {slopes[large]} has a standard "
        f"deviation of {spread[large]:.3g}, and {slopes[small]} of {spread[small]:.3g}. All slopes "
        "are shrunk alike, so the estimate depends on the units of measurement. Put the regressors "
        f"on a common scale, with logs or scale(x). {remedy}"
    )
    return (Note(message, IdentificationWarning),)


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
    return (Note(message, IdentificationWarning),) if rare.any() else ()


def unmeasured(terms: list[str]) -> tuple[Note, ...]:
    message = (
        f"There is no standard error for {listed(terms)}: too few units inform the slope for any "
        "two of them to disagree. It takes more units in which the term moves."
    )
    return (Note(message, IdentificationWarning),) if terms else ()


def on_dynamics(design: Design) -> tuple[str, ...]:
    outcomes = {use.column for use in design.outcome.uses}
    if not any(use.lag and use.column in outcomes for use in design.regressors.uses):
        return ()
    message = "A lagged outcome is not strictly exogenous: short panels give biased slopes."
    return (warn(message, IdentificationWarning),)


def on_units(used: np.ndarray) -> tuple[Note, ...]:
    notes = []
    if not used.all():
        message = (
            f"Left out {np.sum(~used):,} of {counted(len(used), 'unit')} with too few rows or too "
            "little variation of their own. The estimate describes the others."
        )
        notes.append(Note(message, DataWarning))
    return (*notes, *on_few(int(used.sum())))


def record(
    formula: str,
    method: str,
    tuning: dict[str, Any],
    counts: np.ndarray,
    used: np.ndarray,
    dropped: dict[str, int],
    notes: Sequence[str],
) -> Record:
    """``counts`` has each unit's rows, and ``used`` says whether the method kept it."""
    left_out = {"the unit has too little variation of its own": int(counts[~used].sum())}
    return Record(
        "frequentist",
        "RandomSlopes",
        method,
        tuning,
        rows_used=int(counts[used].sum()),
        units_used=int(used.sum()),
        rows_dropped=dropped | ({} if used.all() else left_out),
        notes=tuple(notes),
        description=formula,
    )
