"""GEKS: the transitive index that is nearest to all the bilateral ones."""

import numpy as np

from ...data.errors import IdentificationError, counted
from ...data.periods import label
from ...data.sales import Sales
from ...inference.parallel import slices

CELLS_AT_ONCE = 2**20
"""Products times periods."""


def geks(sales: Sales, bilateral: str, window: int | None) -> np.ndarray:
    """The log index. Periods after the first window join by the mean splice of Diewert and Fox."""
    count = len(sales.periods)
    window = min(window or count, count)
    change = _bilateral(sales, bilateral)
    start, end = np.nonzero(np.isnan(change))
    if len(unmatched := np.flatnonzero((start < end) & (end - start < window))):
        first, second = (label(sales.periods[each[unmatched[0]]]) for each in (start, end))
        raise IdentificationError(
            f"No product is sold in both {first} and {second}, the first of "
            f"{counted(len(unmatched), 'such pair')}. Choose a shorter window=, or a chained index."
        )
    level = np.zeros(count)
    for first_period in range(count - window + 1):
        span = slice(first_period, first_period + window)
        within = change[span, span].mean(axis=0)
        if first_period:
            level[span.stop - 1] = np.mean(level[span][:-1] + within[-1] - within[:-1])
        else:
            level[span] = within - within[0]
    return level


def _bilateral(sales: Sales, formula: str) -> np.ndarray:
    """(from, to): the log change on the products that the two periods share."""
    national, count = sales.national, len(sales.periods)
    matched, moved = np.zeros((2, count, count))
    for part in slices(len(sales.products), CELLS_AT_ONCE // count):
        rows = slice(*np.searchsorted(national.product, [part.start, part.stop]))
        place = national.product[rows] - part.start, national.time[rows]
        sold, share, price = np.zeros((3, part.stop - part.start, count))
        sold[place], share[place], price[place] = 1, national.share[rows], national.price[rows]
        matched += share.T @ sold
        if formula == "fisher":
            moved += (share / np.where(sold, price, 1)).T @ price
        else:
            logs = np.log(np.where(sold, price, 1))
            moved += share.T @ logs - (share * logs).T @ sold
    forward = moved / np.where(matched > 0, matched, np.nan)
    forward = np.log(forward) if formula == "fisher" else forward
    return (forward - forward.T) / 2
