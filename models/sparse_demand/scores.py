"""Debiased scores, one for each row: Chernozhukov, Hausman and Newey (2019, section 3).

A score is the effect under the share regression, plus the Riesz representer times that
regression's residual. Both are fitted without the unit's fold.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.errors import IdentificationError
from ...data.formulas.rows import EVERY_ROW, Part
from .dictionary import Dictionary
from .folds import Split, lasso
from .target import Target


class Scores(NamedTuple):
    """Each is (rows, values). A unit's score is the sum of its rows'."""

    plug_in: np.ndarray
    control: np.ndarray
    """For estimating the distribution of the control."""
    riesz: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return self.plug_in + self.control + self.riesz


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The share regression on one split into folds."""

    split: Split
    penalties: np.ndarray
    pooled: "CrossFit | None" = None
    """For a subgroup's regression, that of all the rows, which it is shrunk towards."""

    @classmethod
    def of(cls, split: Split, penalty: float | str) -> "CrossFit":
        if penalty == "cv":
            return cls(split, split.cross_validated(split.sums[1]))
        return cls(split, np.full(split.folds, float(penalty)))

    def within(self, member: np.ndarray, penalty: float | str) -> "CrossFit":
        """The regression on a subgroup's rows, with the same folds."""
        split = replace(self.split, member=member)
        if penalty != "cv":
            return CrossFit(split, self.penalties, self)
        grams, target = split.sums
        return CrossFit(split, split.cross_validated(target - grams @ self.coef.mean(axis=0)), self)

    def anchoring(self, units: np.ndarray, penalty: float | str) -> "CrossFit":
        """Fitted again with the same folds, but never without these units."""
        return CrossFit.of(replace(self.split, anchored=units), penalty)

    def under(self, weights: np.ndarray, dictionary: Dictionary) -> "CrossFit":
        """Fitted again with the same folds and penalties."""
        split = replace(self.split, dictionary=dictionary, weights=weights)
        return CrossFit(
            split, self.penalties, self.pooled and self.pooled.under(weights, dictionary)
        )

    @property
    def dictionary(self) -> Dictionary:
        return self.split.dictionary

    @cached_property
    def coef(self) -> np.ndarray:
        towards = None if self.pooled is None else self.pooled.coef
        return self.split.fit(self.split.sums[1], self.penalties, towards)

    @cached_property
    def residual(self) -> np.ndarray:
        dictionary = self.dictionary
        fitted = dictionary.matrix @ self.coef.T
        return dictionary.outcome - fitted[np.arange(len(fitted)), self.split.row_fold]

    @cached_property
    def row_weights(self) -> np.ndarray:
        """Those of the dictionary, on the rows that this regression is of."""
        member = self.split.member
        return self.dictionary.row_weights * (1 if member is None else member)

    def _outside(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """By fold, means over the other units: of the loadings, and of the control's functions."""
        weights = self.split.training @ self.split.in_block
        mass = weights * target.mixture
        loading = np.tensordot(weights / mass.sum(axis=1, keepdims=True), target.loading, 1)
        return loading, mass @ self.dictionary.unit_functions / mass.sum(axis=1, keepdims=True)

    def riesz_targets(self, target: Target) -> np.ndarray:
        """(values, blocks, terms): the functional applied to each term, summed like the Gram."""
        dictionary = self.dictionary
        loading = target.whole_loading(dictionary, self.split.in_block) * dictionary.rows_a_unit
        return dictionary.standard(loading).swapaxes(0, 1)

    def representers(self, targets: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """(folds, values, terms), from penalties (values, folds)."""
        return np.stack(
            [self.split.fit(*each) for each in zip(targets, penalties, strict=True)], axis=1
        )

    def on_rows(self, representers: np.ndarray, chosen: Part = EVERY_ROW) -> np.ndarray:
        """(rows, values): each row's value of the representers of its fold."""
        matrix = self.dictionary.matrix[chosen]
        row_fold = self.split.row_fold[chosen]
        found = np.empty((len(matrix), representers.shape[1]))
        for fold, each in enumerate(representers):
            found[row_fold == fold] = matrix[row_fold == fold] @ each.T
        return found

    def riesz_term(
        self, representers: np.ndarray, residual: np.ndarray, chosen: Part = EVERY_ROW
    ) -> np.ndarray:
        weighted = self.row_weights[chosen] * residual[chosen]
        return self.on_rows(representers, chosen) * weighted[:, None]

    def riesz_term_by_unit(self, representers: np.ndarray) -> np.ndarray:
        """The same for each unit, which is quicker where there are many values."""
        dictionary = self.dictionary
        moments = dictionary.design.rows.unit_sum(
            dictionary.matrix, self.row_weights * self.residual
        )
        found = np.empty((len(moments), representers.shape[1]))
        for fold, each in enumerate(representers):
            found[self.split.fold == fold] = moments[self.split.fold == fold] @ each.T
        return found

    def scores(self, target: Target, representers: np.ndarray) -> Scores:
        dictionary = self.dictionary
        fold = self.split.row_fold
        own, on_control = np.split(dictionary.raw(self.coef), [dictionary.size], axis=1)
        riesz = self.riesz_term(representers, self.residual)
        if dictionary.control and not target.own_control:
            functions = self._outside(target)[1]
            own = own + on_control * functions @ dictionary.partners.T
        plug_in = target.by_value(target.applied(own.T)[:, np.arange(len(fold)), fold])
        if dictionary.control is None:
            return Scores(plug_in, np.zeros(plug_in.shape), riesz)
        if target.own_control:
            plug_in += self._control_part(target, dictionary.control.functions)
            return Scores(plug_in, np.zeros(plug_in.shape), riesz)
        surprise = dictionary.control.functions - functions[fold]
        return Scores(plug_in, self._control_part(target, surprise), riesz)

    def _control_part(self, target: Target, functions: np.ndarray) -> np.ndarray:
        """(rows, values): what these values of the control's functions add to the effect."""
        dictionary = self.dictionary
        on_control = dictionary.raw(self.coef)[:, dictionary.size :]
        functions = functions * on_control[self.split.row_fold]
        if target.own_control:
            return target.by_value(np.vecdot(target.applied(dictionary.partners), functions))
        found = np.empty((len(functions), target.loading.shape[1]))
        for fold, pull in enumerate(self._outside(target)[0] @ dictionary.partners):
            inside = self.split.rows(fold)
            found[inside] = functions[inside] @ pull.T
        return found * target.spread(target.mixture)[:, None]

    def first_stage_derivative(self, representers: np.ndarray, target: Target | None) -> np.ndarray:
        """(regressors, values): of the mean score in the first stage's coefficients. Times their
        influence, it is what estimating the control adds (Hahn and Ridder 2013)."""
        control = self.dictionary.control
        if control is None:
            return np.empty((0, representers.shape[1]))
        derivative = np.sum(self._moment_derivatives @ representers.mT, axis=0)
        if target is not None:
            derivative -= control.stage.regressors.T @ self._control_part(target, control.slopes())
        return derivative / len(self.split.block)

    @cached_property
    def _moment_derivatives(self) -> np.ndarray:
        """(folds, first stage, terms): of each term times the residual. All effects share them."""
        dictionary = self.dictionary
        control = dictionary.control
        size = dictionary.size
        assert control is not None
        moves = control.terms(control.slopes()) / dictionary.scale[size:]
        found = []
        for fold, coef in enumerate(self.coef):
            inside = self.split.rows(fold)
            inside = inside[self.row_weights[inside] > 0]
            terms = dictionary.matrix[inside]
            terms *= (moves[inside] @ coef[size:])[:, None]
            terms[:, size:] -= moves[inside] * self.residual[inside, None]
            terms *= self.row_weights[inside, None]
            found.append(control.stage.regressors[inside].T @ terms)
        return np.array(found)

    def coefficient_representers(self, known: np.ndarray, penalty: float) -> np.ndarray:
        """(folds, terms, terms), for the raw coefficients that are ``known``.

        Each is rescaled so that its own term is not shrunk, which makes it the nodewise Lasso
        of Zhang and Zhang (2014). The constant's follows from the others'.
        """
        size = len(known)
        found = np.zeros((self.split.folds, size, size))
        unit = np.eye(size)
        previous = np.zeros((size, size))
        for fold, used in enumerate(self.split.training):
            gram = self.split.gram(used)[0]
            if penalty == 0:
                found[fold] = np.linalg.pinv(gram, 1e-9, hermitian=True)
                continue
            for term in [0, *np.flatnonzero(known[1:]) + 1]:
                try:
                    coef = lasso(gram, unit[term], penalty, previous[term])
                except IdentificationError:  # a rare term, which is collinear outside this fold
                    found[fold, term] = np.nan
                else:
                    found[fold, term] = coef / (gram[term] @ coef)
                    previous[term] = coef
        return self.dictionary.raw(found.mT).mT
