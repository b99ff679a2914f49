"""The story: a mixture of normal coefficients, which integrate out.

    q_i ~ sum_k mass_k Normal(w_i'(centre_k + shift' x_i), w_i' F_k F_k' w_i)

Priors are on the whitened basis, where a coefficient is the change in the outcome for one standard
deviation of its regressor. F_k is lower triangular, with ``spread`` on its diagonal and
``tilt`` below.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from ...data.errors import OptionError, candidate_counts, counted
from ...data.formulas.design import Design
from ...data.formulas.parsing import functions_in, right_side
from ...data.panels.panel import with_units
from ...inference.families.effects import INDEPENDENT_ROWS
from ...inference.families.formula_story import FormulaStory
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.chosen_priors import coords_of, scored_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, draws_of
from ...inference.running import imports
from ...inference.running.run import Run
from .collapsed_model import collapsed_model
from .sample import Sample
from .twin import (
    USUAL_SPREAD,
    add_mass,
    covariance_roots,
    layout_of,
    log_likelihood,
    populations,
    predictive_statistics,
    relabelled,
    shapes_for,
    simulate,
    variance_floor,
    with_priors,
)


@dataclass(eq=False, repr=False)
class TypesStory(FormulaStory):
    label_dependent = ("support", "mass")
    needs_proper_priors = True

    types: Any = 3
    """One count or several. It ends as a sorted list."""
    shifters: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        self.types = candidate_counts("types", self.types)
        self.shifters = right_side(self.shifters)
        self.functions = functions_in(self.formulas, self.functions)
        self.data = with_units(self.data, "RandomCoefficients")
        self.design = Design(self.formula, self.data, self.functions, extra=self.shifters)
        self.sample = Sample(self.design)
        self.sample.require_room_for(self.types[0])
        self._weighted: dict[str, Self] = {}

    def weighted(self, column: str | None) -> Self:
        """For a fit: the units that have a positive weight in this column."""
        if column is None:
            return self
        self.design.rows.require_unchanged()
        if column not in self._weighted:
            other = copy.copy(self)
            other.design = Design(
                self.formula,
                self.data,
                self.functions,
                weights=column,
                extra=right_side(self.shifters),
            )
            other.sample = Sample(other.design)
            self._weighted[column] = other
        self._weighted[column].design.rows.require_unchanged()
        return self._weighted[column]

    def sample_of(self, data: xr.Dataset | None) -> Sample:
        """Other rows, in the whitened basis of these."""
        return self.sample if data is None else Sample(self.design.on(data), self.sample)

    @property
    def count(self) -> int:
        """Of the twin's types."""
        if len(self.types) > 1:
            raise OptionError("The twin needs one number of types. Compare several with hx.loo.")
        return self.types[0]

    @property
    def formulas(self) -> list[str]:
        return [self.formula, f"1 ~ {self.shifters or 1}"]

    def outline(self) -> list[str]:
        rows = counted(len(self.design.rows), "row")
        return [
            self.formula,
            f"{rows}; types: {self.types}; shifters: {self.shifters}",
            "Priors are in the whitened basis.",
        ]

    @property
    def layout(self) -> Layout:
        return layout_of(self.sample, self.count)

    def default_priors(self) -> dict[str, Prior]:
        sample = self.sample
        shapes = shapes_for(sample, self.count)
        scale = sample.scale
        defaults: dict[str, Prior] = {
            "centre": Normal(
                np.broadcast_to(sample.first_stage()[0][0], shapes["centre"]), 1.5 * scale
            ),
            "spread": HalfNormal(USUAL_SPREAD * scale),
            "tilt": Normal(0.0, 0.35 * scale),
        }
        if sample.shifter_names:
            largest = sample.outcome.std() / sample.shifters.std(axis=0)
            defaults["shifting"] = Normal(
                0.0, np.broadcast_to(largest[:, None], shapes["shifting"])
            )
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        pm = imports.pymc()
        sample = self.sample
        design = self.design
        with pm.Model(coords=coords_of(self.layout)) as model:
            value = scored_parameters(priors, self.layout)
            mass = add_mass(self.count)
            floor = pm.Data("floor", variance_floor(sample, priors))
            inputs = Inputs(design.rows, design.outcome.labels[0])
            terms, *shifters = inputs.terms(*filter(None, [design.regressors, design.extra]))
            regressors = terms @ sample.basis

            # A row's type and its coefficients are summed out, which leaves a mixture of normals.
            expected = regressors @ value["centre"].T
            if sample.shifter_names:
                shift = (shifters[0][:, 1:] - sample.shifter_mean) @ value["shifting"]
                expected += (regressors * shift).sum(axis=1)[:, None]
            roots = covariance_roots(value, len(design.terms))
            variance = floor + (imports.tensor().tensordot(regressors, roots, (1, 1)) ** 2).sum(-1)
            sd = pm.math.sqrt(variance)
            seen = {"observed": inputs.arranged(sample.outcome), "dims": "obs"}
            if self.count == 1:
                pm.Normal(inputs.outcome, expected[:, 0], sd[:, 0], **seen)
            else:
                pm.NormalMixture(inputs.outcome, mass, expected, sd, **seen)
        return model

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        return collapsed_model(self.sample, self.count, priors)

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        floor = variance_floor(self.sample, self.priors_of(posterior))
        return with_priors(populations(self.sample, draws_of(posterior)), floor)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        reported = ["coef", "sd", "support"]
        if self.count > 1:
            reported.append("mass")
        if self.shifters:
            reported.append("shift")
        notes = [INDEPENDENT_ROWS] if self.design.rows.counts.max() > 1 else []
        return Report([*priors, "mass"], reported, partial(relabelled, self.sample, priors), notes)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        story = self
        support: Any = parameters.get("support") if isinstance(parameters, Mapping) else None
        if np.ndim(support) == 2:  # the parameters say how many types there are
            story = copy.copy(self)
            story.types = [len(support)]
        return simulate(self.sample, story.count, parameters, story.priors(priors), rng)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        sample = self.sample_of(data)
        return sample.outcome, predictive_statistics(sample)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        draws = populations(self.sample, draws_of(posterior))
        return partial(log_likelihood, self.sample_of(data), draws)
