"""Changes between adjacent periods, for each product and region: eq. 1.37 of Foley (2022)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..columns.periods import label
from ..errors import DataError
from .sales import Sales, distinct

FEWEST_PRODUCTS = 3
"""For a standard error. Two products mirror each other once the cell effects are removed, so
their scores are both zero however noisy the data are."""


def informative(own: np.ndarray, total: np.ndarray) -> np.ndarray:
    """Which products have more than rounding error of the instrument's sum of squares."""
    return own > 1e-12 * total


def without_rounding_error(log_changes: np.ndarray) -> np.ndarray:
    """A price that stays the same has a change of exactly zero, whatever its units."""
    return np.where(np.abs(log_changes) < 1e-13, 0.0, log_changes)


@dataclass(frozen=True, eq=False)
class Changes:
    """In order of product. A ``cell`` is a group, region and period, and has a fixed effect; a
    ``block`` is a product and period, and holds two or more regions."""

    product: np.ndarray
    cell: np.ndarray
    block: np.ndarray
    price: np.ndarray
    share: np.ndarray
    log_share: np.ndarray
    order: np.ndarray
    """All the market's rows, by product, region and time."""
    later: np.ndarray
    """Where in that order each change ends. It begins one place before."""
    products: int
    dropped: dict[str, int]

    @classmethod
    def of(cls, sales: Sales) -> "Changes":
        series = sales.product * len(sales.regions) + sales.region
        order = np.argsort(series * len(sales.periods) + sales.time, kind="stable")
        same = np.diff(series[order]) == 0
        step = np.diff(sales.ticks[sales.time[order]])
        if np.any(same & (step == 0)):
            row = order[np.argmax(same & (step == 0))]
            raise DataError(
                f"Product {label(sales.products[sales.product[row]])} has two rows for one region "
                "and period. Pass the data through hx.market, which sums them."
            )
        adjacent = np.flatnonzero(same & (step == 1)) + 1
        inside = np.ones(len(order), dtype=bool)
        if "in_sample" in sales.data:
            inside = sales.data["in_sample"].values[order].astype(bool)
        wanted = adjacent[inside[adjacent] & inside[adjacent - 1]]
        key = (sales.product * len(sales.periods) + sales.time)[order]
        block = distinct(key[wanted])[1]
        later = wanted[np.bincount(block)[block] > 1]
        dropped = {
            "not sold in the region in the period before": len(order) - len(adjacent),
            "outside the market's in_sample": len(adjacent) - len(wanted),
            "no other region has a change in price": len(wanted) - len(later),
        }
        after = order[later]
        before = order[later - 1]
        product = sales.product[after]
        place = sales.groups[0][product] * len(sales.regions) + sales.region[after]
        price = sales.data["price"].values
        share = sales.data["share"].values
        return cls(
            product,
            distinct(place * len(sales.periods) + sales.time[after])[1],
            distinct(key[later])[1],
            without_rounding_error(np.log(price[after] / price[before])),
            share[after] - share[before],
            np.log(share[after] / share[before]),
            order,
            later,
            len(sales.products),
            {reason: count for reason, count in dropped.items() if count},
        )

    @cached_property
    def instrument(self) -> np.ndarray:
        """The product's mean price change in the other regions (Hausman 1996)."""
        others = np.bincount(self.block, self.price)[self.block] - self.price
        return others / (np.bincount(self.block)[self.block] - 1)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.product, minlength=self.products)

    @cached_property
    def sampled(self) -> np.ndarray:
        """The products that have changes."""
        return np.flatnonzero(self.counts)

    def by_product(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.product, values, self.products)

    def within_cells(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        totals = np.bincount(self.cell, values if weights is None else values * weights)
        return values - (totals / np.bincount(self.cell, weights))[self.cell]
