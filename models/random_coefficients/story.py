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
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import OptionError, candidate_counts, counted
from ...data.formulas.design import Design
from ...data.formulas.parsing import functions_in, right_side
from ...data.panels.panel import with_units
from ...inference.families.effects import INDEPENDENT_ROWS
from ...inference.families.formula_story import FormulaStory
from ...inference.families.story import Report, Simulation
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.chosen_priors import standard_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, draws_of
from ...inference.running import imports
from ...inference.running.run import Run
from .sample import Sample
from .twin import (
    CONCENTRATION,
    USUAL_SPREAD,
    coords_of,
    log_likelihood,
    populations,
    predictive_statistics,
    relabelled,
    shapes_for,
    simulate,
    variance_floor,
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
        return coords_of(self.sample, self.count)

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
        sample = self.sample
        types = self.count
        pt = imports.tensor()
        pm = imports.pymc()
        coords = coords_of(sample, types)
        terms = sample.regressors.shape[1]
        with pm.Model(
            coords={dim: labels for each in coords.values() for dim, labels in each.items()}
        ) as model:
            value = standard_parameters(priors, coords)
            if types > 1:
                mass = pm.Dirichlet("mass", np.full(types, CONCENTRATION), dims="type")
            else:
                mass = pm.Deterministic("mass", pt.ones(1), dims="type")
            regressors = pm.Data("regressors", sample.regressors)
            outcome = pm.Data("outcome", sample.outcome)
            if sample.shifter_names:
                outcome = (
                    outcome
                    - pm.Data("interactions", sample.features[:, terms:])
                    @ value["shifting"].ravel()
                )
            below = np.zeros((terms * (terms - 1) // 2, terms, terms))
            below[(np.arange(len(below)), *np.tril_indices(terms, -1))] = 1
            root = value["spread"][:, :, None] * np.eye(terms) + pt.tensordot(
                value["tilt"], below, 1
            )
            covariance = (
                (root[:, :, None, :] * root[:, None, :, :]).sum(axis=-1).reshape((types, -1))
            )
            products = np.einsum("ij,ik->ijk", sample.regressors, sample.regressors).reshape(
                len(sample.rows), -1
            )
            # Types run along the first axis, so that the inner loops are the long ones.
            floor = pm.Data("floor", variance_floor(sample, priors))
            variance = covariance @ pm.Data("products", products).T + floor
            gap = outcome - value["centre"] @ regressors.T
            by_type = pt.log(mass)[:, None] - 0.5 * (
                pt.log(2 * np.pi * variance) + gap**2 / variance
            )
            pm.Potential("likelihood", pt.logsumexp(by_type, axis=0).sum())
        return model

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
