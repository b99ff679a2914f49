"""CSV and its relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..columns.names import SPACES
from ..errors import DataError
from . import layout
from .cells import Cells, typed
from .contents import as_utf8
from .options import Reading

SEPARATORS = "\t;|,"
"""The comma is last and loses a tie, since it may be a decimal mark."""


def read_delimited(raw: bytes, name: str, reading: Reading) -> pd.DataFrame:
    raw = as_utf8(raw, name, reading)
    declared = re.match(rb'"?sep=(.)"?(?=[\r\n])', raw)  # a hint for Excel
    raw = raw[declared.end() :] if declared else raw
    separator = reading.separator or (declared[1].decode() if declared else _separator(raw))
    reader = _reader(raw, separator)
    top = []
    ends = []
    for row in islice(reader, max(layout.TOP, (reading.header or 0) + 2)):
        top.append(row)
        ends.append(reader.line_num)
    header = layout.find_header(top, name, reading)
    layout.remark_on_title(top[: header.row], name, reading)
    skipped = ends[header.row]
    widths = Counter(len(row) for row in top[header.row + 1 :] if row)
    last_name = max(n for n, word in enumerate(header.names) if word)
    width = max(last_name + 1, *(n for n, _ in widths.most_common(1)), 1)
    body = raw[sum(len(line.encode()) for line in islice(_lines(raw), skipped)) :]
    del raw
    columns = _regular(body, separator, width) or _irregular(body, separator, width, name, skipped)
    if b'"' in body:
        _refuse_open_quote(columns, separator, name)
    del body
    cells = [Cells(pc.utf8_trim(column, SPACES)) for column in columns]
    del columns
    table = layout.table(header.names[:width], cells, name, reading)
    return typed(table, reading, "." if separator == "," else None)


def _lines(raw: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline="")


def _reader(raw: bytes, separator: str) -> Any:
    return csv.reader(_lines(raw), delimiter=separator, skipinitialspace=True)


def _separator(raw: bytes) -> str:
    """The one that cuts most rows into the same number of fields. Python's Sniffer is thrown by
    titles and decimal commas."""

    def agreeing(separator: str) -> int:
        try:
            widths = Counter(map(len, islice(_reader(raw, separator), layout.TOP)))
        except csv.Error:
            return 0
        return max((rows for width, rows in widths.items() if width > 1), default=0)

    best = max(SEPARATORS, key=agreeing)
    return best if agreeing(best) else ","


def _regular(body: bytes, separator: str, width: int) -> list[pa.Array] | None:
    """Arrow's parser, if every row is whole and no space comes before a quote."""
    if b'"' in body and f'{separator} "'.encode() in body:
        return None
    names = [str(n) for n in range(width)]
    try:
        return pa.csv.read_csv(
            pa.BufferReader(body),
            pa.csv.ReadOptions(column_names=names),
            pa.csv.ParseOptions(delimiter=separator, newlines_in_values=b'"' in body),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return None


def _irregular(body: bytes, separator: str, width: int, name: str, skipped: int) -> list[pa.Array]:
    reader = _reader(body, separator)

    def whole(row: list[str]) -> list[str]:
        if len(row) == width:
            return row
        filled = [n for n, cell in enumerate(row) if cell.strip()]
        if filled and layout.is_remark(row) and len(row) < width:
            row = [separator.join(row)]
        elif filled and (len(row) < width or filled[-1] >= width):
            raise DataError(
                f"Line {skipped + reader.line_num} of {name} has {len(row)} fields, and the others "
                f"{width}: {separator.join(row)[:60]!r}. Look for a cut-off line, or for a "
                f"{separator!r} or a quotation mark within a value."
            )
        return row[:width] + [""] * (width - len(row))

    rows = map(whole, reader)
    pieces = []
    while batch := list(islice(rows, 65_536)):
        pieces.append([pa.array(column, pa.string()) for column in zip(*batch, strict=True)])
    return [pa.chunked_array([piece[n] for piece in pieces], pa.string()) for n in range(width)]


def _refuse_open_quote(columns: list[pa.Array], separator: str, name: str) -> None:
    """A quotation mark that is never closed would swallow rows without a word."""
    for column in columns if len(columns) > 1 else ():
        broken = column.filter(pc.match_substring_regex(column, r"[\r\n]"))
        for cell in broken.to_pylist():
            if cell.count(separator) >= len(columns) - 1:
                raise DataError(
                    f"In {name}, the quotation mark before {cell[:30]!r} is not closed in its row."
                )
