"""Designs and estimators that the tests of studies share with the processes that they start."""

import os
import threading
from pathlib import Path

import numpy as np
import xarray as xr
from households import FORMULA, SLOPES, households

import hicksian as hx
from hicksian.inference.results.record import Record


def normal_mean(seed, n):
    return np.random.default_rng(seed).normal(1, 1, n), {"mean": 1.0}


def sample_mean(x):
    estimate, error = xr.Dataset({"mean": x.mean()}), xr.Dataset({"mean": len(x) ** -0.5})
    return hx.Result(estimate, error, Record("frequentist", "Mean", "known variance"))


def design(seed, units=40):
    panel = hx.panel(households(units, (3, 8), seed), "household", "month")
    return panel, {"coef": {"log(price_soda)": SLOPES[0]}, "step": SLOPES[0] * np.log(1.1)}


def held_up(seed, units):
    """Stuck for ever in its tenth call."""
    with Path(os.environ["CALLS"]).open("a") as calls:
        calls.write(".")
    if Path(os.environ["CALLS"]).stat().st_size == 10:
        threading.Event().wait()
    return design(seed, units)


def _with_effect(result):
    return {"coef": result, "step": result.effect(hx.Contrast("price_soda", rise=0.1))}


ESTIMATORS = {
    "ridge": lambda data: hx.RandomSlopes(FORMULA, data).fit(),
    "bootstrap": lambda data, seed: _with_effect(
        hx.RandomSlopes(FORMULA, data).fit().bootstrap(50, seed=seed)
    ),
    "posterior": lambda data, seed: _with_effect(
        hx.RandomSlopes(FORMULA, data).sample(50, seed=seed)
    ),
}
