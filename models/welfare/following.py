"""A changed variable, followed through every term that depends on it.

The formula shows most of them. The values show the rest: a column that was computed from the
variable beforehand, such as its square, its lag or its product with another regressor.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from ...data.errors import listed
from ...data.formulas.design import Design
from ...data.formulas.parsing import Use
from ...data.formulas.rows import Rows
from ...data.formulas.terms import Changes, Terms
from ...data.notes import HeldFixed, Note, ShortRunEffect
from ...data.panels.panel import ROLES, role_name
from . import meaning
from .siblings import LEAST_ROWS, Table, line, logarithm, spread_rows
from .vocabulary import read_name

Function = Callable[[np.ndarray], np.ndarray]

EXACT = 1e-3
"""The misfit of a column that is a function of another, and was stored with few decimals."""
LAGS = (1, 2, 3, 4, 12)
_LAG_WORDS = {"lag", "lagged", "prev", "previous", "last", "l1", "lag1"}
_FORMS: tuple[tuple[Function, int], ...] = (
    (np.positive, 1),
    (logarithm, 1),
    (np.exp, 1),
    (np.reciprocal, 1),
    (np.sqrt, 1),
    *((inner, degree) for degree in (2, 3, 4) for inner in (np.positive, logarithm)),
)
"""Polynomials of a degree in a function of the variable, the simplest first."""


@dataclass(frozen=True)
class Movement:
    positions: list[int]
    """Of the terms that move."""
    rebuild: Callable[[Changes], np.ndarray]
    """Those terms, from new values for whole columns of the panel."""
    words: str
    """For the end of a description: what moves too, and how long the change lasts."""
    notes: tuple[Note, ...]
    columns: tuple[str, ...]
    """All that move."""


def follow(design: Design, columns: Sequence[str], terms: Terms | None = None) -> Movement:
    """``terms`` are the regressors, unless the shifters are given."""
    terms = terms or design.regressors
    rows = design.rows
    read = list(dict.fromkeys(use.column for use in terms.uses))
    others = _other_columns(terms, columns)
    followers: dict[str, tuple[str, Function]] = {}
    held: dict[str, str] = {}
    namesakes: set[str] = set()
    own = Table.of(rows, [name for name in columns if others.names and name in rows.columns])
    for column, x in zip(own.names, own.values.T, strict=True):
        for name, function in _functions_of(x, others).items():
            if column in read and _repeats_a_term(terms, name, column):
                namesakes.add(name)
            else:
                followers[name] = (column, function)
        held |= dict.fromkeys(_steps_of(rows, x, others), f"a function of {column}")
        held |= {
            name: f"{column} interacted with {partner}"
            for name, partner in _products_of(x, others, _partners(design, others, column)).items()
        }
        stored = rows.values(Use(column)).astype(float)
        held |= dict.fromkeys(_lags_of(rows, stored, others.names), f"a lag of {column}")
    held = {name: what for name, what in held.items() if name not in {*followers, *namesakes}}

    if terms is design.regressors:
        sources = {column for column, _ in followers.values()}
        # This refuses a column that no regressor depends on.
        terms.involving(*(name for name in columns if name not in sources))
    moving = (*(name for name in columns if name in read), *followers)
    positions, rebuild = terms.involving(*moving)

    def rebuild_all(changed: Changes) -> np.ndarray:
        changed = dict(changed)
        for name, (column, function) in followers.items():
            if column in changed:
                with np.errstate(all="ignore"):  # rows that are not used may hold anything
                    step = function(changed[column]) - function(rows.columns[column].values)
                changed[name] = rows.columns[name].values + step
        return rebuild(changed)

    words = "".join(f" {name} moves with {column}." for name, (column, _) in followers.items())
    notes: tuple[Note, ...] = tuple(
        HeldFixed(
            f"The column {name} is {what}, but the effect holds it fixed. Write it as a term of "
            "the formula, with I(), lag() or a colon, so that it moves too.",
            name,
        )
        for name, what in held.items()
    )
    if past := _lagged_outcomes(design, terms, others.names, moving):
        words += f" This is the short-run effect: it holds {listed(past)} fixed."
        notes += (_short_run(past),)
    elif any(use.lag and use.column in moving for use in terms.uses):
        words += " The change is permanent, so lags move too."
    return Movement(positions, rebuild_all, words, notes, moving)


def _repeats_a_term(terms: Terms, other: str, column: str) -> bool:
    """Nobody enters one variable twice, so a column that does is another that happens to agree with
    it, such as the price of a second good. The effect of one alone is then not identified."""
    sample = spread_rows(terms.rows)
    own_positions, own = terms.involving(column)
    other_positions, theirs = terms.involving(other)
    apart = ~np.isin(other_positions, own_positions)
    values = theirs({})[sample][:, apart]
    return any(np.any(line(term[:, None], values)[1] < 1e-9) for term in own({})[sample].T)


def stored_functions(design: Design, column: str) -> list[str]:
    """The regressors' columns that were computed from this one."""
    x = Table.of(design.rows, [column]).values[:, 0]
    return list(_functions_of(x, _other_columns(design.regressors, [column])))


