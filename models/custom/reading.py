"""Which of a PyMC model's data and observed variables are which columns of the panel."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import DataError, OptionError, listed
from ...data.formulas.design import Design
from ...data.formulas.parsing import quoted
from ...data.panels.panel import ROLES, columns, role_name
from ...inference.families.inputs import SUFFIX
from ...inference.posteriors import evaluating
from ...inference.running import imports
from ...inference.running.imports import Tensor


@dataclass(frozen=True, eq=False)
class Slot:
    """A column of the panel within a variable of the model."""

    variable: Tensor
    place: int | None
    """Along the variable's second axis, if it has one."""
    column: str
    form: str
    """It holds the column's "level", its "log", or "codes" for its labels."""

    def of(self, values: Tensor) -> Tensor:
        return values if self.place is None else values[:, self.place]


def values_line(data: xr.Dataset, column: str) -> str:
    """How a story's function would get at a column."""
    for good in data["good"].values if "good" in data.dims else ():
        stem = column.removesuffix(f"_{good}")
        if stem != column and stem in data:
            return f'panel["{stem}"].sel(good="{good}").values'
    return f'panel["{column}"].values'


class Reading:
    """``data`` are the panel's rows that the model has. ``design`` is of the outcome on the raw
    columns that the model exposes, and lets the shared economics pose its questions."""

    def __init__(self, model: imports.Model, panel: xr.Dataset, outcome: str | None) -> None:
        self.model = model
        _require_usable(model, panel)
        self.positions = _rows_of(model, panel)
        self.data = panel.isel(obs=self.positions)
        self._columns = columns(self.data)
        seen = evaluating.values([model.rvs_to_values[each] for each in model.observed_RVs])
        pairs = zip(model.observed_RVs, seen, strict=True)
        self.observed = [slot for pair in pairs for slot in self._slots(*pair)]
        self.outcome = self._outcome(outcome)
        own = {slot.column for slot in self.observed if slot.variable is self.outcome.variable}
        exposed = (slot for x in model.data_vars for slot in self._slots(x, x.get_value()))
        self.exposed = [slot for slot in exposed if slot.column not in own]
        self.design = Design(self._formula(), self.data)

    def _slots(self, variable: Tensor, values: np.ndarray) -> list[Slot]:
        """By its name if that is a column's, and otherwise by its values."""
        if values.ndim not in (1, 2) or len(values) != len(self.positions):
            return []
        identifiers = {*ROLES, *(role_name(self.data, role) for role in ROLES)}
        names = [variable.name, variable.name.removesuffix(SUFFIX)]
        found = []
        for place in [None] if values.ndim == 1 else range(values.shape[1]):
            own = values if place is None else values[:, place]
            named = [name for name in names if name in self._columns and place is None]
            others = [x for x in self._columns if x not in identifiers] if np.ptp(own) else []
            others.sort(key=lambda name: not name.startswith(variable.name))
            for name in [*named, *others]:
                form = _form(self._columns[name].values, own, is_named=name in named)
                if form and name not in {"unit", role_name(self.data, "unit")}:
                    found.append(Slot(variable, place, self._columns.spelling(name) or name, form))
                    break
        return found

    def _outcome(self, asked: str | None) -> Slot:
        candidates = [slot for slot in self.observed if slot.form != "codes"]
        if not candidates:
            names = listed(each.name for each in self.model.observed_RVs)
            raise DataError(
                f"The model observes {names}, which is neither a column of the panel nor the "
                "logarithm of one. Observe a column whole, with its rows in the panel's order:\n"
                f"    {_observing_line(self.data)}\n"
                "Make any other outcome a column first, and drop rows before you pass the panel."
            )
        names = listed(slot.column for slot in candidates)
        if asked is None and len(candidates) > 1:
            raise OptionError(f"The model observes {names}. Say which effects are about: outcome=.")
        chosen = [slot for slot in candidates if asked in (None, slot.column)]
        if not chosen:
            raise OptionError(f"outcome={asked!r} is not among what the model observes: {names}.")
        return chosen[0]

    def _formula(self) -> str:
        left = quoted(self.outcome.column)
        terms = [
            f"C({quoted(slot.column)})" if slot.form == "codes" else quoted(slot.column)
            for slot in self.exposed
        ]
        right = " + ".join(dict.fromkeys(terms)) or "1"
        return f"log({left}) ~ {right}" if self.outcome.form == "log" else f"{left} ~ {right}"

    @cached_property
    def unit(self) -> np.ndarray:
        """The number of each row's unit, in the model's order of rows."""
        rows = self.design.rows
        return rows.unit[np.argsort(rows.positions)]

    def given_the_data(self, outputs: list[Tensor]) -> list[Tensor]:
        """With every observed variable that they read at its observed value."""
        model = self.model
        seen = {x: x.type.filter_variable(model.rvs_to_values[x]) for x in model.observed_RVs}
        return imports.pytensor().graph.graph_replace(outputs, seen, strict=False)

    @cached_property
    def row_log_density(self) -> Tensor:
        """Of the outcome's variable, as a function of the free ones."""
        variable = self.outcome.variable
        seen = self.model.rvs_to_values[variable]
        density = imports.pymc().logp(variable, seen, warn_rvs=False)
        return self.given_the_data([density.sum(axis=tuple(range(1, density.ndim)))])[0]


