"""Debiased coefficients and effects as statistics, averaged over repeated splits."""

from collections.abc import Callable
from dataclasses import dataclass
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
from ...inference.estimation.statistic import Statistic, sandwich_error
from ...inference.labelled.flat import labels, unflatten
from ...inference.running.parallel import parallel_map
from ...inference.running.seeds import stream
from .dictionary import Collinear, Dictionary
from .folds import Split, deal
from .learners import Learned
from .pieces import Piece, pieces_of
from .questions import Asked
from .scores import CrossFit, Scores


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


class Solved(NamedTuple):
    """A piece of an effect. Arrays end in its values."""

    scores: np.ndarray
    """(splits, the parts of a score, units, values)."""
    by_unit: np.ndarray
    """Each unit's own effect, for the units at a cut point."""
    first_stage: np.ndarray
    penalties: list[np.ndarray]
    fractions: np.ndarray
    """The Riesz penalties of each split, as parts of the largest."""
    representers: np.ndarray
    """(values, terms), averaged over the folds of the last split."""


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
    def _learned(self) -> list[Learned]:
        return [Learned(fit, self.options.learner, self.seed) for fit in self.fits]

    def _bootstrap(self, once: Callable[[Dictionary, np.ndarray], np.ndarray], size: int) -> Any:
        """Each draw fits the first stage and both Lassos again, with folds and penalties as
        they are."""

        def draw(weights: np.ndarray) -> np.ndarray:
            if not all(fit.split.in_block.dot(weights).all() for fit in self.fits):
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
            residual = piece.fits[0].residual[:, None]
            if piece.is_own:
                residual = residual * piece.member.T
            # Without its constant, a representer has only what varies with the regressors.
            scores.append(self.dictionary.matrix[:, 1:] @ found.representers[:, 1:].T * residual)
        period = role_name(rows.data, "time")
        time = rows.data["time"].values[rows.positions]
        remedy = f"Or add C({period}) to the formula."
        return period_shocks(np.hstack(scores), rows.unit, time, names, remedy, period)

    def coefficients(self) -> Statistic:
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
            return plug_in + fit.riesz_term(representers, fit.moments) + blank, representers

        estimates = []
        influence = np.zeros((len(rows.units), size))
        for fit in self.fits:
            total, representers = scores(fit)
            estimates.append(total.mean(axis=0))
            influence += (total - estimates[-1] + fit.first_stage_term(representers, None)) / len(
                self.fits
            )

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
        diagnostics = {
            "terms": size,
            "selected": float(np.mean([np.count_nonzero(fit.coef, axis=1) for fit in self.fits])),
            "penalty": float(np.median([fit.penalties for fit in self.fits])),
        }
        return Statistic(
            unflatten(np.mean(estimates, axis=0), like),
            _error(influence, estimates),
            len(rows.units),
            lambda: influence,
            self._bootstrap(once, size),
            notes=(NoEstimate(message),) if lost.any() else (),
            diagnostics=diagnostics,
            details=xr.Dataset({"lasso": ("term", self.lasso)}, like.coords),
            draws_at_once=16,
            fixed=np.zeros(size, dtype=bool),
        )

    def _scores(
        self, asked: Asked, piece: Piece, fit: CrossFit, representers: np.ndarray
    ) -> Scores:
        if self.options.learner is None:
            return fit.scores(piece.target, representers)
        learned = next((each for each in self._learned if each.fit is fit), None)
        learned = learned or Learned(fit, self.options.learner, self.seed)
        return learned.scores(
            asked.by_row,
            piece.member,
            asked.target.importance,
            piece.target.importance,
            representers,
        )

    def _solve(self, asked: Asked, piece: Piece, riesz_penalty: float | str) -> Solved:
        penalties = []
        fractions = []
        scores = []
        first_stage = np.zeros(piece.target.loading.shape[:2])
        for fit in piece.fits:
            targets = fit.riesz_targets(piece.target)
            largest = np.array([[fit.split.largest_penalty(each)] for each in targets])
            if riesz_penalty == "cv":
                penalties.append(np.array(parallel_map(fit.split.cross_validated, targets)))
            else:
                penalties.append(largest * np.full(fit.split.folds, riesz_penalty))
            representers = fit.representers(targets, penalties[-1])
            fractions.append(np.median(penalties[-1] / largest, axis=1))
            scores.append(self._scores(asked, piece, fit, representers))
            first_stage += fit.first_stage_term(representers, piece.target) / len(piece.fits)
        mean = Scores(*np.mean(scores, axis=0))
        # A subgroup's regression does not see the variable that is cut, but its residuals do.
        by_unit = mean.plug_in + mean.riesz if piece.is_own else mean.plug_in
        return Solved(
            np.array(scores),
            by_unit,
            first_stage,
            penalties,
            np.array(fractions),
            representers.mean(axis=0),
        )

    def effect(self, asked: Asked, riesz_penalty: float | str) -> Statistic:
        question = asked.question
        scale = asked.scale.mean(axis=0)
        pieces, on_subgroups = pieces_of(asked, self.fits, self.options.penalty)
        solved = [self._solve(asked, piece, riesz_penalty) for piece in pieces]
        parts = [Scores(*x) for x in np.concatenate([each.scores for each in solved], axis=-1)]
        fractions = np.hstack([each.fractions for each in solved])
        scores = Scores(*np.mean(parts, axis=0))
        edges = asked.edges(np.hstack([each.by_unit for each in solved]))
        known_control = (asked.centred(scores.total) + edges) / scale
        influence = known_control + np.hstack([each.first_stage for each in solved]) / scale

        def once(refitted: Dictionary, weights: np.ndarray) -> np.ndarray:
            totals = []
            for piece, found in zip(pieces, solved, strict=True):
                by_split = []
                for fit, penalties in zip(piece.fits, found.penalties, strict=True):
                    again = fit.under(weights, refitted)
                    representers = again.representers(again.riesz_targets(piece.target), penalties)
                    by_split.append(self._scores(asked, piece, again, representers).total)
                totals.append(np.mean(by_split, axis=0))
            return question.ratio(weights @ (np.hstack(totals) + edges), weights @ asked.scale)

        estimates = [question.ratio(each.total.mean(axis=0), scale) for each in parts]
        estimate = np.mean(estimates, axis=0)
        like = question.template
        by_value = {
            "plug_in": question.ratio(scores.plug_in.mean(axis=0), scale),
            "riesz_penalty": np.mean(fractions, axis=0),
            "std_error_known_control": _error(known_control, estimates),
        }
        details = xr.Dataset({name: unflatten(x, like)["effect"] for name, x in by_value.items()})
        details["score"] = unflatten(estimate + known_control, like, ["unit"])["effect"]
        on_periods = self._period_notes(pieces, solved, labels(like))
        shown = listed(f"{x:.4g}" for x in by_value["plug_in"])
        return Statistic(
            unflatten(estimate, like),
            _error(influence, estimates),
            len(influence),
            lambda: influence,
            self._bootstrap(once, len(estimate)),
            question.description,
            (
                *question.notes,
                *on_subgroups,
                *on_periods,
                PlugInValue(f"Without debiasing, the plug-in value is {shown}."),
            ),
            details=details.assign_coords(unit=self.dictionary.design.rows.units),
            draws_at_once=16,
            fixed=np.count_nonzero(asked.target.loading, axis=(0, 2)) == 0,
        )


def _error(influence: np.ndarray, estimates: list[np.ndarray]) -> np.ndarray:
    """With what is left of the noise from splitting."""
    splitting = np.var(estimates, axis=0) / max(len(estimates) - 1, 1)
    return np.sqrt(sandwich_error(influence) ** 2 + splitting)
