"""Searches from many random starts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ...data.errors import (
    IdentificationError,
    OptionError,
    counted,
    require_count,
)
from ...data.notes import FailedRuns, UnfinishedSearch
from ...data.warning import warn
from .parallel import Executor, parallel_map
from .seeds import Seed, resolve, stream

Solution = TypeVar("Solution")


@dataclass(frozen=True)
class Search(Generic[Solution]):
    """The best solution and its value; every start's value, and how many were as good."""

    best: Solution
    value: float
    values: np.ndarray
    reached: int
    seed: int


def multi_start(
    search: Callable[[np.random.Generator], tuple[float, Solution]],
    starts: int = 20,
    seed: Seed = None,
    *,
    tolerance: float = 1e-8,
    processes: bool = True,
    workers: int | None = None,
    executor: Executor = None,
) -> Search[Solution]:
    """Minimise from many starts.

    Parameters
    ----------
    search : callable
        From a random generator to a value and its solution.
    starts : int
        How many times to search.
    seed : int or numpy.random.Generator, optional
        The source of all randomness.
    tolerance : float
        A value this near to the least, relative to its size or to one, has reached it.
    processes : bool
        False uses threads, which start at once and suit a search inside compiled code.
    workers : int, optional
        How many cores to use; by default all.
    executor : dask.distributed.Client, optional
        A cluster to use instead.

    Returns
    -------
    Search
        The ``best`` solution and its ``value``, every start's ``values``, how many ``reached`` the
        best, and the ``seed``.
    """
    require_count("starts", starts)
    seed = resolve(seed)

    def from_start(start: int) -> tuple[float, Any]:
        try:
            ended = search(stream(seed, "start", start))
        except (ArithmeticError, np.linalg.LinAlgError):
            return np.nan, None
        if not isinstance(ended, tuple) or len(ended) != 2:
            raise OptionError("search must return (value, solution), such as (found.fun, found.x).")
        return ended

    found = parallel_map(
        from_start,
        range(starts),
        workers,
        executor,
        processes=processes,
        label="Starts",
    )
    values = np.array([value for value, _ in found], dtype=float)
    finite = np.isfinite(values)
    if not finite.any():
        raise IdentificationError(f"None of {counted(starts, 'start')} ended on a finite value.")
    if not finite.all():
        warn(
            FailedRuns(
                f"{np.sum(~finite)} of {starts} starts broke down, or had no finite value.",
                int(np.sum(~finite)),
            )
        )
    best = int(np.where(finite, values, np.inf).argmin())
    reached = int(np.sum(values[finite] <= values[best] + tolerance * max(abs(values[best]), 1)))
    if reached == 1 < starts:
        warn(
            UnfinishedSearch(
                "Only one start reached the best value, so more may find a better.", starts
            )
        )
    return Search(found[best][1], float(values[best]), values, reached, seed)
