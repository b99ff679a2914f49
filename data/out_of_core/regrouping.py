"""Rows from many files, rewritten so that each unit's lie together.

Whatever depends on a whole column (what its identifiers, periods and categories are) is settled
once, by giving the column's distinct values to the code that makes a panel in memory.
"""

import math
import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import xarray as xr

from ..columns.names import loose
from ..errors import DataError, counted
from ..files.options import Reading
from ..files.readers import read_table
from ..panels.panel import ROLES, identifier_codes, panel, plain_variable
from ..warning import collecting_warnings, warn
from .gaps import Gaps
from .parquet_folders import Columns, File, Levels, merged_categories

Map = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]
Task = list[tuple[File, list[int]]]
"""Row groups that are read together."""


@dataclass(frozen=True)
class Source:
    """How to read the files. ``unit`` and ``time`` are spelt as in the files."""

    columns: Columns
    unit: str
    time: str | None
    options: dict[str, Any]
    """``dates`` and ``missing``, as ``panel`` takes them."""
    declared: dict[str, pd.CategoricalDtype]
    """Categories that are known beforehand, as a Dask frame's are."""

    @property
    def identifiers(self) -> list[str]:
        return [self.unit] if self.time is None else [self.unit, self.time]

    def read(self, task: Task, names: Sequence[str]) -> tuple[pa.Table, Levels]:
        """The rows, and the categories among them."""
        parts = [self.columns.read(file, groups, names) for file, groups in task]
        table = pa.concat_tables(table for table, _ in parts)
        levels = _joined(found for _, found in parts)
        for name in self.columns.categorical.keys() & names:
            if name not in levels or not all(name in found for _, found in parts):
                present = _to_frame(table.select([name]))[name].dropna().unique()
                levels[name] = [*levels.get(name, []), (None, *present)]
        return table, levels

    def categories(self, levels: Levels) -> dict[str, pd.CategoricalDtype]:
        found = {}
        for name in self.columns.categorical.keys() & levels.keys():
            # A list that starts with None is no declaration, but the values that a piece holds.
            declared = [each for each in levels[name] if each[:1] != (None,)]
            present = {x for each in levels[name] for x in each if x is not None}
            others = present.difference(*declared)
            lists = [*declared, tuple(sorted(others))] if others else declared
            found[name] = merged_categories(lists, self.columns.categorical[name])
        return found | {name: kind for name, kind in self.declared.items() if name in levels}

    def options_for(self, names: Iterable[str]) -> dict[str, Any]:
        """Without the missing codes of other columns."""
        missing = self.options.get("missing")
        if not isinstance(missing, dict):
            return self.options
        wanted = set(map(loose, names))
        return self.options | {"missing": {k: v for k, v in missing.items() if loose(k) in wanted}}

    def cleaned(self, frame: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
        """Some columns, with tidy labels and with gaps for the missing codes."""
        identifiers = [name for name in self.identifiers if name in frame]
        time = self.time if self.time in identifiers else None
        reading = Reading.of(identifiers, time, self.options_for(frame.columns))
        table = read_table(frame, reading, is_panel=True).data
        assert isinstance(table, pd.DataFrame)
        notes.extend(reading.notes)
        return table

    def load(self, files: list[File]) -> pd.DataFrame:
        task = [(file, list(range(len(file.group_sizes)))) for file in files]
        table, levels = self.read(task, self.columns.schema.names)
        frame = _to_frame(table)
        for name, kind in self.categories(levels).items():
            frame[name] = _as_categories(frame[name], kind)
        return frame


@dataclass(frozen=True)
class Blocks:
    """Whole units, in their sorted order, a block at a time. It is small, and goes to workers."""

    folder: Path
    source: Source
    names: dict[str, str]
    """What the user calls the unit and the time."""
    pieces: list[list[tuple[int, int]]]
    """For each block, the file and the batch of each of its pieces."""
    categories: dict[str, pd.CategoricalDtype]
    periods: xr.Variable | None
    """Every period. The files hold positions in this, and in each block's list of units."""
    gaps: Gaps
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.pieces)

    def read(self, block: int) -> xr.Dataset:
        batches = []
        for file, batch in self.pieces[block]:
            with pa.OSFile(str(self.folder / f"{file}.arrow")) as source:
                batches.append(pa.ipc.open_file(source).get_batch(batch))
        frame = _to_frame(pa.Table.from_batches(batches))
        for name, kind in self.categories.items():
            frame[name] = _as_categories(frame[name], kind)
        reading = Reading.of((), None, self.source.options)
        for name in self.gaps.whole | self.gaps.codes.keys():
            frame[name] = self.gaps.applied(name, frame[name], reading)
        # pandas' own reader would silence the warnings of every thread while it ran.
        units = pickle.loads((self.folder / f"units-{block}.pickle").read_bytes())
        coords = {"unit": units[frame.pop(self.source.unit).to_numpy()]}
        if self.periods is not None:
            coords["time"] = self.periods[frame.pop(self.source.time).to_numpy()]
        data = panel(frame, **self.source.options_for(frame.columns)).assign_coords(coords)
        for name, codes in self.gaps.codes.items():
            data.variables[name].attrs["read_as_missing"] = sorted(codes)
        data.attrs |= {f"{role}_name": name for role, name in self.names.items()}
        data.encoding["periods"] = None if self.periods is None else self.periods.values
        return data


