"""The story's options and dimensions, and its collapsed likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, OptionError, require_choice
from ...data.formulas.design import Design
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Coords, labelled, shapes_of
from ...inference.posteriors.priors import Normal, Prior
from ...inference.results.estimates import Estimates, draws_of
from .common_story import CommonStory
from .common_terms import CommonTerms
from .first_stage import FirstStage
from .likelihood import Collapsed, collapse
from .moments import UnitMoments
from .posterior import Parameters
from .variation import VARIATION, Variation

BY_UNIT = ("unit_coef", "unit_level")
"""A posterior keeps their draws where they cannot be made again from the other parameters."""
WIDE = 10
"""A free level's least prior sd in the generative model, in standard deviations of its variable."""


def relative_noise(moments: UnitMoments, noise: str) -> np.ndarray:
    """Each unit's noise variance over ``noise_sd^2``."""
    relative = moments.counts / (moments.whole or moments).counts.mean()
    return relative if noise == "proportional" else np.ones(len(relative))


def averaged_terms(
    mundlak: bool | Sequence[str], slopes: list[str], moments: UnitMoments
) -> list[str]:
    """The terms whose unit means shift the slopes. True means all whose means differ."""
    means = moments.mean[:, moments.x]
    differ = means.std(axis=0) > 1e-10 * (np.abs(means).max(axis=0) + moments.spread[moments.x])
    usable = [term for term, flag in zip(slopes, differ, strict=True) if flag]
    if mundlak is True and not usable:
        raise IdentificationError("mundlak needs a term whose mean differs between units.")
    if isinstance(mundlak, bool | None):
        return usable if mundlak else []
    chosen = [mundlak] if isinstance(mundlak, str) else list(dict.fromkeys(mundlak))
    for term in chosen:
        if term in slopes and term not in usable:
            raise IdentificationError(f"{term} has the same mean in every unit: it shifts nothing.")
        if term == VARIATION and term not in slopes:
            raise OptionError("mundlak='variation' stands alone, and not in a list of terms.")
        require_choice("mundlak", term, usable)
    return chosen


