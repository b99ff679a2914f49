"""What can be asked of a system: functions of its coefficients, and of averages over its rows."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...data.errors import DataError, IdentificationError, OptionError, listed
from ...data.notes import Note
from ...inference.labelled.parameters import Layout, labelled
from ...inference.results.record import Effect
from ..welfare import meaning, subgroups
from ..welfare.effects import (
    CompensatingVariation,
    DeadweightLoss,
    Elasticity,
    PriceChange,
    TaxRevenue,
)
from ..welfare.measures import describe_change, warnings_about
from .costs import integrated_log_cost, linear_log_cost
from .shifters import MovingShifters
from .system import System


@dataclass(frozen=True, repr=False)
class ElasticityMatrix(Effect):
    kind: str


@dataclass(frozen=True, repr=False)
class ReservationPrices(Effect):
    goods: tuple[str, ...]


@dataclass(frozen=True, repr=False)
class PurchasedGoods(Effect):
    without: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Question:
    """``answer(table, means)`` gives a subgroup's values from its means of ``by_row(table)``.
    Tables are of the standard regressors, so their first column is the shares at the mean."""

    like: xr.Dataset
    description: str
    answer: Callable[[np.ndarray, np.ndarray], np.ndarray]
    by_row: Callable[[np.ndarray], np.ndarray] | None = None
    notes: tuple[Note, ...] = ()


def slutsky(system: System, table: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Compensated responses of shares, made symmetric, at these shares. Demand is regular where
    they have no positive eigenvalue."""
    parts = system.parts(table)
    matrix = parts["gamma"] + shares[..., :, None] * (
        shares[..., None, :] - np.eye(shares.shape[-1])
    )
    if system.aids and not system.stone:
        matrix = matrix + parts["beta"][..., :, None] * (shares - system.weights)[..., None, :]
    if system.shifters:
        through = table @ system.mean_through_shifters
        matrix = matrix + through[..., :-1] + through[..., -1:] * shares[..., None, :]
    return (matrix + matrix.mT) / 2


