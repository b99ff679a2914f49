"""Each effect as a weighted sum of one row's demand at counterfactual values."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.errors import (
    DataError,
    IdentificationError,
    OptionError,
    listed,
)
from ...data.formulas.design import Design
from ...data.formulas.terms import Changes
from ...data.notes import AssumedMeaning, Extrapolation, Note, SuspectValues
from ...inference.results.record import Effect
from . import meaning, outcomes
from .choke import choke
from .effects import (
    CompensatingVariation,
    Contrast,
    DeadweightLoss,
    Elasticity,
    PriceChange,
    TaxRevenue,
)
from .following import follow
from .income_effects import income_effects

STEP = 1e-3
"""Of the five-point derivative in logs, whose error is then about 1e-12."""
KINKED_NODES = 64


@dataclass(frozen=True)
class Measure:
    """``effect = mean(loading @ coef) / mean(scale) + offset``, row by row.

    ``loading = level * regressors + shift``, where only the terms at ``positions`` shift. The
    leading axis of ``level`` and ``shift`` has one entry, or two for a lower and an upper bound.
    """

    level: np.ndarray
    positions: list[int]
    shift: np.ndarray
    description: str
    points: Callable[[], Iterable[tuple[np.ndarray, np.ndarray]]]
    """For a demand that is not linear in its terms: weights (bounds, rows), each with the values
    of the terms at ``positions`` where that demand is to be taken."""
    scale: np.ndarray | float = 1.0
    offset: float = 0.0
    notes: tuple[Note, ...] = ()
    changes: tuple[tuple[float, Changes], ...] = ()
    """Of an elasticity or a contrast: weights, each with the columns at which demand is taken."""

    def without_rows(self) -> "Measure":
        """What describes the effect, with no hold on the data, which ``points`` has too."""
        level = np.empty((len(self.level), 0))
        said = self.description
        return Measure(level, self.positions, level, said, tuple, 1.0, self.offset, self.notes)


def measure(
    effect: Effect,
    design: Design,
    step: float = STEP,
    outside: float = 0.5,
    can_be_negative: bool = True,
) -> Measure:
    """It warns if the counterfactual is beyond the data in more than the part ``outside`` of
    rows. Fitted demand that ``can_be_negative`` is stopped at zero."""
    design.rows.require_unchanged()
    if isinstance(effect, Elasticity):
        return _elasticity(effect, design, step)
    if isinstance(effect, Contrast):
        return _contrast(effect, design, outside)
    if isinstance(effect, PriceChange) and not isinstance(effect, CompensatingVariation):
        return _welfare(effect, design, outside, can_be_negative)
    raise IdentificationError(f"Average demand does not identify {effect!r}.")


def _elasticity(effect: Elasticity, design: Design, step: float) -> Measure:
    column = meaning.column_behind(design, effect.variable)
    movement = follow(design, [column])
    outcome = outcomes.outcome(design, effect.outcome)
    values = meaning.whole_column(design, column)
    variable = meaning.variable(design, column, effect.logged)
    bad = design.rows.numbers(column) <= 0
    if not variable.logged and effect.logged is None and bad.any():
        raise DataError(
            f"{column} is not positive in {design.rows.describe(bad)}. If it is a logarithm "
            "already, pass logged=True; if it is a level all the same, logged=False."
        )
    # A constant response belongs in the slope, so that each consumer's elasticity has it too.
    divisor = 1.0 if np.ndim(outcome.response) else float(outcome.response)
    scale = outcome.response if np.ndim(outcome.response) else 1.0

    def moved(by: float) -> np.ndarray:
        return movement.rebuild({column: variable.scaled(values, by)})

    def points() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        for by, weight in {1: 8, -1: -8, 2: -1, -2: 1}.items():
            yield np.full((1, len(design.rows)), weight / (12 * step * divisor)), moved(by * step)

    near, far = ((moved(by) - moved(-by)) / (2 * by) for by in (STEP, 2 * STEP))
    size = np.abs(design.matrix[:, movement.positions]).max(axis=0)
    jumps = np.abs(near - far).max(axis=0) > 20 * size
    names = np.array(design.terms)[movement.positions]
    if jumps.any():
        raise IdentificationError(
            f"{listed(names[jumps])} jumps as {column} moves, so there "
            "is no elasticity. Use hx.Contrast for a change of a stated size."
        )
    if np.all(np.abs(near).max(axis=0) <= 1e-9 * size):
        raise IdentificationError(
            f"A lasting change in {column} leaves {listed(names)} as it was, so there is no "
            "elasticity. For a model in differences, store the differences as columns."
        )
    role, guesses = _role(effect, design, column, outcome)
    offset = 0.0
    if role == "own_price":
        offset = -1.0
    elif role == "expenditure" and outcome.measures == "share":
        offset = 1.0
    description = (
        f"{'Own-price elasticity' if role == 'own_price' else 'Elasticity'} of quantity with "
        f"respect to {column}{variable.remark}, reading "
        f"{outcome.label} as a {outcome.kind.replace('_', ' ')}: its average slope"
        + _per_response(outcome)
        + {-1.0: ", less one.", 1.0: ", plus one.", 0.0: "."}[offset]
        + movement.words
    )
    derivative = (4 * near - far) / (3 * divisor)
    changes = tuple(
        (1 / (2 * by * divisor), {column: variable.scaled(values, by)}) for by in (1e-5, -1e-5)
    )
    return Measure(
        np.zeros((1, len(near))),
        movement.positions,
        derivative[None],
        description,
        points,
        scale,
        offset,
        outcome.notes + guesses + variable.notes + movement.notes,
        changes,
    )


def _role(
    effect: Elasticity, design: Design, column: str, outcome: outcomes.Outcome
) -> tuple[str, tuple[Note, ...]]:
    """What the variable is to the outcome, and the outcome's guess if the answer rests on it."""
    if effect.role is None:
        may_be_own = meaning.may_be_own_price(design, column)
    else:
        may_be_own = effect.role == "own_price"
    if outcome.guess and outcome.measures != "share" and not may_be_own:
        return "other", ()  # spending and quantity have the same elasticity
    guesses = (outcome.guess,) if outcome.guess else ()
    if outcome.measures == "quantity":
        return "other", guesses
    return meaning.require_role(design, column, effect.role), guesses


