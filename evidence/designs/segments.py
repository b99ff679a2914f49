"""The designs of Cooprider (2020, section 1.4)."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.optimize import linear_sum_assignment

import hicksian as hx


def segmented(
    units: int = 200,
    periods: int = 12,
    active: int | None = 3,
    seed: int = 0,
    terms: int = 20,
    groups: int = 4,
) -> tuple[pd.DataFrame, xr.Dataset]:
    """Terms, time effects and noise are standard normal. Each group has ``active`` slopes of one at
    random places; or, with None, the powers of 0.7 in a random order."""
    rng, names = np.random.default_rng(seed), [f"x{n}" for n in range(terms)]
    sizes = 0.7 ** np.arange(terms) if active is None else 1.0 * (np.arange(terms) < active)
    coef = np.array([rng.permutation(sizes) for _ in range(groups)])
    effect, member = rng.standard_normal((groups, periods)), rng.integers(groups, size=units)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    x = rng.standard_normal((len(unit), terms))
    y = (
        np.vecdot(x, coef[member[unit]])
        + effect[member[unit], time]
        + rng.standard_normal(len(unit))
    )
    truth = {"coef": (("group", "term"), coef), "time_effect": (("group", "time"), effect)}
    frame = pd.DataFrame(x, columns=names).assign(y=y, id=unit, t=time)
    return frame, xr.Dataset(truth | {"membership": ("unit", member + 1)})


def grouped(frame: pd.DataFrame, groups: object = 4, **options: object) -> hx.GroupedEffects:
    formula = f"y ~ {' + '.join(frame.filter(regex='^x').columns)}"
    return hx.GroupedEffects(formula, hx.panel(frame, "id", "t"), groups, **options)


def matched(result: hx.Result, truth: xr.Dataset) -> tuple[float, xr.Dataset]:
    """The part of the units that is misclassified, and the truth in the order of the result's
    groups."""
    shared = np.zeros((truth.sizes["group"],) * 2)
    np.add.at(shared, (result.estimate["membership"].values - 1, truth["membership"].values - 1), 1)
    own, true = linear_sum_assignment(shared, maximize=True)
    return 1 - shared[own, true].sum() / shared.sum(), truth.isel(group=true)


def two_kinds(households: int = 120, seed: int = 0) -> pd.DataFrame:
    """For light buyers of soda, milk is a substitute; for heavy ones, chips are a complement."""
    rng, (household, month) = (
        np.random.default_rng(seed),
        np.indices((households, 8)).reshape(2, -1),
    )
    kind, region = rng.integers(2, size=(2, households))[:, household]
    soda, milk, chips, budget = rng.normal(0, 0.3, (4, len(kind)))
    share = np.where(kind, 0.35 - 0.04 * soda - 0.08 * chips, 0.2 - 0.1 * soda + 0.08 * milk)
    columns = {
        "household": household,
        "month": month + 1,
        "kind": kind,
        "region": np.array(["north", "south"])[region],
    }
    columns |= {
        "share_soda": share + rng.normal(0, 0.03, len(kind)),
        "expenditure": 50 * np.exp(budget),
    }
    return pd.DataFrame(
        columns
        | {"price_soda": np.exp(soda), "price_milk": np.exp(milk), "price_chips": np.exp(chips)}
    )


def surveyed_segments(
    units: int = 200, periods: int = 10, seed: int = 0, related: float = 0.0, shocks: str = ""
) -> pd.DataFrame:
    """Two clear groups with slopes of 1 and 2 on x, in stores of five, with weights of 1 to 4.

    Heavy units are more often in the second group, which holds 0.6 of the weighted population. A
    unit's slope also gains ``related`` with its weight, around the group's weighted mean. The rows
    of each column named in ``shocks`` share a shock to their slope.
    """
    rng = np.random.default_rng(seed)
    unit, time = np.indices((units, periods)).reshape(2, -1)
    frame = pd.DataFrame({"id": unit, "t": time, "store": unit // 5})
    weight = rng.integers(1, 5, units)
    kind = (rng.random(units) < weight / 5)[unit]
    weight = weight[unit]
    slope = 1 + kind + related * (weight - np.where(kind, 10 / 3, 2.5))
    for column in shocks.split():
        slope = slope + rng.normal(0, 0.3, frame[column].max() + 1)[frame[column]]
    x, other, noise = rng.standard_normal((3, len(frame)))
    y = slope * x + 3 * kind + np.sin(time) + noise
    return frame.assign(x=x, x_other=other, y=y, weight=weight, kind=kind)
