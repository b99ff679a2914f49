"""Each effect as a weighted sum of one row's demand at counterfactual values."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...data.design import Design
from ...data.errors import (
    DataError,
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    OptionError,
    listed,
)
from ...inference.record import Effect
from ...inference.statistic import Note
from . import meaning
from .effects import (
    CompensatingVariation,
    Contrast,
    DeadweightLoss,
    Elasticity,
    PriceChange,
    TaxRevenue,
)
from .income_effects import quantile_bound

STEP = 1e-3
"""Of the five-point derivative in logs, whose error is then about 1e-12."""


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

    def without_rows(self) -> "Measure":
        """What describes the effect, with no hold on the data, which ``points`` has too."""
        level, said = np.empty((len(self.level), 0)), self.description
        return Measure(level, self.positions, level, said, tuple, 1.0, self.offset, self.notes)


def measure(effect: Effect, design: Design, step: float = STEP, outside: float = 0.5) -> Measure:
    """It warns if the counterfactual is beyond the data in more than the part ``outside`` of
    rows."""
    design.rows.require_unchanged()
    if isinstance(effect, Elasticity):
        return _elasticity(effect, design, step)
    if isinstance(effect, Contrast):
        return _contrast(effect, design, outside)
    if isinstance(effect, PriceChange) and not isinstance(effect, CompensatingVariation):
        return _welfare(effect, design, outside)
    raise IdentificationError(f"Average demand does not identify {effect!r}.")


def _elasticity(effect: Elasticity, design: Design, step: float) -> Measure:
    column = meaning.column_behind(design, effect.variable)
    positions, rebuild = design.regressors.involving(column)
    kind, notes = meaning.outcome_kind(design, effect.outcome)
    values = meaning.whole_column(design, column)
    logged = effect.logged
    if logged is None:
        in_logs = any(u.column == column for e in design.regressors.expressions for u in e.logged)
        logged = not in_logs and meaning.without_log(column) is not None
    if not logged and np.any(bad := design.rows.numbers(column) <= 0) and effect.logged is None:
        raise DataError(
            f"{column} is not positive in {design.rows.describe(bad)}. If it is a logarithm "
            "already, pass logged=True; if it is a level all the same, logged=False."
        )

    def moved(by: float) -> np.ndarray:
        return rebuild({column: values + by if logged else values * np.exp(by)})

    def points() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        for by, weight in {1: 8, -1: -8, 2: -1, -2: 1}.items():
            yield np.full((1, len(design.rows)), weight / (12 * step)), moved(by * step)

    near, far = ((moved(by) - moved(-by)) / (2 * by) for by in (STEP, 2 * STEP))
    size = np.abs(design.matrix[:, positions]).max(axis=0)
    jumps = np.abs(near - far).max(axis=0) > 20 * size
    if jumps.any():
        raise IdentificationError(
            f"{listed(np.array(design.terms)[positions][jumps])} jumps as {column} moves, so there "
            "is no elasticity. Use hx.Contrast for a change of a stated size."
        )
    role = "other" if "quantity" in kind else meaning.require_role(design, column, effect.role)
    offset = -1.0 if role == "own_price" else float(role == "expenditure" and "share" in kind)
    description = (
        f"{'Own-price elasticity' if role == 'own_price' else 'Elasticity'} of quantity with "
        f"respect to {column}{' (a logarithm already)' if logged else ''}, reading "
        f"{design.outcome.labels[0]} as a {kind.replace('_', ' ')}: its average slope"
        + ("" if "log" in kind else " over its mean")
        + {-1.0: ", less one.", 1.0: ", plus one.", 0.0: "."}[offset]
        + _permanence(design, column)
    )
    scale = 1.0 if "log" in kind else design.outcome.evaluate()[:, 0]
    derivative = (4 * near - far) / 3
    return Measure(
        np.zeros((1, len(near))),
        positions,
        derivative[None],
        description,
        points,
        scale,
        offset,
        notes,
    )


def _permanence(design: Design, *columns: str) -> str:
    lagged = any(use.lag and use.column in columns for use in design.regressors.uses)
    return " The change is permanent: the lags move too." if lagged else ""


def _contrast(effect: Contrast, design: Design, outside: float) -> Measure:
    columns = effect.each("variable")
    for name in columns:
        if (column := meaning.column_behind(design, name)) != name:
            raise OptionError(
                f"A Contrast moves a column, not a term: Contrast({column!r}, rise=...)."
            )
    positions, rebuild = design.regressors.involving(*columns)
    before: dict[str, np.ndarray] = {}
    after: dict[str, np.ndarray] = {}
    moves = []
    for column, base, to, change, rise in zip(
        *map(effect.each, ("variable", "base", "to", "change", "rise")), strict=True
    ):
        before[column] = _setting(design, column, base)
        if change is None and rise is None:
            after[column], end = _setting(design, column, to), f"to {to}"
        else:
            design.rows.numbers(column)
            after[column] = before[column] * (1 + (rise or 0.0)) + (change or 0.0)
            end = f"by {change:+g}" if rise is None else f"by {100 * rise:+g}%"
        moves.append(f"{column} moves from {'its observed value' if base is None else base} {end}")
    shift = rebuild(after) - rebuild(before)
    description = f"Average change in {design.outcome.labels[0]} when {' and '.join(moves)}."
    description += _permanence(design, *columns)
    rows, numeric = design.rows, [name for name in after if after[name].dtype.kind == "f"]
    notes = sum(
        (_extrapolation(n, rows.numbers(n), after[n][rows.positions], outside) for n in numeric), ()
    )
    ones = np.ones((1, len(shift)))

    def points() -> Iterable[tuple[np.ndarray, np.ndarray]]:
        return (ones, rebuild(after)), (-ones, rebuild(before))

    return Measure(0 * ones, positions, shift[None], description, points, notes=notes)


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
    return (Note(message, IdentificationWarning),) if outside > most else ()


def _welfare(effect: PriceChange, design: Design, outside: float) -> Measure:
    """Hausman and Newey (2016): integrate demand, discounted by the income effect.

    ``EV = integral of q(p) exp(-income_effect * (p - P)) dp`` from P to the new price. It is taken
    over log p, in which a share equation is a polynomial, by Gauss-Legendre nodes.
    """
    column = meaning.column_behind(design, effect.price)
    positions, rebuild = design.regressors.involving(column)
    kind, notes = _welfare_outcome(effect, design, column)
    used = design.rows.positions
    price = design.rows.numbers(column, positive=True)
    old = meaning.whole_column(design, column)
    new = old * (1 + (effect.rise or 0.0)) + (effect.change or 0.0)
    if np.any(new[used] <= 0):
        raise DataError(
            f"The new {column} is not positive in {design.rows.describe(new[used] <= 0)}."
        )
    money, spend = column, None
    if kind == "share":
        money = meaning.budget_column(design, effect.expenditure)
        spend = design.rows.numbers(money, positive=True)
    elif kind == "spend":
        money, spend = design.outcome.labels[0], np.ones(len(price))

    def quantity_per_outcome(at: np.ndarray) -> np.ndarray | float:
        return 1.0 if spend is None else spend / at

    bounds, assumed = _income_effects(effect, design, price, new[used], quantity_per_outcome(price))
    points: list[tuple[np.ndarray, np.ndarray]] = []
    if not isinstance(effect, TaxRevenue):
        span = np.log(new[used] / price)
        bend = np.abs(bounds * (new[used] - price)).max() + 2 * np.abs(span).max()
        nodes, weights = np.polynomial.legendre.leggauss(min(8 + int(bend), 128))
        for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
            with np.errstate(all="ignore"):  # rows that are not used may hold anything
                between = old * (new / old) ** node
            at = between[used]
            discount = np.exp(-bounds * (at - price))
            points.append((between, weight * span * at * quantity_per_outcome(at) * discount))
    if isinstance(effect, TaxRevenue | DeadweightLoss):
        revenue = (new[used] - price) * quantity_per_outcome(new[used]) * np.ones_like(bounds)
        points.append((new, revenue if isinstance(effect, TaxRevenue) else -revenue))

    observed = design.matrix[:, positions]
    level = np.sum([weight for _, weight in points], axis=0)
    shift: Any = sum(w[..., None] * (rebuild({column: at}) - observed) for at, w in points)
    description = describe_change(effect, design, column, kind, money)
    description += "." if isinstance(effect, TaxRevenue) else f"; income effect {assumed}."
    notes += doubts_about(effect, design, column, price, new[used], outside)
    return Measure(
        level,
        positions,
        shift,
        description + _permanence(design, column),
        lambda: ((weight, rebuild({column: at})) for at, weight in points),
        notes=notes,
    )


def describe_change(effect: PriceChange, design: Design, price: str, kind: str, money: str) -> str:
    name = re.sub("(?<=[a-z])(?=[A-Z])", " ", type(effect).__name__).capitalize()
    size = f"{effect.change:+g}" if effect.rise is None else f"{100 * effect.rise:+g}%"
    attrs = design.rows.data.attrs
    return (
        f"{name} from a change of {size} in "
        f"{f'exp({price})' if meaning.without_log(price) else price}, in "
        f"{attrs.get('currency', f'the currency of {money}')} per "
        f"{attrs.get('unit_name', 'unit')} and {attrs.get('time_name', 'period')}, reading "
        f"{design.outcome.labels[0]} as a "
        f"{kind.replace('_', ' ')}{f' of {money}' * (kind == 'share')}"
    )


def doubts_about(
    effect: PriceChange,
    design: Design,
    column: str,
    old: np.ndarray,
    new: np.ndarray,
    outside: float = 0.5,
) -> tuple[Note, ...]:
    notes = _extrapolation(
        f"exp({column})" if meaning.without_log(column) else column, old, new, outside
    )
    if effect.change is not None and design.rows.data.attrs.get("price_index", "level") != "level":
        message = (
            f"{column} is an index near one, so change={effect.change:g} is in points of that "
            "index, not in money. Use rise=, or build the panel with price='level'."
        )
        notes += (Note(message, DataWarning),)
    return notes


def _welfare_outcome(
    effect: PriceChange, design: Design, column: str
) -> tuple[str, tuple[Note, ...]]:
    (kind, notes), outcome = meaning.outcome_kind(design, effect.outcome), design.outcome.labels[0]
    if "log" in kind:
        raise IdentificationError(
            f"Average welfare needs average demand, which the average of {outcome} does not give. "
            "Fit the share or the quantity itself."
        )
    if meaning.without_log(column) is not None:
        raise OptionError(
            f"Welfare needs the price in levels, and {column} is named like a logarithm. "
            "Put the price itself in the data, and log(price) in the formula."
        )
    meaning.require_own_price(design, column, effect.role)
    return kind, notes


def _income_effects(
    effect: PriceChange,
    design: Design,
    old: np.ndarray,
    new: np.ndarray,
    per_outcome: np.ndarray | float,
) -> tuple[np.ndarray, str]:
    """(bounds, rows). The largest income effect comes first, as it gives the lower bound."""
    assumed, ones = effect.income_effect, np.ones(len(old))
    if isinstance(assumed, tuple):
        return np.outer(assumed[::-1], ones), f"between {assumed[0]:g} and {assumed[1]:g}"
    if not isinstance(assumed, str):
        return assumed * ones[None], f"{assumed:g}"
    # If every good is normal, no more than all of an extra dollar goes to this one.
    most, words = 1 / np.minimum(old, new), "between 0 and 1/price (all goods normal)"
    if assumed == "quantile":
        budget = design.rows.numbers(meaning.budget_column(design, effect.expenditure))
        bound = quantile_bound(design.outcome.evaluate()[:, 0] * per_outcome, old, budget)
        words = (
            f"between 0 and the smaller of {bound:.3g} (from quantile regressions) and 1/price, "
            f"which binds in {np.mean(most < bound):.0%} of rows"
        )
        most = np.minimum(most, bound)
    return np.stack([most, 0 * ones]), words
