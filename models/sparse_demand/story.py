"""The story: the dictionary under a regularised horseshoe (Piironen and Vehtari 2017).

    endogenous term = first_stage' regressors + v,    v ~ Normal(0, first_stage_sd)
    outcome = level + endogeneity * v + shrunk terms + Normal(0, noise_sd)

Shrunk terms are standardised. Those that are not linear in v take the least-squares residual for
it, so a sampler needs only one Gram matrix.
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import xarray as xr

from ...data.errors import (
    OptionError,
    TooLargeError,
    counted,
    require_choice,
    require_count,
    require_flag,
)
from ...data.formulas.design import Design
from ...data.formulas.parsing import Expression, functions_in, quoted
from ...data.formulas.writing import dictionary_formula
from ...data.notes import Note, WeakInstrument
from ...data.panels.panel import columns, with_column, with_units
from ...data.warning import collecting_warnings
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import few_units_warning
from ...inference.families.formula_story import FormulaStory
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation
from ...inference.labelled.parameters import Given, Layout, given_arrays, labelled
from ...inference.posteriors.priors import LogNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.running import imports
from ...inference.running.imports import Tensor
from ...inference.running.run import Run
from .collapsed_model import collapsed_model
from .control import FirstStage
from .dictionary import Control, Dictionary
from .twin import Twin, predictive_statistics

HIGHEST_DEGREE = 50
"""Of the control. Higher powers of a residual have no correct digits."""


@dataclass(eq=False, repr=False)
class SparseStory(FormulaStory):
    instrument: str | None = None
    endogenous: str = "log(expenditure)"
    first_stage: str = "all"
    control_degree: int = 4
    average: str = "units"
    own_control: bool = False

    def __post_init__(self) -> None:
        require_choice("first_stage", self.first_stage, ("all", "instrument"))
        require_choice("average", self.average, ("units", "rows"))
        require_count("control_degree", self.control_degree)
        require_flag("own_control", self.own_control)
        if self.own_control and not self.instrument:
            raise OptionError("own_control=True needs an instrument, which makes the control.")
        if self.instrument and self.control_degree > HIGHEST_DEGREE:
            raise TooLargeError(
                f"control_degree={self.control_degree:,} is above the limit of {HIGHEST_DEGREE}. "
                "Four is usual."
            )
        if not isinstance(self.instrument, str | None):
            raise OptionError(
                f"instrument names a column, or is like 'a + b', not {self.instrument!r}."
            )
        self.data = with_units(self.data, "SparseDemand")
        if isinstance(self.formula, str) and "~" not in self.formula:
            self.formula = dictionary_formula(self.data, self.formula)
        if self.instrument and self.instrument in columns(self.data):
            self.instrument = quoted(self.instrument)
        self.functions = functions_in(self.formulas, self.functions)
        self.prepare(None)
        self._weighted: dict[str, Self] = {}

    def prepare(self, weights: str | None) -> None:
        """Pick the rows, and build the dictionary on them."""
        self.design = Design(
            self.formula, self.data, self.functions, weights=weights, extra=self.instrument
        )
        self.dictionary = self.dictionary_under(self.design.rows.weights)
        self.twin = Twin(self.dictionary)

    def dictionary_under(self, weights: np.ndarray) -> Dictionary:
        """With the first stage and the standardising under these survey weights on the units."""
        control = None
        if self.instrument:
            stage = FirstStage.of(self.design, self.endogenous, self.first_stage == "all", weights)
            control = Control.of(stage, self.control_degree)
        return Dictionary.of(self.design, control, weights)

    def weighted(self, weights: str | None) -> Self:
        """The story that a fit with this column of weights sees. It has only the units that
        count."""
        if weights is None:
            return self
        if weights not in self._weighted:
            self.design.rows.require_unchanged()
            other = copy.copy(self)
            other.prepare(weights)
            self._weighted[weights] = other
        return self._weighted[weights]

    def twin_of(self, data: xr.Dataset | None) -> Twin:
        """On other rows, with the centres and the first stage of these."""
        return self.twin if data is None else Twin(self.dictionary.on(self.design.on(data)))

    @property
    def description(self) -> str:
        formula = self.formula if len(self.formula) < 200 else f"{self.formula[:150]} …"
        return f"{formula}, with a control from {self.instrument}" if self.instrument else formula

    @property
    def formulas(self) -> list[str]:
        return [self.formula, f"1 ~ {self.instrument or 1}"]

    def outline(self) -> list[str]:
        heading, size = super().outline()
        terms = counted(len(self.dictionary.labels), "term")
        return [heading, f"{size}; {terms}, standardised, under a regularised horseshoe"]

    def warnings(self) -> tuple[Note, ...]:
        """For a fit and a posterior alike."""
        notes = few_units_warning(len(self.design.rows.units))
        control = self.dictionary.control
        if control is None:
            return notes
        return (*self.on_weak_instrument(control.stage.first_stage_f), *notes)

    def on_weak_instrument(self, first_stage_f: float) -> tuple[Note, ...]:
        message = (
            f"The instrument is weak (first-stage F {first_stage_f:.3g}), so "
            f"whatever depends on the slope of {self.endogenous} is unreliable. An ordered "
            "category may be stronger as a number."
        )
        return (WeakInstrument(message, first_stage_f),) if first_stage_f < WEAK_INSTRUMENT else ()

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        twin = self.twin
        outcome = twin.dictionary.outcome
        control = twin.dictionary.control
        sd = outcome.std() or 1.0
        defaults: dict[str, Prior] = {
            "level": Normal(outcome.mean(), sd),
            "global_scale": LogNormal(np.log(sd / np.sqrt(len(outcome))), 1.5),
            "slab": LogNormal(np.log(sd), 0.5),
            "noise_sd": LogNormal(np.log(0.7 * sd), 1.0),
        }
        if control is not None:
            stage = control.stage
            spread = control.stage.outcome.std()
            sizes = [
                1,
                *[len(stage.exogenous)] * len(stage.exogenous),
                *[stage.excluded] * stage.excluded,
            ]
            centre = np.eye(len(sizes))[0] * stage.outcome.mean()
            defaults["endogeneity"] = Normal(0.0, sd / spread)
            defaults["first_stage"] = Normal(centre, spread / np.sqrt(sizes))
            defaults["first_stage_sd"] = LogNormal(np.log(0.7 * spread), 0.7)
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        pm = imports.pymc()
        design = self.design
        with pm.Model(coords=self.twin.coords) as model:
            value = self.twin.add_parameters(priors)
            inputs = Inputs(design.rows, design.outcome.labels[0])
            if self.instrument:
                expected = self._expected_with_control(value, inputs)
            else:
                expected = inputs.terms(design.regressors)[0] @ value["coef"]
            observed = inputs.arranged(self.dictionary.outcome)
            pm.Normal(inputs.outcome, expected, value["noise_sd"], observed=observed, dims="obs")
        return model

    def _expected_with_control(self, value: Mapping[str, Tensor], inputs: Inputs) -> Tensor:
        """Observe the endogenous term, and give the outcome's mean at the value that is drawn."""
        pt = imports.tensor()
        design = self.design
        control = self.dictionary.control
        assert control is not None
        assert design.extra is not None
        stage = control.stage
        terms, extra = inputs.terms(design.regressors, design.extra)
        outside = [n for n, name in enumerate(design.extra.labels) if name != "Intercept"]
        columns = pt.concatenate([terms[:, [0, *stage.exogenous]], extra[:, outside]], axis=1)
        regressors = (columns - stage.centre) / stage.scale
        fitted = regressors @ value["first_stage"]
        seen = inputs.arranged(stage.outcome)
        name = inputs.free_name(f"endogenous_{self.endogenous}")
        sd = value["first_stage_sd"]
        drawn = imports.pymc().Normal(name, fitted, sd, observed=seen, dims="obs")

        # Setting the column shifts every term that reads it, and leaves the control as it is.
        part = self._endogenous_part
        column = inputs.column(part.uses[0])
        moved = column * pt.exp(drawn - seen) if part.transform == "log" else column + drawn - seen
        terms = imports.pytensor().graph.graph_replace(terms, {column: moved}, strict=False)
        functions = control.functions_of(drawn - regressors @ control.coef, pt)
        bends = (terms @ control.partners * functions)[:, 1:]
        return pt.concatenate([terms, (drawn - fitted)[:, None], bends], axis=1) @ value["coef"]

    @property
    def _endogenous_part(self) -> Expression:
        return next(x for x in self.design.regressors.expressions if x.text == self.endogenous)

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        return collapsed_model(self.twin, priors)

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return self.twin.free_variables(pooled_draws(posterior), rng)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        notes = self.warnings()
        if self.design.rows.counts.max() > 1:
            message = (
                "The twin takes a unit's rows as independent, so only corrected effects allow for "
                "clustering."
            )
            notes = (Note(message), *notes)
        variables = ["standard", *list(twin.layout)[1:]]
        return Report(variables, twin.reported, twin.labelled, notes, len(self.dictionary.labels))

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        control = self.dictionary.control
        value = {}
        for name, prior in self.priors(priors).items():
            shape = control.coef.shape if control and name == "first_stage" else ()
            value[name] = prior.draw(rng, shape)
        value |= given_arrays(parameters, self.layout)
        twin = self.twin
        if control is not None:
            mean = control.stage.regressors @ value["first_stage"]
            twin = self._with_endogenous(rng.normal(mean, value["first_stage_sd"])).twin
        value.setdefault("coef", twin.drawn_coef(value, rng))
        data = twin.dictionary.design.with_outcome(rng.normal(twin.mean(value), value["noise_sd"]))
        return Simulation(data, labelled({name: value[name] for name in twin.layout}, twin.layout))

    def _with_endogenous(self, term: np.ndarray) -> Self:
        """The story on data in which the endogenous term has these values."""
        part = self._endogenous_part
        name = part.uses[0].column
        column = self.design.rows.columns[name].values.astype(float)
        column[self.design.rows.positions] = np.exp(term) if part.transform == "log" else term
        with collecting_warnings():  # about dropped rows, which have been reported
            return self.on(with_column(self.data, name, column))

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        dictionary = self.twin_of(data).dictionary
        return dictionary.outcome, predictive_statistics(dictionary)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        return partial(self.twin_of(data).log_likelihood, pooled_draws(posterior))
