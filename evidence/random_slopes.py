"""The evidence for RandomSlopes. docs/evidence.md describes the designs."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
import table
import xarray as xr

import hicksian as hx

FORMULA = "share ~ log(price) + log(expenditure)"
SLOPE, STEP = -0.10, np.log(1.1)
QUESTIONS = {
    "slope": hx.Contrast("price", rise=np.e - 1),
    "EV": hx.EquivalentVariation("price", rise=0.1),
}
DESIGNS = ("equal noise", "unequal noise", "slopes related to prices")


def households(seed: int, design: str, units: int = 500) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(units), rng.integers(4, 13, units))
    spread, budget = rng.uniform(0.05, 0.35, units), rng.normal(4, 0.5, units)
    slope = rng.normal(SLOPE, 0.04, units) - 0.5 * (spread - 0.2) * (design == DESIGNS[2])
    noise = 0.04 * (spread / 0.2) ** 2 if design == DESIGNS[1] else np.full(units, 0.04)
    usual_price = rng.normal(0, 0.2, units)
    log_price = rng.normal(usual_price[unit], spread[unit])
    log_budget = rng.normal(budget[unit], 0.3)
    share = (0.3 + 0.1 * usual_price + rng.normal(0, 0.04, units))[unit] + slope[unit] * log_price
    share += rng.normal(-0.03, 0.04, units)[unit] * (log_budget - 4)
    return pd.DataFrame(
        {
            "household": unit,
            "share": rng.normal(share, noise[unit]),
            "price": np.exp(log_price),
            "expenditure": np.exp(log_budget),
            "cost": np.exp(log_budget) * (share * STEP + slope[unit] * STEP**2 / 2),
        }
    )


@cache
def mean_cost(design: str) -> float:
    """Over two million households, whose sampling error is a sixtieth of that of 500."""
    parts = (households(10**9 + part, design, 200_000) for part in range(10))
    return float(np.mean([part.groupby("household")["cost"].mean().mean() for part in parts]))


def draw(seed: int, design: str, cost: float) -> tuple[hx.RandomSlopes, dict[str, float]]:
    model = hx.RandomSlopes(FORMULA, hx.panel(households(seed, design), "household"))
    return model, {"slope": SLOPE, "EV": cost}


def asking(estimate: Callable[..., hx.Result]) -> Callable[..., dict[str, hx.Result]]:
    def answers(model: hx.RandomSlopes, seed: int) -> dict[str, hx.Result]:
        result = estimate(model, seed)
        return {name: result.effect(effect) for name, effect in QUESTIONS.items()}

    return answers


ESTIMATORS = {
    "fixed effects": asking(lambda model, seed: model.fit("fixed_effects")),
    "ridge, 0.05": asking(lambda model, seed: model.fit()),
    "ridge, 0.0001": asking(lambda model, seed: model.fit(penalty=1e-4)),
    "bootstrap of ridge, 0.05": asking(lambda model, seed: model.fit().bootstrap(499, seed=seed)),
    "posterior": asking(lambda model, seed: model.sample(500, chains=1, seed=seed)),
}


def too_narrow(model: hx.RandomSlopes, **options: object) -> hx.Result:
    result = model.sample(**options)
    draws: xr.Dataset = result.estimate + np.sqrt(0.7) * (result.draws - result.estimate)
    return replace(result, draws=draws)


def rows() -> Iterator[table.Row]:
    designs = {name: partial(draw, design=name, cost=mean_cost(name)) for name in DESIGNS}
    yield from table.of_study("RandomSlopes", hx.study(designs, ESTIMATORS, 1000, seed=1))

    small = hx.panel(households(0, DESIGNS[0], units=30), "household")
    for story, sampler, options, runs in (
        ({}, "exact", {}, 1000),
        ({"mundlak": True, "noise": "proportional"}, "exact", {}, 1000),
        ({"mundlak": "variation", "common": "I(log(price) ** 2)"}, "exact", {}, 1000),
        ({}, "exact, variance cut by 30% on purpose", {"sampler": too_narrow}, 1000),
    ):
        found = hx.calibrate(hx.RandomSlopes(FORMULA, small, **story), runs, seed=1, **options)
        design = ", ".join(f"`{name}={value}`" for name, value in story.items()) or "default story"
        yield table.of_calibration("RandomSlopes", design, sampler, found)

    yield from other_stories(small)


def other_stories(small: xr.Dataset) -> Iterator[table.Row]:
    """The priors of the censored story keep most simulated samples from being all zeros."""
    freight = np.random.default_rng(0).normal(np.log(small["price"]), 0.2)
    small = small.assign(share=small["share"].clip(0), freight=("obs", freight))
    near_zero = {"level": hx.priors.Normal(0.03, 0.03)}
    for story, sampler, options, runs in (
        ({"likelihood": "censored"}, "Gibbs", {"priors": near_zero, "draws": 600}, 400),
        ({"likelihood": "student_t"}, "NUTS", {"draws": 400}, 100),
        ({}, "NUTS, with instruments", {"instruments": "log(price) ~ freight", "draws": 400}, 100),
    ):
        model = hx.RandomSlopes(FORMULA, small, **story)
        found = hx.calibrate(model, runs, seed=1, chains=1, tune=300, **options)
        design = ", ".join(f"`{name}={value}`" for name, value in story.items()) or "default story"
        yield table.of_calibration("RandomSlopes", design, sampler, found)
