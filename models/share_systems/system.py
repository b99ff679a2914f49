"""The shares and regressors of a system, and the linear restrictions on its coefficients.

Coefficients are a table (goods, regressors), whose regressors are the constant, the log prices,
real expenditure if the form has it, and the shifters. Estimators work on *standard* regressors,
which are centred, and in which each shifter has a standard deviation of one.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import null_space

from ...data.columns.periods import label
from ...data.columns.precision import Rounding
from ...data.errors import (
    DataError,
    IdentificationError,
    OptionError,
    TooLargeError,
    counted,
    listed,
    require_columns,
)
from ...data.formulas.design import Design
from ...data.formulas.parsing import Functions, quoted
from ...data.limits import MOST_TERMS, require_memory
from ...data.notes import SetAside
from ...data.panels.panel import columns, describe_rows, goods, with_column
from ...data.warning import warn
from ...inference.estimation.equations import require_full_rank
from ...inference.labelled.parameters import Coords
from ..welfare.following import Movement
from ..welfare.meaning import Variable
from .shifters import MovingShifters, past_shares

RESTRICTIONS = ("homogeneity", "symmetry")
ROUNDING = 0.01
"""How far shares may be from adding up to one."""


def chosen_goods(panel: xr.Dataset, given: Sequence[str] | None) -> list[str]:
    available = columns(panel)
    names = (
        [x for x in goods(panel) if f"share_{x}" in available]
        if given is None
        else list(map(str, given))
    )
    if isinstance(given, str) or len(set(names)) < max(len(names), 2):
        raise DataError(
            "A system needs two or more goods, each with columns share_GOOD and price_GOOD."
        )
    require_columns((f"{stem}_{good}" for good in names for stem in ("share", "price")), available)
    return names


class Specification(NamedTuple):
    """The options of ``ShareSystem`` that decide its regressors."""

    form: str
    shifters: str | None
    deflator: str | tuple[float, ...]
    renormalise: bool


def given_weights(deflator: Any, names: list[str]) -> tuple[float, ...]:
    """The weights of the price index in the order of the goods, by label if they have labels."""
    if isinstance(deflator, xr.DataArray) and deflator.ndim == 1 and deflator.indexes:
        deflator = deflator.to_series()
    if isinstance(deflator, Mapping | pd.Series):
        keys = [label(key) for key, _ in deflator.items()]
        values = [value for _, value in deflator.items()]
        for prefix in ("", "share_", "price_"):
            wanted = [prefix + name for name in names]
            if sorted(keys) == sorted(wanted):
                values = [values[keys.index(key)] for key in wanted]
                break
        else:
            # A Series that only counts its rows has no labels to match.
            if not (isinstance(deflator, pd.Series) and keys == list(map(str, range(len(keys))))):
                raise OptionError(
                    f"The deflator's labels are {listed(keys)}, but the goods are {listed(names)}."
                )
        deflator = values
    try:
        return tuple(float(weight) for weight in deflator)
    except (TypeError, ValueError) as error:
        raise OptionError(
            "deflator must be 'mean_shares', 'stone', or a number for each good."
        ) from error


def within_goods(panel: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Shares and expenditure of these goods alone, and none where nothing was spent on them."""
    available = columns(panel)
    shares = {f"share_{good}": available[f"share_{good}"].values for good in names}
    total = np.sum(list(shares.values()), axis=0, dtype=float)
    if len(none := np.flatnonzero(total == 0)):
        warn(
            SetAside(
                f"None of these goods was bought in {describe_rows(panel, none)}, so they "
                "have no shares."
            )
        )
    total[total == 0] = np.nan
    for name, values in shares.items():
        panel = with_column(panel, name, values / total)
    return (
        with_column(panel, "expenditure", available["expenditure"].values * total)
        if "expenditure" in available
        else panel
    )


