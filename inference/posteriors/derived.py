"""What follows from a PyMC model alone: its parameters, simulations, likelihood and graph.

Graphs are evaluated without compiling, which suits a few calls.
"""

from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from ...data.errors import IdentificationError, OptionError, listed
from ..labelled.parameters import Layout
from ..running import imports

Parameters = Mapping[str, np.ndarray]


def layout_of(model: imports.Model, names: Iterable[str]) -> Layout:
    """The labels of each dimension of these variables."""
    layout = {}
    for name in names:
        if name not in model.named_vars:
            raise OptionError(f"There is a prior for {name}, but the PyMC model has no {name}.")
        dims = model.named_vars_to_dims.get(name, ())
        if len(dims) != model[name].ndim or any(model.coords.get(dim) is None for dim in dims):
            raise OptionError(f"Give {name} dims=, and their labels in the model's coords=.")
        layout[name] = {dim: list(model.coords[dim]) for dim in dims}
    return layout


def draw_observed(
    model: imports.Model, parameters: Parameters, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """New values of every observed variable."""
    given = {model[name]: _constant(model[name], value) for name, value in parameters.items()}
    observed = _require_observed(model)
    outputs = imports.pytensor().graph.graph_replace(observed, given, strict=False)
    drawn = imports.pymc().draw(outputs, random_seed=rng, mode="FAST_COMPILE")
    return {each.name: values for each, values in zip(observed, drawn, strict=True)}


def row_log_likelihood(
    model: imports.Model, names: Collection[str]
) -> Callable[[Parameters], np.ndarray]:
    """From values of the named variables to the log density of each observed row."""
    observed = _require_observed(model)
    named = [model[name] for name in names]
    if latent := [x.name for x in _sources(observed, [*named, *model.free_RVs]) if x not in named]:
        raise IdentificationError(
            f"The likelihood of a unit needs {listed(latent)} integrated out. Give the story a "
            "log_likelihood of its own."
        )
    densities = [imports.pymc().logp(each, model.rvs_to_values[each]) for each in observed]
    by_row = sum(each.reshape((each.shape[0], -1)).sum(axis=1) for each in densities)
    inputs = {variable: variable.type() for variable in named}
    pytensor = imports.pytensor()
    function = imports.pymc().compile(
        list(inputs.values()),
        pytensor.graph.graph_replace(by_row, inputs, strict=False),
        mode="FAST_COMPILE",
        on_unused_input="ignore",
    )
    return lambda parameters: function(*(parameters[name] for name in names))


def parents(model: imports.Model) -> dict[str, list[str]]:
    """For each named variable that has any, those that it depends on. A star marks data."""
    data = {*model.data_vars, *model.observed_RVs}
    shown = {x: f"{name}*" if x in data else name for name, x in model.named_vars.items()}
    found = {shown[x]: [shown[source] for source in _sources([x], shown)] for x in shown}
    return {name: sources for name, sources in found.items() if sources}


def _sources(
    outputs: Iterable[imports.Tensor], ends: Collection[imports.Tensor]
) -> list[imports.Tensor]:
    """The first of the ``ends`` that each path back from the outputs meets."""
    waiting = [each for output in outputs if output.owner for each in output.owner.inputs]
    seen = {}
    while waiting:
        variable = waiting.pop()
        if variable not in seen:
            seen[variable] = variable in ends
            if variable.owner and not seen[variable]:
                waiting += variable.owner.inputs
    return [variable for variable, is_end in seen.items() if is_end]


def _constant(variable: imports.Tensor, value: np.ndarray) -> imports.Tensor:
    return variable.type.filter_variable(imports.tensor().constant(value, dtype=variable.dtype))


def _require_observed(model: imports.Model) -> list[imports.Tensor]:
    if not model.observed_RVs:
        raise OptionError("The PyMC model has no observed variable. Give the outcome observed=.")
    return list(model.observed_RVs)
