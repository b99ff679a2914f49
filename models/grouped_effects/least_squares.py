"""The regression once groups and terms are chosen, with each unit's influence on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.formulas.rows import Part
from .cube import Cube
from .searching import Grouping


@dataclass(frozen=True, eq=False)
class Fit:
    cube: Cube
    grouping: Grouping
    common: bool
    weights: np.ndarray
    """The survey weights, times those of any bootstrap draw."""

    @cached_property
    def inside(self) -> np.ndarray:
        """(groups, units)."""
        return self.grouping.member == np.arange(len(self.grouping.selected))[:, None]

    @cached_property
    def _solved(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """By group: the inverse for the dummies, each value's period effects, the inverse for the
        slopes (zero for terms that are left out), and the slopes."""
        dummies, cross, values = self.cube.sums(self.inside * self.weights)
        by_period = np.linalg.pinv(dummies, 1e-10, hermitian=True)
        means = by_period @ cross
        selected = self.grouping.selected / self.cube.scale[:-1]
        within = values - cross.mT @ means
        within = np.broadcast_to(within.sum(axis=0), within.shape) if self.common else within
        both = selected[:, :, None] * selected[:, None]
        inverse = np.linalg.pinv(within[:, :-1, :-1] * both, 1e-12, hermitian=True) * both
        return by_period, means, inverse, np.vecdot(inverse, within[:, None, -1, :-1])

    @property
    def coef(self) -> np.ndarray:
        return self._solved[3]

    @cached_property
    def _levels(self) -> np.ndarray:
        """(groups, periods, values): the period effects of the values as they were given."""
        return self._solved[1] + self.cube.centre

    @cached_property
    def time_effect(self) -> np.ndarray:
        """NaN where a group has no unit in a period. Under unit effects a group's add up to
        zero."""
        effect = self._levels[..., -1] - np.vecdot(self._levels[..., :-1], self.coef[:, None])
        return np.where(self.inside * self.weights @ self.cube.seen > 0, effect, np.nan)

    @cached_property
    def _within(self) -> tuple[np.ndarray, np.ndarray]:
        """By unit and period: the terms without the group's period effects, and the residual."""
        member = self.grouping.member
        values = self.cube.values - self.cube.spread(self._solved[1][member])
        return values[..., :-1], values[..., -1] - np.vecdot(
            values[..., :-1], self.coef[member, None]
        )

    @property
    def squares(self) -> float:
        return float(self.weights @ np.sum(self._within[1] ** 2, axis=1))

    @cached_property
    def _pulls(self) -> np.ndarray:
        """(units, periods): the weighted residuals, on the scale of influence values."""
        sizes = self.inside.sum(axis=1)
        # A group's residuals add up to zero, which costs it one unit's worth of variance.
        widening = np.sqrt(sizes / np.maximum(sizes - 1, 1))[self.grouping.member]
        return self._within[1] * (len(self.weights) * widening * self.weights)[:, None]

    def _on_slopes(self, scores: np.ndarray, unit: Part) -> np.ndarray:
        on_slopes = np.tensordot(scores, self._solved[2], (1, 2))
        return on_slopes if self.common else on_slopes * self.inside.T[unit, :, None]

    def _on_levels(self, direct: np.ndarray, on_slopes: np.ndarray, unit: Part) -> np.ndarray:
        through_slopes = np.einsum("gtj,igj->igt", self._levels[..., :-1], on_slopes)
        return direct * self.inside.T[unit, :, None] - through_slopes

    @cached_property
    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """On the slopes (units, groups, terms) and on the time effects (units, groups, periods)."""
        every = slice(None)
        on_slopes = self._on_slopes(np.einsum("itj,it->ij", self._within[0], self._pulls), every)
        direct = np.tensordot(self._pulls, self._solved[0], (1, 2))
        return on_slopes, self._on_levels(direct, on_slopes, every)

    def rows_on_slopes(self, some: np.ndarray) -> np.ndarray:
        """The first part of ``influence``, for some rows in place of the units."""
        place = self.cube.design.rows.unit[some], self.cube.period[some]
        return self._on_slopes(self._within[0][place] * self._pulls[place][:, None], place[0])

    def row_influence(self, some: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Both parts."""
        unit = self.cube.design.rows.unit[some]
        period = self.cube.period[some]
        on_slopes = self.rows_on_slopes(some)
        direct = self._pulls[unit, period, None, None] * self._solved[0][:, period].swapaxes(0, 1)
        return on_slopes, self._on_levels(direct, on_slopes, unit)
