"""From a method's name and options to its estimator."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.design import Design
from ...data.errors import (
    FormulaError,
    IdentificationError,
    IdentificationWarning,
    OptionError,
    chosen_options,
    counted,
    is_number,
    require_choice,
)
from ...inference.statistic import Note
from .estimator import Estimator
from .generative import relative_noise
from .least_squares import (
    FEW_MOVERS,
    WEAK_INSTRUMENTS,
    informative_units,
    least_errors,
    least_squares,
    require_relevance,
    two_stage,
)
from .likelihood import collapse, most_likely_scales
from .moments import UnitMoments, require_variation, unit_moments
from .period_shocks import on_periods
from .remarks import on_units, rarely_moving, uneven_scales
from .ridge import debiased_average, plain_average, unit_ridge
from .unit_regressions import mean_group, swamy

_COMMON_SLOPES = {"instruments": None, "small_sample": True}
DEFAULTS: dict[str, dict[str, Any]] = {
    "ridge": {"penalty": 0.05, "penalty_form": "common", "debias": True, "instruments": None},
    "pooled": _COMMON_SLOPES,
    "fixed_effects": _COMMON_SLOPES,
    "mean_group": {},
    "swamy": {},
    "trimmed": {"trim": 0.1},
}
NOISE_OF_FORM = {"common": "proportional", "per_row": "equal"}
"""The noise under which each form of penalty gives the posterior mean."""
WITHOUT_A_PENALTY = "Or use method='fixed_effects' or 'mean_group', which have no penalty= to suit."


def checked_tuning(method: str, given: dict[str, Any], noise: str) -> dict[str, Any]:
    """The method's defaults, replaced by the options that were given."""
    tuning = chosen_options(
        method, given, {name: each | {"weights": None} for name, each in DEFAULTS.items()}
    )
    given = {name: value for name, value in given.items() if value is not None}
    if isinstance(given.get("penalty"), str):
        require_choice("penalty", given["penalty"], ["empirical_bayes"])
        if "instruments" in given:
            raise OptionError("The likelihood has no instruments, so give the penalty as a number.")
        tuning["penalty_form"] = "per_row" if noise == "equal" else "common"
    elif "penalty" in given and not (is_number(given["penalty"]) and given["penalty"] >= 0):
        raise OptionError(
            f"penalty must be a finite number of at least 0, or 'empirical_bayes', not "
            f"{given['penalty']!r}. For several penalties use penalty_path()."
        )
    if "penalty_form" in given:
        require_choice("penalty_form", given["penalty_form"], NOISE_OF_FORM)
    if "trim" in given and not (is_number(given["trim"]) and 0 <= given["trim"] < 1):
        raise OptionError(
            f"trim is a share of the units, from 0 to below 1, not {given['trim']!r}."
        )
    for name in ("debias", "small_sample"):
        if not isinstance(given.get(name, True), bool | np.bool_):
            raise OptionError(f"{name} must be True or False, not {given[name]!r}.")
    if not isinstance(given.get("weights", ""), str):
        raise OptionError("weights must be the name of a column.")
    if not isinstance(instruments := given.get("instruments", "~"), str) or "~" not in instruments:
        raise OptionError(
            "Write instruments as 'endogenous terms ~ instruments', such as "
            f"'log(price) ~ lag(log(price), 4)', not {instruments!r}."
        )
    return tuning | given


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
        moments, columns = self.moments, np.arange(len(self.instruments)) + self.moments.slopes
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
        moments, x = self.moments, self.moments.x
        notes = list(rarely_moving(moments.moving, len(moments.counts), self.slopes))
        if not self.instruments:
            return moments, tuple(notes)
        projected, rank = moments.projected()
        require_relevance(projected.pooled_within[x, x], moments.pooled_within[x, x], self.slopes)
        if not self.unit_first_stage >= WEAK_INSTRUMENTS:
            message = (
                f"Within a unit the instruments are weak (F {self.unit_first_stage:.1f}): each "
                "first stage fits noise, which pulls the estimate towards the uninstrumented one. "
                "method='fixed_effects' pools the first stage."
            )
            notes.append(Note(message, IdentificationWarning))
        if saturated := int(np.sum((rank >= moments.counts - 1) & (moments.counts > 1))):
            message = (
                f"{saturated:,} of {counted(len(rank), 'unit')} have no more rows than instruments "
                f"({len(self.instruments) + 1}, with the constant): for them it is plain ridge."
            )
            notes.append(Note(message, IdentificationWarning))
        return projected, tuple(notes)


