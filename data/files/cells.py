"""From a table's cells to columns of numbers, flags, identifiers or text."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..columns.names import respellings
from ..columns.numerals import MARKS, Numerals
from ..errors import DataError
from ..notes import AssumedReading
from ..warning import warn
from .options import Reading

_ERRORS = ("#N/A", "#NV", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?", "#NULL!")
GAPS: tuple[str, ...]
GAPS = ("", ".", "..", "...", ":", "NA", "N/A", "n/a", "n.a.", "NaN", "nan", "NULL", "null", "<NA>")
GAPS += (*_ERRORS, *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"))
_FLAGS = ("TRUE", "True", "true", "FALSE", "False", "false")


@dataclass(frozen=True, eq=False)
class Cells:
    """A column's trimmed text. ``stored`` has what a workbook keeps as numbers, and NaN
    elsewhere."""

    text: pa.Array
    stored: np.ndarray | None = None

    def only(self, keep: np.ndarray) -> "Cells":
        if keep.all():
            return self
        return Cells(self.text.filter(keep), None if self.stored is None else self.stored[keep])


def typed(table: dict[str, Cells], reading: Reading, usual_mark: str | None) -> pd.DataFrame:
    """``usual_mark`` is what 1.234 has when nothing in the file tells."""
    spelt = respellings(reading.identifiers, table)
    columns: dict[str, Any] = {}
    open_marks: dict[str, _Numbers] = {}
    shown: set[str] = set()
    for name, cells in table.items():
        if spelt.get(name, name) in reading.identifiers:
            columns[name] = _identifier(cells, name, reading)
            continue
        numbers = _Numbers(cells, name, reading)
        shown |= numbers.shows
        if numbers.two_ways:
            open_marks[name] = numbers
            columns[name] = None
        elif numbers.marks:
            columns[name] = numbers.values(numbers.marks[0])
        else:
            columns[name] = _words(cells.text, name, reading)
    for name, numbers in open_marks.items():
        example = str(numbers.two_ways)
        # Among commas that separate fields, 1.234 is hardly ever a thousand.
        expected = shown | ({usual_mark} if usual_mark and usual_mark in example else set())
        if len(expected) != 1:
            raise DataError(
                f"In {name}, does {example} have decimals, or is it over a thousand? Give the "
                "decimal mark: decimal='.' or decimal=','."
            )
        columns[name] = numbers.values(*expected)
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["read_as_missing"] = {
        name: _written_gaps(cells, frame[name]) for name, cells in table.items()
    }
    return frame


def _gaps(name: str, reading: Reading, *more: str) -> tuple[str, ...]:
    usual = [word for word in (*GAPS, *more) if word not in reading.not_missing]
    return (*usual, *reading.gaps_in(name))


def _written_gaps(cells: Cells, column: pd.Series) -> list[str]:
    """What the cells held where the column is missing, so that a message can name it."""
    if not column.hasnans:
        return []
    return sorted(filter(None, pc.unique(cells.text.filter(column.isna().to_numpy())).to_pylist()))


def _among(text: pa.Array, words: tuple[str, ...]) -> np.ndarray:
    return np.asarray(pc.is_in(text, pa.array(words, pa.string())))


class _Numbers:
    """A column as numbers, under each of the decimal ``marks`` that fit it."""

    def __init__(self, cells: Cells, name: str, reading: Reading) -> None:
        self._written = ~_among(cells.text, _gaps(name, reading, "None"))
        self._stored = cells.stored
        if cells.stored is not None:
            self._written &= np.isnan(cells.stored)
        text = cells.text if self._written.all() else cells.text.filter(self._written)
        self._plain: np.ndarray | None = None
        self.marks: list[str] = []
        self.shows: set[str] = set()
        self.two_ways: str | None = None
        top = Numerals.of(text[:200])
        if reading.decimal != "," and top.marks != [","] and not top.two_ways:
            self._plain = _plain(text, cells.stored is None)
        if self._plain is not None:
            self.marks = ["."]
            self.shows = {"."} if top.marks == ["."] else set()
        elif top.marks and not _is_code(text):
            self._numerals = Numerals.of(text)
            self.marks = [x for x in self._numerals.marks if reading.decimal in (None, x)]
            self.shows = set(self.marks) if len(self.marks) < len(MARKS) else set()
            self.two_ways = self._numerals.two_ways if len(self.marks) > 1 else None

    def values(self, mark: str) -> np.ndarray:
        found = self._numerals.values(mark) if self._plain is None else self._plain
        if self._written.all():
            return found
        whole = np.full(len(self._written), np.nan) if self._stored is None else self._stored.copy()
        whole[self._written] = found
        is_whole = self._stored is not None and np.all(
            (whole == whole.round()) & (abs(whole) < 2**53)
        )
        return whole.astype(np.int64) if is_whole else whole


def _is_code(text: pa.Array) -> bool:
    """007, or a number with more digits than a float holds, is a label."""
    return bool(pc.any(pc.match_substring_regex(text, r"^(0\d+|\d{16,})$")).as_py())


def _plain(text: pa.Array, may_be_whole: bool) -> np.ndarray | None:
    """The quick way, for numbers as programs write them. None if that is not all there is."""
    try:
        numbers = np.asarray(text.cast(pa.float64()))
    except pa.ArrowInvalid:
        return None
    if np.any(numbers != np.round(numbers)):
        # Whole numbers at the top may be followed by 1.234, which the file must decide on.
        return (
            None
            if Numerals.of(text.filter(numbers != np.round(numbers))[:200]).two_ways
            else numbers
        )
    if np.any(np.asarray(pc.match_substring(text, "."))) and Numerals.of(text).two_ways:
        return None
    if _is_code(text):
        return None
    whole = (
        may_be_whole and len(text) and pc.all(pc.match_substring_regex(text, r"^-?\d+$")).as_py()
    )
    return numbers.astype(np.int64) if whole else numbers


def _labels(text: pa.Array, name: str, reading: Reading) -> tuple[np.ndarray, pd.Series]:
    """Each row's place among the distinct labels, where a gap is a missing label."""
    encoded = pc.dictionary_encode(text)
    encoded = encoded.combine_chunks() if isinstance(encoded, pa.ChunkedArray) else encoded
    levels = encoded.dictionary.to_pandas()
    gaps = set(_gaps(name, reading))
    if "NA" in gaps and "NA" not in reading.gaps_in(name) and (levels == "NA").any():
        codes = levels[levels.str.fullmatch("[A-Z]{2}") & ~levels.isin(["NA", "NO"])]
        if len(codes):  # Namibia, or North America
            gaps.remove("NA")
            message = f"In {name}, NA is read as a label, like {codes.iloc[0]}."
            reading.notes.append(
                warn(AssumedReading(f"{message} If it means missing, give missing='NA'.", name))
            )
    return np.asarray(encoded.indices), levels.mask(levels.isin(gaps))


