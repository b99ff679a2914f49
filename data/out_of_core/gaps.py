"""Gaps change a column's type, and one that is in any partition must change it in all of them."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..columns.labels import holds_text, tidy_labels
from ..columns.missing import as_amounts, without_codes
from ..files.options import Reading


@dataclass
class Gaps:
    """What some rows show about their columns."""

    codes: dict[str, set[str]] = field(default_factory=dict)
    """The missing codes that each column holds."""
    whole: set[str] = field(default_factory=set)
    """Whole numbers and flags that are missing somewhere."""
    long: set[str] = field(default_factory=set)
    """Whole numbers that a float would round."""
    amounts: set[str] = field(default_factory=set)
    """Text that shows decimals beside its missing codes."""
    words: set[str] = field(default_factory=set)
    """Text that is not all numbers."""

    def look_at(self, name: str, column: pd.Series, reading: Reading) -> None:
        is_whole = column.dtype.kind in "iub" or pd.api.types.infer_dtype(column) == "boolean"
        if codes := reading.gaps_in(name):
            column, found = without_codes(tidy_labels(column, name, []), codes)
            if found:
                self.codes[name] = set(found)
            if holds_text(column):
                distinct = column.dropna().unique().tolist()
                if as_amounts(pd.Series(distinct, dtype=object)).dtype.kind == "f":
                    self.amounts.add(name)
                elif as_amounts(pd.Series([*distinct, "0.5"], dtype=object)).dtype.kind != "f":
                    self.words.add(name)
        if is_whole and column.hasnans:
            self.whole.add(name)
        if is_whole and column.astype(float).abs().max() >= 2**53:
            self.long.add(name)

    @classmethod
    def of_all(cls, parts: Iterable["Gaps"]) -> "Gaps":
        total = cls()
        for part in parts:
            for name, codes in part.codes.items():
                total.codes.setdefault(name, set()).update(codes)
            total.whole |= part.whole
            total.long |= part.long
            total.amounts |= part.amounts
            total.words |= part.words
        return total

    def applied(self, name: str, column: pd.Series, reading: Reading) -> Any:
        """A block's part of a column, with the gaps and the type that the whole column has."""
        if name in self.codes:
            column, _ = without_codes(tidy_labels(column, name, []), reading.gaps_in(name))
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column
        if name in self.whole and name in self.long:
            return column.astype("string")
        if name in self.whole:
            return column.to_numpy(float, na_value=np.nan)
        if name in self.codes and name in self.amounts - self.words:
            return column.to_numpy(object, na_value=np.nan).astype(float)
        return column
