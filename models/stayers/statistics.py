"""The deconvolution estimate, or an effect of it, with its errors and its bootstrap."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import listed
from ...data.formulas.design import Design
from ...data.notes import NoStandardError, Note, OnBoundary
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.delta import derivative
from ...inference.estimation.statistic import (
    Diagnostics,
    Statistic,
    few_units_warning,
    sandwich_error,
)
from ...inference.labelled.flat import unflatten
from . import shapes
from .cluster_checks import on_clusters
from .deconvolution import Deconvolution
from .pairs import DRIFT, Pairs, first_row_before, sums_by
from .questions import Question

SMOOTHING = Note(
    "Intervals leave out smoothing bias. In simulations those of the sd, on which quantiles rest, "
    "often miss the truth; compare with sample()."
)


def statistic(
    found: Deconvolution,
    at: np.ndarray,
    design: Design,
    pairs: Pairs,
    controls: list[str],
    question: Question | None,
    diagnostics: Diagnostics,
) -> Statistic:
    rows = design.rows
    units = len(rows.units)
    ones = np.ones(units)
    parameters = found.fit(ones)
    of_parameters, controls_by_pair = found.influence(parameters, units)
    describe: Callable[..., np.ndarray] = question or (
        lambda mixtures, _: shapes.describe(*mixtures)
    )
    values = describe(found.mixtures(parameters), ones)
    # Each point's values depend on its own parameters alone, so one step moves those of all.
    directions = np.eye(parameters.shape[1])[:, None, :]
    slopes = derivative(lambda x: describe(found.mixtures(x), ones), parameters, directions)
    by_pair = np.einsum("iap,pas->ias", of_parameters, slopes)
    influence = sums_by(found.unit, by_pair, units)
    of_controls = sums_by(found.unit, controls_by_pair, units)

    def laid_out(by_point: np.ndarray, of_controls: np.ndarray) -> np.ndarray:
        row = (by_point if question else by_point.mT).reshape(*by_point.shape[:-2], -1)
        return row if question else np.concatenate([row, of_controls], axis=-1)

    def once(weights: np.ndarray) -> np.ndarray:
        if not np.all(
            (found.quiet @ weights[found.stayers.unit]) * (found.near @ weights[found.movers.unit])
        ):
            return np.full(influence.shape[1], np.nan)
        return laid_out(
            describe(found.mixtures(found.fit(weights, parameters)), weights),
            found.controls(weights),
        )

    def row_parts() -> RowParts:
        """A pair belongs to its later row, as in a regression in first differences. So a unit's
        first row, which ends no pair, goes with its second."""
        first = np.empty(0, int) if pairs.later_row is None else first_row_before(design)
        kept = np.setdiff1d(np.arange(len(rows)), first)

        def tests(clusters: Clusters | None) -> tuple[Diagnostics, tuple[Note, ...]]:
            return {}, () if clusters is None else on_clusters(clusters, kept, pairs, found, at)

        parts = RowParts(rows.positions[kept], rows.unit[kept], tests=tests)
        if pairs.later_row is None:
            return parts
        pair_of_row = found.pair_ending_in(len(rows))

        def of_rows(chosen: np.ndarray) -> np.ndarray:
            row = kept[chosen]
            pair = pair_of_row[row]
            has_pair = (pair >= 0)[:, None]
            by_point = by_pair[pair] * has_pair[..., None]
            if question:
                by_point += question.own_influence(values, row)
                is_second = first[row] >= 0
                by_point[is_second] += question.own_influence(values, first[row][is_second])
            return laid_out(by_point, controls_by_pair[pair] * has_pair)

        return replace(parts, influence=of_rows, at_least_by_unit=own_drifts)

    def own_drifts(clusters: Clusters) -> np.ndarray:
        """A period's residuals add up to zero, so clusters of periods cannot measure its drift."""
        is_drift = np.array([name.startswith(DRIFT) for name in controls], dtype=bool)
        return laid_out(np.zeros(values.shape, bool), is_drift & (not all(clusters.hold_units)))

    influence += question.own_influence(values) if question else 0
    flat = shapes.describe(*shapes.unpack(parameters))[:, 1] < 0.01
    influence[:, flat, 1:] = np.nan  # on the boundary the delta method would claim certainty
    # One unit's scores add up to zero, and no other unit can disagree with them.
    alone = [len(np.unique(found.movers.unit[near])) < 2 for near in found.near]
    influence[:, alone] = np.nan
    if len(np.unique(found.stayers.unit)) < 2:
        of_controls = np.full_like(of_controls, np.nan)
    influence = laid_out(influence, of_controls)
    template = xr.Dataset({"mean": ("at", at), "sd": ("at", at)}, {"at": at})
    if controls:
        template = template.assign(
            control=xr.DataArray(np.zeros(len(controls)), {"term": controls})
        )
    notes = (
        *found.notes,
        *(question.notes if question else ()),
        *few_units_warning(units),
        SMOOTHING,
    )
    if flat.any():
        message = (
            f"At {listed(f'{x:.4g}' for x in at[flat])} noise explains all the variation, so "
            "the sd is on its boundary of zero. Use the bootstrap for its error."
        )
        notes += (OnBoundary(message),)
    if any(alone):
        message = (
            f"At {listed(f'{x:.4g}' for x in at[alone])} all movers are one unit, so there is no "
            "standard error. Move at= to where more units are."
        )
        notes += (NoStandardError(message),)
    counts = xr.Dataset({"movers": ("at", found.near.sum(axis=1))}, {"at": at})
    return Statistic(
        unflatten(
            laid_out(values, found.controls(ones)), question.template if question else template
        ),
        sandwich_error(influence),
        units,
        lambda: influence,
        lambda draws: np.array([once(weights) for weights in draws]),
        question.description if question else "",
        notes,
        details=counts,
        draws_at_once=16,
        diagnostics=diagnostics,
        rows=row_parts,
    )
