"""Numbers with value labels, as Stata, SPSS and SAS keep categories."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..columns.missing import without_codes
from ..columns.names import loose, tidy
from ..errors import listed
from ..notes import AssumedReading
from ..warning import warn
from .options import Reading


def with_labels(
    frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]], reading: Reading
) -> pd.DataFrame:
    """A variable whose values all have labels becomes categories. ``attrs["codes"]`` has the number
    behind each, so that a formula can use either, and 0 and 1 can still be an outcome."""
    codes = {}
    gaps = {}
    for name, declared in labels.items():
        if frame[name].dtype.kind not in "iuf":
            continue
        words = {code: tidy(word) for code, word in declared.items() if tidy(word)}
        # A missing value may be named by its number or by its label.
        asked = reading.gaps_in(name)
        by_label = [str(code) for code, word in words.items() if word in asked]
        column, gaps[name] = without_codes(frame[name], [*asked, *by_label])
        frame[name] = column
        if loose(name) == loose(reading.time):
            continue  # periods keep their numbers, which hold their order
        if named := _naming_all(column, words, name, reading):
            frame[name] = pd.Categorical(column.map(named), list(named.values()))
            codes[name] = {word: float(code) for code, word in named.items()}
    frame.attrs = {"codes": codes, "read_as_missing": gaps}
    return frame


def _naming_all(
    column: pd.Series, words: Mapping[Any, str], name: str, reading: Reading
) -> dict[Any, str]:
    """Each value's label, if every value has one of its own."""
    present = column.dropna().drop_duplicates().sort_values().tolist()
    named = {code: words[code] for code in present if code in words}
    if named and len(named) < len(present):
        shown = listed((f"{code:g} ({word})" for code, word in named.items()), 5)
        message = (
            f"{name} is read as numbers, since only some values have labels: {shown}. "
            "If those are not amounts, name them in missing=."
        )
        reading.notes.append(warn(AssumedReading(message, name)))
        return {}
    if len(set(named.values())) < len(named):
        reading.notes.append(f"{name} keeps its numbers, since two of them share a label.")
        return {}
    return named
