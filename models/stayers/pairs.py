"""From a panel to changes between two periods, which are all that this family looks at."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.columns.periods import label, period_numbers
from ...data.errors import (
    DataError,
    FormulaError,
    IdentificationError,
    OptionError,
    is_number,
    listed,
)
from ...data.formulas.design import Design
from ...data.panels.panel import role_name
from ..welfare.distribution import effective_count, weighted_sd

DRIFT = "drift into "
"""How the name of a period's own constant begins."""
HALVES = {
    "slope": np.array([[-1, 1, 0, 0], [0, 0, -1, 1]]),
    "level": np.array([[2, -1, 0, 0], [0, 0, 4, -3]]),
}
"""For each part of a trend: the weights of four periods in a pair's earlier and later end."""


class Bandwidths(NamedTuple):
    """Stayers move by at most ``stay``; movers by over ``least`` and at most ``most``, within
    ``near`` of a point. They are h0 to h3 of Cooprider, Hoderlein and Meister (2020)."""

    stay: float
    least: float
    most: float
    near: float


@dataclass(frozen=True)
class Pairs:
    unit: np.ndarray
    first: np.ndarray
    """The regressor in the earlier period."""
    step: np.ndarray
    change: np.ndarray
    controls: np.ndarray
    later_row: np.ndarray | None
    """Where the later period is among the rows; None when a pair is made of four."""
    weight: np.ndarray
    """The survey weight of each pair's unit."""

    @property
    def midpoint(self) -> np.ndarray:
        return self.first + self.step / 2

    def where(self, kept: np.ndarray) -> "Pairs":
        later = None if self.later_row is None else self.later_row[kept]
        return Pairs(
            self.unit[kept],
            self.first[kept],
            self.step[kept],
            self.change[kept],
            self.controls[kept],
            later,
            self.weight[kept],
        )

    def counts(self, chosen: np.ndarray) -> np.ndarray:
        """Of the pairs in each row of ``chosen``. Those with unequal weights count as fewer."""
        return np.array([round(effective_count(self.weight[each])) for each in chosen])

    def residuals(self) -> np.ndarray:
        """The changes, less what a constant, the step and the controls explain."""
        columns = np.column_stack([np.ones(len(self.step)), self.step, self.controls])
        return self.change - columns @ (least_squares_weights(columns, self.weight) @ self.change)

    def bandwidths(self, smoothness: float) -> Bandwidths:
        """The thesis's rates, in units of the regressor's spread; in its simulation that unit
        is one. Pairs with unequal weights count as fewer."""
        if len(self.step) < 2 or not self.step.std():
            raise IdentificationError(
                f"The regressor's change does not vary over the {len(self.step)} pairs of "
                "adjacent periods."
            )
        rate = effective_count(self.weight) ** (-1 / (4 + 2 * smoothness))
        unit = np.sqrt(2) * weighted_sd(self.step, self.weight)
        ends = np.append(self.first, self.first + self.step)
        level = 2 * weighted_sd(ends, np.tile(self.weight, 2))
        return Bandwidths(*map(float, (unit * rate**2, unit * rate, 2 * unit * rate, level * rate)))


