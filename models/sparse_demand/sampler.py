"""A Gibbs sampler for the story, on its Gram matrix: a sweep costs the same for any number of
rows."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ...inference.families.sampler import Gibbs
from ...inference.posteriors.chains import (
    Chain,
    State,
    normal_moments,
    random_walk,
    scale_given_squares,
)
from ...inference.posteriors.priors import Prior, horseshoe_sd
from ...inference.running.run import Run
from .story import SparseStory
from .twin import Twin


class Problem(NamedTuple):
    """All that a chain needs, and no row, so that it travels quickly to other processes."""

    gram: np.ndarray
    terms: int
    shrunk: np.ndarray
    outcome_mean: float
    control: int
    control_sd: float
    first_stage: np.ndarray
    """By least squares; empty without an instrument."""

    @classmethod
    def of(cls, twin: Twin) -> "Problem":
        dictionary = twin.dictionary
        control = dictionary.control
        first = (control.sd, control.coef) if control else (1.0, np.empty(0))
        size = len(dictionary.labels)
        return cls(twin.gram, size, twin.shrunk, dictionary.outcome.mean(), dictionary.size, *first)


def _plus_diagonal(symmetric: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    """A new matrix in LAPACK's order."""
    total = symmetric.copy()
    total.flat[:: len(total) + 1] += diagonal
    return total.T


