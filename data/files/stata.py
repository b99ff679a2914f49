"""Stata files, with their value labels."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import listed, warn
from ..names import loose
from .options import Reading


def read_stata(file: Any, reading: Reading) -> pd.DataFrame:
    """A variable whose values all have labels becomes categories. ``attrs["codes"]`` has the number
    behind each, so that 0 and 1 can still be an outcome."""
    with pd.io.stata.StataReader(file, convert_categoricals=False) as reader:
        frame, has_labels = reader.read(), bool(reader.value_labels())
    codes = {}
    for name, column in frame.items():
        if column.dtype.kind not in "iufM":
            frame[name] = column.str.strip().replace("", np.nan)
        # Periods keep their numbers, which hold their order.
        elif has_labels and column.dtype.kind != "M" and loose(name) != loose(reading.time):
            labels = _labels(file, str(name), column, reading)
            if labels is not None:
                frame[name] = pd.Categorical(column.map(labels), list(labels.values()))
                codes[name] = {word: float(code) for code, word in labels.items()}
    frame.attrs["codes"] = codes
    return frame


def _labels(file: Any, name: str, column: pd.Series, reading: Reading) -> dict[Any, str] | None:
    file.seek(0)
    try:
        labelled = pd.read_stata(file, columns=[name])[name]
    except ValueError:
        reading.notes.append(f"{name} keeps its numbers, since two of them share a label.")
        return None
    if not isinstance(labelled.dtype, pd.CategoricalDtype):
        return None
    firsts = column.dropna().drop_duplicates().sort_values()
    words = dict(zip(firsts, labelled[firsts.index], strict=True))
    words = {
        x: word for x, word in words.items() if not {f"{x:g}", word} & {*reading.gaps_in(name)}
    }
    named = {code: word for code, word in words.items() if isinstance(word, str)}
    if len(named) == len(words):
        return named
    if named:
        shown = listed((f"{code:g} ({word})" for code, word in named.items()), 5)
        reading.notes.append(
            warn(
                f"{name} is read as numbers, since only some values have labels: {shown}. "
                "If those are not amounts, name them in missing=."
            )
        )
    return None
