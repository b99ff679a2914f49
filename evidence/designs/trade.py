"""Varieties under CES demand and upward-sloping supply, with shocks of different sizes."""

import numpy as np
import pandas as pd

import hicksian as hx


def imports(
    varieties: int = 50,
    years: int = 30,
    sigma: float | np.ndarray = 3.0,
    omega: float = 1.0,
    seed: int = 0,
    categories: int = 1,
) -> pd.DataFrame:
    """Shocks are random walks. Variety 0 is steady, and starts large, to serve as reference."""
    rng, shape = np.random.default_rng(seed), (categories, varieties, years)
    sds = np.array([0.3, 0.15])[:, None, None, None] * rng.lognormal(0, 0.5, (2, *shape[:2], 1))
    sds[:, :, 0] /= 3
    taste, cost = (rng.normal(0, sds, (2, *shape))).cumsum(axis=-1)
    slope, inverse = np.reshape(sigma, (-1, 1)) - 1, omega / (1 + omega)
    taste, cost = taste - taste[:, :1], cost - cost[:, :1]
    price = (cost + inverse * taste) / (1 + inverse * slope)
    spend = taste - slope * price + 12 * (np.arange(varieties) == 0)[:, None]
    columns = dict(zip(("category", "product", "time"), np.indices(shape), strict=True))
    columns |= {
        "price": np.exp(price + rng.normal(0, 0.1, years)),
        "expenditure": np.exp(spend + rng.normal(0, 0.1, years)),
    }
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def pooled_limit(sigma: np.ndarray, typical_last: bool = False, seed: int = 0) -> float:
    """Feenstra's sigma for ``omega=1`` when the moments are exact (eq. 2.13 of Foley 2022).

    Four changes whose shocks are uncorrelated in the sample have the moments of infinitely many.
    With ``typical_last``, the last variety's shocks have the others' mean variances.
    """
    variances = np.random.default_rng(seed).uniform(0.005, 0.015, (2, len(sigma), 1))
    if typical_last:
        variances[:, -1] = variances[:, :-1].mean(axis=1)
    taste, cost = np.sqrt(variances) * np.array([[1, -1, 1, -1], [1, 1, -1, -1]])[:, None]
    price = (taste - cost) / (sigma[:, None] + 1)
    steps = np.pad([price, 2 * price + cost], ((0, 0), (1, 0), (1, 0)))
    product, time = np.indices(steps.shape[1:]).reshape(2, -1)
    price, spend = np.exp(steps.cumsum(axis=2)).reshape(2, -1)
    frame = pd.DataFrame({"product": product, "time": time, "price": price, "expenditure": spend})
    return (
        hx.CES(hx.market(frame), reference=0)
        .fit(constant=False, weighted=False)
        .estimate["sigma"]
        .item()
    )


def branded(brands: int = 40, varieties: int = 4, years: int = 100, seed: int = 0) -> pd.DataFrame:
    """Sigma is 3 and omega 1. A brand's varieties share most of their shocks, and their sizes.
    Variety 0 is steady and a brand of its own, to serve as reference."""
    rng = np.random.default_rng(seed)
    brand = (np.arange(brands * varieties + 1) + varieties - 1) // varieties
    sds = np.array([0.3, 0.15])[:, None, None] * rng.lognormal(0, 0.5, (2, brands + 1, 1))
    sds[:, 0] /= 10
    shared = rng.normal(size=(2, brands + 1, years))[:, brand]
    taste, cost = (sds[:, brand] * (0.9 * shared + 0.44 * rng.normal(size=shared.shape))).cumsum(-1)
    price = (cost + taste / 2) / 2
    product, time = np.indices(price.shape).reshape(2, -1)
    columns = {"product": product, "time": time, "brand": brand[product]}
    sales = {"price": np.exp(price).ravel(), "expenditure": np.exp(taste - 2 * price).ravel()}
    return pd.DataFrame(columns | sales)
