"""The mean, standard deviation and quantiles of a weighted set of values, and their influence."""

from collections.abc import Sequence

import numpy as np


def statistic_labels(quantiles: Sequence[float]) -> list[str]:
    return ["mean", "sd", *(f"{100 * level:g}%" for level in quantiles)]


def effective_count(weights: np.ndarray) -> float:
    """How many equal weights would give a mean the same variance (Kish 1965)."""
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def weighted_sd(values: np.ndarray, weights: np.ndarray) -> float:
    mean = np.average(values, weights=weights)
    return float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def describe(values: np.ndarray, weights: np.ndarray, quantiles: Sequence[float]) -> np.ndarray:
    mean = np.average(values, weights=weights)
    sd = weighted_sd(values, weights)
    return np.array([mean, sd, *_quantiles(values, weights, np.asarray(quantiles))])


def _quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    order = np.argsort(values, axis=None)
    cumulative = weights.ravel()[order].cumsum()
    # Just below the level, so that rounding cannot move a quantile from one type to the next.
    places = np.searchsorted(cumulative, (levels - 1e-12) * cumulative[-1])
    return values.ravel()[order[places.clip(max=len(order) - 1)]]


def row_influence(
    values: np.ndarray, weights: np.ndarray, quantiles: Sequence[float]
) -> np.ndarray:
    """(rows, statistics): the change in each when a row of ``values`` counts once more."""
    weights = weights / weights.sum()
    levels = np.asarray(quantiles)
    mean, sd, *cuts = describe(values, weights, quantiles)
    # One over the density, from the spacing of nearby quantiles (Siddiqui 1960).
    half = np.minimum(len(values) ** (-1 / 3), np.minimum(levels, 1 - levels) / 2)
    low, high = _quantiles(values, weights, np.concatenate([levels - half, levels + half])).reshape(
        2, -1
    )
    changes = [values - mean, ((values - mean) ** 2 - sd**2) / (2 * sd or 1.0)]
    for cut, sparsity in zip(cuts, (high - low) / (2 * half), strict=True):
        below = values <= cut
        changes.append(sparsity * (np.sum(weights * below) - below))
    return np.column_stack([np.sum(weights * change, axis=1) for change in changes])
