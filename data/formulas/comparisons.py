"""Comparisons in a formula: with a label or its code, and never of text with a number."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.labels import tidy_label
from ..columns.periods import label
from ..columns.precision import narrow_type, sample_of
from ..errors import FormulaError, listed
from ..notes import SuspectValues
from ..warning import warn
from .arithmetic import calculate, kind_of, number

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
"""By the names of Python's syntax tree."""
_MIRRORED = {"Lt": "Gt", "LtE": "GtE", "Gt": "Lt", "GtE": "LtE"}
COMPARISONS = (*_OPERATIONS, "In", "NotIn")


@dataclass
class Coding:
    """What the values of one column stand for."""

    name: str
    variable: xr.Variable
    notes: list[str] = field(default_factory=list)
    """Where a warning is kept."""

    def __post_init__(self) -> None:
        self.declared = [label(x) for x in np.atleast_1d(self.variable.attrs.get("levels", []))]
        self.codes = dict(zip(self.declared, self.variable.attrs.get("codes", ()), strict=False))
        self.is_text = self.variable.dtype.kind not in "biuf"

    @cached_property
    def labels(self) -> list[str]:
        """Those of all the panel's rows, whether the model uses them or not."""
        present = pd.Series(self.variable.values).dropna().unique() if self.is_text else []
        return list(dict.fromkeys([*self.declared, *map(label, present)]))

    def _numbered(self) -> dict[str, Any]:
        """The number behind each label: its code, or the number that it spells."""
        if self.codes:
            return self.codes
        spelt = {name: _spelt_number(name) for name in self.labels}
        return {} if None in spelt.values() else spelt

    def _described(self) -> str:
        if self.codes:
            return listed(f"{label(code)} ({name!r})" for name, code in self.codes.items())
        return listed(map(repr, self.labels))

    def level(self, given: Any) -> Any:
        """A label or a code, as the column holds it."""
        if isinstance(given, list | tuple):
            return [self.level(each) for each in given]
        if not self.is_text:
            return self._as_stored(given)
        if isinstance(given, str):
            spellings = [given, tidy_label(given)]
        else:
            spellings = [name for name, code in self._numbered().items() if code == given]
            spellings += [] if self.codes else [label(given)]
        for name in spellings:
            if name in self.labels:
                return name
        message = f"{self.name} is never {given!r}. Its labels are {self._described()}."
        if self.declared or not isinstance(given, str) or self._nearly_has(given):
            raise FormulaError(message)
        # Plain text does not remember the labels of rows that were set aside.
        if message not in self.notes:
            self.notes.append(warn(SuspectValues(message, self.name)))
        return given

    def _nearly_has(self, given: str) -> bool:
        return given.strip().casefold() in (name.strip().casefold() for name in self.labels)

    def _as_stored(self, given: Any) -> Any:
        """A constant beside numbers. A float32 price of 1.99 is 1.9900000095, and equals 1.99."""
        if isinstance(given, str):
            if given not in self.codes:
                raise FormulaError(
                    f"{self.name} holds numbers, and has no label {given!r}. Compare it with a "
                    "number, without quotes."
                )
            return self.codes[given]
        if isinstance(given, float) and self.variable.dtype.kind == "f":
            values = self.variable.values
            if kind := narrow_type(values[sample_of(len(values))].astype(float)):
                return float(kind(given))
        return given

    def numbers(self, values: Any) -> np.ndarray:
        """The codes behind a column of labels."""
        numbered = self._numbered()
        names = pd.Categorical(values)
        if not numbered or any(name not in numbered for name in names.categories):
            raise FormulaError(
                f"{self.name} holds labels without codes ({self._described()}), so it has no "
                f"order and equals no number. Use ==, != or `{self.name} in [...]` with labels."
            )
        return np.array([numbered[name] for name in names.categories])[names.codes]

    def compare(self, values: Any, name: str, constant: Any) -> Any:
        if name in ("In", "NotIn"):
            wanted = constant if isinstance(constant, list | tuple | set) else [constant]
            found = [np.asarray(values == self.level(each)) for each in wanted]
            return _like(values, np.any([np.zeros(len(values), bool), *found], 0) == (name == "In"))
        if name in ("Eq", "NotEq") or not self.is_text:
            return _OPERATIONS[name](values, self.level(constant))
        codes = self.numbers(values)
        if isinstance(constant, str):
            constant = self.numbers([self.level(constant)])[0]
        return _like(values, _OPERATIONS[name](codes, constant))


