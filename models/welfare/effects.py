"""The questions that can be put to a result. They are frozen values, and know no family."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ...data.errors import OptionError, is_number, require_choice, require_count
from ...inference.labelled.values import Value
from ...inference.results.record import Effect

LEVELS = ("share", "quantity", "spend")
OUTCOMES = (*LEVELS, *(f"log_{name}" for name in LEVELS))
ROLES = ("own_price", "expenditure", "other")
INCOME_EFFECTS = ("normal_goods", "quantile")
MOST_QUANTILES = 1_000

Logged = bool | float | None
"""Whether a column is a logarithm already, or else its base. None leaves it to be worked out."""


@dataclass(frozen=True, repr=False)
class Quantiles(Value):
    """Groups of equal size, by each unit's average of a variable: ``by=Quantiles("expenditure")``.

    They are labelled Q1 (the lowest) upwards. Standard errors allow for the estimated cut points.
    """

    variable: str
    groups: int = 4

    def __post_init__(self) -> None:
        require_count("groups", self.groups, least=2)
        if self.groups > MOST_QUANTILES:
            raise OptionError(
                f"Quantiles makes at most {MOST_QUANTILES:,} groups, not {self.groups:,}."
            )


By = str | Quantiles | None


def _check_by(by: By) -> None:
    if by is not None and not isinstance(by, str | Quantiles):
        raise OptionError(f"by must name a column, or be hx.Quantiles(column), not {by!r}.")


def _checked_logged(logged: Any) -> Logged:
    if logged is None:
        return None
    if isinstance(logged, bool | np.bool_) or (is_number(logged) and logged in (0, 1)):
        return bool(logged)
    if not is_number(logged) or logged < 1:
        raise OptionError(f"logged must be True, False or a base such as 10, not {logged!r}.")
    return float(logged)


def _check_each_logged(effect: Any) -> None:
    """One value, or one for each of several columns."""
    if isinstance(effect.logged, list | tuple):
        object.__setattr__(effect, "logged", tuple(map(_checked_logged, effect.logged)))
    else:
        object.__setattr__(effect, "logged", _checked_logged(effect.logged))


@dataclass(frozen=True, repr=False)
class Elasticity(Effect):
    """The elasticity of quantity with respect to a variable, such as a price or expenditure.

    The result says in words what it took the outcome and the variable to be. Where the formula,
    the values and the names do not tell, it asks for:

    outcome
        "share", "quantity" or "spend" (on the good), or one of them after "log_".
    role
        For a share or spend, whether the variable is the "own_price", "expenditure" or "other".
    logged
        True if the column is a logarithm already, or its base, such as 10; False for a level.
    """

    variable: str
    by: By = None
    _: KW_ONLY
    outcome: str | None = None
    role: str | None = None
    logged: Logged = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "logged", _checked_logged(self.logged))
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

    ``base``, ``to`` and ``change`` are in the column's own units. A ``rise`` is of the level, also
    when the column is its logarithm; where that is unclear, ``logged`` says, as in ``Elasticity``.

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
    logged: Logged | tuple[Logged, ...] = None

    def __post_init__(self) -> None:
        _check_by(self.by)
        _check_each_logged(self)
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
        The column of the good's own price, or of its logarithm.
    rise, change
        One of them: a proportion (0.10 for 10%), or an amount in the units of the price's level.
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
    logged
        Whether the price column is a logarithm already, as in ``Elasticity``. A pair says so of the
        price and of the expenditure.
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
    logged: Logged | tuple[Logged, Logged] = None

    @property
    def price_logged(self) -> Logged:
        return self.logged[0] if isinstance(self.logged, tuple) else self.logged

    @property
    def expenditure_logged(self) -> Logged:
        return self.logged[1] if isinstance(self.logged, tuple) else None

    def __post_init__(self) -> None:
        _check_by(self.by)
        _check_each_logged(self)
        if isinstance(self.logged, tuple) and len(self.logged) != 2:
            raise OptionError("logged takes one value, or two: for the price and the expenditure.")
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
