"""The shares and regressors of a system, and the linear restrictions on its coefficients.

Coefficients are a table (goods, regressors), whose regressors are the constant, the log prices,
real expenditure if the form has it, and the shifters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from scipy.linalg import null_space

from ...data.design import Design, Functions
from ...data.errors import (
    DataError,
    IdentificationError,
    OptionError,
    counted,
    listed,
    require_columns,
    warn,
)
from ...data.formulas import quoted
from ...data.panel import columns, describe_rows, goods, with_column
from ...inference.equations import require_full_rank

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


def within_goods(panel: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Shares and expenditure of these goods alone, and none where nothing was spent on them."""
    available = columns(panel)
    shares = {f"share_{good}": available[f"share_{good}"].values for good in names}
    total = np.sum(list(shares.values()), axis=0, dtype=float)
    if len(none := np.flatnonzero(total == 0)):
        warn(
            f"None of these goods was bought in {describe_rows(panel, none)}, so they "
            "have no shares."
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

    @classmethod
    def of(
        cls,
        panel: xr.Dataset,
        names: list[str],
        options: Mapping[str, Any],
        functions: Functions,
        like: "System | None" = None,
    ) -> "System":
        """``like`` lends its columns and the weights of its price index, as to held-out units."""
        aids, shares = options["form"] == "la_aids", [quoted(f"share_{good}") for good in names]
        terms = [f"log({quoted(f'price_{good}')})" for good in names] + ["log(expenditure)"] * aids
        formula = f"{shares[0]} ~ {' + '.join([*terms, *filter(None, [options['shifters']])])}"
        design = (
            like.design.on(panel)
            if like
            else Design(formula, panel, functions, extra=" + ".join(shares), in_order=True)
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
        values /= total[:, None] if options["renormalise"] else 1
        system = cls(
            design,
            names,
            aids,
            options["deflator"] == "stone",
            values,
            like.weights if like else _index_weights(options["deflator"], values),
        )
        if like is None:
            system.require_identified()
        return system

    def require_identified(self) -> None:
        rows, size = self.regressors.shape
        if rows < size + len(self.goods) - 1:
            raise IdentificationError(
                f"{counted(rows, 'row')} cannot fit {len(self.goods)} goods on {size} "
                "regressors and "
                "the covariance of their errors. Use fewer goods."
            )

    @property
    def shifters(self) -> list[str]:
        return self.design.terms[1 + len(self.goods) + self.aids :]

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
        return np.append(0, self.regressors[:, 1:].mean(axis=0))

    @cached_property
    def values(self) -> np.ndarray:
        """The centred regressors, and then the shares."""
        return np.hstack([self.regressors - self.centre, self.shares])

    def uncentred(self, table: np.ndarray) -> np.ndarray:
        table = table.copy()
        table[..., 0] -= table @ self.centre
        return table

    def restricted(self, restrictions: Sequence[str], homothetic: bool = False) -> np.ndarray:
        """(goods, regressors, free): an orthonormal basis of the changes that keep adding up
        and these."""
        count, size = len(self.goods), len(self.centre)
        cells = np.eye(count * size).reshape(count, size, -1)
        gamma, zero = cells[:, 1 : 1 + count], [cells.sum(axis=0)]
        zero += [gamma.sum(axis=1)] * ("homogeneity" in restrictions)
        zero += [(gamma - gamma.swapaxes(0, 1))[np.triu_indices(count, 1)]] * (
            "symmetry" in restrictions
        )
        zero += [cells[:, 1 + count]] if homothetic else []
        return null_space(np.vstack(zero)).reshape(count, size, -1)

    def require_rank(self, restrictions: Sequence[str]) -> None:
        """Under homogeneity only relative prices must vary, so that one price may be the
        numeraire."""
        matrix, terms, last = (
            self.values[:, : len(self.centre)].copy(),
            list(self.design.terms),
            len(self.goods),
        )
        if "homogeneity" in restrictions:
            matrix[:, 1:last] -= matrix[:, [last]]
            matrix, terms = np.delete(matrix, last, axis=1), terms[:last] + terms[last + 1 :]
        matrix[:, np.abs(matrix).max(axis=0) < 1e-12] = 0
        require_full_rank(matrix.T @ matrix, terms)

    @property
    def origin(self) -> np.ndarray:
        """A table that meets every restriction."""
        return np.outer(np.full(len(self.goods), 1 / len(self.goods)), np.eye(len(self.centre))[0])

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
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


def _index_weights(deflator: str | Sequence[float], shares: np.ndarray) -> np.ndarray:
    weights = (
        shares.mean(axis=0) if isinstance(deflator, str) else np.asarray(deflator, dtype=float)
    )
    if weights.shape != shares.shape[1:] or not abs(weights.sum() - 1) <= ROUNDING:
        raise OptionError("The deflator needs a weight for each good, and they must add up to one.")
    return weights / weights.sum()
