"""Where the cells of an OpenDocument workbook are merged, which calamine does not say."""

import io
import zipfile
from typing import BinaryIO
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_VALUE_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"

Span = tuple[int, int, int]
"""The column, and the first and last row, counting from 0."""


def merged_in_ods(file: BinaryIO) -> dict[str, list[Span]]:
    """For each sheet, the cells that are merged down one column. Nothing for other formats."""
    if not zipfile.is_zipfile(file):
        return {}
    with zipfile.ZipFile(file) as archive:
        content = archive.read("content.xml") if "content.xml" in archive.namelist() else b""
    if b"number-rows-spanned" not in content:
        return {}
    sheets = {}
    by_column: dict[int, list[Span]] = {}
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag == f"{_TABLE}table-row":
            _add_spans(element, row, by_column)
            row += _count(element, "rows-repeated")
            element.clear()
        elif element.tag == f"{_TABLE}table":
            title = element.get(f"{_TABLE}name", "")
            sheets[title] = [span for spans in by_column.values() for span in spans]
            by_column = {}
            row = 0
    return sheets


def _add_spans(cells: ElementTree.Element, row: int, by_column: dict[int, list[Span]]) -> None:
    end = 0
    for cell in cells:
        start = end
        end += _count(cell, "columns-repeated")
        is_filled = _VALUE_TYPE in cell.attrib or any(cell.itertext())
        if cell.tag != f"{_TABLE}table-cell" or not is_filled:
            continue
        for column in range(start, end):
            spans = by_column.setdefault(column, [])
            if spans and spans[-1][2] >= row:  # pandas writes spans that run into the next value
                spans[-1] = (column, spans[-1][1], row - 1)
            height = _count(cell, "rows-spanned")
            if height > 1 and _count(cell, "columns-spanned") <= 1:
                spans.append((column, row, row + height - 1))


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))
