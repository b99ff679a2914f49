"""Estimators of the semi-elasticities: one slope for all products, or a forest."""

from abc import abstractmethod
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import OptionError, is_number, require_choice, require_count, require_flag
from ...inference.estimation.clusters import RowParts
from ...inference.estimation.statistic import Statistic
from ...inference.families.estimator import Estimator
from ...inference.running.run import Run
from . import estimates, forest
from .clustering import NOT_FOR_THE_FOREST, pooled_rows
from .fitting import Fitted
from .instrumental import Instrumented
from .story import TranslogStory

_LAST_FIT: "WeakKeyDictionary[TranslogStory, tuple[object, Fitted]]" = WeakKeyDictionary()
"""A story's last forest is kept for effects and predictions. Others grow again from the seed."""


def by_product(products: np.ndarray) -> xr.Dataset:
    zeros = np.zeros(len(products))
    return xr.Dataset({"semi_elasticity": ("product", zeros)}, {"product": products})


class TranslogEstimator(Estimator[TranslogStory]):
    outcome: str

    def __post_init__(self) -> None:
        require_choice("outcome", self.outcome, ("share", "log_share"))

    @abstractmethod
    def _fit(self, story: TranslogStory, run: Run) -> Fitted: ...

    def fitted(self, story: TranslogStory, run: Run) -> Fitted:
        """Fit the model. The story's last fit is kept for its effects.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        Fitted
        """
        key = (self, run.seed)
        last = _LAST_FIT.get(story)
        if last is None or last[0] != key:
            last = (key, self._fit(story, run))
            _LAST_FIT[story] = last
        return last[1]

    def row_parts(self, story: TranslogStory, loadings: np.ndarray) -> RowParts:
        """Say how the changes share in the error of some values, for ``cluster=``.

        Parameters
        ----------
        story : Story
            The prepared data.
        loadings : numpy.ndarray
            What each value gains with the slope of the outcome.

        Returns
        -------
        RowParts
        """
        return pooled_rows(story.changes, getattr(story.changes, self.outcome), loadings)

    def loadings(self, share: np.ndarray) -> np.ndarray:
        """What each product's semi-elasticity gains with the slope of the outcome.

        Parameters
        ----------
        share : numpy.ndarray
            The products' median shares.

        Returns
        -------
        numpy.ndarray
        """
        return share if self.outcome == "log_share" else np.ones(len(share))

    def estimate(self, story: TranslogStory, run: Run) -> Statistic:
        fitted = self.fitted(story, run)
        slopes = fitted.at(story.ranks, story.share, run.workers)
        units = len(story.changes.sampled)
        like = by_product(story.sales.products)
        variables = {
            "partial_elasticity": ("product", 1 + slopes.estimate / story.share),
            "first_stage_f": ("product", slopes.first_stage_f),
        }
        details = xr.Dataset(variables, like.coords)
        if (trees := fitted.main[1]) is not None:
            by_column = pd.Series(trees.importance(story.ranks.shape[1]), story.scale.owners)
            importance = by_column.groupby(level=0).sum()[story.features].to_numpy()
            details["importance"] = xr.DataArray(importance, {"feature": story.features})
        return slopes.statistic(
            like,
            units,
            notes=estimates.warnings(slopes, story.sales.products, units),
            diagnostics={"first_stage_f": float(story.pooled.first_stage_f[0])},
            details=details,
            rows=lambda: self.row_parts(story, self.loadings(story.share)),
        )


def _equations(story: TranslogStory, outcome: str) -> Instrumented:
    return Instrumented.of(story.changes, getattr(story.changes, outcome), story.sales.groups[0])


