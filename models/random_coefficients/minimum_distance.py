"""A few types of consumers, chosen to minimise the distance, from many starts."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.optimize import least_squares, linear_sum_assignment, minimize

from ...data.errors import IdentificationError, counted
from ...data.limits import require_memory
from ...data.notes import Note, OnBoundary, PoorFit, UnfinishedSearch
from ...data.warning import collecting_warnings
from ...inference.estimation.clusters import Clusters, crossed
from ...inference.estimation.statistic import Diagnostics, sandwich_error
from ...inference.running.search import multi_start
from ...inference.running.seeds import stream
from ..welfare.demand import Demand
from .distance import Distance
from .sample import Estimate, Population, Sample

LARGEST_LOG_MASS = 7.0
SOME_FREQUENCIES = 100
"""Enough for a ratio of two distances."""


@dataclass(frozen=True)
class Problem:
    """The outcome is the first stage's residual over its standard deviation, so that types are
    departures from least squares, and the box that holds them has no units."""

    sample: Sample
    types: int
    free_masses: bool
    frequencies: int
    box: float
    seed: int
    slutsky: Demand | None
    affordable: bool
    weights: np.ndarray | None = None
    """Of a resample. They multiply the survey's."""

    @cached_property
    def first_stage(self) -> tuple[np.ndarray, np.ndarray]:
        return self.sample.first_stage(self.weights)

    @cached_property
    def distance(self) -> Distance:
        regressors = self.sample.regressors
        weights = self.sample.weights * (1.0 if self.weights is None else self.weights)
        frequencies = stream(self.seed, "frequencies").standard_normal(
            (self.frequencies, regressors.shape[1])
        )
        outcome = self.first_stage[1] / self.sample.scale
        return Distance(
            outcome, regressors, weights / weights.sum(), frequencies, self.types, self.free_masses
        )

    @property
    def limits(self) -> np.ndarray:
        sizes = [self.types * self.sample.regressors.shape[1], (self.types - 1) * self.free_masses]
        return np.repeat([self.box, LARGEST_LOG_MASS], sizes)

    def require_memory(self) -> None:
        """The derivatives are complex, and are needed by frequency and by row."""
        self.sample.require_room_for(self.types)
        parameters = self.types * self.sample.regressors.shape[1]
        require_memory(
            2 * parameters * (self.frequencies * (self.types + 4) + len(self.sample.rows)),
            f"{counted(self.types, 'type')} at {self.frequencies:,} frequencies",
            "Use fewer types= or frequencies=.",
        )

    def population(self, parameters: np.ndarray) -> Population:
        support, mass = self.distance.unpack(parameters)
        coef = self.first_stage[0]
        none = np.zeros((*support.shape, support.shape[1]))
        return Population(coef[0] + self.sample.scale * support, mass, none, coef[1:])

    def parameters(self, population: Population) -> np.ndarray:
        support = (population.centre - self.first_stage[0][0]) / self.sample.scale
        logs = np.log(population.mass[1:] / population.mass[0]) if self.free_masses else []
        return np.append(support, logs)

    def descend(self, start: np.ndarray, tolerance: float) -> tuple[float, np.ndarray]:
        """Gauss-Newton within the box; then, if Slutsky's condition binds, SLSQP."""

        @lru_cache(maxsize=1)
        def stacked(parameters: bytes) -> list[np.ndarray]:
            return [
                np.concatenate([x.real, x.imag])
                for x in self.distance.gaps(np.frombuffer(parameters))
            ]

        limits = self.limits
        found = least_squares(
            lambda x: stacked(x.tobytes())[0],
            start.clip(-limits, limits),
            lambda x: stacked(x.tobytes())[1],
            (-limits, limits),
            ftol=tolerance,
            xtol=1e-10,
            gtol=1e-12,
            max_nfev=100 if tolerance > 1e-8 else 300,
        )
        value = 2 * found.cost / self.frequencies
        if self.slutsky is None or self.slack(found.x).min() >= 0:
            return value, found.x
        size = max(value, 1 / len(self.sample.rows))
        bounded = minimize(
            lambda x: tuple(part / size for part in self.distance.value_and_gradient(x)),
            found.x,
            method="SLSQP",
            jac=True,
            bounds=list(zip(-limits, limits, strict=True)),
            constraints={"type": "ineq", "fun": lambda x: self.slack(x) - 1e-6},
            options={"maxiter": 200, "ftol": max(tolerance, 1e-8)},
        )
        return (bounded.fun * size if self.slack(bounded.x).min() >= 0 else np.nan), bounded.x

    def slack(self, parameters: np.ndarray) -> np.ndarray:
        """For each type, by how much it meets each constraint in the row where it is closest."""
        assert self.slutsky is not None
        population = self.population(parameters)
        coef = (
            population.centre + (self.sample.shifters @ population.shift)[:, None]
        ) @ self.sample.basis.T
        with np.errstate(over="ignore", invalid="ignore"):
            excess = [self.slutsky.slutsky(coef)]
            if self.affordable:
                share = self.slutsky.budget_share(coef)
                excess.append(share - 1)
                if self.slutsky.kind != "log_quantity":
                    excess.append(-share)
            return -np.arcsinh(np.max(excess, axis=1)).ravel()

    def random_start(self, rng: np.random.Generator) -> np.ndarray:
        """The residual's variance is one, which the start shares at random among the terms."""
        terms = self.sample.regressors.shape[1]
        support = rng.standard_normal((self.types, terms)) * np.sqrt(
            rng.dirichlet(np.full(terms, 2.0))
        )
        return np.append(
            support - support.mean(axis=0), np.zeros((self.types - 1) * self.free_masses)
        )


