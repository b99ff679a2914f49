"""What a result records about the units behind it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data.design import Design
from ...data.errors import DataWarning, IdentificationWarning, counted, listed, warn
from ...inference.record import Record
from ...inference.statistic import FEW_UNITS, Note, on_few


def rarely_moving(moving: np.ndarray, units: int, slopes: list[str]) -> tuple[Note, ...]:
    """``moving`` counts the units in which each term moves."""
    rare = moving < min(FEW_UNITS, units)
    message = (
        f"{listed(np.array(slopes)[rare])} moves in fewer than {FEW_UNITS} units, so its slope "
        "describes those alone, and its interval is too narrow."
    )
    return (Note(message, IdentificationWarning),) if rare.any() else ()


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
