"""Starts, the choice of the number of groups, and labels."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import ndtri

from ...data.errors import IdentificationError, OptionError, listed
from ...data.warning import collecting_warnings
from ...inference.estimation.statistic import Diagnostics
from ...inference.running.parallel import one_blas_thread
from ...inference.running.run import Run
from ...inference.running.search import multi_start
from ...inference.running.seeds import own_order
from .cube import Cube


class Grouping(NamedTuple):
    member: np.ndarray
    selected: np.ndarray
    """(groups, terms)."""


@dataclass(frozen=True, eq=False)
class Problem:
    cube: Cube
    common: bool
    lasso: bool
    force: Sequence[str]

    @cached_property
    def penalised(self) -> np.ndarray:
        """A term is forced by its label, or by a column that it reads."""
        design = self.cube.design
        penalised = np.ones(len(self.cube.terms) + 1, dtype=bool)
        for name in self.force:
            if name in self.cube.terms:
                penalised[design.terms.index(name)] = False
            elif name in {use.column for use in design.regressors.uses}:
                penalised[design.regressors.involving(name)[0]] = False
            else:
                raise OptionError(
                    f"Cannot force {name!r}: the terms are {listed(self.cube.terms, 40)}."
                )
        return penalised[1:]

    @cached_property
    def _order(self) -> np.ndarray:
        return own_order(self.cube.grams[:, 0, 0], self.cube.grams[:, -1, -1])

    @cached_property
    def _data(self) -> Any:
        from .regressions import Data

        cube = self.cube
        order = self._order
        terms = max(self.penalised.sum(), 1)
        values = cube.values[order] / cube.scale
        rows = np.arange(2 * cube.seen.sum() + 3).clip(2)
        chance = 0.1 / np.log(np.maximum(rows, terms))
        return Data(
            values,
            np.ascontiguousarray(values.reshape(-1, len(cube.scale)).T),
            cube.seen[order],
            values.mT @ values,
            cube.survey[order],
            cube.survey[order],
            cube.seen[order].sum(axis=1),
            self.penalised,
            2.2 * np.sqrt(rows) * ndtri(1 - chance / (2 * terms)),
            bool(self.lasso),
            self.common,
            bool(cube.unit_effects and not cube.seen.all()),
        )

    def _from(
        self,
        data: Any,
        start: np.ndarray,
        groups: int,
        effort: tuple[int, int],
        rng: np.random.Generator,
    ) -> tuple[float, Grouping]:
        from . import moves, regressions

        state = regressions.empty_state(data, groups)
        member = np.empty(len(start), dtype=int)
        squares = moves.search(data, state, start, *map(int, effort), rng)
        member[self._order] = state.member
        return squares, Grouping(member, state.coef != 0)

    def search(
        self, groups: int, starts: int, effort: tuple[int, int], run: Run
    ) -> tuple[Grouping, Diagnostics]:
        """The best grouping from many starts, numbered by mean outcome, and how the search went."""
        data = self._data
        outcome = data.values[..., -1]
        units = len(data.seen)
        squares = outcome**2

        def from_start(rng: np.random.Generator) -> tuple[float, Grouping]:
            """Units are dealt out at random, or else gather round a few of them."""
            start = rng.permutation(units) % groups
            if rng.random() < 0.5:
                centres = rng.choice(units, groups, replace=False)
                distance = squares @ data.seen[centres].T + data.seen @ squares[centres].T
                start = np.argmin(distance - 2 * outcome @ outcome[centres].T, axis=1)
                start[centres] = np.arange(groups)
            return self._from(data, start, groups, effort, rng)

        starts = starts if groups > 1 else 1
        # The result warns, for the number of groups that is chosen. Setting BLAS's threads once
        # spares each start that cost.
        with collecting_warnings(), one_blas_thread():
            found = multi_start(
                from_start,
                starts,
                run.seed,
                processes=False,
                workers=run.workers,
                executor=run.executor,
            )
        rows = self.cube.design.rows
        member, selected = found.best
        means = rows.unit_mean(self.cube.design.outcome.evaluate()[:, 0])
        survey = self.cube.survey
        by_group = np.bincount(member, survey * means) / np.bincount(member, survey)
        order = np.argsort(by_group, kind="stable")
        report = {
            "ssr": found.value * self.cube.scale[-1] ** 2,
            "starts": starts,
            "starts_at_best": found.reached,
        }
        return Grouping(np.argsort(order)[member], selected[order]), report

    def improved(
        self,
        member: np.ndarray,
        groups: int,
        weights: np.ndarray | None = None,
        neighbourhoods: int = 0,
    ) -> Grouping:
        """From this grouping, with its labels kept as well as can be. ``weights`` multiply the
        survey's."""
        weights = self.cube.survey if weights is None else weights * self.cube.survey
        if np.bincount(member, weights, groups).min() == 0:
            raise IdentificationError("Some group has no units.")
        data = self._data._replace(weights=weights[self._order])
        rng = np.random.default_rng(0)
        new, selected = self._from(data, member[self._order], groups, (neighbourhoods, 1), rng)[1]
        shared = np.bincount(member * groups + new, weights, groups**2).reshape(groups, groups)
        order = linear_sum_assignment(shared, maximize=True)[1]
        return Grouping(np.argsort(order)[new], selected[order])

    def parameters(self, groups: int) -> int:
        units, periods = self.cube.seen.shape
        slopes = len(self.cube.terms) * (1 if self.common else groups)
        unit_constants = units - groups if self.cube.unit_effects else 0
        return groups * periods + units + slopes + unit_constants

    def bic(self, squares: Mapping[int, float]) -> dict[int, float]:
        """Eq. 1.3.13 of Cooprider (2020), with the variance from the largest number of groups.

        Under unequal weights a spare group fits more noise, as it would in a smaller sample. So the
        charge is that of the effective number of rows.
        """
        counts = self.cube.seen.sum(axis=1)
        survey = self.cube.survey
        rows = counts.sum()
        design_effect = rows * (survey**2 @ counts) / (survey @ counts) ** 2
        variance = squares[max(squares)] / (rows - self.parameters(max(squares)))
        charge = variance * design_effect * np.log(max(rows / design_effect, np.e))
        return {n: (x + charge * self.parameters(n)) / rows for n, x in squares.items()}
