"""PyMC, nutpie and ArviZ, loaded when they are first needed. The other two may load ArviZ."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

RETRIES = 3


@contextmanager
def without_irrelevant_notices() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        # About PyTensor's C back end; nutpie compiles with Numba, which brings its own BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        warnings.filterwarnings("ignore", ".*(Cannot cache compiled|is faster on contiguous)")
        yield


@cache
def arviz() -> Any:
    """ArviZ 0.23 writes a file at its first import of each day, under one temporary name. Of
    workers that start together all but one may fail there, and then find the file written."""
    with without_irrelevant_notices():
        for _ in range(RETRIES):
            with suppress(OSError):
                return importlib.import_module("arviz")
        return importlib.import_module("arviz")


def pymc() -> Any:
    arviz()
    return importlib.import_module("pymc")


def nutpie() -> Any:
    arviz()
    return importlib.import_module("nutpie")
