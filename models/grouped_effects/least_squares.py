"""The regression once groups and terms are chosen, with each unit's influence on it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .cube import Cube
from .searching import Grouping


@dataclass(frozen=True, eq=False)
class Fit:
    cube: Cube
    grouping: Grouping
    common: bool
    weights: np.ndarray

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
    def influence(self) -> tuple[np.ndarray, np.ndarray]:
        """On the slopes (units, groups, terms) and on the time effects (units, groups, periods)."""
        by_period, _, inverse, _ = self._solved
        terms, residual = self._within
        member = self.grouping.member
        units = len(self.weights)
        sizes = self.inside.sum(axis=1)
        # A group's residuals add up to zero, which costs it one unit's worth of variance.
        residual = residual * units * np.sqrt(sizes / np.maximum(sizes - 1, 1))[member, None]
        scores = np.einsum("itj,it->ij", terms, residual)
        own = self.inside.T[..., None]
        on_slopes = np.tensordot(scores, inverse, (1, 2))
        if not self.common:
            on_slopes = on_slopes * own
        on_levels = np.tensordot(residual, by_period, (1, 2)) * own
        return on_slopes, on_levels - np.einsum("gtj,igj->igt", self._levels[..., :-1], on_slopes)
