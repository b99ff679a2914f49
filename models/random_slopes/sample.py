"""The rows that an estimator uses, their moments, and what must hold of them."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...data.errors import (
    FormulaError,
    IdentificationError,
    OptionError,
    counted,
    is_number,
)
from ...data.formulas.design import Design
from ...data.notes import DoubtfulExogeneity, Note, WeakInstrument
from ...inference.estimation.clusters import Clusters
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from .common_terms import CommonTerms
from .focus import Focus
from .least_squares import require_relevance
from .moments import UnitMoments, require_variation, unit_moments
from .period_shocks import on_periods
from .remarks import rarely_moving, uneven_scales
from .responses import RowTable

WITHOUT_A_PENALTY = "Or use method='fixed_effects' or 'mean_group', which have no penalty= to suit."


def require_constant_and_slope(design: Design) -> None:
    sides = [design.regressors, *([design.instruments] if design.instruments else [])]
    if any(side.labels[:1] != ["Intercept"] for side in sides) or design.own < 2:
        raise FormulaError(
            "RandomSlopes needs a constant and a slope that is not common: 'y ~ x', without '0 +'."
        )


def require_two_units(count: int) -> None:
    if count < 2:
        raise IdentificationError("An average over units needs at least two of them.")


@dataclass(frozen=True)
class Sample:
    """A design and its moments. Instruments and weights each select rows, so each has its own."""

    design: Design
    moments: UnitMoments
    table: RowTable
    common: CommonTerms | None
    _on_periods: dict[bool, tuple[Note, ...]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, design: Design) -> "Sample":
        require_constant_and_slope(design)
        require_two_units(len(design.rows.units))
        moments = unit_moments(design)
        table = RowTable(design, moments)
        sample = cls(design, moments, table, CommonTerms.of(table) if design.has_common else None)
        sample._require_variation_in(moments, between=True)
        return sample

    def net_of(self, common: np.ndarray) -> "Sample":
        """With the common terms, at these coefficients, taken off the outcome in its moments."""
        assert self.common is not None
        return replace(self, moments=self.common.net_moments(common))

    def partialled(self, between: bool) -> UnitMoments:
        """The moments once any common terms are regressed out of all columns."""
        return self.common.partialled(between).moments if self.common else self.moments

    @property
    def roughly_net(self) -> UnitMoments:
        return self.common.roughly_net if self.common else self.moments

    @property
    def weights(self) -> np.ndarray:
        return self.design.rows.weights

    @property
    def slopes(self) -> list[str]:
        return self.design.own_terms[1:]

    @property
    def instruments(self) -> list[str]:
        return self.design.instruments.labels[1:] if self.design.instruments else []

    def parameters(self, between: bool, clusters: Clusters | None = None) -> int:
        """The K of the small-sample factor. As in fixest, it leaves out the units' constants and
        the dummies of a common category wherever they are nested in the clusters."""
        rows = self.design.rows
        codes = clusters.codes if clusters else (rows.unit,)
        count = self.design.own
        if not between and clusters and not any(clusters.hold_units):
            count += len(rows.units) - 1
        if self.common:
            kept = self.common.partialled(between).kept
            count += int(np.sum(~self.common.nested_in(codes)[kept]))
        return count

    def require_variation(self, between: bool) -> None:
        if not between and self.moments.counts.max() == 1:
            raise IdentificationError(
                "Every unit has one row, so nothing moves within a unit. On a cross-section use "
                "fit('pooled'); for a panel, pass unit= to hx.panel."
            )
        self._require_variation_in(self.moments, between)
        if self.common:
            self.common.require_something_left(self.slopes + self.instruments, between)
            self._require_variation_in(self.partialled(between), between)

    def _require_variation_in(self, moments: UnitMoments, between: bool) -> None:
        require_variation(moments, self.weights, moments.x, self.slopes, between)
        if self.instruments:
            if len(self.instruments) < len(self.slopes):
                raise IdentificationError("There are fewer instruments than endogenous terms.")
            require_variation(moments, self.weights, moments.z, self.instruments, between)

    def on_periods(self, between: bool) -> tuple[Note, ...]:
        """A warning if clustering by unit is not enough."""
        if between not in self._on_periods:
            less = self.common.less(self.common.partialled(between).coef) if self.common else None
            moments = self.partialled(between)
            self._on_periods[between] = on_periods(self.design, moments, between, less)
        return self._on_periods[between]

    @cached_property
    def focus(self) -> Focus:
        moments = self.moments
        pooled = moments.pooled_within[moments.x, moments.x]
        return Focus.of(self.design, pooled, moments.counts, lambda function: [function(moments)])

    def on_scales(self) -> tuple[Note, ...]:
        """A warning if one penalty cannot suit all the regressors."""
        return uneven_scales(self.moments.spread[self.moments.x], self.slopes, WITHOUT_A_PENALTY)

    @cached_property
    def unit_first_stage(self) -> float:
        """The F statistic of the outside instruments when every unit has its own first stage."""
        moments = self.moments
        columns = np.arange(len(self.instruments)) + moments.slopes
        endogenous = [n for n, term in enumerate(self.slopes) if term not in self.instruments]
        exogenous = columns[np.isin(self.instruments, self.slopes)]
        (all_of, rank), (some, fewer) = (
            moments.explained(c, endogenous) for c in (columns, exogenous)
        )
        total = moments.counts @ moments.within[:, endogenous, endogenous]
        left = np.sum(moments.counts - 1 - rank)
        if not left or not np.sum(rank - fewer):
            return np.nan
        with np.errstate(divide="ignore"):
            noise = np.maximum(total - all_of, 0) / left
            return float(np.min((all_of - some) / np.sum(rank - fewer) / noise))

    @cached_property
    def for_ridge(self) -> tuple[UnitMoments, tuple[Note, ...]]:
        """The moments that unit regressions use, and what to say about them."""
        self.require_variation(between=False)
        moments = self.moments
        x = moments.x
        notes = list(rarely_moving(moments.moving, len(moments.counts), self.slopes))
        if not self.instruments:
            return moments, tuple(notes)
        projected, rank = moments.projected()
        require_relevance(projected.pooled_within[x, x], moments.pooled_within[x, x], self.slopes)
        if not self.unit_first_stage >= WEAK_INSTRUMENT:
            message = (
                f"Within a unit the instruments are weak (F {self.unit_first_stage:.1f}): each "
                "first stage fits noise, which pulls the estimate towards the uninstrumented one. "
                "method='fixed_effects' pools the first stage."
            )
            notes.append(WeakInstrument(message, self.unit_first_stage))
        if saturated := int(np.sum((rank >= moments.counts - 1) & (moments.counts > 1))):
            message = (
                f"{saturated:,} of {counted(len(rank), 'unit')} have no more rows than instruments "
                f"({len(self.instruments) + 1}, with the constant): for them it is plain ridge."
            )
            notes.append(DoubtfulExogeneity(message))
        return projected, tuple(notes)


def checked_penalties(given: ArrayLike | None, sample: Sample, form: str) -> tuple[float, ...]:
    """In rising order; by default from nearly the mean group to nearly fixed effects."""
    if given is None:
        moments = sample.for_ridge[0]
        typical = np.median(moments.spread[moments.x] ** 2)
        typical /= penalty_factors(moments.counts, form).mean()
        given = 10 ** (np.round(np.log10(typical)) + np.linspace(-4, 2, 25))
    penalties = np.ravel(given).tolist()
    if not penalties or not all(is_number(penalty) and penalty >= 0 for penalty in penalties):
        raise OptionError(f"penalties must be finite numbers of at least 0, not {given!r}.")
    return tuple(sorted(set(map(float, penalties))))


def penalty_factors(counts: np.ndarray, form: str) -> np.ndarray:
    return 1 / counts if form == "per_row" else np.ones(len(counts))
