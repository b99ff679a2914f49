"""Algorithms 1 and 2 of Cooprider (2020). Numba is slow to import, so import this late."""

import numpy as np

from ...inference.estimation.lasso import compiled
from .regressions import EMPTY, Data, State, refit, regroup

MOST_STEPS = 200
MOST_STALLS = 4
"""Selection can raise the sum of squares, so a descent may cycle. It ends on its best grouping."""


@compiled
def _residuals(data: Data, state: State) -> np.ndarray:
    """(groups or 1, units times periods): the outcome less the slopes' part."""
    groups = 1 if data.common else len(state.coef)
    if not data.lasso:  # no zeros to skip, so BLAS is quicker
        return np.hstack((-state.coef[:groups], np.ones((groups, 1)))) @ data.by_term
    residual = np.empty((groups, data.by_term.shape[1]))
    for group in range(len(residual)):
        own = residual[group]
        for n in range(len(own)):
            own[n] = data.by_term[-1, n]
        for term, coef in enumerate(state.coef[group]):
            if coef != 0:
                column = data.by_term[term]
                for n in range(len(own)):
                    own[n] -= coef * column[n]
    return residual


@compiled
def _reassigned(data: Data, state: State) -> np.ndarray:
    """Move each unit to where it adds least, with time effects following every move (Hartigan
    1975). That stops only where eq. 1.2.14 would, and gets out of many of its local minima."""
    residual = _residuals(data, state)
    member = state.member.copy()
    groups, periods = state.effect.shape
    effect = state.effect.copy()
    count = state.present.copy()
    size = state.size.copy()
    # Arrays are indexed whole: in Numba each view costs a reference count.
    weights = data.weights
    seen = data.seen
    common = data.common
    two_way = data.two_way
    for unit, own in enumerate(state.member):
        weight = weights[unit]
        first = unit * periods
        if weight > 0 and size[own] < 1.5:
            continue  # no group is left empty
        best = own
        least = np.inf
        pull = 0.0 if two_way else weight
        for step in range(groups):
            group = own + step
            if group >= groups:
                group -= groups
            row = 0 if common else group
            cost = 0.0
            total = 0.0
            rows = 0.0
            joined = -pull if step == 0 else pull
            for t in range(periods):
                gap = residual[row, first + t] - effect[group, t]
                n = count[group, t]
                counts = seen[unit, t] if min(n, n + joined) > EMPTY else 0.0
                cost += counts * gap**2 * n / max(n + joined, EMPTY)
                total = total + counts * gap
                rows = rows + counts
            if two_way and rows > 0:
                cost -= total**2 / rows
            if cost < least - 1e-10:
                best = group
                least = cost
        if best != own:
            member[unit] = best
            for group, change in ((own, -weight), (best, weight)):
                size[group] += np.sign(change)
                for t in range(0 if two_way else periods):
                    count[group, t] += change * seen[unit, t]
                    if count[group, t] > EMPTY:
                        gap = residual[0 if common else group, first + t] - effect[group, t]
                        effect[group, t] += change * seen[unit, t] * gap / count[group, t]
    return member


@compiled
def descent(data: Data, state: State, known: np.ndarray) -> float:
    """Algorithm 1, from the state's grouping. It gives up, with infinity, on reaching ``known``.

    On the way, the Lasso's loadings take one step for each reassignment; at the end, all it needs.
    """
    settled = not data.lasso
    least = np.inf
    best = state.member.copy()
    stalls = 0
    for step in range(MOST_STEPS):
        squares = refit(data, state, settled)
        if squares < least - 1e-10:
            least = squares
            best = state.member.copy()
        else:
            stalls += 1
        moved = regroup(data, state, _reassigned(data, state))
        if (state.member == known).all():
            return np.inf
        if settled and moved == 0:
            return squares
        if moved == 0 or stalls > MOST_STALLS or step > MOST_STEPS // 2:
            if settled:
                break
            settled = True
            least = np.inf
            stalls = 0
    regroup(data, state, best)
    return refit(data, state, True)


@compiled
def _jumped(data: Data, state: State, count: int, rng: np.random.Generator) -> np.ndarray:
    """So many units in random groups. A count of zero merges one group into another instead, and
    splits a third around one of its units, which no number of single moves would find."""
    member = state.member.copy()
    size = state.size.copy()
    groups = len(state.size)
    for _ in range(count):
        unit = int(rng.random() * len(member))
        group = int(rng.random() * groups)
        if data.weights[unit] > 0 and size[member[unit]] > 1.5:
            size[member[unit]] -= 1
            member[unit] = group
            size[group] = size[group] + 1
    if count > 0:
        return member
    gone = int(rng.random() * groups)
    centre = int(rng.random() * len(member))
    if data.weights[centre] == 0 or size[member[centre]] < 1.5:
        return member
    residual = _residuals(data, state)
    periods = state.effect.shape[1]
    split = member[centre]
    around = residual[0 if data.common else split]
    for unit in range(len(member)):
        least = np.inf
        along = 0.0
        for group in range(groups if state.member[unit] == gone else 0):
            cost = 0.0
            for t in range(periods):
                gap = (
                    residual[0 if data.common else group, unit * periods + t]
                    - state.effect[group, t]
                )
                cost += data.seen[unit, t] * gap**2
            if group != gone and cost < least:
                member[unit] = group
                least = cost
        for t in range(periods if state.member[unit] == split else 0):
            gap = data.seen[unit, t] * (around[unit * periods + t] - state.effect[split, t])
            along += (
                gap * data.seen[centre, t] * (around[centre * periods + t] - state.effect[split, t])
            )
        if along > 0 or unit == centre:
            member[unit] = gone
    sizes = np.zeros(groups)
    for unit, group in enumerate(member):
        sizes[group] += data.weights[unit]
    return member if sizes.min() > 0 else state.member.copy()


@compiled
def search(
    data: Data,
    state: State,
    start: np.ndarray,
    neighbourhoods: int,
    rounds: int,
    rng: np.random.Generator,
) -> float:
    """Algorithm 2: jump further and further from the best grouping, and start over on each gain.
    Every other jump moves a whole group."""
    regroup(data, state, start)
    least = descent(data, state, np.full(len(start), -1))
    best = state.member.copy()
    coef = state.coef.copy()
    for _ in range(rounds if len(state.size) > 1 else 0):
        jump = 1
        while jump <= 2 * neighbourhoods:
            moved = jump // 2 if jump % 2 == 0 else 0
            regroup(data, state, _jumped(data, state, moved, rng))
            squares = descent(data, state, best)
            if squares < least - 1e-9:
                least = squares
                best = state.member.copy()
                coef = state.coef.copy()
                jump = 1
                continue
            regroup(data, state, best)
            for group, term in np.ndindex(*coef.shape):
                state.coef[group, term] = coef[group, term]
            jump += 1
            if jump % 2:  # the next jump reads the time effects
                refit(data, state, False)
    refit(data, state, True)
    return least
