"""A translog market with endogenous prices, written without the package's own story."""

import numpy as np
import pandas as pd
import xarray as xr

import hicksian as hx

FEATURES = ["popularity", "niche", "colour", "shelf"]


def scanner(
    products: int = 300, regions: int = 8, periods: int = 10, seed: int = 0, absent: float = 0.1
) -> pd.DataFrame:
    """Rows of sales, with each product's true ``d``.

    d is the usual share times an elasticity that falls with ``niche``; two features are noise.
    A region's tastes raise its prices. Shocks last one period, so their changes are correlated.
    """
    rng, shape = np.random.default_rng(seed), (products, regions, periods)
    popularity, niche, colour, shelf = rng.random((4, products, 1, 1))
    usual = np.exp(1.5 * popularity) / np.exp(1.5 * popularity).sum()
    d = usual * (3.5 - 2.5 / (1 + np.exp(-10 * (niche - 0.5))))
    taste = rng.normal(0, 0.06, shape)
    relative = rng.normal(0, 0.03, (products, 1, periods)) + rng.normal(0, 0.02, shape) + taste / 3
    wanted = usual * (1 + taste + rng.normal(0, 0.02, (products, 1, periods))) - d * relative
    sold = rng.random((products, 1, periods)) >= absent
    share = wanted + d * (1 - np.sum(wanted * sold, axis=0)) / np.sum(d * sold, axis=0)
    price = np.exp(rng.normal(1, 0.3, usual.shape) + rng.normal(0, 0.05, shape[1:]) + relative)
    columns = dict(zip(("product", "region", "time"), np.indices(shape), strict=True))
    columns |= {"price": price, "expenditure": 1000 * share, "d": d}
    columns |= dict(zip(FEATURES, (popularity, niche, colour, shelf), strict=True))
    keep = sold & (share > 0)
    return pd.DataFrame({name: np.broadcast_to(x, shape)[keep] for name, x in columns.items()})


def translog(frame: pd.DataFrame, features: list[str] = FEATURES, **options: str) -> hx.Translog:
    return hx.Translog(hx.market(frame, region="region", **options), features)


def truth(frame: pd.DataFrame) -> xr.DataArray:
    return xr.DataArray(frame.groupby("product")["d"].first(), name="semi_elasticity")


def differences(frame: pd.DataFrame) -> pd.DataFrame:
    """The estimating rows in plain pandas: changes y and x, the instrument z, and the cell."""
    share = frame["expenditure"] / frame.groupby(["region", "time"])["expenditure"].transform("sum")
    levels = frame.assign(y=share, x=np.log(frame["price"]), log_y=np.log(share))
    keys, changing = ["product", "region", "time"], ["y", "x", "log_y"]
    earlier = levels[keys + changing].assign(time=levels["time"] + 1)
    rows = levels.merge(earlier, on=keys, suffixes=("", "_before"))
    for name in changing:
        rows[name] -= rows.pop(f"{name}_before")
    block = rows.groupby(["product", "time"])["x"]
    rows["z"] = (block.transform("sum") - rows["x"]) / (block.transform("size") - 1)
    rows["cell"] = rows.groupby(["region", "time", *["group"] * ("group" in rows)]).ngroup()
    return rows[np.isfinite(rows["z"])].reset_index(drop=True)
