"""The public ways to a table and to a panel, in memory or not."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from .columns.dates import as_periods
from .errors import require_columns
from .files.lines import read_lines
from .files.options import Reading, ReadOptions
from .files.readers import Source
from .panels.panel import panel as panel_in_memory


def read(
    source: Source,
    identifiers: str | Sequence[str] = (),
    time: str | None = None,
    **options: Unpack[ReadOptions],
) -> pd.DataFrame:
    """Read a file as ``panel``, ``from_receipts`` and ``market`` do, into a pandas frame.

    Where a file can be read in two ways, the error asks for one of the options below.
    ``attrs["notes"]`` says what was skipped or assumed.

    Parameters
    ----------
    source
        The path of a CSV or TSV (compressed too), Excel, Parquet, Stata, SPSS, SAS or netCDF
        file.
    identifiers, time
        Columns of labels, which keep their leading zeros, and the column of periods.
    **options
        Those below.

    Returns
    -------
    pandas.DataFrame

    Other Parameters
    ----------------
    dates : str
        "day_first", "month_first" or "year_first", for 01/02/03 or 010203. "numbers" leaves
        201703 and Excel's 42795 as they are.
    decimal : str
        "." or ",".
    encoding : str
        Such as "cp1250".
    header : int
        The row that has the names, counting from 1.
    missing : str, number, collection or dict
        Further codes for a missing value: -99 or range(-9, 0) in every column, or {"age": 99} in
        one.
    not_missing : str or collection
        Words such as "NA" that are labels in this file, though they usually mean missing.
    separator : str
        One character, or "tab".
    sheet : str
        Its name.
    """
    reading = Reading.of(
        [identifiers] if isinstance(identifiers, str) else identifiers, time, options
    )
    frame = read_lines(source, reading)
    require_columns(reading.identifiers, frame.columns)
    if time is not None:
        periods = as_periods(frame[time], time, reading.dates)
        frame[time] = periods.values if periods.ordered else frame[time]
        reading.notes.extend(filter(None, [periods.note]))
    frame.attrs["notes"] = " ".join(reading.notes)
    return frame


def panel(
    source: Source,
    unit: str | None = None,
    time: str | None = None,
    *,
    scratch: str | os.PathLike[str] | None = None,
    **options: Unpack[ReadOptions],
) -> Any:
    """Make a panel: an ``xarray.Dataset`` with one row a unit and period, along ``obs``.

    Parameters
    ----------
    source
        A pandas or polars frame, a Dataset (long, or gridded by unit and time), or the path of a
        CSV, Parquet, Excel, Stata, SPSS, SAS or netCDF file. It is never changed, and changing it
        later does not change the panel. A Dask frame or a folder of Parquet files is not loaded,
        and gives a ``PartitionedPanel`` instead.
    unit, time
        The columns that identify a row. They become the coordinates ``unit`` and ``time``, and
        formulas can still use their own names. With neither, the data are a cross-section.
    scratch
        Where a partitioned panel keeps its temporary copy; every worker must reach it.
    **options
        Those of ``hx.read``, such as ``dates="day_first"``.

    Returns
    -------
    xarray.Dataset or PartitionedPanel

    Examples
    --------
    >>> frame = pd.DataFrame({"id": [7, 7], "month": ["Dec 2016", "Jan 2017"], "x": [1.0, 2.0]})
    >>> hx.panel(frame, "id", "month").time.dt.year.values.tolist()
    [2016, 2017]
    """
    is_folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    if is_folder or (type(source).__module__.startswith("dask") and hasattr(source, "npartitions")):
        from .out_of_core.partitions import PartitionedPanel

        reading = Reading.of((), time, options)
        reading.require_only("a partitioned panel")
        source = Path(source).expanduser() if is_folder else source
        return PartitionedPanel(source, unit, time, scratch, reading.dates, missing=reading.missing)
    return panel_in_memory(source, unit, time, **options)
