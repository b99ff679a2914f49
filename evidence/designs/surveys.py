"""Samples that need survey weights or clusters: of types, of stayers, and of a treatment.

Each population has two equally common kinds of unit. A survey draws the first kind with the chance
``drawn``, and its weight ``w`` undoes that. The weights also vary for reasons that do not matter:
at random, and with a regressor.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

TYPES = np.array([[0.0, -1.2, 0.3], [-1.6, -0.4, 0.7]])
MEAN_EFFECT = 1.5
EFFECT_SD = np.hypot(0.5, 0.5)


def _kinds(rng: np.random.Generator, units: int, drawn: float) -> tuple[np.ndarray, np.ndarray]:
    second = rng.random(units) > drawn
    return second, rng.lognormal(0, 0.4, units) / np.where(second, 1 - drawn, drawn)


def _frame(shape: tuple[int, ...], **columns: np.ndarray) -> pd.DataFrame:
    columns = dict(zip(("id", "t"), np.indices(shape), strict=True)) | columns
    return pd.DataFrame({name: np.broadcast_to(x, shape).ravel() for name, x in columns.items()})


def _demand(second: np.ndarray, log_price: np.ndarray, log_income: np.ndarray) -> dict:
    level, own, engel = np.moveaxis(TYPES[second.astype(int)], -1, 0)
    quantity = np.exp(level + own * log_price + engel * log_income)
    columns = {"quantity": quantity, "price": np.exp(log_price), "income": np.exp(log_income)}
    return columns | {"own": own, "engel": engel}


def surveyed_types(units: int, seed: int = 0, drawn: float = 0.75) -> pd.DataFrame:
    """In the population log income has mean 3. The survey has too many rich consumers."""
    rng = np.random.default_rng(seed)
    second, weight = _kinds(rng, units, drawn)
    log_income = rng.normal(3.2, 0.5, units)
    weight *= np.exp(-0.8 * log_income)
    return pd.DataFrame(_demand(second, rng.normal(0, 0.4, units), log_income) | {"w": weight})


def weekly_types(units: int, weeks: int, seed: int = 0) -> pd.DataFrame:
    """Each week has its own price level and its own mix of types."""
    rng = np.random.default_rng(seed)
    shape = (units, weeks)
    second = rng.random(shape) < rng.beta(3, 3, weeks)
    log_price = rng.normal(0, 0.35, weeks) + rng.normal(0, 0.2, shape)
    return _frame(shape, **_demand(second, log_price, rng.normal(3, 0.5, shape)))


def surveyed_stayers(
    units: int,
    seed: int = 0,
    drawn: float = 0.75,
    periods: int = 2,
    by_store: float = 0.0,
    by_period: float = 0.0,
) -> pd.DataFrame:
    """The marginal effect is 1 or 2 by kind, give or take 0.5. The 40 stores may each add to it,
    and so may each step from one period to the next."""
    rng = np.random.default_rng(seed)
    second, weight = _kinds(rng, units, drawn)
    store = np.arange(units) % 40
    effect = 1 + second + rng.normal(0, 0.5, units) + rng.normal(0, by_store, 40)[store]
    x = rng.normal(0.5, 0.5, (units, periods))
    steps = np.diff(x, prepend=0) * (effect[:, None] + rng.normal(0, by_period, periods))
    control = rng.normal(size=x.shape)
    y = 10 + steps.cumsum(axis=1) + 0.3 * control + rng.laplace(0, 0.1, x.shape)
    weight *= np.exp(0.5 * x[:, 0])
    return _frame(x.shape, x=x, y=y, c=control, w=weight[:, None], store=store[:, None])


def surveyed_treatment(
    units: int, seed: int = 0, drawn: float = 0.75, stores: int = 40, by_store: float = 0.0
) -> pd.DataFrame:
    """The treatment lowers the threshold by 0.2 or by 1.8, by kind. Half the stores are treated,
    and each may have a trend of its own."""
    rng = np.random.default_rng(seed)
    second, weight = _kinds(rng, units, drawn)
    store = np.arange(units) % stores
    treated = store % 2 == 1
    before = rng.normal(-0.5, 1, units) - 0.5 * treated
    trend = rng.normal(1, np.sqrt(1 - by_store**2), units) + rng.normal(0, by_store, stores)[store]
    after = before + trend - treated * (0.2 + 1.6 * second)
    z = rng.normal(0.6, 2, (units, 2))
    weight *= np.exp(-0.15 * z[:, 1])  # so that it has mean zero in the population
    by_unit = {"d": treated, "w": weight, "store": store}
    columns = {name: x[:, None] for name, x in by_unit.items()}
    return _frame(z.shape, y=np.column_stack([before, after]) < z, z=z, **columns)


ATT = float(np.mean(ndtr(np.array([0.2, 1.8]) / np.sqrt(6))) - 0.5)
"""Under the weights."""
