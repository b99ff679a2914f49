"""Simulated panels for the tests."""

import numpy as np
import pandas as pd

import hicksian as hx

FORMULA = "share_soda ~ log(price_soda) + log(price_milk) + log(expenditure)"
SLOPES = np.array([-0.06, 0.02, -0.03])


def households(units=120, periods=(1, 10), seed=0, slope_sd=0.03, noise_sd=0.03, stuck=0.1):
    """Unbalanced, with units shorter than the formula, and some whose soda price never moves."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(periods[0], periods[1] + 1, units)
    unit = np.repeat(np.arange(units), counts)
    level = rng.normal([0, 0, 4], [0.2, 0.2, 0.5], (units, 3))
    moves = rng.normal(0, 0.3, (len(unit), 3))
    moves[(rng.random(units) < stuck)[unit], 0] = 0
    x = level[unit] + moves
    slopes = rng.normal(SLOPES, slope_sd, (units, 3))
    taste = 0.3 + 0.1 * level[:, 0] + rng.normal(0, 0.04, units)
    expected = taste[unit] + np.sum((x - [0, 0, 4]) * slopes[unit], axis=1)
    return pd.DataFrame(
        {
            "household": unit + 1,
            "month": np.concatenate([np.arange(1, count + 1) for count in counts]),
            "share_soda": expected + rng.normal(0, noise_sd, len(unit)),
            "price_soda": np.exp(x[:, 0]),
            "price_milk": np.exp(x[:, 1]),
            "expenditure": np.exp(x[:, 2]),
            "region": np.array(["north", "south"])[rng.integers(2, size=units)][unit],
            "weight": rng.integers(1, 4, units)[unit],
            "cost": x[:, 0] + rng.normal(0, 0.2, len(unit)),
            "freight": x[:, 0] + rng.normal(0, 0.4, len(unit)),
            "true_share": expected,
            "true_own": slopes[unit, 0],
            "true_budget": slopes[unit, 2],
        }
    )


def model_of(frame, formula=FORMULA, **options):
    return hx.RandomSlopes(formula, hx.panel(frame, "household", "month"), **options)


def regressors(frame):
    logs = np.log(frame[["price_soda", "price_milk", "expenditure"]].to_numpy())
    return np.column_stack([np.ones(len(frame)), logs])


def by_household(frame):
    return [rows for _, rows in frame.groupby("household")]


def numbers(result):
    return result.summary()[["estimate", "std_error"]].to_numpy()
