"""A folder of Parquet files as one table, with the columns that the rows had before they were
written: those in the files, in the names of subfolders (``month=3``), and in pandas' index."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..columns.names import tidy
from ..errors import DataError, listed
from ..files.layout import refuse_repeats

NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
Levels = dict[str, list[tuple[Any, ...]]]
"""For each categorical column, the different lists of categories that its pieces declare."""


@dataclass(frozen=True)
class File:
    path: Path
    group_sizes: list[int]
    """The rows of each row group."""
    stored: dict[str, str]
    """For each column in the file, its name there."""
    keys: dict[str, str | None]
    """The other columns, as the folders above the file spell their values."""
    ranges: dict[str, range]
    """A named index of evenly spaced numbers, of which pandas stores only the ends."""


@dataclass(frozen=True)
class Columns:
    """What the files have in common. It is small, and goes to workers."""

    schema: pa.Schema
    """With categories spelt out."""
    categorical: dict[str, bool]
    """Whether each column of categories is ordered."""
    untyped: set[str]
    """Numbers in folder names of which nothing says whether they were categories."""

    def read(self, file: File, groups: list[int], names: Sequence[str]) -> tuple[pa.Table, Levels]:
        """Some row groups of a file, and the categories that they declare."""
        with pq.ParquetFile(file.path) as source:
            wanted = [file.stored[name] for name in names if name in file.stored]
            table = source.read_row_groups(groups, wanted, use_threads=False)
        ends = np.cumsum([0, *file.group_sizes])
        rows = sum(file.group_sizes[group] for group in groups)
        columns: dict[str, Any] = {}
        levels: Levels = {}
        for name in names:
            kind = self.schema.field(name).type
            if name in file.stored:
                column = table[file.stored[name]]
                if pa.types.is_dictionary(column.type):
                    lists = (tuple(chunk.dictionary.to_pylist()) for chunk in column.chunks)
                    levels[name] = list(dict.fromkeys(lists))
                columns[name] = pa.nulls(rows, kind) if column.null_count == rows else column
            elif name in file.ranges:
                pieces = [file.ranges[name][ends[group] : ends[group + 1]] for group in groups]
                columns[name] = pa.array(np.concatenate(pieces))
            else:
                columns[name] = pa.repeat(_typed([file.keys.get(name)], kind)[0], rows)
            columns[name] = columns[name].cast(kind)
        return pa.table(columns), levels


def open_folder(folder: Path) -> tuple[list[File], Columns]:
    """Files may differ in type, as when one has whole numbers only, or lack a column."""
    # Arrow learns pandas' type for periods when it first meets one.
    pa.array(pd.array([], dtype="period[M]"))
    files: list[File] = []
    types: dict[str, dict[pa.DataType, Path]] = {}
    described: dict[str, dict[str, Any]] = {}
    for path in _paths(folder):
        try:
            with pq.ParquetFile(path) as source:
                about = source.metadata
                schema = source.schema_arrow
        except (pa.ArrowException, OSError) as error:
            raise DataError(
                f"Cannot read {folder} as a folder of Parquet files: {error}"
            ) from error
        file = _describe(folder, path, about, schema)
        files.append(file)
        for name, stored in file.stored.items():
            types.setdefault(name, {})
            kind = schema.field(stored).type
            if about.num_rows and kind not in types[name] and not _is_blank(about, stored):
                types[name][kind] = path
        for name in file.ranges:
            types.setdefault(name, {}).setdefault(pa.int64(), path)
        for column in (schema.pandas_metadata or {}).get("columns", []):
            described.setdefault(tidy(str(column["name"])), column)
    if not files:
        raise DataError(f"There are no Parquet files in {folder}.")
    common = {name: _common_type(name, found) for name, found in types.items()}
    untyped = set()
    for name in dict.fromkeys(name for file in files for name in file.keys):
        if not types.get(name):
            written = [file.keys.get(name) for file in files]
            common[name] = _type_of_key(written, described.get(name, {}))
            if name not in described and not pa.types.is_large_string(common[name]):
                untyped.add(name)
    categorical = {}
    for name in common:
        kinds = list(types.get(name, ()))
        if any(map(pa.types.is_dictionary, kinds)):
            if all(map(pa.types.is_dictionary, kinds)):
                categorical[name] = all(kind.ordered for kind in kinds)
        elif described.get(name, {}).get("pandas_type") == "categorical":
            # Parquet keeps the list of categories only for text, and only inside the files.
            categorical[name] = False
    return files, Columns(pa.schema(common), categorical, untyped)


def _paths(folder: Path) -> list[Path]:
    """Names such as _SUCCESS and .crc are writers' own, but _id=7 is a key."""
    paths = []
    for parent, folders, names in os.walk(folder.resolve(), onerror=_refuse, followlinks=True):
        folders[:] = [x for x in folders if x[0] != "." and (x[0] != "_" or "=" in x)]
        paths += [Path(parent, name) for name in names if name[0] not in "._"]
    return sorted(paths)


