"""The story of a model that is written as a formula."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xarray as xr

from ...data.errors import OptionError, listed
from ...data.formulas.design import Design
from ...data.formulas.parsing import Functions, functions_in
from ...data.panels.panel import with_units
from ..estimation.statistic import RowsUsed, rows_used_by
from ..posteriors import derived
from ..results.estimates import Estimates, pooled_draws
from .story import Story
from .targets import Target


@dataclass(eq=False, repr=False)
class FormulaStory(Story):
    """A story of one outcome, given the terms of a formula.

    It reads the formula, drops incomplete rows with a warning, and sorts the rest by unit. Supply
    ``default_priors``, and a ``to_pymc`` whose one observed variable is ``outcome``. Simulation,
    predictive checks and the likelihood for ``hx.loo`` then follow from the PyMC model.

    Parameters
    ----------
    formula : str
        Such as ``"packs ~ log(price) + log(income)"``.
    data : xarray.Dataset
        A panel. In one without units, each row is a unit.
    functions : dict, optional
        Your own functions that the formula calls. By default they are looked up where the model
        is built.
    """

    formula: str
    data: xr.Dataset
    functions: Functions | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self.functions = functions_in(self.formulas, self.functions)
        self.data = with_units(self.data, "This model")
        self.design = Design(self.formula, self.data, self.functions)

    @property
    def description(self) -> str:
        """The formula."""
        return self.formula

    @property
    def formulas(self) -> Sequence[str]:
        """The formula, in a list."""
        return [self.formula]

    @property
    def terms(self) -> list[str]:
        """The names of the regressors, such as ``Intercept`` and ``log(price)``."""
        return list(self.design.terms)

    @property
    def regressors(self) -> np.ndarray:
        """An array (rows, terms)."""
        return self.design.matrix

    @property
    def outcome(self) -> np.ndarray:
        """The left side of the formula in each row."""
        return self.design.outcome.evaluate()[:, 0]

    @property
    def unit(self) -> np.ndarray:
        """The number of each row's unit, from zero."""
        return self.design.rows.unit

    def unit_sums(self, values: np.ndarray) -> np.ndarray:
        """Add up each unit's rows.

        Parameters
        ----------
        values : numpy.ndarray
            With one entry, or one row, for each row of the data.

        Returns
        -------
        numpy.ndarray
            With one for each unit.
        """
        return np.add.reduceat(values, self.design.rows.starts)

    def rows_used(self) -> RowsUsed:
        return rows_used_by(self.design)

    def options(self) -> dict[str, Any]:
        self.design.rows.require_unchanged()
        return super().options()

    def with_observed(self, drawn: Mapping[str, np.ndarray]) -> xr.Dataset:
        if len(drawn) != 1:
            raise OptionError(f"A formula has one outcome, but the model observes {listed(drawn)}.")
        [outcome] = drawn.values()
        return self.design.with_outcome(outcome.astype(float))

    def held_out(self, data: xr.Dataset | None) -> Self:
        """The story on other units, with the levels, centres and knots of these.

        Parameters
        ----------
        data : xarray.Dataset or None
            The other units' rows. With None, it is the story itself.

        Returns
        -------
        FormulaStory
        """
        if data is None:
            return self
        other = copy.copy(self)
        other.data = data
        other.design = self.design.on(data)
        return other

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        """Describe real or simulated data, for the predictive checks.

        Parameters
        ----------
        data : xarray.Dataset
            The panel to describe.

        Returns
        -------
        outcome : numpy.ndarray
        statistics : dict
            Numbers that the story should reproduce, by name.
        """
        return outcome_statistics(self.held_out(data).design)

    def target(self) -> Target:
        """Say what the story predicts, so that only like is compared with like.

        Returns
        -------
        Target
            The levels of the outcome.
        """
        return Target.levels(self.design)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        """The log density of each unit's rows under each draw.

        Parameters
        ----------
        posterior : Result
            A posterior of this story.
        data : xarray.Dataset, optional
            Other units to score; by default the story's own.

        Returns
        -------
        callable
            From a slice of the units to an array (units, draws).
        """
        story = self.held_out(data)
        priors = self.priors_of(posterior)
        by_row = derived.row_log_likelihood(story.to_pymc(priors), priors)
        draws = pooled_draws(posterior)
        count = len(draws[next(iter(priors))])
        table = np.column_stack(
            [story.unit_sums(by_row({x: draws[x][n] for x in priors})) for n in range(count)]
        )
        return table.__getitem__


def outcome_statistics(design: Design) -> tuple[np.ndarray, dict[str, float]]:
    outcome = design.outcome.evaluate()[:, 0]
    return outcome, {
        "mean": float(outcome.mean()),
        "sd": float(outcome.std()),
        "sd of units' means": float(design.rows.unit_mean(outcome).std()),
        "part that is zero": float(np.mean(outcome == 0)),
        "largest": float(outcome.max()),
    }
