"""The fit and its effects as statistics. Standard errors take groups and terms as known; the
bootstrap chooses both again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, listed
from ...data.notes import FewUnits, NoEstimate, Note
from ...inference.estimation.clusters import Clusters, RowParts, is_nested
from ...inference.estimation.statistic import FEW_UNITS, Statistic, rows_used_by, sandwich_error
from ...inference.labelled.flat import unflatten
from ..welfare.effective_sizes import in_few_clusters, on_unequal_weights
from .averages import Average
from .least_squares import Fit
from .searching import Problem

NEIGHBOURHOODS = 3
"""Of a bootstrap draw's search, which starts from the sample's own grouping."""
NO_ERROR = 1e-9
"""A standard error below this part of a value's natural size is zero but for rounding."""


def _bootstrap(
    problem: Problem, fit: Fit, size: int, value: Callable[[Fit], np.ndarray]
) -> Callable[[np.ndarray], np.ndarray]:
    def draw(weights: np.ndarray) -> np.ndarray:
        try:
            grouping = problem.improved(
                fit.grouping.member, len(fit.inside), weights, NEIGHBOURHOODS
            )
        except IdentificationError:
            return np.full(size, np.nan)
        return value(Fit(fit.cube, grouping, fit.common, weights * fit.weights))

    return lambda draws: np.array([draw(weights) for weights in draws])


def _groups(flags: np.ndarray | np.bool) -> str:
    noun = "groups" if flags.sum() > 1 else "group"
    return f"{noun} {listed(np.flatnonzero(flags) + 1)}"


def _row_parts(fit: Fit, influence: Callable[[np.ndarray], np.ndarray]) -> RowParts:
    # The influence values allow for the count of units already, and that of clusters replaces it.
    units = len(fit.weights)
    return replace(
        RowParts.of(fit.cube.design.rows, influence),
        correction=lambda clusters: clusters.correction * (units - 1) / units,
    )


