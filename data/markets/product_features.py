"""What tells products apart in Foley (2022, section 1.7.2). Each is a median over its life."""

import numpy as np
import pandas as pd

from .sales import National, Sales, distinct

BUILT_IN = ("median_share", "national_share", "deflated_price", "brand_share", "buyers")


def features(
    sales: Sales, brand: np.ndarray | None, buyers: np.ndarray | None
) -> dict[str, np.ndarray]:
    """One value a product. ``brand`` has a number for each product, ``buyers`` for each row."""
    national = sales.national
    found = {"median_share": _medians(sales.data["share"].values, sales.product)}
    if len(sales.regions) > 1:
        found["national_share"] = _medians(national.share, national.product)
    deflated = national.price / _laspeyres(national, len(sales.periods))[national.time]
    found["deflated_price"] = _medians(deflated, national.product)
    if brand is not None:
        key, row = distinct(brand[national.product] * len(sales.periods) + national.time)
        shares = np.bincount(row, national.share)
        found["brand_share"] = _medians(shares, key // len(sales.periods))[brand]
    if buyers is not None:
        found["buyers"] = _medians(buyers, sales.product)
    return found


def _medians(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    groups = pd.Categorical.from_codes(codes, pd.RangeIndex(codes.max() + 1), validate=False)
    return pd.Series(values, copy=False).groupby(groups, observed=False).median().to_numpy()


def _laspeyres(national: National, periods: int) -> np.ndarray:
    """Chained over continuing goods, and flat where there are none."""
    before = national.continuing()
    link = national.time[before] + 1
    share = national.share[before]
    cost = np.bincount(link, share * national.price[before + 1] / national.price[before], periods)
    matched = np.bincount(link, share, periods)
    return np.divide(cost, matched, out=np.ones(periods), where=matched > 0).cumprod()
