"""The questions that can be put to a result. They are frozen values, and know no family."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...data.errors import OptionError, is_number, require_choice, require_count
from ...inference.record import Effect
from ...inference.values import Value

LEVELS = ("share", "quantity", "spend")
OUTCOMES = (*LEVELS, *(f"log_{name}" for name in LEVELS))
ROLES = ("own_price", "expenditure", "other")
INCOME_EFFECTS = ("normal_goods", "quantile")


@dataclass(frozen=True, repr=False)
class Quantiles(Value):
    """Groups of equal size, by each unit's average of a variable: ``by=Quantiles("expenditure")``.

    They are labelled Q1 (the lowest) upwards. Standard errors allow for the estimated cut points.
    """

    variable: str
    groups: int = 4

    def __post_init__(self) -> None:
        require_count("groups", self.groups, least=2)


By = str | Quantiles | None


def _check_by(by: By) -> None:
    if by is not None and not isinstance(by, str | Quantiles):
        raise OptionError(f"by must name a column, or be hx.Quantiles(column), not {by!r}.")


@dataclass(frozen=True, repr=False)
class Elasticity(Effect):
    """The elasticity of quantity with respect to a variable, such as a price or expenditure.

    The result says in words what it took the outcome and the variable to be. Where their names do
    not tell, it asks for:

    outcome
        "share", "quantity" or "spend" (on the good), or one of them after "log_".
    role
        For a share or spend, whether the variable is the "own_price", "expenditure" or "other".
    logged
        True if the column is a logarithm already. By default, if it is named like ``log_price``.
    """

    variable: str
    by: By = None
    _: KW_ONLY
    outcome: str | None = None
    role: str | None = None
    logged: bool | None = None

    def __post_init__(self) -> None:
        _check_by(self.by)
        if self.outcome is not None:
            require_choice("outcome", self.outcome, OUTCOMES)
        if self.role is not None:
            require_choice("role", self.role, ROLES)


@dataclass(frozen=True, repr=False)
class Contrast(Effect):
    """The average change in the outcome when a variable moves from ``base`` to ``to``.

    ``base`` is by default what was observed. Give the end as ``to``, as an absolute ``change`` or
    as a proportional ``rise``. For a numeric variable, ``base`` and ``to`` may name columns. To
    move several variables at once, pass tuples.

    Examples
    --------
    ``Contrast("treated", base=0, to=1)`` is an average treatment effect, ``Contrast("price",
    to="price_after_tax")`` a policy effect, and ``Contrast("log_net_of_tax_rate", change=1)`` the
    elasticity of taxable income.
    """

    variable: str | tuple[str, ...]
    _: KW_ONLY
    to: Any = None
    base: Any = None
    change: Any = None
    rise: Any = None
    by: By = None

    def __post_init__(self) -> None:
        _check_by(self.by)
        for name in ("variable", "to", "base", "change", "rise"):
            if isinstance(getattr(self, name), list):
                object.__setattr__(self, name, tuple(getattr(self, name)))
        if sum(end is not None for end in (self.to, self.change, self.rise)) != 1:
            raise OptionError("A Contrast needs exactly one of to=, change= and rise=.")
        for name in ("to", "base", "change", "rise"):
            for value in self.each(name):
                named = name in ("to", "base") and isinstance(value, str | bool)
                if not (value is None or named or is_number(value)):
                    raise OptionError(f"A Contrast cannot use {name}={value!r}.")

    def each(self, name: str) -> tuple[Any, ...]:
        """One value of a field for each variable."""
        count = len(self.variable) if isinstance(self.variable, tuple) else 1
        value = getattr(self, name)
        if isinstance(value, tuple) and len(value) != count:
            raise OptionError(f"{name} has {len(value)} values for {count} variables.")
        return value if isinstance(value, tuple) else (value,) * count


@dataclass(frozen=True, repr=False)
class PriceChange(Effect):
    """What the money effects share. They are per period, in the currency of expenditure.

    Parameters
    ----------
    price
        The column of the good's own price, in levels.
    rise, change
        One of them: a proportion (0.10 for 10%), or an amount in the units of the price.
    income_effect
        The derivative of quantity with respect to expenditure. One number gives one estimate: with
        0, the upper bound for a normal good. A pair of numbers gives both bounds, along ``bound``;
        so do "normal_goods" (0 to 1/price) and "quantile" (0 to 20 times the largest slope in
        quantile regressions, but no more than 1/price).
    by
        A column of categories, or ``Quantiles``.
    expenditure
        The column of the budget that shares are of; by default "expenditure".
    outcome, role
        Where the names do not tell: whether the outcome is a "share", "quantity" or "spend", and
        ``role="own_price"`` to confirm that the price is that of the outcome's good.
    """

    price: str
    rise: float | None = None
    change: float | None = None
    income_effect: float | tuple[float, float] | str = 0.0
    by: By = None
    _: KW_ONLY
    expenditure: str | None = None
    outcome: str | None = None
    role: str | None = None

    def __post_init__(self) -> None:
        _check_by(self.by)
        given = [size for size in (self.rise, self.change) if size is not None]
        if len(given) != 1 or not is_number(given[0]):
            raise OptionError("Give one number, as either rise= (0.10 for 10%) or change=.")
        if self.rise is not None and self.rise <= -1:
            raise OptionError(f"rise={self.rise} leaves no price. A fall of 10% is rise=-0.10.")
        if self.outcome is not None:
            require_choice("outcome", self.outcome, OUTCOMES)
        if self.role is not None:
            require_choice("role", self.role, ROLES[:1])
        bounds = self.income_effect
        if isinstance(bounds, str):
            require_choice("income_effect", bounds, INCOME_EFFECTS)
        elif not is_number(bounds):
            pair = tuple(bounds) if isinstance(bounds, list | tuple) else ()
            if len(pair) != 2 or not all(map(is_number, pair)) or pair[0] > pair[1]:
                raise OptionError(f"income_effect={bounds!r} must be a number or (least, most).")
            object.__setattr__(self, "income_effect", pair)


class EquivalentVariation(PriceChange):
    """The loss of income that would hurt as much as the price change. See ``PriceChange``."""


class CompensatingVariation(PriceChange):
    """The income that would undo the price change, for families that know each consumer's
    demand."""


class TaxRevenue(PriceChange):
    """The price change times the quantity bought after it. See ``PriceChange``."""


class DeadweightLoss(PriceChange):
    """Equivalent variation less tax revenue. See ``PriceChange``."""


@dataclass(frozen=True, repr=False)
class Distribution(Effect):
    """The mean, standard deviation and quantiles over consumers of another effect.

    Without one, it is that of the marginal effect in ``Stayers``.
    """

    of: Effect | None = None
    quantiles: tuple[float, ...] = (0.1, 0.25, 0.5, 0.75, 0.9)

    def __post_init__(self) -> None:
        if not isinstance(self.of, Elasticity | Contrast | PriceChange | None):
            raise OptionError(f"A Distribution is of an effect, not of {self.of!r}.")
        levels = np.ravel(self.quantiles).tolist()
        if not all(is_number(level) and 0 < level < 1 for level in levels):
            raise OptionError(f"quantiles must lie between 0 and 1, not {self.quantiles!r}.")
        object.__setattr__(self, "quantiles", tuple(sorted(set(levels))))
