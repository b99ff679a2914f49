"""Leamer's (1981) bounds for each variety, from the direct and the reverse regression."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ...inference.resampling.intervals import tails
from .differences import Differences


def _slope(
    rows: Differences, y: np.ndarray, x: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Through the origin, with the half-width of its interval. Passing shocks make successive
    changes correlated, so the variance has Newey and West's term for one lag."""
    size = rows.mean(x**2)
    slope = rows.mean(x * y) / np.where(size > 0, size, np.nan)
    score = x * (y - slope[rows.variety] * x)
    neighbours = np.append(0, np.where(np.diff(rows.later) == 1, score[1:] * score[:-1], 0))
    freedom = np.where(rows.counts > 1, rows.counts - 1, np.nan)
    error = np.sqrt(rows.mean(score**2 + neighbours) / freedom) / np.where(size > 0, size, np.nan)
    return slope, stdtrit(freedom, tails(level)[1]) * error


def bounds(rows: Differences, level: float) -> pd.DataFrame:
    """A row for every variety. Where share and price move apart they bound sigma, and otherwise
    the slope of supply, (1 + omega) / omega."""
    direct, below = _slope(rows, rows.share, rows.price, level)
    reverse, above = _slope(rows, rows.price, rows.share, level)
    demand = direct < 0
    with np.errstate(divide="ignore"):
        ends = {
            "lower": np.abs(direct),
            "upper": 1 / np.abs(reverse),
            "outer_lower": np.maximum(np.abs(direct) - below, 0),
            "outer_upper": 1 / np.maximum(np.abs(reverse) - above, 0),
        }
    described = {"periods": rows.counts, "of": np.where(demand, "sigma", "supply slope")}
    return pd.DataFrame(described | {name: end + demand for name, end in ends.items()})


def against(
    rows: Differences, table: pd.DataFrame, sigma: np.ndarray, omega: np.ndarray
) -> pd.DataFrame:
    """Set the bounds beside pooled values, one for each variety, and add eq. 2.10 of Foley
    (2022)."""
    inverse = omega / (1 + omega)
    shares, cross, prices = (
        rows.mean(x) for x in (rows.share**2, rows.share * rows.price, rows.price**2)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        pooled = np.where(table["of"] == "sigma", sigma, 1 / inverse)
        own = 1 + (inverse * shares - cross) / (prices - inverse * cross)
    return table.assign(
        pooled=pooled,
        excludes=(pooled < table["lower"]) | (pooled > table["upper"]),
        rejects=(pooled < table["outer_lower"]) | (pooled > table["outer_upper"]),
        own_sigma=own,
    )
