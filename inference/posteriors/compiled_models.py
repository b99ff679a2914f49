"""Compiling a PyMC model once for a whole study.

Compiling takes up to a minute. Models that have the same graph, and differ only in the values of
their ``pm.Data``, share one compiled copy.
"""

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ..running import imports
from . import evaluating

MOST_KEPT = 8
_COMPILED: dict[Hashable, Any] = {}


def compiled(model: imports.Model, variables: Sequence[str] | None = None) -> Any:
    """nutpie's compiled model, with this model's data in it. ``variables`` are those to keep."""
    graph = _Graph(model)
    key = (graph.key, tuple(variables or ()))
    found = _COMPILED.pop(key, None)
    if found is None:
        nutpie = imports.nutpie()
        with imports.without_irrelevant_notices():
            found = nutpie.compile_pymc_model(model, var_names=variables)
    elif graph.data:
        # Later versions of nutpie file the data under random keys instead of their names.
        keyed = getattr(found, "shared_var_keys", None)
        names = found.shared_data if keyed is None else [each.name for each in keyed]
        found = found.with_data(**{x: graph.data[x].get_value() for x in names if x in graph.data})
    _COMPILED[key] = found
    for oldest in list(_COMPILED)[:-MOST_KEPT]:
        _COMPILED.pop(oldest, None)
    return found


def observe_as_data(model: imports.Model) -> None:
    """So that a study compiles the model once, and not once for each outcome that it simulates."""
    for variable in model.observed_RVs:
        seen = model.rvs_to_values[variable]
        if not evaluating.sources([seen], model.data_vars) and seen not in model.data_vars:
            with model:
                data = imports.pymc().Data(f"{variable.name}_values", evaluating.values([seen])[0])
            model.rvs_to_values[variable] = data.astype(variable.dtype)
            model.values_to_rvs[model.rvs_to_values[variable]] = model.values_to_rvs.pop(seen)


class _Graph:
    """A model's graph as a key. ``data`` are the variables whose values the key leaves out."""

    def __init__(self, model: imports.Model) -> None:
        self.data: dict[str, imports.Tensor] = {}
        self._numbers: dict[imports.Tensor, int] = {}
        self._steps: list[Hashable] = []
        self._replaceable: set[imports.Tensor] = set()
        # nutpie fixes the starting point and the shapes of the trace when it compiles.
        self._add(model.free_RVs)
        self._replaceable = set(model.data_vars)
        self._add(model.unobserved_value_vars)
        shapes = tuple(each.get_value(borrow=True).shape for each in self.data.values())
        self._replaceable |= set(model.dim_lengths.values())
        self._add([model.logp()])
        names = tuple(each.name for each in model.unobserved_RVs)
        dims = tuple(tuple(model.named_vars_to_dims.get(name, ())) for name in names)
        starts = tuple(map(_start, model.rvs_to_initial_values.values()))
        self.key = (tuple(self._steps), shapes, names, dims, starts)

    def _add(self, outputs: Iterable[imports.Tensor]) -> None:
        """Number each variable after those that it is computed from."""
        waiting = list(outputs)
        ends = list(waiting)
        while waiting:
            variable = waiting[-1]
            inputs = variable.owner.inputs if variable.owner else []
            if missing := [each for each in inputs if each not in self._numbers]:
                waiting += missing
                continue
            waiting.pop()
            if variable not in self._numbers:
                self._numbers[variable] = len(self._numbers)
                self._steps.append(self._step(variable))
        self._steps.append(tuple(self._numbers[each] for each in ends))

    def _step(self, variable: imports.Tensor) -> Hashable:
        if variable.owner:
            operation = variable.owner.op
            # An operation from elsewhere may hold data, and still call itself equal to another.
            is_known = type(operation).__module__.startswith(("pytensor.", "pymc."))
            inputs = tuple(self._numbers[each] for each in variable.owner.inputs)
            return operation, is_known or id(operation), variable.index, inputs
        if hasattr(variable, "get_value"):
            if variable in self._replaceable and variable.name:
                self.data[variable.name] = variable
                return variable.name, variable.type
            return _contents(variable.get_value(borrow=True)), variable.type
        if hasattr(variable, "data"):
            return _contents(variable.data), variable.type
        return variable.name, variable.type


def _contents(value: object) -> Hashable:
    if isinstance(value, np.random.Generator) or value is None:
        return None
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.shape, hashlib.sha256(value.tobytes()).digest()
    return repr(value) if isinstance(value, slice | str | int | float) else object()


def _start(initial: object) -> Hashable:
    return _contents(np.asarray(initial) if isinstance(initial, list) else initial)