@dataclass(frozen=True)
class Twin:
    design: Design
    moments: UnitMoments
    scale: str
    mundlak: list[str]
    noise: str
    likelihood: str = "normal"
    constants: str = "free"
    first_stage: FirstStage | None = None
    variation: Variation | None = None
    """With it, ``mundlak`` has the names of its functions."""
    ratios: np.ndarray | None = None
    """Each slope's sd over ``slope_sd``, where they are not all one."""
    terms_in_common: CommonTerms | None = None
    whole: "Twin | None" = None
    """The story that was fitted, if these units are held out from it."""

    @property
    def slopes(self) -> list[str]:
        return self.design.own_terms[1:]

    @cached_property
    def common(self) -> CommonStory | None:
        if self.terms_in_common is None:
            return None
        if self.whole is not None and self.whole.common is not None:
            return replace(self.whole.common, terms=self.terms_in_common)
        return CommonStory.of(self.terms_in_common, between=self.constants == "pooled")

    @property
    def relative_sd(self) -> np.ndarray:
        return np.ones(len(self.slopes)) if self.ratios is None else self.ratios

    @property
    def centred_terms(self) -> np.ndarray:
        """(rows, slopes)"""
        return self.design.matrix[:, 1 : self.design.own] - self.centres[self.design.rows.unit]

    @property
    def has_level_prior(self) -> bool:
        """Whether the units' levels come from one normal. Under censoring they must: a unit that
        is always at zero could otherwise have any level below it."""
        return self.likelihood == "censored" or self.constants == "pooled"

    @property
    def collapses(self) -> bool:
        """Whether each unit's level and slopes integrate out, as ``collapsed`` has it."""
        return self.likelihood == "normal" and self.constants == "free"

    @property
    def centres(self) -> np.ndarray:
        """(units, slopes): the terms' values at which a unit's outcome is its level."""
        moments = self.moments
        own = moments.mean[:, moments.x]
        return (
            own if self.constants == "free" else np.tile(moments.centre[moments.x], (len(own), 1))
        )

    @cached_property
    def noise_variance(self) -> np.ndarray:
        return relative_noise(self.moments, self.noise)

    @cached_property
    def collapsed(self) -> Collapsed:
        found = collapse(self.moments, self.noise_variance, self.averages, self.ratios)
        if self.common is None:
            return found
        return replace(found, common=self.common.columns(found, self.noise_variance))

    @property
    def averaged(self) -> list[int]:
        return [self.slopes.index(term) for term in self.mundlak]

    @cached_property
    def averages(self) -> np.ndarray:
        """(units, 1 + Mundlak terms, slopes or 1): a one, then what shifts a unit's mean slopes."""
        moments = self.moments
        if self.variation is not None:
            shifters = self.variation.at(moments)
        else:
            means = moments.mean - (moments.whole or moments).mean.mean(axis=0)
            shifters = means[:, self.averaged, None]
        return np.concatenate([np.ones((len(shifters), 1, shifters.shape[-1])), shifters], axis=1)

    def sample_mean(self, value: Mapping[str, Any]) -> Any:
        """The mean slopes of these units, from arrays or from PyMC's variables. ``coef`` is of the
        population, whose mean of each shifter differs from theirs by ``centre_error``."""
        if self.variation is None:
            return value["coef"]
        shifts = value["mundlak"] * value["centre_error"] * self.variation.in_use
        return value["coef"] + shifts.sum(axis=-2)

    def wide_prior(self, columns: int | list[int]) -> Normal:
        """For the free levels of some of the moments' columns. Its numbers are rounded, so that
        like samples share one compiled model."""
        everyone = np.ones(len(self.moments.counts))
        spread = np.sqrt(np.diag(self.moments.pooled(everyone, between=True))[columns])
        sd = 2 ** np.ceil(np.log2(WIDE * spread))
        return Normal(np.round(self.moments.centre[columns] / sd * 128) * sd / 128, sd)

    @property
    def layout(self) -> dict[str, Coords]:
        term: Coords = {"term": self.slopes}
        layout = {"coef": term}
        if self.mundlak:
            layout["mundlak"] = {"mean_of": self.mundlak, **term}
        if self.variation is not None:
            layout["centre_error"] = layout["mundlak"]
        if self.common is not None:
            layout["common"] = {"common_term": self.common.labels}
        layout |= {"slope_sd": term if self.scale == "per_term" else {}, "noise_sd": {}}
        if self.has_level_prior:
            layout |= {"level": {}, "level_sd": {}}
        if self.likelihood == "student_t":
            layout["nu"] = {}
        return layout | (self.first_stage.layout if self.first_stage else {})

    def prior_of_mean(self, priors: Mapping[str, Prior]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of ``coef``, ``mundlak`` and ``common``, end to end. A flat prior has an
        infinite sd."""
        shapes = shapes_of(self.layout)
        names = [name for name in ("coef", "mundlak", "common") if name in priors]

        def joined(field: str, flat: float) -> np.ndarray:
            arrays = [np.full(shapes[name], getattr(priors[name], field, flat)) for name in names]
            return np.concatenate([each.ravel() for each in arrays])

        return joined("mu", 0.0), joined("sigma", np.inf)

    def label(
        self, arrays: Mapping[str, np.ndarray], leading: Mapping[str, int] | None = None
    ) -> xr.Dataset:
        leading = leading or {}
        shaped = {
            name: np.reshape(arrays[name], (*leading.values(), *shape))
            for name, shape in shapes_of(self.layout).items()
        }
        return labelled(shaped, self.layout, list(leading))

    def finished(self, draws: Mapping[str, np.ndarray]) -> xr.Dataset:
        """A sampler's arrays by chain and draw, with the units' own in single precision."""
        unit: Coords = {"unit": self.design.rows.units}
        layout = self.layout | {"unit_coef": {**unit, "term": self.slopes}, "unit_level": unit}
        arrays = {name: np.asarray(draws[name]) for name in self.layout}
        if all(name in draws for name in BY_UNIT):
            arrays |= {name: np.asarray(draws[name], np.float32) for name in BY_UNIT}
        return labelled(arrays, layout, DRAWS)

    def pooled(self, posterior: Estimates) -> dict[str, np.ndarray]:
        """The parameters and any draws for the units, with all chains end to end."""
        draws = draws_of(posterior)
        dims = {name: tuple(coords) for name, coords in self.layout.items()}
        dims |= {"unit_coef": ("unit", "term"), "unit_level": ("unit",)}
        arrays = {x: draws[x].transpose(*DRAWS, *dims[x]).values for x in dims if x in draws}
        return {name: x.reshape(-1, *x.shape[2:]) for name, x in arrays.items()}

    def unlabel(self, posterior: Estimates) -> Parameters:
        arrays = self.pooled(posterior)
        mean = [self.sample_mean(arrays)[:, None], *([arrays["mundlak"]] if self.mundlak else [])]
        weights = self.first_stage.outcome_weights(arrays) if self.first_stage else None
        scales = arrays["slope_sd"], arrays["noise_sd"]
        return Parameters(np.concatenate(mean, axis=1), *scales, weights, arrays.get("common"))
