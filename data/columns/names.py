"""Column names, which people type in any letter case and with any spacing."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

# NUL, the soft hyphen, zero-width spaces and joiners, marks of direction and of byte order.
_UNSEEN = "\x00\xad\u200b\u200c\u200d\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\ufeff"
_INVISIBLE = re.compile(f"[{_UNSEEN}]")
SPACES = _UNSEEN + "".join(filter(str.isspace, map(chr, range(0x3001))))
"""All that ``tidy`` takes from the ends of a text."""


def tidy(text: str) -> str:
    """Without stray or invisible spaces, and with each accent stored one way."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def loose(name: object) -> str:
    """What ``Price Soda``, ``PRICE_SODA`` and R's ``price.soda`` have in common."""
    return re.sub(r"[ _.]+", "_", tidy(str(name)).casefold())


def respellings(wanted: Iterable[str], available: Iterable[Any]) -> dict[Any, str]:
    """For each wanted name that is absent, the one other column that is spelt nearly so."""
    names = dict.fromkeys(available)
    asked = dict.fromkeys(wanted)
    absent = [name for name in asked if name not in names]
    alike: dict[str, list[Any]] = {}
    for name in names if absent else ():
        alike.setdefault(loose(name), []).append(name)
    found: dict[Any, str] = {}
    for name in absent:
        if len(near := alike.get(loose(name), [])) == 1 and near[0] not in asked:
            found.setdefault(near[0], name)
    return found


class Columns(dict[str, Any]):
    """Variables by name, where a name in another letter case or spacing does as well.

    The columns that a formula reads answer only to its own spelling. Under two, a counterfactual
    would move one and leave the other.
    """

    def __init__(self, variables: Mapping[Any, Any], in_formula: Iterable[str] = ()) -> None:
        self._in_formula = set(spelt := list(in_formula))
        self.respelt = respellings(spelt, variables)
        super().__init__({self.respelt.get(name, name): x for name, x in variables.items()})

    def spelling(self, name: Any) -> str | None:
        if super().__contains__(name):
            return name
        near = next(iter(respellings([name], self)), None) if isinstance(name, str) else None
        return None if near in self._in_formula else near

    def __contains__(self, name: object) -> bool:
        return self.spelling(name) is not None

    def __missing__(self, name: str) -> Any:
        if (near := self.spelling(name)) is None:
            raise KeyError(name)
        return self[near]
