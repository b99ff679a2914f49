"""The comparisons that an index is made of: which goods continue, enter and exit in each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...data.columns.periods import label
from ...data.errors import IdentificationError, listed
from ...data.markets.sales import National, Sales


@dataclass(frozen=True, eq=False)
class Links:
    """Link t compares period t with the one before it, or with the first. Link 0 is empty.

    ``before``, ``after``, ``entering`` and ``exiting`` are rows of the national table.
    """

    sales: Sales
    chain: bool
    before: np.ndarray
    after: np.ndarray
    entering: np.ndarray
    exiting: np.ndarray
    exit_link: np.ndarray

    @classmethod
    def of(cls, sales: Sales, chain: bool) -> "Links":
        product, time, *_ = sales.national
        if chain:
            before = sales.national.continuing()
            after = before + 1
            leaves = time < len(sales.periods) - 1
            leaves[before] = False
            exiting = np.flatnonzero(leaves)
            exit_link = time[exiting] + 1
        else:
            base = np.flatnonzero(time == 0)
            place = np.full(len(sales.products), -1)
            place[product[base]] = np.arange(len(base))
            after = np.flatnonzero((time > 0) & (place[product] >= 0))
            before = base[place[product[after]]]
            absent = np.ones((len(base), len(sales.periods) - 1), dtype=bool)
            absent[place[product[after]], time[after] - 1] = False
            gone, when = np.nonzero(absent)
            exiting = base[gone]
            exit_link = when + 1
        arrives = time > 0
        arrives[after] = False
        return cls(sales, chain, before, after, np.flatnonzero(arrives), exiting, exit_link)

    @property
    def national(self) -> National:
        return self.sales.national

    @property
    def count(self) -> int:
        return len(self.sales.periods)

    @cached_property
    def link(self) -> np.ndarray:
        return self.national.time[self.after]

    @cached_property
    def entry_link(self) -> np.ndarray:
        return self.national.time[self.entering]

    @cached_property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the continuing goods in all spending, before and after."""
        return self.national.share[self.before], self.national.share[self.after]

    @cached_property
    def price_change(self) -> np.ndarray:
        return np.log(self.national.price[self.after] / self.national.price[self.before])

    @cached_property
    def entering_share(self) -> np.ndarray:
        return np.bincount(self.entry_link, self.national.share[self.entering], self.count)

    @cached_property
    def exiting_share(self) -> np.ndarray:
        return np.bincount(self.exit_link, self.national.share[self.exiting], self.count)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over each link's continuing goods."""
        return np.bincount(self.link, values, self.count)

    def mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return np.append(0.0, self.total(values * weights)[1:] / self.total(weights)[1:])

    def accumulate(self, changes: np.ndarray) -> np.ndarray:
        """From log changes by link to log levels by period."""
        return changes.cumsum(axis=0) if self.chain else changes

    def name(self, link: int | np.integer) -> str:
        periods = self.sales.periods
        return f"{label(periods[link - 1 if self.chain else 0])} and {label(periods[link])}"

    def require_continuing(self) -> None:
        empty = np.flatnonzero(np.bincount(self.link, minlength=self.count)[1:] == 0) + 1
        if len(empty):
            raise IdentificationError(
                f"No product is sold in both {listed(map(self.name, empty), 5)}, so their prices "
                "cannot be compared. Choose a longer period= in hx.market"
                + ("." if self.chain else ", or chain=True.")
            )
