"""Estimators of the elasticity of substitution."""

from abc import abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from ...data.errors import DataError, IdentificationError, require_flag
from ...data.markets.changes import Changes
from ...inference.estimation.statistic import RowsUsed, Statistic
from ...inference.families.estimator import Estimator
from ...inference.running.run import Run
from . import statistics
from .differences import categories_of
from .story import CESStory


class CESEstimator(Estimator[CESStory]):
    @abstractmethod
    def solve(self, story: CESStory) -> tuple[Statistic, statistics.UnderClusters]:
        """Estimate the elasticities.

        Parameters
        ----------
        story : Story
            The prepared data.

        Returns
        -------
        statistic : Statistic
        under_clusters : callable
            From the market and the cluster columns to the details that change, and to warnings.
        """

    def estimate(self, story: CESStory, run: Run) -> Statistic:
        return self.solve(story)[0]


class _ByHeteroskedasticity(CESEstimator):
    """Each variety's second moments lie on one plane, whose slopes give sigma and omega."""

    weighted: bool
    keep_reference: bool

    def __post_init__(self) -> None:
        for name, value in self.tuning.items():
            require_flag(name, value)

    @property
    @abstractmethod
    def error_term(self) -> str | None:
        """The regressor that allows for error in prices."""

    def solve(self, story: CESStory) -> tuple[Statistic, statistics.UnderClusters]:
        rows = story.rows
        used = np.flatnonzero(rows.counts) if self.keep_reference else rows.informative
        categories = statistics.Categories(story.by, rows.categories)
        found, under_clusters = statistics.by_heteroskedasticity(
            rows, story.sales.products, categories, self.name, used, self.error_term, self.weighted
        )
        return replace(found, rows_used=story.rows_of(used)), under_clusters


@dataclass(frozen=True)
class Feenstra(_ByHeteroskedasticity):
    """Feenstra's regression of the varieties' second moments on one another.

    Parameters
    ----------
    constant : bool
        Allow for error in prices by a constant in the regression.
    weighted : bool
        Use the method's weights.
    keep_reference : bool
        Keep the reference's own rows of zeros in the regression, as some programs do.

    Notes
    -----
    With p and s a variety's changes in log price and log share against the reference's, and means
    over its periods:

        mean(p^2) = theta1 mean(s^2) + theta2 mean(p s) + constant

    where ``theta1 = 1 / (b_d b_s)``, ``theta2 = 1 / b_s - 1 / b_d``, ``b_d = sigma - 1`` and
    ``b_s = (1 + omega) / omega``. A second round weights each variety by its precision.

    References
    ----------
    Feenstra (1994), as set out by Foley (2022), chapter 2.

    Examples
    --------
    >>> round(hx.CES(cereal).fit("feenstra").estimate["sigma"].item(), 1)
    4.1
    """

    name = "feenstra"
    constant: bool = True
    weighted: bool = True
    keep_reference: bool = False

    @property
    def error_term(self) -> str | None:
        return "constant" if self.constant else None


@dataclass(frozen=True)
class BrodaWeinstein(_ByHeteroskedasticity):
    """Feenstra's regression, for prices that are measured better where more is sold.

    Parameters
    ----------
    weighted : bool
        Use the method's weights.
    keep_reference : bool
        Keep the reference's own rows of zeros in the regression, as some programs do.

    Notes
    -----
    The constant gives way to ``m = mean(1 / q_t + 1 / q_(t-1))``, for quantities q, and a variety
    with T changes has the weight ``T^3 / m``.

    References
    ----------
    Broda and Weinstein (2006), as set out by Foley (2022), chapter 2.

    Examples
    --------
    >>> round(hx.CES(cereal).fit("broda_weinstein").estimate["sigma"].item(), 1)
    3.6
    """

    name = "broda_weinstein"
    weighted: bool = True
    keep_reference: bool = False

    @property
    def error_term(self) -> str:
        return "quantity"


@dataclass(frozen=True)
class Liml(Feenstra):
    """Feenstra's equation by limited-information maximum likelihood: less bias with few periods.

    Parameters
    ----------
    constant : bool
        Allow for error in prices by a constant in the regression.
    weighted : bool
        Use the method's weights.
    keep_reference : bool
        Keep the reference's own rows of zeros in the regression, as some programs do.

    Notes
    -----
    The varieties' dummies are the instruments. theta minimises the ratio of the residuals' sum of
    squares between varieties to their total sum of squares.

    References
    ----------
    Soderbery (2015), as cited by Foley (2022), chapter 2.

    Examples
    --------
    >>> round(hx.CES(cereal).fit("liml").estimate["sigma"].item(), 1)
    4.2
    """

    name = "liml"


@dataclass(frozen=True)
class AcrossRegions(CESEstimator):
    """Sigma alone, with each region's price instrumented by the same product's elsewhere.

    Notes
    -----
    ``sigma = 1 - z's / z'p``, where s and p are changes in log share and log price, z is the mean
    of p in the other regions, and all are deviations from their mean in a period and region.

    References
    ----------
    Hausman (1996), as applied by Foley (2022), chapter 1.

    Examples
    --------
    >>> round(hx.CES(cereal).fit("iv").estimate["sigma"].item(), 1)
    2.4
    """

    name = "iv"

    def solve(self, story: CESStory) -> tuple[Statistic, statistics.UnderClusters]:
        if len(story.sales.regions) < 2 or story.by == "region":
            raise IdentificationError(
                "method='iv' needs two or more regions in a category. Give region= in hx.market."
            )
        # Each category gets effects of its own, as a group does.
        category = categories_of(story.sales, story.by)[0]
        sales = replace(story.sales, data=story.data.assign_coords(group=("obs", category)))
        changes = Changes.of(sales)
        if not len(changes.sampled):
            raise DataError("No product is sold in two regions in two adjacent periods.")
        categories = statistics.Categories(story.by, story.rows.categories)
        found, under_clusters = statistics.across_regions(changes, sales.groups[0], categories)
        used = RowsUsed(len(changes.price), len(changes.sampled), changes.dropped, story.notes)
        return replace(found, rows_used=used), under_clusters
