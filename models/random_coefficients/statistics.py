"""From an estimated population to any function of it, with its errors and its bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...data.notes import FewUnits, Note
from ...data.panels.panel import role_name
from ...inference.estimation.clustering import period_shocks
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.delta import derivative
from ...inference.estimation.statistic import FEW_UNITS, Statistic, few_units_warning, rows_used_by
from ...inference.labelled.flat import flatten, unflatten
from ...inference.labelled.parameters import labelled
from ...inference.running.parallel import parallel_map
from ..welfare.distribution import effective_count
from .sample import Estimate, Population, Sample
from .surplus import Surplus

Function = Callable[[Population, np.ndarray], np.ndarray]


def _statistic(
    sample: Sample,
    estimate: Estimate,
    function: Function,
    own: np.ndarray,
    template: xr.Dataset,
) -> Statistic:
    """The delta method, along the directions in which the estimated population varies.

    ``own`` (rows, values) is the influence that does not pass through the population.
    """
    rows = sample.rows
    population = estimate.population
    ones = np.ones(len(rows.units))
    centre = population.flat()
    spread = np.append(1.0, sample.shifters.std(axis=0))[1:, None]
    parts = (sample.scale, 1.0, sample.scale**2, sample.scale / spread)
    sizes = Population(
        *(np.broadcast_to(size, part.shape) for size, part in zip(parts, population, strict=True))
    ).flat()
    by_row = estimate.influence() * len(rows.units) / len(rows) / sizes
    by_unit = np.add.reduceat(by_row, rows.starts)
    least = 1e-7 * np.linalg.norm(by_unit, 2)

    def followed(parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions in which these parts vary, and the function's slopes along them."""
        _, lengths, directions = np.linalg.svd(parts, full_matrices=False)
        varying = np.flatnonzero(lengths > least).tolist()

        def slope(number: int) -> np.ndarray:
            # Half a standard error is wide enough for quantiles, which move in small jumps.
            step = min(0.5 * lengths[number] / len(ones), 0.02)
            along = sizes * directions[number]
            return derivative(lambda x: function(population.like(x), ones), centre, along, step)

        return directions[varying], np.reshape(parallel_map(slope, varying), (-1, own.shape[1]))

    directions, slopes = followed(by_unit)
    influence = np.add.reduceat(own, rows.starts) + by_unit @ directions.T @ slopes

    @cache
    def jacobian() -> np.ndarray:
        """With few units, the rows vary in directions in which their sums do not."""
        others, other_slopes = followed(by_row - by_row @ directions.T @ directions)
        return directions.T @ slopes + others.T @ other_slopes

    def of_rows(chosen: np.ndarray) -> np.ndarray:
        return own[chosen] + by_row[chosen] @ jacobian()

    values = function(population, ones)
    if not np.isfinite(values).all():
        raise IdentificationError(
            "For some consumers this effect is infinite: their demand outgrows any budget."
        )

    def refit(weights: np.ndarray) -> np.ndarray:
        return function(estimate.refit(weights[rows.unit]), weights)

    def correction(clusters: Clusters) -> float:
        """That of the first stage's regression, as in Stata and fixest."""
        return clusters.correction * (len(rows) - 1) / (len(rows) - sample.features.shape[1])

    parts_of_rows = replace(RowParts.of(rows, of_rows), correction=correction, tests=estimate.tests)
    found = Statistic.from_influence(unflatten(values, template), influence, refit)
    return replace(found, draws_at_once=8, rows=lambda: parts_of_rows)


def _on_few_units(sample: Sample) -> tuple[Note, ...]:
    weights = sample.rows.weights
    count = round(effective_count(weights))
    if count < FEW_UNITS <= len(weights):
        message = (
            f"The weights are so unequal that the units count as {count}, so the intervals are "
            "too narrow. Trim the largest weights."
        )
        return (FewUnits(message),)
    return few_units_warning(len(weights))


def _shared_shocks(sample: Sample) -> tuple[Note, ...]:
    """Every method's mean slopes move with those of least squares, so those are judged."""
    rows = sample.rows
    if "time" not in rows.data.coords:
        return ()
    scores = sample.mean_influence()[:, 1:]
    period = rows.data["time"].values[rows.positions]
    name = role_name(rows.data, "time")
    remedy = "Or use GroupedEffects, which has time effects."
    terms = sample.design.terms[1:]
    unit = role_name(rows.data, "unit")
    return period_shocks(scores, rows.unit, period, terms, remedy, name, unit_name=unit)


def coefficients(
    sample: Sample,
    estimate: Estimate,
    names: list[str],
    details: xr.Dataset,
    notes: tuple[Note, ...],
) -> Statistic:
    rows = sample.rows
    layout = sample.layout(len(estimate.population.mass))

    def at_mean(population: Population, shifters: np.ndarray) -> np.ndarray:
        """Types are reported at the average shifters, which a resample changes too."""
        arrays = sample.reported(
            population._replace(centre=population.centre + shifters @ population.shift)
        )
        return np.concatenate([arrays[name].ravel() for name in names])

    def function(population: Population, weights: np.ndarray) -> np.ndarray:
        return at_mean(
            population,
            np.average(sample.shifters, 0, weights[rows.unit] * sample.weights)
            if sample.shifter_names
            else np.empty(0),
        )

    arrays = sample.reported(estimate.population)
    count = len(sample.shifter_names)
    template = labelled({name: arrays[name] for name in names}, layout)
    moves = np.reshape(
        [at_mean(estimate.population, step) - flatten(template) for step in np.eye(count)],
        (count, len(flatten(template))),
    )
    own = sample.weights[:, None] * sample.shifters * len(rows.units) / len(rows) @ moves
    return replace(
        _statistic(sample, estimate, function, own, template),
        notes=estimate.notes + notes + _on_few_units(sample) + _shared_shocks(sample),
        rows_used=rows_used_by(sample.design),
        diagnostics=estimate.diagnostics,
        details=details,
    )


def effect(
    sample: Sample, estimate: Estimate, surplus: Surplus, notes: tuple[Note, ...]
) -> Statistic:
    diagnostics, warnings = surplus.warnings(estimate.population)
    own = surplus.own_influence(estimate.population)
    return replace(
        _statistic(sample, estimate, surplus, own, surplus.template),
        description=surplus.description,
        notes=estimate.notes + notes + warnings,
        diagnostics=estimate.diagnostics | diagnostics,
    )
