"""Simultaneous bands for the ECDF of uniform ranks: Säilynoja, Bürkner and Vehtari (2022).

The band is a binomial interval at every point, at the level for which the whole ECDF stays inside
with the stated probability. That probability is computed exactly, not simulated.
"""

import numpy as np


def counts_below(ranks: np.ndarray, bins: int) -> np.ndarray:
    """How many of the ranks (0 to bins - 1) lie in the first 1, 2, ..., bins - 1 bins."""
    return np.bincount(ranks, minlength=bins).cumsum()[:-1]


def _tail_probabilities(size: int, bins: int) -> np.ndarray:
    """(points, counts): the two-sided binomial p-value of each count at each point."""
    from scipy.stats import binom

    counts = np.arange(size + 1)
    at = np.arange(1, bins)[:, None] / bins
    return 2 * np.minimum(binom.cdf(counts, size, at), binom.sf(counts - 1, size, at))


def _chance_of_leaving(inside: np.ndarray) -> float:
    """Poisson bins, given their total, are multinomial: so step along, and then condition."""
    from scipy.stats import poisson

    size = inside.shape[1] - 1
    bins = len(inside) + 1
    step = poisson.pmf(np.arange(size + 1), size / bins)
    step = step[: np.flatnonzero(step > 1e-18)[-1] + 1]
    paths = np.ones(1)
    for allowed in inside:
        paths = np.convolve(np.pad(paths, (0, size + 1 - len(paths))), step)[: size + 1] * allowed
    return float(np.clip(1 - np.convolve(paths, step)[size] / poisson.pmf(size, size), 0, 1))


def p_values(ranks: np.ndarray, bins: int) -> np.ndarray:
    """For each column of ranks, the chance that uniform ones stray as far at some point."""
    table = _tail_probabilities(len(ranks), bins)
    worst = (table[np.arange(bins - 1), counts_below(column, bins)].min() for column in ranks.T)
    return np.array([_chance_of_leaving(table > each) for each in worst])


def band(size: int, bins: int, risk: float) -> np.ndarray:
    """(2, points): the counts that an ECDF stays between unless its p-value is below ``risk``."""
    table = _tail_probabilities(size, bins)
    candidates = np.unique(table[(table < risk) & (table > risk / bins / 10)])
    # the largest candidate that is left with less than this risk
    low = 0
    high = len(candidates)
    while low < high:
        middle = (low + high) // 2
        low, high = (
            (middle + 1, high)
            if _chance_of_leaving(table > candidates[middle]) < risk
            else (low, middle)
        )
    inside = table > (candidates[low - 1] if low else risk / bins / 10)
    return np.array([inside.argmax(axis=1), size - inside[:, ::-1].argmax(axis=1)])