def search(problem: Problem, starts: int, **where: Any) -> tuple[Population, Diagnostics]:
    """The best types from many starts, in the order of their first slope."""
    rows = len(problem.sample.rows)

    def from_start(rng: np.random.Generator) -> tuple[float, np.ndarray]:
        value, parameters = problem.descend(problem.random_start(rng), 1e-4)
        return rows * value, parameters

    with collecting_warnings():  # estimate() words them for this family
        try:
            found = multi_start(
                from_start, starts, problem.seed, tolerance=1e-3, processes=False, **where
            )
        except IdentificationError as error:
            if problem.slutsky is None:
                raise
            raise IdentificationError(
                f"None of {counted(starts, 'start')} found types that meet the constraints inside "
                "the box, so the data contradict them strongly. Fit without slutsky= to see how."
            ) from error
    value, polished = problem.descend(found.best, 1e-10)
    # Polishing can end outside the constraints, which the search's best is known to meet.
    best = problem.population(polished if np.isfinite(value) else found.best)
    order = np.argsort((best.centre @ problem.sample.basis.T)[:, 1], kind="stable")
    ordered = best._replace(centre=best.centre[order], mass=best.mass[order])
    return ordered, {"starts": starts, "starts_at_best": found.reached}


def misfit(problem: Problem, population: Population) -> tuple[float, float]:
    """The distance, and its ratio to what sampling alone would give."""
    parameters = problem.parameters(population)
    value = problem.distance.value_and_gradient(parameters)[0]
    return value, value / problem.distance.noise(parameters)


def design_effects(
    problem: Problem, population: Population, clusters: Clusters
) -> tuple[float, np.ndarray]:
    """By what factors rows that are alike within clusters raise the distance of the true types,
    and the variances of least squares."""
    codes = [(1, code) for code in clusters.codes]
    if len(codes) == 2:  # pairs of rows that share both clusters would count twice
        codes.append((-1, crossed(*clusters.codes)))

    def factor(parts: Iterable[np.ndarray]) -> float:
        by_row = by_cluster = 0.0
        for part in parts:
            by_row += part @ part
            by_cluster += sum(sign * np.sum(np.bincount(code, part) ** 2) for sign, code in codes)
        return max(float(clusters.correction * by_cluster / by_row), 1.0)

    parameters = problem.parameters(population)
    frequencies = problem.distance.frequencies[:SOME_FREQUENCIES]
    gaps = (problem.distance.row_gaps(parameters, each) for each in frequencies)
    of_distance = factor(part for each in gaps for part in (each.real, each.imag))
    return of_distance, np.array([factor([each]) for each in problem.sample.mean_influence().T])


def acceptable_misfit(rows: int) -> float:
    """It grows without bound, but slower than the ratio does with too few types."""
    return float(np.log(rows) / 2)


