"""The story: shares are linear in the regressors, with normal errors that add up to zero.

Every coefficient has a normal prior, conditioned on the restrictions, and the errors' covariance an
inverse Wishart. Both treat all goods alike, so no equation needs to be dropped.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, listed, require_choice, require_flag
from ...data.formulas.parsing import Functions, functions_in, right_side
from ...data.notes import FrozenTerm
from ...data.panels.panel import with_units
from ...data.warning import warn
from ...inference.estimation.statistic import RowsUsed, rows_used_by
from ...inference.families.effects import INDEPENDENT_ROWS
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation, Story
from ...inference.families.targets import Form, Target
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.priors import Fixed, Normal, Prior, Priors
from ...inference.posteriors.sampling import Posterior
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.running import imports
from ...inference.running.run import Run
from ..welfare.unweighted import with_equal_weights
from .parameters import add_coefficients, add_precision, collapsed_model, new_model
from .statistics import cautions
from .sur import Sur
from .system import RESTRICTIONS, Specification, System, chosen_goods, given_weights, within_goods
from .twin import Twin, predictive_statistics

STONE_IS_FIXED = FrozenTerm(
    "The Stone index is made of the observed shares, so what this model predicts has seen them. "
    "Its posterior is right. To predict or to simulate, use another deflator=."
)


@dataclass(eq=False, repr=False)
class SharesStory(Story):
    needs_proper_priors = True

    data: xr.Dataset
    form: str = "translog"
    goods: Any = None
    shifters: str | Sequence[str] | None = None
    restrictions: str | Sequence[str] = RESTRICTIONS
    deflator: Any = "mean_shares"
    conditional: bool = False
    renormalise: bool = True
    concave: bool = False
    functions: Functions | None = None

    def __post_init__(self) -> None:
        require_choice("form", self.form, ("translog", "la_aids"))
        if isinstance(self.deflator, str):
            require_choice("deflator", self.deflator, ("mean_shares", "stone"))
        for name in ("conditional", "renormalise", "concave"):
            require_flag(name, getattr(self, name))
        self.restrictions = _checked_restrictions(self.restrictions)
        self.data = with_units(self.data, "ShareSystem")
        self.goods = chosen_goods(self.data, self.goods)
        self.shifters = right_side(self.shifters)
        if not isinstance(self.deflator, str):
            self.deflator = given_weights(self.deflator, self.goods)
        self.functions = functions_in(self.formulas, self.functions)
        if self.conditional:
            self.data = within_goods(self.data, self.goods)
        self._specification = Specification(
            self.form, self.shifters, self.deflator, self.renormalise
        )
        self.system = System.of(self.data, self.goods, self._specification, self.functions)
        self.system.require_rank(self.restrictions)
        self.twin = Twin(self.system, self.system.restricted(self.restrictions), self.concave)
        self._weighted: dict[str, Twin] = {}

    def weighted(self, column: str | None) -> Twin:
        """On the units that have a positive survey weight, and around their weighted means."""
        if column is None:
            return self.twin
        if column not in self._weighted:
            self.system.design.rows.require_unchanged()
            options = self._specification
            system = System.of(self.data, self.goods, options, self.functions or {}, None, column)
            system.require_rank(self.restrictions)
            basis = system.restricted(self.restrictions)
            self._weighted[column] = Twin(system, basis, self.concave)
        return self._weighted[column]

    def on(self, data: xr.Dataset) -> Self:
        """With the same weights in the price index."""
        deflator = self.deflator if self.system.stone else tuple(self.system.weights.tolist())
        return replace(self, data=data, deflator=deflator)

    def system_of(self, data: xr.Dataset | None, survey_column: str | None = None) -> System:
        """On other rows, with the columns and the price index of these."""
        like = self.weighted(survey_column).system
        if data is None:
            return like
        data = with_equal_weights(data, like.design, survey_column)
        return System.of(data, self.goods, self._specification, self.functions or {}, like)

    def options(self) -> dict[str, Any]:
        self.system.design.rows.require_unchanged()
        options = super().options()
        del options["conditional"]  # the data are saved as they are used
        return options

    @property
    def description(self) -> str:
        form = {"translog": "Translog", "la_aids": "LA-AIDS"}[self.form]
        imposed = listed(["adding up", *self.restrictions])
        return f"{form} shares of {listed(self.goods)}, with {imposed}."

    @property
    def formulas(self) -> list[str]:
        return [f"1 ~ {self.shifters or 1}"]

    def rows_used(self) -> RowsUsed:
        return rows_used_by(self.system.design)

    @property
    def layout(self) -> Layout:
        return self.system.layout | {"mean_share": self.system.layout["alpha"]}

    def default_priors(self) -> dict[str, Prior]:
        system = self.system
        size = len(system.centre)
        regressors = system.values[:, :size]
        count = len(system.goods)
        residuals = system.shares - regressors @ np.linalg.lstsq(regressors, system.shares)[0]
        defaults: dict[str, Prior] = {
            "mean_share": Normal(1 / count, 1 / count),
            "gamma": Normal(0.0, 3 / count),
        }
        defaults |= {"beta": Normal(0.0, 1 / count)} if system.aids else {}
        if system.shifters:
            spread = system.scale[system.first_shifter :]
            defaults["shift"] = Normal(0.0, np.outer(np.full(count, 0.5 / count), 1 / spread))
        defaults["noise_sd"] = Fixed(max(residuals.std(), 1e-9))
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """The last good's share is one less the others, so only those are observed."""
        pt = imports.tensor()
        pm = imports.pymc()
        twin = self.twin
        system = self.system
        count = len(self.goods)
        with new_model(twin) as model:
            model.add_coord("equation", self.goods[:-1])
            table = add_coefficients(twin, priors)
            precision, _ = add_precision(twin, priors)
            covariance = twin.contrasts.T @ pt.linalg.inv(precision) @ twin.contrasts
            square = ("good", "other_good")
            covariance = pm.Deterministic("noise_covariance", covariance, dims=square)

            inputs = Inputs(system.design.rows, "shares")
            [terms] = inputs.terms(system.design.regressors)
            if system.aids:
                weights = system.weights
                if system.stone:
                    weights = inputs.data(
                        "index_weights", inputs.arranged(system.shares), "obs", "good"
                    )
                    warn(STONE_IS_FIXED)
                price_index = (terms[:, 1 : 1 + count] * weights).sum(axis=1)
                terms = terms[:, 1 + count].inc(-price_index)
            expected = (terms - system.centre) / system.scale @ table.T
            # Any rounding error in the shares' sum is spread evenly.
            shares = system.shares + (1 - system.shares.sum(axis=1, keepdims=True)) / count
            pm.MvNormal(
                inputs.outcome,
                expected[:, :-1],
                covariance[:-1, :-1],
                observed=inputs.arranged(shares)[:, :-1],
                dims=("obs", "equation"),
            )
        return model

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        return collapsed_model(self.twin, priors)

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        noise_sd = self.priors_of(posterior)["noise_sd"]
        return self.twin.free_variables(pooled_draws(posterior), noise_sd, rng)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        notes = []
        if self.system.design.rows.counts.max() > 1:
            notes.append(INDEPENDENT_ROWS)
        equations = np.arange(len(self.goods) - 1)
        with suppress(IdentificationError):  # the prior lets a twin go where least squares cannot
            notes += cautions(Sur(self.system, self.twin.basis, equations, False))
        variables = ["free", "precision"]
        if not isinstance(priors["noise_sd"], Fixed):
            variables.append("noise_sd")
        return Report(variables, list(self.system.layout), self.twin.labelled, notes)

    def completed(self, posterior: Posterior) -> Posterior:
        concave = float(self.twin.is_concave(self.twin.centred(posterior.draws)).mean())
        return replace(posterior, diagnostics=posterior.diagnostics | {"concave": concave})

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        return self.twin.simulate(parameters, self.priors(priors), rng)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        system = self.system_of(data)
        return system.shares.ravel(), predictive_statistics(system)

    def target(self) -> Target:
        system = self.system
        by_unit = system.design.outcome_by_unit()
        shares = by_unit.expand_dims(good=self.goods, axis=1).copy(data=system.shares)
        outcomes = {f"share_{good}" for good in self.goods}
        read = [
            x.column for x in system.design.regressors.uses if x.column in outcomes and not x.lag
        ]
        leak = None
        if system.aids and system.stone:
            leak = (
                "The Stone index is built from each row's own shares, so real expenditure holds "
                "the outcome that is to be predicted. Compare models with another deflator=."
            )
        elif read:
            leak = f"The shifters read {listed(read)}, which is to be predicted. Leave it out."
        return Target(Form.LEVELS, shares, leak=leak)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        return partial(self.twin.log_likelihood, self.system_of(data), pooled_draws(posterior))


def _checked_restrictions(given: str | Sequence[str] | None) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(given or ())
    for name in names:
        require_choice("restriction", name, RESTRICTIONS)
    return RESTRICTIONS if "symmetry" in names else names  # with adding up, it implies homogeneity
