"""What Hicksian raises and warns, and the words its messages share."""

import difflib
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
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

    @property
    def note(self) -> str:
        """The message as one of the kinds in ``hx.notes``, with its facts."""
        return self.args[0]


class DataWarning(HicksianWarning):
    """Some of the data were set aside or filled in."""


class IdentificationWarning(HicksianWarning):
    """The estimate rests on little information, or lies on a boundary."""


class ConvergenceWarning(HicksianWarning):
    """The draws may not represent the distribution that they stand for."""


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


def require_weights(weights: object) -> None:
    if not isinstance(weights, str | None):
        raise OptionError(f"weights must be the name of a column, not a {type(weights).__name__}.")


def require_column_names(**given: object) -> None:
    """Each of these arguments names one column, or is None."""
    for argument, name in given.items():
        if name is not None and (not isinstance(name, Hashable) or isinstance(name, tuple)):
            raise OptionError(
                f"{argument}= takes the name of one column, not a {type(name).__name__}. If "
                "several columns identify it together, join them into one first."
            )
