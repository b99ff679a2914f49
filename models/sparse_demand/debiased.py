"""Debiased coefficients and effects as statistics, averaged over repeated splits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import xarray as xr

from ...data.errors import (
    IdentificationError,
    listed,
)
from ...data.notes import NoEstimate, Note, PlugInValue
from ...data.panels.panel import role_name
from ...inference.estimation.clustering import period_shocks
from ...inference.estimation.clusters import RowParts
from ...inference.estimation.statistic import Statistic, rows_used_by, sandwich_error
from ...inference.labelled.flat import labels, unflatten
from ...inference.running.parallel import parallel_map
from ...inference.running.seeds import stream
from . import stability
from .clustering import ByRow, Fitted
from .dictionary import Collinear, Dictionary
from .extremes import extreme_units
from .folds import Split, deal
from .learners import Learned
from .pieces import Piece, pieces_of
from .questions import Asked
from .scores import CrossFit, Scores

MISLEADING = 1.5
"""In standard errors. One unit that is held out moves a coefficient by less, since it widens the
error by as much as it moves the estimate."""


class Options(Protocol):
    """Those of the estimator, which documents them."""

    @property
    def folds(self) -> int: ...

    @property
    def repeats(self) -> int: ...

    @property
    def penalty(self) -> float | str: ...

    @property
    def riesz_penalty(self) -> float | str: ...

    @property
    def learner(self) -> Any: ...

    @property
    def anchor(self) -> bool: ...


class Solved(NamedTuple):
    """A piece of an effect. Arrays end in its values."""

    scores: Scores
    """By row, averaged over the splits."""
    totals: np.ndarray
    """(splits, values): each split's mean score."""
    own_effect: np.ndarray
    """Each unit's own effect, for the units at a cut point."""
    first_stage: np.ndarray
    """The derivative of the mean score in the first stage's coefficients."""
    penalties: list[np.ndarray]
    fractions: np.ndarray
    """The Riesz penalties of each split, as parts of the largest."""
    representers: list[np.ndarray]
    """(folds, values, terms) for each split."""
    gaps: np.ndarray
    """What being held out adds to each unit's score."""


