"""The public class: signatures and documentation."""

from collections.abc import Sequence, Sized
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError, TooLargeError, is_number, require_flag
from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family, sampled, with_story
from ...inference.families.own_results import require_own
from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given
from ...inference.posteriors.priors import Priors
from ...inference.posteriors.settings import Sampling
from ...inference.results.record import Effect
from ...inference.results.result import Result
from ...inference.running.seeds import Seed
from .effects import SparseEffects, parameters_of, riesz_path, story_of, with_clustered_first_stage
from .estimators import DebiasedLasso
from .sampler import HorseshoeGibbs
from .story import SparseStory

LONGEST_PATH = 10_000


class SparseDemand(Family[SparseStory]):
    """Average demand with many terms, of which few matter much. Its effects are debiased.

    Tastes must be independent of prices, and of expenditure given the control variable.

    Parameters
    ----------
    formula
        The dictionary; or the name of a good, for that of ``hx.dictionary_formula``.
    panel
        A cross-section, or a panel whose rows are pooled, with folds and errors by unit.
    instrument
        A column, numeric or categorical, or a formula's right side. The residual of the
        endogenous term on it is the control variable.
    endogenous
        The term of the formula that is instrumented.
    first_stage
        Its regressors: "all", the instrument and the terms that are not endogenous, or the
        "instrument" alone.
    control_degree
        Of the polynomial in the control. From 2, its product with the endogenous term enters too.
    average
        Effects count all "units" alike, as in the other families, or all "rows", as in the paper.
    own_control
        With True, effects keep each row's own control, and so are those of these households with
        the tastes that they have. By default the control is averaged out, as in the paper.

    Notes
    -----
    With b the dictionary of terms and v the control variable:

        endogenous term = first_stage' regressors + v
        outcome         = coef' b(prices, expenditure, v) + noise

    References
    ----------
    Chernozhukov, Hausman and Newey (2019), Demand analysis with many prices. The twin's prior is
    the regularised horseshoe of Piironen and Vehtari (2017).

    Examples
    --------
    >>> model = hx.SparseDemand(hx.share_formula(groceries, "milk"), groceries)
    >>> model.fit(seed=1).effect(hx.Elasticity("price_milk")).summary().round(1)
            estimate  std_error  lower  upper
    effect      -1.4        0.1   -1.5   -1.3
    """

    story_type = SparseStory
    estimators = (DebiasedLasso,)
    effects = SparseEffects()
    samplers = (HorseshoeGibbs(),)

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        instrument: str | None = None,
        *,
        endogenous: str = "log(expenditure)",
        first_stage: str = "all",
        control_degree: int = 4,
        average: str = "units",
        own_control: bool = False,
    ) -> None:
        self.story = SparseStory(
            formula,
            panel,
            instrument,
            endogenous,
            first_stage,
            control_degree,
            average,
            own_control,
        )

    @property
    def formula(self) -> str:
        """The dictionary, written out."""
        return self.story.formula

    @property
    def instrument(self) -> str | None:
        """As a formula's right side."""
        return self.story.instrument

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "debiased",
        seed: Seed = None,
        *,
        folds: int | None = None,
        repeats: int | None = None,
        penalty: float | str | None = None,
        riesz_penalty: float | str | None = None,
        learner: Any = None,
        anchor: bool | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Fit the Lasso. Ask the result for effects.

        Parameters
        ----------
        method : str or Estimator
            "debiased" is the only one.
        seed : int or numpy.random.Generator, optional
            For the folds, and for any learner.
        folds, repeats : int, optional
            How many folds of units (5; 1 for no cross-fitting), and splits to average over (1).
        penalty : float or "cv", optional
            Of the share regression on standardised terms; by default "cv".
        riesz_penalty : float or "cv", optional
            "cv" (default), or a part of the least penalty that leaves only the constant.
        learner : optional
            A scikit-learn regressor to use for effects, in place of the Lasso on the shares.
        anchor : bool, optional
            By default, units with extreme regressors stay in every fold's fit if an estimate moves
            materially when they are held out. False always holds them out.
        weights : str, optional
            A column with one survey weight for each unit.
        cluster : str or pair of str, optional
            One or two columns by which to cluster errors and bootstraps, in place of the unit.

        Returns
        -------
        Result
            Debiased ``coef``, with the Lasso's own in ``details``. An effect's ``details`` has its
            ``plug_in`` value and each unit's ``score``.
        """
        result = super().fit(
            method,
            seed,
            folds=folds,
            repeats=repeats,
            penalty=penalty,
            riesz_penalty=riesz_penalty,
            learner=learner,
            anchor=anchor,
            weights=weights,
            cluster=cluster,
        )
        return with_clustered_first_stage(self.story, result)

    def riesz_path(
        self, result: Result, effect: Effect, penalties: Sequence[float] | None = None
    ) -> Result:
        """Show how an effect depends on the penalty of its Riesz representer.

        Parameters
        ----------
        result : Result
            A fit of this model.
        effect
            Such as ``hx.Elasticity("price_soda")``.
        penalties : sequence of float, optional
            From 1 (hardly debiased) towards 0 (least squares); by default 13 down to 0.001.

        Returns
        -------
        Result
            The effect along ``riesz_penalty``.
        """
        require_own(self, result)
        if isinstance(penalties, Sized) and len(penalties) > LONGEST_PATH:
            raise TooLargeError(
                f"Give {LONGEST_PATH:,} penalties or fewer, not {len(penalties):,}."
            )
        path = np.unique(np.geomspace(1e-3, 1, 13) if penalties is None else penalties).tolist()
        if result.kind == "posterior" or not path or not all(is_number(x) and x >= 0 for x in path):
            raise OptionError("Pass the result of fit(), and penalties of zero or more.")
        return riesz_path(self.story, result.record, effect, path)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        corrected: bool = True,
        tune: int = 500,
        target_accept: float = 0.95,
        workers: int | None = None,
    ) -> Result:
        """Draw from the posterior under the horseshoe.

        Parameters
        ----------
        method : str
            "gibbs" (the default) or "nuts".
        corrected : bool
            Whether its effects get the Riesz term added. The draws are the same either way.
        draws, chains, seed, priors, tune, target_accept, workers
            As in ``Family.sample``.

        Returns
        -------
        Result
            ``coef`` and ``noise_sd``.
        """
        require_flag("corrected", corrected)
        sampling = Sampling(
            name=method,
            draws=draws,
            chains=chains,
            tune=tune,
            target_accept=target_accept,
            corrected=corrected,
            priors={},
        )
        return sampled(self, sampling, priors, seed, workers)

    def simulate(
        self, parameters: Given | Result = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """Draw a new outcome, and with an instrument a new endogenous term.

        Parameters
        ----------
        parameters : dict, xarray.Dataset or Result, optional
            ``coef``, ``noise_sd``, ``first_stage`` and ``first_stage_sd``, or a fit or a posterior.
        seed, priors
            As in ``Family.simulate``.

        Returns
        -------
        data, truth : xarray.Dataset
        """
        if isinstance(parameters, Result):
            model = with_story(self, story_of(self.story, parameters.record))
            return model.simulate(parameters_of(self.story, parameters), seed, priors)
        return super().simulate(parameters, seed, priors)
