"""What the commands share: printing users' text as it is, and one clear line for a mistake."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import typer
from rich.console import Console

import hicksian as hx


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
            console(stderr=True).print(f"Error: {error}", soft_wrap=True)
            raise typer.Exit(1) from error
    notes += dict.fromkeys(str(warning.message) for warning in caught)


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
