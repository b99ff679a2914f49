"""Shifters that are functions of a price or of expenditure, and so move when those do."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...data.formulas.design import Design
from ...data.formulas.parsing import quoted, split
from ...data.formulas.terms import Terms
from ..welfare.following import Movement, follow
from ..welfare.meaning import Variable

STEP = 1e-4


def _follow(design: Design, columns: Sequence[str]) -> Movement:
    # Given terms of its own, it accepts a column that none reads, as expenditure in a translog.
    return follow(design, columns, design.regressors.on(design.rows))


def past_shares(design: Design, goods: Sequence[str]) -> Movement | None:
    """What ``follow`` says if the shifters hold some good's share of an earlier period."""
    for good in goods:
        equation = copy.copy(design)
        equation.outcome = Terms(split(f"{quoted(f'share_{good}')} ~ 1")[0], {})
        equation.outcome.bind(design.rows)
        if (movement := _follow(equation, [])).notes:
            return movement
    return None


@dataclass(frozen=True, eq=False)
class MovingShifters:
    """Those that depend on some ``variables``. ``positions`` are their places among the
    regressors, and there may be none."""

    design: Design
    variables: list[Variable]
    movement: Movement
    positions: list[int]
    scale: np.ndarray

    @classmethod
    def of(
        cls, design: Design, first: int, scale: np.ndarray, variables: Sequence[Variable]
    ) -> "MovingShifters":
        """Shifters start at the regressor ``first``."""
        columns = design.rows.columns
        present = {
            each.column: each
            for each in variables
            if each.column in columns and columns[each.column].dtype.kind in "iuf"
        }
        movement = _follow(design, list(present))
        positions = [position for position in movement.positions if position >= first]
        return cls(design, list(present.values()), movement, positions, scale[positions])

    def change(self, log_moves: Mapping[str, np.ndarray | float]) -> np.ndarray:
        """(rows, positions): what the standard shifters gain when the variables' logs do."""
        rows = self.design.rows
        changed = {}
        for variable in self.variables:
            values = rows.columns[variable.column].values.astype(float)
            # A lag may read a row that is not used, which moves as the others do on average.
            move = np.full(len(values), np.mean(log_moves[variable.column]))
            move[rows.positions] = log_moves[variable.column]
            changed[variable.column] = variable.scaled(values, move)
        moved = self.movement.rebuild(changed)[:, np.isin(self.movement.positions, self.positions)]
        return (moved - self.design.matrix[:, self.positions]) / self.scale

    def _difference(self, step: float) -> np.ndarray:
        up = self.change({each.column: step for each in self.variables})
        down = self.change({each.column: -step for each in self.variables})
        return (up - down) / (2 * step)

    def slopes(self) -> np.ndarray:
        """(rows, positions): derivatives in the log of the columns."""
        return self._difference(STEP)

    def jumping(self) -> list[str]:
        """Those that have no derivative, such as ``I(expenditure > 100)``."""
        if not self.positions:
            return []
        # The steps are wide enough for some row to cross any threshold inside the data.
        for step in (1e-3, 1e-2):
            near = self._difference(step)
            gap = np.abs(near - self._difference(2 * step))
            flat = np.mean(near == 0, axis=0) > 0.5
            jumps = gap.max(axis=0) * step > np.where(flat, 0.1, 0.3)
            if jumps.any():
                return [self.design.terms[n] for n in np.array(self.positions)[jumps]]
        return []