def _per_response(outcome: outcomes.Outcome) -> str:
    if not outcome.plain:
        return " over its mean response to the logarithm"
    if not outcome.logged:
        return " over its mean"
    return "" if outcome.response == 1 else f" over {outcome.response:.4g}, for natural logarithms"


def _contrast(effect: Contrast, design: Design, outside: float) -> Measure:
    columns = effect.each("variable")
    for name in columns:
        if (column := meaning.column_behind(design, name)) != name:
            raise OptionError(
                f"A Contrast moves a column, not a term: Contrast({column!r}, rise=...)."
            )
    movement = follow(design, columns)
    rebuild = movement.rebuild
    before: dict[str, np.ndarray] = {}
    after: dict[str, np.ndarray] = {}
    moves = []
    notes = movement.notes
    for column, base, to, change, rise, logged in zip(
        *map(effect.each, ("variable", "base", "to", "change", "rise", "logged")), strict=True
    ):
        before[column] = _setting(design, column, base)
        if rise is not None:
            variable = meaning.variable(design, column, logged)
            after[column] = _risen(variable, before[column], rise)
            end = f"by {100 * rise:+g}%" + (f" of {variable.level_name}" if variable.logged else "")
            notes += variable.notes + _doubt_about_a_rise(design, variable, logged)
        elif change is not None:
            design.rows.numbers(column)
            after[column] = before[column].astype(float) + change
            end = f"by {change:+g}"
        else:
            after[column] = _setting(design, column, to)
            end = f"to {to}"
        moves.append(f"{column} moves from {'its observed value' if base is None else base} {end}")
    shift = rebuild(after) - rebuild(before)
    description = f"Average change in {design.outcome.labels[0]} when {' and '.join(moves)}."
    rows = design.rows
    for name, values in after.items():
        if values.dtype.kind == "f":
            notes += _extrapolation(name, rows.numbers(name), values[rows.positions], outside)
    ones = np.ones((1, len(shift)))

    def points() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        return (ones, rebuild(after)), (-ones, rebuild(before))

    return Measure(
        0 * ones,
        movement.positions,
        shift[None],
        description + movement.words,
        points,
        notes=notes,
        changes=((1.0, after), (-1.0, before)),
    )


