"""Debiased scores, one for each unit: Chernozhukov, Hausman and Newey (2019, section 3).

A score is the effect under the share regression, plus the Riesz representer times that
regression's residual. Both are fitted without the unit's fold.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...data.errors import IdentificationError
from .dictionary import Dictionary
from .folds import Split, lasso


class Target(NamedTuple):
    """An effect's total is the mean over units of ``loading @ coef``, with the control averaged
    out."""

    loading: np.ndarray
    """(units, values, terms of the formula), already weighted by ``importance``."""
    importance: np.ndarray
    """How much each unit counts; they average one."""


class Scores(NamedTuple):
    """Each is (units, values)."""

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
        fold = self.split.fold[dictionary.design.rows.unit]
        return dictionary.outcome - (dictionary.matrix @ self.coef.T)[np.arange(len(fold)), fold]

    @cached_property
    def moments(self) -> np.ndarray:
        """(units, terms). Times a representer's coefficients, they are its term of the scores."""
        return self.moments_of(self.residual)

    def moments_of(self, residual: np.ndarray) -> np.ndarray:
        rows = self.dictionary.design.rows
        if self.split.member is not None:
            residual = np.where(self.split.member, residual, 0.0)
        return rows.unit_sum(self.dictionary.matrix, residual / rows.counts.mean())

    def _outside(self, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """By fold, means over the other units: of the loadings, and of the control's functions."""
        weights = self.split.training @ self.split.in_block
        mass = weights * target.importance
        loading = np.tensordot(weights / mass.sum(axis=1, keepdims=True), target.loading, 1)
        return loading, mass @ self.dictionary.unit_functions / mass.sum(axis=1, keepdims=True)

    def riesz_targets(self, target: Target) -> np.ndarray:
        """(values, blocks, terms): the functional applied to each term, summed like the Gram."""
        dictionary = self.dictionary
        weights = self.split.in_block
        mass = weights * target.importance
        functions = mass @ dictionary.unit_functions / mass.sum(axis=1, keepdims=True).clip(1e-300)
        loading = np.tensordot(weights, target.loading, 1) * dictionary.design.rows.counts.mean()
        return dictionary.standard(dictionary.averaged(loading, functions[:, None])).swapaxes(0, 1)

    def representers(self, targets: np.ndarray, penalties: np.ndarray) -> np.ndarray:
        """(folds, values, terms), from penalties (values, folds)."""
        return np.stack(
            [self.split.fit(*each) for each in zip(targets, penalties, strict=True)], axis=1
        )

    def riesz_term(self, representers: np.ndarray, moments: np.ndarray) -> np.ndarray:
        found = np.empty((len(moments), representers.shape[1]))
        for fold, each in enumerate(representers):
            found[self.split.fold == fold] = moments[self.split.fold == fold] @ each.T
        return found

    def scores(self, target: Target, representers: np.ndarray) -> Scores:
        dictionary = self.dictionary
        fold = self.split.fold
        own, on_control = np.split(dictionary.raw(self.coef), [dictionary.size], axis=1)
        loading, functions = self._outside(target)
        averaged = own + on_control * functions @ dictionary.partners.T
        plug_in = (target.loading @ averaged.T)[np.arange(len(fold)), :, fold]
        pull = loading @ dictionary.partners * on_control[:, None]
        surprise = target.importance[:, None] * (dictionary.unit_functions - functions[fold])
        control = np.vecdot(pull[fold], surprise[:, None])
        return Scores(plug_in, control, self.riesz_term(representers, self.moments))

    def first_stage_term(
        self, representers: np.ndarray, target: Target | None
    ) -> np.ndarray | float:
        """What estimating the control adds to each unit's influence (Hahn and Ridder 2013): the
        derivative of the mean score in the first stage's coefficients, times their influence."""
        dictionary = self.dictionary
        control = dictionary.control
        if control is None:
            return 0.0
        rows = dictionary.design.rows
        derivative = np.sum(self._moment_derivatives @ representers.mT, axis=0)
        if target is not None:
            on_control = dictionary.raw(self.coef)[:, None, dictionary.size :]
            pull = self._outside(target)[0] @ dictionary.partners * on_control
            slopes = control.slopes()
            change = np.empty((len(rows), pull.shape[1]))
            for fold, each in enumerate(pull):
                inside = self.split.rows(fold)
                change[inside] = slopes[inside] @ each.T
            change *= (target.importance * rows.counts.mean() / rows.counts)[rows.unit, None]
            derivative -= control.stage.regressors.T @ change
        return control.stage.influence @ derivative / len(rows)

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
            if self.split.member is not None:
                inside = inside[self.split.member[inside]]
            terms = dictionary.matrix[inside]
            terms *= (moves[inside] @ coef[size:])[:, None]
            terms[:, size:] -= moves[inside] * self.residual[inside, None]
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
