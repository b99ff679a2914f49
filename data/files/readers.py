"""From whatever the user has (a frame, a Dataset, a path) to a pandas frame or a Dataset."""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.labels import exact_decimals, one_spelling, tidy_labels
from ..columns.missing import as_amounts, is_code, stored_type, without_codes
from ..columns.names import Columns, respellings, tidy
from ..errors import DataError, HicksianError, require_columns
from ..limits import require_memory
from .contents import opened
from .delimited import read_delimited
from .layout import refuse_repeats
from .options import Reading
from .stata import read_stata

Source = Any
"""A pandas or polars frame, an xarray Dataset, or a path."""


class Table(NamedTuple):
    data: pd.DataFrame | xr.Dataset
    attrs: dict[str, dict[str, Any]]
    """What a frame's columns carry beside their values. ``codes`` has the number behind each label
    of a labelled variable, and ``read_as_missing`` the codes that became gaps."""


def read_table(
    source: Source, reading: Reading, others: Iterable[str] = (), is_panel: bool = False
) -> Table:
    """The identifiers and the ``others`` come back spelt as they were asked for.

    Whatever the source, its labels are tidied and its missing codes are blanked here.
    """
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source).expanduser(), reading)
    else:
        reading.require_only("data in memory")
    if type(source).__module__.startswith("polars"):
        source = (source.collect() if hasattr(source, "collect") else source).to_pandas()
    wanted = [*reading.identifiers, *others]
    if isinstance(source, xr.Dataset):
        data = source.rename(respellings(wanted, source.variables))
        return Table(_clean_dataset(data, reading, is_panel), {})
    if not isinstance(source, pd.DataFrame):
        raise DataError(
            f"Cannot read data from a {type(source).__name__}. "
            "Pass a pandas or polars frame, an xarray Dataset or the path of a file."
        )
    in_index = [n for n in source.index.names if n is not None and n not in source.columns]
    frame = source.reset_index(in_index) if in_index else source
    names = [tidy(str(name)) for name in frame.columns]
    refuse_repeats(names)
    spelt = respellings(wanted, names)
    renamed = {old: spelt.get(name, name) for old, name in zip(frame.columns, names, strict=True)}
    frame = frame.set_axis(list(renamed.values()), axis="columns")
    attrs = {}
    for key in ("codes", "read_as_missing"):  # of a file, or of a frame that ``read`` gave
        carried = frame.attrs.pop(key) if isinstance(frame.attrs.get(key), dict) else {}
        attrs[key] = {renamed[old]: each for old, each in carried.items() if old in renamed}
    _clean_frame(frame, attrs, reading, is_panel)
    return Table(frame, {key: {n: x for n, x in each.items() if x} for key, each in attrs.items()})


def _clean_frame(
    frame: pd.DataFrame, attrs: dict[str, dict[str, Any]], reading: Reading, is_panel: bool
) -> None:
    if isinstance(reading.missing, dict):
        require_columns(reading.missing, Columns(dict.fromkeys(frame)))
    for name, column in list(frame.items()):
        cleaned, found = _clean(column, str(name), attrs["codes"].get(name, {}), reading)
        if cleaned is not column:
            frame[name] = cleaned
        if found:
            attrs["read_as_missing"][name] = sorted(
                {*found, *attrs["read_as_missing"].get(name, ())}
            )
    period = frame.get(reading.time) if is_panel else None
    for name in frame.columns.intersection(list(reading.identifiers)):
        column = _as_identifier(frame[name], name)
        if name != reading.time:
            column = one_spelling(column, name, reading.notes, period)
        frame[name] = column


def _clean(
    column: pd.Series, name: str, behind: Mapping[str, float], reading: Reading
) -> tuple[pd.Series, list[str]]:
    """The tidy column, and the missing codes that it held. ``behind`` has its labels' numbers."""
    column = tidy_labels(column, name, reading.notes)
    codes = reading.gaps_in(name)
    if codes and behind:
        numbers = pd.Series(behind)
        codes = (*codes, *numbers.index[is_code(numbers, codes)])
    column, found = without_codes(column, codes)
    if found and name not in reading.identifiers:
        column = as_amounts(column)
    return column, found


