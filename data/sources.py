"""The public way to a panel, in memory or not."""

import os
from pathlib import Path
from typing import Any

from .panel import panel as panel_in_memory
from .readers import Source


def panel(
    source: Source,
    unit: str | None = None,
    time: str | None = None,
    *,
    scratch: str | os.PathLike[str] | None = None,
) -> Any:
    """Make a panel: an ``xarray.Dataset`` with one row a unit and period, along ``obs``.

    Parameters
    ----------
    source
        A pandas or polars frame, a Dataset (long, or gridded by unit and time), or the path of a
        CSV, Parquet, Excel, Stata or netCDF file. It is never changed, and changing it later
        does not change the panel. A Dask frame or a folder of Parquet files is not loaded, and
        gives a ``PartitionedPanel`` instead.
    unit, time
        The columns that identify a row. They become the coordinates ``unit`` and ``time``, and
        formulas can still use their own names. With neither, the data are a cross-section.
    scratch
        Where a partitioned panel keeps its temporary copy; every worker must reach it.
    """
    is_folder = isinstance(source, str | os.PathLike) and Path(source).expanduser().is_dir()
    if is_folder or (type(source).__module__.startswith("dask") and hasattr(source, "npartitions")):
        from .partitions import PartitionedPanel

        return PartitionedPanel(
            Path(source).expanduser() if is_folder else source, unit, time, scratch
        )
    return panel_in_memory(source, unit, time)