def eigenvalues(system: System, table: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Without the zero that homogeneity brings, in rising order."""
    relative = np.linalg.svd(np.ones((1, len(system.goods))))[2][1:]
    return np.linalg.eigvalsh(relative @ slutsky(system, table, shares) @ relative.T)


def _elasticities(system: System, table: np.ndarray, means: np.ndarray) -> dict[str, np.ndarray]:
    """With the weights of the price index held fixed (Chalfant 1987). ``means`` are of the shares,
    and then of the shifters' slopes."""
    parts = system.parts(table)
    shares, shifter_slopes = np.split(means, [len(system.goods)])
    shares = shares / shares.sum()
    beta = parts.get("beta", np.zeros(len(shares)))
    slopes = parts["gamma"] - np.outer(beta, shares if system.stone else system.weights)
    through = table @ system.through_shifters(shifter_slopes)
    slopes = slopes + through[:, :-1]
    beta = beta + through[:, -1]
    with np.errstate(divide="ignore", invalid="ignore"):  # a subgroup may never buy some good
        marshallian = slopes / shares[:, None] - np.eye(len(shares))
        expenditure = 1 + beta / shares
    return {
        "marshallian": marshallian,
        "expenditure": expenditure,
        "hicksian": marshallian + np.outer(expenditure, shares),
    }


def ask(effect: Effect, system: System) -> Question:
    if isinstance(effect, PriceChange):
        return _welfare(effect, system)
    if isinstance(effect, ReservationPrices | PurchasedGoods):
        return _without_goods(effect, system)
    good = {"good": system.goods}
    column = slice(None)
    if isinstance(effect, ElasticityMatrix):
        kind = effect.kind
        words = "each other good's price"
    elif isinstance(effect, Elasticity) and effect.variable in ("expenditure", "log(expenditure)"):
        kind = "expenditure"
    elif isinstance(effect, Elasticity):
        kind = "marshallian"
        column = _good(system, effect.variable)  # type: ignore[assignment]
        words = f"the price of {system.goods[column]}"
    else:
        raise IdentificationError(f"A share system gives elasticities and welfare, not {effect!r}.")
    moved = [] if kind == "expenditure" else np.atleast_1d(system.prices[column]).tolist()
    if kind != "marshallian":
        moved.append("expenditure")
    followed = [each for name, each in system.moving_with.items() if name in moved]
    _require_smooth(followed)
    _require_own_reading(effect, kind)
    remarks, notes = _remarks(system, followed)
    by_row = np.hstack([system.shares, system.shifter_slopes[0]])
    coords = good | (
        {"other_good": system.goods} if kind != "expenditure" and column == slice(None) else {}
    )
    subject = (
        "Elasticity of each good's quantity to expenditure"
        if kind == "expenditure"
        else f"{kind.capitalize()} elasticity of each good's quantity to {words}"
    )
    return Question(
        _zeros({"effect": coords}),
        f"{subject}, at mean shares.{remarks}",
        lambda table, means: _elasticities(system, table, means)[kind][..., column].ravel(),
        lambda table: by_row,
        notes,
    )


def _require_smooth(followed: list[MovingShifters]) -> None:
    for moving in followed:
        if jumping := moving.jumping():
            raise IdentificationError(
                f"The shifter {listed(jumping)} jumps as {moving.variables[0].column} moves, so "
                "there is no elasticity. Use a smooth function of it."
            )


def _require_own_reading(effect: Effect, kind: str) -> None:
    """A system knows what its columns are, so an effect cannot declare them to be otherwise."""
    logged = (
        effect.price_logged if isinstance(effect, PriceChange) else getattr(effect, "logged", None)
    )
    if logged:
        raise OptionError(
            "A share system takes the logarithms of prices and expenditure itself, so they must "
            "be levels. Leave logged= out."
        )
    if getattr(effect, "outcome", None) not in (None, "share"):
        raise OptionError("A share system's outcomes are shares. Leave outcome= out.")
    if kind == "expenditure" and getattr(effect, "role", None) not in (None, "expenditure"):
        raise OptionError("In a share system, expenditure is the budget. Leave role= out.")


def _remarks(system: System, followed: list[MovingShifters]) -> tuple[str, tuple[Note, ...]]:
    """On what else moves and on what is held fixed: words for the description, and warnings."""
    movements = [each.movement for each in followed]
    if system.habit and not any(system.habit.words in each.words for each in movements):
        movements.append(system.habit)
    words = "".join(dict.fromkeys(each.words for each in movements))
    return words, tuple(note for each in movements for note in each.notes)


def _zeros(layout: Layout) -> xr.Dataset:
    return labelled(
        {name: np.zeros(tuple(map(len, x.values()))) for name, x in layout.items()}, layout
    )


def _good(system: System, price: str) -> int:
    prices = system.prices
    column = meaning.column_behind(system.design, price)
    if column not in prices:
        raise OptionError(f"{price!r} is not one of the system's prices: {listed(prices, 40)}.")
    return prices.index(column)


def _welfare(effect: PriceChange, system: System) -> Question:
    """Exact (Hausman 1981), for a consumer whose tastes give the row's observed share. Demand
    stops at zero, and at the whole budget."""
    if effect.income_effect != 0.0:
        raise OptionError("A share system knows the income effect, so it takes no income_effect=.")
    design = system.design
    good = _good(system, effect.price)
    column = f"price_{system.goods[good]}"
    money = effect.expenditure or "expenditure"
    _require_own_reading(effect, "welfare")
    spending = meaning.variable(design, money, effect.expenditure_logged)
    old = design.rows.numbers(column)
    budget = spending.levels(design)
    share = system.shares[:, good]
    new = old * (1 + (effect.rise or 0.0)) + (effect.change or 0.0)
    if np.any(new <= 0):
        raise DataError(f"The new {column} is not positive in {design.rows.describe(new <= 0)}.")
    move = np.log(new / old)
    variables = meaning.Variable(column), meaning.Variable("expenditure"), spending
    followed = [system.moving(*variables)] if system.shifters else []
    moving = next((each for each in followed if each.positions), None)
    remarks, notes = _remarks(system, followed)

    def by_row(table: np.ndarray) -> np.ndarray:
        parts = system.parts(table)
        beta = parts["beta"][good] if system.aids else 0.0
        slope = parts["gamma"][good, good] - beta * system.index_weights[:, good]

        def latent(part: float, cost: np.ndarray) -> np.ndarray:
            found = share + slope * part * move + beta * cost
            if moving is None:
                return found
            change = moving.change({"expenditure": cost, money: cost, column: part * move})
            return found + change @ table[good, moving.positions]

        after = latent(1.0, np.zeros(len(move)))
        revenue = after.clip(0, 1) * (1 - old / new)
        linear = moving is None and after.max() <= 1
        if isinstance(effect, TaxRevenue):
            part_of_budget = revenue
        elif isinstance(effect, CompensatingVariation):
            if linear:
                part_of_budget = np.expm1(linear_log_cost(share, slope, beta, move))
            else:
                part_of_budget = np.expm1(integrated_log_cost(latent, move, 0.0, 1.0))
        elif linear:
            part_of_budget = -np.expm1(linear_log_cost(after, slope, beta, -move))
        else:
            part_of_budget = -np.expm1(integrated_log_cost(latent, move, 1.0, 0.0))
        if isinstance(effect, DeadweightLoss):
            part_of_budget = part_of_budget - revenue
        return (budget * part_of_budget)[:, None]

    words = describe_change(effect, design, column, "share", spending.level_name).partition(
        ", reading"
    )[0]
    return Question(
        _zeros({"effect": {}}),
        f"{words}; exact.{remarks}",
        lambda table, mean: mean,
        by_row,
        spending.notes + notes + warnings_about(effect, design, column, old, new),
    )


def _without_goods(effect: ReservationPrices | PurchasedGoods, system: System) -> Question:
    """Proposition 5 of Foley (2022), with the other prices and the shifters at their means."""
    if system.aids:
        raise OptionError(
            "Reservation prices and the purchased-goods form are for form='translog'."
        )
    read = [name for name, each in system.moving_with.items() if each.positions]
    if read := [name for name in read if name in system.prices]:
        raise IdentificationError(
            "Reservation prices and the purchased-goods form need shares that are linear in log "
            f"prices, but the shifters read {listed(read)}."
        )
    gone = system.listed_goods(
        effect.goods if isinstance(effect, ReservationPrices) else effect.without
    )
    goods = np.array(system.goods)
    log_prices = system.centre[1 : 1 + len(gone)]

    def answer(table: np.ndarray, _: np.ndarray) -> np.ndarray:
        shares = table[:, 0]
        gamma = system.parts(table)["gamma"]
        own = gamma[np.ix_(gone, gone)]
        if np.linalg.eigvalsh((own + own.T) / 2)[-1] >= 0:
            return np.full(sum(x.size for x in like.values()), np.nan)
        rise = -np.linalg.solve(own, shares[gone])
        if isinstance(effect, ReservationPrices):
            return np.append(log_prices[gone] + rise, rise)
        across = gamma[np.ix_(~gone, gone)]
        left = gamma[np.ix_(~gone, ~gone)] - across @ np.linalg.solve(
            own, gamma[np.ix_(gone, ~gone)]
        )
        return np.append(shares[~gone] + across @ rise - left @ log_prices[~gone], left)

    if isinstance(effect, ReservationPrices):
        like = _zeros({name: {"good": goods[gone]} for name in ("log_price", "log_rise")})
        return Question(
            like,
            "The log prices at which these goods' shares are all zero, and their rise "
            "from the mean.",
            answer,
        )
    like = _zeros(
        {
            "alpha": {"good": goods[~gone]},
            "gamma": {"good": goods[~gone], "other_good": goods[~gone]},
        }
    )
    return Question(
        like,
        f"The translog of the other goods, when {listed(goods[gone])} cannot be bought.",
        answer,
    )


def subgroups_of(effect: Effect, system: System) -> tuple[subgroups.Grouping, np.ndarray]:
    """And which rows are in each, as (subgroups, rows)."""
    rows = system.design.rows
    by = getattr(effect, "by", None)
    groups = subgroups.grouping(by, [subgroups.survey(rows, by)], system.survey)
    return groups, groups.codes(rows) == np.arange(len(groups.labels or [0]))[:, None]
