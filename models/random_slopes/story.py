"""The story: its options, its priors and its PyMC model.

slopes_i ~ Normal(coef + mundlak' (unit means - their average), slope_sd^2)
y_it     = level_i + (x_it - unit means)' slopes_i + noise of scale noise_sd
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from ...data.errors import DataError, IdentificationError, OptionError, require_choice
from ...data.formulas.design import Design
from ...data.formulas.parsing import callers_functions, functions_in
from ...data.panels.panel import require_panel
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.formula_story import FormulaStory
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation
from ...inference.families.targets import Form, Target
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.chosen_priors import coords_of, parameters
from ...inference.posteriors.compiled_models import observe_as_data
from ...inference.posteriors.priors import HalfNormal, LogNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates
from ...inference.running import imports
from ...inference.running.imports import Tensor
from ...inference.running.run import Run
from . import predictive, unit_slopes
from .collapsed_model import collapsed_model
from .first_stage import FirstStage
from .remarks import on_dynamics, rows_of_units, uneven_scales
from .sample import Sample
from .simulation import simulate
from .twin import BY_UNIT, Twin, averaged_terms

SAVED_IF_SET = ("likelihood", "constants", "instruments")


@dataclass(eq=False, repr=False)
class SlopesStory(FormulaStory):
    scale: str = "common"
    mundlak: bool | Sequence[str] = False
    noise: str = "equal"
    likelihood: str = "normal"
    constants: str = "free"
    instruments: str | None = None
    """Of the twin. An estimator has its own."""

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, ("common", "per_term"))
        require_choice("noise", self.noise, ("equal", "proportional"))
        require_choice("likelihood", self.likelihood, ("normal", "censored", "student_t"))
        require_choice("constants", self.constants, ("free", "pooled"))
        self.functions = functions_in(self.formulas, self.functions)
        require_panel(self.data, "RandomSlopes")
        self.data = self.data.copy()
        self.design = Design(self.formula, self.data, self.functions)
        if self.likelihood == "censored":
            self._require_no_negative_outcome()
        whole = Sample.of(self.design)
        self._samples: dict[tuple[str | None, str | None], Sample] = {(None, None): whole}
        self.mundlak = averaged_terms(self.mundlak, whole.slopes, whole.moments)
        self.twin = self._twin()
        self.notes = (*filter(None, [self.data.attrs.get("notes")]), *on_dynamics(self.design))

    def _require_no_negative_outcome(self) -> None:
        if (negative := self.outcome < 0).any():
            raise DataError(
                f"likelihood='censored' stops the outcome at zero, but "
                f"{self.design.outcome.labels[0]} is negative in "
                f"{self.design.rows.describe(negative)}. Use the share or the quantity itself."
            )

    def _twin(self) -> Twin:
        assert not isinstance(self.mundlak, bool)
        sample = self.sample(self.instruments)
        plain = (self.likelihood, self.scale, self.constants) == ("normal", "common", "free")
        if self.instruments and not plain:
            raise OptionError(
                "The twin of instrumental variables needs the default likelihood=, scale= and "
                "constants=. For another story, change to_pymc(instruments=...), or use hx.Custom."
            )
        options = (self.scale, list(self.mundlak), self.noise, self.likelihood, self.constants)
        stage = FirstStage(sample) if self.instruments else None
        return Twin(sample.design, sample.moments, *options, stage)

    def instrumented(self, instruments: str) -> Self:
        if not isinstance(instruments, str):
            raise OptionError(f"instruments reads like 'price ~ cost', not {instruments!r}.")
        other = copy.copy(self)
        other.instruments = instruments
        other.functions = {**callers_functions(instruments), **(self.functions or {})}
        other.twin = other._twin()  # noqa: SLF001
        return other

    @property
    def formulas(self) -> list[str]:
        return [self.formula, *filter(None, [self.instruments])]

    def options(self) -> dict[str, Any]:
        defaults = {each.name: each.default for each in fields(self) if each.name in SAVED_IF_SET}
        options = super().options()
        return {x: value for x, value in options.items() if defaults.get(x, ...) != value}

    def sample(self, instruments: str | None = None, weights: str | None = None) -> Sample:
        """The rows that have these columns too, and their moments."""
        if (instruments, weights) not in self._samples:
            self.design.rows.require_unchanged()
            functions = dict(self.functions or {})
            if instruments:
                functions |= callers_functions(instruments)
            design = Design(self.formula, self.data, functions, instruments, weights)
            self._samples[instruments, weights] = Sample.of(design)
        return self._samples[instruments, weights]

    def rows_used(self) -> RowsUsed:
        return self.rows_of(self.sample(self.instruments), self.twin.moments.counts > 0)

    def rows_of(self, sample: Sample, used: np.ndarray) -> RowsUsed:
        """``used`` says which of the sample's units a method kept."""
        rows = sample.design.rows
        return rows_of_units(rows.counts, used, rows.dropped, (*self.notes, *rows.notes))

    def outline(self) -> list[str]:
        heading, size = super().outline()
        counts = self.design.rows.counts
        options = [f"{name}={x!r}" for name, x in self.options().items() if name != "formula"]
        return [
            heading,
            f"{size}, {counts.min()} to {counts.max()} rows each",
            f"Story: {', '.join(options)}",
        ]

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        """Weak priors, on the scale of the variation within units."""
        self.sample(self.instruments).require_variation(between=False)
        twin = self.twin
        x = twin.moments.x
        outcome = twin.moments.spread[-1]
        if outcome == 0:
            raise IdentificationError(
                f"{twin.design.outcome.labels[0]} never varies within a unit."
            )
        slope = outcome / twin.moments.spread[x]
        # No least-squares slope can exceed this, however collinear the terms are.
        largest = outcome * np.sqrt(np.diag(np.linalg.inv(twin.moments.pooled_within[x, x])))
        defaults: dict[str, Prior] = {"coef": Normal(0.0, 2.5 * largest)}
        if twin.mundlak:
            between = twin.moments.mean[:, twin.averaged].std(axis=0) * np.sqrt(len(twin.mundlak))
            defaults["mundlak"] = Normal(0.0, np.outer(1 / between, largest))
        defaults["slope_sd"] = HalfNormal(slope if twin.scale == "per_term" else slope.max())
        defaults["noise_sd"] = HalfNormal(2 * outcome)
        if twin.has_level_prior:
            overall = float(self.outcome.std())
            defaults["level"] = Normal(float(self.outcome.mean()), 2.5 * overall)
            defaults["level_sd"] = HalfNormal(2 * overall)
        if twin.likelihood == "student_t":
            defaults["nu"] = LogNormal(np.log(8), 0.8)
        return defaults | (twin.first_stage.default_priors(largest) if twin.first_stage else {})

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        pm = imports.pymc()
        twin = self.twin
        design = twin.design
        with pm.Model(coords=coords_of(twin.layout) | {"unit": design.rows.units}) as model:
            value = parameters(priors, twin.layout)
            later = [*BY_UNIT, "slope_score", "level_score", "first_stage_level"]
            inputs = Inputs(design.rows, design.outcome.labels[0], later)
            unit = inputs.unit()
            matrices = inputs.terms(*filter(None, [design.regressors, design.instruments]))
            terms = matrices[0][:, 1:]

            mean_slopes = value["coef"]
            if twin.mundlak:
                averages = inputs.data("unit_average", twin.averages[:, 1:], "unit", "mean_of")
                mean_slopes = mean_slopes + averages @ value["mundlak"]
            score = pm.Normal("slope_score", dims=("unit", "term"))
            slopes = mean_slopes + value["slope_sd"] * score
            slopes = pm.Deterministic("unit_coef", slopes, dims=("unit", "term"))

            if twin.has_level_prior:
                level = value["level"] + value["level_sd"] * pm.Normal("level_score", dims="unit")
                level = pm.Deterministic("unit_level", level, dims="unit")
            else:
                level = twin.wide_prior(-1).to_pymc("unit_level", ("unit",))

            expected = level[unit]
            if twin.first_stage is not None:
                terms, errors = self._first_stage(value, inputs, unit, *matrices)
                expected += errors @ value["endogeneity"]
            # The centres are frozen, or setting a price would move them too.
            centres = inputs.data("unit_centre", twin.centres, "unit", "term")
            expected += ((terms - centres[unit]) * slopes[unit]).sum(axis=1)

            sd = value["noise_sd"]
            if twin.noise == "proportional":
                sd = sd * inputs.data("unit_noise", np.sqrt(twin.noise_variance), "unit")[unit]
            seen = {"observed": inputs.arranged(design.outcome.evaluate()[:, 0]), "dims": "obs"}
            if twin.likelihood == "censored":
                pm.Censored(inputs.outcome, pm.Normal.dist(expected, sd), 0, None, **seen)
            elif twin.likelihood == "student_t":
                pm.StudentT(inputs.outcome, nu=value["nu"], mu=expected, sigma=sd, **seen)
            else:
                pm.Normal(inputs.outcome, expected, sd, **seen)
        return model

    def _first_stage(
        self,
        value: Mapping[str, Tensor],
        inputs: Inputs,
        unit: Tensor,
        regressors: Tensor,
        instruments: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Observe each endogenous term. Returns the terms as they are drawn, and the errors."""
        pm = imports.pymc()
        twin = self.twin
        stage = twin.first_stage
        assert stage is not None
        moments = twin.moments
        means = moments.mean[:, stage.positions]
        level = twin.wide_prior(stage.positions).to_pymc(
            "first_stage_level", ("unit", "endogenous")
        )
        centres = inputs.data("instrument_centre", moments.mean[:, moments.z], "unit", "instrument")
        fitted = level[unit] + (instruments[:, 1:] - centres[unit]) @ value["first_stage"].T
        terms = regressors[:, 1:]
        drawn: list[Tensor] = []
        errors = []
        for number, position in enumerate(stage.positions):
            expected = fitted[:, number]
            for link, (later, earlier) in enumerate(stage.pairs):
                if later == number:
                    moved = drawn[earlier] - pm.math.constant(means[:, earlier])[unit]
                    expected += value["first_stage_link"][link] * moved
            seen = inputs.arranged(twin.design.matrix[:, 1 + position])
            name = inputs.free_name(f"endogenous_{stage.terms[number]}")
            sd = value["first_stage_sd"][number]
            drawn.append(pm.Normal(name, expected, sd, observed=seen, dims="obs"))
            errors.append(drawn[number] - expected)
            # Setting the column shifts the term, and leaves its error as it is.
            terms = terms[:, position].inc(drawn[number] - seen)
        return terms, pm.math.stack(errors, axis=1)

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        if self.twin.collapses:
            return collapsed_model(self.twin, priors)
        model = self.to_pymc(priors)
        observe_as_data(model)
        return model

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return unit_slopes.free_variables(self.twin, posterior, rng)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        notes = self.sample(self.instruments).on_periods(between=False)
        if self.scale == "common":
            spread = twin.moments.spread[twin.moments.x]
            notes += uneven_scales(spread, twin.slopes, "Or use scale='per_term'.")
        if twin.first_stage is not None:
            notes += twin.first_stage.warnings()
        names = list(twin.layout)
        if twin.collapses:
            return Report(names, names, twin.finished, notes, len(twin.slopes), BY_UNIT)
        return Report([*names, *BY_UNIT], names, twin.finished, notes, twin.centres.size)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        return simulate(self.twin, parameters, self.priors(priors), rng)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return predictive.predictive_statistics(self.twin, data)

    def target(self) -> Target:
        design = self.twin.design
        if not self.twin.has_level_prior:
            return Target.within(design)
        return Target.levels(
            design, Form.CENSORED if self.likelihood == "censored" else Form.LEVELS
        )

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        twin = self.twin if data is None else predictive.held_out(self.twin, data)
        draws = self.twin.unlabel(posterior)
        if twin.collapses:
            return partial(predictive.log_likelihood, twin, draws)
        others = self.twin.pooled(posterior)
        return partial(predictive.integrated_log_likelihood, twin, draws, others)
