"""Which cluster each row is in, and how the rows share in an estimate's error."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import DataError, IdentificationError, OptionError, require_columns
from ...data.formulas.rows import Rows
from ...data.notes import Note
from ...data.panels.panel import columns, describe_rows

Cluster = str | Sequence[str] | None
"""The ``cluster=`` of ``fit``: one column, or two."""


def cluster_columns(given: Cluster) -> tuple[str, ...]:
    if given is None:
        return ()
    names = [given] if isinstance(given, str) else given
    is_list = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_list or len(names) not in (1, 2) or len(set(names)) < len(names):
        raise OptionError(
            "cluster must name one column or two different ones, such as 'store' or "
            f"('store', 'week'), not {given!r}."
        )
    return tuple(names)


def effective_size(weights: np.ndarray) -> np.ndarray:
    """Along the last axis: how many equal weights would give as precise a mean (Kish 1965)."""
    return weights.sum(axis=-1) ** 2 / np.sum(weights**2, axis=-1).clip(1e-300)


def is_nested(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Whether rows with the same ``inner`` code all have the same ``outer`` one."""
    one_of_each = np.empty(inner.max() + 1, dtype=outer.dtype)
    one_of_each[inner] = outer
    return bool(np.array_equal(one_of_each[inner], outer))


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each pair of codes that occurs."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


@dataclass(frozen=True)
class Clusters:
    names: tuple[str, ...]
    codes: tuple[np.ndarray, ...]
    """For each column, the number of each row's cluster. They follow the order of the labels, so
    that a seeded bootstrap does not depend on the order of the rows."""
    unit: np.ndarray

    @classmethod
    def of(cls, data: xr.Dataset, names: tuple[str, ...], rows: "RowParts") -> "Clusters":
        known = columns(data, list(names))
        require_columns(names, known)
        codes = []
        for name in names:
            code, labels = pd.factorize(known[name].values[rows.positions], sort=True)
            if (missing := code < 0).any():
                raise DataError(
                    f"The cluster {name} is missing in "
                    f"{describe_rows(data, rows.positions[missing])}. Give these rows a cluster, "
                    "or drop them."
                )
            if len(labels) < 2:
                raise IdentificationError(
                    f"{name} has one value, and errors need several clusters."
                )
            codes.append(code)
        return cls(names, tuple(codes), rows.unit)

    @property
    def counts(self) -> list[int]:
        return [int(code.max()) + 1 for code in self.codes]

    @property
    def correction(self) -> float:
        """G/(G-1), for the smaller number of clusters, as in Stata and fixest."""
        return min(self.counts) / (min(self.counts) - 1)

    @cached_property
    def hold_units(self) -> list[bool]:
        """For each column, whether all of a unit's rows lie in one cluster."""
        return [is_nested(self.unit, code) for code in self.codes]


@dataclass(frozen=True)
class RowParts:
    """The rows behind a statistic, which is what ``cluster=`` needs to know of it.

    Parameters
    ----------
    positions : numpy.ndarray
        Of the rows, along ``obs`` of the story's data.
    unit : numpy.ndarray
        For each row, the number of its unit among the statistic's influence values.
    influence : callable, optional
        From the numbers of some rows to an array (rows, values). Each unit's rows add up to its
        influence values. Without it, a cluster must hold whole units.
    correction : callable, optional
        From the clusters to the small-sample factor on a variance that comes from those influence
        values, or to one for each value. By default it is G/(G-1).
    at_least_by_unit : callable, optional
        From the clusters to the values that they cannot measure, such as a period's own dummy.
        These keep their error by unit if it is larger.
    tests : callable, optional
        From the clusters to the diagnostics and the warnings that depend on them. These replace
        the statistic's own, as the function gives them for None.
    """

    positions: np.ndarray
    unit: np.ndarray
    influence: Callable[[np.ndarray], np.ndarray] | None = None
    correction: Callable[[Clusters], float | np.ndarray] | None = None
    at_least_by_unit: Callable[[Clusters], np.ndarray] | None = None
    tests: Callable[[Clusters | None], tuple[dict[str, Any], tuple[Note, ...]]] | None = None

    @classmethod
    def of(
        cls, rows: Rows, influence: Callable[[np.ndarray], np.ndarray] | None = None
    ) -> "RowParts":
        """For a statistic with influence values for all the units of a design.

        Parameters
        ----------
        rows
            The ``rows`` of the design.
        influence : callable, optional
            As in the class.

        Returns
        -------
        RowParts
        """
        return cls(rows.positions, rows.unit, influence)
