"""The one shape of data: an ``xarray.Dataset`` along ``obs``."""

import re
from collections.abc import Iterable
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.dates import as_dates, as_periods
from ..columns.labels import exact_decimals
from ..columns.missing import naming_codes, stored_type
from ..columns.names import Columns, loose
from ..columns.periods import label
from ..errors import DataError, counted, listed, require_columns
from ..files.options import Reading, ReadOptions
from ..files.readers import Source, read_table
from ..notes import Note, SuspectValues
from ..warning import warn

ROLES = ("unit", "time")
LARGE = 500_000
"""Rows. The numbers of a larger frame are shared instead of copied."""


def panel(
    source: Source, unit: str | None = None, time: str | None = None, **options: Unpack[ReadOptions]
) -> xr.Dataset:
    """The panel of anything that fits in memory; ``sources.panel`` has the documentation."""
    names = {role: name for role, name in zip(ROLES, (unit, time), strict=True) if name is not None}
    for role, name in names.items():
        if not isinstance(name, str):
            raise DataError(f"{role}= takes the name of one column. Join several into one first.")
    if unit is not None and unit == time:
        raise DataError(f"{unit!r} cannot be both the unit and the time.")
    reading = Reading.of(names.values(), time, options)
    table, attrs = read_table(source, reading, is_panel=True)
    data = _from_dataset(table, names) if isinstance(table, xr.Dataset) else _from_frame(table)
    for name, numbers in attrs.get("codes", {}).items():
        levels = data[name].attrs.get("levels", ())
        if levels and all(level in numbers for level in levels):  # unless the user renamed them
            data[name].attrs["codes"] = [numbers[level] for level in levels]
    if time is not None and time in data.variables and data[time].dims == ("obs",):
        written = table[time] if isinstance(table, pd.DataFrame) else pd.Series(data[time].values)
        periods = as_periods(written, time, reading.dates)
        if periods.ordered and periods.values.dtype != data[time].dtype:
            data[time] = "obs", periods.values
        reading.notes.extend(filter(None, [periods.note]))
    for name, codes in attrs.get("read_as_missing", {}).items():
        data[name].attrs["read_as_missing"] = codes
    for role, name in names.items():
        if role not in data.coords or data.attrs.get(f"{role}_name") != name:
            data = _assign_role(data, role, name)
    if not data.sizes.get("obs"):
        raise DataError("The data have no rows.")
    if "unit" in data.coords:
        sorted_rows(data)
    before = str(data.attrs.get("notes", ""))
    notes = [*reading.notes, *(warn(note) for note in _on_percentages(data) if note not in before)]
    return data.assign_attrs(notes=" ".join([before, *notes]).strip())


def _on_percentages(data: xr.Dataset) -> list[Note]:
    large = [
        str(name)
        for name, variable in data.data_vars.variables.items()
        if re.fullmatch(r"share(_.+)?|.+_share", loose(name))
        and variable.dtype.kind in "iuf"
        and np.sum(variable.values > 1.5) > 0.1 * np.sum(variable.values > 0)
    ]
    if not large:
        return []
    message = f"{listed(large, 4)} is often above 1, as if typed in per cent. If so, divide by 100."
    return [SuspectValues(message, large[0])]


def _assign_role(data: xr.Dataset, role: str, name: str) -> xr.Dataset:
    require_columns([name], data.variables)
    if name != role and role in data.variables:
        raise DataError(
            f"The {role} is {name!r}, but another column is named {role!r}. Rename that column."
        )
    data = data.set_coords(name).rename({name: role} if name != role else {})
    data.attrs.setdefault(f"{role}_name", name)
    return data


def _from_frame(frame: pd.DataFrame) -> xr.Dataset:
    if "obs" in frame.columns:
        raise DataError("A column is named 'obs', which names the rows of a panel. Rename it.")
    return xr.Dataset({name: plain_variable(frame[name]) for name in frame.columns})


def _from_dataset(data: xr.Dataset, names: dict[str, str]) -> xr.Dataset:
    data = data.copy(deep=True)
    for name, variable in list(data.variables.items()):
        if variable.ndim == 1 and name not in data.indexes and not _is_plain(variable):
            plain = plain_variable(pd.Series(variable.data))
            data[name] = variable.dims, plain.values, variable.attrs | plain.attrs
    grid = [name for name in names.values() if name in data.dims]
    if "obs" not in data.dims and not grid:
        grid = [str(name) for name in data.dims if name != "good"]
        if len(grid) > 1:
            raise DataError(f"The Dataset is gridded by {grid}. Say which are unit= and time=.")
    if "obs" not in data.dims:
        varying = [name for name, var in data.items() if set(grid) <= set(var.dims)]
        data = data.stack(obs=grid, create_index=False).transpose("obs", ...)
        if len(grid) > 1 and varying:
            # An empty cell of the grid is a period in which the unit was not observed.
            data = data.dropna("obs", how="all", subset=varying)
    elif isinstance(data.indexes.get("obs"), pd.MultiIndex):
        data = data.reset_index("obs")
    for name, variable in list(data.variables.items()):  # those that were the grid's labels
        if variable.dims == ("obs",) and name != "obs" and not _is_plain(variable):
            data[name] = plain_variable(pd.Series(variable.data))
    return data


