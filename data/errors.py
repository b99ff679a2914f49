"""What Hicksian raises and warns, and the words its messages share."""

import difflib
import inspect
import math
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any

import numpy as np


class HicksianError(Exception):
    """The base of every error that Hicksian raises on purpose."""


class DataError(HicksianError, ValueError):
    """The data cannot be used as they are."""


class NoRowsLeft(DataError):
    """Every row lacks something. ``dropped`` counts them by reason."""

    dropped: dict[str, int]


class FormulaError(DataError):
    """A formula cannot be read, or cannot be evaluated on these data."""


class IdentificationError(HicksianError, ValueError):
    """The data or the model cannot tell the answer to this question."""


class OptionError(HicksianError, ValueError):
    """An argument has a value that the function does not take."""


class TooLargeError(HicksianError, ValueError):
    """A request cannot fit in this machine's memory."""


class StorageError(HicksianError):
    """A result cannot be saved or loaded, or lacks what was left out of its file."""


class HicksianWarning(UserWarning):
    """The base of every warning that Hicksian gives."""


class DataWarning(HicksianWarning):
    """Some of the data were set aside or filled in."""


class IdentificationWarning(HicksianWarning):
    """The estimate rests on little information, or lies on a boundary."""


class ConvergenceWarning(HicksianWarning):
    """The draws may not represent the distribution that they stand for."""


Ignored = type[HicksianWarning] | tuple[type[HicksianWarning], ...]
_collected: ContextVar[tuple[list[str], Ignored] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings(ignore: Ignored = ()) -> Iterator[list[str]]:
    """Gather Hicksian's warnings instead of giving them, but for the categories to ``ignore``.

    Unlike a filter, it is safe in threads.
    """
    messages: list[str] = []
    token = _collected.set((messages, ignore))
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str, category: type[HicksianWarning] = DataWarning) -> str:
    """Warn at the user's own line, and return the message so that a result can keep it."""
    if (collecting := _collected.get()) is not None:
        messages, ignored = collecting
        if not issubclass(category, ignored):
            messages.append(message)
        return message
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "hicksian":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
    return message


def counted(number: int, noun: str) -> str:
    """``1 row``, ``2,017 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[object], most: int = 12) -> str:
    """Join names with commas, cutting a long list short."""
    words = [str(name) for name in names]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def require_columns(wanted: Iterable[str], available: Iterable[object]) -> None:
    """Name every absent column, with its nearest spelling."""
    names = [str(name) for name in available]
    by_lower_case = {name.lower(): name for name in names}
    absent = []
    for name in dict.fromkeys(wanted):
        if name not in names and not (isinstance(available, Mapping) and name in available):
            close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=0.8)
            hint = f" (did you mean {by_lower_case[close[0]]!r}?)" if close else ""
            absent.append(f"{name!r}{hint}")
    if absent:
        raise DataError(
            f"The data have no column {listed(absent)}. They have: {listed(names, 40)}."
        )


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise OptionError(f"{name}={value!r} is unknown. Choose from {listed(map(repr, choices))}.")


def chosen_options(
    method: str, given: Mapping[str, Any], defaults: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """The method's defaults, replaced by the options that are not None."""
    require_choice("method", method, defaults)
    given = {name: value for name, value in given.items() if value is not None}
    if unused := given.keys() - defaults[method].keys():
        raise OptionError(
            f"method={method!r} takes {listed(defaults[method])}, but not {listed(sorted(unused))}."
        )
    return {**defaults[method], **given}


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def is_number(value: object) -> bool:
    """Whether this is one finite number (True and False are not)."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {value!r}.")


def candidate_counts(name: str, given: Any) -> list[int]:
    """One whole number, or several to choose from, as a sorted list."""
    several = isinstance(given, range | list | tuple | np.ndarray) and len(given) > 0
    if several and len(given) > 1000:
        raise OptionError(
            f"{name} offers {len(given):,} counts to choose from. Give 1,000 or fewer."
        )
    for count in given if several else [given]:
        require_count(name, count)
    return sorted(set(map(int, given if several else [given])))
