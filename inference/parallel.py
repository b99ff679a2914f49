"""The one place where work is spread over cores."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from ..data.errors import require_count

Item = TypeVar("Item")
Output = TypeVar("Output")


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _native_threads() -> ThreadpoolController:
    return ThreadpoolController()


def parallel_map(
    function: Callable[[Item], Output], items: Iterable[Item], workers: int | None = None
) -> list[Output]:
    """``[function(item) for item in items]``, on threads: NumPy releases the interpreter."""
    if workers is not None:
        require_count("workers", workers)
    items = list(items)
    workers = min(workers or available_cores(), len(items))
    # One BLAS thread a task avoids oversubscription, and fixes the order of every sum.
    with _native_threads().limit(limits=1, user_api="blas"):
        if workers <= 1:
            return [function(item) for item in items]
        with ThreadPoolExecutor(workers) as pool:
            return list(pool.map(function, items))


def slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into pieces of ``size``."""
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
