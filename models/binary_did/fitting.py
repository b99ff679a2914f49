"""An answer from all the cells, under any weights, and each unit's influence on it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize_scalar

from ...data.errors import IdentificationError, counted
from ...data.notes import Extrapolation, Note, WeakInstrument
from ...inference.estimation.delta import delta_method
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import Diagnostics, Statistic
from ...inference.labelled.flat import unflatten
from ..welfare.effects import Distribution
from .cells import BASELINES, SMOOTHED, Cell, CellFit, Curves
from .curves import POINTS, trend_of
from .probits import both_below, both_below_gradient
from .questions import Chances, LatentLaw, Question
from .units import Units

LEAST_IN_AN_ARM = 20
ENOUGH_SUPPORT = {
    "nonparametric": (0.75, 0.9),
    "semiparametric": (0.0, 0.5),
    "parametric": (0.0, 0.5),
}
"""The parts of the thresholds that the special regressor must span to be used, and not to warn."""


@dataclass(frozen=True, eq=False)
class Fit:
    """``members`` lists each cell's units. The special regressor is times ``sign``, less
    ``centre``."""

    units: Units
    sign: int
    centre: float
    members: list[np.ndarray]
    first_stage: np.ndarray
    weights: np.ndarray
    estimators: list[CellFit]

    @classmethod
    def of(
        cls,
        units: Units,
        sign: int,
        cells: np.ndarray,
        names: list[str],
        method: str,
        bandwidth: float,
    ) -> "Fit":
        ones = np.ones(len(units))
        members = [np.flatnonzero(cells == n) for n in np.unique(cells[units.treated])]
        fit = cls(
            units,
            sign,
            sign * float(units.special.mean()),
            members,
            units.first_stage(ones),
            ones,
            [],
        )
        for inside, cell in zip(members, fit._cells(fit.first_stage), strict=True):
            try:
                if (fewest := np.bincount(cell.treated, minlength=2).min()) < LEAST_IN_AN_ARM:
                    raise IdentificationError(
                        f"An arm has {counted(fewest, 'unit')}, and needs {LEAST_IN_AN_ARM}."
                    )
                fit.estimators.append(CellFit.of(cell, method, bandwidth))
                fit.estimators[-1].curves()
            except IdentificationError as error:
                where = f"In {names[cells[inside[0]]]}: " if len(members) > 1 else ""
                raise IdentificationError(f"{where}{error}") from error
        return fit

    def _cells(self, first_stage: np.ndarray) -> list[Cell]:
        units = self.units
        terms = units.index_terms(first_stage)
        special = self.sign * units.special - self.centre
        terms = terms - terms[units.treated].mean(axis=0)
        return [
            Cell(special[x], terms[x], units.outcome[x], units.treated[x]) for x in self.members
        ]

    def under(self, weights: np.ndarray, first_stage: np.ndarray | None = None) -> "Fit":
        first_stage = self.units.first_stage(weights) if first_stage is None else first_stage
        cells = zip(self.estimators, self._cells(first_stage), self.members, strict=True)
        return replace(
            self,
            first_stage=first_stage,
            weights=weights,
            estimators=[old.refitted(cell, weights[x]) for old, cell, x in cells],
        )

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Where each cell's treated units are among all the treated."""
        number = self.units.treated.cumsum() - 1
        return [number[inside[self.units.treated[inside]]] for inside in self.members]

    @cached_property
    def curves(self) -> list[Curves]:
        return [each.curves() for each in self.estimators]

    def chances(self, question: Question) -> tuple[np.ndarray, np.ndarray | None]:
        """As a question takes them. For an average, the actual chance is the outcome itself."""
        treated = self.units.treated
        points = self.sign * question.at[:, None] - self.centre
        own = np.empty((2, treated.sum()))
        special = self.sign * self.units.special[treated, 1] - self.centre
        along = np.empty((2, len(points), len(special))) if question.needs_points else None
        for places, curves in zip(self._places, self.curves, strict=True):
            for side, (function, shift) in enumerate(
                zip(curves.functions, curves.shifts, strict=True)
            ):
                own[side, places] = function(special[places] - shift)
                if along is not None:
                    net = points - question.shift_along(curves.on_terms[side], places)
                    along[side][:, places] = function(net - (shift if shift.any() else 0))
        if self.estimators[0].method in SMOOTHED and not isinstance(question.effect, Distribution):
            own[0] = self.units.outcome[treated, 1]
        return own, along

    def value(self, question: Question) -> np.ndarray:
        if isinstance(question.effect, LatentLaw):
            return self._latent(self._correlation()[0])
        return question.value(
            *self.chances(question), self.units.treated, self.weights[self.units.treated]
        )

    def _correlation(self) -> tuple[float, np.ndarray]:
        """Of the treated's two thresholds, given their probits; and each unit's part of its
        error."""
        [estimator] = self.estimators
        treated = self.units.treated
        signs = 2 * self.units.outcome[treated] - 1
        normals = estimator.sample.normals[1]
        first, second = (signs * (estimator.sample.net[treated] - normals[:, 0]) / normals[:, 1]).T
        agree = signs.prod(axis=1)
        weights = self.weights[treated]
        found = minimize_scalar(
            lambda x: -weights @ np.log(both_below(first, second, x * agree)),
            bounds=(-0.99, 0.99),
            options={"xatol": 1e-8},
        ).x
        scores = np.zeros(len(treated))
        scores[treated] = (
            agree
            * both_below_gradient(first, second, found * agree)[2]
            / both_below(first, second, found * agree)
        )
        return found, scores / (scores @ scores)

    def _latent(self, correlation: float) -> np.ndarray:
        normals = self.estimators[0].sample.normals
        drift, variance = trend_of(normals)
        (before, before_sd), (after, after_sd) = normals[1]
        covariance = correlation * before_sd * after_sd - before_sd**2
        sds = np.sqrt(
            np.maximum(
                [before_sd**2, variance, after_sd**2 - before_sd**2 - variance - 2 * covariance], 0
            )
        )
        means = self.sign * np.array([before + self.centre, drift, after - before - drift])
        return np.array([*means, *sds, np.clip(covariance / max(sds[0] * sds[2], 1e-300), -1, 1)])

    def _through_curves(self, question: Question) -> np.ndarray:
        """(units, values): the part of the error that comes from the kernel regressions and the
        trend."""
        own = self.chances(question)[0]
        treated = self.units.treated
        special = self.sign * self.units.special[treated, 1] - self.centre
        points = self.sign * question.at - self.centre
        slopes = question.slopes(own, treated)
        parts = []
        for places, curves, estimator in zip(
            self._places, self.curves, self.estimators, strict=True
        ):
            plan = estimator.plan
            equal = np.full(len(places), 1 / len(special))
            loadings = []
            assert plan is not None
            assert curves.smoothed is not None
            for shift, on_terms in zip(curves.shifts, curves.on_terms, strict=True):
                net = points[:, None] - question.shift_along(on_terms, places)
                at_own = [plan.loadings(special[places] - shift, each[places]) for each in slopes]
                loadings.append(
                    (np.array(at_own), np.array([plan.loadings(x - shift, equal) for x in net]))
                )
            (actual, actual_along), (other, other_along) = loadings
            if not isinstance(question.effect, Distribution):
                actual = np.zeros_like(actual)
            if isinstance(question.effect, Chances):
                blank = np.zeros((len(points), POINTS))
                pair = np.vstack([actual_along, blank]), np.vstack([blank, other_along])
            else:
                pair = (
                    (actual, -other)
                    if question.effect
                    else (np.vstack([actual, actual_along]), -np.vstack([other, other_along]))
                )
            parts.append(curves.smoothed.influence(*pair))
        total = np.zeros((len(treated), parts[0].shape[1]))
        total[np.concatenate(self.members)] = np.vstack(parts)
        return total

    def errors(self, question: Question) -> np.ndarray:
        """(units, values), whose sum is about the error."""
        total = np.zeros((len(self.units), len(self.value(question))))
        first = self.estimators[0]
        if isinstance(question.effect, LatentLaw):
            correlation, errors = self._correlation()
            total += delta_method(
                lambda x: self._latent(x[0]), np.array([correlation]), errors[:, None]
            )
        else:
            total[self.units.treated] = question.sampling(
                *self.chances(question), self.units.treated
            )
            total += self._through_curves(question) if first.method in SMOOTHED else 0
        for n, (inside, estimator) in enumerate(zip(self.members, self.estimators, strict=True)):

            def with_coef(coef: np.ndarray, n: int = n) -> np.ndarray:
                moved = [
                    replace(each, coef=coef) if k == n else each
                    for k, each in enumerate(self.estimators)
                ]
                return replace(self, estimators=moved).value(question)

            if first.method != "nonparametric" or first.cell.terms.size:
                total[inside] += delta_method(with_coef, estimator.coef, estimator.influence)
        if self.first_stage.size:
            influence = self.units.first_stage_influence().reshape(len(total), -1) / len(total)
            total += delta_method(
                lambda x: self.under(self.weights, x).value(question), self.first_stage, influence
            )
        return total

    def checks(self, special: str) -> tuple[tuple[Note, ...], Diagnostics]:
        """Warnings and diagnostics. It raises if the special regressor cannot bear the method."""
        method = self.estimators[0].method
        notes: list[Note] = []
        diagnostics: Diagnostics = {"sign": self.sign}
        if method not in BASELINES:
            support = min(each.coverage for each in self.estimators)
            diagnostics["support"] = support
            weakest = min(each.slope_scores.min() for each in self.estimators)
            least, enough = ENOUGH_SUPPORT[method]
            spans = (
                f"{special} has too little support: it spans about {support:.0%} of the thresholds"
            )
            if weakest < 2:
                raise IdentificationError(
                    f"{special} has too little support: in some arm and period it barely moves the "
                    f"outcome (z = {weakest:.1f}). Use a variable that moves it more, or "
                    "method='linear'."
                )
            if support < least:
                raise IdentificationError(
                    f"{spans}. Use method='semiparametric', which supplies the tails."
                )
            if support < enough:
                message = f"{spans}, so the estimate rests on what is assumed of the rest."
                notes.append(Extrapolation(message, special))
        if self.first_stage.size:
            first_stage_f = self.units.first_stage_f()
            diagnostics["first_stage_f"] = first_stage_f
            if first_stage_f < WEAK_INSTRUMENT:
                message = f"The instrument is weak (first-stage F {first_stage_f:.3g})."
                notes.append(WeakInstrument(message, first_stage_f))
        return tuple(notes), diagnostics

    def statistic(self, question: Question, special: str) -> Statistic:
        notes, diagnostics = self.checks(special)
        estimate = self.value(question)
        influence = len(self.units) * self.errors(question)

        def refit(weights: np.ndarray) -> np.ndarray:
            return self.under(weights).value(question)

        return replace(
            Statistic.from_influence(unflatten(estimate, question.like), influence, refit),
            description=question.description,
            notes=notes,
            diagnostics=diagnostics,
            fixed=np.zeros(len(estimate), dtype=bool),
        )