@dataclass(frozen=True, eq=False)
class Debiased:
    dictionary: Dictionary
    fits: list[CrossFit]
    options: Options
    seed: int

    @classmethod
    def of(cls, dictionary: Dictionary, options: Options, seed: int) -> "Debiased":
        folds = options.folds
        ones = np.ones(len(dictionary.design.rows.units))
        blocks = [deal(dictionary, folds, stream(seed, "folds", n)) for n in range(options.repeats)]
        splits = [Split(dictionary, block, folds, ones) for block in blocks]
        return cls(
            dictionary, [CrossFit.of(each, options.penalty) for each in splits], options, seed
        )

    @cached_property
    def unidentified(self) -> Collinear:
        return self.dictionary.unidentified(self.fits[0].split.sums[0].sum(axis=0))

    @property
    def lasso(self) -> np.ndarray:
        """The raw coefficients of the share regression, averaged over folds."""
        return self.dictionary.raw(np.mean([fit.coef for fit in self.fits], axis=(0, 1)))

    @cached_property
    def extreme(self) -> np.ndarray:
        return extreme_units(self.fits[0].split)

    @cached_property
    def _anchored(self) -> "Debiased | None":
        """The same folds, with the extreme units in the fit of each."""
        if not self.options.anchor or self.options.folds == 1 or not self.extreme.any():
            return None
        fits = [fit.anchoring(self.extreme, self.options.penalty) for fit in self.fits]
        return replace(self, fits=fits)

    def coefficients(self) -> Statistic:
        """With the extreme units anchored, if holding them out misleads."""
        plain = self.cross_fitted_coefficients()
        if self._anchored is None:
            return plain
        anchored = self._anchored.cross_fitted_coefficients()
        # The coefficient of a high power always leans on the extreme units, and its error says so.
        if not stability.differs(plain, anchored, MISLEADING * plain.std_error):
            return plain
        anchored = replace(anchored, details=plain.details)
        return stability.noting_anchors(anchored, self.extreme, "the coefficients")

    def effect(self, asked: Asked, riesz_penalty: float | str) -> Statistic:
        """With a warning if other seeds give other answers."""
        found, gaps = self.steady_effect(asked, riesz_penalty)
        if not stability.is_suspect(found, gaps):
            return found
        tried = [found]
        for seed in stream(self.seed, "other seeds").integers(2**31, size=stability.OTHER_SEEDS):
            with suppress(IdentificationError):  # these folds are not the user's
                other = Debiased.of(self.dictionary, self.options, int(seed))
                tried.append(other.steady_effect(asked, riesz_penalty)[0])
        could_anchor = not self.options.anchor and bool(self.extreme.any())
        notes = stability.on_seeds(tried, gaps, could_anchor) if len(tried) > 1 else ()
        return replace(found, notes=found.notes + notes)

    def steady_effect(
        self, asked: Asked, riesz_penalty: float | str
    ) -> tuple[Statistic, np.ndarray]:
        """With the extreme units anchored, if holding them out matters."""
        plain, gaps = self.cross_fitted_effect(asked, riesz_penalty)
        if self._anchored is None:
            return plain, gaps
        anchored, its_gaps = self._anchored.cross_fitted_effect(asked, riesz_penalty)
        # Of several subgroups, one often moves by half an error through its penalties alone.
        allowed = stability.MATERIAL * min(len(asked.target.member), 2) * anchored.std_error
        if not stability.differs(plain, anchored, allowed):
            return plain, gaps
        return stability.noting_anchors(anchored, self.extreme, "this effect"), its_gaps

    def _is_least_squares(self, riesz_penalty: float | str) -> bool:
        return (self.options.folds, self.options.penalty, riesz_penalty) == (1, 0, 0)

    @cached_property
    def _learned(self) -> list[Learned]:
        return [Learned(fit, self.options.learner, self.seed) for fit in self.fits]

    def _bootstrap(self, once: Callable[[Dictionary, np.ndarray], np.ndarray], size: int) -> Any:
        """Each draw fits the first stage and both Lassos again, with folds and penalties as
        they are."""

        def draw(weights: np.ndarray) -> np.ndarray:
            if not all(np.bincount(fit.split.block, weights).all() for fit in self.fits):
                return np.full(size, np.nan)
            try:
                return once(self.dictionary.refitted(weights), weights)
            except IdentificationError:
                return np.full(size, np.nan)

        return lambda draws: np.array([draw(weights) for weights in draws])

    def _period_notes(
        self, pieces: list[Piece], solved: list[Solved], names: list[str]
    ) -> tuple[Note, ...]:
        """Whether the effect rests on variation that all units share."""
        rows = self.dictionary.design.rows
        if "time" not in rows.data.coords:
            return ()
        scores = []
        for piece, found in zip(pieces, solved, strict=True):
            fit = piece.fits[0]
            # Without its constant, a representer has only what varies with the regressors.
            varying = self.dictionary.matrix[:, 1:] @ found.representers[-1].mean(axis=0)[:, 1:].T
            scores.append(varying * (fit.row_weights * fit.residual)[:, None])
        period = role_name(rows.data, "time")
        time = rows.data["time"].values[rows.positions]
        remedy = f"Or add C({period}) to the formula."
        unit = role_name(rows.data, "unit")
        return period_shocks(
            np.hstack(scores), rows.unit, time, names, remedy, period, unit_name=unit
        )

    def cross_fitted_coefficients(self) -> Statistic:
        dictionary = self.dictionary
        rows = dictionary.design.rows
        size = len(dictionary.labels)
        names = np.array(dictionary.labels)
        unit = dictionary.standard(np.eye(size))
        known = ~self.unidentified.carry(unit)
        penalty = min(np.sqrt(np.log(size) / len(rows)), 0.5)
        if self.options.riesz_penalty == 0:
            penalty = 0.0
        blank = np.where(known, 0, np.nan)

        def scores(fit: CrossFit) -> tuple[np.ndarray, np.ndarray]:
            representers = fit.coefficient_representers(known, penalty)
            plug_in = dictionary.raw(fit.coef)[fit.split.fold]
            return plug_in + fit.riesz_term_by_unit(representers) + blank, representers

        estimates = []
        representers = []
        derivatives = []
        influence = np.zeros((len(rows.units), size))
        for fit in self.fits:
            total, own = scores(fit)
            estimates.append(total.mean(axis=0))
            representers.append(own)
            derivatives.append(fit.first_stage_derivative(own, None))
            influence += (total - estimates[-1]) / len(self.fits)
        derivative = np.mean(derivatives, axis=0)
        influence += dictionary.first_stage_term(derivative)
        std_error = _error(influence, estimates)

        def riesz(chosen: np.ndarray) -> np.ndarray:
            pairs = zip(self.fits, representers, strict=True)
            return np.mean([fit.riesz_term(x, fit.residual, chosen) for fit, x in pairs], axis=0)

        def by_row() -> RowParts:
            plug_in = np.mean([dictionary.raw(x.coef)[x.split.fold] for x in self.fits], axis=0)
            shared = (plug_in - np.mean(estimates, axis=0)) / rows.counts[:, None]

            def of(chosen: np.ndarray) -> np.ndarray:
                first_stage = dictionary.first_stage_term(derivative, chosen)
                return shared[rows.unit[chosen]] + riesz(chosen) + first_stage

            fits = [Fitted(self.fits[0], representers[0])]
            splitting = _splitting_factor(influence, std_error)
            is_plain = self._is_least_squares(self.options.riesz_penalty)
            return ByRow(of, riesz, fits, splitting, is_plain).parts()

        def once(refitted: Dictionary, weights: np.ndarray) -> np.ndarray:
            fits = [fit.under(weights, refitted) for fit in self.fits]
            return np.mean([weights @ scores(fit)[0] for fit in fits], axis=0) / weights.sum()

        lost = np.isnan(estimates).any(axis=0)
        like = xr.Dataset({"coef": ("term", blank)}, {"term": dictionary.labels})
        message = (
            "These terms are constant or collinear, in all the rows or outside a fold, "
            "so their coefficients are NaN: "
            f"{listed(names[lost])}. Effects that do not lean on them are unharmed."
        )
        notes: tuple[Note, ...] = (NoEstimate(message),) if lost.any() else ()
        own_terms = slice(1, dictionary.size)
        notes += stability.on_first_stage(
            dictionary,
            self.extreme,
            derivative[:, own_terms],
            std_error[own_terms],
            labels(like)[own_terms],
        )
        diagnostics = {
            "terms": size,
            "selected": float(np.mean([np.count_nonzero(fit.coef, axis=1) for fit in self.fits])),
            "penalty": float(np.median([fit.penalties for fit in self.fits])),
        }
        return Statistic(
            unflatten(np.mean(estimates, axis=0), like),
            std_error,
            len(rows.units),
            lambda: influence,
            self._bootstrap(once, size),
            notes=notes,
            diagnostics=diagnostics,
            details=xr.Dataset({"lasso": ("term", self.lasso)}, like.coords),
            draws_at_once=16,
            fixed=np.zeros(size, dtype=bool),
            rows_used=rows_used_by(dictionary.design),
            rows=by_row,
        )

    def _learned_on(self, fit: CrossFit) -> Learned | None:
        if self.options.learner is None:
            return None
        kept = next((each for each in self._learned if each.fit is fit), None)
        return kept or Learned(fit, self.options.learner, self.seed)

    def _solve(self, piece: Piece, riesz_penalty: float | str) -> Solved:
        rows = self.dictionary.design.rows
        splits = len(piece.fits)
        penalties = []
        fractions = []
        representers = []
        totals = []
        derivatives = []
        parts = np.zeros((len(Scores._fields), len(rows), piece.target.loading.shape[1]))
        gaps = np.zeros(piece.target.loading.shape[:2])
        for fit in piece.fits:
            targets = fit.riesz_targets(piece.target)
            largest = np.array([[fit.split.largest_penalty(each)] for each in targets])
            if riesz_penalty == "cv":
                penalties.append(np.array(parallel_map(fit.split.cross_validated, targets)))
            else:
                penalties.append(largest * np.full(fit.split.folds, riesz_penalty))
            representers.append(fit.representers(targets, penalties[-1]))
            fractions.append(np.median(penalties[-1] / largest, axis=1))
            learned = self._learned_on(fit)
            scores = (learned or fit).scores(piece.target, representers[-1])
            residual = learned.residual if learned else None
            gaps += stability.held_out_gaps(fit, representers[-1], residual) / splits
            parts += np.array(scores) / splits
            totals.append(scores.total.sum(axis=0) / len(rows.units))
            derivatives.append(fit.first_stage_derivative(representers[-1], piece.target))
        mean = Scores(*parts)
        # A subgroup's regression does not see the variable that is cut, but its residuals do.
        own_effect = mean.plug_in + mean.riesz if piece.is_own else mean.plug_in
        return Solved(
            mean,
            np.array(totals),
            rows.unit_sum(own_effect),
            np.mean(derivatives, axis=0),
            penalties,
            np.array(fractions),
            representers,
            gaps,
        )

    def cross_fitted_effect(
        self, asked: Asked, riesz_penalty: float | str
    ) -> tuple[Statistic, np.ndarray]:
        """And what being held out adds to each unit's influence."""
        question = asked.question
        rows = self.dictionary.design.rows
        scale = asked.scale.mean(axis=0)
        pieces, on_subgroups = pieces_of(asked, self.fits, self.options.penalty)
        solved = [self._solve(piece, riesz_penalty) for piece in pieces]
        scores = Scores(*np.concatenate([each.scores for each in solved], axis=-1))
        fractions = np.hstack([each.fractions for each in solved])
        edges = asked.edges(np.hstack([each.own_effect for each in solved]))
        known_control = (asked.centred(rows.unit_sum(scores.total)) + edges) / scale
        derivative = np.hstack([each.first_stage for each in solved]) / scale
        influence = known_control + self.dictionary.first_stage_term(derivative)

        def once(refitted: Dictionary, weights: np.ndarray) -> np.ndarray:
            totals = []
            for piece, found in zip(pieces, solved, strict=True):
                by_split = []
                for fit, penalties in zip(piece.fits, found.penalties, strict=True):
                    again = fit.under(weights, refitted)
                    representers = again.representers(again.riesz_targets(piece.target), penalties)
                    scored = (self._learned_on(again) or again).scores(piece.target, representers)
                    by_split.append(rows.unit_sum(scored.total))
                totals.append(np.mean(by_split, axis=0))
            return question.ratio(weights @ (np.hstack(totals) + edges), weights @ asked.scale)

        estimates = list(question.ratio(np.hstack([each.totals for each in solved]), scale))
        estimate = np.mean(estimates, axis=0)
        std_error = _error(influence, estimates)
        fits = [
            Fitted(x.fits[0], found.representers[0], x.target)
            for x, found in zip(pieces, solved, strict=True)
        ]

        def by_row() -> RowParts:
            mean = scores.total.sum(axis=0) / asked.scale.sum(axis=0)
            centred = scores.total - mean * asked.scale_by_row() + asked.target.spread(edges)
            every = np.arange(len(rows))
            whole = centred / scale + self.dictionary.first_stage_term(derivative, every)
            riesz = scores.riesz / scale
            splitting = _splitting_factor(influence, std_error)
            is_plain = self._is_least_squares(riesz_penalty)
            return ByRow(whole.__getitem__, riesz.__getitem__, fits, splitting, is_plain).parts()

        like = question.template
        names = labels(like)
        gaps = np.hstack([each.gaps for each in solved]) / scale
        on_stability = (
            *stability.on_first_stage(self.dictionary, self.extreme, derivative, std_error, names),
            *(note for x in fits for note in stability.on_anchored_units(x.fit, x.representers)),
        )
        by_value = {
            "plug_in": question.ratio(scores.plug_in.sum(axis=0) / len(rows.units), scale),
            "riesz_penalty": np.mean(fractions, axis=0),
            "std_error_known_control": _error(known_control, estimates),
        }
        details = xr.Dataset({name: unflatten(x, like)["effect"] for name, x in by_value.items()})
        details["score"] = unflatten(estimate + known_control, like, ["unit"])["effect"]
        on_periods = self._period_notes(pieces, solved, names)
        shown = listed(f"{x:.4g}" for x in by_value["plug_in"])
        statistic = Statistic(
            unflatten(estimate, like),
            std_error,
            len(influence),
            lambda: influence,
            self._bootstrap(once, len(estimate)),
            question.description,
            (
                *question.notes,
                *on_subgroups,
                *on_periods,
                *on_stability,
                PlugInValue(f"Without debiasing, the plug-in value is {shown}."),
            ),
            details=details.assign_coords(unit=self.dictionary.design.rows.units),
            draws_at_once=16,
            fixed=np.count_nonzero(asked.target.loading, axis=(0, 2)) == 0,
            rows=by_row,
        )
        return statistic, gaps


def _splitting_factor(influence: np.ndarray, std_error: np.ndarray) -> np.ndarray:
    without = sandwich_error(influence)
    return np.divide(std_error, without, out=np.ones(len(without)), where=without > 0) ** 2


def _error(influence: np.ndarray, estimates: list[np.ndarray]) -> np.ndarray:
    """With what is left of the noise from splitting."""
    splitting = np.var(estimates, axis=0) / max(len(estimates) - 1, 1)
    return np.sqrt(sandwich_error(influence) ** 2 + splitting)
