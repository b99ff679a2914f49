"""The evidence for RandomCoefficients. docs/evidence.md describes the designs."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import table
import xarray as xr
from designs.surveys import surveyed_types, weekly_types

import hicksian as hx

FORMULA = "log(quantity) ~ log(price) + log(income)"
TYPES = {
    "two types": np.array([[0.0, -1.2, 0.3], [-1.6, -0.4, 0.7]]),
    "three types": np.array([[0.0, -1.4, 0.3], [-0.6, -0.8, 0.2], [-1.6, -0.4, 0.7]]),
}
SPREAD = hx.Distribution(hx.EquivalentVariation("price", rise=0.3), quantiles=[0.9])


def consumers(seed: int, support: np.ndarray, n: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    price, income = rng.lognormal(0, 0.4, n), rng.lognormal(3, 0.5, n)
    level, own, engel = support[rng.integers(len(support), size=n)].T
    quantity = np.exp(level) * price**own * income**engel
    cost = hx.exact_welfare.log_linear(quantity * price, own, engel, income, 0.3).equivalent
    return pd.DataFrame({"quantity": quantity, "price": price, "income": income, "cost": cost})


def draw(seed: int, n: int, support: np.ndarray, truth: dict[str, float]) -> tuple[object, object]:
    return hx.RandomCoefficients(
        FORMULA, hx.panel(consumers(seed, support, n)), len(support)
    ), truth


def estimate(model: hx.RandomCoefficients, seed: int) -> dict[str, hx.Result]:
    result = model.fit(seed=seed, starts=8, frequencies=300)
    return {"types": result, "EV": result.effect(SPREAD)}


def survey_rows() -> Iterator[table.Row]:
    def elasticity(panel: xr.Dataset, seed: int, **options: Any) -> hx.Result:
        model = hx.RandomCoefficients(FORMULA, panel, 2)
        result = model.fit(seed=seed, starts=4, frequencies=200, **options)
        return result.effect(hx.Elasticity("price"))

    truth = {"effect": TYPES["two types"][:, 1].mean()}
    survey = {"survey, n=3,000": lambda seed: (hx.panel(surveyed_types(3000, seed)), truth)}
    fits = {"unweighted": elasticity, "weights": partial(elasticity, weights="w")}
    yield from table.of_study("RandomCoefficients", hx.study(survey, fits, 200, seed=1))
    weeks = {"40 weeks": lambda seed: (hx.panel(weekly_types(40, 40, seed), "id", "t"), truth)}
    fits = {"by unit": elasticity, "by unit and week": partial(elasticity, cluster=("id", "t"))}
    yield from table.of_study("RandomCoefficients", hx.study(weeks, fits, 200, seed=1))


def rows() -> Iterator[table.Row]:
    designs = {}
    for name, support in TYPES.items():
        cost = consumers(10**9, support, 4_000_000)["cost"]
        truth = {"support[1, log(price)]": support[0, 1], "EV[unobserved, mean]": cost.mean()}
        truth["EV[unobserved, 90%]"] = cost.quantile(0.9)
        designs[name] = partial(draw, support=support, truth=truth)
    study = hx.study(designs, {"minimum distance": estimate}, 50, seed=1, grid={"n": [1000, 4000]})
    yield from table.of_study("RandomCoefficients", study, rmse=True)
    yield from survey_rows()
    small = hx.RandomCoefficients(FORMULA, hx.panel(consumers(0, TYPES["two types"], 100)), 2)
    found = hx.calibrate(small, 200, seed=1, chains=2, draws=200, tune=200)
    yield table.of_calibration("RandomCoefficients", "two types, n=100", "NUTS", found)
