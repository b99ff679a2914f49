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
    """Subgroups of equal size, by each unit's average of a variable.

    Pass it to an effect as ``by=``. The groups are labelled Q1 (the lowest) upwards. Standard
    errors allow for the estimated cut points.

    Parameters
    ----------
    variable : str
        The column to sort the units by.
    groups : int
        How many groups to make, from 2 to 1,000.

    Examples
    --------
    >>> fit = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries).fit()
    >>> question = hx.Elasticity("price_soda", by=hx.Quantiles("expenditure", 2))
    >>> fit.effect(question).estimate["effect"].values.round(2).tolist()
    [-1.13, -1.0]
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

    The result says in words what it took the outcome and the variable to be. Where the formula, the
    values and the names do not tell, it asks for ``outcome``, ``role`` or ``logged``.

    Parameters
    ----------
    variable : str
        The column that changes. Every term that involves it moves with it.
    by : str or Quantiles, optional
        A column of categories, or ``Quantiles``, for an effect in each subgroup.
    outcome : str, optional
        "share", "quantity" or "spend" (on the good), or one of them after "log_".
    role : str, optional
        For a share or spend, whether the variable is the "own_price", "expenditure" or "other".
    logged : bool or float, optional
        True if the column is a logarithm already, or its base, such as 10; False for a level.

    Notes
    -----
    With y the outcome and x the variable, it is:

        E[dy / dlog(x)] / E[y] + k

    Here k is -1 for the own price of a share or spend, 1 for the expenditure of a share, and
    otherwise 0. If the outcome is a logarithm, there is no division by E[y].

    References
    ----------
    Chernozhukov, Hausman and Newey (2019), Demand analysis with many prices.

    Examples
    --------
    >>> fit = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries).fit()
    >>> fit.effect(hx.Elasticity("price_soda")).estimate["effect"].values.round(2).tolist()
    -1.06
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

    ``Contrast("treated", base=0, to=1)`` is an average treatment effect, ``Contrast("price",
    to="price_after_tax")`` a policy effect, and ``Contrast("log_net_of_tax_rate", change=1)`` the
    elasticity of taxable income.

    Parameters
    ----------
    variable : str or tuple of str
        The column that moves. To move several at once, pass tuples here and below.
    to : float, str or bool, optional
        The value at the end, in the column's own units. For a numeric variable it may name a
        column. Give exactly one of ``to``, ``change`` and ``rise``.
    base : float, str or bool, optional
        The value at the start, given in the same way; by default what was observed.
    change : float, optional
        An amount that is added to the column.
    rise : float, optional
        A proportion (0.10 for 10%) of the level, also when the column is its logarithm.
    by : str or Quantiles, optional
        A column of categories, or ``Quantiles``, for an effect in each subgroup.
    logged : bool or float, optional
        Where it is unclear, whether the column is a logarithm already, as in ``Elasticity``.

    Notes
    -----
    With g_i the mean outcome of unit i, averaged over its periods and then over units, it is:

        E[g_i(to) - g_i(base)]

    References
    ----------
    Chernozhukov, Deaner, Gao, Hausman and Newey (2023), the Fisher-Schultz lecture.

    Examples
    --------
    >>> fit = hx.RandomSlopes("share_milk ~ log(price_milk)", groceries).fit()
    >>> round(fit.effect(hx.Contrast("price_milk", rise=0.5)).estimate["effect"].item(), 3)
    0.008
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
        """One value of a field for each variable.

        Parameters
        ----------
        name : str
            The field, such as "to".

        Returns
        -------
        tuple
        """
        count = len(self.variable) if isinstance(self.variable, tuple) else 1
        value = getattr(self, name)
        if isinstance(value, tuple) and len(value) != count:
            raise OptionError(f"{name} has {len(value)} values for {count} variables.")
        return value if isinstance(value, tuple) else (value,) * count


@dataclass(frozen=True, repr=False)
class PriceChange(Effect):
    """The fields and the checks that the money effects share."""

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
        """What ``logged`` says of the price."""
        return self.logged[0] if isinstance(self.logged, tuple) else self.logged

    @property
    def expenditure_logged(self) -> Logged:
        """What ``logged`` says of the expenditure."""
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
    """The loss of income that would hurt consumers as much as a price change does.

    It is the average over consumers, per period, in the currency of expenditure, and is positive
    for a loss. A family that knows each consumer's demand gives it exactly. One that knows only
    average demand gives bounds, which depend on ``income_effect``.

    Parameters
    ----------
    price : str
        The column of the good's own price, or of its logarithm.
    rise, change : float
        Give one: a proportion (0.10 for 10%), or an amount in the units of the price's level.
    income_effect : float, pair of floats or str
        The derivative of quantity with respect to expenditure, for a family that knows only average
        demand. One number gives one estimate: with 0, the upper bound for a normal good. A pair
        gives both bounds, along ``bound``. So do "normal_goods" (0 to 1/price) and "quantile" (0 to
        20 times the largest slope in quantile regressions, but at most 1/price, and wider if those
        quantiles miss the buyers).
    by : str or Quantiles, optional
        A column of categories, or ``Quantiles``, for an effect in each subgroup.
    expenditure : str, optional
        The column of the budget that shares are of; by default "expenditure".
    outcome, role : str, optional
        Where the names do not tell: whether the outcome is a "share", "quantity" or "spend", and
        ``role="own_price"`` to confirm that the price is that of the outcome's good.
    logged : bool, float or a pair of them, optional
        Whether the price is a logarithm already, or its base. A pair says so of the price and of
        the expenditure.

    Notes
    -----
    For a change from P to P + D, with average demand q and an income effect b:

        EV = integral from P to P + D of q(p) exp(-b (p - P)) dp

    References
    ----------
    Hausman and Newey (2016), Individual heterogeneity and average welfare.

    Examples
    --------
    >>> fit = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries).fit()
    >>> question = hx.EquivalentVariation("price_soda", rise=0.10, income_effect="normal_goods")
    >>> fit.effect(question).estimate["effect"].values.round(2).tolist()
    [0.72, 0.75]
    """


class CompensatingVariation(PriceChange):
    """The income that would leave consumers as well off after a price change as before it.

    It is the average over consumers, per period, and is positive for a loss. It needs each
    consumer's demand, which ``RandomCoefficients`` and ``ShareSystem`` know.

    Parameters
    ----------
    price : str
        The column of the good's own price, or of its logarithm.
    rise, change : float
        Give one: a proportion (0.10 for 10%), or an amount in the units of the price's level.
    income_effect : float
        Leave it at its default, since these families estimate the income effect.
    by : str or Quantiles, optional
        A column of categories, or ``Quantiles``, for an effect in each subgroup.
    expenditure : str, optional
        The column of the budget that shares are of; by default "expenditure".
    outcome, role : str, optional
        Where the names do not tell: whether the outcome is a "share", "quantity" or "spend", and
        ``role="own_price"`` to confirm that the price is that of the outcome's good.
    logged : bool, float or a pair of them, optional
        Whether the price is a logarithm already, or its base. A pair says so of the price and of
        the expenditure.

    Notes
    -----
    With demand q and income Y, spending e follows de/dp = q(p, e) from e(P) = Y. Then:

        CV = e(P + D) - Y

    References
    ----------
    Hausman (1981), Exact consumer's surplus and deadweight loss.

    Examples
    --------
    >>> fit = hx.ShareSystem(groceries, "la_aids").fit()
    >>> loss = fit.effect(hx.CompensatingVariation("price_soda", rise=0.10))
    >>> round(loss.estimate["effect"].item(), 2)
    0.77
    """


class TaxRevenue(PriceChange):
    """What a tax raises from the average consumer in a period, if the price rises by all of it.

    Parameters
    ----------
    price : str
        The column of the good's own price, or of its logarithm.
    rise, change : float
        Give one: a proportion (0.10 for 10%), or an amount in the units of the price's level.
    income_effect : float, pair of floats or str
        As in ``EquivalentVariation``. Revenue does not depend on it.
    by : str or Quantiles, optional
        A column of categories, or ``Quantiles``, for an effect in each subgroup.
    expenditure : str, optional
        The column of the budget that shares are of; by default "expenditure".
    outcome, role : str, optional
        Where the names do not tell: whether the outcome is a "share", "quantity" or "spend", and
        ``role="own_price"`` to confirm that the price is that of the outcome's good.
    logged : bool, float or a pair of them, optional
        Whether the price is a logarithm already, or its base. A pair says so of the price and of
        the expenditure.

    Notes
    -----
    For a change from P to P + D, with average demand q:

        revenue = D q(P + D)

    References
    ----------
    Hausman and Newey (2016), Individual heterogeneity and average welfare.

    Examples
    --------
    >>> fit = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries).fit()
    >>> question = hx.TaxRevenue("price_soda", rise=0.10)
    >>> fit.effect(question).estimate["effect"].values.round(2).tolist()
    0.72
    """


class DeadweightLoss(PriceChange):
    """What a tax costs the average consumer in a period, beyond what it raises.

    Parameters
    ----------
    price : str
        The column of the good's own price, or of its logarithm.
    rise, change : float
        Give one: a proportion (0.10 for 10%), or an amount in the units of the price's level.
    income_effect : float, pair of floats or str
        The derivative of quantity with respect to expenditure, or its bounds, as in
        ``EquivalentVariation``.
    by : str or Quantiles, optional
        A column of categories, or ``Quantiles``, for an effect in each subgroup.
    expenditure : str, optional
        The column of the budget that shares are of; by default "expenditure".
    outcome, role : str, optional
        Where the names do not tell: whether the outcome is a "share", "quantity" or "spend", and
        ``role="own_price"`` to confirm that the price is that of the outcome's good.
    logged : bool, float or a pair of them, optional
        Whether the price is a logarithm already, or its base. A pair says so of the price and of
        the expenditure.

    Notes
    -----
    For a change from P to P + D, with average demand q and the equivalent variation EV:

        DWL = EV - D q(P + D)

    References
    ----------
    Hausman and Newey (2016), Individual heterogeneity and average welfare.

    Examples
    --------
    >>> fit = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries).fit()
    >>> question = hx.DeadweightLoss("price_soda", rise=0.10)
    >>> fit.effect(question).estimate["effect"].values.round(2).tolist()
    0.04
    """


@dataclass(frozen=True, repr=False)
class Distribution(Effect):
    """The mean, standard deviation and quantiles over consumers of another effect.

    It needs a family that estimates how consumers differ: ``RandomCoefficients`` or ``Stayers``.

    Parameters
    ----------
    of : effect, optional
        The effect that differs among consumers. Without one, it is the marginal effect in
        ``Stayers``.
    quantiles : sequence of float
        The levels of the quantiles, between 0 and 1.

    Notes
    -----
    With F the estimated distribution of the effect over consumers, the quantile at level a is:

        the least x such that F(x) >= a

    References
    ----------
    Foster and Hahn (1996), A consistent semiparametric estimation of the consumer surplus
    distribution.

    Examples
    --------
    >>> model = hx.RandomCoefficients("log(quantity) ~ log(price)", two_types, types=2)
    >>> fit = model.fit(seed=1, starts=4, frequencies=200)
    >>> spread = hx.Distribution(hx.Elasticity("price"), quantiles=[0.25, 0.75])
    >>> table = fit.effect(spread).summary()
    >>> table["estimate"].filter(like="unobserved").round(1).to_dict()
    {'effect[unobserved, mean]': -1.2, 'effect[unobserved, sd]': 0.7,
     'effect[unobserved, 25%]': -2.0, 'effect[unobserved, 75%]': -0.5}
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
