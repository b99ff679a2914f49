"""Households that face many prices, with zero shares, clustered rows and endogenous expenditure."""

import numpy as np
import pandas as pd

import hicksian as hx

BUYING = 0.75
TAX = hx.EquivalentVariation("price_0", 0.10)
LOSS = hx.DeadweightLoss("price_0", 0.10)
ELASTICITY = hx.Elasticity("price_0")


def _draw(rng: np.random.Generator, units: int, periods: int, prices: int) -> dict[str, np.ndarray]:
    """Log prices share a household's level and their neighbours' shocks. Big spenders, given
    income, like the good less. ``wanted`` is the share, if it is bought, without that taste."""
    shape = (units, periods)
    logs = rng.normal(0, 0.2, (prices, *shape))
    for good in range(1, prices):
        logs[good] = 0.7 * logs[good - 1] + np.sqrt(1 - 0.7**2) * logs[good]
    logs += rng.normal(0, 0.06, (units, 1))
    income = np.broadcast_to(rng.integers(5, size=(units, 1)), shape)
    control = rng.normal(0, 0.2, (units, 1)) + rng.normal(0, 0.2, shape)
    budget = 0.2 * (income - 2) + 0.3 * logs[1] + control
    cross = 0.04 / np.arange(1, prices) ** 1.5
    wanted = (
        0.3 - 0.1 * logs[0] + 0.05 * logs[0] ** 2 + np.tensordot(cross, logs[1:], 1) - 0.03 * budget
    )
    return {"logs": logs, "income": income, "control": control, "budget": budget, "wanted": wanted}


def shoppers(units: int = 1000, periods: int = 4, prices: int = 100, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    drawn, shape = _draw(rng, units, periods, prices), (units, periods)
    taste = rng.normal(0, 0.03, (units, 1)) + rng.normal(0, 0.02, shape) - 0.12 * drawn["control"]
    columns = dict(zip(("household", "month"), np.indices(shape), strict=True))
    columns |= {"share_0": (drawn["wanted"] + taste) * (rng.random(shape) < BUYING)}
    columns |= {"expenditure": 100 * np.exp(drawn["budget"]), "income": drawn["income"]}
    columns |= {f"price_{good}": np.exp(each) for good, each in enumerate(drawn["logs"])}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def sparse_demand(
    frame: pd.DataFrame, formula: str = "0", instrument: str | None = "income", **options: object
) -> hx.SparseDemand:
    return hx.SparseDemand(formula, hx.panel(frame, "household", "month"), instrument, **options)


def truth(prices: int) -> dict[str, float]:
    """The tax's mean cost and deadweight loss, and the elasticity, from the moments of the
    lognormal budget."""
    apart = np.abs(np.subtract.outer(np.arange(prices), np.arange(prices)))
    covariance, own = 0.2**2 * 0.7**apart + 0.06**2, 0.2**2 + 0.06**2
    levels = 0.2 * (np.arange(5) - 2)
    variance, tilt = 0.3**2 * own + 2 * 0.2**2, 0.3 * covariance[1]
    mean_budget = 100 * np.exp(levels).mean() * np.exp(variance / 2)
    # Weighting by the budget moves each normal's mean by its covariance with the log budget.
    slopes = np.append(-0.1, 0.04 / np.arange(1, prices) ** 1.5)
    budget = np.average(levels, weights=np.exp(levels)) + variance
    share = 0.3 + slopes @ tilt + 0.05 * (own + tilt[0] ** 2) - 0.03 * budget
    rise = np.log(1.1)
    area = share * rise + (-0.1 + 0.1 * tilt[0]) * rise**2 / 2 + 0.05 * rise**3 / 3
    revenue = (share + (-0.1 + 0.1 * tilt[0]) * rise + 0.05 * rise**2) / 11
    money = {"EV": BUYING * mean_budget * area, "DWL": BUYING * mean_budget * (area - revenue)}
    return money | {"elasticity": -0.1 / (0.3 + 0.05 * own) - 1}


ENGEL = "share ~ log(expenditure) + I(center(log(expenditure)) ** 2) + age"
ENGEL_ELASTICITY = 1.5


def a_few_rich(units: int = 1500, seed: int = 0) -> pd.DataFrame:
    """A budget survey. Income is an instrument, but two households' is far beyond the others', and
    they spend little of it. The expenditure elasticity is ``ENGEL_ELASTICITY``."""
    rng = np.random.default_rng(seed)
    income = np.exp(rng.normal(-0.08, 0.4, units))
    taste, age = rng.normal(0, [[0.33], [1]], (2, units))
    budget = 0.5 * (income - 1) + taste + 0.05 * age
    income[:2] = 8, 4.5
    share = (0.06 + 0.03 * budget - 0.03 * taste) * rng.exponential(1, units)
    columns = {"share": share, "expenditure": 100 * np.exp(budget), "income": income, "age": age}
    return pd.DataFrame(columns)


def shared_prices(by: str, seed: int = 0, clusters: int = 40, prices: int = 15) -> hx.SparseDemand:
    """Prices and a shock to demand are set by "store" or by "week". The elasticity is -4/3."""
    rng = np.random.default_rng(seed)
    units, periods = (60, clusters) if by == "week" else (400, 3)
    household, week = np.divmod(np.arange(units * periods), periods)
    cluster = week if by == "week" else household % clusters
    logs = rng.normal(0, 0.2, (prices, clusters))[:, cluster]
    logs += rng.normal(0, 0.03, logs.shape)
    budget, noise = rng.normal(0, [[0.3], [0.03]], (2, len(week)))
    noise += rng.normal(0, 0.02, clusters)[cluster] + rng.normal(0, 0.02, units)[household]
    columns = {"household": household, "week": week, "store": household % clusters}
    columns |= {"share_0": 0.3 - 0.1 * logs[0] + 0.04 * logs[1] - 0.03 * budget + noise}
    columns |= {f"price_{good}": np.exp(each) for good, each in enumerate(logs)}
    frame = pd.DataFrame(columns | {"expenditure": 100 * np.exp(budget)})
    panel = hx.panel(frame, "household", "week")
    return hx.SparseDemand(hx.share_formula(panel, "0"), panel)