def _risen(variable: meaning.Variable, stored: np.ndarray, rise: float) -> np.ndarray:
    if not variable.logged:
        return stored.astype(float) * (1 + rise)
    if rise <= -1:
        raise OptionError(f"rise={rise} leaves no level of which {variable.column} is a logarithm.")
    return variable.scaled(stored.astype(float), np.log1p(rise))


def _doubt_about_a_rise(
    design: Design, variable: meaning.Variable, declared: meaning.Logged
) -> tuple[Note, ...]:
    if variable.logged or declared is not None or design.rows.numbers(variable.column).min() >= 0:
        return ()
    message = (
        f"{variable.column} is sometimes negative, as a logarithm is, but was read as a level and "
        "multiplied. Pass logged=True if it is a logarithm already, or logged=False if not."
    )
    return (AssumedMeaning(message, variable.column),)


def _setting(design: Design, column: str, value: Any) -> np.ndarray:
    observed = design.rows.columns[column].values
    if value is None:
        return observed
    if observed.dtype.kind not in "biuf":
        return np.full(
            observed.shape, value, dtype=object if observed.dtype.kind == "U" else observed.dtype
        )
    values = meaning.whole_column(design, value) if isinstance(value, str) else value
    values = np.broadcast_to(np.asarray(values, dtype=float), observed.shape)
    # Keeping the type where it fits lets C(x) and ~x see the levels that they know.
    fits = observed.dtype.kind != "f" and np.isin(values, observed).all()
    return values.astype(observed.dtype) if fits else values


def _extrapolation(column: str, seen: np.ndarray, new: np.ndarray, most: float) -> tuple[Note, ...]:
    outside = np.mean((new < seen.min()) | (new > seen.max()))
    message = (
        f"The new {column} lies outside the observed range ({seen.min():.3g} to "
        f"{seen.max():.3g}) in {outside:.0%} of rows, so the effect rests on the formula."
    )
    return (Extrapolation(message, column),) if outside > most else ()


