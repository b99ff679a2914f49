"""The panel as an array by unit, period and term, and its sums within groups."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...data.columns.periods import label
from ...data.errors import DataError, FormulaError, IdentificationError, listed
from ...data.formulas.design import Design
from ...data.limits import require_memory
from ...inference.estimation.equations import require_full_rank


class Sums(NamedTuple):
    """By group: the Gram matrices of the period dummies and of the values, and their cross."""

    dummies: np.ndarray
    cross: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Cube:
    """``values`` has the terms and then the outcome, less ``centre``, with zeros where a unit
    is not ``seen``. Under unit effects each unit's mean is taken out instead, and the centre is
    zero."""

    design: Design
    periods: np.ndarray
    period: np.ndarray
    """Of each row."""
    unit_effects: bool
    centre: np.ndarray
    seen: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, design: Design, unit_effects: bool, like: "Cube | None" = None) -> "Cube":
        """``like`` lends its periods and its centre, as to new units."""
        rows = design.rows
        data = rows.data
        if design.terms[0] != "Intercept" or len(design.terms) < 2:
            raise FormulaError(
                "GroupedEffects needs one or more terms. Leave the constant in: the time "
                "effects replace it."
            )
        if "time" not in data.coords and rows.counts.max() > 1:
            raise DataError("GroupedEffects needs periods. Pass time= to hx.panel.")
        time = (
            data["time"].values[rows.positions]
            if "time" in data.coords
            else np.ones(len(rows), int)
        )
        periods = like.periods if like else pd.factorize(time, sort=True)[1]
        period = pd.Index(periods).get_indexer(time)
        if period.min() < 0:
            unknown = listed(map(label, pd.unique(time[period < 0])))
            raise DataError(f"The model has no time effect for {unknown}. Drop those rows.")
        units = len(rows.units)
        terms = len(design.terms)
        what = f"{units:,} units in {len(periods):,} periods and {terms:,} terms"
        remedy = "Use fewer terms, or gather dates into longer periods."
        require_memory(units * terms * (2 * len(periods) + terms), what, remedy)
        table = np.column_stack([design.matrix[:, 1:], design.outcome.evaluate()])
        if like:
            centre = like.centre
        elif unit_effects:
            centre = np.zeros(table.shape[1])
        else:
            centre = table.mean(axis=0)
        seen = np.zeros((len(rows.units), len(periods)))
        values = np.zeros((*seen.shape, len(centre)))
        seen[rows.unit, period] = 1
        values[rows.unit, period] = table - (
            rows.unit_mean(table)[rows.unit] if unit_effects else centre
        )
        values[..., np.abs(values).max(axis=(0, 1)) <= 1e-12 * np.abs(table).max(axis=0)] = 0
        return cls(design, periods, period, unit_effects, centre, seen, values)

    @property
    def terms(self) -> list[str]:
        return self.design.terms[1:]

    @property
    def survey(self) -> np.ndarray:
        """Each unit's survey weight. They are positive, and average one."""
        return self.design.rows.weights

    @cached_property
    def grams(self) -> np.ndarray:
        return self.values.mT @ self.values

    @cached_property
    def scale(self) -> np.ndarray:
        return np.sqrt(np.einsum("ijj->j", self.grams) / self.seen.sum())

    @cached_property
    def free_rows(self) -> np.ndarray:
        return self.seen.sum(axis=1) - self.unit_effects

    def part(self, units: slice) -> "Cube":
        """Some of the units, for their residuals alone."""
        return replace(self, seen=self.seen[units], values=self.values[units])

    def sums(self, weights: np.ndarray) -> Sums:
        """From weights (groups, units)."""
        dummies = (weights @ self.seen)[..., None] * np.eye(len(self.periods))
        if self.unit_effects:
            dummies -= (weights[:, None] * (self.seen.T / self.seen.sum(axis=1))) @ self.seen
        return Sums(
            dummies, np.tensordot(weights, self.values, 1), np.tensordot(weights, self.grams, 1)
        )

    def spread(self, by_period: np.ndarray) -> np.ndarray:
        """Values (units or 1, periods, any) as they enter the units' rows."""
        entered = self.seen[..., None] * by_period
        if self.unit_effects:
            means = entered.sum(axis=1, keepdims=True) / self.seen.sum(axis=1)[:, None, None]
            entered -= self.seen[..., None] * means
        return entered

    def squares(self, coef: np.ndarray, time_effect: np.ndarray) -> np.ndarray:
        """(units, groups): each unit's sum of squared residuals, were it in each group. A time
        effect that is NaN rules the group out for the units that are seen then."""
        level = time_effect + (coef @ self.centre[:-1] - self.centre[-1])[:, None]
        weights = np.column_stack([-coef, np.ones(len(coef))])
        residual = (self.values.reshape(-1, len(self.centre)) @ weights.T).reshape(
            *self.seen.shape, -1
        )
        residual -= self.spread(np.nan_to_num(level).T[None])
        return np.where(
            self.seen @ np.isnan(level).T > 0, np.inf, np.einsum("itg,itg->ig", residual, residual)
        )

    @cached_property
    def _within(self) -> np.ndarray:
        """The covariance of the values once the effects of one group are taken out."""
        dummies, cross, values = (each[0] for each in self.sums(np.ones((1, len(self.seen)))))
        within = values - cross.T @ np.linalg.pinv(dummies, 1e-10, hermitian=True) @ cross
        return within / max(self.free_rows.sum(), 1)

    def require_variation(self) -> None:
        absorbed = np.diag(self._within) <= 1e-10 * self.scale**2
        rounding = self.design.regressors.rounding[1:]
        covariance = self._within[:-1, :-1]
        absorbed[:-1] |= np.diag(covariance) <= np.diag(rounding.beside(covariance))
        if absorbed.any():
            effects = "unit and time effects" if self.unit_effects else "time effects"
            names = np.array([*self.terms, self.design.outcome.labels[0]])[absorbed]
            raise IdentificationError(
                f"The {effects} leave no variation in {listed(names)}. Remove it."
            )
        if self.free_rows.sum() > len(self.terms) + len(self.periods):
            # Published tables hold totals beside their rounded parts, and the Lasso can choose
            # among them. So few decimals count only against the terms that a fit keeps.
            binary = replace(rounding, decimal=np.zeros_like(rounding.decimal))
            require_full_rank(covariance, self.terms, rounding=binary)

    def require_distinct(self, kept: np.ndarray) -> None:
        """Refuse kept terms that differ only by how they were rounded."""
        positions = np.flatnonzero(kept).tolist()
        if positions and self.free_rows.sum() > len(positions) + len(self.periods):
            require_full_rank(
                self._within[np.ix_(positions, positions)],
                [self.terms[position] for position in positions],
                rounding=self.design.regressors.rounding[1:][positions],
            )