@dataclass(frozen=True)
class PooledIV(TranslogEstimator):
    """One semi-elasticity for all products, by instrumental variables.

    Parameters
    ----------
    outcome : str
        "share", or "log_share", whose slope times a product's median share is its d.

    Notes
    -----
    ``d = -z's / z'p``, where s and p are changes in share and log price, z is the mean of p in the
    other regions, and all are deviations from their mean in a period, region and group.

    References
    ----------
    Hausman (1996), as applied by Foley (2022), chapter 1.

    Examples
    --------
    >>> round(hx.Translog(cereal).fit("pooled").estimate["semi_elasticity"][0].item(), 4)
    0.016
    """

    name = "pooled"
    outcome: str = "share"

    def _fit(self, story: TranslogStory, run: Run) -> Fitted:
        return Fitted({self.outcome: (_equations(story, self.outcome), None)}, np.inf)


@dataclass(frozen=True)
class InstrumentalForest(TranslogEstimator):
    """A semi-elasticity for each product, from the products that an honest forest finds alike.

    Parameters
    ----------
    trees : int
        How many to grow.
    honesty, honesty_fraction : bool, float
        Whether one part of a tree's products chooses the splits and the rest fills the leaves, and
        the size of the first part.
    sample_fraction : float
        The part of the products that each tree draws; at most a half.
    mtry : int, optional
        The mean number of columns tried at a split; by default all, up to about 25.
    alpha : float
        A child's least part of its parent's rows.
    min_node_size : int
        A child's least number of products.
    outcome : str
        "share", or "log_share", whose slope times a product's median share is its d.
    largest : float
        The part of the products, by median share, that take the log-share forest's d.

    Notes
    -----
    ``d_i = -sum_j a_ij z_j's_j / sum_j a_ij z_j'p_j``, with s, p and z as in ``PooledIV``. The
    weight ``a_ij`` is how often product j fills the leaf that product i falls in.

    References
    ----------
    Athey, Tibshirani and Wager (2019), Generalized random forests; as applied by Foley (2022).

    Examples
    --------
    >>> forest = hx.Translog(cereal).fit("forest", seed=1, trees=100)
    >>> list(forest.details)
    ['partial_elasticity', 'first_stage_f', 'importance']
    """

    name = "forest"
    is_random = True
    trees: int = 2000
    honesty: bool = True
    sample_fraction: float = 0.5
    honesty_fraction: float = 0.5
    mtry: int | None = None
    alpha: float = 0.05
    min_node_size: int = 2
    outcome: str = "share"
    largest: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("trees", self.trees, least=20)
        require_count("min_node_size", self.min_node_size, least=2)
        if self.mtry is not None:
            require_count("mtry", self.mtry)
        require_flag("honesty", self.honesty)
        # Intervals need every tree of a bag to come from one half of the products.
        limits = {"sample_fraction": 0.5, "honesty_fraction": 1, "alpha": 0.5, "largest": 1}
        for name, most in limits.items():
            value = getattr(self, name)
            if not is_number(value) or not 0 <= value <= most:
                raise OptionError(f"{name} must lie between 0 and {most}, not {value!r}.")
        if self.largest and self.outcome == "log_share":
            raise OptionError(
                "largest= replaces values by those of outcome='log_share'. Give only one."
            )

    def row_parts(self, story: TranslogStory, loadings: np.ndarray) -> RowParts:
        raise OptionError(NOT_FOR_THE_FOREST)

    def _fit(self, story: TranslogStory, run: Run) -> Fitted:
        growth = forest.Tuning(*(getattr(self, name) for name in forest.Tuning._fields))
        outcomes = [self.outcome, "log_share"] if self.largest else [self.outcome]
        parts: dict[str, tuple[Instrumented, forest.Forest | None]] = {}
        for name in outcomes:
            outcome = getattr(story.changes, name)
            trees = forest.Forest.grow(
                story.changes, outcome, story.ranks, growth, run.seed, run.workers
            )
            parts[name] = (_equations(story, name), trees)
        large = float(np.quantile(story.share, 1 - self.largest)) if self.largest else np.inf
        return Fitted(parts, large)
