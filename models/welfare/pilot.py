"""A quick least-squares fit of the formula, to check what an effect takes for granted.

An effect's weights are set before any family's coefficients are known. This fit shows where demand
reaches zero, and whether subgroups differ in ways that the formula leaves out.
"""

from dataclasses import dataclass

import numpy as np

from ...data.formulas.design import Design

MOST_CELLS = 400_000
"""Of the regressors. A larger panel is thinned to every so many units."""
LEAST_ROWS = 5_000
CLEAR_DIFFERENCE = 4.0
"""In standard errors, so that a few groups that are alike almost never reach it."""


@dataclass(frozen=True)
class Pilot:
    coef: np.ndarray
    within: bool
    """Whether each unit has a constant of its own."""
    chosen: np.ndarray
    """The rows that were fitted."""
    unit: np.ndarray
    regressors: np.ndarray
    """On those rows: centred, and projected on any instruments."""
    residual: np.ndarray

    @classmethod
    def of(
        cls,
        design: Design,
        positions: list[int],
        unit_constants: bool = True,
        matrix: np.ndarray | None = None,
    ) -> "Pilot | None":
        """None if the rows are too few. ``positions`` are those of the terms that matter."""
        rows = design.rows
        matrix = design.matrix if matrix is None else matrix
        every = max(len(rows) // max(MOST_CELLS // matrix.shape[1], LEAST_ROWS), 1)
        chosen = np.flatnonzero(rows.unit % every == 0)
        unit = rows.unit[chosen] // every
        x = matrix[chosen]
        moving = x[:, positions]
        varies = _centred(moving, unit).std(axis=0) > 0.1 * moving.std(axis=0)
        within = unit_constants and bool(varies.all())
        level = unit if within else np.zeros_like(unit)
        if len(chosen) - level[-1] < 5 * matrix.shape[1]:
            return None
        x = _centred(x, level)
        y = _centred(design.outcome.evaluate()[chosen], level)[:, 0]
        projected = x
        if design.instruments is not None:
            common = design.matrix[:, design.own :]
            z = _centred(np.hstack([design.instruments.evaluate(), common])[chosen], level)
            projected = z @ _least_squares(z, x)
        coef = _least_squares(projected, y[:, None])[:, 0]
        return cls(coef, within, chosen, unit, projected, y - x @ coef)

    def fitted(self, design: Design) -> np.ndarray:
        """Demand in every row, without its noise."""
        rows = design.rows
        explained = design.matrix @ self.coef
        outcome = design.outcome.evaluate()[:, 0]
        # Where some buy nothing, the formula is of average demand, and has their zeros in it. A
        # common slope would take those units below zero, although their own slope is zero.
        if self.within and np.mean(outcome <= 0) < 0.01:
            return explained + rows.unit_mean(outcome - explained)[rows.unit]
        return explained + np.mean(outcome - explained)

    def level_differs(self, member: np.ndarray) -> bool:
        """Whether the rows of a group need a constant of their own."""
        return self._matters(self._new_part(member[self.chosen] * 1.0, self.regressors))

    def slope_differs(self, member: np.ndarray, weights: np.ndarray, unit_slopes: bool) -> bool:
        """Whether they need a slope of their own on ``regressors @ weights``; with ``unit_slopes``,
        even when every unit has its own."""
        inside = member[self.chosen] * 1.0
        moving = self.regressors @ weights
        new = self._new_part(inside * moving, np.hstack([self.regressors, self._centred(inside)]))
        if unit_slopes:
            squares = np.bincount(self.unit, moving**2)
            slopes = np.bincount(self.unit, moving * new) / np.where(squares > 0, squares, 1.0)
            rest = new - slopes[self.unit] * moving
            new = rest if rest.std() > 0.05 * new.std() else np.zeros_like(new)
        return self._matters(new)

    def _centred(self, term: np.ndarray) -> np.ndarray:
        return _centred(term[:, None], self.unit if self.within else np.zeros_like(self.unit))

    def _new_part(self, term: np.ndarray, known: np.ndarray) -> np.ndarray:
        """What a term would add to the formula: exactly zero if it has it already."""
        centred = self._centred(term)
        new = (centred - known @ _least_squares(known, centred))[:, 0]
        return new if new.std() > 1e-6 * np.abs(term).max() else np.zeros_like(new)

    def _matters(self, new: np.ndarray) -> bool:
        """A score test, clustered by unit."""
        # A fit without noise leaves rounding error, which may follow any pattern.
        if self.residual.std() <= 1e-8 * (self.regressors @ self.coef).std():
            return False
        scores = np.bincount(self.unit, new * self.residual)
        return bool(abs(scores.sum()) > CLEAR_DIFFERENCE * np.linalg.norm(scores))


def _centred(values: np.ndarray, group: np.ndarray) -> np.ndarray:
    """Less the mean of each run of rows. What is left of a constant column is exactly zero."""
    starts = np.flatnonzero(np.diff(group, prepend=-1))
    values = values - values[starts][group]
    return values - (np.add.reduceat(values, starts) / np.bincount(group)[:, None])[group]


def _least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(x, axis=0)
    size = np.where(size > 0, size, 1.0)
    scaled = x / size
    return np.linalg.lstsq(scaled.T @ scaled, scaled.T @ y, rcond=1e-12)[0] / size[:, None]
