"""Scores when a scikit-learn regressor stands in for the Lasso in the share regression."""

import copy
import inspect
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ...data.errors import OptionError, StorageError
from ...inference.running.seeds import stream
from ..welfare.measures import Measure
from .scores import CrossFit, Scores

PAIRINGS = 4
"""Each row meets the control of so many others, in place of an average over them all."""
SEED_NAMES = ("random_state", "random_seed", "seed")
_GLOBAL_GENERATOR = threading.RLock()


def _seed_parts(part: Any, seed: int, seen: set[int]) -> None:
    """Give this seed to all that has none in a copy of a learner: its steps, the estimators inside
    it or in its grid, and its splitters, which ``get_params`` does not open."""
    if (
        id(part) in seen
        or inspect.isclass(part)
        or inspect.isroutine(part)
        or inspect.ismodule(part)
    ):
        return
    seen.add(id(part))
    if isinstance(part, dict):
        inner = list(part.values())
    elif isinstance(part, list | tuple):
        inner = list(part)
    elif any(hasattr(part, method) for method in ("fit", "split")) and hasattr(part, "__dict__"):
        for name in SEED_NAMES:
            if vars(part).get(name, 0) is None:
                setattr(part, name, seed)
        inner = list(vars(part).values())
    else:
        return
    for each in inner:
        _seed_parts(each, seed, seen)


def seeded_copy(learner: Any, seed: int) -> Any:
    learner = copy.deepcopy(learner)
    settings = learner.get_params() if hasattr(learner, "get_params") else {}
    for name, value in settings.items():
        if name.endswith("random_state") and value is None:
            learner.set_params(**{name: seed})
    _seed_parts(learner, seed, set())
    return learner


@contextmanager
def _global_seed(seed: int) -> Iterator[None]:
    """Parts that take no seed, such as a scoring function, draw from NumPy's global generator. It
    is seeded for one learner at a time, and then put back as the user had it."""
    with _GLOBAL_GENERATOR:
        before = np.random.get_state()  # noqa: NPY002
        np.random.seed(seed)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(before)  # noqa: NPY002


def require_regressor(learner: object) -> None:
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
        split = self.fit.split
        dictionary = self.fit.dictionary
        fitted = []
        for fold, weights in enumerate(split.training @ split.in_block):
            seed = int(stream(self.seed, "learner", fold).integers(2**31))
            learner = seeded_copy(self.learner, seed)
            by_row = weights[dictionary.design.rows.unit]
            if split.member is not None:
                by_row = np.where(split.member, by_row, 0.0)
            used = by_row > 0
            options = {}
            if np.any(by_row[used] != 1):
                if "sample_weight" not in inspect.signature(learner.fit).parameters:
                    raise OptionError("This learner takes no sample_weight. Use kind='multiplier'.")
                options["sample_weight"] = by_row[used]
            with _global_seed(seed):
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
        self,
        by_row: Measure,
        member: np.ndarray,
        importance: np.ndarray,
        of_control: np.ndarray,
        representers: np.ndarray,
    ) -> Scores:
        """``member`` is (groups, rows). ``of_control`` is each unit's weight in the distribution
        of the control."""
        dictionary = self.fit.dictionary
        split = self.fit.split
        rows = dictionary.design.rows
        positions = np.array(by_row.positions)
        rng = stream(self.seed, "pairings")
        partners = np.tile(np.arange(len(rows)), (PAIRINGS if dictionary.control else 1, 1))
        for inside in map(split.rows, range(split.folds) if dictionary.control else ()):
            if split.member is not None:
                inside = inside[split.member[inside]]
            partners[:, inside] = rng.permuted(partners[:, inside], axis=1)
        values = np.zeros((len(partners), *by_row.level.shape))
        features = self._features.copy()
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
            control -= of_control[:, None] * mean / np.average(of_control, weights=split.weights)
        riesz = self.fit.riesz_term(representers, self.fit.moments_of(self.residual))
        return Scores(plug_in, control, riesz)