def _refuse(error: OSError) -> None:
    raise DataError(f"Cannot read the folder {error.filename}: {error.strerror}.") from error


def _describe(folder: Path, path: Path, about: pq.FileMetaData, schema: pa.Schema) -> File:
    names = [name for name in schema.names if not name.startswith(("__index_level", "__null_dask"))]
    refuse_repeats([tidy(name) for name in names])
    stored = {tidy(name): name for name in names}
    keys = {}
    for part in path.relative_to(folder.resolve()).parent.parts:
        name, equals, value = part.partition("=")
        name = tidy(unquote(name))
        if equals and name not in stored:
            keys[name] = None if value == NULL_KEY else unquote(value)
    ranges = {}
    for index in (schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] is not None:
            name = tidy(str(index["name"]))
            numbers = range(index["start"], index["stop"], index["step"])
            if name not in (*stored, *keys) and len(numbers) == about.num_rows:
                ranges[name] = numbers
    sizes = [about.row_group(group).num_rows for group in range(about.num_row_groups)]
    return File(path, sizes, stored, keys, ranges)


def _is_blank(about: pq.FileMetaData, name: str) -> bool:
    """A column with no values in a file has whatever type the writer guessed."""
    paths = [about.schema.column(position).path for position in range(about.num_columns)]
    if name not in paths:
        return False
    for group in map(about.row_group, range(about.num_row_groups)):
        statistics = group.column(paths.index(name)).statistics
        if statistics is None or statistics.null_count != group.num_rows:
            return False
    return True


def _common_type(name: str, found: dict[pa.DataType, Path]) -> pa.DataType:
    kinds = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in found}
    kinds.discard(pa.null())
    if not kinds:
        return pa.float64()
    if kinds <= {pa.string(), pa.large_string(), pa.string_view()}:
        return pa.large_string()
    if len(kinds) > 1:
        wider = {pa.bool_(): pa.int8(), pa.date32(): pa.timestamp("s"), pa.float32(): pa.float64()}
        kinds = {wider.get(kind, kind) for kind in kinds}
    try:
        schemas = [pa.schema({name: kind}) for kind in kinds]
        return pa.unify_schemas(schemas, promote_options="permissive").field(name).type
    except pa.ArrowException as error:
        where = listed((f"{kind} in {path}" for kind, path in found.items()), 3)
        raise DataError(f"{name} is stored as {where}. Write every file with one type.") from error


def _type_of_key(written: list[str | None], described: dict[str, Any]) -> pa.DataType:
    """The type that pandas recorded, or else numbers, unless that would merge 1 with 01."""
    texts = list({text for text in written if text is not None})
    recorded = described.get("pandas_type", "")
    if recorded == "unicode" or described.get("numpy_type") in ("str", "string"):
        return pa.large_string()
    candidates = [pa.int64(), pa.uint64(), pa.float64()]
    if recorded.startswith("float"):
        candidates = [pa.float64()]
    elif recorded == "bool":
        candidates = [pa.bool_()]
    elif recorded in ("date", "datetime"):
        candidates = [pa.timestamp("us")]
    elif recorded == "categorical" and any(
        text[:1] == "0" and text[1:2].isdigit() for text in texts
    ):
        candidates = []
    elif not all(set(text) <= set("0123456789-.") for text in texts):
        candidates = []  # 1e5 and 0x1F are more likely codes
    for kind in candidates:
        try:
            values = _typed(texts, kind)
        except pa.ArrowException:
            continue
        rounded = kind == pa.float64() and any(x.isdigit() and len(x) > 15 for x in texts)
        if len(values.unique()) == len(texts) and not rounded:
            return kind
    return pa.large_string()


def _typed(texts: Sequence[str | None], kind: pa.DataType) -> pa.Array:
    if all(text is None for text in texts):
        return pa.nulls(len(texts), kind)
    return pa.array(texts, pa.large_string()).cast(kind)


def merged_categories(lists: Iterable[tuple[Any, ...]], ordered: bool) -> pd.CategoricalDtype:
    """One list of categories from those of the files. It is ordered if they settle one order."""
    lists = list(dict.fromkeys(lists))
    seen = list(dict.fromkeys(level for each in lists for level in each))
    if not ordered or len(lists) == 1:
        return pd.CategoricalDtype(seen, ordered)
    order = TopologicalSorter(dict.fromkeys(seen, ()))
    for each in lists:
        for earlier, later in pairwise(each):
            order.add(later, earlier)
    try:
        levels = list(order.static_order())
    except CycleError:
        return pd.CategoricalDtype(seen)
    neighbours = {pair for each in lists for pair in pairwise(each)}
    return pd.CategoricalDtype(levels, neighbours.issuperset(pairwise(levels)))