def _form(column: np.ndarray, values: np.ndarray, is_named: bool) -> str | None:
    if column.dtype.kind not in "biuf":
        pairs = (
            pd.DataFrame({"label": column, "code": values}).drop_duplicates() if is_named else None
        )
        return "codes" if pairs is not None and pairs["label"].is_unique else None
    numbers = column.astype(float)
    if np.allclose(values, numbers, rtol=1e-6, atol=0):
        return "level"
    if numbers.min() > 0 and np.allclose(values, np.log(numbers), rtol=1e-6, atol=1e-6):
        return "log"
    return None


def _observing_line(panel: xr.Dataset) -> str:
    names = [name for name, each in columns(panel).items() if each.dtype.kind in "iuf"]
    likely = [name for name in names if name.startswith(("share", "quantity"))]
    name = (likely or names or ["quantity"])[0]
    return f'pm.Normal("{name}", mean, noise_sd, observed={values_line(panel, name)})'


def _require_usable(model: imports.Model, panel: xr.Dataset) -> None:
    if not isinstance(model, imports.pymc().Model):
        raise OptionError(
            f"The story must return its pm.Model, not {type(model).__name__}. End it with:\n"
            "    return model"
        )
    if not model.observed_RVs:
        raise OptionError(
            f"The story has no observed outcome. Add a line such as:\n    {_observing_line(panel)}"
        )
    if gaps := [x.name for x in model.free_RVs if x.name.endswith("_unobserved")]:
        name = gaps[0].removesuffix("_unobserved")
        raise DataError(f"{name} has missing values. Drop those rows before you pass the panel.")
    if discrete := [x.name for x in model.free_RVs if not x.dtype.startswith("float")]:
        raise OptionError(
            f"NUTS cannot sample the discrete {listed(discrete)}. Sum it out, with pm.Mixture or "
            "pymc_extras.marginalize."
        )
    if not model.free_RVs:
        raise OptionError("The story has no parameter. Give one a prior: pm.Normal('slope', 0, 1).")


def _rows_of(model: imports.Model, panel: xr.Dataset) -> np.ndarray:
    """All of the panel's, unless ``obs`` is labelled by the positions of fewer."""
    size = panel.sizes["obs"]
    labels = np.asarray(model.coords.get("obs") or ())
    are_positions = labels.dtype.kind in "iu" and np.all((labels >= 0) & (labels < size))
    return labels if are_positions and len(labels) < size else np.arange(size)
