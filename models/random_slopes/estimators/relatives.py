"""The ridge's relatives: common slopes, and averages of unpenalised unit regressions."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ....data.errors import OptionError, is_number, require_flag
from ....data.notes import Note
from ..average import Average
from ..instrument_tests import instrument_tests
from ..least_squares import (
    FEW_MOVERS,
    cluster_correction,
    informative_units,
    least_squares,
    pooled_first_stage,
)
from ..moments import UnitMoments
from ..partitioned import InBlocks, PartitionedStory, needs_memory
from ..remarks import rarely_moving
from ..sample import Sample
from ..unit_regressions import (
    has_full_rank,
    mean_group,
    require_own_regressions,
    swamy,
    unit_average,
)
from .base import SlopesEstimator


@dataclass(frozen=True)
class _CommonSlopes(SlopesEstimator):
    instruments: str | None = None
    small_sample: bool = True
    weights: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require_flag("small_sample", self.small_sample)

    def solve(self, sample: Sample) -> Average:
        moments = sample.moments
        sample.require_variation(self.between)
        first_stage = None
        if sample.instruments:
            covariance = sample.partialled(self.between).pooled(sample.weights, self.between)
            first_stage = pooled_first_stage(covariance, moments, sample.slopes)
        found = least_squares(moments, sample.weights, self.between, first_stage)
        if self.small_sample:
            sizes = len(moments.counts), len(sample.design.rows), sample.parameters(self.between)
            found = replace(found, inflation=cluster_correction(*sizes))
        if sample.instruments:
            diagnostics, notes = instrument_tests(sample, found)
            found = replace(found, notes=notes, diagnostics=diagnostics)
        movers = informative_units(moments, self.between)
        rare = _rarely_moving(movers, len(sample.weights), sample.slopes)
        return replace(found, notes=found.notes + rare)

    def in_blocks(self, story: PartitionedStory) -> InBlocks:
        if self.instruments:
            needs_memory("Estimation with instruments")
        whole = story.whole(self.weights)

        def describe(used: np.ndarray) -> tuple[float, tuple[Note, ...]]:
            notes = _rarely_moving(whole.movers(self.between), len(used), story.terms[1:])
            if not self.small_sample:
                return 1.0, notes
            return cluster_correction(len(used), whole.counts.sum(), len(story.terms)), notes

        solve = partial(least_squares, between=self.between)
        return InBlocks(whole, self.between, solve, describe)


def _rarely_moving(movers: np.ndarray, units: int, slopes: list[str]) -> tuple[Note, ...]:
    if units < 2 * FEW_MOVERS:  # so small a sample has a warning of its own
        return ()
    return rarely_moving(movers, units, slopes, FEW_MOVERS)


@dataclass(frozen=True)
class Pooled(_CommonSlopes):
    """Least squares on all rows, with errors clustered by unit.

    Parameters
    ----------
    instruments : str, optional
        ``"endogenous terms ~ instruments"``, for two-stage least squares. ``diagnostics`` then has
        the first-stage F, Hausman's test and, with spare instruments, Hansen's J.
    small_sample : bool
        False leaves out Stata's factor G/(G-1) (N-1)/(N-K) on variances.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``coef = (sum_i B_i'B_i)^-1 sum_i B_i'y_i``, for unit i's regressors B and outcomes y.

    References
    ----------
    Chernozhukov, Hausman and Newey (2019) compare it with the debiased ridge.

    Examples
    --------
    >>> model = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries)
    >>> model.fit("pooled").estimate["coef"].values.round(3)
    array([ 0.178, -0.001,  0.006])
    """

    name = "pooled"
    between = True


@dataclass(frozen=True)
class FixedEffects(_CommonSlopes):
    """Least squares within units, with errors clustered by unit.

    Parameters
    ----------
    instruments : str, optional
        ``"endogenous terms ~ instruments"``, for two-stage least squares. ``diagnostics`` then has
        the first-stage F, Hausman's test and, with spare instruments, Hansen's J.
    small_sample : bool
        False leaves out Stata's factor G/(G-1) (N-1)/(N-K) on variances.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``coef = (sum_i X_i'X_i)^-1 sum_i X_i'y_i``, where X and y are deviations from unit i's means.

    References
    ----------
    Chernozhukov, Hausman and Newey (2019) compare it with the debiased ridge.

    Examples
    --------
    >>> model = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries)
    >>> model.fit("fixed_effects").estimate["coef"].values.round(3)
    array([ 0.172, -0.01 ,  0.008])
    """

    name = "fixed_effects"


@dataclass(frozen=True)
class MeanGroup(SlopesEstimator):
    """The plain average of the units' own regressions, over the units that have one.

    Parameters
    ----------
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``coef = mean((B_i'B_i)^-1 B_i'y_i)``, for unit i's regressors B and outcomes y.

    References
    ----------
    Pesaran and Smith (1995).

    Examples
    --------
    >>> model = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries)
    >>> model.fit("mean_group").estimate["coef"].values.round(3)
    array([0.168, 0.044, 0.014])
    """

    name = "mean_group"
    weights: str | None = None

    def solve(self, sample: Sample) -> Average:
        sample.require_variation(between=False)
        return mean_group(sample.moments, sample.weights)

    def in_blocks(self, story: PartitionedStory) -> InBlocks:
        def solve(moments: UnitMoments, weights: np.ndarray) -> Average:
            return unit_average(moments, weights * has_full_rank(moments))

        def describe(used: np.ndarray) -> tuple[float, tuple[Note, ...]]:
            require_own_regressions(used, 2, len(story.terms) - 1)
            return used.sum() / (used.sum() - 1), ()

        return InBlocks(story.whole(self.weights), False, solve, describe, leaves_units_out=True)


@dataclass(frozen=True)
class Swamy(SlopesEstimator):
    """The units' own regressions, weighted by their precision.

    Parameters
    ----------
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``coef = (sum_i P_i)^-1 sum_i P_i beta_i``, with ``P_i = (S + V_i)^-1``. S is the covariance of
    the coefficients between units, and V the sampling variance of unit i's estimate beta.

    References
    ----------
    Swamy (1970).

    Examples
    --------
    >>> model = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries)
    >>> model.fit("swamy").estimate["coef"].values.round(3)
    array([ 0.138, -0.007,  0.018])
    """

    name = "swamy"
    weights: str | None = None

    def solve(self, sample: Sample) -> Average:
        sample.require_variation(between=False)
        return swamy(sample.moments, sample.weights)

    def for_common(self) -> SlopesEstimator:
        return MeanGroup(self.weights)


@dataclass(frozen=True)
class Trimmed(SlopesEstimator):
    """The mean group, without the units whose regressors move least.

    Parameters
    ----------
    trim : float
        The share of the units to leave out.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    ``coef = mean(beta_i)``, over the units whose ``det(B_i'B_i)`` is above its ``trim`` quantile.

    References
    ----------
    Graham and Powell (2012).

    Examples
    --------
    >>> model = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries)
    >>> model.fit("trimmed", trim=0.2).estimate["coef"].values.round(3)
    array([ 0.15 , -0.048,  0.016])
    """

    name = "trimmed"
    trim: float = 0.1
    weights: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_number(self.trim) and 0 <= self.trim < 1):
            raise OptionError(
                f"trim is a share of the units, from 0 to below 1, not {self.trim!r}."
            )

    def solve(self, sample: Sample) -> Average:
        sample.require_variation(between=False)
        return mean_group(sample.moments, sample.weights, self.trim)