def _end_to_end(influence: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    return np.hstack([each.reshape(len(each), -1) for each in influence])


def _coefficient_rows(fit: Fit) -> RowParts:
    def unmeasured(clusters: Clusters) -> np.ndarray:
        """A period's residuals add up to zero, so whole periods cannot show its effect's error."""
        has_periods = any(is_nested(fit.cube.period, code) for code in clusters.codes)
        return np.repeat([False, has_periods], [fit.coef.size, fit.time_effect.size])

    parts = _row_parts(fit, lambda some: _end_to_end(fit.row_influence(some)))
    return replace(parts, at_least_by_unit=unmeasured, tests=lambda x: ({}, _on_clusters(fit, x)))


def _on_clusters(fit: Fit, clusters: Clusters | None) -> tuple[Note, ...]:
    """A warning for groups whose members lie in only a few of the clusters."""
    if clusters is None:
        return ()
    few = in_few_clusters(fit.grouping.member[clusters.unit], len(fit.inside), clusters)
    if not few.any():
        return ()
    message = (
        f"The units of {_groups(few)} lie in few of the clusters, so intervals there are too "
        "narrow. Use finer clusters, or fewer groups."
    )
    return (FewUnits(message),)


def coefficients(problem: Problem, fit: Fit) -> Statistic:
    cube = fit.cube
    member, selected = fit.grouping
    sizes = fit.inside.sum(axis=1)

    def flat(fit: Fit) -> np.ndarray:
        return np.append(fit.coef, fit.time_effect)

    coords = {"group": np.arange(len(sizes)) + 1, "term": cube.terms, "time": cube.periods}
    estimate = xr.Dataset(
        {
            "coef": (("group", "term"), fit.coef),
            "time_effect": (("group", "time"), fit.time_effect),
        },
        coords
        | {"unit": cube.design.rows.units, "membership": ("unit", member + 1), "ssr": fit.squares},
    )
    influence = _end_to_end(fit.influence)
    alone = (sizes < 2)[:, None] & (not fit.common)
    known = np.append(selected & ~alone, fit.inside @ cube.seen > 1)
    errors = sandwich_error(influence)
    sizes_of_values = np.append(
        np.broadcast_to(cube.scale[-1] / cube.scale[:-1], fit.coef.shape),
        np.full(fit.time_effect.shape, cube.scale[-1]),
    )
    notes: list[Note] = []
    # The scores of two units cancel exactly, as do those of a small group that is fitted exactly.
    small = np.append(
        np.repeat(sizes < FEW_UNITS, len(cube.terms)),
        np.repeat(sizes < FEW_UNITS, len(cube.periods)),
    )
    if np.any(vanishing := known & small & (errors <= NO_ERROR * sizes_of_values)):
        known &= ~vanishing
        notes.append(Note("Some groups have too few units to give every standard error."))
    if np.any(few := sizes < FEW_UNITS):
        message = (
            f"There are fewer than {FEW_UNITS} units in {_groups(few)}, so intervals there "
            "are too narrow."
        )
        notes.append(FewUnits(message))
    notes += on_unequal_weights(fit.inside * fit.weights, list(range(1, len(sizes) + 1)))
    if np.any(empty := np.isnan(fit.time_effect).any(axis=1)):
        notes.append(Note(f"In some periods {_groups(empty)} has no unit, and so no time effect."))
    if np.any(lost := ~selected & ~(problem.lasso & problem.penalised)):
        message = (
            f"{listed(np.array(cube.terms)[lost.any(axis=0)])} does not vary enough within "
            f"{_groups(lost.any(axis=1))}, and is left out there."
        )
        notes.append(NoEstimate(message))
    if not selected.all():
        notes.append(Note("A term that is left out has coefficient 0 and no standard error."))
    details = xr.Dataset({"selected": (("group", "term"), selected), "units": ("group", sizes)})
    return Statistic(
        estimate,
        np.where(known, errors, np.nan),
        len(member),
        lambda: influence,
        _bootstrap(problem, fit, len(known), flat),
        notes=tuple(notes),
        details=details.assign_coords(group=coords["group"], term=cube.terms),
        draws_at_once=32,
        rows_used=rows_used_by(cube.design),
        rows=lambda: _coefficient_rows(fit),
    )


def effect(problem: Problem, fit: Fit, average: Average) -> Statistic:
    question = average.question
    scale = average.total_scale(fit.inside)
    question.require_support(scale)
    centred = average.centred(fit.coef, fit.inside)
    edges = question.grouping.moving_edges(centred)
    through_slopes = average.through_slopes(fit.inside)
    averaged = fit.weights[:, None] * (centred + edges)
    influence = (averaged + through_slopes(fit.influence[0])) / scale
    notes = question.notes
    errors = sandwich_error(influence)
    estimate = average.under(fit.coef, fit.inside, fit.weights, 0 * edges)
    sizes = fit.inside.sum(axis=1)
    # Such an error shows only that the slopes were set to zero, or rest on a unit or two.
    unmeasured = ~fit.grouping.selected[:, average.positions].any(axis=1) | (sizes < FEW_UNITS)
    if unmeasured.any():
        natural = np.maximum(np.abs(estimate), errors.max())
        errors = np.where(errors <= NO_ERROR * natural, np.nan, errors)
    if np.any(flat := ~fit.grouping.selected[:, average.positions].any(axis=1)):
        message = (
            f"No term that this effect moves was selected in {_groups(flat)}, so the outcome is "
            "taken not to respond there, and no error is measured for that. Pass force= to fit."
        )
        notes += (NoEstimate(message),)

    def value(fit: Fit) -> np.ndarray:
        return average.under(fit.coef, fit.inside, fit.weights, edges)

    def parts() -> RowParts:
        rows = fit.cube.design.rows
        centred_rows = average.centred_rows(fit.coef, fit.inside)

        def of_rows(some: np.ndarray) -> np.ndarray:
            unit = rows.unit[some]
            own = centred_rows(some) + edges[unit] / rows.counts[unit, None]
            moved = through_slopes(fit.rows_on_slopes(some))
            return (fit.weights[unit, None] * own + moved) / scale

        return _row_parts(fit, of_rows)

    return Statistic(
        unflatten(estimate, question.template),
        errors,
        len(influence),
        lambda: influence,
        _bootstrap(problem, fit, len(scale), value),
        question.description,
        notes,
        draws_at_once=32,
        rows=parts,
    )
