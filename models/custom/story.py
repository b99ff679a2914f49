"""The story of ``hx.Custom``: whatever the user's function builds."""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import IdentificationError, OptionError, listed
from ...data.notes import FrozenTerm, Note
from ...data.panels.panel import columns, is_partitioned, with_column, with_units
from ...data.warning import collecting_warnings, warn
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.formula_story import outcome_statistics
from ...inference.families.story import Report, Simulation, Story
from ...inference.families.targets import Form, Target
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Given, Layout, given_arrays, labelled, shapes_of
from ...inference.posteriors import derived, evaluating
from ...inference.posteriors.compiled_models import observe_as_data
from ...inference.posteriors.priors import Prior, Priors
from ...inference.posteriors.pymc_priors import as_prior
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.running import imports
from ...inference.running.run import Run
from . import changing, units
from .integrating import unit_log_likelihood
from .reading import Reading

POOLED = Note(
    "No variable belongs to a unit, so a unit's rows count as independent. If units differ in "
    "lasting ways, intervals are too narrow: give each a level of its own."
)


@dataclass(eq=False, repr=False)
class CustomStory(Story):
    can_be_saved = False

    function: Callable[[xr.Dataset], imports.Model]
    data: xr.Dataset
    outcome: str | None = None

    def __post_init__(self) -> None:
        if not callable(self.function) or isinstance(self.function, imports.pymc().Model):
            raise OptionError(
                "The story is a function that builds your model from a panel, so that it can be "
                "built again on other data:\n    def story(panel):\n"
                "        with pm.Model() as model:\n            ...\n        return model"
            )
        if is_partitioned(self.data):
            raise OptionError("hx.Custom needs a panel in memory, not a partitioned one.")
        self.data = with_units(self.data, "Custom").copy(deep=True)
        self.hidden: np.ndarray | None = None
        """Along the panel's rows: those of the units that cross-validation leaves out."""
        self.design = self.reading.design

    def __getstate__(self) -> dict[str, Any]:
        """Another process builds the model for itself."""
        return {name: x for name, x in vars(self).items() if name != "reading"}

    def build(self, data: xr.Dataset | None = None) -> imports.Model:
        """A new model. The function gets a copy of the panel, which it may change."""
        return self.function((self.data if data is None else data).copy(deep=True))

    def _build_again(self) -> imports.Model:
        with collecting_warnings():  # the first build has given them
            model = self.build()
        if model is self.reading.model:
            raise OptionError("The story must build a new pm.Model each time that it is called.")
        return model

    @cached_property
    def reading(self) -> Reading:
        return Reading(self.build(), self.data, self.outcome)

    @cached_property
    def _points(self) -> list[list[np.ndarray]]:
        return units.some_points(self.reading.model, 2)

    @cached_property
    def of_units(self) -> dict[str, units.OfUnits]:
        return units.unit_variables(self.reading, *self._points)

    @cached_property
    def layout(self) -> Layout:
        return units.layout_of(self.reading, self._points[0], self.of_units)

    @property
    def shared(self) -> list[str]:
        """The variables that belong to no unit and no row."""
        return [name for name, dims in self.layout.items() if not {"unit", "obs"} & dims.keys()]

    @property
    def latent_dims(self) -> tuple[str, ...]:  # type: ignore[override]
        model = self.reading.model
        return tuple(derived.dims_of(model, model[x])[own.axis] for x, own in self.of_units.items())

    @property
    def description(self) -> str:
        name = getattr(self.function, "__name__", "").strip("<>") or "your function"
        return f"{self.design.outcome.labels[0]}, from the PyMC model of {name}"

    def rows_used(self) -> RowsUsed:
        rows = self.design.rows
        left = self.data.sizes["obs"] - len(rows)
        dropped = {"the story leaves them out": left} if left else {}
        notes = tuple(filter(None, [self.data.attrs.get("notes")]))
        return RowsUsed(len(rows), len(rows.units), dropped, notes)

    def outline(self) -> list[str]:
        exposed = dict.fromkeys(slot.column for slot in self.reading.exposed)
        lines = [*super().outline(), f"Effects can move: {listed(exposed) or 'nothing'}"]
        return lines + ([f"Each unit has its own {listed(self.of_units)}"] if self.of_units else [])

    @cached_property
    def _priors(self) -> dict[str, Prior]:
        found = {}
        for variable in self.reading.model.free_RVs:
            if variable.name in self.shared:
                with suppress(OptionError):  # it depends on other variables, or has no plain form
                    found[variable.name] = as_prior(variable)
        return {name: prior for name, prior in found.items() if prior is not None}

    def default_priors(self) -> dict[str, Prior]:
        """Those of the shared variables that depend on no other."""
        return dict(self._priors)

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        model = self._build_again()
        others = {name: x for name, x in priors.items() if x != self._priors[name]}
        return changing.with_priors(model, others, shapes_of(self.layout)) if others else model

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        model = self.to_pymc(priors)
        observe_as_data(model)
        if self.hidden is not None:
            name = self.reading.outcome.variable.name
            changing.hide_rows(model, name, self.hidden[self.reading.positions])
        return model

    def on_part(self, rows: np.ndarray) -> Self:
        part = copy.copy(self)
        part.hidden = ~rows
        return part

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        layout = self.layout

        def finish(draws: xr.Dataset) -> xr.Dataset:
            return labelled({name: draws[name].values for name in layout}, layout, DRAWS)

        size = sum(int(np.prod(shape)) for shape in shapes_of(layout).values())
        is_pooled = self.design.rows.counts.max() > 1 and not self.of_units
        notes = [POOLED] if is_pooled else []
        return Report(list(layout), self.shared or list(layout), finish, notes, size)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        chosen = self.priors(priors)
        reading = self.reading
        model = reading.model if chosen == self._priors else self.to_pymc(chosen)
        free = {each.name: self.layout[each.name] for each in reading.model.free_RVs}
        given = given_arrays(parameters, free, list(self.layout.keys() - free))
        observed = list(dict.fromkeys(slot.variable.name for slot in reading.observed))
        side = [each for each in model.observed_RVs if each.name not in observed]
        if drawn := [
            x.name for x in evaluating.sources(side, model.free_RVs) if x.name not in given
        ]:
            message = (
                f"{listed(each.name for each in side)} is no column of the panel, so it is not "
                f"simulated, and the draw of {listed(drawn)} ignores it. Write it as a prior."
            )
            warn(FrozenTerm(message))
        names = [*self.layout, *observed]
        try:
            found = derived.forward_draws(model, names, given, 1, rng)
        except IdentificationError as error:
            raise OptionError(f"The story cannot be simulated. {error}") from error
        data = self.data
        for slot in reading.observed:
            data = self._with_column(
                data, slot.column, slot.form, slot.of(found[slot.variable.name][0])
            )
        return Simulation(data, labelled({x: found[x][0] for x in self.layout}, self.layout))

    def _with_column(self, data: xr.Dataset, name: str, form: str, drawn: np.ndarray) -> xr.Dataset:
        if form == "codes":
            raise OptionError(f"simulate cannot turn codes back into the labels of {name}.")
        values = np.exp(drawn) if form == "log" else drawn
        whole = columns(data)[name].values
        whole = whole.astype(np.result_type(whole, values))
        whole[self.reading.positions] = values
        return with_column(data, name, whole)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return outcome_statistics(self.design.on(data.isel(obs=self.reading.positions)))

    def target(self) -> Target:
        reading = self.reading
        variable = reading.outcome.variable
        is_censored = isinstance(variable.owner.op, imports.pymc().Censored.rv_type)
        target = Target.levels(self.design, Form.CENSORED if is_censored else Form.LEVELS)
        beside = [
            x.column for x in reading.observed if x.variable is variable and x.place is not None
        ]
        if len(beside) > 1:
            return replace(target, given=f"that it predicts {listed(beside, 40)} together")
        return target

    def units_in(self, data: xr.Dataset | None) -> np.ndarray:
        """The numbers of the model's units that these rows are of."""
        every = pd.Index(self.design.rows.units)
        return np.flatnonzero(every.isin(every if data is None else data["unit"].values))

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        """``data`` are among the story's own rows: those that ``on_part`` left out."""
        reading = self.reading
        priors = self.priors_of(posterior)
        if priors != self._priors:  # another prior may bring another transform
            reading = Reading(self.to_pymc(priors), self.data, self.outcome)
        table = unit_log_likelihood(reading, self.of_units, pooled_draws(posterior))
        return table[self.units_in(data)].__getitem__
