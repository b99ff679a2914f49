"""An answer from all the cells, under any weights, and each unit's influence on it."""

from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np
from scipy.optimize import minimize_scalar

from ...data.errors import IdentificationError, counted
from ...data.notes import Extrapolation, Note
from ...inference.estimation.clusters import Clusters, RowParts
from ...inference.estimation.delta import Function, delta_method
from ...inference.estimation.statistic import Diagnostics, Statistic
from ...inference.labelled.flat import unflatten
from ..welfare.effects import Distribution
from .arms import on_unequal_weights, require_clusters_in_each_arm, row_parts, tests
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
    ``centre``. The curves are fitted under ``weights``, and averaged under ``averaging``."""

    units: Units
    sign: int
    centre: float
    members: list[np.ndarray]
    first_stage: np.ndarray
    weights: np.ndarray
    averaging: np.ndarray
    estimators: list[CellFit]
    smooths_actual: bool = False
    """Whether even an average takes the actual chance from its kernel regression."""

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
        members = [np.flatnonzero(cells == n) for n in np.unique(cells[units.treated])]
        fit = cls(
            units,
            sign,
            sign * float(units.special.mean()),
            members,
            units.first_stage(units.weights),
            units.weights,
            units.weights,
            [],
        )
        for inside, cell in zip(members, fit._cells(fit.first_stage), strict=True):
            try:
                weights = units.weights[inside]
                fewest = np.bincount(cell.treated[weights > 0], minlength=2).min()
                if fewest < LEAST_IN_AN_ARM:
                    raise IdentificationError(
                        f"An arm has {counted(fewest, 'unit')}, and needs {LEAST_IN_AN_ARM}."
                    )
                fit.estimators.append(CellFit.of(cell, weights, method, bandwidth))
                fit.estimators[-1].curves()
            except IdentificationError as error:
                where = f"In {names[cells[inside[0]]]}: " if len(members) > 1 else ""
                raise IdentificationError(f"{where}{error}") from error
        return fit

    def _cells(self, first_stage: np.ndarray) -> list[Cell]:
        units = self.units
        terms = units.index_terms(first_stage)
        special = self.sign * units.special - self.centre
        terms = terms - units.treated_mean(terms)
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
            averaging=weights,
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

    def _takes_outcomes(self, question: Question) -> bool:
        is_average = not isinstance(question.effect, Distribution)
        return self.estimators[0].method in SMOOTHED and is_average and not self.smooths_actual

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
        if self._takes_outcomes(question):
            own[0] = self.units.outcome[treated, 1]
        return own, along

    def value(self, question: Question) -> np.ndarray:
        if isinstance(question.effect, LatentLaw):
            return self._latent(self._correlation()[0])
        return question.value(
            *self.chances(question), self.units.treated, self.averaging[self.units.treated]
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
        return found, self.weights * scores / (self.weights @ scores**2)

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
        weights = self.averaging[treated]
        slopes = question.slopes(own, treated, weights)
        parts = []
        for places, curves, estimator in zip(
            self._places, self.curves, self.estimators, strict=True
        ):
            plan = estimator.plan
            shares = weights[places] / weights.sum()
            loadings = []
            assert plan is not None
            assert curves.smoothed is not None
            for shift, on_terms in zip(curves.shifts, curves.on_terms, strict=True):
                net = points[:, None] - question.shift_along(on_terms, places)
                at_own = [plan.loadings(special[places] - shift, each[places]) for each in slopes]
                loadings.append(
                    (np.array(at_own), np.array([plan.loadings(x - shift, shares) for x in net]))
                )
            (actual, actual_along), (other, other_along) = loadings
            if self._takes_outcomes(question):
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

    def errors(self, question: Question, by_row: bool = False) -> np.ndarray:
        """(units, values), whose sum is about the error; or (units, periods, values)."""
        units = self.units
        first = self.estimators[0]
        total = np.zeros((len(units), 2 if by_row else 1, len(self.value(question))))

        def through(function: Function, at: np.ndarray, of_rows: np.ndarray) -> np.ndarray:
            parts = of_rows if by_row else of_rows.sum(axis=1, keepdims=True)
            found = delta_method(function, at, parts.reshape(-1, at.size))
            return found.reshape(*parts.shape[:2], -1)

        if isinstance(question.effect, LatentLaw):
            correlation, errors = self._correlation()
            total[:, -1] = delta_method(
                lambda x: self._latent(x[0]), np.array([correlation]), errors[:, None]
            )
        else:
            # An effect is an average over the treated's later rows.
            total[units.treated, -1] = question.sampling(
                *self.chances(question), units.treated, self.averaging[units.treated]
            )
            total[:, -1] += self._through_curves(question) if first.method in SMOOTHED else 0
        for n, (inside, estimator) in enumerate(zip(self.members, self.estimators, strict=True)):

            def with_coef(coef: np.ndarray, n: int = n) -> np.ndarray:
                moved = [
                    replace(each, coef=coef) if k == n else each
                    for k, each in enumerate(self.estimators)
                ]
                return replace(self, estimators=moved).value(question)

            if first.method != "nonparametric" or first.cell.terms.size:
                total[inside] += through(with_coef, estimator.coef, estimator.row_influence)
        if self.first_stage.size:

            def with_first_stage(coef: np.ndarray) -> np.ndarray:
                moved = self.under(self.weights, coef)
                return replace(moved, averaging=self.averaging).value(question)

            # A row moves its own period's coefficients alone.
            influence = units.first_stage_influence(self.weights)[:, None] * np.eye(2)[..., None]
            total += through(with_first_stage, self.first_stage, influence / len(units))
        return total if by_row else total[:, 0]

    def row_parts(self, question: Question) -> RowParts:
        """Kernel estimates of the trend, and the joint law, take a unit's two rows together."""
        units = len(self.units)
        method = self.estimators[0].method
        by_row = cache(lambda: units * self.errors(question, by_row=True).reshape(2 * units, -1))
        is_sum = method not in SMOOTHED and not isinstance(question.effect, LatentLaw)

        def correction(clusters: Clusters) -> float:
            require_clusters_in_each_arm(self.units, self.members, clusters)
            if method != "linear":
                return clusters.correction
            rows = 2 * sum(map(len, self.members))
            coefficients = sum(each.coef.size for each in self.estimators)
            return clusters.correction * (rows - 1) / (rows - coefficients)

        return replace(
            row_parts(self.units),
            influence=(lambda rows: by_row()[rows]) if is_sum else None,
            correction=correction,
            tests=partial(tests, self.units, self.members),
        )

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
        tested, warnings = tests(self.units, self.members, None)
        notes += [*warnings, *on_unequal_weights(self.units, self.members)]
        return tuple(notes), diagnostics | tested

    def statistic(self, question: Question, special: str) -> Statistic:
        notes, diagnostics = self.checks(special)
        estimate = self.value(question)
        influence = len(self.units) * self.errors(question)

        def refit(weights: np.ndarray) -> np.ndarray:
            return self.under(weights * self.weights).value(question)

        return replace(
            Statistic.from_influence(unflatten(estimate, question.like), influence, refit),
            description=question.description,
            notes=notes,
            diagnostics=diagnostics,
            fixed=np.zeros(len(estimate), dtype=bool),
            rows=lambda: self.row_parts(question),
        )
