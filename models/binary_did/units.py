"""One record for each unit that is seen in both periods, and the first stage of a control
function."""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.dates import as_periods
from ...data.columns.periods import label
from ...data.errors import (
    DataError,
    IdentificationError,
    OptionError,
    counted,
    listed,
    require_columns,
)
from ...data.formulas.design import Design
from ...data.formulas.parsing import Functions, Use, quoted
from ...data.limits import require_memory
from ...data.notes import DroppedRows
from ...data.panels.panel import columns, describe_row, describe_rows, role_name
from ...data.warning import collecting_warnings, warn
from ...inference.estimation.first_stage import first_stage_f
from ..welfare.following import Movement, follow
from .probits import least_squares, least_squares_influence

DEGREE = 3
"""Of the first stage's polynomial in each instrument."""
LEAST_VALUES = 5
INCOMPLETE = "the unit lacks a period or a value"
ELSEWHERE = "in other periods"
WORDS = {"no": 0, "false": 0, "0": 0, "0.0": 0, "yes": 1, "true": 1, "1": 1, "1.0": 1}


class Names(NamedTuple):
    """The columns and periods that the user named. ``covariates`` and ``instrument`` are a
    formula's right side."""

    outcome: str
    treated: str
    special: str
    periods: np.ndarray
    covariates: str | None
    instrument: str | None
    weights: str | None = None


def two_periods(panel: xr.Dataset, given: Sequence[Any] | None) -> np.ndarray:
    """The periods before and after, as the panel writes them."""
    if "time" not in panel.coords:
        raise DataError("BinaryDiD needs periods. Pass time= to hx.panel.")
    every = pd.factorize(panel["time"].values, sort=True)[1]
    if given is None and len(every) == 2:
        if every.dtype.kind in "OU":  # "after" sorts before "before"
            raise OptionError(f"Say which of {listed(every)} comes first: periods=(before, after).")
        return every
    if isinstance(given, Mapping | pd.Series) and set(given.keys()) == {"before", "after"}:
        given = [given["before"], given["after"]]
    if given is None or isinstance(given, str | Mapping | Set) or len(given) != 2:
        raise OptionError(
            f"Name two periods=(before, after) among: {listed(map(label, every), 24)}."
        )
    written = pd.Series([pd.Timestamp(x) if isinstance(x, np.datetime64) else x for x in given])
    places = pd.Index(every).get_indexer(written)
    if every.dtype.kind != "O" and (places.min() < 0 or every.dtype.kind == "M"):
        with collecting_warnings():  # the panel has given them
            wanted = as_periods(written, role_name(panel, "time")).values
        places = pd.Index(every).get_indexer(wanted)
    if places.min() < 0 or places[0] == places[1]:
        raise OptionError(f"periods must be two of: {listed(map(label, every), 24)}.")
    if every.dtype.kind not in "OU" and places[0] > places[1]:
        raise OptionError("Give the periods in order of time: (before, after).")
    return every[places]


def _binary(panel: xr.Dataset, name: str, positions: np.ndarray, role: str) -> np.ndarray:
    variable = columns(panel)[name]
    values = variable.values[positions]
    if values.dtype.kind in "OU":
        known = dict(zip(*(variable.attrs.get(x, ()) for x in ("levels", "codes")), strict=False))
        present = [x for x in pd.unique(values.ravel()) if not pd.isna(x)]
        if any(known.get(x) not in (0, 1) for x in present):
            known = {x: WORDS[str(x).lower()] for x in present if str(x).lower() in WORDS}
        values = np.vectorize(lambda x: known.get(x, x), otypes=[object])(values)
    wrong = ~(
        pd.isna(values) | pd.Series(values.ravel()).isin([0, 1]).to_numpy().reshape(values.shape)
    )
    if wrong.any():
        raise DataError(
            f"The {role} {name} must be 0 or 1, True or False, or yes or no, but is "
            f"{values[wrong][0]!r} in "
            f"{describe_rows(panel, positions[wrong])}. Make it so, as with ({name} > 0)."
        )
    return values.astype(float)


