"""A change in price that comes with new products, which no comparison within products can see."""

from typing import NamedTuple

import numpy as np

NOTABLE = 0.05
"""A change in the log price level that is worth a warning."""
GONE = 0.1
"""A product has left, or is yet to come, when it has less than this part of its other share."""


class Replacement(NamedTuple):
    """Between two periods, old products lost ``share`` of spending to new ones."""

    start: int
    end: int
    share: float
    gap: float
    """The new products' mean log price, less the old ones'."""
    noise: float
    """How large a gap could come from products merely differing, as in size."""
    products: int
    """Of the old and the new, the smaller number."""

    @property
    def hidden(self) -> float:
        return self.share * self.gap


def replacements(
    product: np.ndarray, time: np.ndarray, spend: np.ndarray, log_price: np.ndarray
) -> list[Replacement]:
    """Those that move the price level notably, the largest first.

    The first three have a value for each sale, and ``log_price`` has one for each product. The
    first quarter of the periods is compared with each later one, and the first with the last.
    """
    periods = np.flatnonzero(np.bincount(time))
    first, *later = np.array_split(periods, min(4, len(periods)))
    pairs = [(first, block, 0.0) for block in later]
    if len(periods) > 4:
        # In a single period many products go unsold by chance, so most must have been replaced.
        pairs.append((periods[:1], periods[-1:], 0.5))

    def shares(start: int, end: int) -> np.ndarray:
        rows = (time >= start) & (time <= end)
        return np.bincount(product[rows], spend[rows], len(log_price)) / spend[rows].sum()

    found = []
    for early, late, least in pairs:
        before = shares(early[0], early[-1])
        after = shares(late[0], late[-1])
        old = after < GONE * before
        new = before < GONE * after
        share = min(before[old].sum(), after[new].sum())
        if share > least:
            gap, noise = _gap(log_price[old], before[old], log_price[new], after[new])
            count = min(old.sum(), new.sum())
            found.append(Replacement(early[0], late[-1], share, gap, noise, count))
    notable = [each for each in found if abs(each.hidden) > NOTABLE]
    return sorted(notable, key=lambda each: -abs(each.hidden))


def _gap(
    old: np.ndarray, old_weights: np.ndarray, new: np.ndarray, new_weights: np.ndarray
) -> tuple[float, float]:
    """The difference of two weighted means, and its noise."""
    means = []
    quantiles = []
    variance = 0.0
    for values, weights in ((old, old_weights), (new, new_weights)):
        weights = weights / weights.sum()
        means.append(weights @ values)
        variance += np.sum((weights * (values - means[-1])) ** 2)
        quantiles.append(np.quantile(values, np.linspace(0, 1, 21)))
    # If each product is relaunched, the whole distribution shifts, however much products differ.
    shifts = quantiles[1] - quantiles[0]
    gap = means[1] - means[0]
    return gap, min(np.sqrt(variance), np.sqrt(np.mean((shifts - gap) ** 2)))
