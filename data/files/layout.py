"""Finding the table among titles, empty rows, footnotes and totals."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..columns.names import loose, tidy
from ..errors import DataError, counted, listed
from ..notes import SetAside
from ..warning import warn
from .cells import GAPS, Cells
from .options import Reading

TOP = 200
"""The header is among so many rows."""
_NUMBER = r"^[-+−(]?[$€£]? ?[.,]?\d[\d.,'/: -]*([eE][-+]?\d+)? ?[%€)]?$"
_REMARK = re.compile(r"(sources?|notes?|quelle|fuente)\b.*|[*#©`].*|\(?\d\) \D.*", re.I | re.S)
_TOTAL = re.compile(r"(grand )?totals?:?|sum(me)?|gesamt|average|mean", re.IGNORECASE)


class Header(NamedTuple):
    row: int
    names: list[str]

    def has(self, wanted: Collection[str]) -> bool:
        return set(map(loose, wanted)) <= set(map(loose, self.names))


def find_header(rows: Sequence[Sequence[str]], name: str, reading: Reading) -> Header:
    """The first of the fullest rows that have the wanted names, or else that have no numbers."""
    headers = [Header(n, [tidy(cell) for cell in row]) for n, row in enumerate(rows)]
    filled = {x.row: sum(map(bool, x.names)) for x in headers if any(x.names)}
    if not filled:
        raise DataError(f"{name} is empty.")
    if reading.header is not None:
        if reading.header - 1 not in filled:
            raise DataError(f"Row {reading.header} of {name} has no names. Check header=.")
        return headers[reading.header - 1]
    numbers = {n: sum(bool(re.match(_NUMBER, x)) for x in headers[n].names) for n in filled}
    wide = [n for n in filled if filled[n] > max(filled.values()) / 2]
    named = [n for n in wide if reading.identifiers and headers[n].has(reading.identifiers)]
    first_data = next((n for n in wide if numbers[n] > 1), len(rows))
    worded = [n for n in wide if not numbers[n] and n < first_data]
    if not named and not any(numbers.values()):
        worded = wide[:1]
    return headers[max(named or worded or wide[:1], key=lambda n: filled[n])]


def remark_on_title(above: Sequence[Sequence[str]], name: str, reading: Reading) -> None:
    titles = [tidy(" ".join(row)) for row in above if any(map(str.strip, row))]
    if titles:
        shown = listed((repr(title[:40]) for title in titles), 3)
        reading.notes.append(
            f"Skipped {counted(len(titles), 'row')} above {name}'s header: {shown}."
        )


def is_remark(cells: Sequence[str]) -> bool:
    """A line of prose, such as a source, which may have commas of its own."""
    words = [cell.strip() for cell in cells if cell.strip()]
    wordy = len(words[0].split()) > 3 and not any(re.match(_NUMBER, word) for word in words)
    return wordy or bool(_REMARK.fullmatch(words[0]))


def table(names: list[str], columns: list[Cells], name: str, reading: Reading) -> dict[str, Cells]:
    """The columns by name, without the rows and columns that are not data."""
    filled = [np.asarray(pc.not_equal(column.text, "")) for column in columns]
    count = sum(filled, np.zeros(len(filled[0]), dtype=int))
    keep = count > 0
    named = [n for n, word in enumerate(names) if word]
    again = np.all([np.asarray(pc.equal(columns[n].text, names[n])) for n in named[:2]], axis=0)
    if again.any() and len(named) > 1:
        reading.notes.append(f"Skipped {counted(int(again.sum()), 'repeat')} of {name}'s header.")
        keep &= ~again
    rows = np.flatnonzero(keep)
    for row in rows[: -TOP - 1 : -1] if len(named) > 1 else ():
        first = next(n for n in range(len(columns)) if filled[n][row])
        word = columns[first].text[row].as_py()
        if np.count_nonzero(pc.equal(columns[first].text, word)) > 1:
            break
        if count[row] == 1 and is_remark([word]):
            reading.notes.append(f"Skipped a remark below {name}'s table: {word[:40]!r}.")
        elif _TOTAL.fullmatch(word):
            reading.notes.append(warn(SetAside(f"Set aside the last row of {name}, {word!r}.")))
        else:
            break
        keep[row] = False
    if units := _units(columns, rows[:50]):
        reading.notes.append(
            warn(SetAside(f"Set aside the row of units in {name}: {listed(units, 4)}."))
        )
        keep[rows[0]] = False
    if not keep.any():
        raise DataError(f"{name} has a header, but no rows.")
    if any(each[keep].any() for each in filled[len(names) :]):
        raise DataError(f"The rows of {name} have more fields than its header.")
    used = [n for n, word in enumerate(names) if word or filled[n][keep].any()]
    found = [names[n] or f"column_{n + 1}" for n in used]
    refuse_repeats(found)
    return {word: columns[n].only(keep) for word, n in zip(found, used, strict=True)}


def _units(columns: list[Cells], rows: np.ndarray) -> list[str]:
    """The first row's words, if it has no numbers where all the next rows do."""
    if len(rows) < 3:
        return []
    words = []
    numeric = 0
    for column in columns:
        top: Any = column.text.take(rows)
        is_number = np.asarray(pc.match_substring_regex(top, _NUMBER))
        is_gap = np.asarray(pc.is_in(top, pa.array(GAPS)))
        if is_number[0]:
            return []
        if is_number.any() and (is_number | is_gap)[1:].all():
            numeric += 1
            words += [] if is_gap[0] else [top[0].as_py()]
    return words if len(words) >= max(numeric / 2, 1) and numeric > 1 else []


def refuse_repeats(names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        repeated = listed(dict.fromkeys(name for name in names if names.count(name) > 1))
        raise DataError(f"More than one column is named {repeated}. Rename or drop the copies.")
