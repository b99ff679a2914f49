"""Each method as two curves for the treated, given the few coefficients that are fitted first."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ...data.errors import IdentificationError
from .curves import Plan, Sample, Smoothed, trend_of
from .probits import least_squares, least_squares_influence, probit, probit_influence

ARMS = ("control", "treated")
PERIODS = ("first", "second")
SMOOTHED = ("semiparametric", "nonparametric")
BASELINES = ("linear", "probit")


class Cell(NamedTuple):
    """Units that are analysed together. ``special`` raises the chance of the outcome."""

    special: np.ndarray
    terms: np.ndarray
    outcome: np.ndarray
    treated: np.ndarray


class Curves(NamedTuple):
    """A treated unit's chance is a curve at its special regressor less its shift. Each pair has the
    actual first, and then the counterfactual."""

    functions: tuple[Callable[[np.ndarray], np.ndarray], ...]
    shifts: tuple[np.ndarray, np.ndarray]
    on_terms: tuple[np.ndarray, np.ndarray]
    """What each of the second period's terms adds to the shift."""
    smoothed: Smoothed | None = None


@dataclass(frozen=True, eq=False)
class CellFit:
    """``coef`` is (arms, periods, regressors) from four probits, or one pooled row for a
    baseline."""

    cell: Cell
    method: str
    weights: np.ndarray
    usual_weight: np.ndarray
    """What ``weights`` were divided by, so that a unit of each arm counts for one on average. The
    damping of the kernel regressions is in numbers of units."""
    coef: np.ndarray
    plan: Plan | None = None

    @classmethod
    def of(cls, cell: Cell, weights: np.ndarray, method: str, bandwidth: float) -> "CellFit":
        arm = cell.treated.astype(int)
        usual = (np.bincount(arm, weights) / np.bincount(arm))[arm]
        if method in BASELINES:  # one regression pools the arms
            usual = np.full(len(arm), weights.mean())
        found = cls(cell, method, weights, usual, np.empty(0)).refitted(cell, weights)
        return (
            replace(found, plan=Plan.of(found.sample, bandwidth)) if method in SMOOTHED else found
        )

    def regressions(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, str]]:
        """Each one's units, regressors and outcome, and its name."""
        special, terms, outcome, treated = self.cell
        own = np.concatenate([np.ones((*special.shape, 1)), special[..., None], terms], axis=-1)
        if self.method in BASELINES:
            arm, later = np.broadcast_arrays(treated[:, None], np.arange(2))
            stacked = np.concatenate([own, np.stack([arm, later, arm * later], axis=-1)], axis=-1)
            return [
                (
                    np.repeat(np.arange(len(arm)), 2),
                    stacked.reshape(arm.size, -1),
                    outcome.ravel(),
                    "the two arms",
                )
            ]
        arms = [np.flatnonzero(treated == arm) for arm in (0, 1)]
        return [
            (x, own[x, t], outcome[x, t], f"the {ARMS[arm]} arm's {PERIODS[t]} period")
            for arm, x in enumerate(arms)
            for t in (0, 1)
        ]

    def refitted(self, cell: Cell, weights: np.ndarray) -> "CellFit":
        weights = weights / self.usual_weight
        new = replace(self, cell=cell, weights=weights)
        coef = []
        for n, (units, regressors, outcome, name) in enumerate(new.regressions()):
            start = self.coef.reshape(-1, regressors.shape[1])[n] if self.coef.size else None
            try:
                linear = self.method == "linear"
                coef.append(
                    least_squares(regressors, outcome, weights[units])
                    if linear
                    else probit(regressors, outcome, weights[units], start)
                )
            except IdentificationError as error:
                raise IdentificationError(
                    f"{error} in {name}, so its distribution is unknown."
                ) from error
        return replace(
            new, coef=np.array(coef) if self.method in BASELINES else np.reshape(coef, (2, 2, -1))
        )

    @cached_property
    def row_influence(self) -> np.ndarray:
        """(units, periods, coefficients), whose sum is about their error."""
        regressions = self.regressions()
        total = np.zeros((len(self.weights), 2, len(regressions), self.coef.shape[-1]))
        of_rows = least_squares_influence if self.method == "linear" else probit_influence
        for n, ((units, x, y, _), coef) in enumerate(
            zip(regressions, self.coef.reshape(len(regressions), -1), strict=True)
        ):
            period = np.arange(len(units)) % 2 if self.method in BASELINES else n % 2
            total[units, period, n] = of_rows(x, y, coef, self.weights[units])
        return total.reshape(len(total), 2, -1)

    @property
    def influence(self) -> np.ndarray:
        """(units, coefficients)."""
        return self.row_influence.sum(axis=1)

    @property
    def slope_scores(self) -> np.ndarray:
        """The special regressor's z statistics."""
        return (
            self.coef[..., 1]
            / np.linalg.norm(self.influence, axis=0).reshape(self.coef.shape)[..., 1]
        )

    @cached_property
    def _index_coef(self) -> np.ndarray:
        """(arms, periods, terms): what each covariate adds to the threshold."""
        if self.coef[..., 1].min() <= 0:
            arm, period = np.unravel_index(self.coef[..., 1].argmin(), (2, 2))
            raise IdentificationError(
                "The special regressor does not raise the chance of the outcome in the "
                f"{ARMS[arm]} arm's "
                f"{PERIODS[period]} period. It has too little support there, or sign= is wrong."
            )
        return -self.coef[..., 2:] / self.coef[..., 1:2]

    @cached_property
    def sample(self) -> Sample:
        cell = self.cell
        slope = self.coef[..., 1]
        index = cell.special - np.vecdot(cell.terms, self._index_coef[cell.treated.astype(int)])
        return Sample(
            index,
            cell.outcome,
            cell.treated,
            self.weights,
            np.stack([-self.coef[..., 0] / slope, 1 / slope], axis=-1),
        )

    def curves(self) -> Curves:
        terms = self.cell.terms[self.cell.treated]
        if self.method in BASELINES:
            (level, slope, *others, arm, later, both) = self.coef[0]
            link = ndtr if self.method == "probit" else np.asarray
            on_terms = -np.array(others) / slope
            shift = terms[:, 1] @ on_terms
            return Curves(
                tuple(
                    lambda x, extra=extra: link(level + arm + later + extra + slope * x)
                    for extra in (both, 0)
                ),
                (shift, shift),
                (on_terms, on_terms),
            )
        controls, treated = self._index_coef
        normals = self.sample.normals
        shifts = (
            terms[:, 1] @ treated[1],
            terms[:, 0] @ (treated[0] - controls[0]) + terms[:, 1] @ controls[1],
        )
        if self.plan is None:
            drift, variance = trend_of(normals)
            before, (mean, sd) = normals[1]
            spread = np.sqrt(max(before[1] ** 2 + variance, before[1] ** 2 / 100))
            return Curves(
                (lambda x: ndtr((x - mean) / sd), lambda x: ndtr((x - before[0] - drift) / spread)),
                shifts,
                (treated[1], controls[1]),
            )
        grid = self.plan.grid
        found = Smoothed(self.plan, self.sample, self.method == "semiparametric")
        return Curves(
            (
                lambda x: np.interp(x, grid, found.actual),
                lambda x: np.interp(x, grid, found.counterfactual),
            ),
            shifts,
            (treated[1], controls[1]),
            found,
        )

    @property
    def coverage(self) -> float:
        """The least part of a first-period distribution of thresholds that the special
        regressor spans."""
        sample = self.sample
        found = []
        for arm in (0, 1):
            index = sample.net[sample.treated == arm, 0]
            mean, sd = sample.normals[arm, 0]
            found.append(np.ptp(ndtr((np.array([index.min(), index.max()]) - mean) / sd)))
        return float(min(found))
