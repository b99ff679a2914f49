"""Which rows of a panel a model uses, in which order, and why it leaves the others out."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.missing import naming_codes
from ..columns.numerals import least_like_a_number
from ..columns.periods import period_numbers
from ..errors import DataError, NoRowsLeft, counted, listed, require_columns
from ..notes import DroppedRows
from ..panels.panel import columns, describe_rows, role_name, sorted_rows
from ..warning import warn
from .arithmetic import widened
from .parsing import Use

Part = slice | np.ndarray
"""Some of the rows that are used."""
EVERY_ROW = slice(None)


class Rows:
    """The rows that have every value in ``uses``, sorted by unit and time.

    Unit means, clusters and weights all come from here, so none of them can see a dropped row.
    """

    def __init__(self, data: xr.Dataset, uses: Iterable[Use], weights: str | None = None) -> None:
        self.data = data
        self.dropped: dict[str, int] = {}
        self.notes: list[str] = []
        self._earlier: dict[int, np.ndarray] = {}
        self._fingerprints: dict[str, int] = {}
        uses = list(dict.fromkeys([*uses, *([Use(weights)] if weights else [])]))
        self.columns = columns(data, [use.column for use in uses])
        require_columns((use.column for use in uses), self.columns)
        if respelt := [f"{old!r} as {new}" for old, new in self.columns.respelt.items()]:
            self.notes.append(f"Read the column {listed(respelt, 3)}.")
        self.positions, self._code, self._labels = sorted_rows(data)
        self._in_order = bool(np.all(self.positions[1:] > self.positions[:-1]))
        for use in uses:
            self._drop(self._missing(use), f"{use} is missing", self._codes_of(use))
            self._fingerprints[use.column] = _fingerprint(self.columns[use.column].values)
        if weights:
            self._drop(self._survey_weights(weights, self._code) == 0, f"{weights} is zero")
        self.starts = np.flatnonzero(np.append(True, self._code[1:] != self._code[:-1]))
        self.counts = np.diff(self.starts, append=len(self.positions))
        self.units = self._labels[self._code[self.starts]]
        given = self.numbers(weights)[self.starts] if weights else np.ones(len(self.units))
        self.mean_weight = given.mean()
        self.weights = given / self.mean_weight
        """One survey weight a unit, averaging one."""
        del self._code

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def unit(self) -> np.ndarray:
        """The number of each row's unit."""
        return np.repeat(np.arange(len(self.units)), self.counts)

    def values(
        self, use: Use, part: Part = EVERY_ROW, changed: Mapping[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """A column on these rows. ``changed`` replaces whole columns of the panel."""
        column = (changed or {}).get(use.column)
        column = self.columns[use.column].values if column is None else column
        if use.lag:
            return widened(column[self.sources(use, part)])
        if not self._in_order:
            return widened(column[self.positions[part]])
        view = column[part]
        view.flags.writeable = False
        return widened(view)

    def sources(self, use: Use, part: Part = EVERY_ROW) -> np.ndarray:
        """The rows of the panel that hold these rows' values."""
        positions = self.positions[part]
        return self._rows_back(use.lag)[positions] if use.lag else positions

    def numbers(self, name: str, positive: bool = False) -> np.ndarray:
        """A numeric column that must be known, and perhaps positive, on all these rows."""
        require_columns([name], self.columns)
        if self.columns[name].dtype.kind not in "biuf":
            odd = least_like_a_number(pd.Series(self.values(Use(name))).dropna().unique())
            raise DataError(f"{name} must hold numbers, but has the text {odd!r}. Correct it.")
        values = self.values(Use(name)).astype(float, copy=False)
        faults = {"is missing or infinite": ~np.isfinite(values)}
        faults["is not positive"] = (values <= 0) & positive
        for fault, bad in faults.items():
            if bad.any():
                raise DataError(f"{name} {fault} in {self.describe(bad)}. Mend or drop these rows.")
        return values

    def unit_weights(self, name: str) -> np.ndarray:
        """A column's survey weights for these units, averaging one. Some may be zero."""
        given = self._survey_weights(name, self.unit)[self.starts]
        if not given.any():
            raise DataError(f"The weight {name} is zero in every row.")
        return given / given.mean()

    def unit_mean(self, values: np.ndarray) -> np.ndarray:
        """Average over each unit's periods, along the first axis."""
        return (np.add.reduceat(values, self.starts, axis=0, dtype=float).T / self.counts).T

    def unit_sum(self, matrix: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """Add up each unit's rows of a matrix, each times its weight, without making a copy."""
        from scipy.sparse import csr_array

        weights = np.ones(len(self)) if weights is None else weights
        return (
            csr_array((weights, np.arange(len(self)), np.append(self.starts, len(self)))) @ matrix
        )

    def blocks(self, size: int) -> Iterator[tuple[slice, slice]]:
        """Slices of units and of their rows, about ``size`` rows at a time."""
        ends = np.append(self.starts, len(self))
        cuts = np.unique(np.searchsorted(ends, [*range(0, len(self), size), len(self)]))
        for first, last in pairwise(cuts):
            yield slice(first, last), slice(ends[first], ends[last])

    def describe(self, chosen: np.ndarray) -> str:
        return describe_rows(self.data, self.positions[chosen])

    def describe_source(self, use: Use, chosen: np.ndarray) -> str:
        """Under a lag, the values that these rows read stand in earlier ones."""
        return describe_rows(self.data, self.sources(use, chosen))

    def require_unchanged(self) -> None:
        """Models share the panel's memory, so an edit in place would mix two data sets."""
        for name, before in self._fingerprints.items():
            if _fingerprint(self.columns[name].values) != before:
                raise DataError(
                    f"{name} was changed in place after the model was built. Build the model "
                    "again, or make changes on a copy: panel.copy(deep=True)."
                )

    def _missing(self, use: Use) -> np.ndarray:
        missing = pd.isna(self.columns[use.column].values)
        if use.lag:
            earlier = self._rows_back(use.lag)
            missing = (earlier < 0) | missing[earlier]
        return missing[self.positions] if missing.any() else missing[:0]

    def _codes_of(self, use: Use) -> str:
        """Words for the codes that were read as missing, if those are why rows lack this value."""
        variable = self.columns[use.column]
        codes = variable.attrs.get("read_as_missing", ())
        if not len(codes) or not pd.isna(variable.values).any():
            return ""
        return naming_codes(codes, variable.dtype.kind in "OU")

    def _drop(self, chosen: np.ndarray, reason: str, codes: str = "") -> None:
        if not chosen.any():
            return
        if chosen.all():
            error = NoRowsLeft(
                f"No rows are left: {reason} in all {len(self):,} that remained{codes}."
            )
            error.dropped = self.dropped | {reason: len(self)}
            raise error
        warn(
            DroppedRows(
                f"Dropped {self.describe(chosen)} where {reason}{codes}.", int(chosen.sum()), reason
            )
        )
        # What a result keeps names no unit, so that it can be saved without the data.
        self.dropped[reason] = int(chosen.sum())
        message = f"Dropped {counted(self.dropped[reason], 'row')} where {reason}{codes}."
        self.notes.append(DroppedRows(message, self.dropped[reason], reason))
        self.positions = self.positions[~chosen]
        self._code = self._code[~chosen]
        self._in_order = False

    def _rows_back(self, lag: int) -> np.ndarray:
        """For each row of the panel, its unit's row ``lag`` periods before, or -1 across a gap."""
        if lag not in self._earlier:
            if "time" not in self.data.coords:
                raise DataError("A lag needs periods. Pass time= to hx.panel.")
            # A block of a larger panel may lack periods that set the length of a step.
            time = self.data["time"].values
            others = self.data.encoding.get("periods")
            every = time if others is None else np.append(time, others)
            period = period_numbers(every, role_name(self.data, "time"))[: len(time)]
            unit = pd.factorize(self.data["unit"].values)[0]
            here = pd.MultiIndex.from_arrays([unit, period])
            self._earlier[lag] = here.get_indexer(pd.MultiIndex.from_arrays([unit, period - lag]))
        return self._earlier[lag]

    def _survey_weights(self, name: str, code: np.ndarray) -> np.ndarray:
        weights = self.numbers(name)
        if np.any(weights < 0):
            raise DataError(f"The weight {name} is negative in {self.describe(weights < 0)}.")
        varies = (np.diff(code, prepend=-1) == 0) & (np.diff(weights, prepend=0) != 0)
        if varies.any():
            unit = role_name(self.data, "unit")
            raise DataError(
                f"The weight {name} changes within a {unit} in {self.describe(varies)}. Survey "
                f"weights count each {unit} once: give each one weight, such as its average."
            )
        return weights


def _fingerprint(values: np.ndarray) -> int:
    """A checksum of the bits that is quick enough to take of every column."""
    if values.dtype.kind in "OU":
        return int(pd.util.hash_array(values.astype(object)).sum())
    return int(values.view(f"u{values.itemsize}").sum(dtype=np.uint64))
