"""GEKS: the transitive index that is nearest to all the bilateral ones."""

import numpy as np

from ...data.columns.periods import label
from ...data.errors import IdentificationError, counted
from ...data.markets.sales import National, Sales
from ...inference.running.parallel import slices

CELLS_AT_ONCE = 2**20
"""Products times periods."""
MOST_PERIODS = 30
"""For a check on a chained index. Drift builds up, so evenly spaced periods show it."""


def geks(sales: Sales, bilateral: str, window: int | None) -> np.ndarray:
    """The log index. Periods after the first window join by the mean splice of Diewert and Fox."""
    count = len(sales.periods)
    window = min(window or count, count)
    change = _bilateral(sales.national, len(sales.products), count, bilateral)[0]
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


def transitive(sales: Sales, bilateral: str, chained: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some periods, and the log GEKS index among them, as a yardstick for a ``chained`` one.

    GEKS is the least-squares fit to all bilateral comparisons. Here those that rest on little of
    the spending are left out, and the chained index bridges what is then unconnected.
    """
    total = len(sales.periods)
    periods = np.linspace(0, total - 1, min(total, MOST_PERIODS)).round().astype(int)
    national = sales.national
    if len(periods) < total:
        place = np.full(total, -1)
        place[periods] = np.arange(len(periods))
        rows = np.flatnonzero(place[national.time] >= 0)
        national = National(*(each[rows] for each in national))
        national = national._replace(time=place[national.time])
    change, matched = _bilateral(national, len(sales.products), len(periods), bilateral)
    usable = np.minimum(matched, matched.T) > 0.1
    change = np.where(usable, change, chained[periods] - chained[periods, None])
    weight = np.where(usable, 1, 1e-6)
    laplacian = np.diag(weight.sum(axis=0)) - weight
    level = np.linalg.solve(laplacian[1:, 1:], (weight * change).sum(axis=0)[1:])
    return periods, np.append(0, level)


def _bilateral(
    national: National, products: int, count: int, formula: str
) -> tuple[np.ndarray, np.ndarray]:
    """(from, to): the log change on the products that the two periods share, and their weight."""
    matched, moved = np.zeros((2, count, count))
    weights = national.share
    if formula == "jevons":
        weights = 1 / np.bincount(national.time)[national.time]
    for part in slices(products, CELLS_AT_ONCE // count):
        rows = slice(*np.searchsorted(national.product, [part.start, part.stop]))
        place = national.product[rows] - part.start, national.time[rows]
        sold, share, price = np.zeros((3, part.stop - part.start, count))
        sold[place] = 1
        share[place] = weights[rows]
        price[place] = national.price[rows]
        matched += share.T @ sold
        if formula == "fisher":
            moved += (share / np.where(sold, price, 1)).T @ price
        else:
            logs = np.log(np.where(sold, price, 1))
            moved += share.T @ logs - (share * logs).T @ sold
    forward = moved / np.where(matched > 0, matched, np.nan)
    forward = np.log(forward) if formula == "fisher" else forward
    return (forward - forward.T) / 2, matched
