"""Seemingly unrelated regressions, under the restrictions of demand theory."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ...data.errors import OptionError, require_choice, require_weights
from ...inference.estimation.statistic import Statistic
from ...inference.families.estimator import Estimator
from ...inference.labelled.parameters import Given
from ...inference.running.run import Run
from . import statistics
from .story import SharesStory
from .sur import Sur


@dataclass(frozen=True)
class SystemEstimator(Estimator[SharesStory]):
    iterates: ClassVar[bool]
    drop: str | None = None
    errors: str = "robust"
    divisor: str = "rows"
    weights: str | None = None

    def __post_init__(self) -> None:
        require_choice("errors", self.errors, ("robust", "classical"))
        require_choice("divisor", self.divisor, ("rows", "freedom"))
        if self.divisor != "rows" and self.errors != "classical":
            raise OptionError("divisor= is for errors='classical'.")
        require_weights(self.weights)
        if self.weights is not None and self.errors == "classical":
            raise OptionError(
                "Classical errors do not hold under survey weights. Leave errors= out."
            )

    def for_story(self, story: SharesStory) -> Self:
        drop = story.goods[-1] if self.drop is None else self.drop
        require_choice("drop", drop, story.goods)
        return replace(self, drop=drop)

    def fitted(self, story: SharesStory) -> Sur:
        """Fit the seemingly unrelated regressions.

        Parameters
        ----------
        story : Story
            The prepared data.

        Returns
        -------
        Sur
        """
        twin = story.weighted(self.weights)
        twin.system.design.rows.require_unchanged()
        kept = np.flatnonzero(np.array(story.goods) != self.drop)
        return Sur(twin.system, twin.basis, kept, self.iterates)

    def classical_factor(self, story: SharesStory) -> float | None:
        """What multiplies the classical covariance of the errors.

        Parameters
        ----------
        story : Story
            The prepared data.

        Returns
        -------
        float or None
            None for robust errors.
        """
        if self.errors != "classical":
            return None
        if self.divisor == "rows":
            return 1.0
        rows, size = story.system.regressors.shape
        if story.restrictions:
            size -= 1  # homogeneity fixes one coefficient of each equation
        return rows / (rows - size)

    def estimate(self, story: SharesStory, run: Run) -> Statistic:
        return statistics.coefficients(self.fitted(story), self.classical_factor(story))

    def fitted_parameters(self, story: SharesStory, run: Run) -> Given:
        """The story's parameters as this estimator finds them, to simulate from.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        dict
        """
        fit = self.fitted(story)
        if self.weights is not None:
            # The story has its own price index and columns, and the units without a weight too.
            own = pd.Series(fit.system.survey, fit.system.design.rows.units)
            survey = own.reindex(story.system.design.rows.units, fill_value=0.0).to_numpy()
            fit = replace(fit, system=replace(story.system, survey=survey), basis=story.twin.basis)
            fit.system.require_rank(story.restrictions)
        system = fit.system
        covariance = np.cov(fit.residuals.T, aweights=system.row_weights)
        return system.parts(system.raw(fit.table)) | {"noise_covariance": covariance}


@dataclass(frozen=True)
class IteratedSur(SystemEstimator):
    """Maximum likelihood, which does not depend on the equation that is dropped.

    Parameters
    ----------
    drop : str, optional
        The good whose equation is left out; by default the last.
    errors : str
        "robust" and clustered by unit, or "classical".
    divisor : str
        The classical covariance of the errors is over the "rows", or over the degrees of "freedom"
        of one equation.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    It repeats ``b = (X'(S^-1 kron I) X)^-1 X'(S^-1 kron I) w`` under the restrictions, where w
    stacks the shares and S is the covariance of the last step's residuals.

    References
    ----------
    The system is that of Deaton and Muellbauer (1980), or of Foley (2022), section 1.5.1.

    Examples
    --------
    >>> model = hx.ShareSystem(groceries, "la_aids")
    >>> round(model.fit("iterated").estimate["beta"].sel(good="soda").item(), 3)
    0.006
    """

    name = "iterated"
    iterates = True


@dataclass(frozen=True)
class OneStepSur(SystemEstimator):
    """One step of feasible generalised least squares, which depends on the dropped equation.

    Parameters
    ----------
    drop : str, optional
        The good whose equation is left out; by default the last.
    errors : str
        "robust" and clustered by unit, or "classical".
    divisor : str
        The classical covariance of the errors is over the "rows", or over the degrees of "freedom"
        of one equation.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``b = (X'(S^-1 kron I) X)^-1 X'(S^-1 kron I) w`` under the restrictions, where w stacks the
    shares and S is the covariance of the residuals of restricted least squares.

    References
    ----------
    The system is that of Deaton and Muellbauer (1980), or of Foley (2022), section 1.5.1.

    Examples
    --------
    >>> model = hx.ShareSystem(groceries, "la_aids")
    >>> round(model.fit("one_step").estimate["beta"].sel(good="soda").item(), 3)
    0.006
    """

    name = "one_step"
    iterates = False
