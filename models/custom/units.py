"""The variables that each unit has for itself, found by the rows that they move."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...inference.labelled.parameters import Coords
from ...inference.posteriors import evaluating
from ...inference.posteriors.derived import dims_of
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .reading import Reading


@dataclass(frozen=True, eq=False)
class OfUnits:
    """Along this ``axis``, element ``place[i]`` belongs to the design's unit i."""

    axis: int
    place: np.ndarray


def some_points(model: imports.Model, count: int) -> list[list[np.ndarray]]:
    """Values of the free variables near PyMC's starting point, and unlike one another."""
    rng = np.random.default_rng(0)
    start = evaluating.initial_values(model)
    function = evaluating.function(model.value_vars, model.replace_rvs_by_values(model.free_RVs))
    return [function(*(x + rng.uniform(-0.1, 0.1, x.shape) for x in start)) for _ in range(count)]


def unit_variables(
    reading: Reading, first: list[np.ndarray], second: list[np.ndarray]
) -> dict[str, OfUnits]:
    """``first`` and ``second`` are two points of the free variables."""
    model = reading.model
    units = reading.design.rows.units
    density = evaluating.function(model.free_RVs, [reading.row_log_density])
    before = density(*first)[0]
    halves = np.random.default_rng(0).permutation(len(units)) % 2 == 0

    def moves_its_unit_alone(number: int, guess: OfUnits) -> bool:
        for half in (halves, ~halves):
            point = [each.copy() for each in first]
            chosen = (*[slice(None)] * guess.axis, guess.place[half])
            point[number][chosen] = second[number][chosen]
            with np.errstate(all="ignore"):
                moved = ~np.isclose(density(*point)[0], before, rtol=1e-12, atol=0, equal_nan=True)
            if not moved.any() or moved[~half[reading.unit]].any():
                return False
        return True

    found = {}
    for number, (variable, values) in enumerate(zip(model.free_RVs, first, strict=True)):
        axes = [axis for axis, size in enumerate(values.shape) if size == len(units)]
        guesses = (OfUnits(x, place) for x in axes for place in _orders(reading, variable, x))
        if guess := next((x for x in guesses if moves_its_unit_alone(number, x)), None):
            found[variable.name] = guess
    return found


def _orders(reading: Reading, variable: Tensor, axis: int) -> list[np.ndarray]:
    """The ways to number units: sorted, as they first appear, or by the dimension's labels."""
    units = reading.design.rows.units
    orders = [np.arange(len(units)), np.argsort(pd.unique(reading.unit))]
    labels = pd.Index(reading.model.coords.get(dims_of(reading.model, variable)[axis]) or ())
    if labels.is_unique and (places := labels.get_indexer(units)).min() >= 0:
        orders.append(places)
    return orders


def layout_of(
    reading: Reading, point: list[np.ndarray], of_units: dict[str, OfUnits]
) -> dict[str, Coords]:
    """Of what a result keeps: all but the Deterministics that have a value for each row. The
    units' dimension is called ``unit``, and the rows' ``obs``, so that a file can omit them."""
    model = reading.model
    units = reading.design.rows.units
    derived = reading.given_the_data(list(model.deterministics))
    values = [*point, *evaluating.function(model.free_RVs, derived)(*point)]
    layout: dict[str, Coords] = {}
    for variable, value in zip([*model.free_RVs, *model.deterministics], values, strict=True):
        dims = dims_of(model, variable)
        coords: list[tuple[str, np.ndarray | list[object]]] = [
            (dim, list(model.coords.get(dim) or range(size)))
            for dim, size in zip(dims, value.shape, strict=True)
        ]
        behind = [x.name for x in evaluating.sources([variable], model.free_RVs)]
        own = next((of_units[x] for x in [variable.name, *behind] if x in of_units), None)
        is_by_row = len(reading.positions) in value.shape
        if is_by_row and variable not in model.free_RVs:
            continue
        if own is not None and len(units) in value.shape:
            axis = own.axis if variable.name in of_units else value.shape.index(len(units))
            coords[axis] = ("unit", units[np.argsort(own.place)])
        elif is_by_row:
            coords[value.shape.index(len(reading.positions))] = ("obs", reading.positions)
        layout[variable.name] = dict(coords)
    return layout
