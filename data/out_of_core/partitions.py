"""Panels too large for memory: a Parquet folder or a Dask frame, regrouped on disk by unit."""

import os
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import xarray as xr

from ..columns.names import Columns, respellings, tidy
from ..errors import DataError, StorageError, require_columns
from ..files.layout import refuse_repeats
from ..panels.panel import ROLES, panel
from ..warning import keeping_warning_filters
from .parquet_folders import File, merged_categories, open_folder
from .regrouping import Blocks, Map, Source, regroup

CELLS_A_BLOCK = 5_000_000
"""Rows times columns: about 40 MB, of which an estimator makes a few copies."""


class PartitionedPanel:
    """What ``hx.panel`` returns for a Dask frame or a folder of Parquet files. Nothing is read yet.

    The first model on it writes a temporary copy in which each unit's rows lie together, wherever
    they were in the source. The copy goes when this object does.
    """

    def __init__(
        self,
        source: Any,
        unit: str | None,
        time: str | None,
        scratch: str | os.PathLike[str] | None = None,
        dates: str | None = None,
        missing: Any = (),
    ) -> None:
        if unit is None:
            raise DataError("A partitioned panel needs unit=.")
        if scratch is not None and not Path(scratch).is_dir():
            raise StorageError(f"There is no folder {scratch} for scratch=.")
        self._names = {r: name for r, name in zip(ROLES, (unit, time), strict=True) if name}
        for role, name in self._names.items():
            if not isinstance(name, str):
                raise DataError(f"{role}= takes the name of one column. Join several into one.")
        if unit == time:
            raise DataError(f"{unit!r} cannot be both the unit and the time.")
        self.unit = unit
        self.time = time
        self._source = source.resolve() if isinstance(source, Path) else source
        self._scratch = scratch
        self._blocks: Blocks | None = None
        if isinstance(source, Path):
            written = open_folder(source)[1].schema.names
        else:
            written = list(_with_index_as_columns(_no_rows(source)).columns)
        spelt = respellings(self._names.values(), written)
        self._as_written = {new: old for old, new in spelt.items()}
        self.columns = [spelt.get(name, name) for name in written]
        require_columns(self._names.values(), self.columns)
        if isinstance(missing, dict):
            require_columns(missing, Columns(dict.fromkeys(self.columns)))
        self._options = {"dates": dates, "missing": missing}

    def __repr__(self) -> str:
        return f"PartitionedPanel by {self.unit} and {self.time}: {', '.join(self.columns)}"

    def load(self) -> xr.Dataset:
        """The whole panel, in memory."""
        if isinstance(self._source, Path):
            with _reading():
                source, files = self._open(self._source, {})
                frame = source.load(files)
        else:
            with keeping_warning_filters():
                frame = self._source.compute()
        return panel(frame, self.unit, self.time, **self._options)

    def blocks(self, run: Map, scheduler: object = None) -> Blocks:
        """Regroup the rows, once. ``run`` maps a function over items, on whatever workers."""
        if self._blocks is not None:
            return self._blocks
        try:
            folder = Path(tempfile.mkdtemp(prefix="hicksian-", dir=self._scratch)).resolve()
            remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            try:
                with _reading():
                    self._blocks = self._regroup(folder, run, scheduler)
            except BaseException:
                remove()
                raise
        except OSError as error:
            raise StorageError(
                f"Cannot regroup the panel in {self._scratch or 'the temporary folder'}: {error}. "
                "Pass scratch=, a folder with room for the data that every worker can reach."
            ) from error
        return self._blocks

    def _regroup(self, folder: Path, run: Map, scheduler: object) -> Blocks:
        if isinstance(self._source, Path):
            source, files = self._open(self._source, {})
        else:
            categories = _write_partitions(self._source, folder / "source", scheduler)
            source, files = self._open(folder / "source", categories)
        blocks = regroup(source, files, self._names, folder, CELLS_A_BLOCK, run)
        shutil.rmtree(folder / "source", ignore_errors=True)
        return blocks

    def _open(
        self, folder: Path, declared: dict[str, pd.CategoricalDtype]
    ) -> tuple[Source, list[File]]:
        files, columns = open_folder(folder)
        unit = self._as_written.get(self.unit, self.unit)
        time = self.time and self._as_written.get(self.time, self.time)
        return Source(columns, unit, time, self._options, declared), files


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except pa.ArrowException as error:
        raise DataError(f"Cannot read the partitions: {error}") from error


def _no_rows(source: Any) -> pd.DataFrame:
    """A Dask frame's columns and index, without computing it."""
    from dask.dataframe.utils import make_meta

    if source.ndim != 2:
        raise DataError("This is a Dask series. Make it a frame with .to_frame().")
    return make_meta(source)


def _with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    names = [tidy(str(name)) for name in frame.columns]
    refuse_repeats(names)
    return frame.set_axis(names, axis="columns")


def _write_partition(frame: pd.DataFrame, path: Path) -> dict[str, pd.CategoricalDtype]:
    frame = _with_index_as_columns(frame)
    for name, kind in frame.dtypes.items():
        if kind == "category" and isinstance(kind.categories, pd.IntervalIndex):  # from pd.cut
            frame[name] = frame[name].cat.rename_categories(str)
    frame.to_parquet(path, index=False)
    return {name: kind for name, kind in frame.dtypes.items() if kind == "category"}


def _write_partitions(
    source: Any, folder: Path, scheduler: object
) -> dict[str, pd.CategoricalDtype]:
    """Dask computes its frame once, and never holds all of it. Returns the categories, of which
    Parquet would keep only those that are text."""
    import dask

    folder.mkdir()
    writes = [
        dask.delayed(_write_partition)(part, folder / f"{number:09}.parquet")
        for number, part in enumerate(source.to_delayed())
    ]
    options = {"scheduler": scheduler} if hasattr(scheduler, "scheduler_info") else {}
    with keeping_warning_filters():
        found = dask.compute(*writes, **options)
    categories = {}
    for name in found[0]:
        if all(name in each for each in found):
            lists = [tuple(each[name].categories) for each in found]
            categories[name] = merged_categories(lists, found[0][name].ordered)
    return categories
