"""What the commands share: printing users' text as it is, and one clear line for a mistake."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer
import xarray as xr
from rich.console import Console

import hicksian as hx
from hicksian.data.files.options import ReadOptions

_COLUMNS = ("price", "quantity", "expenditure", "region", "group")
_KEYWORDS = (*ReadOptions.__annotations__, *_COLUMNS, "period", "window", "penalty")


def console(stderr: bool = False) -> Console:
    """Users' names are never read as markup."""
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


@contextmanager
def reporting_mistakes() -> Iterator[list[str]]:
    """Exit with the message of any error of ours. Afterwards the list holds the warnings."""
    notes: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hx.HicksianWarning)
        try:
            yield notes
        except hx.HicksianError as error:
            complain(str(error))
            raise typer.Exit(1) from error
        except MemoryError as error:
            complain(f"This needs more memory than is free. {error}")
            raise typer.Exit(1) from error
    notes += dict.fromkeys(str(warning.message) for warning in caught)


def complain(message: str) -> None:
    console(stderr=True).print(f"Error: {_in_flags(message)}", soft_wrap=True)


def remark_on(data: xr.Dataset, warned: list[str]) -> None:
    """What was assumed in reading, and the warnings. On standard error, they stay out of a pipe."""
    assumed = data.attrs.get("notes", "")
    for message in warned:
        assumed = assumed.replace(message, "")
    for note in filter(str.strip, [assumed, *warned]):
        console(stderr=True).print(f"Note: {_in_flags(note)}", soft_wrap=True)


def _in_flags(message: str) -> str:
    """On one line, and with the library's keywords as the command's options."""

    def as_flag(match: re.Match[str]) -> str:
        flag = "--" + match["keyword"].replace("_", "-")
        return f"{flag} {match['value']}" if match["value"] else flag

    keyword = rf"\b(?P<keyword>{'|'.join(_KEYWORDS)})=(?P<value>'[^']*'|\d[\d.]*\b)?"
    message = re.sub(keyword, as_flag, " ".join(message.split()))
    return re.sub(r"[\x00-\x1f\x7f]", "?", message)


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