def estimate(
    problem: Problem, population: Population, searched: Diagnostics, rejected_fewer: bool
) -> Estimate:
    sample = problem.sample
    parameters = problem.parameters(population)

    def influence() -> np.ndarray:
        first_stage = sample.first_stage_influence()
        terms = sample.regressors.shape[1]
        own = problem.distance.influence(parameters, sample.features, first_stage / sample.scale)
        steps = 1e-6 * np.eye(len(parameters))
        moves = [
            problem.population(parameters + h).flat() - problem.population(parameters - h).flat()
            for h in steps
        ]
        none = np.zeros((len(own), population.mass.size + population.covariance.size))
        direct = np.hstack(
            [np.tile(first_stage[:, :terms], problem.types), none, first_stage[:, terms:]]
        )
        return own @ np.array(moves) / 2e-6 + direct

    value, ratio = misfit(problem, population)
    diagnostics = {"types": problem.types, "distance": value, "misfit": ratio, **searched}

    def tests(clusters: Clusters | None) -> tuple[Diagnostics, tuple[Note, ...]]:
        if clusters is None:
            return {}, _remarks(problem, parameters, diagnostics)
        of_distance, of_means = design_effects(problem, population, clusters)
        tested = {"misfit": ratio / of_distance, "design_effect": of_distance}
        notes = _remarks(problem, parameters, diagnostics | tested, of_means)
        if rejected_fewer:
            notes += (Note("The number of types was chosen as if rows were independent."),)
        return tested, notes

    refit = _refitting(problem, population)
    return Estimate(population, influence, refit, tests(None)[1], diagnostics, tests)


def _refitting(problem: Problem, population: Population) -> Callable[[np.ndarray], Population]:
    def refit(weights: np.ndarray) -> Population:
        return polish(replace(problem, weights=weights), population)

    return refit


def polish(problem: Problem, start: Population) -> Population:
    """The nearest minimum on other data or weights, with each type keeping its label."""
    value, parameters = problem.descend(problem.parameters(start), 1e-5)
    found = problem.population(
        parameters if np.isfinite(value) else np.full_like(parameters, np.nan)
    )
    apart = np.linalg.norm(start.centre[:, None] - found.centre, axis=-1)
    order = linear_sum_assignment(np.nan_to_num(apart))[1]
    return found._replace(centre=found.centre[order], mass=found.mass[order])


def _remarks(
    problem: Problem,
    parameters: np.ndarray,
    diagnostics: Diagnostics,
    design_effect: np.ndarray | float = 1.0,
) -> tuple[Note, ...]:
    """``design_effect`` is by how much clusters raise the variances of least squares."""
    notes: list[Note] = []
    support, mass = problem.distance.unpack(parameters)
    apart = np.linalg.norm(support[:, None] - support, axis=-1) + np.eye(len(support))
    if np.abs(support).max() > 0.999 * problem.box:
        message = (
            f"A type lies on the edge of the box ({problem.box:g} residual standard "
            "deviations). Widen box=, or use fewer types."
        )
        notes.append(OnBoundary(message))
    if apart.min() < 0.05 or mass.min() < 0.005:
        message = (
            "Two types nearly coincide, or one has nearly no mass, so their standard errors "
            "are unreliable. Use fewer types, or masses='free'."
        )
        notes.append(OnBoundary(message))
    if diagnostics["starts_at_best"] == 1 < diagnostics["starts"]:
        message = (
            f"Only one of {diagnostics['starts']} starts reached the least distance. Raise starts=."
        )
        notes.append(UnfinishedSearch(message, diagnostics["starts"]))
    if diagnostics["misfit"] > acceptable_misfit(len(problem.sample.rows)):
        message = (
            f"With {counted(problem.types, 'type')} the distance is "
            f"{diagnostics['misfit']:.0f} times what "
            "sampling explains. Use more types or free masses; or coefficients depend on "
            "the regressors."
        )
        notes.append(PoorFit(message))
    sample = problem.sample
    errors = sandwich_error(sample.mean_influence())
    errors *= np.sqrt(design_effect)
    gaps = np.abs(sample.basis @ (sample.scale * mass @ support)) / errors
    if gaps.max() > 4:
        message = (
            f"The types' mean {sample.design.terms[gaps.argmax()]} is {gaps.max():.0f} standard "
            "errors from least squares, which estimates the same mean. Do not rely on these types."
        )
        notes.append(PoorFit(message))
    if problem.slutsky is not None and problem.slack(parameters).min() < 1e-4:
        message = "A constraint binds, which the standard errors ignore. Use the bootstrap."
        notes.append(OnBoundary(message))
    return tuple(notes)
