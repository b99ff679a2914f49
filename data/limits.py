"""Requests that cannot fit in memory are refused before they start. docs/limits.md lists them."""

from functools import cache
from pathlib import Path

from .errors import TooLargeError

MOST_TERMS = 10_000
"""Columns of a formula. Every family forms their square, which is then 0.8 GB."""
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


@cache
def memory() -> int:
    """Bytes that the machine has, or the container that we run in."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in map(Path, _CONTAINER_LIMITS):
        try:
            limits.append(int(path.read_text()))
        except (OSError, ValueError):  # no container, or no limit
            continue
    return min(limits)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """``numbers`` counts the eight-byte values that must be held at once."""
    if 8 * numbers > memory():
        raise TooLargeError(
            f"{what} would take about {8 * numbers / 1e9:,.1f} GB, and this machine has "
            f"{memory() / 1e9:,.1f} GB. {remedy}"
        )


def require_few_terms(count: int, formula: str) -> None:
    if count > MOST_TERMS:
        shown = formula if len(formula) < 120 else f"{formula[:100]} …"
        size = f"{count:,}" if count < 10**18 else "more than 10^18"
        raise TooLargeError(
            f"{shown.strip()} expands to as many as {size} columns, and the limit is "
            f"{MOST_TERMS:,}. Use fewer interactions, or categories with fewer levels."
        )
