"""A frequentist estimate together with how it responds to its units."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..data.errors import HicksianWarning, IdentificationWarning, counted

FEW_UNITS = 20
ROUNDING = 1e-10
"""A standard error below this fraction of its estimate is zero but for rounding."""


@dataclass(frozen=True)
class Note:
    """A remark that stays on a result. With a category, it is also given once as a warning."""

    message: str
    category: type[HicksianWarning] | None = None


def on_few(units: int, noun: str = "unit") -> tuple[Note, ...]:
    """Clustered errors and bootstraps need many clusters."""
    message = f"With only {counted(units, noun)}, the intervals are too narrow."
    return (Note(message, IdentificationWarning),) if units < FEW_UNITS else ()


@dataclass(frozen=True)
class Statistic:
    """All that standard errors and bootstraps need to know of an estimator.

    Arrays run along the estimate's variables laid end to end, as ``flatten`` lays them.
    """

    estimate: xr.Dataset
    std_error: np.ndarray
    units: int
    influence: Callable[[], np.ndarray]
    """(units, values), such that the error of the estimate is about their mean."""
    reweighted: Callable[[np.ndarray], np.ndarray] | None = None
    """From weights (draws, units) to estimates (draws, values), with NaN where there is none.

    It is None when the units are not at hand.
    """
    description: str = ""
    notes: tuple[Note, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)
    details: xr.Dataset = field(default_factory=xr.Dataset)
    draws_at_once: int = 128
    """Fewer if each draw is a search of its own, which is then worth a process."""
    fixed: np.ndarray | None = None
    """Which values are known by construction, and so rightly have a standard error of zero.

    By default those that equal 0, 1 or -1, as restrictions and base periods do.
    """


def lacks_variation(statistic: Statistic) -> np.ndarray:
    """Which standard errors are zero because no two units could disagree about the value."""
    estimate = flatten(statistic.estimate)
    fixed = statistic.fixed
    if fixed is None:
        fixed = np.isin(np.round(estimate, 12), (-1, 0, 1))
    lacking = (statistic.std_error <= ROUNDING * np.abs(estimate)) & ~fixed
    if lacking.any():
        # Data without noise also give a zero, but leave a rounding error in many units.
        lacking &= np.count_nonzero(statistic.influence(), axis=0) <= 1
    return lacking


def sandwich(influence: np.ndarray) -> np.ndarray:
    """The covariance of an estimate from its influence values, one row a unit."""
    return influence.T @ influence / len(influence) ** 2


def sandwich_error(influence: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("i...,i...->...", influence, influence)) / len(influence)


def flatten(data: xr.Dataset, like: xr.Dataset | None = None) -> np.ndarray:
    """Lay the variables end to end. Dimensions that ``like`` lacks (draws) stay in front."""
    pieces = []
    for name, template in (data if like is None else like).data_vars.variables.items():
        values = data[name].transpose(..., *template.dims).values
        pieces.append(values.reshape(*values.shape[: values.ndim - template.ndim], template.size))
    return np.concatenate(pieces, axis=-1)


def unflatten(values: np.ndarray, like: xr.Dataset, leading: Iterable[str] = ()) -> xr.Dataset:
    """Undo ``flatten``, naming the leading dimensions."""
    variables, start, leading = {}, 0, tuple(leading)
    for name, template in like.data_vars.variables.items():
        piece = values[..., start : start + template.size]
        shape = values.shape[:-1] + template.shape
        variables[name] = ((*leading, *template.dims), piece.reshape(shape))
        start += template.size
    numbered = {dim: np.arange(size) for dim, size in zip(leading, values.shape, strict=False)}
    return xr.Dataset(variables, {**numbered, **like.coords})
