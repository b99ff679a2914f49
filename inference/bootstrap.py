"""Bootstraps that reweight units."""

import numpy as np

from ..data.errors import require_choice, require_count
from .parallel import parallel_map, slices
from .seeds import stream
from .statistic import Statistic

KINDS = ("cluster", "bayesian")


def unit_weights(kind: str, draws: int, units: int, rng: np.random.Generator) -> np.ndarray:
    """Weights (draws, units) that average one: counts of a resample, or Dirichlet."""
    if kind == "bayesian":
        weights = rng.standard_exponential((draws, units))
        return weights / weights.mean(axis=1, keepdims=True)
    picks = rng.integers(units, size=(draws, units)) + units * np.arange(draws)[:, None]
    return np.bincount(picks.ravel(), minlength=picks.size).reshape(draws, units).astype(float)


def replicate(
    statistic: Statistic, kind: str, draws: int, seed: int, workers: int | None = None
) -> np.ndarray:
    """The statistic in each resample. One seed gives the same resamples to every statistic."""
    require_choice("kind", kind, KINDS)
    require_count("draws", draws, least=2)

    def batch(part: slice) -> np.ndarray:
        rng = stream(seed, "bootstrap", part.start)
        return statistic.reweighted(
            unit_weights(kind, part.stop - part.start, statistic.units, rng)
        )

    batches = slices(draws, min(128, 2**22 // statistic.units))
    return np.concatenate(parallel_map(batch, batches, workers))
