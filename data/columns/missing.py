"""Codes that stand for a missing value, in whatever type a column is stored."""

import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import OptionError, listed
from .labels import holds_text, relabelled
from .names import tidy

MOST_CODES = 100_000
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?|[-+]?inf(inity)?", re.IGNORECASE)
_DAY = re.compile(r"\d{4}-\d\d-\d\d([ T]00:00:00(\.0+)?)?")


def as_codes(given: Any) -> tuple[str, ...]:
    """One code or any collection of them, as text, in which a float32's 999.99 is 999.99."""
    if given is None:
        return ()
    if isinstance(given, Mapping) or not (
        isinstance(given, Iterable) or pd.api.types.is_scalar(given)
    ):
        raise OptionError(f"missing= takes numbers or text, by column if need be, not {given!r}.")
    if isinstance(given, pd.Interval | bytes):
        raise OptionError(f"missing= takes single codes, such as range(-9, 0), not {given!r}.")
    if pd.api.types.is_scalar(given):
        return (tidy(str(given)),)
    several = np.asarray(given).ravel() if hasattr(given, "__array__") else given
    codes = list(islice(several, MOST_CODES + 1))
    if len(codes) > MOST_CODES:
        raise OptionError(
            f"missing= takes at most {MOST_CODES:,} codes. Blank a wider range in the data."
        )
    return tuple(code for each in codes for code in as_codes(each))


def without_codes(column: pd.Series, codes: Sequence[str]) -> tuple[pd.Series, list[str]]:
    """The column with gaps for these codes, and those of them that it held."""
    if not codes:
        return column, []
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = pd.Series(column.cat.categories)
        found = categories[is_code(categories, codes)]
        return relabelled(column, dict.fromkeys(found)), _as_written(found)
    gaps = is_code(column, codes)
    if not gaps.any():
        return column, []
    found = column[gaps]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        # A float would round long identifiers.
        is_long = np.abs(column.to_numpy(float)).max() >= 2**53
        column = column.convert_dtypes() if is_long else column
    elif str(column.dtype) == "halffloat[pyarrow]":  # Arrow cannot compute with these
        column = pd.Series(column.to_numpy(np.float16, na_value=np.nan), column.index)
    return column.mask(gaps), _as_written(found)


def is_code(column: pd.Series, codes: Sequence[str]) -> np.ndarray:
    """Which values are one of the codes, at the precision in which the column is stored."""
    numbers = {Decimal(code) for code in codes if _NUMBER.fullmatch(code)}
    dtype = column.dtype
    if dtype.kind == "f":
        stored = stored_type(column)
        return np.isin(column.to_numpy(stored, na_value=np.nan), _as_floats(numbers, stored))
    if dtype.kind in "iu":
        whole = [int(x) for x in numbers if x.is_finite() and x == x.to_integral_value()]
        held = np.iinfo(stored_type(column))
        possible = np.array([x for x in whole if held.min <= x <= held.max], held.dtype)
        return column.isin(possible).to_numpy(bool)
    if dtype.kind == "b":
        return np.zeros(len(column), dtype=bool)
    try:
        places, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists, say, which no model can use
        return np.zeros(len(column), dtype=bool)
    words = {*codes, *(code[:10] for code in codes if _DAY.fullmatch(code))}
    floats = set(_as_floats(numbers, np.dtype(float)).tolist())
    found = [_is_one_of(value, words, floats) for value in values]
    return np.array([*found, False])[places]


def stored_type(column: pd.Series) -> np.dtype:
    """NumPy's type behind a column of numbers, be it nullable, sparse or Arrow's."""
    return getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype))


def as_amounts(column: pd.Series) -> pd.Series:
    """Text as numbers, if only its missing codes kept it from being plain decimals."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not holds_text(column):
        return column
    text = column.dropna().astype(str)
    # 1.234 alone may be a thousand, and whole numbers may be labels.
    is_plain = text.str.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]\d+)?").all()
    if is_plain and text.str.contains(r"\.(?:\d\d?|\d{4,})$").any():
        return pd.Series(column.to_numpy(object, na_value=np.nan).astype(float), column.index)
    return column


def _as_floats(numbers: Iterable[Decimal], dtype: np.dtype) -> np.ndarray:
    exact = np.array([float(x) for x in numbers])
    with np.errstate(over="ignore"):
        # A column that was once single precision holds 999.99 as 999.989990234375.
        widened = exact[exact != np.round(exact)].astype(np.float32)
        return np.append(exact.astype(dtype), widened.astype(dtype))


def _is_one_of(value: object, words: set[str], floats: set[float]) -> bool:
    text = str(value)
    if text in words or (_DAY.fullmatch(text) and text[:10] in words):
        return True
    if isinstance(value, str):
        # -99.0 and -99,00 are -99, but 099 is a label, and 1,000 may be a thousand.
        text = re.sub(r",(?!\d{3}$)", ".", text.replace("\N{MINUS SIGN}", "-"))
        is_number = _NUMBER.fullmatch(text) and not re.match(r"0\d|\d{16}|.*\d[eE]\d", text)
        return bool(is_number) and float(text) in floats
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return float(value) in floats
    return False


def _as_written(found: pd.Series) -> list[str]:
    return sorted({str(x).removesuffix(".0") for x in pd.unique(found.to_numpy())})


def naming_codes(codes: Iterable[str] | str, is_text: bool = True) -> str:
    """For a message about missing values: `` ('NA' was read as missing; ...)``, or nothing.

    ``codes`` is a variable's ``attrs.get("read_as_missing", ())``.
    """
    words = [str(code) for code in np.atleast_1d(np.asarray(codes, dtype=object))]
    if not words:
        return ""
    said = f"{listed(map(repr, words), 4)} {'was' if len(words) == 1 else 'were'} read as missing"
    if is_text and "NA" in words:
        said += "; if NA is a label, give not_missing='NA'"
    return f" ({said})"
