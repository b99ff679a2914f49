"""The story: its priors, data drawn from it, and the PyMC model.

slopes_i ~ Normal(coef + mundlak' (unit means - their average), slope_sd^2)
y_it     = constant_i + x_it' slopes_i + Normal(0, noise_sd^2),  with flat constants
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.design import Design
from ...data.errors import IdentificationError, require_choice
from ...inference import imports
from ...inference.model import Simulation
from ...inference.parameters import given_arrays
from ...inference.priors import HalfNormal, Normal, Prior, Priors, replace_priors
from ...inference.result import Result
from ...inference.sampling import Posterior
from ...inference.seeds import stream
from .likelihood import Collapsed, collapse, most_likely_scales
from .moments import UnitMoments
from .posterior import ExactPosterior, Parameters

GRAPH = {
    "slopes[unit]": "coef, slope_sd, mundlak?",
    "outcome*": "slopes[unit], constant[unit], regressors*, noise_sd",
}
SCALES = ("common", "per_term")
NOISES = ("equal", "proportional")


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
class Story:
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

    def priors(self, given: Priors = None) -> dict[str, Prior]:
        """Weak priors on the scale of the variation within units, unless replaced."""
        x, outcome = self.moments.x, self.moments.spread[-1]
        if outcome == 0:
            raise IdentificationError(
                f"{self.design.outcome.labels[0]} never varies within a unit."
            )
        slope = outcome / self.moments.spread[x]
        # No least-squares slope can exceed this, however collinear the terms are.
        largest = outcome * np.sqrt(np.diag(np.linalg.inv(self.moments.pooled_within[x, x])))
        defaults: dict[str, Prior] = {"coef": Normal(0.0, 2.5 * largest)}
        if self.mundlak:
            between = self.moments.mean[:, self.averaged].std(axis=0) * np.sqrt(len(self.mundlak))
            defaults["mundlak"] = Normal(0.0, np.outer(1 / between, largest))
        defaults["slope_sd"] = HalfNormal(slope if self.scale == "per_term" else slope.max())
        defaults["noise_sd"] = HalfNormal(2 * outcome)
        return replace_priors(defaults, given, self.shapes, labels=self.layout)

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

    def unlabel(self, posterior: Result) -> Parameters:
        draws = posterior.draws
        assert draws is not None
        arrays = {
            name: np.concatenate(draws[name].transpose("chain", "draw", *dims).values)
            for name, dims in self.dims.items()
        }
        mean = [arrays["coef"][:, None], *([arrays["mundlak"]] if self.mundlak else [])]
        return Parameters(np.concatenate(mean, axis=1), arrays["slope_sd"], arrays["noise_sd"])


def simulate(
    story: Story, given: Any, priors: Mapping[str, Prior], rng: np.random.Generator
) -> Simulation:
    design, moments, rows = story.design, story.moments, story.design.rows
    values, intercept = _given_parameters(story, given)
    for name, prior in priors.items():
        if name not in values:
            values[name] = prior.draw(rng, story.shapes[name])
    mean = np.vstack([values["coef"], *([values["mundlak"]] if story.mundlak else [])])
    means = moments.mean[:, story.averaged]
    slopes = rng.normal(mean[0] + (means - means.mean(axis=0)) @ mean[1:], values["slope_sd"])
    noise = rng.normal(0.0, values["noise_sd"] * np.sqrt(story.noise_variance)[rows.unit])
    # A flat prior cannot be drawn from. It makes a unit's mean outcome uninformative, so each
    # unit gets the constant that keeps its observed mean.
    constants = moments.mean[:, -1] - np.sum(moments.mean[:, moments.x] * slopes, axis=1)
    constants -= rows.unit_mean(noise)
    constants += 0.0 if intercept is None else intercept - constants.mean()
    coef = np.column_stack([constants, slopes])
    drawn = np.einsum("ij,ij->i", design.matrix, coef[rows.unit]) + noise
    truth = story.label(Parameters(mean, values["slope_sd"], values["noise_sd"])).assign(
        unit_coef=(("unit", "term"), slopes), unit_constant=("unit", constants)
    )
    return Simulation(design.with_outcome(drawn), truth.assign_coords(unit=rows.units))


def _given_parameters(story: Story, given: Any) -> tuple[dict[str, np.ndarray], float | None]:
    """Arrays in the model's own order, matched by label where they have labels; any Intercept."""
    intercept, coef = None, given.get("coef") if isinstance(given, Mapping) else None
    if isinstance(coef, Mapping | pd.Series) or (isinstance(coef, xr.DataArray) and coef.ndim):
        by_term = (
            coef.to_series() if isinstance(coef, xr.DataArray) else pd.Series(coef)
        ).to_dict()
        intercept = by_term.pop("Intercept", None)
        given = {**given, "coef": by_term}
    return given_arrays(given, story.layout), intercept


def exact_posterior(
    story: Story, priors: Mapping[str, Prior], draws: int, chains: int, seed: int
) -> Posterior:
    scales = priors["slope_sd"], priors["noise_sd"]
    exact = ExactPosterior(story.collapsed, *story.prior_of_mean(priors), *scales)
    drawn = exact.draw(chains * draws, stream(seed, "exact"))
    labelled = story.label(drawn, {"chain": chains, "draw": draws})
    return Posterior(
        labelled, {"independent_draws": chains * draws}, mean=story.label(exact.mean())
    )


def fitted_parameters(story: Story, coef: xr.DataArray) -> dict[str, Any]:
    """A frequentist fit's slopes, with the scales of greatest marginal likelihood."""
    scales = most_likely_scales(collapse(story.moments, story.noise_variance))
    parameters = {
        "coef": coef.sel(term=story.slopes),
        "slope_sd": scales.slope_sd,
        "noise_sd": scales.noise_sd,
    }
    return parameters | ({"mundlak": 0.0} if story.mundlak else {})


def to_pymc(story: Story, priors: Mapping[str, Prior]) -> Any:
    """The hierarchy on its collapsed likelihood, which has no funnel and few parameters."""
    pm = imports.pymc()
    collapsed, informed = story.collapsed, story.collapsed.informed
    with pm.Model(coords=story.coords) as model:
        value = {
            name: prior.to_pymc(name, story.dims[name] or None) for name, prior in priors.items()
        }
        coef, slope_sd, noise_sd = value["coef"], value["slope_sd"], value["noise_sd"]
        shift = collapsed.averages[:, 1:] @ value["mundlak"] if story.mundlak else None
        if story.scale == "common":
            directions = collapsed.directions[informed]
            centre = directions @ coef
            if shift is not None:
                centre += (shift[np.nonzero(informed)[0]] * directions).sum(axis=1)
            sd = pm.math.sqrt(noise_sd**2 + collapsed.information[informed] * slope_sd**2)
            model.add_coord("direction", length=len(directions))
            pm.Normal(
                "projection", centre, sd, observed=collapsed.projection[informed], dims="direction"
            )
        else:
            from .scale_per_term import log_likelihood

            mean = coef + (np.zeros(informed.shape) if shift is None else shift)
            pm.Potential("projection", log_likelihood(collapsed, mean, slope_sd, noise_sd))
        if freedom := collapsed.residual_df.sum():
            observed = collapsed.residual_ss.sum()
            pm.Gamma("residual_ss", alpha=freedom / 2, beta=0.5 / noise_sd**2, observed=observed)
    return model
