"""Data drawn from the story, and the parameters of a fit to draw them from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given, given_arrays, labelled, shapes_of
from ...inference.posteriors.priors import Prior
from .common_fit import CommonFit
from .likelihood import collapse, mean_slopes, most_likely_scales
from .twin import BY_UNIT, Twin


def simulate(
    twin: Twin, given: Given, priors: Mapping[str, Prior], rng: np.random.Generator
) -> Simulation:
    design = twin.design
    moments = twin.moments
    rows = design.rows
    values, intercept = _given_parameters(twin, given)
    for name, shape in shapes_of(twin.layout).items():
        if name not in values:
            values[name] = priors[name].draw(rng, shape)
    mean = np.vstack([twin.sample_mean(values), *([values["mundlak"]] if twin.mundlak else [])])
    centre = mean_slopes(twin.averages, mean[None])[:, 0]
    slopes = rng.normal(centre, values["slope_sd"] * twin.relative_sd)
    noise_sd = values["noise_sd"] * np.sqrt(twin.noise_variance)[rows.unit]
    if twin.likelihood == "student_t":
        noise = noise_sd * rng.standard_t(values["nu"], len(rows))
    else:
        noise = rng.normal(0.0, noise_sd)
    if twin.first_stage is not None:
        data, endogenous_part = twin.first_stage.simulate(values, rng)
        design = design.on(data)
        noise += endogenous_part
    at_centre = np.sum(twin.centres * slopes, axis=1)
    in_constant = 0.0
    if twin.common is not None:
        in_constant = twin.common.terms.at_origin(values["common"])
        at_centre += twin.common.at_centres(values["common"]) + in_constant
    if twin.has_level_prior:
        if intercept is not None:
            values["level"] = np.asarray(intercept + at_centre.mean())
        constants = rng.normal(values["level"], values["level_sd"], len(slopes)) - at_centre
    else:
        # A flat prior cannot be drawn from. It makes a unit's mean outcome uninformative, so each
        # unit gets the constant that keeps its observed mean.
        constants = moments.mean[:, -1] - at_centre - rows.unit_mean(noise)
        constants += 0.0 if intercept is None else intercept - constants.mean()
    coef = np.column_stack([constants, slopes])
    drawn = np.einsum("ij,ij->i", design.matrix[:, : design.own], coef[rows.unit]) + noise
    if twin.common is not None:
        drawn += twin.common.matrix @ values["common"] + in_constant
    if twin.likelihood == "censored":
        drawn = drawn.clip(min=0)
    truth = labelled({name: values[name] for name in twin.layout}, twin.layout).assign(
        unit_coef=(("unit", "term"), slopes), unit_constant=("unit", constants)
    )
    return Simulation(design.with_outcome(drawn), truth.assign_coords(unit=rows.units))


def _given_parameters(twin: Twin, given: Given) -> tuple[dict[str, np.ndarray], float | None]:
    """Arrays in the model's own order, matched by label where they have labels; any Intercept."""
    if isinstance(given, xr.Dataset) and "unit_level" in given:
        given = given.drop_vars(BY_UNIT)  # a posterior's own units give way to new ones
    intercept = None
    coef = given.get("coef") if isinstance(given, Mapping) else None
    if isinstance(coef, Mapping | pd.Series) or (isinstance(coef, xr.DataArray) and coef.ndim):
        by_term = (
            coef.to_series() if isinstance(coef, xr.DataArray) else pd.Series(coef)
        ).to_dict()
        intercept = by_term.pop("Intercept", None)
        given = {**(given or {}), "coef": by_term}
    common = given.get("common") if isinstance(given, Mapping) else None
    if twin.common is not None and isinstance(common, xr.DataArray) and common.ndim:
        # A fit has a coefficient for every dummy, also for those that are redundant here.
        given = {**(given or {}), "common": common[common["common_term"].isin(twin.common.labels)]}
    return given_arrays(given, twin.layout), intercept


def fitted_parameters(twin: Twin, slopes: np.ndarray, common: CommonFit | None) -> Given:
    """A frequentist fit's coefficients, with the scales of greatest marginal likelihood."""
    moments = twin.moments if common is None else common.terms.net_moments(common.coef)
    scales = most_likely_scales(collapse(moments, twin.noise_variance, ratios=twin.ratios))
    parameters = {
        "coef": xr.DataArray(slopes, {"term": twin.slopes}),
        "slope_sd": scales.slope_sd,
        "noise_sd": scales.noise_sd,
    }
    if common is not None:
        parameters["common"] = xr.DataArray(common.coef, {"common_term": common.terms.labels})
    return parameters | {name: 0.0 for name in ("mundlak", "centre_error") if name in twin.layout}
