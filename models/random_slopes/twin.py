"""The story's dimensions and collapsed likelihood, and data drawn from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import IdentificationError, require_choice
from ...data.formulas.design import Design
from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given, given_arrays
from ...inference.posteriors.priors import Prior
from ...inference.results.estimates import Estimates
from .likelihood import Collapsed, collapse, most_likely_scales
from .moments import UnitMoments
from .posterior import Parameters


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
        require_choice("mundlak", term, usable)
    return chosen


@dataclass(frozen=True)
class Twin:
    design: Design
    moments: UnitMoments
    scale: str
    mundlak: list[str]
    noise: str

    @property
    def slopes(self) -> list[str]:
        return self.design.terms[1:]

    @cached_property
    def noise_variance(self) -> np.ndarray:
        return relative_noise(self.moments, self.noise)

    @cached_property
    def collapsed(self) -> Collapsed:
        return collapse(self.moments, self.noise_variance, self.averaged)

    @property
    def averaged(self) -> list[int]:
        return [self.slopes.index(term) for term in self.mundlak]

    @property
    def coords(self) -> dict[str, list[str]]:
        return {"term": self.slopes} | ({"mean_of": self.mundlak} if self.mundlak else {})

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        dims: dict[str, tuple[str, ...]] = {"coef": ("term",)}
        dims |= {"mundlak": ("mean_of", "term")} if self.mundlak else {}
        return dims | {"slope_sd": ("term",) if self.scale == "per_term" else (), "noise_sd": ()}

    @property
    def layout(self) -> dict[str, dict[str, list[str]]]:
        return {name: {dim: self.coords[dim] for dim in dims} for name, dims in self.dims.items()}

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(len(self.coords[d]) for d in dims) for name, dims in self.dims.items()}

    def prior_of_mean(self, priors: Mapping[str, Prior]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of ``coef`` stacked on ``mundlak``; a flat prior has an infinite sd."""

        def stacked(field: str, flat: float) -> np.ndarray:
            names = [name for name in ("coef", "mundlak") if name in priors]
            return np.vstack(
                [np.full(self.shapes[n], getattr(priors[n], field, flat)) for n in names]
            )

        return stacked("mu", 0.0), stacked("sigma", np.inf)

    def label(self, values: Parameters, leading: Mapping[str, int] | None = None) -> xr.Dataset:
        arrays = {"coef": values.mean[..., 0, :], "mundlak": values.mean[..., 1:, :]}
        arrays |= {"slope_sd": values.slope_sd, "noise_sd": values.noise_sd}
        leading = leading or {}
        variables = {
            name: (
                (*leading, *dims),
                np.reshape(arrays[name], (*leading.values(), *self.shapes[name])),
            )
            for name, dims in self.dims.items()
        }
        return xr.Dataset(
            variables, {dim: np.arange(n) for dim, n in leading.items()} | self.coords
        )

    def unlabel(self, posterior: Estimates) -> Parameters:
        draws = posterior.draws
        assert draws is not None
        arrays = {
            name: np.concatenate(draws[name].transpose("chain", "draw", *dims).values)
            for name, dims in self.dims.items()
        }
        mean = [arrays["coef"][:, None], *([arrays["mundlak"]] if self.mundlak else [])]
        return Parameters(np.concatenate(mean, axis=1), arrays["slope_sd"], arrays["noise_sd"])


def simulate(
    twin: Twin, given: Given, priors: Mapping[str, Prior], rng: np.random.Generator
) -> Simulation:
    design = twin.design
    moments = twin.moments
    rows = design.rows
    values, intercept = _given_parameters(twin, given)
    for name, prior in priors.items():
        if name not in values:
            values[name] = prior.draw(rng, twin.shapes[name])
    mean = np.vstack([values["coef"], *([values["mundlak"]] if twin.mundlak else [])])
    means = moments.mean[:, twin.averaged]
    slopes = rng.normal(mean[0] + (means - means.mean(axis=0)) @ mean[1:], values["slope_sd"])
    noise = rng.normal(0.0, values["noise_sd"] * np.sqrt(twin.noise_variance)[rows.unit])
    # A flat prior cannot be drawn from. It makes a unit's mean outcome uninformative, so each
    # unit gets the constant that keeps its observed mean.
    constants = moments.mean[:, -1] - np.sum(moments.mean[:, moments.x] * slopes, axis=1)
    constants -= rows.unit_mean(noise)
    constants += 0.0 if intercept is None else intercept - constants.mean()
    coef = np.column_stack([constants, slopes])
    drawn = np.einsum("ij,ij->i", design.matrix, coef[rows.unit]) + noise
    truth = twin.label(Parameters(mean, values["slope_sd"], values["noise_sd"])).assign(
        unit_coef=(("unit", "term"), slopes), unit_constant=("unit", constants)
    )
    return Simulation(design.with_outcome(drawn), truth.assign_coords(unit=rows.units))


def _given_parameters(twin: Twin, given: Given) -> tuple[dict[str, np.ndarray], float | None]:
    """Arrays in the model's own order, matched by label where they have labels; any Intercept."""
    intercept = None
    coef = given.get("coef") if isinstance(given, Mapping) else None
    if isinstance(coef, Mapping | pd.Series) or (isinstance(coef, xr.DataArray) and coef.ndim):
        by_term = (
            coef.to_series() if isinstance(coef, xr.DataArray) else pd.Series(coef)
        ).to_dict()
        intercept = by_term.pop("Intercept", None)
        given = {**(given or {}), "coef": by_term}
    return given_arrays(given, twin.layout), intercept


def fitted_parameters(twin: Twin, coef: xr.DataArray) -> Given:
    """A frequentist fit's slopes, with the scales of greatest marginal likelihood."""
    scales = most_likely_scales(collapse(twin.moments, twin.noise_variance))
    parameters = {
        "coef": coef.sel(term=twin.slopes),
        "slope_sd": scales.slope_sd,
        "noise_sd": scales.noise_sd,
    }
    return parameters | ({"mundlak": 0.0} if twin.mundlak else {})
