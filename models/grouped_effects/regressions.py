"""Each group's regression from its running sums. Numba is slow to import, so import this late."""

from typing import NamedTuple

import numpy as np

from ...inference.estimation.lasso import compiled, descend, solve_positive

EMPTY = 1e-9


class Data(NamedTuple):
    """As in ``Cube``, standardised. The outcome is the last of the values."""

    values: np.ndarray
    by_term: np.ndarray
    """The same, as (terms, units times periods)."""
    seen: np.ndarray
    grams: np.ndarray
    weights: np.ndarray
    """The survey weights, times those of any bootstrap draw."""
    survey: np.ndarray
    unit_rows: np.ndarray
    penalised: np.ndarray
    levels: np.ndarray
    """The plug-in penalty level for each number of rows."""
    lasso: bool
    common: bool
    two_way: bool
    """Unit effects in an unbalanced panel. In a balanced one, taking out unit means is enough."""


class State(NamedTuple):
    """Each unit's group; and by group, the sums over its members and its fit."""

    member: np.ndarray
    size: np.ndarray
    present: np.ndarray
    overlap: np.ndarray
    cross: np.ndarray
    gram: np.ndarray
    means: np.ndarray
    """(groups, periods, values): the period effects of each term, and of the outcome."""
    coef: np.ndarray
    effect: np.ndarray


def empty_state(data: Data, groups: int) -> State:
    units, periods, values = data.values.shape
    shapes = [(), (periods,), (periods * data.two_way,) * 2, (periods, values), (values, values)]
    shapes += [(periods, values), (values - 1,), (periods,)]
    return State(np.full(units, -1), *(np.zeros((groups, *shape)) for shape in shapes))


@compiled
def regroup(data: Data, state: State, member: np.ndarray) -> int:
    """Move the units whose group differs, and count them."""
    # Arrays are unpacked and flattened once: in Numba each view costs a reference count.
    units, periods = data.seen.shape
    groups = len(state.size)
    moved = 0
    grams = data.grams.reshape(units, -1)
    rows = data.values.reshape(units, -1)
    seen = data.seen
    gram = state.gram.reshape(groups, -1)
    cross = state.cross.reshape(groups, -1)
    before = state.member
    size = state.size
    present = state.present
    overlap = state.overlap
    for unit, new in enumerate(member):
        if new == before[unit]:
            continue
        for group, sign in ((before[unit], -1.0), (new, 1.0)):
            if group < 0:
                continue
            weight = sign * data.weights[unit]
            size[group] += sign * (weight != 0)
            for n in range(grams.shape[1]):
                gram[group, n] += weight * grams[unit, n]
            for n in range(rows.shape[1]):
                cross[group, n] += weight * rows[unit, n]
            for t in range(periods):
                present[group, t] += weight * seen[unit, t]
            if data.two_way:
                weight /= seen[unit].sum()
                for t in range(periods):
                    for s in range(periods):
                        overlap[group, t, s] += weight * seen[unit, t] * seen[unit, s]
        before[unit] = new
        moved = moved + 1
    return moved


@compiled
def _add_within(data: Data, state: State, group: int, within: np.ndarray) -> None:
    """Set the group's period effects, and add its Gram matrix without them."""
    periods, values = data.values.shape[1:]
    means = state.means[group]
    cross = state.cross[group]
    for t in range(periods):
        inverse = 1 / state.present[group, t] if state.present[group, t] > EMPTY else 0.0
        for k in range(values):
            means[t, k] = cross[t, k] * inverse
    for k in range(values * data.two_way):
        matrix = -state.overlap[group]
        vector = cross[:, k].copy()
        for t in range(periods):
            count = state.present[group, t]
            matrix[t, t] += count * (1 + 1e-9) if count > EMPTY else 1.0  # a constant is free
        solve_positive(matrix, vector)
        for t in range(periods):
            means[t, k] = vector[t]
    for a in range(values):
        for b in range(values):
            within[a, b] += state.gram[group, a, b]
        for t in range(periods):
            for b in range(values):
                within[a, b] -= cross[t, a] * means[t, b]


@compiled
def _least_squares(within: np.ndarray, chosen: np.ndarray, coef: np.ndarray) -> float:
    """Set ``coef`` by regression on the chosen terms, and return the sum of squares."""
    terms = np.flatnonzero(chosen)
    matrix = np.empty((len(terms), len(terms)))
    vector = np.empty(len(terms))
    for a, term in enumerate(terms):
        vector[a] = within[term, -1]
        for b in range(a + 1):
            matrix[a, b] = within[term, terms[b]]
    solve_positive(matrix, vector)
    squares = within[-1, -1]
    coef[:] = 0.0
    for a, term in enumerate(terms):
        coef[term] = vector[a]
        squares = squares - vector[a] * within[term, -1]
    return squares