def functions_in_panel(rows: Rows, column: str) -> list[str]:
    """All the panel's columns that were computed from this one."""
    return list(_functions_of(Table.of(rows, [column]).values[:, 0], Table.beside(rows, column)))


def _other_columns(terms: Terms, columns: Sequence[str]) -> Table:
    rows = terms.rows
    fixed = {*columns, *ROLES, *(role_name(rows.data, role) for role in ROLES)}
    read = dict.fromkeys(use.column for use in terms.uses)
    return Table.of(rows, [name for name in read if name not in fixed])


def _short_run(past: list[str]) -> Note:
    message = (
        f"This is the short-run effect, because it holds the past outcome, {listed(past)}, fixed. "
        "The long-run response of the outcome is its short-run response divided by one less the "
        "sum of the coefficients on its own lags."
    )
    return ShortRunEffect(message, tuple(past))


def _functions_of(x: np.ndarray, others: Table) -> dict[str, Function]:
    """The columns that a simple formula in x reproduces, each with that formula."""
    distinct = len(np.unique(x))
    complete = np.isfinite(others.values).all(axis=0)
    values = np.where(complete, others.values, 0.0)
    spread = values.std(axis=0)
    varies = spread > 1e-12 * np.abs(values).max(axis=0)
    forms = []
    misfits = []
    for inner, degree in _FORMS:
        with np.errstate(all="ignore"):
            u = inner(x)
        # With few values to spare, any column that is fixed given x would fit.
        if distinct < 2 * degree + 2 or not np.all(np.abs(u) < 1e15) or not u.std() > 0:
            continue
        basis = np.linalg.qr(np.vander((u - u.mean()) / u.std(), degree + 1))[0]
        residual = values - basis @ (basis.T @ values)
        forms.append((inner, degree))
        misfits.append(np.where(varies, residual.std(axis=0) / np.where(varies, spread, 1), 1))
    if not forms or len(x) < LEAST_ROWS:
        return {}

    def fitted(place: int, inner: Function, degree: int) -> Function:
        polynomial = Polynomial.fit(inner(x), values[:, place], degree)
        return lambda new: polynomial(inner(np.asarray(new, dtype=float)))

    found = {}
    for place, misfit in enumerate(np.transpose(misfits)):
        if misfit.min() < EXACT:
            simplest = np.argmax(misfit < 2 * misfit.min() + 1e-9)
            found[others.names[place]] = fitted(place, *forms[simplest])
    return found


def _steps_of(rows: Rows, x: np.ndarray, others: Table) -> list[str]:
    """The columns that are some other function of x, such as a bracket or a spline: in the order
    of x, they hardly ever move."""
    distinct, first = np.unique(x, return_index=True)
    if len(distinct) < 50:
        return []
    ordered = others.values[first]
    travelled = np.abs(np.diff(ordered, axis=0)).sum(axis=0)
    span = np.ptp(ordered, axis=0)
    # A dummy that is seldom one moves seldom in any order.
    common = np.sum(ordered != np.median(ordered, axis=0), axis=0) >= LEAST_ROWS
    found = np.flatnonzero(common & (travelled < 2.001 * span))
    return [others.names[i] for i in found if not _set_by_period(rows, others.values[:, i])]


