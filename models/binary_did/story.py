"""The story. A unit has the outcome when its threshold is below its special regressor.

    threshold before = B + index_before' covariates
    threshold after  = B + index_after' covariates + V + treated * (shift + tilt (B - mean B) + E)

B is normal, or a mixture of two normals, in each arm. V and E are normal. Within a component the
two outcomes are a bivariate probit. Everything is in standard deviations of the special regressor.
"""

import copy
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import OptionError, TooLargeError, counted, is_number, require_choice
from ...data.formulas.parsing import Functions, functions_in, quoted, right_side
from ...data.limits import require_memory
from ...data.notes import Note
from ...data.panels.panel import columns, require_panel
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.effects import over_draws
from ...inference.families.inputs import Inputs
from ...inference.families.story import Report, Simulation, Story
from ...inference.families.targets import Form, Target
from ...inference.labelled.flat import DRAWS, pooled_chains, unflatten
from ...inference.labelled.parameters import Given, Layout, given_arrays, labelled
from ...inference.posteriors.chosen_priors import coords_of, scored_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.results.record import Effect
from ...inference.running import imports
from ...inference.running.run import Run
from ..welfare.effects import By, Quantiles
from .fitting import Fit
from .probits import TINY, both_below
from .questions import Question, cells_of
from .twin import Twin, Values, components, predictive_statistics
from .units import Names, Units, two_periods

MOST_POINTS = 10_000


