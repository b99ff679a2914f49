"""One replication of a Monte Carlo study: draw data, and run every estimator on them."""

import copy
import inspect
import itertools
import time
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from types import CodeType, FunctionType
from typing import Any

import numpy as np
import xarray as xr

from ..data.errors import OptionError, listed
from ..data.notes import Note
from ..data.warning import collecting_warnings
from ..inference.families.family import Family
from ..inference.labelled.flat import flatten, labels
from ..inference.results.netcdf import UNWRITABLE
from ..inference.results.result import Result
from ..inference.running.seeds import inheriting, resolve, stream

COLUMNS = ("estimate", "std_error", "lower", "upper", "truth")
LONGEST_MESSAGE = 2000
"""Characters. An error may quote a whole data set, and a study keeps one for each failed run."""


@dataclass(frozen=True)
class Outcome:
    """What one estimator did with one data set. ``rows`` has the COLUMNS of each quantity."""

    rows: dict[str, list[float]] = field(default_factory=dict)
    seconds: float = np.nan
    failure: str = ""
    warning: str = ""


@dataclass(frozen=True)
class Plan:
    designs: dict[str, Callable[..., object]]
    settings: dict[str, list[Any]]
    """For each argument of the grid, its value in each design."""
    estimators: dict[str, Callable[..., object]]
    seed: int
    level: float

    def replicate(self, task: tuple[str, int]) -> dict[str, Outcome]:
        """Seeds follow names, so adding a design or an estimator changes no other's numbers."""
        design, number = task

        def seed_for(*names: str) -> int:
            keys = (zlib.crc32(name.encode()) for name in names)
            return resolve(stream(self.seed, "study", number, *keys))

        try:
            with collecting_warnings() as warned, inheriting(seed_for(design)):
                drawn = self.designs[design](seed=seed_for(design))
        except Exception as error:
            return dict.fromkeys(
                self.estimators, Outcome(failure=f"In the design, {_named(error)}")
            )
        if not isinstance(drawn, tuple) or len(drawn) != 2:
            raise OptionError(f"A design must return (data, truth), not a {type(drawn).__name__}.")
        data, truth = drawn
        # Each gets a copy, so that one which edits its data cannot change another's numbers.
        found = {
            name: _attempt(
                estimator, copy.deepcopy(data), truth, seed_for(design, name), self.level, warned
            )
            for name, estimator in self.estimators.items()
        }
        if isinstance(truth, dict) and not any(outcome.failure for outcome in found.values()):
            matched = {name for outcome in found.values() for name in outcome.rows}
            every = _true_values(truth, {str(name).partition("[")[0] for name in truth})
            if unmatched := [name for name in every if name not in matched]:
                remark = f" No estimator gives {listed(unmatched)}, which the truth has."
                found = {
                    n: replace(o, warning=(o.warning + remark).strip()) for n, o in found.items()
                }
        return found

    @property
    def fingerprint(self) -> int:
        """It changes with the functions' code, and with the plain values that they refer to."""
        functions = [*self.designs.values(), *self.estimators.values()]
        return zlib.crc32(repr([_described(function, 4) for function in functions]).encode())


def _described(value: Any, depth: int) -> object:
    if isinstance(value, partial):
        return [
            _described(part, depth) for part in (value.func, *value.args, *value.keywords.values())
        ]
    if isinstance(value, CodeType):
        return [
            value.co_code,
            value.co_names,
            [_described(part, depth) for part in value.co_consts],
        ]
    if isinstance(value, FunctionType) and depth:
        around = inspect.getclosurevars(value)
        used = [*(value.__defaults__ or ()), *around.nonlocals.values(), *around.globals.values()]
        return [_described(value.__code__, 0), [_described(part, depth - 1) for part in used]]
    return value if isinstance(value, int | float | str) else None


def _named(error: Exception) -> str:
    try:
        message = str(error)
    except Exception:  # the user's class may fail even here
        message = "(its message cannot be shown)"
    if len(message) > LONGEST_MESSAGE:
        message = f"{message[:LONGEST_MESSAGE]}... ({len(message):,} characters in all)"
    return _printable(f"{type(error).__name__}: {message}")


