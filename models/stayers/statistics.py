"""The deconvolution estimate, or an effect of it, with its errors and its bootstrap."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from ...data.errors import listed
from ...data.notes import NoStandardError, Note, OnBoundary
from ...inference.estimation.delta import derivative
from ...inference.estimation.statistic import (
    Diagnostics,
    Statistic,
    few_units_warning,
    sandwich_error,
)
from ...inference.labelled.flat import unflatten
from . import shapes
from .deconvolution import Deconvolution
from .questions import Question

SMOOTHING = Note(
    "Intervals leave out smoothing bias. In simulations those of the sd, on which quantiles rest, "
    "often miss the truth; compare with sample()."
)


def statistic(
    found: Deconvolution,
    at: np.ndarray,
    units: int,
    controls: list[str],
    question: Question | None,
    diagnostics: Diagnostics,
) -> Statistic:
    ones = np.ones(units)
    parameters = found.fit(ones)
    of_parameters, of_controls = found.influence(parameters, units)
    describe: Callable[..., np.ndarray] = question or (
        lambda mixtures, _: shapes.describe(*mixtures)
    )
    values = describe(found.mixtures(parameters), ones)
    # Each point's values depend on its own parameters alone, so one step moves those of all.
    directions = np.eye(parameters.shape[1])[:, None, :]
    slopes = derivative(lambda x: describe(found.mixtures(x), ones), parameters, directions)
    influence = np.einsum("iap,pas->ias", of_parameters, slopes)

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

    influence += question.own_influence(values, units) if question else 0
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
    )
