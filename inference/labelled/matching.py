"""Numbers that come with labels are matched by them, never by their position."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import OptionError, listed

Labels = Sequence[Any] | np.ndarray


@dataclass(frozen=True, eq=False)
class ByLabel:
    """An array and the labels of each of its axes; None for an axis that has only positions."""

    values: np.ndarray
    axes: tuple[pd.Index | None, ...]

    def in_order(self, name: str, coords: Mapping[str, Labels]) -> np.ndarray:
        """The values in the order of each dimension's labels. A table may come transposed."""
        wanted = list(coords.values())
        readings = [(self.values, self.axes), (self.values.T, self.axes[::-1])]
        # When both dimensions have the same labels, only their names can tell them apart.
        if [getattr(axis, "name", None) for axis in self.axes[::-1]] == list(coords):
            readings.reverse()
        if len(self.axes) == len(wanted):
            for values, axes in readings:
                found = list(map(_positions, axes, values.shape, wanted))
                positions = [each for each in found if each is not None]
                if len(positions) == len(wanted):
                    return values[np.ix_(*positions)]
        if not wanted:
            raise OptionError(f"{name} must be one number.")
        labels = "; and by ".join(listed(each) for each in wanted)
        raise OptionError(f"{name} must have no labels, or be labelled by: {labels}.")


def by_label(name: str, given: object) -> ByLabel | None:
    """Read a dictionary, Series, DataFrame or DataArray. Anything else has no labels."""
    try:
        if isinstance(given, Mapping):
            is_table = any(isinstance(x, Mapping) or np.ndim(x) for x in given.values())
            given = pd.DataFrame(dict(given)).T if is_table else pd.Series(dict(given))
        if isinstance(given, pd.Series):
            return ByLabel(given.to_numpy(float), (given.index,))
        if isinstance(given, pd.DataFrame):
            axes = tuple(None if _only_numbered(axis) else axis for axis in given.axes)
            return ByLabel(given.to_numpy(float), axes)
        if isinstance(given, xr.DataArray) and given.ndim:
            return ByLabel(given.values.astype(float), tuple(map(given.get_index, given.dims)))
    except (TypeError, ValueError) as error:
        raise OptionError(f"{name} must have a number for each of its labels.") from error
    return None


def _only_numbered(axis: pd.Index) -> bool:
    return axis.equals(pd.RangeIndex(len(axis)))


def _positions(axis: pd.Index | None, size: int, wanted: Labels) -> np.ndarray | None:
    if size != len(wanted):
        return None
    if axis is None:
        return np.arange(size)
    if not axis.is_unique:
        return None
    positions = axis.get_indexer(pd.Index(wanted))
    return positions if np.all(positions >= 0) else None
