"""Arithmetic as a person means it: true plus true is two, and whole numbers do not overflow."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import FormulaError

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
    "Pow": operator.pow,
    "BitAnd": operator.and_,
    "BitOr": operator.or_,
    "BitXor": operator.xor,
    "LShift": operator.lshift,
    "RShift": operator.rshift,
    "MatMult": operator.matmul,
}
"""By the names of Python's syntax tree."""
_LOGICAL = ("BitAnd", "BitOr", "BitXor")
_GROWING = ("Add", "Sub", "Mult", "Pow")
CARET = "In a formula's arithmetic, ^ is not a power. Write **, as in I(x ** 2)."


def kind_of(values: Any) -> str:
    """NumPy's letter for the type of a column or of a constant."""
    return values.dtype.kind if hasattr(values, "dtype") else np.asarray(values).dtype.kind


def widened(values: Any) -> Any:
    """Numbers in 64 bits, and with a sign wherever they fit."""
    dtype = getattr(values, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype in (np.float64, np.int64):
        return values
    if dtype.kind == "f":
        return values.astype(float)
    if dtype.kind in "iu" and np.all(values <= np.iinfo(np.int64).max):
        return values.astype(np.int64)
    return values


def number(values: Any) -> Any:
    """True and false as one and zero."""
    if hasattr(values, "astype") and kind_of(values) == "b":
        return values.astype(np.int64)
    return widened(values)


def negation(values: Any) -> Any:
    """``~``, which would turn the whole number 1 into -2."""
    if kind_of(values) not in "biuf" or not np.all((values == 0) | (values == 1)):
        raise FormulaError("~ needs true or false. Put a comparison in brackets: ~(x > 0).")
    return values == 0


def calculate(result: Any, *steps: Any) -> Any:
    """From left to right: ``calculate(a, "Add", b, "Sub", c)``."""
    for name, operand in zip(steps[::2], steps[1::2], strict=True):
        result = _apply(name, result, operand)
    return result


def _apply(name: str, left: Any, right: Any) -> Any:
    operation = _OPERATIONS[name]
    both_flags = kind_of(left) == kind_of(right) == "b"
    if name == "BitXor" and not both_flags:
        raise FormulaError(CARET)
    if name in _LOGICAL and "f" in (kind_of(left), kind_of(right)):
        raise FormulaError(
            "& and | need true or false on both sides. Put each comparison in brackets, and "
            "compare a column of ones and zeros with 1: (x > 2) & (display == 1)."
        )
    if name in _LOGICAL or (name == "Mult" and both_flags):
        return operation(left, right)
    left = number(left)
    right = number(right)
    is_whole = all(isinstance(side, int) or kind_of(side) in "iu" for side in (left, right))
    if name in _GROWING and is_whole and (np.ndim(left) or np.ndim(right)):
        # Whole numbers stay whole while they fit: they label categories, and identify.
        inexact = operation(left * 1.0, right * 1.0)
        fits = all(kind_of(side) == "i" for side in (left, right))
        if not fits or np.any(np.abs(inexact) >= 2.0**63) or (name == "Pow" and np.any(right < 0)):
            return inexact
    return operation(left, right)
