"""Intervals from a standard error or from draws. Each returns an array (2, values)."""

import numpy as np
import xarray as xr
from scipy.special import ndtr, ndtri, stdtrit

from ...data.errors import OptionError, is_number

INTERVALS = ("normal", "percentile", "bca", "simultaneous")


def tails(level: float) -> np.ndarray:
    if not is_number(level) or not 0 < level < 1:
        raise OptionError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return np.array([1 - level, 1 + level]) / 2


def level_for_student(level: float, freedom: int) -> float:
    """The level at which a normal interval is as wide as Student's. Percentiles at this level
    make the same allowance for few clusters (Hesterberg 2015)."""
    outside = 2 * ndtr(stdtrit(freedom, tails(level)[0]))
    return float(1 - max(outside, 1e-15))


def normal(estimate: np.ndarray, std_error: np.ndarray, level: float) -> np.ndarray:
    return estimate + np.outer(ndtri(tails(level)), std_error)


def percentile(draws: np.ndarray, level: float) -> np.ndarray:
    unknown = np.isnan(draws).all(axis=0)  # NumPy would warn of these, and the result has already
    return np.where(
        unknown, np.nan, np.nanquantile(np.where(unknown, 0, draws), tails(level), axis=0)
    )


def acceleration(influence: np.ndarray) -> np.ndarray:
    """A sixth of the skewness of the estimate, from influence values (Efron 1987, eq. 7.3)."""
    squares = np.sum(influence**2, axis=0)
    return np.sum(influence**3, axis=0) / (6 * np.where(squares > 0, squares, 1) ** 1.5)


def bca(
    estimate: np.ndarray, draws: np.ndarray, accelerations: np.ndarray, level: float
) -> np.ndarray:
    """Percentiles moved to correct for median bias and for skewness (Efron 1987)."""
    count = np.isfinite(draws).sum(axis=0)
    below = np.sum(draws < estimate, axis=0) + np.sum(draws == estimate, axis=0) / 2
    bias = ndtri(np.clip(below, 0.5, count - 0.5) / count)
    shifted = bias + ndtri(tails(level))[:, None]
    moved = ndtr(bias + shifted / np.maximum(1 - accelerations * shifted, 1e-12))
    return np.array([np.nanquantile(*pair) for pair in zip(draws.T, moved.T, strict=True)]).T


def curve_dimension(variable: xr.DataArray | xr.Dataset) -> str | None:
    """The first dimension whose coordinate is a number line or time."""
    arrays = variable.values() if isinstance(variable, xr.Dataset) else [variable]
    dims = (dim for each in arrays for dim in each.dims)
    return next((str(dim) for dim in dims if variable[dim].dtype.kind in "fM"), None)


def critical_values(
    estimate: xr.Dataset, std_error: xr.Dataset, draws: xr.Dataset, level: float
) -> xr.Dataset:
    """How many standard errors hold a whole curve, or else a whole variable, at once (sup-t)."""
    tails(level)
    critical = {}
    for name, centre in estimate.items():
        along = curve_dimension(centre)
        distance = abs(draws[name] - centre) / std_error[name].where(std_error[name] > 0, np.inf)
        largest = distance.max([along] if along else list(centre.dims))
        quantile = largest.quantile(level, ("chain", "draw")).drop_vars("quantile")
        critical[name] = quantile.broadcast_like(centre)
    return xr.Dataset(critical)
