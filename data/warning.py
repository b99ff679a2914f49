"""Giving a note as a Python warning, or collecting it instead."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from .errors import HicksianWarning
from .notes import Note

Kind = TypeVar("Kind", bound=Note)
Ignored = type[HicksianWarning] | tuple[type[HicksianWarning], ...]
_collected: ContextVar[tuple[list[Note], Ignored] | None] = ContextVar("collected", default=None)


@contextmanager
def collecting_warnings(ignore: Ignored = ()) -> Iterator[list[Note]]:
    """Gather Hicksian's warnings instead of giving them, but for the categories to ``ignore``.

    Unlike a filter, it is safe in threads.
    """
    notes: list[Note] = []
    token = _collected.set((notes, ignore))
    try:
        yield notes
    finally:
        _collected.reset(token)


@contextmanager
def keeping_warning_filters() -> Iterator[None]:
    """Around work on several threads. pandas sets filters for a moment and then puts the old ones
    back, and two threads that overlap in this leave an "ignore" in place for good."""
    with warnings.catch_warnings():
        yield


def warn(note: Kind) -> Kind:
    """Warn at the user's own line, unless the note is a mere remark. Returns it, to be kept."""
    if note.category is None:
        return note
    if (collecting := _collected.get()) is not None:
        notes, ignored = collecting
        if not issubclass(note.category, ignored):
            notes.append(note)
        return note
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "hicksian":
        frame = frame.f_back
        level += 1
    warnings.warn(note.category(note), stacklevel=level)
    return note
