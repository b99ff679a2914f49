"""From whatever the user has (a frame, a Dataset, a path) to a pandas frame or a Dataset."""

import io
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .errors import DataError, HicksianError, require_columns
from .files.contents import opened
from .files.delimited import read_delimited
from .files.layout import refuse_repeats
from .files.options import Reading
from .files.stata import read_stata
from .limits import require_memory
from .names import Columns, respellings, tidy

Source = Any
"""A pandas or polars frame, an xarray Dataset, or a path."""


class Table(NamedTuple):
    data: pd.DataFrame | xr.Dataset
    codes: dict[str, dict[str, float]]
    """For each of Stata's labelled variables, the number behind each label."""


def read_table(source: Source, reading: Reading, others: Iterable[str] = ()) -> Table:
    """The identifiers and the ``others`` come back spelt as they were asked for."""
    codes: dict[str, dict[str, float]] = {}
    if isinstance(source, str | os.PathLike):
        source = _read_file(Path(source).expanduser(), reading)
        codes = source.attrs.pop("codes", {}) if isinstance(source, pd.DataFrame) else {}
    else:
        reading.require_only("data in memory")
    if type(source).__module__.startswith("polars"):
        source = (source.collect() if hasattr(source, "collect") else source).to_pandas()
    wanted = [*reading.identifiers, *others]
    if isinstance(source, xr.Dataset):
        source = source.assign(_without_gaps(source, reading))
        return Table(source.rename(respellings(wanted, source.variables)), codes)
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
    frame = frame.set_axis([spelt.get(name, name) for name in names], axis="columns")
    for name, column in _without_gaps(frame, reading).items():
        frame[name] = column
    for name in frame.columns.intersection(list(reading.identifiers)):
        frame[name] = _as_identifier(frame[name], name)
    return Table(frame, {spelt.get(name, name): each for name, each in codes.items()})


def _without_gaps(table: Any, reading: Reading) -> dict[str, Any]:
    """The columns that hold the user's own codes for a missing value, with gaps instead."""
    if isinstance(reading.missing, Mapping):
        require_columns(reading.missing, Columns(dict.fromkeys(table)))
    changed = {}
    for name in table if reading.missing != () else ():
        column, codes = table[name], pd.Series(reading.gaps_in(name), dtype=object)
        if column.dtype.kind in "iuf":
            codes = pd.to_numeric(codes, errors="coerce").dropna()
        if (gaps := column.isin(list(codes))).any():
            changed[name] = column.where(~gaps)
    return changed


def _as_identifier(column: pd.Series, name: str) -> pd.Series:
    """Numbers stay numbers, even as categories, and are refused where a float has rounded them."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.categories.dtype.kind in "iu":
        return column.astype("Int64")
    if column.dtype.kind == "f" and isinstance(column.dtype, np.dtype):
        exact = 2.0 ** (np.finfo(column.dtype).nmant + 1)
        if (largest := column.abs().max()) >= exact:
            raise DataError(
                f"{name} is stored as floats, which have rounded identifiers such as {largest:.0f} "
                "and may have merged several. Take them from the original as text or whole numbers."
            )
    return column


def _read_file(path: Path, reading: Reading) -> pd.DataFrame | xr.Dataset:
    kind = "data"
    try:
        kind, source = opened(path)
        applies = {"text": ("encoding", "separator"), "workbook": ("sheet",)}
        shared = ("decimal", "header") if kind in applies else ()
        reading.require_only(f"a {kind} file", *applies.get(kind, ()), *shared)
        with source if isinstance(source, io.BytesIO) else source.open("rb") as file:
            if kind == "text":
                return read_delimited(file.read(), path.name, reading)
            if kind == "workbook":
                from .files.workbooks import read_workbook

                return read_workbook(file, path.name, reading)
            if kind == "Stata":
                return read_stata(file, reading)
            return _parquet(file, path.name) if kind == "Parquet" else _netcdf(source, path.name)
    except (HicksianError, MemoryError):
        raise
    except Exception as error:  # each parser has error classes of its own
        reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
        raise DataError(f"Cannot read {path.name} as {kind}: {reason}") from error


def _parquet(file: Any, name: str) -> pd.DataFrame:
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