def _set_by_period(rows: Rows, values: np.ndarray) -> bool:
    """A dummy for the months after a tax may line up with the price without depending on it."""
    if "time" not in rows.data.coords:
        return False
    time = rows.data["time"].values[rows.positions[spread_rows(rows)]]
    return bool(pd.Series(values).groupby(time).nunique().max() == 1)


def _partners(design: Design, others: Table, column: str) -> Table:
    """What a variable may be interacted with: a regressor, or a count or dummy outside the
    formula. Any other product, such as price times real income, may be true by definition."""
    outcomes = [use.column for use in design.outcome.uses]
    rest = Table.beside(design.rows, column, *others.names, *outcomes)
    whole = np.all(rest.values % 1 == 0, axis=0)
    names = [name for name, keep in zip(rest.names, whole, strict=True) if keep]
    return Table([*others.names, *names], np.hstack([others.values, rest.values[:, whole]]))


def _products_of(x: np.ndarray, others: Table, partners: Table) -> dict[str, str]:
    def directions(values: np.ndarray) -> np.ndarray:
        centred = values - values.mean(axis=0)
        return np.nan_to_num(centred / np.linalg.norm(centred, axis=0), posinf=0, neginf=0)

    found = {}
    with np.errstate(all="ignore"):
        targets = directions(others.values).T
        alone = np.abs(targets @ directions(partners.values)) > 1 - EXACT**2
        for u in (x, logarithm(x)):
            for z in (partners.values, logarithm(partners.values)):
                match = np.abs(targets @ directions(u[:, None] * z)) > 1 - EXACT**2
                for place, partner in np.argwhere(match & ~alone):
                    found[others.names[place]] = partners.names[partner]
    return found


def _lags_of(rows: Rows, series: np.ndarray, names: list[str]) -> list[str]:
    """The columns that repeat the series, or its logarithm, from some rows before."""
    found: list[str] = []
    spread = spread_rows(rows)
    for lag in LAGS:
        chosen = spread[spread >= lag]
        chosen = chosen[rows.unit[chosen] == rows.unit[chosen - lag]]
        if len(chosen) < LEAST_ROWS or not names:
            continue
        table = Table.of(rows, names, chosen)
        for inner in (np.positive, logarithm, np.exp):
            with np.errstate(all="ignore"):
                earlier = inner(series[chosen - lag])[:, None]
                moved = ~np.isclose(earlier, inner(series[chosen])[:, None], 1e-3, 0)[:, 0]
                spread_out = np.fmin(earlier.std(), table.values.std(axis=0))
                same = np.abs(table.values - earlier) < EXACT * spread_out
            if moved.sum() >= LEAST_ROWS:
                # Not in all rows, since the row before may lie across a gap.
                repeats = (same.mean(axis=0) > 0.8) & (same[moved].mean(axis=0) > 0.8)
                found += [table.names[place] for place in np.flatnonzero(repeats)]
    return list(dict.fromkeys(found))


def _lagged_outcomes(
    design: Design, terms: Terms, others: list[str], moving: Sequence[str]
) -> list[str]:
    """What the formula reads of the outcome's past, by ``lag()`` or from a stored column."""
    rows = design.rows
    outcomes = [use.column for use in design.outcome.uses[:1] if use.column not in moving]
    if not outcomes:
        return []
    series = design.outcome.evaluate()[:, 0]
    sampled = series[spread_rows(rows)][:, None]
    good = meaning.bought_good(design)
    found = [str(use) for use in design.outcome.uses if use.lag > 0 and use.column in outcomes]
    for use in terms.uses:
        if use.lag <= 0 or use.column in moving:
            continue
        now = Table.of(rows, [use.column]).values
        copies = any(np.any(line(u, sampled)[1] < EXACT) for u in (now, logarithm(now)))
        named = good is not None and read_name(use.column).good(*meaning.OUTCOME_MARKERS) == good
        if use.column in outcomes or copies or named:
            found.append(str(use))
    stem = read_name(outcomes[0]).stem
    for name in others:
        words = read_name(name).stem
        if words != stem and tuple(word for word in words if word not in _LAG_WORDS) == stem:
            found.append(name)
    found += _lags_of(rows, series, [name for name in others if name not in moving])
    return list(dict.fromkeys(found))