def _printable(text: str) -> str:
    """With escapes for the characters that a table, a terminal or a file could not take."""
    return UNWRITABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def _attempt(
    estimator: Callable[..., object],
    data: object,
    truth: Any,
    seed: int,
    level: float,
    warned: list[Note],
) -> Outcome:
    options = {"seed": seed} if "seed" in inspect.signature(estimator).parameters else {}
    start = time.perf_counter()
    try:
        with collecting_warnings() as messages, inheriting(seed):
            found = estimator(data, **options)
    except Exception as error:  # a user's estimator may raise anything; it is counted and shown
        return Outcome(seconds=time.perf_counter() - start, failure=_named(error))
    seconds = time.perf_counter() - start
    rows = _rows(found, truth, level, messages)
    for column, what in ((0, "estimate of"), (-1, "truth for")):
        if lacking := [name for name, row in rows.items() if not np.isfinite(row[column])]:
            return Outcome(seconds=seconds, failure=f"No finite {what} {listed(lacking)}.")
    if lacking := [name for name, row in rows.items() if np.isnan(row[2:4]).any()]:
        messages.append(Note(f"No interval for {listed(lacking)}, which counts as not covering."))
    return Outcome(rows, seconds, warning=_printable(" ".join(dict.fromkeys([*warned, *messages]))))


def _rows(found: Any, truth: Any, level: float, remarks: list[Note]) -> dict[str, list[float]]:
    """The quantities that have a truth. A mismatch is the caller's mistake, and stops the study."""
    results = found if isinstance(found, Mapping) else {"effect": found}
    if not isinstance(truth, Mapping):
        raise OptionError("The truth must be a Dataset, or a dictionary such as {'coef[x]': 1.0}.")
    rows = {}
    offered = []
    for key, result in results.items():
        if not isinstance(result, Result):
            raise OptionError(
                f"An estimator must return a Result, or a dictionary of them, "
                f"not a {type(result).__name__}."
            )
        rename = {"effect": str(key)} if "effect" in result.estimate else {}
        names = labels(result.estimate.rename(rename))
        known = _true_values(truth, {name.partition("[")[0] for name in names})
        offered += names
        if not known.keys() & set(names):
            remarks.append(Note(f"The truth has nothing to judge {listed(names, 3)} by."))
        for name, row in zip(names, result.summary(level).to_numpy().tolist(), strict=True):
            if name in rows:
                raise OptionError(f"Two results of one estimator both have {name}.")
            if name in known:
                rows[name] = [*row, known[name]]
    if not rows:
        raise OptionError(
            f"The truth has {listed(truth)}, but the estimator gives {listed(offered)}."
        )
    return rows


def _true_values(truth: Mapping[Any, Any], variables: set[str]) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in truth.items():
        if str(name).partition("[")[0] not in variables:
            continue
        if isinstance(value, xr.DataArray):
            data = value.to_dataset(name=name)
            values |= zip(labels(data), flatten(data).tolist(), strict=True)
        elif isinstance(value, Mapping):
            values |= {f"{name}[{key}]": float(each) for key, each in value.items()}
        elif np.ndim(value):
            raise OptionError(
                f"The truth for {name} needs labels: use a DataArray or a dictionary."
            )
        else:
            values[name] = float(value)
    return values


def plan(
    design: Any,
    estimators: Mapping[str, Callable[..., object]],
    grid: Mapping[str, Sequence[Any]] | None,
    seed: int,
    level: float,
) -> Plan:
    """Cross the designs with the grid, and check that everything can be called."""
    if not isinstance(estimators, Mapping) or not estimators:
        raise OptionError("estimators must be a dictionary: {'ridge': lambda data: ...}.")
    for name, values in (grid or {}).items():
        if isinstance(values, str) or not hasattr(values, "__len__") or not len(values):
            raise OptionError(f"grid[{name!r}] must be a list of values.")
    cells = [
        dict(zip(grid or {}, values, strict=True))
        for values in itertools.product(*(grid or {}).values())
    ]
    designs: dict[str, Callable[..., object]] = {}
    settings = []
    for name, make in (design if isinstance(design, Mapping) else {"": design}).items():
        make = make.simulate if isinstance(make, Family) else make
        for cell in cells:
            _require_call("A design", make, "seed=, and the arguments of the grid", seed=0, **cell)
            words = [
                str(name),
                *(f"{key}={getattr(value, '__name__', value)}" for key, value in cell.items()),
            ]
            designs[", ".join(filter(None, words)) or "design"] = partial(make, **cell)
            settings.append(cell)
    if not designs or len(designs) < len(settings):
        raise OptionError("A study needs one or more designs, and no two with the same label.")
    for name, estimator in estimators.items():
        takes_seed = callable(estimator) and "seed" in inspect.signature(estimator).parameters
        options = {"seed": 0} if takes_seed else {}
        _require_call(
            f"The estimator {name!r}", estimator, "the data, and perhaps seed=", None, **options
        )
    by_argument = {name: [cell[name] for cell in settings] for name in grid or {}}
    return Plan(designs, by_argument, {str(k): v for k, v in estimators.items()}, seed, level)


def _require_call(
    who: str, function: Any, wanted: str, /, *arguments: object, **options: object
) -> None:
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError as error:
        raise OptionError(f"{who} must be a function that takes {wanted}: {error}.") from error
