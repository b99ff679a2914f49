"""Whether clusters that split a product's changes leave out much of an instrumental estimate's
error. Successive changes share a period, and the instrument is the price in other regions, so
such clusters are seldom independent. The check is therefore keener than that of other families."""

import numpy as np
from scipy.special import ndtri

from ...data.notes import UnsuitedClusters

FALSE_ALARMS = 0.02
MATERIAL = 0.1
"""With a standard error that is too small by less than this part, an interval still covers 92%."""


def misses_products(
    alone: np.ndarray, with_products: np.ndarray, products: np.ndarray
) -> np.ndarray:
    """From the standard errors under one column, and under the product too."""
    chance = ndtri(1 - FALSE_ALARMS / len(alone)) / np.sqrt(2 * np.maximum(products, 1))
    return with_products > alone * (1 + np.maximum(chance, MATERIAL))


def on_split_products(cluster: str) -> UnsuitedClusters:
    return UnsuitedClusters(
        f"Clustered by {cluster}, the standard error is too small: a product's changes go together "
        f"across these clusters. Use cluster=('product', {cluster!r})."
    )