@dataclass(frozen=True, eq=False)
class System:
    design: Design
    goods: list[str]
    aids: bool
    stone: bool
    shares: np.ndarray
    """(rows, goods)."""
    weights: np.ndarray
    """Of the price index, unless it is Stone's."""
    survey: np.ndarray
    """Each unit's survey weight. They average one, and every mean over rows uses them."""

    @classmethod
    def of(
        cls,
        panel: xr.Dataset,
        names: list[str],
        options: Specification,
        functions: Functions,
        like: "System | None" = None,
        survey_column: str | None = None,
    ) -> "System":
        """``like`` lends its columns and the weights of its price index, as to held-out units."""
        aids = options.form == "la_aids"
        shares = [quoted(f"share_{good}") for good in names]
        terms = [f"log({quoted(f'price_{good}')})" for good in names]
        if aids:
            terms.append("log(expenditure)")
        formula = f"{shares[0]} ~ {' + '.join([*terms, *filter(None, [options.shifters])])}"
        if like:
            design = like.design.on(panel)
        else:
            extra = " + ".join(shares)
            design = Design(
                formula, panel, functions, weights=survey_column, extra=extra, in_order=True
            )
        if design.terms[0] != "Intercept":
            raise OptionError("shifters cannot remove the constant.")
        values = np.column_stack([design.rows.numbers(f"share_{good}") for good in names])
        total = values.sum(axis=1)
        if np.any(off := np.abs(total - 1) > ROUNDING):
            raise DataError(
                f"The shares do not add up to one in {design.rows.describe(off)}, but to "
                f"{total[off][0]:.3g}. Divide percentages by 100; or, for a system of some goods "
                "alone, pass conditional=True."
            )
        values /= total[:, None] if options.renormalise else 1
        survey = design.rows.weights
        mean_shares = np.average(values, axis=0, weights=survey[design.rows.unit])
        system = cls(
            design,
            names,
            aids,
            options.deflator == "stone",
            values,
            like.weights if like else _index_weights(options.deflator, mean_shares),
            survey,
        )
        if like is None:
            system.require_identified()
        return system

    def require_identified(self) -> None:
        rows = len(self.shares)
        size = len(self.design.terms)
        cells = len(self.goods) * size
        what = f"A system of {len(self.goods):,} goods on {size:,} regressors"
        remedy = "Use fewer goods, or fewer shifters."
        if cells > MOST_TERMS:
            raise TooLargeError(
                f"{what} has {cells:,} coefficients, and the limit is {MOST_TERMS:,}. {remedy}"
            )
        require_memory(5 * cells**2, what, remedy)
        if rows < size + len(self.goods) - 1:
            raise IdentificationError(
                f"{counted(rows, 'row')} cannot fit {len(self.goods)} goods on {size} "
                "regressors and "
                "the covariance of their errors. Use fewer goods."
            )

    @cached_property
    def row_weights(self) -> np.ndarray:
        return self.survey[self.design.rows.unit]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Over the rows, along the first axis."""
        return (values.T * self.row_weights).T.sum(axis=0) / self.row_weights.sum()

    @property
    def first_shifter(self) -> int:
        return 1 + len(self.goods) + self.aids

    @property
    def shifters(self) -> list[str]:
        return self.design.terms[self.first_shifter :]

    @property
    def prices(self) -> list[str]:
        return [f"price_{good}" for good in self.goods]

    def moving(self, *variables: Variable) -> MovingShifters:
        return MovingShifters.of(self.design, self.first_shifter, self.scale, variables)

    @cached_property
    def moving_with(self) -> dict[str, MovingShifters]:
        """For each price, and then expenditure. It is empty without shifters."""
        names = [*self.prices, "expenditure"] if self.shifters else []
        return {name: self.moving(Variable(name)) for name in names}

    @cached_property
    def habit(self) -> Movement | None:
        """If past shares are among the shifters, the words and the warning for an effect."""
        return past_shares(self.design, self.goods) if self.shifters else None

    @cached_property
    def shifter_slopes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each pair of a shifter and a variable that it reads: its derivative in the log of
        that variable (rows, pairs); its place among the regressors; and the variable's number,
        among the prices and then expenditure."""
        slopes = [np.empty((len(self.shares), 0))]
        positions: list[int] = []
        variables: list[int] = []
        for number, moving in enumerate(self.moving_with.values()):
            if moving.positions:
                jumping = moving.jumping()
                smooth = [self.design.terms[n] not in jumping for n in moving.positions]
                slopes.append(np.where(smooth, moving.slopes(), 0.0))
                positions += moving.positions
                variables += [number] * len(moving.positions)
        return np.hstack(slopes), np.array(positions, dtype=int), np.array(variables, dtype=int)

    def through_shifters(self, slopes: np.ndarray | None = None) -> np.ndarray:
        """(regressors, prices and expenditure): the derivatives of the standard shifters, from
        one row of ``shifter_slopes``, by default their mean."""
        by_row, positions, variables = self.shifter_slopes
        derivatives = np.zeros((len(self.centre), len(self.goods) + 1))
        derivatives[positions, variables] = self.mean(by_row) if slopes is None else slopes
        return derivatives

    @cached_property
    def mean_through_shifters(self) -> np.ndarray:
        return self.through_shifters()

    @property
    def log_prices(self) -> np.ndarray:
        return self.design.matrix[:, 1 : 1 + len(self.goods)]

    @property
    def index_weights(self) -> np.ndarray:
        """Of the price index that deflates expenditure: for each row, or one row for all."""
        return self.shares if self.stone else self.weights[None]

    @cached_property
    def regressors(self) -> np.ndarray:
        matrix = self.design.matrix.copy()
        if self.aids:
            matrix[:, 1 + len(self.goods)] -= np.vecdot(self.index_weights, self.log_prices)
        return matrix

    @cached_property
    def centre(self) -> np.ndarray:
        """The regressors' means, with zero for the constant. Estimators work around them."""
        return np.append(0, self.mean(self.regressors[:, 1:]))

    @cached_property
    def scale(self) -> np.ndarray:
        """The shifters' standard deviations. The other regressors are logs, which have no units."""
        shifters = self.regressors[:, self.first_shifter :]
        size = np.abs(shifters).max(axis=0)
        spread = shifters.std(axis=0)
        varies = spread > 1e-12 * size
        spread = np.where(varies, spread, np.where(size > 0, size, 1.0))
        return np.append(np.ones(self.first_shifter), spread)

    @cached_property
    def values(self) -> np.ndarray:
        """The standard regressors, and then the shares."""
        return np.hstack([(self.regressors - self.centre) / self.scale, self.shares])

    def raw(self, table: np.ndarray) -> np.ndarray:
        """Tables of the regressors as they were written, from those of the standard ones."""
        table = table / self.scale
        table[..., 0] -= table @ self.centre
        return table

    def restricted(self, restrictions: Sequence[str], homothetic: bool = False) -> np.ndarray:
        """(goods, regressors, free): an orthonormal basis of the changes that keep adding up
        and these."""
        count = len(self.goods)
        size = len(self.centre)
        cells = np.eye(count * size).reshape(count, size, -1)
        gamma = cells[:, 1 : 1 + count]
        zero = [cells.sum(axis=0)]
        if "homogeneity" in restrictions:
            zero.append(gamma.sum(axis=1))
        if "symmetry" in restrictions:
            zero.append((gamma - gamma.swapaxes(0, 1))[np.triu_indices(count, 1)])
        if homothetic:
            zero.append(cells[:, 1 + count])
        return null_space(np.vstack(zero)).reshape(count, size, -1)

    def require_rank(self, restrictions: Sequence[str]) -> None:
        """Under homogeneity only relative prices must vary, so that one price may be the
        numeraire."""
        terms = list(self.design.terms)
        last = len(self.goods)
        relative = np.eye(len(terms))
        if "homogeneity" in restrictions:
            relative[last, 1:last] = -1
            relative = np.delete(relative, last, axis=1)
            del terms[last]
        matrix = self.values[:, : len(self.centre)] @ relative
        matrix[self.row_weights == 0] = 0
        matrix[:, np.abs(matrix).max(axis=0) < 1e-12] = 0
        stored = self.design.regressors.rounding
        standard = relative / self.scale[:, None]
        rounding = Rounding(
            standard.T @ stored.binary @ standard, standard.T @ stored.decimal @ standard
        )
        require_full_rank(matrix.T @ matrix / len(matrix), terms, rounding=rounding)

    @property
    def origin(self) -> np.ndarray:
        """A table that meets every restriction."""
        return np.outer(np.full(len(self.goods), 1 / len(self.goods)), np.eye(len(self.centre))[0])

    @property
    def layout(self) -> dict[str, Coords]:
        good = {"good": self.goods}
        layout = {"alpha": good, "gamma": good | {"other_good": self.goods}} | (
            {"beta": good} if self.aids else {}
        )
        return layout | ({"shift": good | {"shifter": self.shifters}} if self.shifters else {})

    def parts(self, table: np.ndarray) -> dict[str, np.ndarray]:
        """The named parts of tables, under any leading axes."""
        last = 1 + len(self.goods)
        parts = {"alpha": table[..., 0], "gamma": table[..., 1:last]} | (
            {"beta": table[..., last]} if self.aids else {}
        )
        return parts | ({"shift": table[..., last + self.aids :]} if self.shifters else {})

    def table(self, parts: Mapping[Any, Any]) -> np.ndarray:
        """Undo ``parts``."""
        return np.concatenate(
            [
                np.asarray(parts[n])[..., None] if len(x) == 1 else parts[n]
                for n, x in self.layout.items()
            ],
            axis=-1,
        )

    def listed_goods(self, names: str | Sequence[str]) -> np.ndarray:
        names = [names] if isinstance(names, str) else list(names)
        if not set(names) < set(self.goods) or not names:
            raise OptionError(f"Name some, but not all, of the goods: {listed(self.goods, 40)}.")
        return np.isin(self.goods, names)


def _index_weights(deflator: str | Sequence[float], mean_shares: np.ndarray) -> np.ndarray:
    weights = mean_shares if isinstance(deflator, str) else np.asarray(deflator, dtype=float)
    if weights.shape != mean_shares.shape or not abs(weights.sum() - 1) <= ROUNDING:
        raise OptionError("The deflator needs a weight for each good, and they must add up to one.")
    return weights / weights.sum()
