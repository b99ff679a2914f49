"""Panels too large for memory: a Parquet folder or a Dask frame, regrouped on disk by unit."""

import shutil
import tempfile
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import xarray as xr

from .dates import as_periods
from .errors import DataError, StorageError, counted, require_columns
from .panel import panel

CELLS_A_BLOCK = 5_000_000
"""Rows times columns: about 40 MB, of which an estimator makes a few copies."""

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


@dataclass(frozen=True)
class Blocks:
    """Whole units, in their sorted order, a block at a time. It is small, and goes to workers."""

    folder: Path
    unit: str
    time: str | None
    pieces: list[list[tuple[int, int]]]
    """For each block, the file and the batch of each of its pieces."""
    levels: dict[str, list[str]]
    periods: pd.Series | None
    """Every period, labelled as it is written. Read block by block, they might differ."""
    as_floats: set[str]
    """Whole numbers and flags that are missing somewhere, and so must be floats in every block."""
    maybe_labels: set[str]
    """Numbers that may have been categories: keys in folder names, or Dask's categoricals."""

    def __len__(self) -> int:
        return len(self.pieces)

    def read(self, block: int) -> xr.Dataset:
        batches = []
        for file, batch in self.pieces[block]:
            with pa.OSFile(str(self.folder / f"{file}.arrow")) as source:
                batches.append(pa.ipc.open_file(source).get_batch(batch))
        return self.as_panel(
            pa.Table.from_batches(batches).to_pandas(split_blocks=True, ignore_metadata=True)
        )

    def as_panel(self, frame: pd.DataFrame) -> xr.Dataset:
        frame = frame.astype(dict.fromkeys(self.as_floats, float))
        for name, levels in self.levels.items():
            frame[name] = pd.Categorical(frame[name], levels)
        if self.periods is not None:
            frame[self.time] = self.periods.values[self.periods.index.get_indexer(frame[self.time])]
        data = panel(frame, self.unit, self.time, dates="numbers")
        data.encoding["periods"] = None if self.periods is None else self.periods.to_numpy()
        return data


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
        scratch: Any = None,
        dates: str | None = None,
    ) -> None:
        if unit is None:
            raise DataError("A partitioned panel needs unit=.")
        if scratch is not None and not Path(scratch).is_dir():
            raise StorageError(f"There is no folder {scratch} for scratch=.")
        self._source, self.unit, self.time, self._scratch = source, unit, time, scratch
        self._blocks: Blocks | None = None
        self._dates = dates
        if isinstance(source, Path):
            self.columns = _data_columns(_open(source).schema)
        else:
            self._source = (
                source.reset_index() if source.index.name not in (None, *source.columns) else source
            )
            self.columns = [str(name) for name in self._source.columns]
        require_columns(filter(None, (unit, time)), self.columns)

    def __repr__(self) -> str:
        return f"PartitionedPanel by {self.unit} and {self.time}: {', '.join(self.columns)}"

    def load(self) -> xr.Dataset:
        """The whole panel, in memory."""
        if isinstance(self._source, Path):
            return panel(
                _open(self._source).to_table(self.columns).to_pandas(ignore_metadata=True),
                self.unit,
                self.time,
                dates=self._dates,
            )
        return panel(self._source.compute(), self.unit, self.time, dates=self._dates)

    def blocks(self, run: Map, scheduler: Any = None) -> Blocks:
        """Regroup the rows, once. ``run`` maps a function over items, on whatever workers."""
        if self._blocks is None:
            folder = Path(tempfile.mkdtemp(prefix="hicksian-", dir=self._scratch)).resolve()
            remove = weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
            try:
                source = self._source
                if not isinstance(source, Path):
                    # Dask computes its frame once, in its own way, and never holds all of it.
                    options = (
                        {"scheduler": scheduler} if hasattr(scheduler, "scheduler_info") else {}
                    )
                    source.to_parquet(folder / "source", write_index=False, compute_kwargs=options)
                    source = folder / "source"
                self._blocks = _regroup(
                    _open(source), folder, self.unit, self.time, self._dates, run
                )
                if source is not self._source:
                    categories = {
                        name for name, kind in self._source.dtypes.items() if kind == "category"
                    }
                    self._blocks.maybe_labels.update(categories - self._blocks.levels.keys())
                shutil.rmtree(folder / "source", ignore_errors=True)
            except pa.ArrowException as error:
                remove()
                raise DataError(f"Cannot read the partitions: {error}") from error
            except OSError as error:
                remove()
                raise StorageError(
                    f"Cannot regroup the panel in {folder.parent}: {error}. Pass scratch=, a "
                    "folder with room for the data that every worker can reach."
                ) from error
        return self._blocks


def _data_columns(schema: pa.Schema) -> list[str]:
    return [name for name in schema.names if not name.startswith(("__index_level", "__null_dask"))]


