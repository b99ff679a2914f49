"""What a model predicts about a unit that it has not seen, so that only like is set beside like."""

from dataclasses import dataclass
from enum import Enum

import numpy as np
import pandas as pd
import xarray as xr

from ...data.formulas.design import Design
from .leaks import lagged_outcome, leak_across_rows, leak_within_rows

SAME_OUTCOME = 1e-5
"""Outcomes that differ by less than this part of their range are one, stored at two precisions."""


class Form(Enum):
    """The numbers that a score is of. Densities and errors of two forms cannot be compared."""

    LEVELS = "the outcome's levels"
    CENSORED = "the outcome's levels, with a probability in place of a density at zero"
    WITHIN = "the outcome's deviations from each unit's own mean"
    """The density is of a unit's T - 1 orthonormal contrasts."""
    CHANGES = "the outcome's changes between periods, where the regressor moves little"
    MARKET_CHANGES = "the changes in each product's shares and prices"


@dataclass(frozen=True, eq=False)
class Target:
    """What ``log_likelihood`` and ``squared_error`` score."""

    form: Form
    outcome: xr.DataArray
    """Along ``obs`` with its ``unit``, and perhaps a second dimension. The units first appear in
    the order of the scores."""
    given: str = ""
    """What the prediction takes as known about the unit besides regressors, in words."""
    leak: str | None = None
    """A sentence or two on a regressor that holds the outcome, with the remedy."""
    lag: str | None = None
    """A regressor through which each period is predicted from the unit's earlier outcomes."""

    @classmethod
    def levels(cls, design: Design, form: Form = Form.LEVELS) -> "Target":
        outcome = design.outcome_by_unit()
        return cls(form, outcome, leak=leak_within_rows(design), lag=lagged_outcome(design))

    @classmethod
    def within(cls, design: Design) -> "Target":
        outcome = design.outcome_by_unit()
        means = design.rows.unit_mean(outcome.values)[design.rows.unit]
        return cls(Form.WITHIN, outcome - means, leak=leak_across_rows(design))

    @property
    def units(self) -> np.ndarray:
        return np.asarray(pd.unique(self.outcome["unit"].values))

    def difference(self, other: "Target") -> str | None:
        """Why the two cannot be compared, with the remedy; or None if they can."""
        if self.form is not other.form:
            return (
                f"The first predicts {self.form.value}, and the second {other.form.value}. "
                f"{_remedy_for_forms(self.form, other.form)}"
            )
        if self.given != other.given:
            return (
                f"The first takes as known {self.given or 'only the regressors'}, and the second "
                f"{other.given or 'only the regressors'}. Build both with the same options."
            )
        if not np.array_equal(self.outcome["unit"].values, other.outcome["unit"].values):
            if self.form is Form.CHANGES:
                return "Their pairs of periods differ. Give both the same rows and window=."
            return (
                "Their rows or units differ. Build both on one panel, without the rows that "
                "either lacks."
            )
        if not _same_numbers(self.outcome, other.outcome):
            return (
                "Their outcomes differ, or are in other units. A score depends on the outcome's "
                "scale, so give both the same left side, on the same rows."
            )
        return None


def _remedy_for_forms(*forms: Form) -> str:
    if set(forms) == {Form.LEVELS, Form.WITHIN}:
        return (
            "RandomSlopes and GroupedEffects(unit_effects=True) can be compared with each other, "
            "and so can models without unit effects."
        )
    if Form.CENSORED in forms:
        return "Judge the two by hx.posterior_predictive, and their effects by hx.compare."
    return "Set their effects side by side with hx.compare instead."


def _same_numbers(first: xr.DataArray, second: xr.DataArray) -> bool:
    if first.dims != second.dims or first.shape != second.shape:
        return False
    for dim in set(first.indexes) & set(second.indexes) - {"obs"}:
        if set(first.indexes[dim]) != set(second.indexes[dim]):
            return False
        second = second.sel({dim: first[dim].values})
    ours = first.values.astype(float)
    theirs = second.values.astype(float)
    tolerance = SAME_OUTCOME * (np.nanmax(ours) - np.nanmin(ours))
    return bool(
        np.allclose(ours, theirs, rtol=np.finfo(np.float32).eps, atol=tolerance, equal_nan=True)
    )
