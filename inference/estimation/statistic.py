"""A frequentist estimate together with how it responds to its units."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, OptionError, counted
from ...data.formulas.design import Design
from ...data.notes import FewUnits, Note
from ..labelled.flat import flatten
from .clusters import RowParts

FEW_UNITS = 20
ROUNDING = 1e-10
"""A standard error below this fraction of its estimate is zero but for rounding."""


Diagnostics = dict[str, Any]
"""Numbers that describe a fit, by name. They are saved as JSON."""


def few_units_warning(units: int, noun: str = "unit") -> tuple[Note, ...]:
    """Clustered errors and bootstraps need many clusters."""
    message = f"With only {counted(units, noun)}, the intervals are too narrow."
    return (FewUnits(message),) if units < FEW_UNITS else ()


@dataclass(frozen=True)
class RowsUsed:
    """How much of the data an estimate rests on.

    Parameters
    ----------
    rows, units : int
        How many were used.
    dropped : dict
        How many rows were left out, by reason.
    notes : tuple of str
        What was said about the data on the way.
    """

    rows: int
    units: int
    dropped: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Statistic:
    """An estimate, with all that standard errors and bootstraps need to know of it.

    Arrays run along the *values*: the estimate's variables, flattened and laid end to end.
    ``from_influence`` is the short way to make one.

    Parameters
    ----------
    estimate : xarray.Dataset
        The labelled estimates.
    std_error : numpy.ndarray
        One for each value.
    units : int
        How many independent clusters there are.
    influence : callable
        Returns an array (units, values) whose mean is about the error of the estimate.
    reweighted : callable, optional
        From weights (draws, units) to estimates (draws, values), with NaN where there is none.
        Without it, only the multiplier bootstrap works.
    description : str
        What the numbers are, if the story's description does not say.
    notes : tuple of Note
        Warnings and remarks, which the result gives and keeps.
    diagnostics : dict
        Numbers for the result's ``diagnostics``.
    details : xarray.Dataset
        Anything else, for the result's ``details``.
    draws_at_once : int
        How many resamples ``reweighted`` gets in one call. Below 128, each call is taken to be
        slow enough for a process of its own.
    fixed : numpy.ndarray, optional
        Which values are known by construction, and so rightly have a standard error of zero. By
        default they are those that equal 0, 1 or -1, as restrictions and base periods do.
    rows_used : RowsUsed, optional
        The rows behind the estimate, if they are not the story's.
    rows : callable, optional
        Returns the ``RowParts`` that ``cluster=`` needs. A story of one formula supplies them for
        clusters of whole units.
    only_wild : bool
        Whether its clusters cannot be resampled, so that every bootstrap uses multipliers.
    """

    estimate: xr.Dataset
    std_error: np.ndarray
    units: int
    influence: Callable[[], np.ndarray]
    reweighted: Callable[[np.ndarray], np.ndarray] | None = None
    description: str = ""
    notes: tuple[Note, ...] = ()
    diagnostics: Diagnostics = field(default_factory=dict)
    details: xr.Dataset = field(default_factory=xr.Dataset)
    draws_at_once: int = 128
    fixed: np.ndarray | None = None
    rows_used: RowsUsed | None = None
    rows: Callable[[], RowParts] | None = None
    only_wild: bool = False

    @classmethod
    def from_influence(
        cls,
        estimate: xr.Dataset,
        influence: np.ndarray,
        refit: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> "Statistic":
        """A statistic with sandwich standard errors, and a warning if it has few units.

        Parameters
        ----------
        estimate : xarray.Dataset
            The labelled estimates.
        influence : numpy.ndarray
            An array (units, values) whose mean is about the error of the estimate.
        refit : callable, optional
            From one weight for each unit to the values under those weights. It may raise
            ``IdentificationError`` or ``LinAlgError`` for a resample that has no estimate.

        Returns
        -------
        Statistic
        """
        size = len(flatten(estimate))
        if influence.ndim != 2 or influence.shape[1] != size:
            raise OptionError(f"influence must have shape (units, {size}), not {influence.shape}.")
        errors = sandwich_error(influence)
        if len(influence) == 1:  # its scores add up to zero, and no other unit can disagree
            errors = np.full(size, np.nan)
        reweighted = None if refit is None else partial(_each_or_nan, refit, size)
        units = len(influence)
        notes = few_units_warning(units)
        return cls(estimate, errors, units, lambda: influence, reweighted, notes=notes)


def _each_or_nan(
    refit: Callable[[np.ndarray], np.ndarray], size: int, draws: np.ndarray
) -> np.ndarray:
    values = np.full((len(draws), size), np.nan)
    for number, weights in enumerate(draws):
        with suppress(IdentificationError, np.linalg.LinAlgError):
            values[number] = refit(weights)
    return values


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


def rows_used_by(design: Design) -> RowsUsed:
    """All the rows of a design, with what was said of them and of the panel."""
    rows = design.rows
    notes = (*filter(None, [rows.data.attrs.get("notes")]), *rows.notes)
    return RowsUsed(len(rows), len(rows.units), rows.dropped, notes)
