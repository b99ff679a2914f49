"""One seed reaches every random step, and each step has a stream of its own."""

import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ...data.errors import require_count

Seed = int | np.random.Generator | None


_inherited: ContextVar[np.random.Generator | None] = ContextVar("inherited", default=None)


@contextmanager
def inheriting(seed: int) -> Iterator[None]:
    """Steps inside that are given no seed take theirs from this one."""
    token = _inherited.set(stream(seed, "inherited"))
    try:
        yield
    finally:
        _inherited.reset(token)


def resolve(seed: Seed) -> int:
    """A whole number to record, so that even an unseeded run can be repeated."""
    if seed is None and (seed := _inherited.get()) is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    require_count("seed", seed, least=0)
    return int(seed)


def stream(seed: int, purpose: str, *position: int) -> np.random.Generator:
    """The generator that ``SeedSequence.spawn`` gives at this place in the tree of work.

    A piece of work is named by its position, never by who runs it or when, which is why results
    do not depend on the number of workers.
    """
    key = (zlib.crc32(purpose.encode()), *position)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def own_order(*keys: np.ndarray) -> np.ndarray:
    """Units sorted by numbers of their own, the last first. A random draw in that order depends on
    neither their labels nor the units of measurement."""
    return np.lexsort([np.round(key / (np.abs(key).max() or 1), 10) for key in keys])
