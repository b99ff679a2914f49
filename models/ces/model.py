"""The public class: signatures and documentation."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import IdentificationError, require_choice
from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own_fit
from ...inference.posteriors.priors import Priors
from ...inference.results.record import with_notes
from ...inference.results.result import Result
from ...inference.running.seeds import Seed
from . import leamer
from .effects import CESEffects
from .estimators import AcrossRegions, BrodaWeinstein, CESEstimator, Feenstra, Liml
from .sampler import Direct
from .story import CESStory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CES(Family[CESStory]):
    """Constant elasticity of substitution between the varieties of a category.

    Parameters
    ----------
    market
        From ``hx.market``. Its products are the varieties.
    by
        What makes a category, with elasticities of its own: "group" (the default, if the market
        has groups), "region", another column that is constant within a product, or None.
    reference, ties
        The variety that changes are taken against, or one for each category. By default it is the
        one with most changes; among equals, the first by "spending" or in "alphabetical" order.
    pooling
        For the twin: one sigma ("common"), or one for each variety around a common one ("partial").

    Notes
    -----
    In changes over time and against the reference, with independent normal shocks:

        log share = -(sigma - 1) log price + demand shock
        log price = omega / (1 + omega) log share + supply shock

    ``simulate`` takes ``sigma`` (or ``variety_sigma``), ``omega``, ``demand_sd`` and ``supply_sd``.

    References
    ----------
    Feenstra (1994); Foley (2022), Estimation and welfare in large-scale demand systems, chapter 2.

    Examples
    --------
    >>> hx.CES(cereal).fit("iv").summary().round(1)
           estimate  std_error  lower  upper
    sigma       2.4        0.1    2.2    2.7
    """

    story_type = CESStory
    estimators = (Feenstra, BrodaWeinstein, Liml, AcrossRegions)
    effects = CESEffects()
    samplers = (Direct(),)

    def __init__(
        self,
        market: xr.Dataset,
        by: str | None = "auto",
        reference: object = None,
        *,
        ties: str = "spending",
        pooling: str = "common",
    ) -> None:
        self.story = CESStory(market, by, reference, ties, pooling)

    @property
    def by(self) -> str | None:
        """The column that makes the categories, if there are any."""
        return self.story.by

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "feenstra",
        seed: Seed = None,
        *,
        constant: bool | None = None,
        weighted: bool | None = None,
        keep_reference: bool | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate ``sigma`` and ``omega`` for each category.

        Parameters
        ----------
        method : str or Estimator
            "feenstra", "broda_weinstein" or "liml"; or "iv" across regions, for ``sigma`` alone.
        seed : int, optional
            It has no effect, since no method here is random.
        constant, weighted : bool, optional
            Allow for error in prices by a constant, and use the method's weights (both True).
        keep_reference : bool, optional
            Keep the reference's own rows of zeros in the regression (False), as some programs do.
        cluster : str or pair of str, optional
            As in ``Family.fit``. Clusters hold whole varieties, as brands do. Only "iv" also takes
            those that cut across varieties, such as the period.

        Returns
        -------
        Result
            ``details`` has ``theta1`` and ``theta2`` with their errors, whether the estimate was
            ``constrained``, the ``reference``, and the reason for any ``failure``.
        """
        result = super().fit(
            method,
            seed,
            cluster=cluster,
            constant=constant,
            weighted=weighted,
            keep_reference=keep_reference,
        )
        if cluster is None:
            return result
        estimator = result.record.estimator
        assert isinstance(estimator, CESEstimator)
        under_clusters = estimator.solve(self.story)[1]
        details, notes = under_clusters(self.data, result.record.cluster)
        record = with_notes(result.record, notes)
        return replace(result, record=record, details=result.details.assign(details))

    def leamer_bounds(self, result: Result | None = None, level: float = 0.95) -> pd.DataFrame:
        """Bound each variety's slope by its direct and its reverse regression (Leamer 1981).

        Parameters
        ----------
        result : Result, optional
            A fit or a posterior of this model, to set against the bounds.
        level : float
            Of the intervals around the bounds.

        Returns
        -------
        pandas.DataFrame
            Each variety's ``lower`` and ``upper`` bound, and the ``outer`` ends of their intervals.
            They are ``of`` sigma if share and price move apart, and else of the supply slope. With
            a result, the table has its ``pooled`` value, whether the bounds ``excludes`` it and
            their interval ``rejects`` it, and ``own_sigma``: the variety's sigma at the pooled
            supply slope.
        """
        rows = self.story.rows
        table = leamer.bounds(rows, level)
        if result is not None:
            require_own_fit(self, result)
            sigma = np.ravel(result.estimate["sigma"])
            omega = np.ravel(result.estimate.get("omega", np.nan * sigma))
            table = leamer.against(rows, table, sigma[rows.category], omega[rows.category])
        keys = {self.by: rows.categories[rows.category]} if self.by else {}
        keys |= {"product": self.story.sales.products[rows.product]}
        return table.assign(**keys).set_index(list(keys)).iloc[rows.informative]

    def plot_bounds(self, result: Result, level: float = 0.95, category: object = None) -> "Figure":
        """Plot the bounds on sigma against the pooled estimate.

        Parameters
        ----------
        result, level
            As in ``leamer_bounds``.
        category : optional
            The label of one category to show; by default all.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        table = self.leamer_bounds(result, level)
        if category is not None:
            require_choice(
                "category", label(category), list(map(label, self.story.rows.categories))
            )
            chosen = table.index.get_level_values(0).map(label) == label(category)
            table = table[chosen].droplevel(0)
        table = table[(table["of"] == "sigma") & (table["periods"] > 1) & table["pooled"].notna()]
        if table.empty:
            raise IdentificationError("No variety bounds sigma: shares and prices move together.")
        return plots.bounds(table, level)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 500,
        target_accept: float = 0.85,
        workers: int | None = None,
    ) -> Result:
        """Draw from the posterior by NUTS. Several categories are partially pooled.

        Parameters
        ----------
        method : str
            "direct" (the default) has the gradient written out; "nuts" compiles the PyMC model.
        draws, chains, seed, priors, tune, target_accept, workers
            As in ``Family.sample``.

        Returns
        -------
        Result
            ``sigma`` and ``omega``. Under partial pooling ``sigma`` is the median variety's, beside
            each ``variety_sigma``. With several categories each has its own, around a
            ``typical_sigma`` and a ``typical_omega``.
        """
        return super().sample(
            draws,
            chains,
            seed,
            priors,
            method,
            tune=tune,
            target_accept=target_accept,
            workers=workers,
        )
