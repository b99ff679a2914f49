"""Debiased coefficients and effects as statistics, averaged over repeated splits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import (
    IdentificationError,
    IdentificationWarning,
    OptionError,
    counted,
    is_number,
    listed,
    require_choice,
    require_count,
)
from ...inference.parallel import parallel_map
from ...inference.seeds import stream
from ...inference.statistic import Note, Statistic, sandwich_error, unflatten
from .dictionary import Dictionary
from .folds import Split, deal
from .learners import Learned, require_regressor
from .questions import Asked
from .scores import CrossFit, Scores

PLUG_IN = "Without debiasing, the plug-in value is"
DEFAULTS = {
    "debiased": {"folds": 5, "repeats": 1, "penalty": "cv", "riesz_penalty": "cv", "learner": None}
}


def require_tuning(tuning: Mapping[str, Any], units: int) -> None:
    require_count("folds", tuning["folds"])
    require_count("repeats", tuning["repeats"])
    if units < 2 * max(tuning["folds"], 4):
        raise IdentificationError(f"{counted(units, 'unit')} cannot fill the folds of a cross-fit.")
    for name in ("penalty", "riesz_penalty"):
        if not is_number(tuning[name]):
            require_choice(f"{name}, unless a number,", tuning[name], ("cv",))
        elif tuning[name] < 0:
            raise OptionError(f"{name} cannot be negative.")
    if tuning["learner"] is not None:
        require_regressor(tuning["learner"])
        if tuning["folds"] == 1:
            raise OptionError("A learner needs two or more folds, or it would fit its own noise.")


@dataclass(frozen=True, eq=False)
class Debiased:
    dictionary: Dictionary
    fits: list[CrossFit]
    tuning: Mapping[str, Any]
    seed: int

    @classmethod
    def of(cls, dictionary: Dictionary, tuning: Mapping[str, Any], seed: int) -> "Debiased":
        folds, ones = tuning["folds"], np.ones(len(dictionary.design.rows.units))
        blocks = [
            deal(dictionary, folds, stream(seed, "folds", n)) for n in range(tuning["repeats"])
        ]
        splits = [Split(dictionary, block, folds, ones) for block in blocks]
        return cls(
            dictionary, [CrossFit.of(each, tuning["penalty"]) for each in splits], tuning, seed
        )

    @cached_property
    def unidentified(self) -> np.ndarray:
        return self.dictionary.unidentified(self.fits[0].split.sums[0].sum(axis=0))

    @property
    def lasso(self) -> np.ndarray:
        """The raw coefficients of the share regression, averaged over folds."""
        return self.dictionary.raw(np.mean([fit.coef for fit in self.fits], axis=(0, 1)))

    @cached_property
    def _learned(self) -> list[Learned]:
        require_regressor(self.tuning["learner"])
        return [Learned(fit, self.tuning["learner"], self.seed) for fit in self.fits]

    def _bootstrap(
        self, once: Callable[[list[CrossFit], np.ndarray], np.ndarray], size: int
    ) -> Any:
        """Each draw fits the first stage and both Lassos again, with folds and penalties as
        they are."""

        def draw(weights: np.ndarray) -> np.ndarray:
            if not all(fit.split.in_block.dot(weights).all() for fit in self.fits):
                return np.full(size, np.nan)
            dictionary = self.dictionary.refitted(weights)
            try:
                return once([fit.under(weights, dictionary) for fit in self.fits], weights)
            except IdentificationError:
                return np.full(size, np.nan)

        return lambda draws: np.array([draw(weights) for weights in draws])

    def coefficients(self) -> Statistic:
        dictionary, rows = self.dictionary, self.dictionary.design.rows
        size, names = len(dictionary.labels), np.array(dictionary.labels)
        unit = dictionary.standard(np.eye(size))
        known = np.linalg.norm(unit @ self.unidentified, axis=1) < 1e-6 * np.linalg.norm(
            unit, axis=1
        )
        penalty = min(np.sqrt(np.log(size) / len(rows)), 0.5) * (self.tuning["riesz_penalty"] != 0)
        blank = np.where(known, 0, np.nan)

        def scores(fit: CrossFit) -> tuple[np.ndarray, np.ndarray]:
            representers = fit.coefficient_representers(known, penalty)
            plug_in = dictionary.raw(fit.coef)[fit.split.fold]
            return plug_in + fit.riesz_term(representers, fit.moments) + blank, representers

        estimates, influence = [], np.zeros((len(rows.units), size))
        for fit in self.fits:
            total, representers = scores(fit)
            estimates.append(total.mean(axis=0))
            influence += (total - estimates[-1] + fit.first_stage_term(representers, None)) / len(
                self.fits
            )

        def once(fits: list[CrossFit], weights: np.ndarray) -> np.ndarray:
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
            notes=(Note(message, IdentificationWarning),) if lost.any() else (),
            diagnostics=diagnostics,
            details=xr.Dataset({"lasso": ("term", self.lasso)}, like.coords),
            draws_at_once=16,
        )

    def _scores(self, asked: Asked, fit: CrossFit, representers: np.ndarray) -> Scores:
        if self.tuning["learner"] is None:
            return fit.scores(asked.target, representers)
        learned = next((each for each in self._learned if each.fit is fit), None)
        learned = learned or Learned(fit, self.tuning["learner"], self.seed)
        groups = asked.question.grouping
        member = (
            groups.codes(self.dictionary.design.rows)
            == np.arange(len(groups.labels or [0]))[:, None]
        )
        return learned.scores(asked.by_row, member, asked.target.importance, representers)

    def effect(self, asked: Asked, riesz_penalty: float | str) -> Statistic:
        question, target, scale = asked.question, asked.target, asked.scale.mean(axis=0)
        penalties, fractions, parts, first_stage = [], [], [], 0.0
        for fit in self.fits:
            targets = fit.riesz_targets(target)
            largest = np.array([[fit.split.largest_penalty(each)] for each in targets])
            if riesz_penalty == "cv":
                penalties.append(np.array(parallel_map(fit.split.cross_validated, targets)))
            else:
                penalties.append(largest * np.full(fit.split.folds, riesz_penalty))
            representers = fit.representers(targets, penalties[-1])
            fractions.append(np.median(penalties[-1] / largest, axis=1))
            parts.append(self._scores(asked, fit, representers))
            first_stage += fit.first_stage_term(representers, target) / len(self.fits)
        scores = Scores(*np.mean(parts, axis=0))
        edges = asked.edges(scores.plug_in)
        known_control = (asked.centred(scores.total) + edges) / scale
        influence = known_control + first_stage / scale

        def once(fits: list[CrossFit], weights: np.ndarray) -> np.ndarray:
            totals = [
                self._scores(asked, fit, fit.representers(fit.riesz_targets(target), each)).total
                for fit, each in zip(fits, penalties, strict=True)
            ]
            return question.ratio(
                weights @ (np.mean(totals, axis=0) + edges), weights @ asked.scale
            )

        estimates = [question.ratio(each.total.mean(axis=0), scale) for each in parts]
        estimate, like = np.mean(estimates, axis=0), question.template
        by_value = {
            "plug_in": question.ratio(scores.plug_in.mean(axis=0), scale),
            "riesz_penalty": np.mean(fractions, axis=0),
            "std_error_known_control": _error(known_control, estimates),
        }
        details = xr.Dataset({name: unflatten(x, like)["effect"] for name, x in by_value.items()})
        details["score"] = unflatten(estimate + known_control, like, ["unit"])["effect"]
        shown = listed(f"{x:.4g}" for x in by_value["plug_in"])
        return Statistic(
            unflatten(estimate, like),
            _error(influence, estimates),
            len(influence),
            lambda: influence,
            self._bootstrap(once, len(estimate)),
            question.description,
            (*question.notes, Note(f"{PLUG_IN} {shown}.")),
            details=details.assign_coords(unit=self.dictionary.design.rows.units),
            draws_at_once=16,
        )


def _error(influence: np.ndarray, estimates: list[np.ndarray]) -> np.ndarray:
    """With what is left of the noise from splitting."""
    splitting = np.var(estimates, axis=0) / max(len(estimates) - 1, 1)
    return np.sqrt(sandwich_error(influence) ** 2 + splitting)