def checked_penalties(given: Any, sample: Sample, tuning: dict[str, Any]) -> tuple[float, ...]:
    """In rising order; by default from nearly the mean group to nearly fixed effects."""
    if given is None:
        moments = sample.for_ridge[0]
        typical = np.median(moments.spread[moments.x] ** 2)
        typical /= penalty_factors(moments.counts, tuning["penalty_form"]).mean()
        given = 10 ** (np.round(np.log10(typical)) + np.linspace(-4, 2, 25))
    penalties = np.ravel(given).tolist()
    if not penalties or not all(is_number(penalty) and penalty >= 0 for penalty in penalties):
        raise OptionError(f"penalties must be finite numbers of at least 0, not {given!r}.")
    return tuple(sorted(set(map(float, penalties))))


def penalty_factors(counts: np.ndarray, form: str) -> np.ndarray:
    return 1 / counts if form == "per_row" else np.ones(len(counts))


def estimator(
    sample: Sample, method: str, tuning: dict[str, Any], spectral: bool = False
) -> Estimator:
    moments, weights = sample.moments, sample.weights
    between = method == "pooled"
    if method == "ridge":
        found = _ridge(sample, tuning, spectral)
    elif method in ("pooled", "fixed_effects"):
        sample.require_variation(between)
        found = least_squares(moments, weights, between, tuning["small_sample"])
        if sample.instruments:
            found = two_stage(found, moments, between, sample.slopes, sample.instruments)
        movers = informative_units(moments, between)
        if len(weights) >= 2 * FEW_MOVERS:  # a smaller sample has a warning of its own
            rare = rarely_moving(movers, len(weights), sample.slopes, FEW_MOVERS)
            found = replace(found, notes=found.notes + rare)
    else:
        sample.require_variation(between=False)
        found = (
            swamy(moments, weights)
            if method == "swamy"
            else mean_group(moments, weights, tuning.get("trim", 0))
        )
    notes = found.notes + on_units(found.equations.weights > 0) + sample.on_periods(between)
    return replace(found, notes=notes, least_error=least_errors(moments, between))


def _ridge(sample: Sample, tuning: dict[str, Any], spectral: bool) -> Estimator:
    moments, notes = sample.for_ridge
    penalty, form, diagnostics = tuning["penalty"], tuning["penalty_form"], {}
    if sample.instruments:
        diagnostics = {"unit_first_stage_f": sample.unit_first_stage}
    if penalty == "empirical_bayes":
        noise = relative_noise(moments, NOISE_OF_FORM[form])
        scales = most_likely_scales(collapse(moments, noise))
        penalty = (scales.noise_sd / scales.slope_sd) ** 2
        penalty /= 1.0 if form == "per_row" else float(moments.counts.mean())
        diagnostics = {"penalty": penalty, "noise_sd": scales.noise_sd, "slope_sd": scales.slope_sd}
        if scales.on_boundary:
            message = (
                "The marginal likelihood is largest on a boundary, where the slopes do not differ "
                "or there is no noise. The penalty is the end of the range that was searched."
            )
            notes += (Note(message, IdentificationWarning),)
    if penalty > 0:
        notes += sample.on_scales()
    units = unit_ridge(moments, penalty * penalty_factors(moments.counts, form), spectral)
    weights = sample.weights
    average = (
        debiased_average(units, weights) if tuning["debias"] else plain_average(units.coef, weights)
    )
    return replace(average, notes=notes, diagnostics=diagnostics)


def unit_coefficients(sample: Sample, method: str, tuning: dict[str, Any]) -> xr.Dataset:
    """Each unit's estimate, filled in from the average; NaN for a unit that was left out."""
    found, dims = estimator(sample, method, tuning), ("unit", "term")
    used = np.where(found.equations.weights > 0, 1.0, np.nan)[:, None]
    variables = {"coef": (dims, used * found.units.around(found.equations.solution))}
    if method == "ridge":
        variables["coef_undebiased"] = (dims, found.units.coef)
    return xr.Dataset(variables, {"unit": sample.design.rows.units, "term": sample.design.terms})
