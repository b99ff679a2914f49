"""Least squares over both the groups and their coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import (
    IdentificationError,
    counted,
    require_count,
    require_flag,
    require_weights,
)
from ...data.notes import Note, UnfinishedSearch
from ...inference.estimation.statistic import Statistic
from ...inference.families.estimator import Estimator
from ...inference.labelled.parameters import Given
from ...inference.running.run import Run
from . import statistics
from .cube import Cube
from .least_squares import Fit
from .searching import Problem
from .story import GroupedStory


@dataclass(frozen=True)
class GroupedLeastSquares(Estimator[GroupedStory]):
    """The grouping with the least sum of squares, found by a search from many starts.

    Parameters
    ----------
    starts, neighbourhoods, rounds : int
        From each start, the search makes so many rounds of jumps of up to so many units.
        ``rounds=0`` only descends.
    lasso : bool
        Select each group's terms by the plug-in Lasso.
    force : str or sequence of str
        Terms or columns that the Lasso must keep.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    It minimises ``sum_it (y_it - time_effect[g_i, t] - coef[g_i]' x_it)^2`` over the coefficients
    and each unit's group g. Of a range of groups, it takes the number with the least BIC.

    References
    ----------
    Bonhomme and Manresa (2015), with the Lasso of Cooprider (2020), Essays in econometrics, chapter
    1.

    Examples
    --------
    >>> model = hx.GroupedEffects("share_milk ~ log(price_milk)", groceries, groups=2)
    >>> model.fit("least_squares", seed=1, starts=2, rounds=0).details["units"].values
    array([1470,  547])
    """

    name = "least_squares"
    is_random = True
    starts: int = 100
    neighbourhoods: int = 10
    rounds: int = 3
    lasso: bool = True
    force: str | Sequence[str] = ()
    weights: str | None = None

    def __post_init__(self) -> None:
        require_weights(self.weights)
        require_flag("lasso", self.lasso)
        require_count("starts", self.starts)
        require_count("neighbourhoods", self.neighbourhoods, least=0)
        require_count("rounds", self.rounds, least=0)
        force = (self.force,) if isinstance(self.force, str) else tuple(self.force)
        object.__setattr__(self, "force", force)
        object.__setattr__(self, "lasso", bool(self.lasso))

    def problem(self, story: GroupedStory) -> Problem:
        """The least-squares problem that these options pose.

        Parameters
        ----------
        story : Story
            The prepared data.

        Returns
        -------
        Problem
        """
        cube = story.weighted(self.weights)
        return Problem(cube, story.slopes == "common", self.lasso, tuple(self.force))

    def fitted(self, story: GroupedStory, diagnostics: Mapping[str, Any]) -> tuple[Problem, Fit]:
        """Descend from a fit's solution. On the data that gave it, that goes nowhere.

        Parameters
        ----------
        story : Story
            The prepared data.
        diagnostics : dict
            Those of the fit, which hold its solution.

        Returns
        -------
        problem : Problem
        fit : Fit
        """
        problem = self.problem(story)
        coef = np.array(diagnostics["solution"]["coef"], float)
        time_effect = np.array(diagnostics["solution"]["time_effect"], float)
        squares = problem.cube.squares(coef, time_effect)
        grouping = problem.improved(squares.argmin(axis=1), squares.shape[1])
        return problem, Fit(problem.cube, grouping, problem.common, problem.cube.survey)

    def estimate(self, story: GroupedStory, run: Run) -> Statistic:
        if run.earlier:
            return self._at_solution(story, run.earlier)
        problem = self.problem(story)
        self._require_rows(story, problem)
        effort = (self.neighbourhoods, self.rounds)
        found = {n: problem.search(n, self.starts, effort, run) for n in story.groups}
        squares = {n: report["ssr"] for n, (_, report) in found.items()}
        bic = problem.bic(squares) if len(found) > 1 else {story.groups[0]: 0.0}
        groups = min(bic, key=lambda n: bic[n])
        grouping, report = found[groups]
        problem.cube.require_distinct(grouping.selected.sum(axis=0) > 0)
        fit = Fit(problem.cube, grouping, problem.common, problem.cube.survey)
        searched = {"groups": groups, **report, "solution": _solution(fit)}
        statistic = self._at_solution(story, searched)

        notes = statistic.notes
        details = statistic.details
        if report["starts"] > 1 and report["starts_at_best"] == 1:
            message = (
                "Only one start reached the best grouping, so more starts or rounds may find a "
                "better."
            )
            notes += (UnfinishedSearch(message, self.starts),)
        if len(found) > 1:
            details = details.assign(
                bic=xr.DataArray(list(bic.values()), {"groups": story.groups}),
                ssr_by_groups=xr.DataArray(list(squares.values()), {"groups": story.groups}),
            )
            if groups == story.groups[-1]:
                notes += (Note(f"BIC chose the most groups on offer, {groups}. Try more."),)
        diagnostics = searched | statistic.diagnostics
        return replace(statistic, notes=notes, diagnostics=diagnostics, details=details)

    def _at_solution(self, story: GroupedStory, diagnostics: Mapping[str, Any]) -> Statistic:
        problem, fit = self.fitted(story, diagnostics)
        return replace(statistics.coefficients(problem, fit), diagnostics={"ssr": fit.squares})

    def _require_rows(self, story: GroupedStory, problem: Problem) -> None:
        """The Lasso can do with fewer rows than parameters, but least squares and BIC cannot."""
        if self.lasso and len(story.groups) == 1:
            return
        most = story.groups[-1]
        rows = len(problem.cube.design.rows)
        free = problem.parameters(most)
        if most == 1:
            free -= len(problem.cube.seen)  # with one group, no unit has one to choose
        if free >= rows:
            raise IdentificationError(
                f"With {counted(most, 'group')} there are {problem.parameters(most):,} parameters "
                f"for {counted(rows, 'row')}. Use fewer groups or terms."
            )

    def fitted_parameters(self, story: GroupedStory, run: Run) -> Given:
        """The story's parameters as this estimator finds them, to simulate from.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        dict
        """
        fit = self.fitted(story, run.earlier)[1]
        selected = fit.grouping.selected[:1] if fit.common else fit.grouping.selected
        free_rows = fit.weights @ fit.cube.free_rows
        if fit.cube is not story.cube:
            fit = _on_all_units(fit, story.cube)
        freedom = free_rows - np.isfinite(fit.time_effect).sum() - selected.sum()
        typical = np.nanmean(fit.time_effect, axis=1, keepdims=True)
        return {
            "coef": fit.coef,
            "time_effect": np.where(np.isnan(fit.time_effect), typical, fit.time_effect),
            "weight": fit.inside @ fit.weights / fit.weights.sum(),
            "noise_sd": np.sqrt(fit.squares / max(freedom, 1)),
        }


def _on_all_units(fit: Fit, cube: Cube) -> Fit:
    """A weighted fit on the story's own periods and columns, which come from all its units."""
    if fit.cube.terms != cube.terms:
        raise IdentificationError(
            "Only units without a weight have some of the model's terms, so this fit cannot "
            "simulate them. Drop those units from the panel."
        )
    kept = pd.Index(cube.design.rows.units).get_indexer(fit.cube.design.rows.units)
    member = np.zeros(len(cube.seen), dtype=int)
    weights = np.zeros(len(cube.seen))
    member[kept] = fit.grouping.member
    weights[kept] = fit.weights
    return Fit(cube, fit.grouping._replace(member=member), fit.common, weights)


def _solution(fit: Fit) -> dict[str, tuple[tuple[float | None, ...], ...]]:
    """For the record, so that effects, even after loading, need no new search."""
    arrays = {"coef": fit.coef, "time_effect": fit.time_effect}
    return {
        name: tuple(tuple(None if np.isnan(x) else x for x in row) for row in values.tolist())
        for name, values in arrays.items()
    }