def _is_plain(variable: xr.Variable) -> bool:
    """Whether it holds NumPy's own numbers, dates or text."""
    if variable.dtype == object:
        kind = pd.api.types.infer_dtype(variable.values, skipna=True)
        return kind not in ("integer", "floating", "mixed-integer-float", "decimal")
    return isinstance(variable.dtype, np.dtype)


class _Lent:
    """A column's own memory, read-only. While the Series lives, pandas copies before it writes."""

    def __init__(self, column: pd.Series) -> None:
        self._column = column
        self.__array_interface__ = column.to_numpy().__array_interface__


def plain_variable(column: pd.Series) -> xr.Variable:
    """The column as plain NumPy, which every xarray operation supports."""
    dtype = column.dtype
    if dtype.kind == "f" and (stored := stored_type(column)).itemsize < 8:  # as in Stata
        values = column.to_numpy(dtype=float, na_value=np.nan)
        return xr.Variable("obs", values, {"stored_as": stored.name})
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        lend = len(column) > LARGE and int(pd.__version__.partition(".")[0]) >= 3
        return xr.Variable("obs", np.asarray(_Lent(column)) if lend else column.to_numpy(copy=True))
    if isinstance(dtype, pd.CategoricalDtype):
        levels = [label(level) for level in dtype.categories]
        text = column.cat.rename_categories(levels).to_numpy(dtype=object, na_value=np.nan)
        return xr.Variable("obs", text, {"levels": levels})
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("datetime64", "datetime", "date", "period"):
        return xr.Variable("obs", np.array(as_dates(column, str(column.name))))
    if kind == "decimal" and column.dropna().astype(float).abs().max() >= 2**53:
        column = exact_decimals(column)
        kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("integer", "boolean") and not column.hasnans:
        return xr.Variable("obs", np.array(column.tolist()))
    if kind == "integer" and column.dropna().abs().max() >= 2**53:
        # a float would round these labels
        column = column.astype("string")
        kind = "string"
    if kind in ("integer", "boolean", "floating", "mixed-integer-float", "decimal", "empty"):
        return xr.Variable("obs", column.to_numpy(dtype=float, na_value=np.nan, copy=True))
    return xr.Variable("obs", column.to_numpy(dtype=object, na_value=np.nan, copy=True))


def is_partitioned(data: object) -> bool:
    return type(data).__name__ == "PartitionedPanel"  # importing it would load Arrow's datasets


def require_panel(data: object, who: str) -> None:
    if is_partitioned(data):
        raise DataError(f"{who} needs the panel in memory: use panel.load().")
    if not isinstance(data, xr.Dataset) or "obs" not in data.dims or "unit" not in data.coords:
        raise DataError(f"{who} needs a panel. Make one with hx.panel(data, unit=..., time=...).")
    if not data.sizes["obs"]:
        raise DataError("The panel has no rows.")


def with_units(data: xr.Dataset, who: str) -> xr.Dataset:
    """A panel as it is, or a cross-section with each row as a unit."""
    if isinstance(data, xr.Dataset) and "obs" in data.dims and "unit" not in data.variables:
        data = data.assign_coords(unit=("obs", np.arange(1, data.sizes["obs"] + 1)))
        data = data.assign_attrs(unit_name="consumer")
    require_panel(data, who)
    return data.copy()


def role_name(data: xr.Dataset, role: str) -> str:
    """What the user calls the unit or the time: "household", "month"."""
    return str(data.attrs.get(f"{role}_name", role))


def columns(data: xr.Dataset, in_formula: Iterable[str] = ()) -> Columns:
    """Every name that a formula may use. ``price(obs, good)`` gives ``price_soda`` and so on."""
    found: dict[str, xr.Variable] = {}
    if "expenditure" in data and "good" in data["expenditure"].dims and "share" in data:
        raise DataError(
            "expenditure has a good dimension, as after where() with a condition on every good. "
            "Pick one good in the condition: panel.where(~panel.imputed.sel(good=..., drop=True), "
            "drop=True)."
        )
    if "good" in data.dims:
        for name, variable in data.data_vars.variables.items():
            if set(variable.dims) == {"obs", "good"}:
                for position, good in enumerate(data["good"].values):
                    found[f"{name}_{good}"] = variable.isel(good=position)
    for name, variable in data.variables.items():
        if variable.dims == ("obs",):
            if name in found:
                raise DataError(f"{name} is both a variable and one good of another. Rename one.")
            found[str(name)] = variable
    for role in ROLES:
        if role in found:
            found.setdefault(role_name(data, role), found[role])
    return Columns(found, in_formula)


