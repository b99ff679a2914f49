"""Effects among stayers: the marginal effect, or the elasticity that it implies, point by point."""

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError
from ...data.formulas.design import Design
from ...data.notes import Note
from ...inference.results.record import Effect
from ..welfare.distribution import effective_count, statistic_labels, weighted_sd
from ..welfare.effects import Distribution, Elasticity
from ..welfare.measures import measure
from . import shapes

Mixtures = tuple[np.ndarray, np.ndarray, np.ndarray]
STAYERS_ONLY = "It describes stayers only: units whose regressor barely moves between periods."


class Question:
    """The effect at a point is ``factor * marginal effect / level + offset``.

    The level is one, or for an outcome that is not a logarithm its kernel regression on the
    regressor.
    """

    def __init__(
        self,
        design: Design,
        usable: np.ndarray,
        at: np.ndarray,
        effect: Effect | None,
        marginal: str,
        survey_weights: np.ndarray | None = None,
    ) -> None:
        inner = effect.of if isinstance(effect, Distribution) else effect
        self.levels = effect.quantiles if isinstance(effect, Distribution) else None
        self._factor = 1.0
        self._offset = 0.0
        self.description = marginal
        self._survey = design.rows.weights if survey_weights is None else survey_weights
        self._by_row: list[np.ndarray] = []
        self._kernel: list[np.ndarray] | None = None
        self.notes: tuple[Note, ...] = ()
        if inner is not None:
            self._elasticity(design, usable, at, inner)
            self.description += f" {STAYERS_ONLY}"
        coords: dict = {"at": at} | (
            {} if self.levels is None else {"statistic": statistic_labels(self.levels)}
        )
        self.template = xr.Dataset(
            {"effect": (list(coords), np.zeros([len(x) for x in coords.values()]))}, coords
        )

    def _elasticity(
        self, design: Design, usable: np.ndarray, at: np.ndarray, effect: Effect
    ) -> None:
        if not isinstance(effect, Elasticity) or effect.by is not None:
            raise IdentificationError(
                "Stayers identifies slopes at single points, so it gives hx.Elasticity and "
                "hx.Distribution, without subgroups, but no contrast or welfare."
            )
        by_row = measure(effect, design)
        if by_row.positions != [1] or np.ptp(by_row.shift) > 1e-6:
            raise IdentificationError(
                f"An elasticity needs the first term, {design.terms[1]}, to be the "
                f"logarithm of {effect.variable}, and its only use."
            )
        self._factor = float(by_row.shift.mean())
        self._offset = by_row.offset
        self.notes = by_row.notes
        self.description = by_row.description.replace("its average slope", "its slope").replace(
            "its mean", "its kernel regression"
        )
        if np.ndim(by_row.scale):
            x = design.matrix[:, 1]
            rows = design.rows
            weights = self._survey[rows.unit] * usable
            width = 1.06 * weighted_sd(x, weights) * effective_count(weights) ** -0.2
            kernel = np.exp(-0.5 * ((x[:, None] - at) / width) ** 2) * weights[:, None]
            self._by_row = [kernel * np.reshape(by_row.scale, (-1, 1)), kernel]
            self._kernel = [np.add.reduceat(each, rows.starts) for each in self._by_row]
            if np.any(self._kernel[0].sum(axis=0) <= 0):
                raise IdentificationError(
                    f"{design.outcome.labels[0]} is not positive near every point."
                )

    @property
    def uses_weights(self) -> bool:
        return self._kernel is not None

    def transformed(self, mixtures: Mixtures, weights: np.ndarray) -> Mixtures:
        """``weights`` are for the units, and may have the mixtures' leading axes."""
        level = (
            1.0
            if self._kernel is None
            else (weights @ self._kernel[0] / (weights @ self._kernel[1]))[..., None]
        )
        mean, sd, mass = mixtures
        return self._factor * mean / level + self._offset, self._factor * sd / level, mass

    def __call__(self, mixtures: Mixtures, weights: np.ndarray) -> np.ndarray:
        """(..., points, statistics)"""
        described = shapes.describe(*self.transformed(mixtures, weights), self.levels or ())
        return described[..., :1] if self.levels is None else described

    def own_influence(self, values: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """(units, points, statistics) through the kernel regression; or the same of some rows."""
        if self._kernel is None:
            return np.zeros((len(self._survey if rows is None else rows), *values.shape))
        outcome, count = self._kernel if rows is None else (each[rows] for each in self._by_row)
        relative = outcome / self._kernel[0].mean(axis=0) - count / self._kernel[1].mean(axis=0)
        offsets = np.where(np.arange(values.shape[1]) == 1, 0.0, self._offset)  # the sd has none
        return -relative[..., None] * (values - offsets)