class States:
    """Coefficients are held with the outcome's mean taken off the constant's."""

    def __init__(
        self, problem: Problem, priors: Mapping[str, Prior], rng: np.random.Generator
    ) -> None:
        self.problem = problem
        self.priors = priors
        self.rng = rng
        self.rows = problem.gram[0, 0]
        terms = problem.terms
        self.instrumented = len(problem.first_stage) > 0
        self.value: dict[str, Any] = {
            name: priors[name].draw(rng, ()) for name in ("global_scale", "slab", "noise_sd")
        }
        self.local = np.ones(len(problem.shrunk))
        self.gap = np.zeros(len(problem.first_stage))
        self.partners: np.ndarray | None = None
        self.precision, self.pull = np.zeros((2, terms))
        centre, self.precision[0] = normal_moments(priors["level"])
        self.pull[0] = self.precision[0] * (centre - problem.outcome_mean)
        if self.instrumented:
            centre, precision = normal_moments(priors["endogeneity"])
            self.precision[problem.control] = precision / problem.control_sd**2
            self.pull[problem.control] = precision * centre / problem.control_sd
            self.value["first_stage_sd"] = priors["first_stage_sd"].draw(rng, ())

    def __iter__(self) -> Iterator[State]:
        problem = self.problem
        value = self.value
        while True:
            gram, target = self._normal_equations()
            coef = self._coefficients(gram, target)
            self._scales(coef, gram, target)
            weights = np.concatenate([-coef, self.gap, [1.0]])
            if self.instrumented:
                self._first_stage(coef)
                weights[problem.terms : -1] = self.gap * coef[problem.control] / problem.control_sd
            squares = weights @ problem.gram @ weights
            self._noise("noise_sd", squares)
            coef[0] += problem.outcome_mean
            yield value | {"standard": coef, "first_stage": problem.first_stage + self.gap}

    def _noise(self, name: str, squares: float) -> None:
        self.value[name] = scale_given_squares(
            self.priors[name], self.value[name], squares, self.rows, self.rng
        )

    def _normal_equations(self) -> tuple[np.ndarray, np.ndarray]:
        """Over the noise variance, with the control at the current first stage."""
        problem = self.problem
        value = self.value
        terms = problem.terms
        gram = problem.gram[:terms, :terms].copy()
        target = problem.gram[:terms, -1].copy()
        if self.instrumented:
            moved = problem.gram[:, terms:-1] @ self.gap / problem.control_sd
            own = problem.control
            gram[own] -= moved[:terms]
            gram[:, own] -= moved[:terms]
            gram[own, own] += self.gap @ moved[terms:-1] / problem.control_sd
            target[own] -= moved[-1]
        return gram / value["noise_sd"] ** 2, target / value["noise_sd"] ** 2 + self.pull

    def _coefficients(self, gram: np.ndarray, target: np.ndarray) -> np.ndarray:
        """The global scale moves first, with the coefficients integrated out (Johndrow, Orenstein
        and Bhattacharya 2020). Given them, it would crawl."""
        problem = self.problem
        value = self.value
        terms = problem.terms
        factors = {}

        def evidence(global_scale: float) -> float:
            precision = self.precision.copy()
            precision[problem.shrunk] = horseshoe_sd(self.local, global_scale, value["slab"]) ** -2
            root, failed = lapack.dpotrf(
                _plus_diagonal(gram, precision), lower=True, clean=False, overwrite_a=True
            )
            if failed:
                return -np.inf
            factors[global_scale] = root, (half := lapack.dtrtrs(root, target, lower=True)[0])
            return (np.log(precision[problem.shrunk]).sum() + half @ half) / 2 - np.log(
                np.diag(root)
            ).sum()

        current = float(value["global_scale"])
        step = 0.3 + 2 / np.sqrt(len(problem.shrunk))
        value["global_scale"] = random_walk(
            self.priors["global_scale"], current, evidence, step, self.rng
        )
        root, half = factors[value["global_scale"]]
        return lapack.dtrtrs(root, half + self.rng.standard_normal(terms), lower=True, trans=1)[0]

    def _scales(self, coef: np.ndarray, gram: np.ndarray, target: np.ndarray) -> None:
        """The shrunk coefficients move too."""
        from ...inference.posteriors.horseshoe import likely_partners, move_local_scales

        value = self.value
        shrunk = self.problem.shrunk
        own = coef[shrunk]
        among = gram[shrunk].take(shrunk, axis=1)
        if self.partners is None:
            self.partners = likely_partners(among)
        slack = (target - gram @ coef)[shrunk]
        scales = (value["global_scale"], value["slab"])
        move_local_scales(among, slack, own, self.local, scales, self.partners, self.rng)
        coef[shrunk] = own

        def fit(global_scale: float, local: np.ndarray, slab: float) -> float:
            sd = horseshoe_sd(local, global_scale, slab)
            return np.sum(-np.log(sd) - (own / sd) ** 2 / 2)

        slab = partial(fit, value["global_scale"], self.local)
        value["slab"] = random_walk(self.priors["slab"], value["slab"], slab, 0.8, self.rng)

    def _first_stage(self, coef: np.ndarray) -> None:
        """``gap`` is the first stage less its least-squares value. The outcome speaks to it too."""
        problem = self.problem
        value = self.value
        terms = problem.terms
        own = problem.gram[terms:-1, terms:-1]
        endogeneity = coef[problem.control] / problem.control_sd
        centre, precision = normal_moments(self.priors["first_stage"])
        weight = value["first_stage_sd"] ** -2 + (endogeneity / value["noise_sd"]) ** 2
        unexplained = problem.gram[terms:-1, -1] - problem.gram[terms:-1, :terms] @ coef
        target = (
            precision * (centre - problem.first_stage)
            - endogeneity * unexplained / value["noise_sd"] ** 2
        )
        root = lapack.dpotrf(weight * own + precision * np.eye(len(own)), lower=True, clean=False)[
            0
        ]
        half = lapack.dtrtrs(root, target, lower=True)[0] + self.rng.standard_normal(len(own))
        self.gap = lapack.dtrtrs(root, half, lower=True, trans=1)[0]
        self._noise("first_stage_sd", self.rows * problem.control_sd**2 + self.gap @ own @ self.gap)


class HorseshoeGibbs(Gibbs[SparseStory]):
    def chain(self, story: SparseStory, priors: Mapping[str, Prior], run: Run) -> Chain:
        return partial(States, Problem.of(story.twin), priors)