@compiled
def _loadings(data: Data, state: State, only: int, coef: np.ndarray) -> np.ndarray:
    """The sum of each term squared times the residual squared, in group ``only``, or in all.

    It is the variance of the term's score, in which a survey weight counts twice.
    """
    periods, values = data.values.shape[1:]
    total = np.zeros(values)
    row = np.empty(values)
    shift = np.zeros(values)
    weights = np.append(-coef, 1.0)
    for unit, group in enumerate(state.member):
        if only >= 0 and group != only:
            continue
        if data.two_way:
            shift[:] = 0.0
            seen = data.seen[unit].sum()
            for t in range(periods):
                for k in range(values):
                    shift[k] += data.seen[unit, t] * state.means[group, t, k] / seen
        weight = data.weights[unit] * data.survey[unit]
        for t in range(periods):
            residual = 0.0
            for k in range(values):
                row[k] = data.values[unit, t, k] - state.means[group, t, k] + shift[k]
                residual += row[k] * weights[k]
            square = weight * data.seen[unit, t] * residual**2
            for k in range(values):
                total[k] += row[k] ** 2 * square
    return total


@compiled
def _rows(data: Data, state: State, only: int) -> float:
    """How many group ``only`` has, or all groups. A survey weight makes no more of them."""
    rows = 0.0
    for unit, group in enumerate(state.member):
        if only < 0 or group == only:
            rows += data.unit_rows[unit] * data.weights[unit] / data.survey[unit]
    return rows


@compiled
def _post_lasso(
    data: Data, state: State, only: int, within: np.ndarray, coef: np.ndarray, fresh: bool
) -> float:
    """Belloni, Chen, Chernozhukov and Hansen (2012), with loadings from the residuals of ``coef``.

    ``fresh`` starts from the five terms most correlated with the outcome and half the penalty, as
    their package hdm does, and repeats until the selection settles. The fit then depends on the
    grouping alone.
    """
    size = len(coef)
    gram = within[:size, :size].copy()
    target = within[-1, :size].copy()
    chosen = np.zeros(size, np.bool_)
    penalty = np.empty(size)
    lasso = coef.copy()
    squares = 0.0
    for term in range(size):
        chosen[term] = gram[term, term] > 0 and not (data.lasso and data.penalised[term])
    if not data.lasso:
        return _least_squares(within, chosen, coef)
    for _ in range(5 * fresh):
        best = 0.0
        closest = -1
        for term in range(size):
            if not chosen[term] and target[term] ** 2 > best * gram[term, term]:
                best = target[term] ** 2 / gram[term, term]
                closest = term
        if closest >= 0:
            chosen[closest] = True
    if fresh:
        _least_squares(within, chosen, coef)
        lasso[:] = 0.0
    rows = _rows(data, state, only)
    level = data.levels[min(int(rows + 0.5), len(data.levels) - 1)] / 2
    for turn in range(15 if fresh else 1):
        loadings = _loadings(data, state, only, coef)
        same = turn > 0
        for term in range(size):
            penalty[term] = data.penalised[term] * level * np.sqrt(loadings[term] / rows)
            penalty[term] /= 2 if fresh and turn == 0 else 1
        descend(gram, target, penalty, lasso)
        for term in range(size):
            same &= chosen[term] == (lasso[term] != 0)
            chosen[term] = lasso[term] != 0
        squares = _least_squares(within, chosen, coef)
        if same:
            break
    return squares


@compiled
def refit(data: Data, state: State, fresh: bool) -> float:
    """Fit every group, and return the sum of squared residuals."""
    groups, periods, values = state.means.shape
    within = np.zeros((values, values))
    whole = np.zeros(values)
    squares = 0.0
    for group in range(groups):
        _add_within(data, state, group, within)
        for k in range(values):
            whole[k] += state.gram[group, k, k]
        if data.common and group < groups - 1:
            continue
        for term in range(values - 1):
            if within[term, term] <= 1e-9 * whole[term] + EMPTY:  # only rounding error is left
                within[term, :] = 0.0
                within[:, term] = 0.0
        squares += _post_lasso(
            data, state, -1 if data.common else group, within, state.coef[group], fresh
        )
        within[:] = 0.0
        whole[:] = 0.0
    for group in range(groups):
        for term in range(values - 1):
            state.coef[group, term] = state.coef[-1 if data.common else group, term]
        for t in range(periods):
            state.effect[group, t] = state.means[group, t, -1]
            for term in range(values - 1):
                state.effect[group, t] -= state.means[group, t, term] * state.coef[group, term]
    return squares
