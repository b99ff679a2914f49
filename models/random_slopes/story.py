"""The story: its options, its priors and its PyMC model.

slopes_i ~ Normal(coef + mundlak' (unit means - their average), slope_sd^2)
y_it     = level_i + (x_it - unit means)' slopes_i + (c_it - unit means)' common + noise
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from math import prod
from typing import Any, Self

import numpy as np
import xarray as xr

from ...data.errors import DataError, IdentificationError, OptionError, require_choice
from ...data.formulas.design import Design
from ...data.formulas.parsing import callers_functions, functions_in
from ...data.panels.panel import with_units
from ...inference.estimation.statistic import RowsUsed, sandwich_error
from ...inference.families.formula_story import FormulaStory
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation
from ...inference.families.targets import Form, Target
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Given, Layout, shapes_of
from ...inference.posteriors.chosen_priors import coords_of, parameters
from ...inference.posteriors.compiled_models import observe_as_data
from ...inference.posteriors.priors import HalfNormal, LogNormal, Normal, Prior, Priors
from ...inference.posteriors.sampling import Posterior
from ...inference.results.estimates import Estimates
from ...inference.running import imports
from ...inference.running.imports import Tensor
from ...inference.running.run import Run
from . import predictive, unit_slopes
from .collapsed_model import collapsed_model
from .first_stage import FirstStage
from .least_squares import least_squares
from .likelihood import collapse
from .related_slopes import on_bias
from .remarks import on_dynamics, rows_of_units, uneven_scales
from .sample import Sample
from .simulation import simulate
from .twin import BY_UNIT, Twin, averaged_terms
from .variation import LABELS, VARIATION, Variation, slope_ratios

SAVED_IF_SET = ("likelihood", "constants", "instruments", "common", "slope_ratios")


@dataclass(eq=False, repr=False)
class SlopesStory(FormulaStory):
    scale: str = "common"
    mundlak: bool | Sequence[str] = False
    noise: str = "equal"
    likelihood: str = "normal"
    constants: str = "free"
    instruments: str | None = None
    """Of the twin. An estimator has its own."""
    common: str | None = None
    slope_ratios: Sequence[float] | None = None
    """Under ``mundlak="variation"``. They are settled from the first data."""

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, ("common", "per_term"))
        require_choice("noise", self.noise, ("equal", "proportional"))
        require_choice("likelihood", self.likelihood, ("normal", "censored", "student_t"))
        require_choice("constants", self.constants, ("free", "pooled"))
        self.functions = functions_in(self.formulas, self.functions)
        self.data = with_units(self.data, "RandomSlopes")
        self.design = Design(self.formula, self.data, self.functions, common=self.common)
        if self.likelihood == "censored":
            self._require_no_negative_outcome()
        whole = Sample.of(self.design)
        self._samples: dict[tuple[str | None, str | None], Sample] = {(None, None): whole}
        is_variation = isinstance(self.mundlak, str) and self.mundlak == VARIATION
        if not is_variation or VARIATION in whole.slopes:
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
        if self.instruments and (self.common or self.mundlak == VARIATION):
            raise OptionError(
                "The twin of instrumental variables takes neither common= nor mundlak='variation'. "
                "Use fit('fixed_effects', instruments=...), which takes common terms."
            )
        options = (self.scale, list(self.mundlak), self.noise, self.likelihood, self.constants)
        stage = FirstStage(sample) if self.instruments else None
        twin = Twin(sample.design, sample.moments, *options, stage, terms_in_common=sample.common)
        return self._with_variation(twin, sample) if self.mundlak == VARIATION else twin

    def _with_variation(self, twin: Twin, sample: Sample) -> Twin:
        sample.require_variation(between=False)
        twin = replace(twin, mundlak=list(LABELS), variation=Variation.of(sample.moments))
        if self.scale == "per_term" or len(twin.slopes) == 1:
            return twin
        if self.slope_ratios is None or len(self.slope_ratios) != len(twin.slopes):
            standard = 1 / sample.moments.spread[sample.moments.x]
            net = collapse(sample.roughly_net, twin.noise_variance, twin.averages, standard)
            self.slope_ratios = tuple(slope_ratios(net))
        return replace(twin, ratios=np.array(self.slope_ratios))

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
        # A common= that is not text is for the design to refuse.
        common = (
            f"1 ~ {self.common}"
            if isinstance(self.common, str) and "~" not in self.common
            else None
        )
        return [self.formula, *filter(None, [self.instruments, common])]

    @property
    def terms(self) -> list[str]:
        return self.design.own_terms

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
            design = Design(
                self.formula, self.data, functions, instruments, weights, common=self.common
            )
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
        options = [
            f"{name}={x!r}"
            for name, x in self.options().items()
            if name not in ("formula", "slope_ratios")
        ]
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
        sample = self.sample(self.instruments)
        sample.require_variation(between=False)
        twin = self.twin
        x = twin.moments.x
        outcome = twin.moments.spread[-1]
        if outcome == 0:
            raise IdentificationError(
                f"{twin.design.outcome.labels[0]} never varies within a unit."
            )
        slope = outcome / twin.moments.spread[x]
        # No least-squares slope can exceed this, however collinear the terms are.
        within = sample.partialled(between=False).pooled_within
        largest = outcome * np.sqrt(np.diag(np.linalg.inv(within[x, x])))
        defaults: dict[str, Prior] = {"coef": Normal(0.0, 2.5 * largest)}
        if twin.variation is not None:
            defaults["mundlak"] = Normal(0.0, np.tile(largest, (len(twin.mundlak), 1)))
            defaults["centre_error"] = Normal(0.0, len(twin.moments.counts) ** -0.5)
        elif twin.mundlak:
            between = twin.moments.mean[:, twin.averaged].std(axis=0) * np.sqrt(len(twin.mundlak))
            defaults["mundlak"] = Normal(0.0, np.outer(1 / between, largest))
        if twin.common is not None:
            overall = float(self.outcome.std())
            defaults["common"] = twin.common.default_prior(
                overall if self.constants == "pooled" else outcome
            )
        if twin.scale == "per_term":
            defaults["slope_sd"] = HalfNormal(slope)
        else:
            defaults["slope_sd"] = HalfNormal(slope.max() if twin.ratios is None else slope[0])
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
            terms = matrices[0][:, 1 : design.own]

            mean_slopes = twin.sample_mean(value)
            if twin.variation is not None:
                dims = ("unit", "mean_of", "term")
                variation = inputs.data("unit_variation", twin.averages[:, 1:], *dims)
                mean_slopes = mean_slopes + (variation * value["mundlak"]).sum(axis=1)
            elif twin.mundlak:
                averages = inputs.data("unit_average", twin.averages[:, 1:, 0], "unit", "mean_of")
                mean_slopes = mean_slopes + averages @ value["mundlak"]
            slope_sd = value["slope_sd"]
            if twin.ratios is not None:
                slope_sd = slope_sd * inputs.data("slope_ratio", twin.ratios, "term")
            slopes = mean_slopes + slope_sd * pm.Normal("slope_score", dims=("unit", "term"))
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
            if twin.common is not None:
                shared = matrices[0][:, design.own :]
                expected += twin.common.in_pymc(inputs, unit, shared, value["common"])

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
        if self.scale == "common" and twin.variation is None:
            spread = twin.moments.spread[twin.moments.x]
            notes += uneven_scales(spread, twin.slopes, "Or use scale='per_term'.")
        if twin.first_stage is not None:
            notes += twin.first_stage.warnings()
        names = list(twin.layout)
        reported = [name for name in names if name != "centre_error"]
        size = sum(prod(shape) for shape in shapes_of(twin.layout).values())
        if twin.collapses:
            return Report(names, reported, twin.finished, notes, size, BY_UNIT)
        return Report([*names, *BY_UNIT], reported, twin.finished, notes, size + twin.centres.size)

    def completed(self, posterior: Posterior) -> Posterior:
        """Test whether the slopes go with how much their regressors move."""
        twin = self.twin
        is_twin = twin.variation is not None
        if self.instruments or (is_twin and self.likelihood == "censored"):
            return posterior
        sample = self.sample()
        remedy = "Build the model with mundlak='variation', or use fit(penalty='auto')."
        if is_twin:
            remedy = "With many correlated terms the story follows only part of that. Use "
            remedy += "fit(penalty='auto')."
        coef = posterior.draws["coef"]
        estimate = coef.mean(DRAWS).values
        std_error = coef.std(DRAWS).values
        if self.likelihood == "censored":  # its slopes are on another scale than a linear fit's
            within = least_squares(sample.roughly_net, sample.weights, between=False).equations
            estimate = within.solution[1:]
            std_error = sandwich_error(within.influence)[1:]
            remedy = f"That is for a linear fit to the same data. {remedy}"
        return posterior.noting(*on_bias(sample, estimate, std_error, remedy, is_twin))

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
