"""The rows that an estimator uses, their moments, and what must hold of them."""

from dataclasses import dataclass, field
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
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from .least_squares import (
    require_relevance,
)
from .moments import UnitMoments, require_variation, unit_moments
from .period_shocks import on_periods
from .remarks import rarely_moving, uneven_scales

WITHOUT_A_PENALTY = "Or use method='fixed_effects' or 'mean_group', which have no penalty= to suit."


def require_constant_and_slope(design: Design) -> None:
    sides = [design.regressors, *([design.instruments] if design.instruments else [])]
    if any(side.labels[:1] != ["Intercept"] for side in sides) or len(design.terms) < 2:
        raise FormulaError("RandomSlopes needs a constant and a slope: 'y ~ x', without '0 +'.")


def require_two_units(count: int) -> None:
    if count < 2:
        raise IdentificationError("An average over units needs at least two of them.")


@dataclass(frozen=True)
class Sample:
    """A design and its moments. Instruments and weights each select rows, so each has its own."""

    design: Design
    moments: UnitMoments
    _on_periods: dict[bool, tuple[Note, ...]] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, design: Design) -> "Sample":
        require_constant_and_slope(design)
        require_two_units(len(design.rows.units))
        sample = cls(design, unit_moments(design))
        sample.require_variation(between=True)
        return sample

    @property
    def weights(self) -> np.ndarray:
        return self.design.rows.weights

    @property
    def slopes(self) -> list[str]:
        return self.design.terms[1:]

    @property
    def instruments(self) -> list[str]:
        return self.design.instruments.labels[1:] if self.design.instruments else []

    def require_variation(self, between: bool) -> None:
        require_variation(self.moments, self.weights, self.moments.x, self.slopes, between)
        if self.instruments:
            if len(self.instruments) < len(self.slopes):
                raise IdentificationError("There are fewer instruments than endogenous terms.")
            require_variation(self.moments, self.weights, self.moments.z, self.instruments, between)

    def on_periods(self, between: bool) -> tuple[Note, ...]:
        """A warning if clustering by unit is not enough."""
        if between not in self._on_periods:
            self._on_periods[between] = on_periods(self.design, self.moments, between)
        return self._on_periods[between]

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
