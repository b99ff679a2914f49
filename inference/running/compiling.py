"""Numba's compiler, as every fast loop uses it. Numba is slow to import, so import this late."""

from collections.abc import Callable
from typing import Any

import numba


def compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """A decorator that compiles a function, and keeps its machine code on disk if it can."""

    def compiled(function: Callable[..., Any]) -> Any:
        settings = {"nogil": True, "error_model": "numpy", **options}
        try:
            return numba.njit(cache=True, **settings)(function)
        except RuntimeError:
            # Numba found no folder to write to. Compiling in each process only costs time.
            return numba.njit(**settings)(function)

    return compiled
