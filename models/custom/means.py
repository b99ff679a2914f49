"""The outcome's mean in each row, under any values of the columns that the model exposes."""

import importlib
from collections.abc import Mapping, Sequence

import numpy as np

from ...data.errors import DataError, OptionError
from ...data.notes import Note, PoorFit
from ...inference.posteriors import evaluating
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .reading import Reading, Slot

Setting = Mapping[Slot, np.ndarray]
"""New values, as the model's data hold them."""


def mean_under(reading: Reading, setting: Setting) -> Tensor:
    """As a function of the free variables."""
    values = {slot.variable: slot.variable.get_value() for slot in setting}
    for slot, new in setting.items():
        own = slot.of(values[slot.variable])
        if own.dtype.kind != "f" and not np.array_equal(new, np.round(new)):
            raise DataError(
                f"The story's {slot.variable.name} holds whole numbers, but the effect moves it by "
                "less. Give pm.Data the column as .astype(float)."
            )
        if own.dtype.kind == "f" and own.dtype.itemsize < 8:
            raise DataError(f"Give pm.Data {slot.variable.name} in double precision.")
        own[:] = new
    constants = {x: evaluating.constant_like(x, value) for x, value in values.items()}
    graph = imports.pytensor().graph
    return graph.graph_replace(_mean(reading), constants, strict=False)


def _mean(reading: Reading) -> Tensor:
    variable = reading.outcome.variable
    mean = reading.model.named_vars.get("expected")
    if mean is None:
        mean = _mean_of_distribution(variable)
    if mean is None:
        raise OptionError(
            f"PyMC knows no mean for the distribution of {variable.name}. Add it to the story:\n"
            '    pm.Deterministic("expected", mean)'
        )
    return _by_row(reading, mean)


def _by_row(reading: Reading, mean: Tensor) -> Tensor:
    own = reading.outcome.of(mean) if mean.ndim == 2 else mean
    return reading.given_the_data([own + np.zeros(len(reading.positions))])[0]


def _mean_of_distribution(variable: Tensor) -> Tensor | None:
    pm = imports.pymc()
    if isinstance(variable.owner.op, pm.Censored.rv_type):
        latent, lower, upper = variable.owner.inputs[:3]
        if not isinstance(latent.owner.op, pm.Normal.rv_type):
            return None
        centre, sd = latent.owner.op.dist_params(latent.owner)
        return centre + sd * (_excess((lower - centre) / sd) - _excess((centre - upper) / sd))
    try:
        return importlib.import_module("pymc.distributions.moments.means").mean(variable)
    except (NotImplementedError, pm.exceptions.UndefinedMomentException):
        if isinstance(variable.owner.op, pm.StudentT.rv_type):
            return variable.owner.op.dist_params(variable.owner)[1]
        return None


def _excess(score: Tensor) -> Tensor:
    """The mean of the larger of zero and this score plus a standard normal."""
    pt = imports.tensor()
    score = pt.maximum(score.astype(float), -40)
    return score * pt.erfc(-score / np.sqrt(2)) / 2 + pt.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)


def warnings_about_mean(reading: Reading, point: Sequence[np.ndarray]) -> tuple[Note, ...]:
    """A warning if ``expected`` is something else, such as a mean before censoring."""
    variable = reading.outcome.variable
    implied = _mean_of_distribution(variable) if "expected" in reading.model.named_vars else None
    if implied is None:
        return ()
    both = [_mean(reading), _by_row(reading, implied)]
    given, implied = evaluating.function(reading.model.free_RVs, both)(*point)
    if np.allclose(given, implied, rtol=1e-3, atol=1e-3 * np.abs(implied).mean()):
        return ()
    message = (
        f"Effects take expected as the mean of {variable.name}, but it averages {given.mean():.3g} "
        f"where that distribution's mean averages {implied.mean():.3g}. Give it another name, and "
        "the distribution's mean is used."
    )
    return (PoorFit(message),)
