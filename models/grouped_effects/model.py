"""The public class: checks and wiring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.design import Design
from ...data.errors import (
    ConvergenceWarning,
    IdentificationError,
    OptionError,
    candidate_counts,
    counted,
    listed,
    require_choice,
    require_count,
    require_flag,
)
from ...data.formulas import callers_functions
from ...data.panel import with_units
from ...inference.chains import run_gibbs
from ...inference.family import Family, Twin, over_draws, weights_seed
from ...inference.model import EffectDraws, Simulation
from ...inference.parallel import Executor
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import Result
from ...inference.sampling import Posterior, summarised
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic
from ...inference.targets import Target
from . import generative, gibbs, segments, statistics
from .averages import Average
from .cube import Cube
from .generative import REPORTED, Story
from .least_squares import Fit
from .searching import Problem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PIVOT = {"starts": 12, "neighbourhoods": 5, "rounds": 2}
"""The search for the grouping that the twin's chains start from, and take their labels from."""


class GroupedEffects(Family):
    """Units fall into a few unknown groups, each with its own effect in every period.

    Parameters
    ----------
    formula
        Such as ``hx.share_formula(panel, "soda")``. The time effects replace its constant.
    panel
        Balanced or not. A cross-section counts as one period.
    groups
        How many there are, or a range for ``fit`` to choose from by BIC.
    slopes
        "group", or "common" to all as in Bonhomme and Manresa (2015).
    unit_effects
        Give each unit a level of its own, so that groups differ only in how they move.

    Examples
    --------
    >>> model = hx.GroupedEffects("share_milk ~ log(price_milk)", groceries, groups=2)
    >>> model.fit(starts=2, rounds=0, seed=1).details["units"].values
    array([1470,  547])
    """

    _label_dependent = ("coef", "time_effect", "weight")
    _samplers = ("gibbs", "nuts")
    _graph = generative.GRAPH

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        groups: int | Sequence[int] = 4,
        slopes: str = "group",
        *,
        unit_effects: bool = False,
    ) -> None:
        require_choice("slopes", slopes, ("group", "common"))
        require_flag("unit_effects", unit_effects)
        self.formula, self.groups = formula, candidate_counts("groups", groups)
        self.slopes, self.unit_effects = slopes, bool(unit_effects)
        self._functions = callers_functions(formula)
        self._prepare(panel)

    def _prepare(self, panel: xr.Dataset) -> None:
        self.data = with_units(panel, "GroupedEffects")
        self._design = Design(self.formula, self.data, self._functions)
        self._cube = Cube.of(self._design, self.unit_effects)
        if (units := len(self._cube.seen)) <= self.groups[-1]:
            raise IdentificationError(
                f"{counted(units, 'unit')} cannot fill {self.groups[-1]} groups."
            )
        self._cube.require_variation()

    def fit(
        self,
        method: str = "least_squares",
        seed: Seed = None,
        *,
        lasso: bool = True,
        force: str | Sequence[str] = (),
        starts: int = 100,
        neighbourhoods: int = 10,
        rounds: int = 3,
        workers: int | None = None,
        executor: Executor = None,
    ) -> Result:
        """``coef`` and ``time_effect`` by group, with ``membership`` and ``ssr`` as coordinates.

        Groups are numbered from 1 in order of their mean outcome. ``details`` has the terms that
        were ``selected``, each group's ``units``, and for a range of groups the ``bic``.

        Parameters
        ----------
        lasso, force
            Select each group's terms by the plug-in Lasso, but keep these terms or columns in.
        starts, neighbourhoods, rounds
            From each start, the search makes so many rounds of jumps of up to so many units.
            ``rounds=0`` only descends.
        """
        require_choice("method", method, ("least_squares",))
        require_flag("lasso", lasso)
        tuning: dict[str, Any] = {
            "starts": starts,
            "neighbourhoods": neighbourhoods,
            "rounds": rounds,
        }
        for name, count in tuning.items():
            require_count(name, count, least=int(name == "starts"))
        tuning |= {
            "lasso": bool(lasso),
            "force": (force,) if isinstance(force, str) else tuple(force),
        }
        record = replace(self._record("frequentist", method, tuning), seed=resolve(seed))
        problem, most = self._problem(tuning), self.groups[-1]
        if (len(self.groups) > 1 or not lasso) and problem.parameters(most) - len(
            self._cube.seen
        ) * (most == 1) >= len(self._design.rows):
            raise IdentificationError(
                f"With {counted(most, 'group')} there are {problem.parameters(most):,} parameters "
                f"for {counted(len(self._design.rows), 'row')}. Use fewer groups or terms."
            )
        found = {
            n: problem.search(n, tuning, record.seed or 0, workers=workers, executor=executor)
            for n in self.groups
        }
        squares = {n: report["ssr"] for n, (_, report) in found.items()}
        bic = problem.bic(squares) if len(found) > 1 else {most: 0.0}
        groups = min(bic, key=lambda n: bic[n])
        self._cube.require_distinct(found[groups][0].selected.sum(axis=0) > 0)
        fit = Fit(self._cube, found[groups][0], problem.common, np.ones(len(self._cube.seen)))
        # The parameters go on the record, so that effects, even after loading, need no new search.
        effects = np.where(np.isnan(fit.time_effect), None, fit.time_effect)  # type: ignore[call-overload]
        solution = {
            name: tuple(map(tuple, x.tolist()))
            for name, x in {"coef": fit.coef, "time_effect": effects}.items()
        }
        record = replace(
            record, diagnostics={"groups": groups, **found[groups][1], "solution": solution}
        )
        statistic, notes = self._statistic(record), []
        if record.diagnostics["starts_at_best"] == 1 < record.diagnostics["starts"]:
            notes.append(
                Note(
                    "Only one start reached the best grouping, so more starts or rounds "
                    "may find a better.",
                    ConvergenceWarning,
                )
            )
        details = statistic.details
        if len(found) > 1:
            table = {"bic": list(bic.values()), "ssr_by_groups": list(squares.values())}
            details = details.assign(
                {name: xr.DataArray(x, {"groups": self.groups}) for name, x in table.items()}
            )
            notes += [Note(f"BIC chose the most groups on offer, {most}. Try more.")] * (
                groups == most
            )
        return Result._of_statistic(
            replace(statistic, notes=(*statistic.notes, *notes), details=details), record, self
        )

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 500,
        target_accept: float = 0.9,
        workers: int | None = None,
    ) -> Result:
        """The posterior of a mixture of regressions, by "gibbs" (the default) or "nuts".

        ``estimate`` has each unit's ``probability`` of being in each group, and its likeliest
        ``membership``, as coordinates. ``mean_coef`` averages the slopes over groups.
        """
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New groups and a new outcome on the same regressors, from ``coef``, ``time_effect``,
        ``weight`` and ``noise_sd``, or from a result. The truth has the ``membership`` too."""
        if isinstance(parameters, Result):
            self._require_whole(parameters)
            is_fit = parameters.kind != "posterior"
            parameters = (
                self._fitted_parameters(parameters.record)
                if is_fit
                else self._posterior_means(parameters)
            )
        given: Any = parameters.get("weight") if hasattr(parameters, "get") else None
        story = (
            Story(self._cube, len(given), self.slopes == "common")
            if np.ndim(given)
            else self._story
        )
        return story.simulate(parameters, story.priors(priors), stream(resolve(seed), "simulate"))

    def assign(self, result: Result, panel: xr.Dataset) -> xr.Dataset:
        """The ``membership`` of new units: the group that fits their rows best. With it comes each
        group's ``ssr`` for a fit, or its ``probability`` for a posterior."""
        self._require_whole(result)
        return self._assigned(result, self._on(with_units(panel, "assign")))

    def competition(
        self,
        result: Result,
        prices: Sequence[str] | None = None,
        level: float = 0.95,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """Each group's competition set, with cross-price elasticities and their ``relation``.

        It holds the other goods' ``prices`` that the Lasso selected; or, without selection or for
        a posterior, those whose interval leaves out zero. ``outcome`` is as in an effect.
        """
        self._require_whole(result)
        return segments.competition(
            self._design, result, [prices] if isinstance(prices, str) else prices, level, outcome
        )

    def profile(self, result: Result, columns: str | Sequence[str]) -> pd.DataFrame:
        """Each group's mean of these columns, or its part in each category. A posterior counts a
        unit in every group, by its probability."""
        self._require_whole(result)
        return segments.profile(
            self._design,
            self._probability(result),
            [columns] if isinstance(columns, str) else columns,
        )

    def plot_time_effects(self, result: Result, level: float = 0.95) -> "Figure":
        """Each group's path over time, with the terms at their overall means."""
        from . import plots

        self._require_whole(result)
        drawn = result if result.draws is not None else result.bootstrap(2000, "multiplier", seed=0)
        return plots.time_effects(drawn, self._cube.centre[:-1], level)

    def plot_coefficients(self, result: Result) -> "Figure":
        """The table of slopes by term and group."""
        from . import plots

        self._require_whole(result)
        return plots.coefficients(result, self._cube.scale[:-1])

    def __repr__(self) -> str:
        rows, story = self._design.rows, Story(self._cube, self.groups[-1], self.slopes == "common")
        lines = [
            f"GroupedEffects: {self.formula}",
            f"{counted(len(rows), 'row')} of {counted(len(rows.units), 'unit')}; groups: "
            f"{listed(self.groups, 20)}; {self.slopes} "
            f"slopes{'; unit effects' * self.unit_effects}",
            *(f"Note: {note}" for note in rows.notes),
            "Story, on standardised terms under a regularised horseshoe:",
        ]
        return "\n".join([*lines, *(f"  {n} ~ {p}" for n, p in story.priors(None).items())])

    @property
    def _story(self) -> Story:
        if len(self.groups) > 1:
            raise OptionError("The twin needs one number of groups. Compare several with hx.loo.")
        return Story(self._cube, self.groups[0], self.slopes == "common")

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story, chosen = self._story, record.tuning["priors"]
        problem = self._problem({"lasso": True, "force": ()})
        grouping = problem.search(story.groups, PIVOT, record.seed or 0, workers=workers)[0]
        pivot = Fit(self._cube, grouping, story.common, np.ones(len(grouping.member)))
        finish = partial(story.relabelled, pivot)

        def by_gibbs() -> Posterior:
            start = partial(gibbs.chain, story, chosen, grouping.member)
            return summarised(finish(run_gibbs(start, record, workers)), REPORTED)

        return Twin([*chosen, "slopes", "weight"], REPORTED, finish, by_gibbs)

    def _concluded(self, posterior: Posterior, record: Record) -> Result:
        result = super()._concluded(posterior, record)
        assigned = self._assigned(result, self._cube).variables
        return replace(result, estimate=result.estimate.assign_coords(assigned))

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        return Record.of_rows(kind, "GroupedEffects", method, tuning, self._design)

    def _problem(self, tuning: dict[str, Any]) -> Problem:
        return Problem(self._cube, self.slopes == "common", tuning["lasso"], tuning["force"])

    def _fit(self, record: Record) -> tuple[Problem, Fit]:
        """Descend from the record's parameters. On the data that gave them, that goes nowhere."""
        problem, solution = self._problem(record.tuning), record.diagnostics["solution"]
        squares = self._cube.squares(
            *(np.array(solution[name], float) for name in ("coef", "time_effect"))
        )
        grouping = problem.improved(squares.argmin(axis=1), squares.shape[1])
        return problem, Fit(self._cube, grouping, problem.common, np.ones(len(squares)))

    def _statistic(self, record: Record) -> Statistic:
        problem, fit = self._fit(record)
        if record.effect is None:
            return replace(statistics.coefficients(problem, fit), diagnostics={"ssr": fit.squares})
        return statistics.effect(
            problem, fit, Average.of(record.effect, self._design, fit.inside.sum(axis=1))
        )

    def _probability(self, result: Result) -> np.ndarray:
        if result.kind == "posterior":
            return result.estimate["probability"].values
        return np.eye(result.estimate.sizes["group"])[result.estimate["membership"].values - 1]

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        value, soft, units = (
            posterior._pooled_draws(),
            self._probability(posterior).T,
            len(self._cube.seen),
        )
        average = Average.of(effect, self._design, soft.sum(axis=1))
        question, mean = average.question, posterior.estimate["coef"].values
        edges = population * question.grouping.moving_edges(average.centred(mean, soft))

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            joint = generative.joint(self._cube, value, draw)
            noise = stream(posterior.record.seed or 0, "groups", draw).gumbel(size=joint.shape)
            inside = np.argmax(joint + noise, axis=1) == np.arange(len(soft))[:, None]
            return average.under(value["coef"][draw], inside, weights, edges)

        assert posterior.draws is not None
        seed = weights_seed(posterior, population)
        draws = over_draws(posterior.draws.sizes, question.template, units, seed, at)
        return EffectDraws(
            draws,
            question.description + " For these units alone." * (not population),
            question.notes,
        )

    def _by_unit(self, result: Result) -> xr.Dataset:
        self._require_whole(result)
        coef = self._probability(result) @ result.estimate["coef"].values
        return xr.Dataset(
            {"coef": (("unit", "term"), coef)},
            {"unit": self._design.rows.units, "term": self._cube.terms},
        )

    def _fitted_parameters(self, record: Record) -> dict[str, Any]:
        fit = self._fit(record)[1]
        freedom = (
            self._cube.free_rows.sum()
            - np.isfinite(fit.time_effect).sum()
            - fit.grouping.selected[: 1 if fit.common else None].sum()
        )
        effect = np.where(
            np.isnan(fit.time_effect), np.nanmean(fit.time_effect, axis=1)[:, None], fit.time_effect
        )
        found = {"coef": fit.coef, "time_effect": effect, "weight": fit.inside.mean(axis=1)}
        return found | {"noise_sd": np.sqrt(fit.squares / max(freedom, 1))}

    def _on(self, data: xr.Dataset | None) -> Cube:
        return (
            self._cube
            if data is None
            else Cube.of(self._design.on(data), self.unit_effects, self._cube)
        )

    def _assigned(self, result: Result, cube: Cube) -> xr.Dataset:
        estimate, units = result.estimate, cube.design.rows.units
        if result.kind == "posterior":
            name, values = "probability", generative.probabilities(cube, result._pooled_draws())
            best = values.argmax(axis=1)
        else:
            name, values = (
                "ssr",
                cube.squares(estimate["coef"].values, estimate["time_effect"].values),
            )
            if np.any(lost := np.isinf(values).all(axis=1)):
                raise IdentificationError(
                    f"No group has units in all the periods of {listed(units[lost])}."
                )
            best = values.argmin(axis=1)
        variables = {"membership": ("unit", best + 1), name: (("unit", "group"), values)}
        return xr.Dataset(variables, {"unit": units, "group": estimate["group"].values})

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        cube = self._on(data)
        return cube.design.outcome.evaluate()[:, 0], generative.features(cube)

    def _target(self) -> Target:
        if self.unit_effects:
            return Target.within(self._design)
        return Target.levels(self._design)

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        return partial(generative.log_likelihood, self._on(data), posterior._pooled_draws())

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        """Of the average over groups, since choosing a unit's group would use its outcomes."""
        weight, estimate = self._probability(result).mean(axis=0), result.estimate
        effects = estimate["time_effect"].values
        effect = weight @ np.nan_to_num(effects) / (weight @ np.isfinite(effects))
        return self._on(data).squares((weight @ estimate["coef"].values)[None], effect[None])[:, 0]

    def _configuration(self) -> dict[str, Any]:
        self._design.rows.require_unchanged()
        return {
            name: getattr(self, name) for name in ("formula", "groups", "slopes", "unit_effects")
        }

    @property
    def _formulas(self) -> list[str | None]:
        return [self.formula]
