"""Excel and OpenDocument workbooks."""

import datetime as dt
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa
from python_calamine import CalamineSheet, CalamineWorkbook

from ..columns.names import tidy
from ..errors import DataError, listed, require_choice
from . import layout
from .cells import Cells, typed
from .merged_cells import Span, merged_in_ods
from .options import Reading


def read_workbook(file: BinaryIO, name: str, reading: Reading) -> pd.DataFrame:
    merged = merged_in_ods(file)
    file.seek(0)
    workbook = CalamineWorkbook.from_filelike(file)
    if reading.sheet is not None:
        require_choice("sheet", reading.sheet, workbook.sheet_names)
    offered = [reading.sheet] if reading.sheet else workbook.sheet_names
    sheets = {x: _rows(workbook.get_sheet_by_name(x), merged.get(x, [])) for x in offered}
    tops = {
        title: [list(map(_text, row)) for row in rows[: max(layout.TOP, reading.header or 0)]]
        for title, rows in sheets.items()
    }
    title = _the_table(tops, name, reading)
    header = layout.find_header(tops[title], name, reading)
    layout.remark_on_title(tops[title][: header.row], name, reading)
    body = sheets[title][header.row + 1 :]
    columns = [[row[n] for row in body] for n in range(len(header.names))]
    table = layout.table(header.names, list(map(_cells, columns)), name, reading)
    frame = typed(table, reading, None)
    for word, column in zip(header.names, columns, strict=True):
        if word and {dt.date, dt.datetime} >= {type(x) for x in column if x != ""} != set():
            frame[word] = pd.to_datetime(frame[word], format="ISO8601")
    return frame


def _rows(sheet: CalamineSheet, merged: list[Span]) -> list[list[Any]]:
    """A cell that is merged down a column, as a household's over its months, is in each row."""
    rows = sheet.to_python(skip_empty_area=False)
    ranges = sheet.merged_cell_ranges or ()
    in_excel = [(left, top, bottom) for (top, left), (bottom, right) in ranges if left == right]
    for column, top, bottom in [*merged, *in_excel]:
        for row in rows[top + 1 : bottom + 1]:
            row[column : column + 1] = rows[top][column : column + 1]
    return rows


def _the_table(tops: dict[str, list[list[str]]], name: str, reading: Reading) -> str:
    """The one sheet that has a table with the wanted columns."""
    tables = [x for x, rows in tops.items() if sum(sum(map(bool, row)) > 1 for row in rows) > 1]
    if len(tops) == 1 or not tables:
        return next(iter(tops))
    fitting = [
        title
        for title in tables
        if any(layout.Header(0, row).has(reading.identifiers) for row in tops[title])
    ] or tables
    if len(fitting) > 1:
        raise DataError(f"{name} has tables in the sheets {listed(fitting)}. Name one with sheet=.")
    reading.notes.append(f"Of {name}, the sheet {fitting[0]!r} is read.")
    return fitting[0]


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return tidy(str(cell))


def _cells(column: list[object]) -> Cells:
    stored = [x if type(x) in (int, float) else np.nan for x in column]
    return Cells(pa.array(map(_text, column), pa.string()), np.array(stored, dtype=float))