def _to_frame(table: pa.Table) -> pd.DataFrame:
    """Whole numbers with gaps stay whole, since floats would round long ones."""
    frame = table.to_pandas(split_blocks=True, ignore_metadata=True, date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        if pa.types.is_integer(column.type) and column.null_count:
            whole = pc.fill_null(column, 0).to_numpy()
            frame[name] = pd.arrays.IntegerArray(whole, frame[name].isna().to_numpy())
    return frame


def _as_categories(column: pd.Series, kind: pd.CategoricalDtype) -> pd.Categorical:
    codes = kind.categories.get_indexer(column)
    if np.any((codes < 0) & column.notna()):
        raise DataError(f"{column.name} has values that are not among its categories.")
    return pd.Categorical.from_codes(codes, dtype=kind)


def _joined(several: Iterable[Levels]) -> Levels:
    levels: dict[str, dict[tuple[Any, ...], None]] = {}
    for found in several:
        for name, lists in found.items():
            levels.setdefault(name, {}).update(dict.fromkeys(lists))
    return {name: list(lists) for name, lists in levels.items()}


def _tasks(files: list[File], most_rows: int) -> list[Task]:
    tasks: list[Task] = []
    rows = 0
    for file in files:
        for group, size in enumerate(file.group_sizes):
            if not size:
                continue
            if not tasks or rows + size > most_rows:
                tasks.append([])
                rows = 0
            if not tasks[-1] or tasks[-1][-1][0] is not file:
                tasks[-1].append((file, []))
            tasks[-1][-1][1].append(group)
            rows += size
    return tasks


def _census(source: Source, tasks: list[Task], run: Map) -> tuple[dict[str, pd.Series], Levels]:
    """How many rows have each unit and each period, as they are written."""

    def count(task: Task) -> tuple[dict[str, pd.Series], Levels]:
        table, levels = source.read(task, source.identifiers)
        keys = _to_frame(table)
        for name in keys.columns[keys.isna().any()]:
            lacking = counted(int(keys[name].isna().sum()), "row")
            raise DataError(
                f"{name} is missing in {lacking} of {task[0][0].path.name} or the files after it. "
                "Fill it in, or drop these rows."
            )
        return {name: keys[name].value_counts(sort=False) for name in keys}, levels

    counts: dict[str, pd.Series] = {}
    levels: Levels = {}
    for start in range(0, len(tasks), 16):  # a few at a time: each may list very many units
        found = run(count, tasks[start : start + 16])
        levels = _joined([levels, *(each for _, each in found)])
        for name in source.identifiers:
            every = [each[name] for each, _ in found] + ([counts[name]] if start else [])
            counts[name] = pd.concat(every).groupby(level=0).sum()
    return counts, levels


def _written(counts: pd.Series, kind: pd.CategoricalDtype | None) -> pd.Series:
    values = pd.Series(counts.index)
    return values if kind is None else pd.Series(_as_categories(values, kind))


def _require_known(name: str, values: pd.Series, counts: pd.Series) -> None:
    if lacking := int(counts.to_numpy()[values.isna().to_numpy()].sum()):
        raise DataError(
            f"{name} is missing in {counted(lacking, 'row')}. Fill it in, or drop these rows."
        )


def _unit_labels(
    source: Source, written: pd.Series, tasks: list[Task], run: Map, notes: list[str]
) -> pd.Series:
    """Whether 007 and 7 are one unit depends on whether they share a period, so look that up."""
    unit = source.unit
    time = source.time
    frame = pd.DataFrame({unit: written})
    with collecting_warnings() as doubts:
        source.cleaned(frame, [])
    if doubts and time is not None:
        bare = written.astype(str).str.strip().str.lower().str.removesuffix(".0").str.lstrip("0")
        alike = bare.duplicated(keep=False)
        suspects = written[alike].tolist()

        def rows_of_suspects(task: Task) -> pd.DataFrame:
            keys = _to_frame(source.read(task, [unit, time])[0])
            return keys[keys[unit].isin(suspects)]

        rows = pd.concat(run(rows_of_suspects, tasks)).astype({unit: written.dtype})
        if len(rows):
            frame = pd.concat([frame[~alike].assign(**{time: rows[time].iloc[0]}), rows])
    frame = frame.reset_index(drop=True)
    labels = source.cleaned(frame, notes)[unit]
    first = ~frame[unit].duplicated()
    return labels[first].iloc[pd.Index(frame[unit][first]).get_indexer(written)]


def regroup(
    source: Source, files: list[File], names: dict[str, str], folder: Path, cells: int, run: Map
) -> Blocks:
    """Write the rows into ``folder``, in blocks of about so many ``cells``."""
    unit = source.unit
    time = source.time
    columns = source.columns.schema.names
    for role in ROLES:
        if role in names and role in columns and role not in source.identifiers:
            raise DataError(
                f"The {role} is {names[role]!r}, but another column is named {role!r}. "
                "Rename that column."
            )
    rows_a_block = cells // len(columns)
    tasks = _tasks(files, rows_a_block)
    if not tasks:
        raise DataError("The data have no rows.")
    counts, levels = _census(source, tasks, run)
    kinds = source.categories(levels)
    notes: list[str] = []

    labels = _unit_labels(source, _written(counts[unit], kinds.get(unit)), tasks, run, notes)
    _require_known(unit, labels, counts[unit])
    variable = plain_variable(labels)
    every_unit = xr.Dataset(coords={"unit": variable}, attrs={"unit_name": names["unit"]})
    number, units = identifier_codes(every_unit, "unit")
    sizes = np.bincount(number, counts[unit].to_numpy()).astype(np.int64)
    # Blocks of equal size, since a last one with a few rows would show too little of the columns.
    count = math.ceil(sizes.sum() / rows_a_block)
    starts_block = np.diff((sizes.cumsum() - sizes) * count // sizes.sum(), prepend=-1) > 0
    firsts = np.flatnonzero(starts_block)
    for block, own in enumerate(np.split(units, firsts[1:])):
        in_block = xr.Variable("obs", own, variable.attrs)
        (folder / f"units-{block}.pickle").write_bytes(pickle.dumps(in_block))

    periods = None
    if time is not None:
        written = pd.DataFrame({time: _written(counts[time], kinds.get(time))})
        with collecting_warnings():
            _require_known(time, source.cleaned(written, [])[time], counts[time])
        every_period = panel(written, None, time, **source.options_for([time]))
        periods = every_period["time"].variable
        notes.append(every_period.attrs.get("notes", ""))

    reading = Reading.of((), None, source.options)
    lookup = {name: counts[name].index for name in source.identifiers}
    for index in lookup.values():
        index.get_indexer(index[:1])  # builds its hash table, before threads share it

    def spill(numbered: tuple[int, Task]) -> tuple[np.ndarray, Levels, Gaps]:
        table, levels = source.read(numbered[1], columns)
        keys = _to_frame(table.select(source.identifiers))
        gaps = Gaps()
        for field in table.drop_columns(source.identifiers).schema:
            is_whole = pa.types.is_integer(field.type) or pa.types.is_boolean(field.type)
            if is_whole or reading.gaps_in(field.name):
                column = _to_frame(table.select([field.name]))[field.name]
                gaps.look_at(field.name, column, reading)
        places = {name: lookup[name].get_indexer(keys[name]) for name in keys}
        block = firsts.searchsorted(number[places[unit]], side="right") - 1
        places[unit] = number[places[unit]] - firsts[block]
        for name, values in places.items():
            table = table.set_column(columns.index(name), name, pa.array(values))
        present, sizes = np.unique(block, return_counts=True)
        table = table.take(np.argsort(block, kind="stable")).combine_chunks()
        with pa.ipc.new_file(str(folder / f"{numbered[0]}.arrow"), table.schema) as file:
            for end, size in zip(sizes.cumsum(), sizes, strict=True):
                file.write_batch(table.slice(end - size, size).to_batches()[0])
        return present, {k: v for k, v in levels.items() if k not in keys}, gaps

    present, found, gaps = zip(*run(spill, enumerate(tasks)), strict=True)
    pieces: list[list[tuple[int, int]]] = [[] for _ in firsts]
    for file, blocks_in_file in enumerate(present):
        for batch, block in enumerate(blocks_in_file):
            pieces[block].append((file, batch))
    categories = source.categories(_joined(found))
    blocks = Blocks(folder, source, names, pieces, categories, periods, Gaps.of_all(gaps))
    return replace(blocks, notes=(*filter(None, notes), *_notes_of_first_block(blocks)))


def _notes_of_first_block(blocks: Blocks) -> list[str]:
    """Such as that shares look like percentages. Each block would say the same again."""
    with collecting_warnings() as messages:
        notes = blocks.read(0).attrs.get("notes", "")
    for message in messages:
        warn(message)
    return [notes] if notes else []
