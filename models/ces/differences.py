"""Changes in log share and log price, less those of a reference variety: eq. 2.3 of Foley
(2022)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...data.columns.labels import tidy_label
from ...data.columns.periods import label
from ...data.errors import OptionError, listed
from ...data.markets.changes import without_rounding_error
from ...data.markets.sales import Sales, distinct


def categories_of(sales: Sales, by: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Each of the market's rows' category, and the categories' labels."""
    if by is None:
        return np.zeros(len(sales.time), dtype=int), np.array(["all"])
    if by == "region" and by in sales.data.coords:
        return sales.region, sales.regions
    codes, labels = pd.factorize(sales.by_product(by), sort=True)
    if codes.min() < 0:
        raise OptionError(f"{by} is missing for some products. Give each a category.")
    return codes[sales.product], labels


@dataclass(frozen=True, eq=False)
class Differences:
    """A *variety* is a product in a category. Rows are in order of variety and time, and include
    the reference's own, which are zero."""

    categories: np.ndarray
    category: np.ndarray
    """Of each variety, as are ``product`` and ``is_reference``."""
    product: np.ndarray
    is_reference: np.ndarray
    variety: np.ndarray
    """Of each row, as are the four that follow."""
    time: np.ndarray
    share: np.ndarray
    price: np.ndarray
    scarcity: np.ndarray
    """One over the quantity, summed over the two periods."""
    later: np.ndarray
    """Where each row ends among the varieties' sales, by variety and time."""
    sale: np.ndarray
    """Which of those each of the market's rows went into."""
    of_market: np.ndarray
    """The variety of each of the market's rows."""
    dropped: dict[str, int]

    @classmethod
    def of(cls, sales: Sales, by: str | None, reference: object, ties: str) -> "Differences":
        category, categories = categories_of(sales, by)
        periods = len(sales.periods)
        pairs, variety = distinct(category * len(sales.products) + sales.product)
        key, sale = distinct(variety * periods + sales.time)
        variety, time = np.divmod(key, periods)
        category, product = np.divmod(pairs, len(sales.products))
        money = sales.data["expenditure"].values
        spend = np.bincount(sale, money)
        quantity = np.bincount(sale, money / sales.data["price"].values)
        later = np.flatnonzero((np.diff(variety) == 0) & (np.diff(sales.ticks[time]) == 1)) + 1
        counts = np.bincount(variety[later], minlength=len(pairs))

        size = np.bincount(variety, spend) if ties == "spending" else np.zeros(len(pairs))
        named = _named(reference, categories, category, sales.products[product])
        order = np.lexsort((-np.round(size / (size.max() or 1), 12), -counts, ~named, category))
        is_reference = np.zeros(len(pairs), dtype=bool)
        is_reference[order[np.searchsorted(category, np.arange(len(categories)))]] = True

        cell = category[variety[later]] * periods + time[later]
        changes = np.log([spend[later] / spend[later - 1], quantity[later] / quantity[later - 1]])
        own = is_reference[variety[later]]
        base = np.full((2, len(categories) * periods), np.nan)
        base[:, cell[own]] = changes[:, own]
        changes -= base[:, cell]
        kept = np.isfinite(changes[0])
        dropped = {
            "not sold in the period before": len(key) - len(later),
            "the reference has no change then": int(np.sum(~kept)),
        }
        later = later[kept]
        share, bought = changes[:, kept]
        rows = (
            variety[later],
            time[later],
            without_rounding_error(share),
            without_rounding_error(share - bought),
            1 / quantity[later] + 1 / quantity[later - 1],
        )
        return cls(
            categories,
            category,
            product,
            is_reference,
            *rows,
            later,
            sale,
            variety[sale],
            {k: n for k, n in dropped.items() if n},
        )

    @cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.variety, minlength=len(self.product))

    @cached_property
    def informative(self) -> np.ndarray:
        """The varieties that have changes, other than the references."""
        return np.flatnonzero((self.counts > 0) & ~self.is_reference)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """By variety; zero for one without changes."""
        return np.bincount(self.variety, values, len(self.product)) / self.counts.clip(1)


def _named(
    reference: object, categories: np.ndarray, category: np.ndarray, product: np.ndarray
) -> np.ndarray:
    """The varieties that the user chose. One label serves every category that has it."""
    if reference is None:
        return np.zeros(len(product), dtype=bool)
    products, own = (pd.Index(each).map(label).to_numpy() for each in (product, categories))
    wanted = reference.items() if isinstance(reference, Mapping) else [(None, reference)]
    named = np.zeros(len(product), dtype=bool)
    for where, name in wanted:
        found = products == tidy_label(label(name))
        if where is not None:
            found &= own[category] == tidy_label(label(where))
        if not found.any():
            place = "the market" if where is None else label(where)
            raise OptionError(
                f"The reference {name!r} is not a product of {place}: "
                f"{listed(pd.unique(products))}."
            )
        named |= found
    return named
