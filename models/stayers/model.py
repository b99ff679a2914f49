"""The public class: signatures and documentation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own_fit
from ...inference.results.record import Effect
from ...inference.results.result import Result
from ...inference.running.seeds import Seed
from ..welfare.effects import Distribution
from .effects import StayersEffects, density
from .estimators import Deconvolve
from .story import StayersStory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Stayers(Family[StayersStory]):
    """The distribution of a marginal effect, when each unit has a response curve of its own.

    The curves may be related to the regressor in any way. Only the effect among stayers, whose
    regressor barely moves between two periods, is identified.

    Parameters
    ----------
    formula
        ``"outcome ~ regressor + controls"``: the first term is the regressor, and any others enter
        additively with common coefficients.
    panel
        With more than two periods, every pair of adjacent ones is used.
    at
        Values of the first term; by default nine, from its 10% to its 90% quantile.
    hold
        A control to hold near its median, or a dictionary of controls and values.
    noise
        "common" takes its distribution to be the same everywhere. "local" lets it change with
        the regressor, as the noise in a budget share does with the budget.
    trend
        With four periods and ``outcome = level(x) + slope(x) t``, whose derivative is wanted:
        "level" or "slope".
    window
        The largest change in the regressor that the twin uses; by default that of the movers.

    Notes
    -----
    For a pair of periods in which the regressor moves by a small step, the story is:

        change = drift + controls + step * effect + noise
        effect ~ Normal(mean(midpoint), sd(midpoint)^2)

    ``sample`` runs NUTS, and its ``draws`` have the curves and the noise too. ``simulate`` draws
    new changes for every pair, and each unit keeps its first outcome.

    References
    ----------
    Cooprider, Hoderlein and Meister (2020), in Cooprider (2020), Essays in econometrics, chapter 2.

    Examples
    --------
    >>> model = hx.Stayers("share_soda ~ log(expenditure)", groceries, at=4, noise="local")
    >>> model.fit().effect(hx.Elasticity("expenditure")).summary().round(1)
               estimate  std_error  lower  upper
    effect[4]       1.1        0.0    1.1    1.2
    """

    story_type = StayersStory
    estimators = (Deconvolve,)
    effects = StayersEffects()

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        at: Sequence[float] | float | None = None,
        *,
        hold: str | Mapping[str, float | str] | None = None,
        noise: str = "common",
        trend: str | None = None,
        window: float | None = None,
    ) -> None:
        self.story = StayersStory(formula, panel, at, hold, noise, trend, window)

    @property
    def formula(self) -> str:
        """As it was given."""
        return self.story.formula

    @property
    def at(self) -> np.ndarray:
        """The values of the regressor at which the effect is given."""
        return self.story.at

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "deconvolution",
        seed: Seed = None,
        *,
        alpha: float | str | None = None,
        bandwidths: Sequence[float] | None = None,
        shape: str | None = None,
        locate: str | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate the marginal effect's ``mean`` and ``sd`` at each point.

        Parameters
        ----------
        method : str or Estimator
            "deconvolution" is the only one.
        seed : int, optional
            It has no effect, since nothing here is random.
        alpha, bandwidths
            The smoothness of the noise (default 2, as for Laplace noise) or "estimate"; a larger
            one widens the automatic bandwidths. Or else the four bandwidths h0 to h3 themselves.
        shape
            What is fitted to the characteristic function: "normal" (default) or a "mixture" of two.
        locate
            A pair lies at the "midpoint" of its regressor (default), or at its "first" value.
        weights : str, optional
            A column with one survey weight for each unit.
        cluster : str or pair of str, optional
            As in ``Family.fit``. A pair of periods is in the cluster of its later row.

        Returns
        -------
        Result
        """
        return super().fit(
            method,
            seed,
            alpha=alpha,
            bandwidths=bandwidths,
            shape=shape,
            locate=locate,
            weights=weights,
            cluster=cluster,
        )

    def density(
        self, result: Result, effect: Effect | None = None, joint: bool = False
    ) -> xr.DataArray:
        """The density of the marginal effect at each point.

        Parameters
        ----------
        result : Result
            A fit, or a posterior, for the mean of the density over its draws.
        effect : optional
            An elasticity, for its density instead.
        joint : bool
            Multiply it by the density of stayers at the point.

        Returns
        -------
        xarray.DataArray
            Along ``at`` and ``value``.
        """
        require_own_fit(self, result)
        return density(self.story, result, effect, joint)

    def plot_density(
        self, result: Result, effect: Effect | None = None, joint: bool = False
    ) -> "Figure":
        """Plot the density of the marginal effect along the regressor.

        Parameters
        ----------
        result, effect, joint
            As in ``density``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        return plots.density(self.density(result, effect, joint), self.story.terms[1])

    def plot_quantiles(
        self, result: Result, effect: Effect | None = None, level: float = 0.95
    ) -> "Figure":
        """Plot quantile curves of the marginal effect, with their bands.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        effect : optional
            An elasticity, or an ``hx.Distribution`` that names the quantiles.
        level : float
            Of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        found = result.effect(effect if isinstance(effect, Distribution) else Distribution(effect))
        return plots.quantiles(found, self.story.terms[1], level)
