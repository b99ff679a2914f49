"""The twin of instrumental variables: a first stage, whose errors enter the outcome.

    endogenous_j = first_stage_level[unit, j] + first_stage_j' instruments + links + error_j
    outcome      = the usual story + endogeneity' errors

The first stage is common to all units but for its levels, as under fixed effects. Each endogenous
term is linked to those before it, so that their errors are independent.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError, listed
from ...data.notes import Note
from ...data.panels.panel import with_column
from ...inference.labelled.parameters import Coords
from ...inference.posteriors.priors import HalfNormal, Normal, Prior
from ...inference.running.imports import Tensor
from .instrument_tests import instrument_tests
from .least_squares import least_squares, pooled_first_stage
from .sample import Sample

Values = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class FirstStage:
    """*Columns* are those of the sample's moments: the slopes' terms, the instruments, and the
    outcome."""

    sample: Sample

    @cached_property
    def positions(self) -> list[int]:
        """Of the endogenous terms among the slopes."""
        sample = self.sample
        return [n for n, term in enumerate(sample.slopes) if term not in sample.instruments]

    @property
    def terms(self) -> list[str]:
        return [self.sample.slopes[n] for n in self.positions]

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """Each endogenous term with each that comes before it."""
        return [(later, earlier) for later in range(len(self.terms)) for earlier in range(later)]

    @property
    def layout(self) -> dict[str, Coords]:
        endogenous: Coords = {"endogenous": self.terms}
        layout = {
            "endogeneity": endogenous,
            "first_stage": {**endogenous, "instrument": self.sample.instruments},
            "first_stage_sd": endogenous,
        }
        if self.pairs:
            names = [f"{self.terms[a]} on {self.terms[b]}" for a, b in self.pairs]
            layout["first_stage_link"] = {"link": names}
        return layout

    def default_priors(self, largest_slope: np.ndarray) -> dict[str, Prior]:
        moments = self.sample.moments
        spread = moments.spread[self.positions]
        reach = np.sqrt(np.diag(np.linalg.inv(moments.pooled_within[moments.z, moments.z])))
        defaults: dict[str, Prior] = {
            "endogeneity": Normal(0.0, 2.5 * largest_slope[self.positions]),
            "first_stage": Normal(0.0, 2.5 * np.outer(spread, reach)),
            "first_stage_sd": HalfNormal(2 * spread),
        }
        if self.pairs:
            ratios = np.array([spread[a] / spread[b] for a, b in self.pairs])
            defaults["first_stage_link"] = Normal(0.0, 2.5 * ratios)
        return defaults

    def least_squares(self) -> tuple[np.ndarray, np.ndarray]:
        """Each term's coefficients given those before it, and their classical standard errors."""
        moments = self.sample.moments
        covariance = moments.pooled_within
        instruments = list(range(len(covariance))[moments.z])
        found = []
        for number, position in enumerate(self.positions):
            on = instruments + self.positions[:number]
            inverse = np.linalg.pinv(covariance[np.ix_(on, on)], hermitian=True)
            coef = inverse @ covariance[on, position]
            left = covariance[position, position] - coef @ covariance[on, position]
            variance = max(left, 1e-12 * covariance[position, position]) / moments.counts.sum()
            found.append(
                np.array([coef, np.sqrt(variance * np.diag(inverse))])[:, : len(instruments)]
            )
        estimate, error = np.stack(found, axis=1)
        return estimate, error

    def warnings(self) -> tuple[Note, ...]:
        """Those of the fixed-effects first stage. It refuses instruments that move nothing."""
        sample = self.sample
        moments = sample.moments
        first_stage = pooled_first_stage(moments.pooled_within, moments, sample.slopes)
        return instrument_tests(sample, least_squares(moments, sample.weights, False, first_stage))[
            1
        ]

    def error_weights(self, value: Values) -> Tensor:
        """(..., endogenous, columns): each error as a weighted sum of the demeaned columns."""
        moments = self.sample.moments
        columns = np.eye(moments.mean.shape[1])
        weights = columns[self.positions] - value["first_stage"] @ columns[moments.z]
        for number, (later, earlier) in enumerate(self.pairs):
            place = np.outer(np.eye(len(self.terms))[later], columns[self.positions[earlier]])
            weights = weights - value["first_stage_link"][..., number, None, None] * place
        return weights

    def outcome_weights(self, value: Values) -> Tensor:
        """(..., columns): the outcome less the errors' part, in the same way."""
        outcome = np.eye(self.sample.moments.mean.shape[1])[-1]
        return outcome - (value["endogeneity"][..., None] * self.error_weights(value)).sum(axis=-2)

    def simulate(self, value: Values, rng: np.random.Generator) -> tuple[xr.Dataset, np.ndarray]:
        """The panel with new endogenous columns, whose unit means stay; and the errors' part in
        the outcome."""
        design = self.sample.design
        rows = design.rows
        assert design.instruments is not None
        columns = [self._column_behind(term) for term in self.terms]
        instruments = design.instruments.evaluate()[:, 1:]
        errors = rng.normal(0.0, value["first_stage_sd"], (len(rows), len(columns)))
        drawn = instruments @ value["first_stage"].T + errors
        for number, (later, earlier) in enumerate(self.pairs):
            drawn[:, later] += value["first_stage_link"][number] * drawn[:, earlier]
        drawn += (self.sample.moments.mean[:, self.positions] - rows.unit_mean(drawn))[rows.unit]
        data = rows.data
        for (name, is_logged), term in zip(columns, drawn.T, strict=True):
            whole = rows.columns[name].values.astype(float)
            whole[rows.positions] = np.exp(term) if is_logged else term
            data = with_column(data, name, whole)
        return data, errors @ value["endogeneity"]

    def _column_behind(self, term: str) -> tuple[str, bool]:
        """The column that an endogenous term is, and whether it is its logarithm."""
        design = self.sample.design
        assert design.instruments is not None
        found = [x for x in design.regressors.expressions if x.text == term and x.transform]
        if not found or found[0].uses[0].lag:
            raise OptionError(
                f"simulate draws each endogenous term, and cannot undo {term}. Make it a column."
            )
        name = found[0].uses[0].column
        every = [*design.regressors.expressions, *design.instruments.expressions]
        readers = [x.text for x in every if any(use.column == name for use in x.uses)]
        if len(readers) > 1:
            raise OptionError(
                f"simulate draws {term} alone, but {name} is in {listed(readers)}. Make the others "
                "columns of their own."
            )
        return name, found[0].transform == "log"
