"""Whether clustering by unit is enough, or the units share their periods' prices and shocks."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass

import numpy as np
from scipy.special import chdtrc

from ...data.errors import listed
from ...data.notes import Note, PeriodShocks

MUCH_LARGER = 1.5
"""With a standard error that is too small by this factor, a 95% interval covers 81%."""
FALSE_ALARMS = 1e-4
"""The chance of a warning when the units are independent."""
MOSTLY = 2 / 3
"""The fraction of a regressor's variance that lies between periods."""
CORRELATED = 0.02
"""Of two units' parts in the error, in one period. It is about the product of the fractions of the
regressor's and of the error's variance that lie between periods."""


@dataclass(frozen=True)
class ClusterSums:
    """Sums of each row's part in the error of some estimates. Blocks of units add up."""

    by_period: np.ndarray
    """(periods, estimates)."""
    squares_by_period: np.ndarray
    unit_variance: np.ndarray
    """Of each estimate, clustered by unit."""
    rows: np.ndarray
    """In each period."""
    regressor_by_period: np.ndarray
    regressor_squares: np.ndarray

    @classmethod
    def of(
        cls,
        scores: np.ndarray,
        unit: np.ndarray,
        period: np.ndarray,
        periods: int = 0,
        regressors: np.ndarray | None = None,
    ) -> "ClusterSums":
        """As for ``period_shocks``, but ``unit`` and ``period`` number the rows from zero."""

        def by_period(table: np.ndarray) -> np.ndarray:
            return np.column_stack([np.bincount(period, each, periods) for each in table.T])

        if regressors is None:
            regressors = np.zeros_like(scores)
        return cls(
            by_period(scores),
            by_period(scores**2),
            np.array([np.sum(np.bincount(unit, each) ** 2) for each in scores.T]),
            np.bincount(period, minlength=periods),
            by_period(regressors),
            np.einsum("ij,ij->j", regressors, regressors),
        )

    def __add__(self, other: "ClusterSums") -> "ClusterSums":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return ClusterSums(*(mine + theirs for mine, theirs in pairs))

    @property
    def shared_variance(self) -> np.ndarray:
        """What the covariances between units in the same period add to each variance."""
        return np.sum(self.by_period**2 - self.squares_by_period, axis=0).clip(min=0)

    @property
    def varies_by_period(self) -> np.ndarray:
        """Whether the periods hold most of a regressor's variation, or much of the scores'."""
        between = (1 / self.rows.clip(min=1)) @ self.regressor_by_period**2
        if_identical = (self.rows - 1) @ self.squares_by_period
        is_correlated = self.shared_variance > CORRELATED * if_identical
        return is_correlated | (between > MOSTLY * self.regressor_squares)

    @property
    def understatement(self) -> np.ndarray:
        """The error clustered both ways (Cameron, Gelbach and Miller 2011) over that by unit."""
        variance = np.where(self.unit_variance > 0, self.unit_variance, np.inf)
        return np.sqrt(1 + self.shared_variance / variance)

    @property
    def p_value(self) -> np.ndarray:
        """Of independence between the rows of a period, by Satterthwaite's approximation."""
        expected = self.squares_by_period.sum(axis=0)
        with np.errstate(all="ignore"):
            freedom = 1 / np.sum((self.squares_by_period / expected) ** 2, axis=0)
            found = chdtrc(freedom, freedom * np.sum(self.by_period**2, axis=0) / expected)
        return np.nan_to_num(found, nan=1.0)

    def notes(
        self, names: Sequence[str], remedy: str, period: str = "period", unit: str = "unit"
    ) -> tuple[Note, ...]:
        factor = self.understatement
        matters = (factor > MUCH_LARGER) & (self.p_value < FALSE_ALARMS / len(names))
        matters &= self.varies_by_period
        if not matters.any():
            return ()
        worst_first = [n for n in np.argsort(-factor) if matters[n]]
        factors = listed((f"{factor[n]:.1f} for {names[n]}" for n in worst_first), 4)
        message = (
            f"Clustering by unit is not enough: the regressors vary by {period} for all units "
            f"together, and so do the errors. Clustered by {period} too, standard errors would be "
            f"larger by a factor of about {factors}. Use fit(cluster=({unit!r}, {period!r})). "
            f"{remedy}"
        )
        return (PeriodShocks(message.strip(), float(factor[matters].max())),)


def period_shocks(
    scores: np.ndarray,
    unit: np.ndarray,
    period: np.ndarray,
    names: Sequence[str],
    remedy: str,
    period_name: str = "period",
    regressors: np.ndarray | None = None,
    unit_name: str = "unit",
) -> tuple[Note, ...]:
    """A warning if errors clustered by period as well as by unit would be much larger.

    ``scores`` (rows, estimates) holds each row's part in the error of each estimate, on any scale:
    for least squares, ``residual[:, None] * x @ inv(x.T @ x)``. ``unit`` and ``period`` label the
    rows. ``remedy`` is a sentence that says how this family takes period effects. ``regressors`` is
    the scores without the residual, centred. With it, even slight period shocks are found.
    """
    unit = np.unique(unit, return_inverse=True)[1]
    period = np.unique(period, return_inverse=True)[1]
    sums = ClusterSums.of(scores, unit, period, regressors=regressors)
    return sums.notes(names, remedy, period_name, unit_name)
