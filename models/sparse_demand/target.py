"""What an effect asks of the share regression, by unit and by row."""

from dataclasses import dataclass, replace

import numpy as np

from ...data.formulas.design import Design
from ..welfare.measures import Measure
from .dictionary import Dictionary


@dataclass(frozen=True, eq=False)
class Target:
    """An effect's total is the mean over units of ``loading @ coef``, and a part for the control
    terms. Values run along its subgroups, and within them its bounds."""

    design: Design
    by_row: Measure
    member: np.ndarray
    """(subgroups, rows)."""
    importance: np.ndarray
    """How much each unit counts, its survey weight included; they average one."""
    loading: np.ndarray
    """(units, values, terms of the formula), already weighted by ``importance``."""
    mixture: np.ndarray
    """Each unit's weight in the distribution over which the control is averaged."""
    own_control: bool
    """Whether each row keeps its own control instead."""

    def subgroups(self) -> list["Target"]:
        loadings = np.split(self.loading, len(self.member), axis=1)
        return [
            replace(self, member=inside[None], loading=loading)
            for inside, loading in zip(self.member, loadings, strict=True)
        ]

    def spread(self, by_unit: np.ndarray) -> np.ndarray:
        """Each unit's number, shared equally among its rows."""
        rows = self.design.rows
        return (by_unit.T / rows.counts).T[rows.unit]

    def by_value(self, by_bound: np.ndarray) -> np.ndarray:
        """From (bounds, rows) to (rows, values), weighted like the loadings."""
        weight = self.member * self.spread(self.importance)
        return (weight[:, None] * by_bound).reshape(-1, len(self.design.rows)).T

    def applied(self, coef: np.ndarray) -> np.ndarray:
        """(bounds, rows, k): each row's effect under k sets of the formula's coefficients."""
        by_row = self.by_row
        moved = by_row.shift @ coef[by_row.positions]
        return by_row.level[..., None] * (self.design.matrix @ coef) + moved

    def whole_loading(self, dictionary: Dictionary, weights: np.ndarray) -> np.ndarray:
        """(k, values, terms), on the raw coefficients of the whole dictionary: its total under each
        of k sets of weights on the units."""
        loading = np.tensordot(weights, self.loading, 1)
        if self.own_control:
            on_control = np.tensordot(weights, self.own_loading(dictionary), 1)
            return np.concatenate([loading, on_control], axis=-1)
        mass = weights * self.mixture
        functions = mass @ dictionary.unit_functions / mass.sum(axis=1, keepdims=True).clip(1e-300)
        return dictionary.averaged(loading, functions[:, None])

    def mean_loading(self, dictionary: Dictionary) -> np.ndarray:
        """(values, terms), on the standardised coefficients."""
        units = len(self.loading)
        return dictionary.standard(
            self.whole_loading(dictionary, np.full((1, units), 1 / units))[0]
        )

    def own_loading(self, dictionary: Dictionary) -> np.ndarray:
        """(units, values, control terms), at each row's own control."""
        assert dictionary.control is not None
        terms = self.applied(dictionary.partners) * dictionary.control.functions
        by_term = [self.by_value(each) for each in np.moveaxis(terms, -1, 0)]
        return np.stack([self.design.rows.unit_sum(each) for each in by_term], axis=-1)
