"""Data drawn from the story, and the parameters of a fit to draw them from."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given, given_arrays, labelled, shapes_of
from ...inference.posteriors.priors import Prior
from .likelihood import collapse, most_likely_scales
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
    mean = np.vstack([values["coef"], *([values["mundlak"]] if twin.mundlak else [])])
    means = moments.mean[:, twin.averaged]
    slopes = rng.normal(mean[0] + (means - means.mean(axis=0)) @ mean[1:], values["slope_sd"])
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
    drawn = np.einsum("ij,ij->i", design.matrix, coef[rows.unit]) + noise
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
