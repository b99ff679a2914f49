"""The story: a mixture of regressions, whose slopes have a regularised horseshoe.

    group_i ~ Categorical(weight)
    outcome_it = level[group_i, t] + slopes[group_i]' standardised terms_it + Normal(0, noise_sd)

Under unit effects, which have flat priors, all of this holds for deviations from unit means.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import (
    IdentificationError,
    OptionError,
    candidate_counts,
    counted,
    listed,
    require_choice,
    require_flag,
)
from ...data.formulas.design import Design
from ...data.formulas.parsing import functions_in
from ...data.panels.panel import with_units
from ...inference.families.formula_story import FormulaStory
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation
from ...inference.families.targets import Target
from ...inference.labelled.flat import pooled_chains
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.chosen_priors import coords_of, parameters
from ...inference.posteriors.priors import Fixed, LogNormal, Normal, Prior, Priors, horseshoe_sd
from ...inference.posteriors.sampling import Posterior
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.running import imports
from ...inference.running.run import Run
from ..welfare.unweighted import with_equal_weights
from .cube import Cube
from .least_squares import Fit
from .mixture import observe_mixture
from .searching import Problem
from .twin import (
    CONCENTRATION,
    REPORTED,
    Twin,
    log_likelihood,
    predictive_statistics,
    probabilities,
)

WIDE = 10
"""A unit effect's prior sd in the PyMC model, in standard deviations of the outcome."""
PIVOT_STARTS = 12
PIVOT_EFFORT = (5, 2)
"""Neighbourhoods and rounds of the search for the grouping that the chains start from."""


