"""The public class: signatures and documentation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from ...data.errors import OptionError, is_number
from ...data.files.readers import Source
from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own, require_own_fit
from ...inference.posteriors.priors import Priors
from ...inference.results.result import Result
from ...inference.running.seeds import Seed
from .clustering import NOT_FOR_THE_FOREST, under_clusters
from .effects import TranslogEffects, predict
from .estimators import InstrumentalForest, PooledIV
from .features import table
from .sampler import Direct
from .story import TranslogStory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Translog(Family[TranslogStory]):
    """Translog shares, ``share = alpha - d (log price - log base price)``, with d by product.

    A price change in one region is instrumented by the same product's in the others.

    Parameters
    ----------
    market
        From ``hx.market``, with two or more regions.
    features
        Columns, constant within a product, that d may depend on: numbers or categories. By
        default, the features that the market made.

    Notes
    -----
    ``simulate`` draws new changes in price and share, from ``semi_elasticity`` and the parameters
    that have priors. Features stay, and shares need not add up to one.

    References
    ----------
    Foley (2022), Estimation and welfare in large-scale demand systems, chapter 1.

    Examples
    --------
    >>> pooled = hx.Translog(cereal).fit("pooled")
    >>> round(pooled.estimate["semi_elasticity"][0].item(), 4)
    0.016
    """

    story_type = TranslogStory
    estimators = (InstrumentalForest, PooledIV)
    effects = TranslogEffects()
    samplers = (Direct(),)

    def __init__(self, market: xr.Dataset, features: str | Sequence[str] | None = None) -> None:
        self.story = TranslogStory(market, features)

    @property
    def features(self) -> list[str]:
        """The columns that d may depend on."""
        return self.story.features

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "forest",
        seed: Seed = None,
        *,
        outcome: str | None = None,
        largest: float | None = None,
        trees: int | None = None,
        honesty: bool | None = None,
        sample_fraction: float | None = None,
        honesty_fraction: float | None = None,
        mtry: int | None = None,
        alpha: float | None = None,
        min_node_size: int | None = None,
        workers: int | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate the ``semi_elasticity`` of every product in the market, in the sample or not.

        Parameters
        ----------
        method
            "forest", or "pooled" for one slope for all.
        seed : int or numpy.random.Generator, optional
            For the forest.
        outcome
            "share" (default), or "log_share", whose slope times the median share is d.
        largest
            The part of the products, by median share, that take the log-share forest's d (0).
        trees, sample_fraction
            How many trees (2,000), and the part of the products that each one draws (0.5).
        honesty, honesty_fraction
            Whether one part of these (0.5) chooses the splits and the rest fills the leaves (True).
        mtry, alpha, min_node_size
            The mean number of columns tried at a split (all, up to about 25); a child's least part
            of its parent's rows (0.05); and its least number of products (2).
        workers : int, optional
            How many cores to use; by default all.
        cluster : str or pair of str, optional
            For "pooled", as in ``Family.fit``. A change counts in the later of its two periods.

        Returns
        -------
        Result
            ``details`` has each product's ``partial_elasticity`` at its median share and its
            ``first_stage_f``, and the forest's ``importance`` of each feature.
        """
        if cluster is not None and getattr(method, "name", method) == InstrumentalForest.name:
            raise OptionError(NOT_FOR_THE_FOREST)  # before the trees have taken their time
        result = super().fit(
            method,
            seed,
            workers=workers,
            outcome=outcome,
            largest=largest,
            trees=trees,
            honesty=honesty,
            sample_fraction=sample_fraction,
            honesty_fraction=honesty_fraction,
            mtry=mtry,
            alpha=alpha,
            min_node_size=min_node_size,
            cluster=cluster,
        )
        if cluster is None:
            return result
        return under_clusters(result, self.story.changes, self.data)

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
        """Draw from the posterior, by NUTS.

        Parameters
        ----------
        method : str
            "direct" (the default) has the gradient written out; "nuts" compiles the PyMC model.
        draws, chains, seed, priors, tune, target_accept, workers
            As in ``Family.sample``.

        Returns
        -------
        Result
            Each ``semi_elasticity``, with ``product_sd`` (of log d among like products) and
            ``endogeneity`` (what a local price shock adds to the share, both in standard
            deviations).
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

    def predict(self, result: Result, products: Source) -> Result:
        """Predict the semi-elasticities of new products from their features.

        Parameters
        ----------
        result : Result
            A fit, a bootstrap or a posterior of this model.
        products : pandas.DataFrame or xarray.Dataset
            A table of their features, labelled by its index or a column ``product``; or a market.
            The log-share estimates need their ``median_share`` too.

        Returns
        -------
        Result
            ``semi_elasticity`` by ``product``, with uncertainty of the given result's kind.
        """
        require_own_fit(self, result)
        return predict(self.story, result, products)

    def plot_semi_elasticities(
        self, result: Result, sigma: float | Sequence[float] = (2, 4), colour: str | None = None
    ) -> "Figure":
        """Plot each product's estimate against its median share, with the pooled estimate.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        sigma : float or sequence of float
            A ray shows what CES would imply at each of these elasticities.
        colour : str, optional
            A numeric column to shade the points by.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        require_own(self, result)
        story = self.story
        sigmas = np.ravel(sigma).tolist()
        if result.record.effect is not None or not all(map(is_number, sigmas)):
            raise OptionError("Pass the result of fit() or sample(), and numbers for sigma.")
        shading = None
        if colour is not None:
            shading = colour, table(story.sales, [colour])[colour].rank(pct=True).to_numpy()
        estimate = result.estimate["semi_elasticity"].values
        return plots.semi_elasticities(
            story.share, estimate, story.pooled.estimate[0], sigmas, shading
        )