def least_squares_weights(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What takes an outcome to its coefficients, by the pseudo-inverse. Unscaled, that would take
    a column in small units for rounding error."""
    root = np.sqrt(weights)
    columns = columns * root[:, None]
    sizes = np.linalg.norm(columns, axis=0)
    sizes[sizes == 0] = 1
    return np.linalg.pinv(columns / sizes, 1e-12) / sizes[:, None] * root


def sums_by(code: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """Add up along the first axis, for each of so many codes."""
    totals = np.zeros((count, *values.shape[1:]))
    np.add.at(totals, code, values)
    return totals


def require_one_use(design: Design) -> None:
    """A control that moved with the regressor would take part of its marginal effect away."""
    for column in {use.column for use in design.regressors.uses}:
        positions = design.regressors.involving(column)[0]
        if 1 in positions and len(positions) > 1:
            others = listed(design.terms[n] for n in positions if n != 1)
            raise FormulaError(
                f"{others} uses {column} too. Remove it: each unit's curve in "
                f"{design.terms[1]} may have any shape already."
            )


def later_periods(design: Design, pairs: Pairs) -> list[str]:
    if pairs.later_row is None:
        return []
    codes, times = pd.factorize(
        design.rows.data["time"].values[design.rows.positions[pairs.later_row]]
    )
    return np.array([label(time) for time in times], dtype=str)[codes].tolist()


def held_values(design: Design, hold: object) -> dict[str, float]:
    """The value at which each named term is held; a bare name means its median."""
    given = {hold: "median"} if isinstance(hold, str) else {} if hold is None else hold
    if not isinstance(given, dict) or not given.keys() <= set(design.terms[2:]):
        raise OptionError(
            f"hold must name terms after the first, here: {listed(design.terms[2:]) or 'none'}."
        )
    values = {}
    for term, value in given.items():
        if value != "median" and not is_number(value):
            raise OptionError(f"{term} can be held at a number or at 'median', not {value!r}.")
        column = design.matrix[:, design.terms.index(term)]
        values[term] = float(np.median(column) if value == "median" else value)
    return values


def near_held(design: Design, held: dict[str, float], widths: dict[str, float]) -> np.ndarray:
    """Which rows have every held term near its value."""
    near = np.ones(len(design.rows), dtype=bool)
    for term, value in held.items():
        near &= np.abs(design.matrix[:, design.terms.index(term)] - value) <= widths[term]
    return near


def periods(design: Design) -> np.ndarray:
    data = design.rows.data
    if "time" not in data.coords:
        raise DataError("Stayers compares adjacent periods. Pass time= to hx.panel.")
    return period_numbers(data["time"].values, role_name(data, "time"))[design.rows.positions]


def first_row_before(design: Design) -> np.ndarray:
    """For each unit's second row, the number of its first; and -1 for every other row."""
    rows = design.rows
    order = np.lexsort((periods(design), rows.unit))
    starts = rows.starts[rows.counts > 1]
    found = np.full(len(rows), -1)
    found[order[starts + 1]] = order[starts]
    return found


def adjacent(design: Design, usable: np.ndarray) -> Pairs:
    """Every two rows of a unit in adjacent periods."""
    rows = design.rows
    period = periods(design)
    table = _table(design)
    order = np.lexsort((period, rows.unit))
    earlier = order[:-1]
    later = order[1:]
    kept = (rows.unit[earlier] == rows.unit[later]) & (period[later] - period[earlier] == 1)
    kept &= usable[earlier] & usable[later]
    earlier, later = earlier[kept], later[kept]
    return _between(design, rows.unit[later], table[earlier], table[later], later)


def with_trend(design: Design, usable: np.ndarray, part: str, stay: float) -> Pairs:
    """For ``y = level(x) + slope(x) t``: units that stay from period 1 to 2, and from 3 to 4.

    Each half then gives the slope, or the level at t = 0, at its own x (eq. 2.4.7).
    """
    rows = design.rows
    period = periods(design)
    if period.max() != 3:
        raise DataError(f"A trend needs a panel of four periods, not {period.max() + 1}.")
    table = np.full((len(rows.units), 4, len(design.terms)), np.nan)
    table[rows.unit[usable], period[usable]] = _table(design)[usable]
    kept = np.all(np.abs(table[:, 1::2, 1] - table[:, ::2, 1]) <= stay, axis=1)
    halves = HALVES[part] @ table[kept]
    halves[..., 1] = (table[kept, ::2, 1] + table[kept, 1::2, 1]) / 2
    return _between(design, np.flatnonzero(kept), halves[:, 0], halves[:, 1], None)


class Recipe(NamedTuple):
    """How pairs follow from a panel's ``rows`` (pairs, two or four): the weights of those in the
    regressor's midpoint, in its step, and in the change of anything else."""

    rows: np.ndarray
    midpoint: np.ndarray
    step: np.ndarray
    change: np.ndarray

    @classmethod
    def of(cls, design: Design, pairs: Pairs, trend: str | None) -> "Recipe":
        period = periods(design)
        if trend:
            rows = np.empty((len(design.rows.units), 4), dtype=int)
            rows[design.rows.unit, period] = np.arange(len(period))
            step = np.array([-0.5, -0.5, 0.5, 0.5])
            return cls(
                rows[pairs.unit], np.full(4, 0.25), step, np.array([-1.0, 1.0]) @ HALVES[trend]
            )
        order = np.lexsort((period, design.rows.unit))
        before = np.roll(order, 1)[np.argsort(order)]
        rows = np.column_stack([before[pairs.later_row], np.asarray(pairs.later_row)])
        return cls(rows, np.full(2, 0.5), np.array([-1.0, 1.0]), np.array([-1.0, 1.0]))


def _table(design: Design) -> np.ndarray:
    """The outcome, the regressor, then the controls."""
    return np.column_stack([design.outcome.evaluate(), design.matrix[:, 1:]])


def _between(
    design: Design,
    unit: np.ndarray,
    earlier: np.ndarray,
    later: np.ndarray,
    rows: np.ndarray | None,
) -> Pairs:
    change = later - earlier
    weight = design.rows.weights[unit]
    return Pairs(unit, earlier[:, 1], change[:, 1], change[:, 0], change[:, 2:], rows, weight)