@dataclass(eq=False, repr=False)
class GroupedStory(FormulaStory):
    label_dependent = ("coef", "time_effect", "weight")
    needs_proper_priors = True

    groups: Any = 4
    """One count or several. It ends as a sorted list."""
    slopes: str = "group"
    unit_effects: bool = False

    def __post_init__(self) -> None:
        require_choice("slopes", self.slopes, ("group", "common"))
        require_flag("unit_effects", self.unit_effects)
        self.groups = candidate_counts("groups", self.groups)
        self.unit_effects = bool(self.unit_effects)
        self.functions = functions_in(self.formulas, self.functions)
        self.data = with_units(self.data, "GroupedEffects")
        self.design = Design(self.formula, self.data, self.functions)
        self.cube = self._checked_cube(self.design)
        self._weighted: dict[str, Cube] = {}
        self._pivot: tuple[int, Fit] | None = None

    def _checked_cube(self, design: Design) -> Cube:
        cube = Cube.of(design, self.unit_effects)
        units = len(cube.seen)
        if units <= self.groups[-1]:
            raise IdentificationError(
                f"{counted(units, 'unit')} cannot fill {self.groups[-1]} groups."
            )
        cube.require_variation()
        return cube

    def weighted(self, column: str | None) -> Cube:
        """Of the units that have a positive survey weight in this column."""
        if column is None:
            return self.cube
        self.design.rows.require_unchanged()
        if column not in self._weighted:
            design = Design(self.formula, self.data, self.functions, weights=column)
            self._weighted[column] = self._checked_cube(design)
        self._weighted[column].design.rows.require_unchanged()
        return self._weighted[column]

    @property
    def twin(self) -> Twin:
        if len(self.groups) > 1:
            raise OptionError("The twin needs one number of groups. Compare several with hx.loo.")
        return Twin(self.cube, self.groups[0], self.slopes == "common")

    def cube_of(self, data: xr.Dataset | None, survey_column: str | None = None) -> Cube:
        """Of other units, with the periods, terms and scales of a fit under these weights."""
        like = self.weighted(survey_column)
        if data is None:
            return like
        data = with_equal_weights(data, like.design, survey_column)
        return Cube.of(like.design.on(data), self.unit_effects, like)

    def outline(self) -> list[str]:
        heading, size = super().outline()
        size += f"; groups: {listed(self.groups, 20)}; {self.slopes} slopes"
        if self.unit_effects:
            size += "; unit effects"
        return [heading, size, "Priors are on standardised terms, under a regularised horseshoe."]

    @property
    def layout(self) -> Layout:
        return {}  # every prior is of a single number

    def default_priors(self) -> dict[str, Prior]:
        twin = self.twin
        sd = twin.cube.scale[-1]
        rows = twin.cube.seen.sum()
        defaults: dict[str, Prior] = {
            "level": Normal(twin.cube.centre[-1], 1.5 * sd),
            "global_scale": LogNormal(np.log(sd * np.sqrt(twin.groups / rows)), 1.5),
            "slab": LogNormal(np.log(sd), 0.5),
            "noise_sd": LogNormal(np.log(0.6 * sd), 0.8),
        }
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """The outcome is observed by unit and period, since a unit's rows share its group."""
        pm = imports.pymc()
        twin = self.twin
        cube = self.cube
        rows = self.design.rows
        coords = coords_of(twin.layout) | {"unit": rows.units}
        coords |= {"groups": ["all"]} if twin.common else {}
        of_slopes = ("groups" if twin.common else "group", "term")
        with pm.Model(coords=coords) as model:
            value = parameters(priors, {"level": twin.layout["time_effect"]})
            if twin.groups > 1:
                weight = pm.Dirichlet("weight", np.full(twin.groups, CONCENTRATION), dims="group")
            else:
                weight = Fixed(1.0).to_pymc("weight", ("group",))
            local = pm.HalfCauchy("local_scale", 1.0, dims=of_slopes)
            sd = horseshoe_sd(local, value["global_scale"], value["slab"])
            slopes = pm.Deterministic(
                "slopes", sd * pm.Normal("score", dims=of_slopes), dims=of_slopes
            )
            whose = np.zeros(twin.groups, dtype=int) if twin.common else np.arange(twin.groups)
            by_group = slopes[whose] / cube.scale[:-1]
            coef = pm.Deterministic("coef", by_group, dims=("group", "term"))

            inputs = Inputs(rows, self.design.outcome.labels[0], later=["unit_level"])
            [terms] = inputs.terms(self.design.regressors)
            seen = inputs.data("seen", cube.seen, "unit", "time")
            row = np.zeros(cube.seen.shape, dtype=int)
            row[rows.unit, cube.period] = inputs.places(np.arange(len(rows)))

            # Both are (units, groups, periods). The centres are frozen, or setting a price would
            # move them too.
            level = value["level"][None]
            centre = cube.centre[None, :-1]
            if self.unit_effects:
                wide = Normal(self.outcome.mean(), WIDE * self.outcome.std())
                own_mean = seen @ value["level"].T / seen.sum(axis=1, keepdims=True)
                level += (wide.to_pymc("unit_level", ("unit",))[:, None] - own_mean)[..., None]
                means = rows.unit_mean(self.regressors[:, 1:])
                centre = inputs.data("unit_centre", means, "unit", "term")
            through_terms = (terms[:, 1:] @ coef.T)[row].transpose(0, 2, 1)
            expected = level + through_terms - (centre @ coef.T)[..., None]

            outcome = np.zeros(cube.seen.shape)
            outcome[rows.unit, cube.period] = self.outcome
            observe_mixture(inputs.outcome, weight, expected, value["noise_sd"], seen, outcome)
        return model

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        level_prior = self.priors_of(posterior)["level"]
        return self.twin.free_variables(pooled_draws(posterior), level_prior, rng)

    def pivot(self, run: Run) -> Fit:
        """A good grouping, which the chains start from and take their labels from."""
        kept = self._pivot
        if kept is None or kept[0] != run.seed:
            twin = self.twin
            problem = Problem(self.cube, twin.common, True, ())
            grouping = problem.search(twin.groups, PIVOT_STARTS, PIVOT_EFFORT, run)[0]
            kept = (run.seed, Fit(self.cube, grouping, twin.common, np.ones(len(grouping.member))))
            self._pivot = kept
        return kept[1]

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        finish = partial(self.twin.relabelled, self.pivot(run))
        return Report([*priors, "slopes", "weight"], REPORTED, finish)

    def completed(self, posterior: Posterior) -> Posterior:
        """Each unit's ``probability`` and ``membership`` become coordinates of the estimate."""
        assert posterior.mean is not None
        assigned = by_probability(self.cube, posterior.draws)
        return replace(posterior, mean=posterior.mean.assign_coords(assigned.variables))

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        story = self
        weight: Any = parameters.get("weight") if isinstance(parameters, Mapping) else None
        if np.ndim(weight):  # the parameters say how many groups there are
            story = copy.copy(self)
            story.groups = [len(weight)]
        return story.twin.simulate(parameters, story.priors(priors), rng)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        cube = self.cube_of(data)
        return cube.design.outcome.evaluate()[:, 0], predictive_statistics(cube)

    def target(self) -> Target:
        return Target.within(self.design) if self.unit_effects else Target.levels(self.design)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        return partial(log_likelihood, self.cube_of(data), pooled_draws(posterior))


def by_probability(cube: Cube, draws: xr.Dataset) -> xr.Dataset:
    """Each unit's ``probability`` of each group under a posterior, and its likeliest."""
    values = probabilities(cube, pooled_chains(draws))
    variables = {
        "membership": ("unit", values.argmax(axis=1) + 1),
        "probability": (("unit", "group"), values),
    }
    return xr.Dataset(variables, {"unit": cube.design.rows.units, "group": draws["group"].values})
