"""The evidence for Stayers, on the designs of Cooprider, Hoderlein and Meister (2020)."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
import table
import xarray as xr
from designs.surveys import MEAN_EFFECT, surveyed_stayers

import hicksian as hx

AT = np.array([0, 0.5, 1])
DESIGNS = {"quadratic": (2, False), "cubic": (3, False), "skewed quadratic": (2, True)}


def draw(
    seed: int, degree: int, skewed: bool, units: int = 10_000
) -> tuple[hx.Stayers, xr.Dataset]:
    rng, shape = np.random.default_rng(seed), (degree + 1, units, 1)
    a, mean, variance = rng.normal(0, 0.5, shape), 0.0, 0.25
    if skewed:
        a = np.where(
            rng.random(shape) < 0.5, rng.normal(0.7, 0.2, shape), rng.normal(-0.25, 0.1, shape)
        )
        mean, variance = 0.225, (0.2**2 + 0.1**2) / 2 + 0.475**2
    x = rng.normal(0.5, 0.5, (units, 2))
    y = sum(each * x**power for power, each in enumerate(a)) + rng.laplace(0, 0.1, x.shape)
    unit, time = np.indices(x.shape).reshape(2, -1)
    panel = hx.panel(
        pd.DataFrame({"id": unit, "t": time, "x": x.ravel(), "y": y.ravel()}), "id", "t"
    )
    slopes = np.array([power * AT ** (power - 1) for power in range(1, degree + 1)])
    truth = {"mean": mean * slopes.sum(axis=0), "sd": np.sqrt(variance * np.sum(slopes**2, axis=0))}
    return hx.Stayers("y ~ x", panel, AT), xr.Dataset(
        {k: ("at", v) for k, v in truth.items()}, {"at": AT}
    )


def surveyed(seed: int) -> hx.Stayers:
    frame = surveyed_stayers(4000, seed, by_store=0.5)
    return hx.Stayers("y ~ x + c", hx.panel(frame, "id", "t"), 0.5)


def rows() -> Iterator[table.Row]:
    designs = {name: partial(draw, degree=d, skewed=s) for name, (d, s) in DESIGNS.items()}
    fit = {"deconvolution": lambda model: model.fit()}
    yield from table.of_study("Stayers", hx.study(designs, fit, 300, seed=1), rmse=True)
    truth = {"mean[0.5]": MEAN_EFFECT}
    surveys = {"survey of 40 stores": lambda seed: (surveyed(seed), truth)}
    fits = {
        "unweighted": lambda model: model.fit(),
        "weights, by store": lambda model: model.fit(weights="w", cluster="store"),
    }
    yield from table.of_study("Stayers", hx.study(surveys, fits, 300, seed=1))
    twin = {"posterior": lambda model, seed: model.sample(300, 1, seed, tune=200)}
    quadratic = {"quadratic": designs["quadratic"]}
    yield from table.of_study("Stayers", hx.study(quadratic, twin, 24, seed=1), rmse=True)
    found = hx.calibrate(
        draw(0, 2, False, units=300)[0], 200, seed=1, chains=1, draws=300, tune=200
    )
    yield table.of_calibration("Stayers", "300 units", "NUTS", found)
