"""Scores when a scikit-learn regressor stands in for the Lasso in the share regression."""

import copy
import inspect
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...data.errors import OptionError, StorageError
from ...inference.seeds import stream
from ..welfare.measures import Measure
from .scores import CrossFit, Scores

PAIRINGS = 4
"""Each row meets the control of so many others, in place of an average over them all."""


def require_regressor(learner: Any) -> None:
    if isinstance(learner, str):
        raise StorageError(f"A file cannot hold the learner, {learner}. Fit again for new effects.")
    if isinstance(learner, type) or not (hasattr(learner, "fit") and hasattr(learner, "predict")):
        raise OptionError(f"learner must be a regressor with fit and predict, not {learner!r}.")


@dataclass(frozen=True, eq=False)
class Learned:
    """It sees the formula's terms, standardised and without the constant, and then the control."""

    fit: CrossFit
    learner: Any
    seed: int

    @cached_property
    def _features(self) -> np.ndarray:
        dictionary = self.fit.dictionary
        return dictionary.matrix[:, 1 : dictionary.size + (dictionary.control is not None)]

    @cached_property
    def _fitted(self) -> list[Any]:
        split, dictionary, fitted = self.fit.split, self.fit.dictionary, []
        for fold, weights in enumerate(split.training @ split.in_block):
            learner, by_row = copy.deepcopy(self.learner), weights[dictionary.design.rows.unit]
            settings = learner.get_params() if hasattr(learner, "get_params") else {}
            for name in [
                n for n, x in settings.items() if n.endswith("random_state") and x is None
            ]:
                learner.set_params(
                    **{name: int(stream(self.seed, "learner", fold).integers(2**31))}
                )
            used, options = by_row > 0, {}
            if np.any(by_row[used] != 1):
                if "sample_weight" not in inspect.signature(learner.fit).parameters:
                    raise OptionError("This learner takes no sample_weight. Use kind='multiplier'.")
                options["sample_weight"] = by_row[used]
            learner.fit(self._features[used], dictionary.outcome[used], **options)
            fitted.append(learner)
        return fitted

    def _predict(self, features: np.ndarray) -> np.ndarray:
        predicted = np.empty(len(features))
        for fold, learner in enumerate(self._fitted):
            inside = self.fit.split.rows(fold)
            predicted[inside] = np.ravel(learner.predict(features[inside]))
        return predicted

    @cached_property
    def residual(self) -> np.ndarray:
        return self.fit.dictionary.outcome - self._predict(self._features)

    def scores(
        self, by_row: Measure, member: np.ndarray, importance: np.ndarray, representers: np.ndarray
    ) -> Scores:
        """``member`` is (groups, rows)."""
        dictionary, split, rows = (
            self.fit.dictionary,
            self.fit.split,
            self.fit.dictionary.design.rows,
        )
        positions, rng = np.array(by_row.positions), stream(self.seed, "pairings")
        partners = np.tile(np.arange(len(rows)), (PAIRINGS if dictionary.control else 1, 1))
        for inside in map(split.rows, range(split.folds) if dictionary.control else ()):
            partners[:, inside] = rng.permuted(partners[:, inside], axis=1)
        values, features = np.zeros((len(partners), *by_row.level.shape)), self._features.copy()
        for weight, terms in by_row.points():
            features[:, positions - 1] = (terms - dictionary.centre[positions]) / dictionary.scale[
                positions
            ]
            for total, partner in zip(values, partners, strict=True):
                if dictionary.control:
                    features[:, -1] = self._features[partner, -1]
                total += weight * self._predict(features)

        def by_unit(values: np.ndarray) -> np.ndarray:
            return importance[:, None] * rows.unit_mean(values.T)

        values = (member[:, None] * values[:, None]).reshape(len(partners), -1, len(rows))
        plug_in = by_unit(values.mean(axis=0))
        control = np.zeros(plug_in.shape)
        if dictionary.control:
            counts = (split.weights * importance * rows.counts.mean() / rows.counts)[rows.unit]
            met = [(counts * x)[:, np.argsort(p)] for x, p in zip(values, partners, strict=True)]
            control = by_unit(np.mean(met, axis=0))
            mean = np.average(plug_in, axis=0, weights=split.weights)
            control -= importance[:, None] * mean / np.average(importance, weights=split.weights)
        riesz = self.fit.riesz_term(representers, self.fit.moments_of(self.residual))
        return Scores(plug_in, control, riesz)
