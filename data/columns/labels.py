"""Labels of units, products and categories, which must not differ by what nobody can see."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import counted
from ..notes import SimilarLabels
from ..warning import warn
from .names import tidy
from .periods import label

_TIDY_ALREADY = r"^[!-~]+( [!-~]+)*$"
BARCODE_DIGITS = 6
"""Two numbers that share so many digits, and differ by leading zeros alone, are one code."""


def holds_text(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return holds_text(column.cat.categories.to_series())
    kind = pd.api.types.infer_dtype(column, skipna=True) if column.dtype.kind in "OU" else None
    if kind in ("mixed", "mixed-integer"):
        return all(map(pd.api.types.is_scalar, column))
    return kind == "string"


def tidy_label(value: object) -> object:
    """A label as the data keep it. Blank text is None, and what is not text stays as it is."""
    return tidy(value) or None if isinstance(value, str) else value


def tidy_labels(column: pd.Series, name: str, notes: list[str]) -> pd.Series:
    """Without stray or invisible spaces, with accents stored one way, and blanks as missing.

    Each value is tidied by itself, so the parts of a column give the same as the whole.
    """
    if not holds_text(column):
        return column
    written = _distinct(column)
    suspects = written[~_matches(written, _TIDY_ALREADY)]
    changes = {old: new for old in suspects if (new := tidy_label(old)) != old}
    if not changes:
        return column
    tidied = pd.Series([changes.get(old, old) for old in written], dtype=object)
    if len(merged := tidied[tidied.duplicated() & tidied.notna()]):
        notes.append(
            f"In {name}, labels that differ only in spaces or in how an accent is stored are "
            f"read as one, such as {merged.iloc[0]!r}."
        )
    return relabelled(column, changes)


def one_spelling(
    column: pd.Series, name: str, notes: list[str], period: pd.Series | None = None
) -> pd.Series:
    """An identifier's tidy labels, with the leading zeros that long codes lost in some rows.

    Short codes such as 007 and 7 may be different things, so they stay apart, with a warning. Given
    the ``period`` of a panel's rows, two that share a period are known to differ. Without it, the
    distinct labels give the same as the whole column.
    """
    if not holds_text(column):
        return column
    written = _distinct(column)
    if pd.api.types.infer_dtype(written) != "string":  # a spreadsheet made numbers of some
        column = relabelled(column, {x: label(x) for x in written if not isinstance(x, str)})
        written = _distinct(column)

    def differ(spellings: list[str]) -> bool:
        return period is not None and bool(period[column.isin(spellings)].duplicated().any())

    numbers = _numbers_spelt_twice(written)
    if numbers and differ(numbers[0]):
        numbers = []
    long = [each for each in numbers if len(_bare_number(each[0])) >= BARCODE_DIGITS]
    short = [each for each in numbers if len(_bare_number(each[0])) < BARCODE_DIGITS]
    if long:
        column = relabelled(column, {x: each[0] for each in long for x in each[1:]})
        message = (
            f"{name} has {counted(len(long), 'code')} both with and without some zeros, as after "
            f"a spreadsheet, so {long[0][1]!r} is read as {long[0][0]!r}. If they are different, "
            "put a letter before every code."
        )
        notes.append(warn(SimilarLabels(message, name)))
    if short:
        message = (
            f"{name} has both {short[0][0]!r} and {short[0][1]!r}, which are kept apart. If some "
            "rows have lost their zeros, write each code one way, as with .str.zfill()."
        )
        notes.append(warn(SimilarLabels(message, name)))
    words = _words_spelt_twice(written)
    if words and not differ(words[0]):
        message = (
            f"{name} has both {words[0][0]!r} and {words[0][1]!r}, which are kept apart. If they "
            "are the same, write them in one letter case, as with .str.lower()."
        )
        notes.append(warn(SimilarLabels(message, name)))
    return column


def exact_decimals(column: pd.Series) -> pd.Series:
    """Decimals as whole numbers, if they all are, since a float would round long codes."""
    if pd.api.types.infer_dtype(column, skipna=True) != "decimal":
        return column
    places, decimals = pd.factorize(column)
    if not all(x.is_finite() and x == x.to_integral_value() for x in decimals):
        return column
    whole = [int(x) for x in decimals]
    fits = all(abs(x) < 2**63 for x in whole)
    values = pd.array(whole, "Int64") if fits else pd.array(list(map(str, whole)), "string")
    return pd.Series(values.take(places, allow_fill=True), column.index, name=column.name)


def relabelled(column: pd.Series, changes: dict[object, object]) -> pd.Series:
    """Several labels may become one, and None is missing. Categories keep their order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        labels = pd.Series([changes.get(x, x) for x in column.cat.categories], dtype=object)
        places, categories = pd.factorize(labels)
        codes = np.append(places, -1)[column.cat.codes]
        values = pd.Categorical.from_codes(codes, categories.infer_objects(), column.cat.ordered)
        return pd.Series(values, column.index, name=column.name)
    codes, written = pd.factorize(column)
    labels = pd.Series([changes.get(x, x) for x in written], dtype=object)
    values = labels.where(labels.notna(), np.nan).astype(column.dtype).array
    return pd.Series(values.take(codes, allow_fill=True), column.index, column.dtype, column.name)


def _distinct(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series(column.cat.categories)
    return pd.Series(column.unique()).dropna()


def _matches(labels: pd.Series, pattern: str) -> np.ndarray:
    """Arrow is quick even when every row has a label of its own."""
    try:
        text = pa.array(labels.astype(str), pa.large_string())
    except UnicodeError:  # half a character, left by a wrong encoding
        return np.array([bool(re.search(pattern, str(x))) for x in labels], dtype=bool)
    return np.asarray(pc.match_substring_regex(text, pattern), dtype=bool)


def _bare_number(text: str) -> str:
    return text.removesuffix(".0").lstrip("0")


def _numbers_spelt_twice(labels: pd.Series) -> list[list[str]]:
    digits = labels[_matches(labels, r"^\d+(\.0)?$")]
    if not _matches(digits, r"^0\d|\.").any():
        return []
    if not _matches(digits, r"\.").any() and digits.str.len().nunique() == 1:
        return []
    groups = _alike(digits, _bare_number)
    return [sorted(each, key=lambda x: (-len(x.removesuffix(".0")), x)) for each in groups]


def _words_spelt_twice(labels: pd.Series) -> list[list[str]]:
    """Such as Soda and SODA. Codes of random letters, such as aXb, rely on their case."""
    words = labels[_matches(labels, "[A-Za-z]{3}")]
    if not _matches(words, "[A-Z]").any() or _matches(words, "[a-z][A-Z]").mean() > 0.5:
        return []
    return _alike(words[words.str.lower().duplicated(keep=False)], str.lower)


def _alike(labels: pd.Series, key: Callable[[str], str]) -> list[list[str]]:
    """The groups of several labels that share a key, in an order that rows do not affect."""
    groups: dict[str, list[str]] = {}
    for text in labels.tolist():
        groups.setdefault(key(text), []).append(text)
    return sorted(sorted(each) for each in groups.values() if len(each) > 1)
