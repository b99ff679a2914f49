"""A market's rows as whole numbers, which is how indices and estimators read them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.names import Columns
from ..columns.periods import label, period_numbers
from ..errors import DataError, counted, listed, require_columns
from ..notes import MissingPeriods
from ..panels.panel import identifier_codes
from ..warning import warn


def distinct(key: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``np.unique(key, return_inverse=True)``, without sorting where that can be avoided."""
    if np.all(key[1:] > key[:-1]):
        return key, np.arange(len(key))
    if key.max() > 4 * len(key):
        return np.unique(key, return_inverse=True)
    present = np.zeros(key.max() + 1, dtype=bool)
    present[key] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[key]


def per_product(
    values: np.ndarray, product: np.ndarray, labels: np.ndarray, name: str
) -> np.ndarray:
    """The one value that each product has in a column."""
    last = np.empty(len(labels), dtype=int)
    last[product] = np.arange(len(product))
    codes = pd.factorize(values)[0]
    if len(varying := np.unique(product[codes != codes[last][product]])):
        raise DataError(
            f"{name} must be the same in all of a product's rows, but varies within "
            f"{named_products(labels[varying])}. Give each product one value, such as its median."
        )
    return values[last]


def named_products(labels: np.ndarray) -> str:
    """``3 products (17, 21, 40)``."""
    return f"{counted(len(labels), 'product')} ({listed(map(label, labels), 8)})"


def _with_plain_identifiers(market: xr.Dataset) -> xr.Dataset:
    """Undo what ``sel`` needs and leaves: indexes, and one label in place of a column."""
    if indexed := [name for name in market.xindexes if market[name].dims == ("obs",)]:
        market = market.drop_indexes(indexed).drop_vars("obs", errors="ignore")
    for name in ("product", "time", "region", "group"):
        if name in market.coords and not market[name].ndim:
            labels = np.repeat(market[name].values, market.sizes["obs"])
            market = market.assign_coords({name: ("obs", labels)})
    return market


class National(NamedTuple):
    """Sales summed over regions: a row for each product and period, in that order."""

    product: np.ndarray
    time: np.ndarray
    price: np.ndarray
    share: np.ndarray

    def continuing(self) -> np.ndarray:
        """The rows whose product is sold in the next period too, which is then the next row."""
        return np.flatnonzero((np.diff(self.product) == 0) & (np.diff(self.time) == 1))


@dataclass(frozen=True, eq=False)
class Sales:
    """Each row's ``product``, ``time`` and ``region`` number, and the labels of those numbers."""

    data: xr.Dataset
    product: np.ndarray
    time: np.ndarray
    region: np.ndarray
    products: np.ndarray
    periods: np.ndarray
    regions: np.ndarray

    @classmethod
    def of(cls, market: xr.Dataset, who: str) -> "Sales":
        """Numbered afresh, but with shares and features as they are: see ``current_sales``."""
        needed = {"product", "time", "price", "expenditure", "share", "median_share"}
        if not isinstance(market, xr.Dataset) or not needed <= set(market.variables):
            raise DataError(f"{who} needs a market. Make one with hx.market(data, product=...).")
        if not market.sizes.get("obs"):
            raise DataError("The market has no rows.")
        market = _with_plain_identifiers(market)
        for name in ("price", "expenditure", "share"):
            values = market[name].values
            if values.ndim != 1 or not 0 < values.min() <= values.max() < np.inf:
                raise DataError(
                    f"{name} is missing or not positive in some rows of the market. Pick rows "
                    "with where(..., drop=True), or build the market again with hx.market."
                )
        (product, products), (time, periods) = (
            identifier_codes(market, role) for role in ("product", "time")
        )
        region, regions = (
            identifier_codes(market, "region")
            if "region" in market.coords
            else (np.zeros(len(time), dtype=int), np.array(["all"]))
        )
        return cls(market, product, time, region, products, periods, regions)

    def by_product(self, name: str) -> np.ndarray:
        require_columns([name], variables := Columns(self.data.variables))
        return per_product(variables[name].values, self.product, self.products, name)

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Each product's group number, and the groups' labels."""
        if "group" not in self.data.coords:
            return np.zeros(len(self.products), dtype=int), np.array(["all"])
        return pd.factorize(self.by_product("group"), sort=True)

    @cached_property
    def national(self) -> National:
        spend = self.data["expenditure"].values
        price = self.data["price"].values
        product = self.product
        time = self.time
        key, row = distinct(product * len(self.periods) + time)
        if len(key) < len(row) or np.any(row[1:] < row[:-1]):
            quantity = np.bincount(row, spend / price)
            spend = np.bincount(row, spend)
            product, time = np.divmod(key, len(self.periods))
            price = spend / quantity
        return National(product, time, price, spend / np.bincount(time, spend)[time])

    @cached_property
    def sold_everywhere(self) -> bool:
        """Whether each product, when it is sold at all, is sold in every region that has sales."""
        if len(self.regions) == 1:
            return True
        periods = len(self.periods)
        open_regions = np.bincount(distinct(self.region * periods + self.time)[0] % periods)
        return bool(open_regions[self.national.time].sum() <= len(self.time))

    @cached_property
    def ticks(self) -> np.ndarray:
        """A number for each period, such that a gap in time is a step of more than one."""
        return period_numbers(self.periods, "time")

    def gaps(self) -> MissingPeriods | None:
        """A warning about the periods without sales, if there are any."""
        spans = [
            f"{label(self.periods[n])} and {label(self.periods[n + 1])}"
            for n in np.flatnonzero(np.diff(self.ticks) > 1)
        ]
        if not spans:
            return None
        return MissingPeriods(
            f"There is a period without sales between {listed(spans, 5)}. An index links straight "
            "across it, and estimators take no difference there. Add the missing rows, or choose "
            "a longer period= in hx.market."
        )

    def notes(self) -> tuple[str, ...]:
        """The market's own, and a warning about any gap that has opened since it was made."""
        own = self.data.attrs.get("notes", "")
        gaps = self.gaps()
        return tuple(filter(None, [own, warn(gaps) if gaps and gaps not in own else None]))