def _spelt_number(text: str) -> float | None:
    if text in ("False", "True"):
        return text == "True"
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        return None


def _like(column: Any, values: Any) -> Any:
    """Keep a Series a Series, for whatever the formula does next."""
    return pd.Series(values, column.index) if isinstance(column, pd.Series) else values


def _is_constant(value: object) -> bool:
    return np.isscalar(value) or isinstance(value, list | tuple | set)


def _is_text(values: Any) -> bool:
    if isinstance(values, list | tuple | set):
        return any(map(_is_text, values))
    if kind_of(values) != "O":
        return kind_of(values) in "US"
    return pd.api.types.infer_dtype(np.atleast_1d(np.asarray(values))) == "string"


def compare(
    left: Any, name: str, right: Any, of_left: Coding | None, of_right: Coding | None
) -> Any:
    """Each side comes with its coding if it is a column as it stands."""
    if isinstance(right, range):
        right = list(right)
    if of_left and _is_constant(right):
        return of_left.compare(left, name, right)
    if name in ("In", "NotIn"):
        _require_alike(left, right)
        return _like(left, np.isin(left, list(right), invert=name == "NotIn"))
    if of_right and _is_constant(left):
        return of_right.compare(right, _MIRRORED.get(name, name), left)
    column = left if isinstance(left, pd.Series) else right
    if name in ("Eq", "NotEq") and _is_text(left) and _is_text(right):
        if of_left and of_right and not {*of_left.labels} & {*of_right.labels}:
            raise FormulaError(f"{of_left.name} and {of_right.name} have no label in common.")
        return _like(column, _OPERATIONS[name](np.asarray(left), np.asarray(right)))
    if of_left and of_left.is_text:
        left = of_left.numbers(left)
    if of_right and of_right.is_text:
        right = of_right.numbers(right)
    _require_alike(left, right)
    return _like(column, _OPERATIONS[name](left, right))


def _require_alike(left: Any, right: Any) -> None:
    if _is_text(left) != _is_text(right):
        raise FormulaError("The formula compares text with a number, and they are never equal.")


def _comparison(name: str) -> Callable[..., Any]:
    def method(self: "Argument", other: Any) -> Any:
        plain = pd.Series(other) if isinstance(other, Argument) else other
        coding = other.coding if isinstance(other, Argument) else None
        if self.coding is None or not (self.coding.is_text or _is_constant(other)):
            theirs = pd.Series.isin if name == "In" else _OPERATIONS[name]
            return Argument(theirs(pd.Series(self), plain))
        return Argument(compare(pd.Series(self), name, plain, self.coding, coding))

    return method


def _sum(name: str, mirrored: bool = False) -> Callable[..., Any]:
    def method(self: "Argument", other: Any) -> Any:
        plain = pd.Series(other) if isinstance(other, Argument) else other
        left, right = (plain, pd.Series(self)) if mirrored else (pd.Series(self), plain)
        result = calculate(left, name, right)
        return Argument(result) if isinstance(result, pd.Series) else result

    return method


class Argument(pd.Series):
    """A column as the user's own function gets it: it adds and compares as in a formula."""

    _internal_names_set = pd.Series._internal_names_set | {"coding"}  # noqa: SLF001
    coding: Coding | None = None

    @classmethod
    def of(cls, values: Any, coding: Coding | None) -> Any:
        if not isinstance(values, pd.Series):
            return values
        argument = cls(values)
        argument.coding = coding
        return argument

    @property
    def _constructor(self) -> type["Argument"]:
        return Argument

    __eq__ = eq = _comparison("Eq")
    __ne__ = ne = _comparison("NotEq")
    __lt__ = lt = _comparison("Lt")
    __le__ = le = _comparison("LtE")
    __gt__ = gt = _comparison("Gt")
    __ge__ = ge = _comparison("GtE")
    isin = _comparison("In")
    __add__ = __iadd__ = _sum("Add")
    __sub__ = __isub__ = _sum("Sub")
    __pow__ = _sum("Pow")
    __radd__ = _sum("Add", mirrored=True)
    __rsub__ = _sum("Sub", mirrored=True)

    def __neg__(self) -> Any:
        return Argument(-number(pd.Series(self)))
