"""PyMC, PyTensor, nutpie and ArviZ, loaded when they are first needed, with or without a home
folder to write to."""

import atexit
import importlib
import os
import shlex
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

Model = Any
"""A ``pm.Model``. PyMC is not imported until it is needed, and its generations differ in types."""
Tensor = Any
"""A PyTensor variable, or an array where the same code serves both."""

RETRIES = 3
_ONE_THREAD = threading.RLock()
"""Filters and the environment are the whole process's. Two threads that each changed them and put
them back could leave the other's change in place."""


@contextmanager
def without_irrelevant_notices() -> Iterator[None]:
    with _ONE_THREAD, warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        # About PyTensor's C back end; nutpie compiles with Numba, which brings its own BLAS.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS", UserWarning)
        warnings.filterwarnings("ignore", ".*(Cannot cache compiled|is faster on contiguous)")
        yield


@cache
def arviz() -> ModuleType:
    """ArviZ 0.23 writes a file at its first import of each day, under one temporary name. Of
    workers that start together all but one may fail there, and then find the file written."""
    with without_irrelevant_notices():
        for _ in range(RETRIES):
            with suppress(OSError):
                return importlib.import_module("arviz")
        # It was no race: the user's cache folder cannot be written to.
        with _environment("XDG_CACHE_HOME", _temporary_cache()):
            return importlib.import_module("arviz")


@cache
def pytensor() -> ModuleType:
    """PyTensor needs a folder to compile in, and cannot be imported again once it has failed."""
    if "pytensor" in sys.modules or _pytensor_has_a_folder():
        return importlib.import_module("pytensor")
    folder = shlex.quote(_temporary_cache())
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
    with _environment("PYTENSOR_FLAGS", flags):
        return importlib.import_module("pytensor")


def tensor() -> ModuleType:
    pytensor()
    return importlib.import_module("pytensor.tensor")


def pymc() -> ModuleType:
    arviz()
    pytensor()
    return importlib.import_module("pymc")


def nutpie() -> ModuleType:
    arviz()
    pytensor()
    return importlib.import_module("nutpie")


def _pytensor_has_a_folder() -> bool:
    """Whether the user chose one, or else its usual one can be written to."""
    settings = os.environ.get("PYTENSOR_FLAGS", "")
    for file in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError, RuntimeError):
            settings += Path(file).expanduser().read_text(errors="replace")
    if "base_compiledir" in settings or sys.platform == "win32":
        return True
    try:
        usual = Path.home() / ".pytensor"
        usual.mkdir(exist_ok=True)
        tempfile.TemporaryFile(dir=usual).close()
    except (OSError, RuntimeError):
        return False
    return True


@cache
def _temporary_cache() -> str:
    """Private to this process, because compiled code is loaded from it."""
    folder = tempfile.mkdtemp(prefix="hicksian-cache-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def _environment(name: str, value: str) -> Iterator[None]:
    with _ONE_THREAD:
        before = os.environ.get(name)
        os.environ[name] = value
        try:
            yield
        finally:
            if before is None:
                del os.environ[name]
            else:
                os.environ[name] = before
