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
from .scores import CrossFit, Scores
from .target import Target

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
        for fold, weights in enumerate(split.training @ split.in_block * dictionary.weights):
            seed = int(stream(self.seed, "learner", fold).integers(2**31))
            learner = seeded_copy(self.learner, seed)
            by_row = weights[dictionary.design.rows.unit]
            if split.member is not None:
                by_row = np.where(split.member, by_row, 0.0)
            used = by_row > 0
            options = {}
            if np.any(by_row[used] != 1):
                if "sample_weight" not in inspect.signature(learner.fit).parameters:
                    remedy = "Use kind='multiplier'."
                    if np.any(dictionary.weights != 1):
                        remedy = "Use one that does, as weights= needs it."
                    raise OptionError(f"This learner takes no sample_weight. {remedy}")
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

    def _partners(self, are_paired: bool) -> np.ndarray:
        """(pairings, rows): the row whose control each row is given."""
        split = self.fit.split
        partners = np.tile(np.arange(len(self._features)), (PAIRINGS if are_paired else 1, 1))
        rng = stream(self.seed, "pairings")
        for inside in map(split.rows, range(split.folds) if are_paired else ()):
            if split.member is not None:
                inside = inside[split.member[inside]]
            partners[:, inside] = rng.permuted(partners[:, inside], axis=1)
        return partners

    def scores(self, target: Target, representers: np.ndarray) -> Scores:
        dictionary = self.fit.dictionary
        by_row = target.by_row
        positions = np.array(by_row.positions)
        are_paired = dictionary.control is not None and not target.own_control
        partners = self._partners(are_paired)
        values = np.zeros((len(partners), *by_row.level.shape))
        features = self._features.copy()
        for weight, terms in by_row.points():
            centred = terms - dictionary.centre[positions]
            features[:, positions - 1] = centred / dictionary.scale[positions]
            for total, partner in zip(values, partners, strict=True):
                if are_paired:
                    features[:, -1] = self._features[partner, -1]
                total += weight * self._predict(features)
        by_pairing = np.array([target.by_value(each) for each in values])
        plug_in = by_pairing.mean(axis=0)
        control = np.zeros(plug_in.shape)
        if are_paired:
            rows = dictionary.design.rows
            weights = self.fit.split.weights[rows.unit, None]
            pairs = zip(by_pairing * weights, partners, strict=True)
            met = np.mean([each[np.argsort(partner)] for each, partner in pairs], axis=0)
            mixture = target.spread(target.mixture)[:, None]
            control = target.spread(target.importance)[:, None] * rows.counts.mean() * met
            control -= mixture * np.sum(weights * plug_in, axis=0) / np.sum(weights * mixture)
        return Scores(plug_in, control, self.fit.riesz_term(representers, self.residual))