def _clean_dataset(data: xr.Dataset, reading: Reading, is_panel: bool) -> xr.Dataset:
    if isinstance(reading.missing, dict):
        require_columns(reading.missing, Columns(dict.fromkeys(data.variables)))
    period = None
    if is_panel and reading.time in data.variables:
        period = data.variables[reading.time]
    changed = {}
    for name, variable in data.variables.items():
        if name in data.indexes and data.indexes[name].nlevels > 1:
            continue
        is_plain = isinstance(variable.dtype, np.dtype)
        written = pd.Series(variable.values.ravel() if is_plain else variable.data, copy=False)
        if variable.dtype.kind == "S":  # text in a classic netCDF file
            written = written.str.decode("utf-8")
        attrs = dict(variable.attrs)
        if name in data.indexes:  # a grid's labels cannot be gaps
            column = tidy_labels(written, str(name), reading.notes)
        else:
            levels, codes = (np.atleast_1d(attrs.get(key, [])) for key in ("levels", "codes"))
            behind = dict(zip(levels.tolist(), codes.tolist(), strict=False))
            column, found = _clean(written, str(name), behind, reading)
            attrs |= {"read_as_missing": found} if found else {}
        if name in reading.identifiers and name != reading.time:
            _as_identifier(column, str(name))  # only its refusals matter to a Dataset
            beside = period is not None and period.dims == variable.dims
            times = pd.Series(period.values.ravel()) if period is not None and beside else None
            column = one_spelling(column, str(name), reading.notes, times)
        if column is not written or variable.dtype.kind == "S":
            if "levels" in attrs:
                attrs["levels"] = [tidy(str(x)) for x in np.atleast_1d(attrs["levels"])]
                if "codes" not in attrs:
                    attrs["levels"] = list(dict.fromkeys(attrs["levels"]))
            values = column.to_numpy().reshape(variable.shape) if is_plain else column.array
            changed[name] = xr.Variable(variable.dims, values, attrs)
    coords = {name: changed.pop(name) for name in list(changed) if name in data.coords}
    return data.assign_coords(coords).assign(changed)


def _as_identifier(column: pd.Series, name: str) -> pd.Series:
    """Numbers stay numbers, even as categories, and are refused where a float has rounded them."""
    column = exact_decimals(column)
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype.kind in "iu":
        return column.astype("Int64")
    if column.dtype.kind == "f":
        exact = 2.0 ** (np.finfo(stored_type(column)).nmant + 1)
        if (largest := column.astype(float).abs().max()) >= exact:
            raise DataError(
                f"{name} is stored as floats, which have rounded identifiers such as {largest:.0f} "
                "and may have merged several. Take them from the original as text or whole numbers."
            )
    return column


def _read_file(path: Path, reading: Reading) -> pd.DataFrame | xr.Dataset:
    kind = "data"
    try:
        kind, source = opened(path)
        applies: dict[str, tuple[str, ...]]
        applies = {"text": ("encoding", "separator"), "workbook": ("sheet",)}
        shared = ("decimal", "header") if kind in applies else ()
        applies |= dict.fromkeys(("SPSS", "SAS", "SAS transport"), ("encoding",))
        reading.require_only(f"a {kind} file", *applies.get(kind, ()), *shared)
        with source if isinstance(source, io.BytesIO) else source.open("rb") as file:
            if kind == "text":
                return read_delimited(file.read(), path.name, reading)
            if kind == "workbook":
                from .workbooks import read_workbook

                return read_workbook(file, path.name, reading)
            if kind.startswith(("SPSS", "SAS")):
                from .spss_and_sas import read_spss_or_sas

                return read_spss_or_sas(file, kind, path, reading)
            if kind == "Stata":
                return read_stata(file, reading)
            return _parquet(file, path.name) if kind == "Parquet" else _netcdf(source, path.name)
    except (HicksianError, MemoryError):
        raise
    except Exception as error:  # each parser has error classes of its own
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise DataError(f"Cannot read {path.name} as {kind}: {reason}") from error


def _parquet(file: BinaryIO, name: str) -> pd.DataFrame:
    import pyarrow.parquet

    about = pyarrow.parquet.read_metadata(file)
    remedy = "Put it in a folder and give that to hx.panel, which then does not load it."
    require_memory(2 * about.num_rows * about.num_columns, f"Reading {name}", remedy)
    return pd.read_parquet(file)


def _netcdf(source: Path | io.BytesIO, name: str) -> xr.Dataset:
    with xr.open_dataset(source) as data:
        if "hicksian_version" in data.attrs and "header" in data.attrs:
            raise DataError(f"{name} is a saved result, not data. Open it with hx.load.")
        require_memory(data.nbytes / 4, f"Reading {name}", "Select a part of it with xarray.")
        return data.load()
