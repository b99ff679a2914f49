"""Numbers as people write them: 1,234.5, 1.234,5, $12, 5%, (3.20). Arrow does the work."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_SPACE = r"[ \x{a0}\x{202f}\x{2009}]"
_CODES = "USD EUR GBP CHF JPY CNY CAD AUD SEK NOK DKK PLN CZK HUF INR BRL MXN ZAR kr zł Kč Ft"
_MONEY = rf"[A-Z]{{0,2}}\$|[€£¥₹₩₽₺₪]|{'|'.join(_CODES.split())}"
_DRESSED = (
    rf"^(?P<open>\(?)(?P<sign>[-+−–]?)(?P<before>{_MONEY})?{_SPACE}*(?P<inner>[-−–(]?)"
    rf"(?P<digits>[.,]?\d(?:(?:[.,'’]|{_SPACE})?\d)*[.,]?(?:[eE][-+]?\d+)?)"
    rf"{_SPACE}*(?P<after>{_MONEY}|%)?(?P<close>[-)]?)$"
)
MARKS = {".": ",", ",": "."}
"""The decimal marks, each with its separator of thousands."""


def _grammar(mark: str) -> str:
    group = rf"\{MARKS[mark]}"
    thousands = rf"[1-9]\d{{0,2}}(({group}\d{{3}})+|(({_SPACE}|['’])\d{{3}})+)"
    lakhs = rf"[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"^(\d*|{thousands}|{lakhs})(\{mark}\d*)?([eE][-+]?\d+)?$"


def _matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern))


@dataclass(frozen=True, eq=False)
class Numerals:
    """A column's text without its gaps, taken apart. Its decimal mark may still be open."""

    digits: pa.Array
    negative: np.ndarray
    unit: pa.Array
    """A currency or a per cent sign for each, or None if there is none at all."""
    shaped: np.ndarray
    """Whether each is a number under some mark or other."""

    @classmethod
    def of(cls, text: pa.Array) -> "Numerals":
        if _matches(text, r"^-?[.,]?\d[\d.,]*$").all():
            negative = np.asarray(pc.starts_with(text, "-"))
            return cls(pc.utf8_ltrim(text, "-"), negative, None, np.ones(len(text), dtype=bool))
        found = pc.extract_regex(text, _DRESSED)
        part = {
            field.name: pc.struct_field(found, field.name).fill_null("") for field in found.type
        }
        signs = pc.binary_join_element_wise(
            *(part[x] for x in ("open", "sign", "inner", "close")), ""
        )
        shaped = np.asarray(found.is_valid()) & _matches(signs, r"^([-+−–]?|\(\))$")
        unit = pc.binary_join_element_wise(part["before"], part["after"], "")
        return cls(part["digits"], _matches(signs, "[-−–(]"), unit, shaped)

    @cached_property
    def fits(self) -> dict[str, np.ndarray]:
        """Under each mark, which are numbers."""
        return {mark: self.shaped & _matches(self.digits, _grammar(mark)) for mark in MARKS}

    @cached_property
    def of_one_unit(self) -> np.ndarray:
        """Dollars beside euros, or 12 beside 12%, are not one column of numbers."""
        used = [] if self.unit is None else self.unit.filter(pc.not_equal(self.unit, ""))
        if not len(used):
            return self.shaped
        usual = used[0].as_py()
        bare = np.asarray(pc.equal(self.unit, ""))
        bare = bare & ~_matches(self.digits, "[1-9]") if "%" in usual else bare
        return np.asarray(pc.equal(self.unit, usual)) | bare

    @cached_property
    def marks(self) -> list[str]:
        """Those under which all are numbers."""
        return [mark for mark, fit in self.fits.items() if (fit & self.of_one_unit).all()]

    @property
    def two_ways(self) -> str | None:
        """A numeral such as 1,234, if nothing in the column says which number it is."""
        if len(self.marks) < 2:
            return None
        marked = np.flatnonzero(_matches(self.digits, "[.,]"))
        return self.digits[marked[0]].as_py() if len(marked) else None

    def values(self, mark: str) -> np.ndarray:
        """Whole numbers if all are written so, and otherwise the nearest floats."""
        plain = pc.replace_substring_regex(self.digits, rf"[^\d{mark}eE+-]", "")
        plain = pc.replace_substring(plain, mark, ".")
        if self.unit is not None and _matches(self.unit, "%").any():
            if _matches(plain, "[eE]").any():
                return np.where(self.negative, -1, 1) * np.asarray(plain.cast(pa.float64())) / 100
            plain = pc.binary_join_element_wise(plain, "e-2", "")  # dividing would round twice
        whole = _matches(plain, r"^\d{1,18}$").all()
        return np.where(self.negative, -1, 1) * np.asarray(plain.cast("int64" if whole else "f8"))


def looks_numeric(values: pd.Index) -> bool:
    """Whether most of these labels are numbers, perhaps with one unit typed beside them."""
    text = pd.Series(values.astype(str)).str.strip()
    if Numerals.of(pa.array(text, pa.string())).shaped.mean() >= 0.5:
        return True
    units = text.str.extract(r"^-?\d+[.,]\d+ ?(\D{1,8})$")[0].value_counts()
    return len(units) > 0 and units.iloc[0] >= max(len(text) / 2, 2)


def least_like_a_number(values: Any) -> Any:
    """The value to show when text is refused as numbers."""
    found = Numerals.of(pa.array(pd.Series(values).astype(str).str.strip(), pa.string()))
    readable = max(found.fits.values(), key=np.count_nonzero) & found.of_one_unit
    return list(values)[int(np.argmin(readable))]
