"""The public class: signatures and documentation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...data.errors import OptionError, require_choice
from ...data.panels.panel import is_partitioned
from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family, fitted, sampled, with_story
from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given
from ...inference.posteriors.priors import Priors
from ...inference.posteriors.settings import Sampling
from ...inference.results.estimates import without_additions
from ...inference.results.record import Effect
from ...inference.results.result import Result
from ...inference.running import imports
from ...inference.running.parallel import Executor
from ...inference.running.seeds import Seed
from .effects import SlopesEffects, common_coef, identification
from .estimators.base import AnyStory, in_memory
from .estimators.debiased_ridge import Ridge, RidgePath
from .estimators.relatives import FixedEffects, MeanGroup, Pooled, Swamy, Trimmed
from .partitioned import PartitionedStory, needs_memory
from .sampler import CensoredGibbs, Exact
from .story import SlopesStory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class RandomSlopes(Family[AnyStory]):
    """A panel regression in which every unit has its own constant and its own slopes.

    The slopes may be correlated with the regressors, units may have fewer rows than terms, and the
    panel may be unbalanced. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    formula : str
        Such as ``"share ~ log(price) + log(expenditure)"``. ``lag(x, k)`` follows the panel.
    panel : xarray.Dataset
        From ``hx.panel`` or ``hx.from_receipts``. A partitioned panel is read block by block, and
        has ``fit`` and its effects.
    scale : str
        In the story, slopes have a "common" standard deviation, or one "per_term".
    mundlak : bool, list of str or "variation"
        Whether the mean of a unit's slopes depends on its averages of the terms, or of these terms.
        With "variation" each slope's mean depends on how much the unit's regressor moves, which
        makes the posterior the twin of ``fit(penalty="auto")``.
    noise : str
        Its variance is "equal", or "proportional" to a unit's number of rows, as a common ridge
        penalty implies.
    likelihood : str
        The story's noise is "normal", "student_t" (with ``nu`` degrees of freedom), or normal with
        the outcome "censored" at zero. Coefficients then describe the outcome before censoring,
        and effects its censored mean. No estimator of ``fit`` depends on it.
    constants : str
        In the story, each unit's is "free" to go with its regressors, as under fixed effects; or
        they are "pooled": drawn from one normal, as under random effects.
    common : str, optional
        Terms with one coefficient for all units, such as ``"C(month) + promotion"``. Results have
        them as ``common``. A fit absorbs a category of more than 20 levels, or an interaction of
        categories, and has its coefficients in ``details["absorbed"]``.
    executor : dask.distributed.Client, optional
        Where a partitioned panel is read.

    Notes
    -----
    The story is, with a flat prior on each unit's constant:

        slopes_i ~ Normal(coef + mundlak' (unit i's means - their average), slope_sd^2)
        y_it     ~ Normal(constant_i + x_it' slopes_i + c_it' common, noise_sd^2)

    References
    ----------
    Chernozhukov, Hausman and Newey (2019), Demand analysis with many prices.

    Examples
    --------
    >>> model = hx.RandomSlopes(hx.share_formula(groceries, "soda"), groceries)
    >>> model.fit().effect(hx.Elasticity("price_soda")).summary().round(2)
            estimate  std_error  lower  upper
    effect     -1.03       0.07  -1.16   -0.9
    """

    story_type = SlopesStory
    estimators = (Ridge, Pooled, FixedEffects, MeanGroup, Swamy, Trimmed, RidgePath)
    effects = SlopesEffects()
    samplers = (Exact(), CensoredGibbs())

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        *,
        scale: str = "common",
        mundlak: bool | Sequence[str] = False,
        noise: str = "equal",
        likelihood: str = "normal",
        constants: str = "free",
        common: str | None = None,
        executor: Executor = None,
    ) -> None:
        options = (scale, mundlak, noise, likelihood, constants)
        if is_partitioned(panel):
            if options != ("common", False, "equal", "normal", "free"):
                needs_memory("The generative story, and so each of its options,")
            if common is not None:
                needs_memory("common=")
            self.story = PartitionedStory(formula, panel, executor)
        elif executor is not None:
            raise OptionError(
                "executor= is for a Dask frame or a Parquet folder, not a panel in memory."
            )
        else:
            self.story = SlopesStory(formula, panel, *options, common=common)

    @property
    def formula(self) -> str:
        """As it was given."""
        return self.story.formula

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, with the Intercept first."""
        return list(self.story.terms)

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "ridge",
        seed: Seed = None,
        *,
        penalty: float | str | None = None,
        penalty_form: str | None = None,
        debias: bool | None = None,
        instruments: str | None = None,
        weights: str | None = None,
        trim: float | None = None,
        small_sample: bool | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate the average coefficients, ``coef``.

        Parameters
        ----------
        method : str or Estimator
            "ridge" (the debiased average ridge), "pooled", "fixed_effects", "mean_group", "swamy"
            or "trimmed". ``hx.estimators`` has the formula of each.
        seed : int, optional
            It has no effect, since no method here is random.
        penalty, penalty_form, debias
            For ridge. We recommend ``penalty="auto"``, which is free of units and stays right when
            slopes go with how much the regressors move. Otherwise it is a number (default 0.05, in
            the squared units of the regressors) or "empirical_bayes", and is "common" to all units
            or "per_row": divided by a unit's number of rows. ``debias=False`` gives the plain
            average of unit ridges.
        instruments : str, optional
            ``"endogenous terms ~ instruments"``, for ridge, pooled and fixed effects. The last two
            report the first-stage F, Hausman's test and Hansen's J in ``diagnostics``.
        weights : str, optional
            A column with one survey weight for each unit.
        trim : float, optional
            For "trimmed": the share of units with the least variation to leave out (default 0.1).
        small_sample : bool, optional
            For pooled and fixed effects: False leaves out Stata's factor G/(G-1) (N-1)/(N-K).
        cluster : str or pair of str, optional
            As in ``Family.fit``.

        Returns
        -------
        Result
            With the ``covariance`` in ``details``.
        """
        return super().fit(
            method,
            seed,
            penalty=penalty,
            penalty_form=penalty_form,
            debias=debias,
            instruments=instruments,
            weights=weights,
            trim=trim,
            small_sample=small_sample,
            cluster=cluster,
        )

    def penalty_path(
        self,
        penalties: Sequence[float] | np.ndarray | None = None,
        *,
        penalty_form: str | None = None,
        instruments: str | None = None,
        weights: str | None = None,
    ) -> Result:
        """The ridge at many penalties.

        Parameters
        ----------
        penalties : sequence of float, optional
            By default they run from 1e-4 to 100 times the regressors' typical variance within
            units.
        penalty_form, instruments, weights
            As in ``fit``.

        Returns
        -------
        Result
            ``coef`` and ``coef_undebiased`` along ``penalty``. It has effects, a bootstrap and a
            plot like any other.
        """
        ridge = Ridge(penalty_form=penalty_form, instruments=instruments, weights=weights)
        return fitted(self, RidgePath.of(self.story, penalties, ridge))

    def identification(
        self,
        effect: Effect,
        penalties: Sequence[float] = (0.0005, 0.005, 0.05, 0.5),
        **options: Any,
    ) -> xr.DataArray:
        """Check whether the ridge's estimate of an effect averages over everyone.

        Parameters
        ----------
        effect
            Such as ``hx.Elasticity("price")``.
        penalties : sequence of float
            The penalties to try.
        **options
            ``penalty_form``, ``instruments`` and ``weights``, as in ``fit``.

        Returns
        -------
        xarray.DataArray
            By ``penalty`` and ``unit``, the size of the weight that a unit's coefficients get, over
            the size of the weight that they should get. Ratios near one are good.
        """
        for name in options:
            require_choice("option", name, ("penalties", "penalty_form", "instruments", "weights"))
        path = RidgePath.of(self.story, penalties, Ridge(**options))
        return identification(self.story, path, effect)

    def plot_identification(
        self,
        effect: Effect,
        penalties: Sequence[float] = (0.0005, 0.005, 0.05, 0.5),
        **options: Any,
    ) -> "Figure":
        """Plot the quantiles over units of ``identification``.

        Parameters
        ----------
        effect, penalties, **options
            As in ``identification``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        return plots.identification(self.identification(effect, penalties, **options))

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 500,
        target_accept: float = 0.8,
        workers: int | None = None,
        instruments: str | None = None,
    ) -> Result:
        """Draw from the posterior of the hierarchy.

        Parameters
        ----------
        method : str
            "exact" (independent draws, for the default story), "gibbs" (for a censored one),
            "nuts", or "auto" for the fastest that suits.
        instruments : str, optional
            ``"endogenous terms ~ instruments"``, as in ``fit``. The story gains a first stage,
            whose errors enter the outcome with the coefficients ``endogeneity``.
        draws, chains, seed, priors, tune, target_accept, workers
            As in ``Family.sample``.

        Returns
        -------
        Result
            ``coef``, ``slope_sd``, ``noise_sd`` and the other parameters in ``priors``. Each unit
            has a constant of its own, so ``coef`` has no Intercept.
        """
        model = self._instrumented(instruments)
        sampling = Sampling(
            name=method,
            draws=draws,
            chains=chains,
            tune=tune,
            target_accept=target_accept,
            instruments=in_memory(model.story).instruments,
            priors={},
        )
        return sampled(model, sampling, priors, seed, workers)

    def to_pymc(
        self, priors: Priors = None, collapsed: bool = False, *, instruments: str | None = None
    ) -> imports.Model:
        """The story as a generative PyMC model, with each unit's ``unit_level`` and ``unit_coef``.

        Parameters
        ----------
        priors, collapsed
            As in ``Family.to_pymc``. The collapsed model integrates the units out, and is far
            quicker to sample.
        instruments : str, optional
            As in ``sample``.

        Returns
        -------
        pymc.Model
        """
        return Family.to_pymc(self._instrumented(instruments), priors, collapsed)

    def from_pymc(
        self,
        trace: Any,
        priors: Priors = None,
        seed: Seed = None,
        *,
        instruments: str | None = None,
    ) -> Result:
        """A result from your own run of ``to_pymc()``.

        Parameters
        ----------
        trace, priors, seed
            As in ``Family.from_pymc``. Effects use the units' slopes in the trace, if it has them.
        instruments : str, optional
            Those that you gave ``to_pymc``, if any.

        Returns
        -------
        Result
        """
        return Family.from_pymc(self._instrumented(instruments), trace, priors, seed)

    def simulate(
        self,
        parameters: Given | Result = None,
        seed: Seed = None,
        priors: Priors = None,
        *,
        instruments: str | None = None,
    ) -> Simulation:
        """Draw a new outcome on the same regressors.

        Parameters
        ----------
        parameters : dict, xarray.Dataset or Result, optional
            Values by name, or a result's estimates. The rest come from the priors. If ``coef`` has
            an Intercept, that is the average constant. Otherwise each unit keeps the mean of its
            observed outcome, unless the story has a ``level``.
        seed, priors
            As in ``Family.simulate``.
        instruments : str, optional
            As in ``sample``. The endogenous columns are then drawn too.

        Returns
        -------
        data, truth : xarray.Dataset
            The truth includes ``unit_coef`` and ``unit_constant``.
        """
        if isinstance(parameters, Result):
            if isinstance(parameters.record.estimator, Sampling):
                instruments = instruments or parameters.record.estimator.instruments
            result = parameters
            parameters = without_additions(result.estimate, result.record)
            terms = in_memory(self.story).sample().common
            if terms is not None and result.kind != "posterior":
                common = xr.DataArray(common_coef(result, terms), {"common_term": terms.labels})
                parameters = {"coef": parameters["coef"], "common": common}
        return Family.simulate(self._instrumented(instruments), parameters, seed, priors)

    def _instrumented(self, instruments: str | None) -> Self:
        if instruments is None:
            return self
        return with_story(self, in_memory(self.story).instrumented(instruments))
