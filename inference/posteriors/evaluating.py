"""PyTensor graphs as functions. By default nothing is compiled, and NumPy does each step."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

import numpy as np

from ..running import imports
from ..running.imports import Tensor

WORTH_COMPILING = 1e8
"""Numbers to compute, over all calls. Fewer are done before Numba would have finished."""


def function(
    inputs: Sequence[Tensor],
    outputs: Sequence[Tensor],
    rng: np.random.Generator | None = None,
    work: float = 0,
) -> Callable[..., list[np.ndarray]]:
    """``inputs`` may stand anywhere in the graph. Random variables that are not among them are
    drawn anew at each call, from ``rng``."""
    stand_ins = {each: each.type() for each in inputs}
    # Seeding changes the generators in a graph, and the user's own graph must stay as it is.
    generators = {
        each: imports.pytensor().shared(np.random.default_rng(0))
        for each in ancestors(outputs, inputs)
        if not each.owner and type(each.type).__name__ == "RandomGeneratorType"
    }
    outputs = replaced(outputs, stand_ins | generators)
    if moving := [*stand_ins.values(), *generators.values()]:
        outputs = _with_fixed_parts_computed(outputs, moving)
    in_python = imports.pytensor().compile.mode.Mode("py", "merge")
    with imports.without_irrelevant_notices():
        return imports.pymc().compile(
            list(stand_ins.values()),
            outputs,
            random_seed=0 if rng is None else int(rng.integers(2**63)),
            mode="NUMBA" if work > WORTH_COMPILING else in_python,
            on_unused_input="ignore",
            allow_input_downcast=True,
        )


def _with_fixed_parts_computed(outputs: list[Tensor], moving: Collection[Tensor]) -> list[Tensor]:
    """What depends on the data alone, such as a formula's terms, is the same at every call."""
    moves = dependents(outputs, moving)
    read = (each for variable in moves if variable.owner for each in variable.owner.inputs)
    fixed = [
        each
        for each in dict.fromkeys(read)
        if each not in moves and each.owner and type(each.type).__name__ == "TensorType"
    ]
    if not fixed:
        return outputs
    constants = map(constant_like, fixed, values(fixed))
    return replaced(outputs, dict(zip(fixed, constants, strict=True)))


def replaced(outputs: Sequence[Tensor], replacements: Mapping[Tensor, Tensor]) -> list[Tensor]:
    """Copies of the outputs. Those of the replacements that they do not use are ignored."""
    if not replacements:
        return list(outputs)
    return imports.pytensor().graph.clone_replace(list(outputs), dict(replacements))


def constant_like(variable: Tensor, value: np.ndarray) -> Tensor:
    return variable.type.filter_variable(imports.tensor().constant(value, dtype=variable.dtype))


def values(outputs: Sequence[Tensor]) -> list[np.ndarray]:
    return function([], outputs)()


def draw(outputs: Sequence[Tensor], rng: np.random.Generator) -> list[np.ndarray]:
    return function([], outputs, rng)()


def initial_values(model: imports.Model) -> list[np.ndarray]:
    """PyMC's starting point, on its unbounded scale."""
    expressions = imports.pymc().initial_point.make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=model.rvs_to_initial_values,
        return_transformed=True,
    )
    return draw(expressions, np.random.default_rng(0))


def log_density(variable: Tensor) -> Tensor:
    """A random variable's log density at itself, for a function that takes it as an input."""
    point = variable.type()
    with imports.without_irrelevant_notices():
        density = imports.pymc().logp(variable, point, warn_rvs=False)
    # The density may read the variable's shape, so the copy must not be searched again.
    return imports.pytensor().graph.graph_replace(density, {point: variable}, strict=False)


def is_random(variable: Tensor) -> bool:
    return hasattr(getattr(getattr(variable, "owner", None), "op", None), "dist_params")


def ancestors(outputs: Iterable[Tensor], ends: Collection[Tensor] = ()) -> list[Tensor]:
    """The outputs and all that they are computed from, going no further back than ``ends``."""
    stops = set(ends)
    waiting = list(outputs)
    seen: dict[Tensor, None] = {}
    while waiting:
        variable = waiting.pop()
        if variable not in seen:
            seen[variable] = None
            if variable.owner and variable not in stops:
                waiting += variable.owner.inputs
    return list(seen)


def dependents(outputs: Iterable[Tensor], causes: Collection[Tensor]) -> dict[Tensor, None]:
    """The ``causes`` and all that is computed from them, on the way to the outputs."""
    readers: dict[Tensor, list[Tensor]] = {}
    for variable in ancestors(outputs, causes):
        for each in variable.owner.inputs if variable.owner else ():
            readers.setdefault(each, []).append(variable)
    found: dict[Tensor, None] = {}
    waiting = list(causes)
    while waiting:
        variable = waiting.pop()
        if variable not in found:
            found[variable] = None
            waiting += readers.get(variable, ())
    return found


def sources(outputs: Iterable[Tensor], ends: Collection[Tensor]) -> list[Tensor]:
    """The first of the ``ends`` that each path back from the outputs meets."""
    stops = set(ends)
    inputs = [each for output in outputs if output.owner for each in output.owner.inputs]
    return [each for each in ancestors(inputs, stops) if each in stops]