@dataclass(eq=False, repr=False)
class TreatmentStory(Story):
    needs_proper_priors = True

    data: xr.Dataset
    outcome: str
    treated: str
    special: str
    periods: Any = None
    sign: int | str = "auto"
    at: Any = None
    given: By = None
    index: str | Sequence[str] | None = None
    instrument: str | None = None
    latent: str = "normal"
    functions: Functions | None = None

    def __post_init__(self) -> None:
        require_panel(self.data, "BinaryDiD")
        require_choice("latent", self.latent, ("normal", "mixture"))
        if not (self.sign == "auto" or (is_number(self.sign) and self.sign in (1, -1))):
            raise OptionError(f"sign must be 1, -1 or 'auto', not {self.sign!r}.")
        if not isinstance(self.given, str | Quantiles | None):
            raise OptionError("given names one column of categories, or is hx.Quantiles(column).")
        self.periods = two_periods(self.data, self.periods)
        self.index = self._as_terms(self.index)
        self.instrument = self._as_terms(self.instrument)
        self.functions = functions_in(self.formulas, self.functions)
        self.data = self.data.copy(deep=True)
        self.names = Names(
            self.outcome, self.treated, self.special, self.periods, self.index, self.instrument
        )
        self.units = Units.of(self.data, self.names, self.functions)
        self.notes = self.units.notes()
        self.cells, self.cell_names = cells_of(self.units, self.given)
        self.at = self._points()
        self._weighted: dict[str, Self] = {}

    def weighted(self, column: str | None) -> Self:
        """For a fit: the units that have a positive weight in this column, with the same points."""
        if column is None:
            return self
        if column not in self._weighted:
            names = self.names._replace(weights=column)
            units = Units.of(self.data, names, self.functions or {})
            other = self._weighted[column] = self.with_units(units)
            other.notes = units.notes(known=self.units)
        return self._weighted[column]

    def with_units(self, units: Units) -> Self:
        other = copy.copy(self)
        for cached in ("direction", "twin"):
            vars(other).pop(cached, None)
        other.units = units
        other.cells, other.cell_names = cells_of(units, self.given)
        return other

    def _as_terms(self, given: str | Sequence[str] | None) -> str | None:
        text = right_side(given)
        return quoted(text) if text and text in columns(self.data) else text

    def _points(self) -> np.ndarray:
        at = self.at
        if at is None:
            low, high = np.quantile(self.units.special[self.units.treated, 1], [0.05, 0.95])
            at = np.linspace(low, high, 19)
        if isinstance(at, Sized) and len(at) > MOST_POINTS:
            raise TooLargeError(f"at= has {len(at):,} values, and the limit is {MOST_POINTS:,}.")
        points = np.ravel(at).tolist()
        if not points or not all(map(is_number, points)):
            raise OptionError(f"at must be values of {self.special}, not {at!r}.")
        distinct = np.unique(np.array(points, dtype=float))
        what = f"{len(distinct):,} values of at= for {len(self.units):,} units"
        require_memory(6 * len(distinct) * len(self.units), what, "Give fewer.")
        return distinct

    def on(self, data: xr.Dataset) -> Self:
        """With the same sign and points."""
        return replace(self, data=data, sign=self.direction)

    @cached_property
    def direction(self) -> int:
        """The sign as declared; or that of the special regressor in a linear model."""
        if self.sign != "auto":
            return int(self.sign)
        one_cell = np.zeros(len(self.units), dtype=int)
        found = Fit.of(self.units, 1, one_cell, ["all"], "linear", 1.0)
        return 1 if found.estimators[0].coef[0, 1] > 0 else -1

    @cached_property
    def twin(self) -> Twin:
        if self.given is not None:
            raise OptionError("The twin takes covariates through index=, not given=.")
        if self.units.reads(self.treated):
            raise OptionError(
                f"The twin would hold {self.treated} fixed in index=, and so count part of the "
                "treatment's effect as a covariate's. Leave it out, or use fit()."
            )
        return Twin.of(self.units, self.latent == "mixture", self.direction)

    def question(self, effect: Effect | None = None) -> Question:
        """Without an effect, it asks for ``att`` and ``catt``."""
        return Question.of(effect, self.units, self.at, self.names)

    @property
    def description(self) -> str:
        return self.question().description

    @property
    def formulas(self) -> list[str]:
        return [f"1 ~ {self.index or 1} + {self.instrument or 1}"]

    def rows_used(self) -> RowsUsed:
        notes = self.notes
        if self.sign == "auto":
            way = "raises" if self.direction > 0 else "lowers"
            notes += (
                f"The data say that {self.special} {way} the chance of the outcome "
                f"(sign={self.direction}).",
            )
        return RowsUsed(2 * len(self.units), len(self.units), self.units.dropped, notes)

    def outline(self) -> list[str]:
        treated = int(self.units.treated.sum())
        return [
            f"{self.outcome} from {' to '.join(map(label, self.periods))}, by {self.special}",
            f"{treated:,} treated and {counted(len(self.units) - treated, 'control')}",
            f"Priors are in standard deviations of {self.special}.",
        ]

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        every: dict[str, Prior] = {
            "threshold": Normal(0.0, 1.5),
            "log_threshold_sd": Normal(-0.3, 0.8),
            "trend": Normal(0.0, 0.8),
            "trend_sd": HalfNormal(0.8),
            "shift": Normal(0.0, 0.8),
            "tilt": Normal(0.0, 0.4),
            "shift_sd": HalfNormal(0.6),
            "gap": HalfNormal(2.0),
            "log_odds": Normal(0.0, 1.0),
            "log_sd_ratio": Normal(0.0, 0.6),
            "index": Normal(0.0, 1.0),
        }
        return {name: every[name] for name in self.layout}

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """A unit's two outcomes are observed as one number: twice the first, plus the second."""
        pt = imports.tensor()
        pm = imports.pymc()
        twin = self.twin
        units = self.units
        with pm.Model(coords=coords_of(twin.layout) | {"unit": units.labels}) as model:
            value = scored_parameters(priors, twin.layout)
            inputs = Inputs(units.design.rows, self.outcome)
            # The arm says who a unit is, and stays as it is when the treatment is set.
            arm = inputs.data("arm_index", units.treated.astype(int), "unit")
            treated = inputs.data(self.treated, units.treated.astype(float), "unit")[:, None]
            index = self._index(value, inputs)

            # Each is (units, components of the threshold before).
            weight, mean, sd = (each[arm] for each in components(value, pt)[:3])
            tilt = treated * value["tilt"]
            away = mean - value["threshold"][arm][:, None]
            later_mean = mean + value["trend"] + treated * value["shift"] + tilt * away
            later_sd = pt.sqrt(
                ((1 + tilt) * sd) ** 2 + value["trend_sd"] ** 2 + treated * value["shift_sd"] ** 2
            )
            before = (index[:, :1] - mean) / sd
            after = (index[:, 1:] - later_mean) / later_sd

            def cdf(x: imports.Tensor) -> imports.Tensor:
                return pt.erfc(-x / np.sqrt(2)) / 2

            both = both_below(before, after, (1 + tilt) * sd / later_sd, pt, cdf)
            only_before = cdf(before) - both
            only_after = cdf(after) - both
            pairs = pt.stack([cdf(-before) - only_after, only_after, only_before, both], axis=-1)
            chances = (weight[..., None] * pt.maximum(pairs, TINY)).sum(axis=1)
            chances /= chances.sum(axis=1, keepdims=True)
            observed = (units.outcome @ [2, 1]).astype(int)
            pm.Categorical(inputs.outcome, chances, observed=observed, dims="unit")
        return model

    def _index(self, value: Values, inputs: Inputs) -> imports.Tensor:
        """(units, periods): the special regressor less the covariates' part."""
        twin = self.twin
        design = self.units.design
        rows = inputs.places(self.units.rows)
        special, terms = inputs.terms(design.outcome, design.regressors)
        index = twin.standard(special[:, 0][rows])
        if "index" not in value:
            return index
        count = self.units.covariates.shape[-1]
        centre, spread = (each[..., :count] for each in twin.moments)
        covariates = (terms[:, len(design.terms) - count :][rows] - centre) / spread
        # The control variables stand for what is unobserved, so no intervention moves them.
        every = imports.tensor().concatenate([covariates, twin.terms[..., count:]], axis=-1)
        return index - (every * value["index"]).sum(axis=-1)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        def finish(value: Values) -> xr.Dataset:
            arrays = {name: np.asarray(value[name]) for name in priors}
            parameters = labelled(arrays, self.layout, DRAWS)
            return self.answers(self.question(), parameters).merge(parameters)

        notes = []
        if self.twin.first_stage.size:
            message = (
                "The twin takes the control variables as known, so its intervals are too narrow."
            )
            notes.append(Note(message))
        return Report(list(priors), ["att", "catt"], finish, notes)

    def answers(
        self,
        question: Question,
        parameters: xr.Dataset,
        seed: int | None = None,
        units: Units | None = None,
    ) -> xr.Dataset:
        """For each draw. With a seed, the treated have Dirichlet weights. ``units`` are the
        story's own, with survey weights."""
        twin = self.twin if units is None else self.twin.on(units)
        arrays = pooled_chains(parameters[list(twin.layout)])

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return twin.answer(question, {name: x[draw] for name, x in arrays.items()}, weights)

        return over_draws(parameters.sizes, question.like, int(self.units.treated.sum()), seed, at)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        twin = self.twin
        question = self.question()
        value = {name: x.draw(rng, twin.shapes[name]) for name, x in self.priors(priors).items()}
        value |= given_arrays(parameters, twin.layout, ["att", "catt"])
        effects = twin.answer(question, value, np.ones(self.units.treated.sum()))
        truth = unflatten(effects, question.like).merge(labelled(value, twin.layout))
        return Simulation(twin.simulate(value, self.outcome, rng), truth)

    def _units_of(self, data: xr.Dataset | None) -> Units:
        if data is None:
            return self.units
        return Units.of(data, self.names, self.functions or {}, self.units)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        units = self._units_of(data)
        return units.outcome.ravel(), predictive_statistics(units)

    def target(self) -> Target:
        units = self.units
        outcome = xr.DataArray(units.outcome, {"unit": ("obs", units.labels)}, ("obs", "period"))
        leak = None
        if units.reads(self.outcome):
            leak = f"index= reads {self.outcome}, which is to be predicted. Leave it out."
        return Target(Form.LEVELS, outcome, given="each unit's treatment", leak=leak)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        twin = self.twin.on(self._units_of(data))
        pooled = pooled_draws(posterior)
        draws = [{x: pooled[x][n] for x in twin.layout} for n in range(len(pooled["trend"]))]
        return lambda units: np.log([twin.chances_of_data(value, units) for value in draws]).T
