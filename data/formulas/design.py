"""A formula on a panel: its outcome, regressors and instruments, on the rows that have them."""

import copy
from functools import cached_property

import numpy as np
import xarray as xr
from formulaic.parser.types import Term

from ..errors import FormulaError, OptionError, listed
from ..panels.panel import with_column
from .absorbed import Absorbed, is_absorbed
from .instruments import Instruments
from .parsing import Functions, split
from .rows import Rows
from .terms import Terms

BLOCK_ROWS = 65_536


def _common_terms(common: str | None) -> list[Term]:
    if common is None:
        return []
    if not isinstance(common, str) or "~" in common or not common.strip():
        raise FormulaError(
            f"common is the right side of a formula, such as 'C(month) + sale', not {common!r}."
        )
    return [term for term in split(f"1 ~ {common}")[1] if str(term) != "1"]


class Design:
    """The outcome, the regressors and any instruments, on the rows that have them all.

    ``instruments`` reads ``endogenous terms ~ outside instruments``. ``extra`` is the right side
    of a formula for further columns, and ``common`` for terms whose coefficients all units share.
    Those come last among the regressors, or are ``absorbed``.
    """

    def __init__(
        self,
        formula: str,
        data: xr.Dataset,
        functions: Functions | None = None,
        instruments: str | None = None,
        weights: str | None = None,
        *,
        extra: str | None = None,
        in_order: bool = False,
        common: str | None = None,
    ) -> None:
        self.formula = formula
        left, right = split(formula, in_order)
        shared = _common_terms(common)
        own = [term for term in right if term not in shared]
        self.outcome = Terms(left, functions or {})
        self.regressors = Terms([*own, *shared], functions or {})
        self.instruments: Terms | None = None
        self.absorbed: Absorbed | None = None
        roles = None if instruments is None else Instruments.of([*own, *shared], instruments)
        if roles:
            self.instruments = Terms(roles.besides(shared), functions or {})
        self.extra = Terms(split(f"1 ~ {extra}")[1], functions or {}) if extra else None
        self._weights = weights
        self.select_rows(data)
        if many := [term for term in shared if is_absorbed(term, self.rows)]:
            self.absorbed = Absorbed.of(many, self.rows)
            shared = [term for term in shared if term not in many]
            self.regressors = Terms([*own, *shared], functions or {})
            self.regressors.absorbed = {use.column for use in self.absorbed.uses}
        for side in self._sides:
            side.bind(self.rows)
        self.own = self.regressors.width(len(own))
        """How many of the regressors are not common."""
        self.warnings = list(dict.fromkeys(x for side in self._sides for x in side.warnings))
        """About the formula, as opposed to the rows that were dropped."""
        self.rows.notes += self.warnings
        if roles and self.instruments:
            roles.require_enough(len(self.instruments.labels), self.own)
            self.rows.notes += roles.notes()
        if len(self.outcome.labels) != 1 or self.outcome.labels[0].endswith("]"):
            raise FormulaError(
                f"The outcome must be one numeric column, not {listed(self.outcome.labels)}."
            )

    @property
    def _sides(self) -> list[Terms]:
        return [
            side for side in (self.outcome, self.regressors, self.instruments, self.extra) if side
        ]

    def select_rows(self, data: xr.Dataset) -> None:
        uses = [use for side in self._sides for use in side.uses]
        self.rows = Rows(data, uses + (self.absorbed.uses if self.absorbed else []), self._weights)
        row_by_row = all(side.row_by_row for side in self._sides)
        self.blocks = list(self.rows.blocks(BLOCK_ROWS if row_by_row else len(self.rows)))

    def on(self, data: xr.Dataset) -> "Design":
        """The same columns on other data, such as held-out units."""
        other = copy.copy(self)
        vars(other).pop("matrix", None)
        other.select_rows(data)
        other.outcome = self.outcome.on(other.rows)
        other.regressors = self.regressors.on(other.rows)
        other.instruments = self.instruments.on(other.rows) if self.instruments else None
        other.extra = self.extra.on(other.rows) if self.extra else None
        other.absorbed = self.absorbed.on(other.rows) if self.absorbed else None
        return other

    def outcome_by_unit(self) -> xr.DataArray:
        units = self.rows.units[self.rows.unit]
        return xr.DataArray(self.outcome.evaluate()[:, 0], {"unit": ("obs", units)}, "obs")

    def with_outcome(self, values: np.ndarray) -> xr.Dataset:
        """A copy of the panel with a simulated outcome, which is missing in rows that are not
        used."""
        self.rows.require_unchanged()
        [outcome, *others] = self.outcome.expressions
        if others or outcome.transform is None or outcome.uses[0].lag:
            raise OptionError(
                f"simulate cannot undo {self.outcome.labels[0]}. Make it a column first."
            )
        column = outcome.uses[0].column
        if any(use.column == column for side in self._sides[1:] for use in side.uses):
            raise OptionError(f"simulate keeps the regressors as they are, but they use {column}.")
        whole = np.full(self.rows.data.sizes["obs"], np.nan)
        whole[self.rows.positions] = np.exp(values) if outcome.transform == "log" else values
        return with_column(self.rows.data, column, whole)

    @property
    def terms(self) -> list[str]:
        return self.regressors.labels

    @property
    def own_terms(self) -> list[str]:
        return self.terms[: self.own]

    @property
    def has_common(self) -> bool:
        return self.absorbed is not None or self.own < len(self.terms)

    @cached_property
    def matrix(self) -> np.ndarray:
        """All the regressors at once, for effects and simulation."""
        return self.regressors.evaluate()
