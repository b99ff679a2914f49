"""Estimators of the distribution of the coefficients: a few types, or its moments."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import xarray as xr

from ...data.errors import (
    IdentificationError,
    OptionError,
    is_number,
    require_choice,
    require_count,
    require_weights,
)
from ...data.notes import Note
from ...inference.estimation.statistic import Diagnostics, Statistic
from ...inference.families.estimator import Estimator
from ...inference.labelled.parameters import Given
from ...inference.running.run import Run
from ..welfare import meaning
from ..welfare.demand import Demand
from . import minimum_distance, moments, statistics
from .minimum_distance import Problem
from .sample import Estimate, Population, Sample
from .story import TypesStory


def story_parameters(sample: Sample, population: Population) -> Given:
    """As ``simulate`` takes them, without the mean and the sd that follow from them."""
    arrays = sample.reported(population)
    return {name: array for name, array in arrays.items() if name not in ("coef", "sd")}


class TypesEstimator(Estimator[TypesStory]):
    effect_notes: ClassVar[tuple[Note, ...]] = ()
    weights: str | None = None

    @abstractmethod
    def fitted(self, story: TypesStory, run: Run) -> Estimate:
        """Estimate the population of consumers.

        Parameters
        ----------
        story : Story
            The prepared data, from ``story.weighted(weights)``.
        run : Run
            The seed and the workers.

        Returns
        -------
        Estimate
        """

    def fitted_parameters(self, story: TypesStory, run: Run) -> Given:
        """The story's parameters as this estimator finds them, to simulate from.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        dict
        """
        if self.weights is not None:
            raise IdentificationError(
                "The story draws coefficients without regard to the weights, so a parametric "
                "bootstrap cannot follow weights=. Use kind='cluster' or 'bayesian'."
            )
        return story_parameters(story.sample, self.fitted(story, run).population)


@dataclass(frozen=True)
class MinimumDistance(TypesEstimator):
    """A few types of consumers, whose demands together match the data's distribution.

    Parameters
    ----------
    masses : str
        The types have "equal" masses, or "free" ones.
    frequencies, starts : int
        At how many frequencies the distance is taken, and from how many starts it is searched.
    box : float
        How far from least squares a type may lie, in residual standard deviations.
    slutsky : str or pair of str, optional
        The price's column, or the price's and the income's, to impose Slutsky's condition on every
        type in every row.
    affordable : bool
        With ``slutsky``, keep spending within income too.
    outcome : str, optional
        What the outcome is, as in an effect, if its name does not say.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    It minimises the mean over frequencies (s, t) of the squared modulus of:

        mean_i exp(i t'x_i) (exp(i s y_i) - sum_k mass_k exp(i s support_k' x_i))

    Of a range of types it takes the fewest whose distance sampling can explain.

    References
    ----------
    Foster and Hahn (1996), A consistent semiparametric estimation of the consumer surplus
    distribution, after Beran and Millar (1994).

    Examples
    --------
    >>> model = hx.RandomCoefficients("log(quantity) ~ log(price)", two_types, types=2)
    >>> fit = model.fit("minimum_distance", seed=1, starts=4, frequencies=200)
    >>> fit.estimate["support"].sel(term="log(price)").values.round(1)
    array([-2. , -0.5])
    """

    name = "minimum_distance"
    is_random = True
    masses: str = "equal"
    frequencies: int = 1000
    starts: int = 16
    box: float = 5.0
    slutsky: str | tuple[str, str] | None = None
    affordable: bool = False
    outcome: str | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        require_weights(self.weights)
        require_count("frequencies", self.frequencies, least=50)
        require_count("starts", self.starts)
        require_choice("masses", self.masses, ("equal", "free"))
        if not is_number(self.box) or self.box <= 0:
            raise OptionError(f"box must be a positive number, not {self.box!r}.")
        if not isinstance(self.slutsky, str | None):
            if not isinstance(self.slutsky, tuple | list) or len(self.slutsky) != 2:
                raise OptionError(
                    "slutsky names the price's column, or the price's and the income's."
                )
            object.__setattr__(self, "slutsky", tuple(self.slutsky))
        if self.affordable and not self.slutsky:
            raise OptionError("affordable=True takes the price and the income from slutsky=.")

    def _problem(self, story: TypesStory, types: int, seed: int) -> Problem:
        demand = None
        if self.slutsky:
            price, income = (self.slutsky, None) if isinstance(self.slutsky, str) else self.slutsky
            role = meaning.role_of(story.design, price) or "own_price"
            demand = Demand(story.design, price, income, self.outcome, role)
        is_free = self.masses == "free"
        return Problem(
            story.sample, types, is_free, self.frequencies, self.box, seed, demand, self.affordable
        )

    def _search(self, story: TypesStory, run: Run) -> Diagnostics:
        """The types go on the record, so that effects, even after loading, need no new search."""
        misfits = {}
        for types in story.types:
            problem = self._problem(story, types, run.seed)
            problem.require_memory()
            population, searched = minimum_distance.search(
                problem, self.starts, workers=run.workers, executor=run.executor
            )
            misfits[str(types)] = minimum_distance.misfit(problem, population)[1]
            if misfits[str(types)] <= minimum_distance.acceptable_misfit(len(story.design.rows)):
                break
        arrays = story.sample.reported(population)
        solution = {
            "support": tuple(map(tuple, arrays["support"].tolist())),
            "mass": tuple(arrays["mass"].tolist()),
            "outcome_mean": float(story.sample.outcome.mean()),
        }
        return searched | {"misfit_by_types": misfits, "solution": solution}

    def fitted(self, story: TypesStory, run: Run) -> Estimate:
        sample = story.sample
        solution = run.earlier["solution"]
        shift = sample.first_stage()[0][1:] @ sample.basis.T
        points = np.zeros((len(solution["mass"]), *sample.basis.shape))
        population = sample.whitened({**solution, "covariance": points, "shift": shift})
        problem = self._problem(story, len(population.mass), run.seed)
        if not np.isclose(solution["outcome_mean"], sample.outcome.mean(), 1e-12, 0):
            # These are the data of a parametric bootstrap.
            population = minimum_distance.polish(problem, population)
        searched = {name: run.earlier[name] for name in ("starts", "starts_at_best")}
        return minimum_distance.estimate(
            problem, population, searched, problem.types > story.types[0]
        )

    def estimate(self, story: TypesStory, run: Run) -> Statistic:
        story = story.weighted(self.weights)
        searched = dict(run.earlier) or self._search(story, run)
        estimate = self.fitted(story, replace(run, earlier=searched))
        names = ["coef", "sd", "support"]
        if self.masses == "free":
            names.append("mass")
        if story.shifters:
            names.append("shift")
        found = statistics.coefficients(story.sample, estimate, names, xr.Dataset(), ())
        return replace(found, diagnostics=searched | found.diagnostics)


@dataclass(frozen=True)
class CoefficientMoments(TypesEstimator):
    """The coefficients' mean and covariance, by two regressions. It needs no types.

    Parameters
    ----------
    order : int
        The highest order of moments to put in ``details``. From 4, it checks that some
        distribution has them.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    Least squares gives the mean, since ``E[y | x] = coef' x``. The regression of its squared
    residuals on the products of the regressors gives the covariance S, since
    ``Var[y | x] = x' S x``.

    References
    ----------
    Beran and Hall (1992), as used by Foster and Hahn (1996).

    Examples
    --------
    >>> model = hx.RandomCoefficients("share_milk ~ log(price_milk)", groceries)
    >>> model.fit("moments").estimate["sd"].values.round(2)
    array([0.17, 0.24])
    """

    name = "moments"
    effect_notes = (Note("Effects take the coefficients to be normal, with these two moments."),)
    order: int = 2
    weights: str | None = None

    def __post_init__(self) -> None:
        require_weights(self.weights)
        require_count("order", self.order, least=2)
        if self.order > moments.HIGHEST_ORDER:
            raise OptionError(f"order can be {moments.HIGHEST_ORDER} at most, not {self.order:,}.")

    def fitted(self, story: TypesStory, run: Run) -> Estimate:
        return moments.estimate(story.sample)

    def estimate(self, story: TypesStory, run: Run) -> Statistic:
        story = story.weighted(self.weights)
        estimate = self.fitted(story, run)
        names = ["coef", "sd", "shift"] if story.shifters else ["coef", "sd"]
        details, notes = moments.higher_moments(story.sample, self.order)
        return statistics.coefficients(story.sample, estimate, names, details, notes)
