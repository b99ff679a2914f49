"""Whether the units share their periods' regressors and errors, judged by least squares."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...data.formulas.design import Design
from ...data.notes import Note
from ...data.panels.panel import role_name
from ...inference.estimation.clustering import ClusterSums
from .moments import Less, UnitMoments, columns_of


@dataclass(frozen=True)
class CommonSlopes:
    """Two linear combinations of a row's centred columns, whose product is its part in the error
    of the pooled or the fixed-effects slopes."""

    residual: np.ndarray
    leverage: np.ndarray
    """(slopes, columns)."""
    centre: np.ndarray | None
    """None if each unit has its own."""

    @classmethod
    def of(cls, moments: UnitMoments, between: bool) -> "CommonSlopes":
        x = moments.x
        z = moments.z
        covariance = moments.pooled(np.ones(len(moments.counts)), between)
        first_stage = np.linalg.solve(covariance[z, z], covariance[z, x])
        leverage = np.zeros((moments.slopes, len(covariance)))
        leverage[:, z] = np.linalg.solve(covariance[x, z] @ first_stage, first_stage.T)
        residual = np.zeros(len(covariance))
        residual[x] = -leverage @ covariance[:, -1]
        residual[-1] = 1.0
        return cls(residual, leverage, moments.centre if between else None)

    def sums(
        self,
        design: Design,
        periods: pd.Index,
        block: tuple[slice, slice],
        less: Less | None = None,
    ) -> ClusterSums:
        units, part = block
        rows = design.rows
        table = np.array(columns_of(design, part, less))
        counts = rows.counts[units]
        if self.centre is None:
            means = np.add.reduceat(table, rows.starts[units] - part.start, axis=1) / counts
            table -= np.repeat(means, counts, axis=1)
        else:
            table -= self.centre[:, None]
        residual = self.residual @ table
        if residual @ residual <= 1e-20 * (table[-1] @ table[-1]):
            residual[:] = 0.0  # a perfect fit leaves only rounding, which may well be shared
        regressors = self.leverage @ table
        period = periods.get_indexer(rows.data["time"].values[rows.positions[part]])
        unit = np.repeat(np.arange(len(counts)), counts)
        return ClusterSums.of((regressors * residual).T, unit, period, len(periods), regressors.T)


def on_periods(
    design: Design, moments: UnitMoments, between: bool, less: Less | None = None
) -> tuple[Note, ...]:
    """``less`` takes the common terms out of the columns, as they are out of the ``moments``."""
    if "time" not in design.rows.data.coords:
        return ()
    fit = CommonSlopes.of(moments, between)
    periods = pd.Index(pd.unique(design.rows.data["time"].values))
    first, *others = design.blocks
    total = fit.sums(design, periods, first, less)
    # A large panel is read once more only if its first block gives cause.
    if total.p_value.min() > 0.05 / moments.slopes:
        return ()
    for block in others:
        total += fit.sums(design, periods, block, less)
    return notes_of(total, design)


def notes_of(total: ClusterSums, design: Design) -> tuple[Note, ...]:
    period = role_name(design.rows.data, "time")
    remedy = (
        f"Or, if the regressors also differ between units within a {period}, build the model with "
        f"common='C({period})'."
    )
    return total.notes(design.own_terms[1:], remedy, period, role_name(design.rows.data, "unit"))
