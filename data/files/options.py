"""What a user can say about a file, where the file itself does not."""

import codecs
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypedDict

import pandas as pd

from ..columns.dates import ORDERS
from ..columns.missing import as_codes
from ..columns.names import loose
from ..errors import OptionError, listed, require_choice, require_count

Codes = str | float | Iterable[str | float]


class ReadOptions(TypedDict, total=False):
    """The keywords of ``read``, which ``panel``, ``from_receipts`` and ``market`` take too."""

    dates: str | None
    decimal: str | None
    encoding: str | None
    header: int | None
    missing: Codes | Mapping[str, Codes] | None
    not_missing: str | Iterable[str] | None
    separator: str | None
    sheet: str | None


@dataclass(frozen=True)
class Reading:
    """The options, the columns that the caller needs, and the remarks made along the way."""

    identifiers: Collection[str] = ()
    time: str | None = None
    dates: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    missing: tuple[str, ...] | dict[str, tuple[str, ...]] = ()
    not_missing: tuple[str, ...] = ()
    separator: str | None = None
    sheet: str | None = None
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, identifiers: Collection[str], time: str | None, options: Mapping[str, Any]
    ) -> "Reading":
        for name in options:
            require_choice("option", name, ReadOptions.__annotations__)
        given = {name: value for name, value in options.items() if value is not None}
        require_choice("dates", given.get("dates", "numbers"), (*ORDERS, "numbers"))
        require_choice("decimal", given.get("decimal", "."), (".", ","))
        require_count("header", given.get("header", 1))
        separator = given["separator"] = {"tab": "\t", r"\t": "\t"}.get(
            given.get("separator", ""), given.get("separator")
        )
        if separator is not None and not (
            isinstance(separator, str) and len(separator.encode()) == 1
        ):
            raise OptionError(f"separator must be one character, or 'tab', not {separator!r}.")
        try:
            codecs.lookup(given.get("encoding", "utf-8"))
        except (LookupError, TypeError) as error:
            raise OptionError(
                f"encoding={given['encoding']!r} is unknown. Try 'utf-8' or 'cp1252'."
            ) from error
        given["missing"] = _codes_by_column(given.get("missing"))
        given["not_missing"] = as_codes(given.get("not_missing"))
        return cls(list(dict.fromkeys([*identifiers, *filter(None, [time])])), time, **given)

    def gaps_in(self, column: object) -> tuple[str, ...]:
        """The user's own codes for a missing value."""
        if not isinstance(self.missing, dict):
            return self.missing
        if str(column) in self.missing:
            return self.missing[str(column)]
        return {loose(name): each for name, each in self.missing.items()}.get(loose(column), ())

    def require_only(self, source: str, *apply: str) -> None:
        """An option that would do nothing is a sign of a mistake."""
        names = ("decimal", "encoding", "header", "separator", "sheet")
        if idle := [f"{x}=" for x in names if x not in apply and getattr(self, x) is not None]:
            raise OptionError(f"{listed(idle)} does not apply to {source}.")


def _codes_by_column(missing: Any) -> tuple[str, ...] | dict[str, tuple[str, ...]]:
    """A Series that is labelled by columns says what a dictionary does."""
    is_labelled = isinstance(missing, pd.Series) and missing.index.inferred_type == "string"
    if not (is_labelled or isinstance(missing, Mapping)):
        return as_codes(missing)
    by_column: dict[str, tuple[str, ...]] = {}
    for name, codes in missing.items():
        by_column[str(name)] = by_column.get(str(name), ()) + as_codes(codes)
    return by_column
