"""Exact relations between the columns of a panel, which tell more than their names do.

They show in a few hundred rows, so the search costs little whatever the size of the panel.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from math import e, exp

import numpy as np

from ...data.formulas.rows import Rows

MOST_ROWS = 400
LEAST_ROWS = 8
ROUNDING = 0.02
"""The misfit of an exact relation between columns that were stored with few decimals."""
BASES = (e, 10.0, 2.0, exp(0.01))
"""The last is that of 100 times the natural logarithm."""


def spread_rows(rows: Rows) -> np.ndarray:
    """Some of the rows, the same for any order of the input, and in step with no period."""
    if len(rows) <= MOST_ROWS:
        return np.arange(len(rows))
    golden = (np.sqrt(5) - 1) / 2
    return np.unique((np.arange(MOST_ROWS) * golden % 1 * len(rows)).astype(int))


@dataclass(frozen=True)
class Table:
    """Numeric columns on some rows."""

    names: list[str]
    values: np.ndarray

    @classmethod
    def of(cls, rows: Rows, names: Iterable[str], chosen: np.ndarray | None = None) -> "Table":
        positions = rows.positions[spread_rows(rows) if chosen is None else chosen]
        numeric = [name for name in names if rows.columns[name].dtype.kind in "biuf"]
        values = np.empty((len(positions), len(numeric)))
        for place, name in enumerate(numeric):
            values[:, place] = rows.columns[name].values[positions]
        return cls(numeric, values)

    @classmethod
    def beside(cls, rows: Rows, *columns: str) -> "Table":
        """All the other columns."""
        return cls.of(rows, (name for name in rows.columns if name not in columns))


def logarithm(values: np.ndarray) -> np.ndarray:
    """Missing where there is none."""
    return np.log(np.where(values > 0, values, np.nan))


def line(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Column by column: the slope of y on x, and its misfit, which is the residual's standard
    deviation over that of y. The misfit is one where too little is known or nothing varies."""
    known = np.isfinite(x) & np.isfinite(y)
    count = known.sum(axis=0)

    def centred(values: np.ndarray) -> np.ndarray:
        filled = np.where(known, values, 0.0)
        deviation = np.where(known, filled - filled.sum(axis=0) / count, 0.0)
        varies = np.abs(deviation).max(axis=0) > 1e-12 * np.abs(filled).max(axis=0)
        return np.where(varies, deviation, 0.0)

    with np.errstate(all="ignore"):
        x = centred(x)
        y = centred(y)
        slope = np.sum(x * y, axis=0) / np.sum(x * x, axis=0)
        misfit = np.sqrt(np.sum((y - slope * x) ** 2, axis=0) / np.sum(y * y, axis=0))
    return slope, np.where((count >= LEAST_ROWS) & np.isfinite(misfit), misfit, 1.0)


def log_relation(levels: np.ndarray, logs: np.ndarray) -> tuple[int, float] | None:
    """The first column in which ``logs`` is the logarithm of ``levels`` in some unit; its base."""
    slope, misfit = line(logarithm(levels), logs)
    # Over a narrow range, or with two values, a logarithm is as good as a straight line.
    straight = line(np.where(levels > 0, levels, np.nan), logs)[1]
    exact = (misfit < ROUNDING) & (misfit + 1e-9 < straight / 2)
    for base in BASES:
        found = exact & (np.abs(slope * np.log(base) - 1) < 0.005)
        if found.any():
            return int(found.argmax()), base
    return None


def proportional(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Column by column, from logarithms: whether the levels are in a fixed ratio."""
    slope, misfit = line(x, y)
    return (misfit < ROUNDING) & (np.abs(slope - 1) < 0.005)