def _open(folder: Path) -> Any:
    """Files may differ in type, as when one has whole numbers only, or lack a column."""
    try:
        found = pa.dataset.dataset(folder.resolve(), format="parquet", partitioning="hive")
        if not found.files:
            raise DataError(f"There are no Parquet files in {folder}.")
        schemas = [found.schema, *(fragment.physical_schema for fragment in found.get_fragments())]
        plain = {f.name for each in schemas for f in each if not pa.types.is_dictionary(f.type)}
        schemas = [
            pa.schema(_spelt_out(f) if f.name in plain else f for f in each) for each in schemas
        ]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        return pa.dataset.dataset(folder.resolve(), schema, format="parquet", partitioning="hive")
    except (pa.ArrowException, OSError) as error:
        raise DataError(f"Cannot read {folder} as a folder of Parquet files: {error}") from error


def _spelt_out(field: pa.Field) -> pa.Field:
    return field.with_type(field.type.value_type) if pa.types.is_dictionary(field.type) else field


def _regroup(
    dataset: Any, folder: Path, unit: str, time: str | None, dates: str | None, run: Map
) -> Blocks:
    schema, columns = dataset.schema, _data_columns(dataset.schema)
    rows_a_block = CELLS_A_BLOCK // len(columns)
    tasks, rows = [[]], 0  # type: tuple[list[list[Any]], int]
    for fragment in dataset.get_fragments():
        for group in (each for each in fragment.row_groups if each.num_rows):
            if rows and rows + group.num_rows > rows_a_block:
                tasks, rows = [*tasks, []], 0
            tasks[-1].append((fragment, group.id))
            rows += group.num_rows

    def read(task: list[tuple[Any, int]], names: list[str]) -> pa.Table:
        parts = [
            f.subset(row_group_ids=[n]).to_table(schema, names, use_threads=False) for f, n in task
        ]
        return pa.concat_tables(parts)

    def census(task: list[tuple[Any, int]]) -> tuple[pd.Series, np.ndarray]:
        keys = _plain(read(task, [unit, time] if time else [unit]))[0].to_pandas(
            ignore_metadata=True
        )
        for name in keys.columns[keys.isna().any()]:
            lacking = counted(int(keys[name].isna().sum()), "row")
            raise DataError(f"{name} is missing in {lacking} of {Path(task[0][0].path).name}.")
        return keys[unit].value_counts(sort=False), np.asarray(keys[time].unique() if time else [])

    if not rows:
        raise DataError("The data have no rows.")
    counts, periods = pd.Series(), []
    for start in range(0, len(tasks), 16):  # a few at a time: each may list very many units
        counted_now = run(census, tasks[start : start + 16])
        every = [each for each, _ in counted_now] + ([counts] if start else [])
        counts = pd.concat(every).groupby(level=0).sum()
        periods += [each for _, each in counted_now]
    block_of_unit = (counts.cumsum() - counts).to_numpy() // rows_a_block
    firsts = counts.index[np.flatnonzero(np.diff(block_of_unit, prepend=-1))]

    def spill(
        numbered: tuple[int, list[Any]],
    ) -> tuple[np.ndarray, dict[str, list[str]], list[str]]:
        table, levels = _plain(read(numbered[1], columns))
        block = firsts.searchsorted(table[unit].to_pandas(), side="right") - 1
        present, sizes = np.unique(block, return_counts=True)
        table = table.take(np.argsort(block, kind="stable")).combine_chunks()
        with pa.ipc.new_file(str(folder / f"{numbered[0]}.arrow"), table.schema) as file:
            for end, size in zip(sizes.cumsum(), sizes, strict=True):
                file.write_batch(table.slice(end - size, size).to_batches()[0])
        return present, levels, [name for name in columns if table[name].null_count]

    pieces: list[list[tuple[int, int]]] = [[] for _ in firsts]
    levels: dict[str, list[str]] = {}
    gappy: set[str] = set()
    for file, (present, found, with_gaps) in enumerate(run(spill, enumerate(tasks))):
        gappy |= set(with_gaps)
        for batch, block in enumerate(present):
            pieces[block].append((file, batch))
        levels = {
            name: list(dict.fromkeys(levels.get(name, []) + new)) for name, new in found.items()
        }
    known = None
    if time:
        written = pd.Series(pd.unique(np.concatenate(periods)))
        known = pd.Series(as_periods(written, time, dates).values, written)
    whole_numbers = {
        f.name for f in schema if pa.types.is_integer(f.type) or pa.types.is_boolean(f.type)
    }
    stored = set(next(dataset.get_fragments()).physical_schema.names)
    return Blocks(
        folder, unit, time, pieces, levels, known, gappy & whole_numbers, whole_numbers - stored
    )


def _plain(table: pa.Table) -> tuple[pa.Table, dict[str, list[str]]]:
    """The table with its categories spelt out, and their levels."""
    levels = {}
    for position, field in enumerate(table.schema):
        if pa.types.is_dictionary(field.type):
            column = table.column(position)
            levels[field.name] = [
                x for chunk in column.chunks for x in chunk.dictionary.to_pylist()
            ]
            table = table.set_column(position, field.name, column.cast(field.type.value_type))
    return table, levels
