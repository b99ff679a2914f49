"""What follows from a PyMC model alone: its parameters, simulations, likelihood and graph.

Graphs are evaluated without compiling, which suits a few calls.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from ...data.errors import IdentificationError, OptionError, listed
from ..labelled.parameters import Layout
from ..running import imports
from . import evaluating

BOOKKEEPING = (
    "unit_index",
    "arm_index",
    "unit_centre",
    "unit_common_centre",
    "instrument_centre",
    "seen",
)
"""Data that a graph leaves out."""
MOST_COLUMNS = 3
MOST_TRIES = 2000
"""For one draw under a constraint. Each further draw gets a twentieth as many."""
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


def dims_of(model: imports.Model, variable: imports.Tensor) -> list[str]:
    """With ArviZ's names for those that the model does not name."""
    given = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return [dim or f"{variable.name}_dim_{axis}" for axis, dim in enumerate(given)]


def forward_draws(
    model: imports.Model,
    names: Sequence[str],
    given: Parameters,
    count: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """The named variables, drawn with others ``given``. Draws that break a constraint are
    rejected, and no other Potential can be drawn from."""
    fixed = {model[x]: evaluating.constant_like(model[x], value) for x, value in given.items()}
    potentials = evaluating.replaced(model.potentials, fixed)
    potentials = [
        x for x in potentials if any(map(evaluating.is_random, evaluating.ancestors([x])))
    ]
    constraint = listed(each.name for each in potentials)
    outputs = [model[name] for name in names] + [model[each.name] for each in potentials]
    function = evaluating.function([], evaluating.replaced(outputs, fixed), rng)
    kept = []
    for _ in range(MOST_TRIES + count * MOST_TRIES // 20):
        try:
            found = function()
        except NotImplementedError as error:
            raise IdentificationError(
                "A flat prior cannot be drawn from: give a proper one."
            ) from error
        weight = sum(np.sum(each) for each in found[len(names) :])
        if weight not in (0, -np.inf):
            raise IdentificationError(f"The Potential {constraint} cannot be drawn from.")
        if weight == 0:
            kept.append(found[: len(names)])
        if len(kept) == count:
            return dict(zip(names, map(np.array, zip(*kept, strict=True)), strict=True))
    raise IdentificationError(f"The prior hardly ever meets the constraint {constraint}.")


def draw_observed(
    model: imports.Model, parameters: Parameters, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """New values of every observed variable."""
    names = [each.name for each in _require_observed(model)]
    return {name: x[0] for name, x in forward_draws(model, names, parameters, 1, rng).items()}


def row_log_likelihood(
    model: imports.Model, names: Collection[str]
) -> Callable[[Parameters], np.ndarray]:
    """From values of the named variables to the log density of each observed row."""
    observed = _require_observed(model)
    named = [model[name] for name in names]
    reached = evaluating.sources(observed, [*named, *model.free_RVs])
    if latent := [each.name for each in reached if each not in named]:
        raise IdentificationError(
            f"The likelihood of a unit needs {listed(latent)} integrated out. Give the story a "
            "log_likelihood of its own."
        )
    densities = [imports.pymc().logp(each, model.rvs_to_values[each]) for each in observed]
    by_row = sum(each.reshape((each.shape[0], -1)).sum(axis=1) for each in densities)
    function = evaluating.function(named, [by_row])
    return lambda parameters: function(*(parameters[name] for name in names))[0]


def parents(model: imports.Model, roots: Collection[str]) -> dict[str, list[str]]:
    """For each variable that leads to the observed ones, those that it depends on, going no
    further back than the ``roots``. A star marks data."""
    data = [x for x in model.data_vars if x.ndim and x.name not in BOOKKEEPING]
    shown = {each: each.name for each in (*model.free_RVs, *model.deterministics)}
    shown |= {each: f"{each.name}*" for each in (*data, *model.observed_RVs)}
    found: dict[str, list[str]] = {}
    waiting = list(_require_observed(model))
    while waiting:
        variable = waiting.pop()
        if shown[variable] in found or variable.name in roots:
            continue
        if sources := evaluating.sources([variable], shown):
            found[shown[variable]] = [shown[each] for each in sources]
            waiting += sources
    return _with_columns_gathered(found, [shown[each] for each in data])


def _with_columns_gathered(graph: dict[str, list[str]], data: list[str]) -> dict[str, list[str]]:
    """Many columns that feed the same variables become one node."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for name in data:
        alike.setdefault(tuple(node for node in graph if name in graph[node]), []).append(name)
    for children, names in alike.items():
        if len(names) > MOST_COLUMNS:
            gathered = f"{names[0].removesuffix('*')} and {len(names) - 1} more*"
            for child in children:
                graph[child] = [*(x for x in graph[child] if x not in names), gathered]
    return graph


def _require_observed(model: imports.Model) -> list[imports.Tensor]:
    if not model.observed_RVs:
        raise OptionError("The PyMC model has no observed variable. Give the outcome observed=.")
    return list(model.observed_RVs)