def with_column(data: xr.Dataset, name: str, values: np.ndarray) -> xr.Dataset:
    """A copy of the panel in which one of its ``columns`` has new values."""
    name = columns(data).spelling(name) or name
    if name in data.variables:
        return data.assign({name: ("obs", values)})
    stem, good = next(
        (stem, good)
        for stem in data.data_vars
        for good in data["good"].values
        if f"{stem}_{good}" == name
    )
    replaced = data[stem].astype(float)
    replaced.loc[{"good": good}] = values
    return data.assign({stem: replaced})


def goods(data: xr.Dataset) -> list[str]:
    """The goods that have a price, whether along ``good`` or in columns ``price_<good>``."""
    found = (re.fullmatch(r"(price)[ _.](.+)", name, re.IGNORECASE) for name in columns(data))
    return [x[2] if x[0].startswith("price_") else loose(x[2]) for x in found if x]


def resample_units(data: xr.Dataset, rng: np.random.Generator) -> xr.Dataset:
    """Draw whole units with replacement, and number them anew."""
    order, unit, labels = sorted_rows(data)
    counts = np.bincount(unit)
    picked = rng.integers(len(labels), size=len(labels))
    renumbered = np.repeat(np.arange(len(labels)), counts[picked])
    shift = (counts.cumsum() - counts)[picked] - (counts[picked].cumsum() - counts[picked])
    rows = order[np.arange(len(renumbered)) + shift[renumbered]]
    return data.isel(obs=rows).assign_coords(unit=("obs", renumbered))


def describe_row(data: xr.Dataset, row: int) -> str:
    """``household 17, month 2017-03``."""
    words = [
        f"{role_name(data, r)} {label(data[r].values[row])}" for r in ROLES if r in data.coords
    ]
    return ", ".join(words) or f"row {row}"


def describe_rows(data: xr.Dataset, rows: np.ndarray) -> str:
    """``3 rows (first: household 17, month 2017-03)``, from the rows' positions."""
    return f"{counted(len(rows), 'row')} (first: {describe_row(data, rows[0])})"


def sorted_rows(data: xr.Dataset) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Order the rows by unit and time, refusing missing and repeated identifiers.

    Returns the rows' positions, the number of each one's unit, and the units' labels. Everything
    downstream works in this order, which is why no result depends on the order of the input.
    """
    unit, labels = identifier_codes(data, "unit")
    key = unit
    if "time" in data.coords:
        time, periods = identifier_codes(data, "time")
        key = unit * len(periods) + time
    if np.all(key[1:] > key[:-1]):
        return np.arange(len(key)), unit, labels
    order = np.argsort(key, kind="stable")
    repeats = order[1:][np.diff(key[order]) == 0] if "time" in data.coords else order[:0]
    if len(repeats):
        raise DataError(
            f"Duplicate {role_name(data, 'unit')} and {role_name(data, 'time')} in "
            f"{describe_rows(data, repeats)}. A panel has one row for each pair: drop or add up "
            "the repeats, or use hx.from_receipts for single purchases."
        )
    return order, unit[order], labels


def identifier_codes(data: xr.Dataset, role: str) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the sorted labels of a coordinate, and those labels."""
    values = data[role].values
    if values.dtype.kind == "i" and int(values.max()) - int(values.min()) < len(values):
        # Dense whole numbers need no hashing.
        offsets = np.subtract(values, values.min(), dtype=np.int64)
        present = np.bincount(offsets) > 0
        codes = offsets if present.all() else (np.cumsum(present) - 1)[offsets]
        return codes, (np.flatnonzero(present) + values.min()).astype(values.dtype)
    codes, labels = pd.factorize(values, sort=True)
    if labels.dtype.kind in "OU":
        typed = pd.Index([(x if isinstance(x, str) else label(x)).strip() for x in labels])
        if typed.has_duplicates:
            alike = labels[typed == typed[typed.duplicated()][0]]
            raise DataError(
                f"{role_name(data, role)} has both {alike[0]!r} and {alike[1]!r}. If they are the "
                "same, tidy the column with .astype(str).str.strip()."
            )
    missing = np.flatnonzero(codes < 0)
    if len(missing):
        named = naming_codes(data[role].attrs.get("read_as_missing", ()), values.dtype.kind in "OU")
        raise DataError(
            f"{role_name(data, role)} is missing in {counted(len(missing), 'row')} (first: row "
            f"{missing[0] + 1} of the data){named}. Fill it in, or drop these rows."
        )
    return codes, labels
