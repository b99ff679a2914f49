"""The public class: signatures and documentation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ...data.formulas.parsing import right_side
from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own
from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given
from ...inference.posteriors.priors import Priors
from ...inference.results.record import Effect
from ...inference.results.result import Result
from ...inference.running.parallel import Executor
from ...inference.running.seeds import Seed
from ..welfare.effects import Distribution
from .effects import TypesEffects, population_of, story_of, welfare_table
from .estimators import CoefficientMoments, MinimumDistance, story_parameters
from .story import TypesStory
from .surplus import Surplus, densities

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RandomCoefficients(Family[TypesStory]):
    """A demand whose coefficients differ between consumers, independently of the regressors.

    All unexplained variation counts as taste: there is no separate error term.

    Parameters
    ----------
    formula
        Such as ``"log(quantity) ~ log(price) + log(income)"``.
    panel
        A cross-section, or a panel whose rows are pooled, with errors clustered by unit.
    types
        How many types of consumers there are, or a range for ``fit`` to choose from.
    shifters
        Observed traits that move every coefficient, as columns or as a formula's right side.

    Notes
    -----
    Each consumer's demand is ``y_i = coef_i' x_i``. In the story each type is a normal cloud:

        coef_i ~ sum_k mass_k Normal(support_k + shift' shifters_i, covariance_k)

    ``sample`` runs NUTS, and relabels the types to agree between draws.

    References
    ----------
    Foster and Hahn (1996), A consistent semiparametric estimation of the consumer surplus
    distribution.

    Examples
    --------
    >>> model = hx.RandomCoefficients("share_milk ~ log(price_milk)", groceries)
    >>> model.fit("moments").summary().round(2)
                           estimate  std_error  lower  upper
    coef[Intercept]            0.15       0.00   0.15   0.15
    coef[log(price_milk)]     -0.07       0.01  -0.09  -0.05
    sd[Intercept]              0.17       0.00   0.17   0.18
    sd[log(price_milk)]        0.24       0.04   0.16   0.32
    """

    story_type = TypesStory
    estimators = (MinimumDistance, CoefficientMoments)
    effects = TypesEffects()

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        types: int | Sequence[int] = 3,
        shifters: str | Sequence[str] | None = None,
    ) -> None:
        self.story = TypesStory(formula, panel, types, shifters)

    @property
    def formula(self) -> str:
        """As it was given."""
        return self.story.formula

    @property
    def types(self) -> list[int]:
        """The numbers of types that ``fit`` chooses from."""
        return self.story.types

    @property
    def shifters(self) -> str | None:
        """As a formula's right side."""
        return right_side(self.story.shifters)

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "minimum_distance",
        seed: Seed = None,
        *,
        masses: str | None = None,
        frequencies: int | None = None,
        starts: int | None = None,
        box: float | None = None,
        slutsky: str | tuple[str, str] | None = None,
        affordable: bool | None = None,
        outcome: str | None = None,
        order: int | None = None,
        workers: int | None = None,
        executor: Executor = None,
        weights: str | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate the coefficients' mean ``coef`` and standard deviation ``sd``.

        Parameters
        ----------
        method
            "minimum_distance" also gives the types' ``support``. Of a range of types it takes the
            fewest whose distance sampling can explain. "moments" needs no types.
        seed : int or numpy.random.Generator, optional
            For the frequencies and the starts.
        masses, frequencies, starts, box
            "equal" (default) or "free" masses; how many frequencies (1,000) and starts (16);
            and how far from least squares a type may lie, in residual standard deviations (5).
        slutsky, affordable, outcome
            The price's column, or the price's and the income's, to impose Slutsky's condition on
            every type in every row; with ``affordable``, spending within income too.
            ``outcome`` says what the outcome is, as in an effect, if its name does not.
        order
            For "moments": the highest order to put in ``details`` (2). From 4, it checks that some
            distribution has them.
        workers : int, optional
            How many cores to use; by default all.
        executor : dask.distributed.Client, optional
            Other machines to use instead.
        weights : str, optional
            A column with one survey weight for each unit.
        cluster : str or pair of str, optional
            As in ``Family.fit``.

        Returns
        -------
        Result
        """
        return super().fit(
            method,
            seed,
            workers=workers,
            executor=executor,
            masses=masses,
            frequencies=frequencies,
            starts=starts,
            box=box,
            slutsky=slutsky,
            affordable=affordable,
            outcome=outcome,
            order=order,
            weights=weights,
            cluster=cluster,
        )

    def simulate(
        self, parameters: Given | Result = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """Draw a new outcome on the same regressors.

        Parameters
        ----------
        parameters : dict, xarray.Dataset or Result, optional
            ``support``, ``mass``, ``covariance`` and ``shift``, or a fit or a posterior. Give
            ``covariance=0`` for types that are points.
        seed, priors
            As in ``Family.simulate``.

        Returns
        -------
        data, truth : xarray.Dataset
        """
        if isinstance(parameters, Result):
            parameters = story_parameters(self.story.sample, population_of(self.story, parameters))
        return super().simulate(parameters, seed, priors)

    def welfare_table(
        self, result: Result, price: str, rise: float | None = None, **options: Any
    ) -> pd.DataFrame:
        """The distributions of equivalent variation, revenue and deadweight loss over consumers.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        price, rise, **options
            As in ``hx.EquivalentVariation``, and ``quantiles`` as in ``hx.Distribution``.

        Returns
        -------
        pandas.DataFrame
            Laid out as in Foster and Hahn (1996).
        """
        return welfare_table(result, price, rise, options)

    def density(self, result: Result, effect: Effect) -> xr.DataArray:
        """The smoothed density of an effect over consumers.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        effect
            Such as ``hx.EquivalentVariation("price", 0.1)``.

        Returns
        -------
        xarray.DataArray
            For each kind of ``heterogeneity``.
        """
        distribution = effect if isinstance(effect, Distribution) else Distribution(effect)
        require_own(self, result)
        story = story_of(self.story, result)
        return densities(Surplus(story.sample, distribution), population_of(story, result))

    def plot_density(self, result: Result, effect: Effect) -> "Figure":
        """Plot the density of an effect over consumers.

        Parameters
        ----------
        result, effect
            As in ``density``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        return plots.density(self.density(result, effect))