@dataclass(frozen=True, eq=False)
class Units:
    """Arrays are by unit, and then by period."""

    design: Design
    rows: np.ndarray
    """Of the design."""
    outcome: np.ndarray
    treated: np.ndarray
    dropped: dict[str, int]
    weights: np.ndarray
    """Survey weights, which average one."""

    @classmethod
    def of(
        cls,
        panel: xr.Dataset,
        names: Names,
        functions: Functions,
        like: "Units | None" = None,
    ) -> "Units":
        """``like`` lends its columns, as to held-out units, which are not checked."""
        require_columns([names.outcome, names.treated, names.special], columns(panel))
        formula = f"{quoted(names.special)} ~ {names.covariates or 1}"
        with collecting_warnings():  # other periods' gaps are no loss; ours are counted below
            design = (
                like.design.on(panel)
                if like
                else Design(
                    formula, panel, functions, weights=names.weights, extra=names.instrument
                )
            )
        time = panel["time"].values
        rows = np.full((len(design.rows.units), 2), -1)
        for side, period in enumerate(names.periods):
            there = np.flatnonzero(time[design.rows.positions] == period)
            rows[design.rows.unit[there], side] = there
        rows = rows[rows.min(axis=1) >= 0]
        positions = design.rows.positions[rows]
        outcome, treated = (
            _binary(panel, getattr(names, role), positions, role) for role in ("outcome", "treated")
        )
        whole = ~np.isnan(outcome + treated).any(axis=1)
        if np.any(varies := whole & (treated[:, 0] != treated[:, 1])):
            raise DataError(
                f"{names.treated} changes within "
                f"{counted(int(varies.sum()), role_name(panel, 'unit'))} "
                f"(first: {describe_row(panel, positions[varies][0, 1])}). It must mark "
                "the treated "
                "arm in both periods, not only once the treatment has begun."
            )
        in_periods = np.isin(time, names.periods)
        dropped = {ELSEWHERE: int(np.sum(~in_periods))}
        if names.weights:
            weightless = design.rows.columns[names.weights].values[in_periods] == 0
            dropped[f"{names.weights} is zero"] = int(weightless.sum())
        dropped[INCOMPLETE] = len(time) - sum(dropped.values()) - 2 * int(whole.sum())
        weights = design.rows.weights[design.rows.unit[rows[whole, 0]]]
        units = cls(
            design,
            rows[whole],
            outcome[whole],
            treated[whole, 0] == 1,
            {k: n for k, n in dropped.items() if n},
            weights / weights.mean() if len(weights) else weights,
        )
        if like is None:
            units._require_arms(names)
            units._require_exogenous(names)
        return units

    def _require_arms(self, names: Names) -> None:
        for arm, inside in {"treated": self.treated, "control": ~self.treated}.items():
            if not inside.any():
                raise DataError(
                    f"The {arm} arm is empty: no unit with {names.treated} = "
                    f"{int(arm == 'treated')} "
                    "has all its values in both periods."
                )
            if (
                values := min(len(np.unique(each)) for each in self.special[inside].T)
            ) < LEAST_VALUES:
                raise IdentificationError(
                    f"{names.special} has too little support: "
                    f"{counted(values, 'value')} in a period of "
                    f"the {arm} arm. A special regressor must vary widely between units."
                )

    def _require_exogenous(self, names: Names) -> None:
        """The first stage takes every covariate and instrument as exogenous."""
        if self.design.extra is None:
            return
        moving = {self.design.outcome.uses[0], *map(Use, self.with_special.columns)}
        for role, side in {
            "index": self.design.regressors,
            "instrument": self.design.extra,
        }.items():
            if terms := [part.text for part in side.expressions if moving & set(part.uses)]:
                raise IdentificationError(
                    f"{names.special} is instrumented, so {listed(dict.fromkeys(terms))} in "
                    f"{role}= is endogenous too. Leave it out."
                )

    def reads(self, column: str) -> bool:
        """Whether the index does."""
        return any(use.column == column for use in self.design.regressors.uses)

    @cached_property
    def with_special(self) -> Movement:
        """The covariates that move with the special regressor, as terms or as stored columns."""
        terms = self.design.regressors.on(self.design.rows)
        return follow(self.design, [self.design.outcome.uses[0].column], terms)

    def covariates_moved(self, at: np.ndarray) -> np.ndarray | None:
        """(points, treated, covariates): what the second period's covariates gain when the special
        regressor moves to each point. None if they do not read it."""
        special = self.design.outcome.uses[0]
        positions = self.with_special.positions
        if not positions:
            return None
        rows = self.design.rows
        later = self.rows[self.treated, 1]
        shape = (len(at), len(later), len(self.design.terms))
        require_memory(prod(shape), f"{len(at):,} values of at=", "Give fewer.")
        gains = np.zeros(shape)
        for gain, point in zip(gains, at, strict=True):
            values = rows.columns[special.column].values.astype(float)
            values[rows.positions[later]] = point
            moved = self.with_special.rebuild({special.column: values})
            gain[:, positions] = (moved - self.design.matrix[:, positions])[later]
        return gains[..., self.design.terms[0] == "Intercept" :]

    def __len__(self) -> int:
        return len(self.treated)

    def notes(self, known: "Units | None" = None) -> tuple[str, ...]:
        """It warns of dropped rows, unless it has done so for the ``known`` units."""
        notes = list(filter(None, [self.design.rows.data.attrs.get("notes")]))
        for reason, count in self.dropped.items():
            if reason == ELSEWHERE:
                continue
            which = f"where {reason}"
            if reason == INCOMPLETE:
                which = "of units that lack one of the two periods, or a value in it"
            note = DroppedRows(f"Dropped {counted(count, 'row')} {which}.", count, reason)
            is_known = known is not None and known.dropped.get(reason) == count
            notes.append(note if is_known else warn(note))
        return tuple(notes)

    @property
    def positions(self) -> np.ndarray:
        """(units, periods): where the rows are in the panel."""
        return self.design.rows.positions[self.rows]

    @property
    def labels(self) -> np.ndarray:
        return self.design.rows.units[self.design.rows.unit[self.rows[:, 0]]]

    @cached_property
    def special(self) -> np.ndarray:
        return self.design.outcome.evaluate()[self.rows, 0]

    @cached_property
    def covariates(self) -> np.ndarray:
        return self.design.matrix[self.rows][..., self.design.terms[0] == "Intercept" :]

    def weighted_by(self, column: str) -> "Units":
        """For a posterior: the same units, even those whose weight is zero."""
        rows = self.design.rows
        weights = rows.unit_weights(column)[rows.unit[self.rows[:, 0]]]
        for arm, inside in {"treated": self.treated, "control": ~self.treated}.items():
            if not weights[inside].any():
                raise DataError(f"The weight {column} is zero in the whole {arm} arm.")
        return replace(self, weights=weights / weights.mean())

    def treated_mean(self, values: np.ndarray) -> np.ndarray:
        """Along the first axis, under the survey weights."""
        weights = self.weights[self.treated]
        return np.tensordot(weights, values[self.treated], 1) / weights.sum()

    def first(self, name: str) -> np.ndarray:
        """A column in the first period, before the treatment could move it."""
        require_columns([name], self.design.rows.columns)
        return self.design.rows.columns[name].values[self.design.rows.positions[self.rows[:, 0]]]

    @cached_property
    def stage(self) -> np.ndarray:
        """(units, periods, regressors), with the instruments' last; none without an instrument."""
        if self.design.extra is None:
            return np.empty((len(self), 2, 0))
        outside = self.design.extra.evaluate()[self.rows][..., 1:]
        spread = outside.std(axis=0)
        if not spread.all():
            raise IdentificationError("Some instrument is the same for all units in a period.")
        scores = np.moveaxis((outside - outside.mean(axis=0)) / spread, -1, 0)
        powers = [
            x**n
            for x in scores
            for n in range(1, 1 + min(DEGREE, *(len(np.unique(t)) - 1 for t in x.T)))
        ]
        fixed = np.broadcast_to(
            np.column_stack([np.ones(len(self)), self.treated])[:, None], (len(self), 2, 2)
        )
        return np.concatenate([fixed, self.covariates, np.stack(powers, axis=-1)], axis=-1)

    def first_stage(self, weights: np.ndarray) -> np.ndarray:
        """(periods, regressors)."""
        return np.array(
            [least_squares(self.stage[:, t], self.special[:, t], weights) for t in (0, 1)]
        )

    def first_stage_influence(self, weights: np.ndarray) -> np.ndarray:
        """(units, periods, regressors), whose mean over the units is about the error."""
        by_period = [
            least_squares_influence(self.stage[:, t], self.special[:, t], coef, weights)
            for t, coef in enumerate(self.first_stage(weights))
        ]
        return len(self) * np.stack(by_period, axis=1)

    def first_stage_f(self, clusters: np.ndarray | None = None) -> float:
        """The smaller of the two periods' robust F statistics for the instruments. ``clusters``
        numbers the rows' (units, periods)."""
        outside = slice(2 + self.covariates.shape[-1], None)
        coef = self.first_stage(self.weights)
        influence = self.first_stage_influence(self.weights)[..., outside]
        if clusters is not None:
            by_cluster = np.zeros((clusters.max() + 1, *influence.shape[1:]))
            np.add.at(by_cluster, (clusters, np.arange(2)), influence)
            count = len(by_cluster)
            influence = by_cluster * count / len(self) * np.sqrt(count / (count - 1))
        return min(first_stage_f(coef[t, outside], influence[:, t]) for t in (0, 1))

    def index_terms(self, first_stage: np.ndarray) -> np.ndarray:
        """(units, periods, terms): each period's covariates, and both periods' control
        variables."""
        if not first_stage.size:
            return self.covariates
        controls = self.special - np.vecdot(self.stage, first_stage)
        return np.concatenate(
            [self.covariates, np.broadcast_to(controls[:, None], (len(self), 2, 2))], axis=-1
        )