def _welfare(effect: PriceChange, design: Design, outside: float, can_be_negative: bool) -> Measure:
    """Hausman and Newey (2016): integrate demand, discounted by the income effect.

    ``EV = integral of q(p) exp(-income_effect * (p - P)) dp`` from P to the new price. It is taken
    over log p, in which a share equation is a polynomial, by Gauss-Legendre nodes.
    """
    column = meaning.column_behind(design, effect.price)
    movement = follow(design, [column])
    outcome = _welfare_outcome(effect, design)
    variable = meaning.variable(design, column, effect.price_logged)
    meaning.require_own_price(design, column, effect.role)
    notes = outcome.notes + variable.notes + movement.notes
    used = design.rows.positions
    price = variable.levels(design)
    old = variable.level(meaning.whole_column(design, column))
    new = old * (1 + (effect.rise or 0.0)) + (effect.change or 0.0)
    if np.any(new[used] <= 0):
        raise DataError(
            f"The new {column} is not positive in {design.rows.describe(new[used] <= 0)}."
        )
    money = variable.level_name
    spend = None
    if outcome.measures == "share":
        budget = meaning.budget(design, effect.expenditure, effect.expenditure_logged)
        money = budget.level_name
        spend = budget.levels(design)
        notes += budget.notes
    elif outcome.measures == "spend":
        money = outcome.label
        spend = np.ones(len(price))

    def quantity_per_outcome(at: np.ndarray) -> np.ndarray | float:
        return 1.0 if spend is None else spend / at

    def terms_at(level: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # rows that are not used may hold anything
            return movement.rebuild({column: variable.stored(level)})

    observed = design.matrix[:, movement.positions]
    is_bought = None
    if can_be_negative:
        is_bought, choked = choke(design, movement, terms_at(new), quantity_per_outcome(price))
        notes += choked
    bounds, assumed = income_effects(effect, design, price, new[used], quantity_per_outcome(price))
    points: list[tuple[np.ndarray, np.ndarray]] = []
    if not isinstance(effect, TaxRevenue):
        span = np.log(new[used] / price)
        bend = np.abs(bounds * (new[used] - price)).max() + 2 * np.abs(span).max()
        count = min((KINKED_NODES if is_bought else 8) + int(bend), 128)
        nodes, weights = np.polynomial.legendre.leggauss(count)
        for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            with np.errstate(all="ignore"):
                between = old * (new / old) ** node
            at = between[used]
            discount = np.exp(-bounds * (at - price))
            points.append((between, weight * span * at * quantity_per_outcome(at) * discount))
    if isinstance(effect, TaxRevenue | DeadweightLoss):
        revenue = (new[used] - price) * quantity_per_outcome(new[used]) * np.ones_like(bounds)
        points.append((new, revenue if isinstance(effect, TaxRevenue) else -revenue))
    if is_bought:
        points = [(at, weight * is_bought(terms_at(at))) for at, weight in points]

    level = np.sum([weight for _, weight in points], axis=0)
    shift: Any = sum(weight[..., None] * (terms_at(at) - observed) for at, weight in points)
    description = describe_change(effect, design, variable.level_name, outcome.kind, money)
    description += "." if isinstance(effect, TaxRevenue) else f"; income effect {assumed}."
    if is_bought:
        description += " Demand stops at zero."
    notes += warnings_about(effect, design, variable.level_name, price, new[used], outside)
    return Measure(
        level,
        movement.positions,
        shift,
        description + movement.words,
        lambda: ((weight, terms_at(at)) for at, weight in points),
        notes=notes,
    )


def describe_change(effect: PriceChange, design: Design, price: str, kind: str, money: str) -> str:
    """``price`` and ``money`` name levels."""
    name = re.sub("(?<=[a-z])(?=[A-Z])", " ", type(effect).__name__).capitalize()
    size = f"{effect.change:+g}" if effect.rise is None else f"{100 * effect.rise:+g}%"
    attrs = design.rows.data.attrs
    return (
        f"{name} from a change of {size} in {price}, in "
        f"{attrs.get('currency', f'the currency of {money}')} per "
        f"{attrs.get('unit_name', 'unit')} and {attrs.get('time_name', 'period')}, reading "
        f"{design.outcome.labels[0]} as a "
        f"{kind.replace('_', ' ')}{f' of {money}' if kind == 'share' else ''}"
    )


def warnings_about(
    effect: PriceChange,
    design: Design,
    price: str,
    old: np.ndarray,
    new: np.ndarray,
    outside: float = 0.5,
) -> tuple[Note, ...]:
    notes = _extrapolation(price, old, new, outside)
    if effect.change is not None and design.rows.data.attrs.get("price_index", "level") != "level":
        message = (
            f"{price} is an index near one, so change={effect.change:g} is in points of that "
            "index, not in money. Use rise=, or build the panel with price='level'."
        )
        notes += (SuspectValues(message, price),)
    return notes


def _welfare_outcome(effect: PriceChange, design: Design) -> outcomes.Outcome:
    outcome = outcomes.outcome(design, effect.outcome)
    if outcome.logged:
        raise IdentificationError(
            "Average welfare needs average demand, which the average of "
            f"{outcome.label} does not give. Fit the share or the quantity itself."
        )
    return outcome.for_welfare()