def _words(text: pa.Array, name: str, reading: Reading) -> np.ndarray | pd.Series:
    codes, levels = _labels(text, name, reading)
    if levels.dropna().isin(_FLAGS).all():
        flags = levels.str.lower().map({"true": 1.0, "false": 0.0}).to_numpy(float)[codes]
        return flags if np.isnan(flags).any() else flags.astype(bool)
    return levels.array.take(codes)


def _identifier(cells: Cells, name: str, reading: Reading) -> np.ndarray | pd.Series:
    """Whole numbers if that loses nothing, else text."""
    codes, levels = _labels(cells.text, name, reading)
    present = levels.dropna()
    rounded = present[present.str.fullmatch(r"\d[.,]\d+[eE]\+(1[1-9]|[2-9]\d)|\d[eE]\+1[1-9]")]
    if cells.stored is not None and np.any(long := np.abs(cells.stored) >= 1e15):
        rounded = pd.Series([cells.text[int(long.argmax())].as_py()])
    if len(rounded):
        raise DataError(
            f"{name} holds {rounded.iloc[0]}: a spreadsheet has rounded a long identifier, and may "
            "have merged several. Export the original again, with that column as text."
        )
    # R writes the identifier 100000 as 1e+05.
    if not present.str.fullmatch(r"(0|-?[1-9]\d{0,17})([.,]0)?|\d(\.\d+)?e\+(0[5-9]|10)").all():
        return levels.array.take(codes)
    if (short := present.str.contains("e")).any():
        present = present.where(~short, present[short].map(lambda word: f"{float(word):.0f}"))
    numbers = present.str.replace(r"[.,]0$", "", regex=True).astype(np.int64)
    if len(numbers) == len(levels):
        return numbers.to_numpy()[codes]
    return numbers.astype("Int64").reindex(levels.index).array.take(codes)
