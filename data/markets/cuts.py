"""A market of which the user has picked some rows, made equal to one built from those rows."""

import json
from dataclasses import asdict, dataclass, field, replace

import numpy as np
import pandas as pd
import xarray as xr

from . import product_features
from .sales import Sales, distinct

ROW_BUYERS = "buyers_in_row"


@dataclass(frozen=True)
class Recipe:
    """How ``hx.market`` made the variables that depend on other rows. Kept in ``attrs``."""

    rows: int
    min_rows: int = 1
    min_regions: int = 1
    features: list[str] = field(default_factory=lambda: list(product_features.BUILT_IN))
    dtypes: dict[str, str] = field(default_factory=dict)
    """Of the flags and whole numbers, which ``where`` turns into floats."""

    @classmethod
    def of(cls, market: xr.Dataset) -> "Recipe":
        if "recipe" in market.attrs:
            return cls(**json.loads(market.attrs["recipe"]))
        # A saved Translog's data have units, and must stay as they were when it was fitted.
        return cls(market.sizes["obs"] if "unit" in market.coords else 0)

    def written_on(self, market: xr.Dataset) -> xr.Dataset:
        """The market, marked as up to date with its rows."""
        dtypes = {
            str(name): str(values.dtype)
            for name, values in market.data_vars.variables.items()
            if values.dtype.kind in "biu"
        }
        recipe = replace(self, rows=market.sizes["obs"], dtypes=dtypes)
        return market.assign_attrs(recipe=json.dumps(asdict(recipe), sort_keys=True))


def in_sample(sales: Sales, min_rows: int, min_regions: int) -> np.ndarray:
    inside = (np.bincount(sales.product) >= min_rows)[sales.product]
    if min_regions > 1:
        national = distinct(sales.product * len(sales.periods) + sales.time)[1]
        inside &= (np.bincount(national) >= min_regions)[national]
    return inside


def with_shares_kept(part: xr.Dataset) -> xr.Dataset:
    """Some products of a market, whose shares and features stay those of the whole."""
    return Recipe.of(part).written_on(part)


def current_sales(market: xr.Dataset, who: str) -> Sales:
    """A market's sales, with the shares, features and ``in_sample`` of the rows that it has."""
    sales = Sales.of(market, who)
    recipe = Recipe.of(sales.data)
    data = _with_dtypes(sales.data, recipe.dtypes)
    if recipe.rows == data.sizes["obs"]:
        return replace(sales, data=data)

    cell = sales.region * len(sales.periods) + sales.time
    spend = data["expenditure"].values
    data = data.assign(share=("obs", spend / np.bincount(cell, spend)[cell]))
    sales = replace(sales, data=data)
    brand = None
    if "brand_share" in recipe.features and "brand" in data:
        brand = pd.factorize(sales.by_product("brand"), use_na_sentinel=False)[0]
    buyers = data[ROW_BUYERS].values if ROW_BUYERS in data else None
    variables = {
        name: ("obs", values[sales.product])
        for name, values in product_features.features(sales, brand, buyers).items()
        if name in recipe.features and name in data
    }
    if "in_sample" in data:
        # Fewer rows can only clear the flag, so what the user cleared stays clear.
        enough = in_sample(sales, recipe.min_rows, recipe.min_regions)
        variables["in_sample"] = ("obs", data["in_sample"].values.astype(bool) & enough)
    return replace(sales, data=recipe.written_on(data.assign(variables)))


def _with_dtypes(market: xr.Dataset, dtypes: dict[str, str]) -> xr.Dataset:
    """Undo the conversions of ``where``, unless the values have been changed since."""
    for name, dtype in dtypes.items():
        if name not in market.data_vars or market[name].dtype.kind not in "fO":
            continue
        values = market[name].values
        if pd.isna(values).any() or not np.isfinite(pd.to_numeric(values, errors="coerce")).all():
            continue
        restored = values.astype(float).astype(dtype)
        if np.all(restored == values):
            market = market.assign({name: market[name].copy(data=restored)})
    return market
