"""The public class: checks and wiring."""

import copy
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import (
    IdentificationError,
    IdentificationWarning,
    OptionError,
    counted,
    listed,
    require_choice,
    require_flag,
)
from ...data.formulas import callers_functions, right_side
from ...data.panel import with_units
from ...inference.chains import run_gibbs
from ...inference.family import INDEPENDENT_ROWS, Family, Twin, over_draws, weights_seed
from ...inference.model import EffectDraws, Simulation
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import Result
from ...inference.sampling import Posterior, summarised
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic, flatten
from ...inference.targets import Form, Target
from . import generative, questions, statistics, sur
from .generative import Story
from .sur import Sur
from .system import RESTRICTIONS, System, chosen_goods, given_weights, within_goods


class ShareSystem(Family):
    """Every good's budget share, linear in log prices, with the restrictions of demand theory.

    Parameters
    ----------
    panel
        With ``share_GOOD`` and ``price_GOOD`` for each good, and for LA-AIDS or welfare
        ``expenditure``.
    form
        "translog" (homothetic), or "la_aids", in which shares move with real expenditure too.
    goods, conditional
        By default all that have a share and a price. With ``conditional``, they are only some of
        the budget, and shares and expenditure are taken among them.
    shifters
        Traits that move the constants, as columns or as a formula's right side. Those that read a
        price or expenditure move with it in every effect.
    restrictions
        Beside adding up: ("homogeneity", "symmetry") by default, "homogeneity" alone, or ().
    deflator
        For LA-AIDS, the price index weights log prices by "mean_shares", by each row's own
        ("stone"), or by these numbers. A Series or a dictionary is matched to the goods by label.
    renormalise
        Divide shares by their sum, which rounding may have moved up to 0.01 from one.
    concave
        Keep the twin to demands that are concave at the mean of the regressors.

    Examples
    --------
    >>> model = hx.ShareSystem(groceries, "la_aids")
    >>> model.fit().effect(hx.EquivalentVariation("price_soda", 0.10)).summary().round(2)
            estimate  std_error  lower  upper
    effect      0.74       0.02    0.7   0.79
    """

    _samplers = ("gibbs", "nuts")
    _graph = generative.GRAPH

    def __init__(
        self,
        panel: xr.Dataset,
        form: str = "translog",
        goods: Sequence[str] | None = None,
        shifters: str | Sequence[str] | None = None,
        *,
        restrictions: str | Sequence[str] = RESTRICTIONS,
        deflator: str | Sequence[float] | Mapping[str, float] | pd.Series = "mean_shares",
        conditional: bool = False,
        renormalise: bool = True,
        concave: bool = False,
    ) -> None:
        require_choice("form", form, ("translog", "la_aids"))
        if isinstance(deflator, str):
            require_choice("deflator", deflator, ("mean_shares", "stone"))
        for name, flag in {
            "conditional": conditional,
            "renormalise": renormalise,
            "concave": concave,
        }.items():
            require_flag(name, flag)
        restrictions = (
            (restrictions,) if isinstance(restrictions, str) else tuple(restrictions or ())
        )
        for name in restrictions:
            require_choice("restriction", name, RESTRICTIONS)
        if "symmetry" in restrictions:  # with adding up, it implies homogeneity
            restrictions = RESTRICTIONS
        panel = with_units(panel, "ShareSystem")
        self.goods, self._conditional = chosen_goods(panel, goods), conditional
        self._options: dict[str, Any] = {
            "form": form,
            "shifters": right_side(shifters),
            "restrictions": restrictions,
        }
        if not isinstance(deflator, str):
            deflator = given_weights(deflator, self.goods)
        self._options |= {
            "deflator": deflator,
            "renormalise": renormalise,
            "concave": concave,
        }
        self._functions = callers_functions(f"1 ~ {self._options['shifters'] or 1}")
        self._prepare(panel)

    def _prepare(self, panel: xr.Dataset) -> None:
        panel = with_units(panel, "ShareSystem")
        self.data = within_goods(panel, self.goods) if self._conditional else panel
        system = self._system = System.of(self.data, self.goods, self._options, self._functions)
        system.require_rank(self._options["restrictions"])
        self._story = Story(
            system, system.restricted(self._options["restrictions"]), self._options["concave"]
        )

    def with_data(self, data: xr.Dataset) -> Self:
        """With the same weights in the price index."""
        other = copy.copy(self)
        if not self._system.stone:
            other._options = self._options | {"deflator": tuple(self._system.weights.tolist())}
        other._prepare(data)
        return other

    def fit(
        self,
        method: str = "iterated",
        seed: Seed = None,
        *,
        drop: str | None = None,
        errors: str = "robust",
        divisor: str = "rows",
    ) -> Result:
        """``alpha``, ``gamma``, and if the model has them ``beta`` and ``shift``. Nothing here
        is random.

        Parameters
        ----------
        method, drop
            "iterated" SUR, which is maximum likelihood, or "one_step" from restricted least
            squares. Only the second depends on which good's equation is dropped (by default the
            last).
        errors, divisor
            "robust" and clustered by unit, or "classical". The classical covariance of errors
            is over the "rows", or over the degrees of "freedom" of one equation.
        """
        require_choice("method", method, ("iterated", "one_step"))
        require_choice("drop", drop := self.goods[-1] if drop is None else drop, self.goods)
        require_choice("errors", errors, ("robust", "classical"))
        require_choice("divisor", divisor, ("rows", "freedom"))
        if divisor != "rows" and errors != "classical":
            raise OptionError("divisor= is for errors='classical'.")
        record = self._record(
            "frequentist", method, {"drop": drop, "errors": errors, "divisor": divisor}
        )
        return Result._of_statistic(self._statistic(record), record, self)

    def test_restrictions(self) -> pd.DataFrame:
        """Homogeneity, symmetry and, for LA-AIDS, homotheticity. The Wald test is clustered by
        unit; the likelihood ratio takes rows as independent. With few rows both reject too
        often."""
        self._system.require_rank(())
        return sur.tests(self._system)

    def elasticities(self, result: Result, kind: str = "marshallian") -> Result:
        """At mean shares: "marshallian" or "hicksian" by ``good`` and the ``other_good`` whose
        price moves, or "expenditure" by good."""
        require_choice("kind", kind, ("marshallian", "hicksian", "expenditure"))
        self._require_whole(result)
        return result.effect(questions.ElasticityMatrix(kind))

    def reservation_prices(self, result: Result, goods: str | Sequence[str]) -> Result:
        """The ``log_price`` at which none of these goods is bought, and its ``log_rise`` from the
        mean, with the other prices at their means. For the translog."""
        self._require_whole(result)
        return result.effect(
            questions.ReservationPrices((goods,) if isinstance(goods, str) else tuple(goods))
        )

    def purchased_goods(self, result: Result, without: str | Sequence[str]) -> Result:
        """``alpha`` and ``gamma`` of the translog that the other goods follow when these are
        gone."""
        self._require_whole(result)
        return result.effect(
            questions.PurchasedGoods((without,) if isinstance(without, str) else tuple(without))
        )

    def curvature(self, result: Result) -> xr.Dataset:
        """The ``eigenvalues`` of the Slutsky matrix at the mean; whether it is ``concave``
        there, with none positive; the ``part_of_rows`` where it is; and from draws, that
        ``part_of_draws``, which for a posterior is the probability of concavity."""
        self._require_whole(result)
        system, story, table = self._system, self._story, self._story.centred(result.estimate)
        at_rows = questions.eigenvalues(system, table, system.values[:, : table.shape[1]] @ table.T)
        found: dict[str, Any] = {
            "eigenvalues": ("order", questions.eigenvalues(system, table, table[:, 0]))
        }
        found |= {"concave": story.is_concave(table), "part_of_rows": np.mean(at_rows[:, -1] <= 0)}
        if result.draws is not None:
            tables = story.centred(result._pooled_draws())
            found["part_of_draws"] = story.is_concave(
                tables[np.isfinite(tables).all(axis=(1, 2))]
            ).mean()
        return xr.Dataset(found)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 200,
        target_accept: float = 0.9,
        workers: int | None = None,
    ) -> Result:
        """The posterior, by "gibbs" (the default) or "nuts". ``draws`` has ``noise_covariance``
        too, and ``diagnostics["concave"]`` is the probability of concavity at the mean."""
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New shares at the same prices, from the coefficients and ``noise_covariance``, or
        from a result."""
        if isinstance(parameters, Result) and parameters.kind != "posterior":
            parameters = self._fitted_parameters(parameters.record)
        return self._story.simulate(
            self._posterior_means(parameters),
            self._priors(priors),
            stream(resolve(seed), "simulate"),
        )

    def __repr__(self) -> str:
        rows = self._system.design.rows
        lines = [
            f"ShareSystem: {self._description}",
            f"{counted(len(rows), 'row')} of {counted(len(rows.units), 'unit')}",
        ]
        lines += [f"Note: {note}" for note in rows.notes]
        return "\n".join([*lines, "Story:", *(f"  {n} ~ {p}" for n, p in self.priors.items())])

    @property
    def _description(self) -> str:
        form = {"translog": "Translog", "la_aids": "LA-AIDS"}[self._options["form"]]
        return (
            f"{form} shares of {listed(self.goods)}, with "
            f"{listed(['adding up', *self._options['restrictions']])}."
        )

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story, reported = self._story, list(self._system.layout)

        def by_gibbs() -> Posterior:
            start = partial(story.chain, record.tuning["priors"])
            return summarised(story.labelled(run_gibbs(start, record, workers)), reported)

        notes = [INDEPENDENT_ROWS] * bool(self._system.design.rows.counts.max() > 1)
        equations = np.arange(len(self.goods) - 1)
        with suppress(IdentificationError):  # the prior lets a twin go where least squares cannot
            notes += statistics.cautions(Sur(self._system, story.basis, equations, False))
        return Twin(["free", "precision"], reported, story.labelled, by_gibbs, notes=notes)

    def _concluded(self, posterior: Posterior, record: Record) -> Result:
        concave = float(self._story.is_concave(self._story.centred(posterior.draws)).mean())
        diagnostics = posterior.diagnostics | {"concave": concave}
        return super()._concluded(replace(posterior, diagnostics=diagnostics), record)

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        return replace(
            Record.of_rows(kind, "ShareSystem", method, tuning, self._system.design),
            description=self._description,
        )

    def _sur(self, record: Record) -> Sur:
        self._system.design.rows.require_unchanged()
        kept = np.flatnonzero(np.array(self.goods) != record.tuning["drop"])
        return Sur(self._system, self._story.basis, kept, record.method == "iterated")

    def _statistic(self, record: Record) -> Statistic:
        (rows, size), classical = self._system.regressors.shape, None
        if record.tuning["errors"] == "classical":
            used = (size - bool(self._options["restrictions"])) * (
                record.tuning["divisor"] == "freedom"
            )
            classical = rows / (rows - used)
        if record.effect is None:
            return statistics.coefficients(self._sur(record), classical)
        return statistics.effect(
            self._sur(record), statistics.Asked(self._system, record.effect), classical
        )

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        asked, tables = (
            statistics.Asked(self._system, effect),
            self._story.centred(posterior._pooled_draws()),
        )
        units, edges = (
            len(self._system.design.rows.units),
            asked.through_rows(tables.mean(axis=0))[1],
        )

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return asked.value(tables[draw], weights) + population * weights @ edges / units

        assert posterior.draws is not None
        seed, notes = weights_seed(posterior, population), asked.question.notes
        notes += asked.subgroup_notes(tables.mean(axis=0), self._story.basis)
        draws = over_draws(posterior.draws.sizes, asked.like, units, seed, at)
        values = np.concatenate(flatten(draws, asked.like))
        if lost := np.isnan(statistics.require_defined(values)).all(axis=1).mean():
            notes += (
                Note(
                    f"In {lost:.0%} of draws no such prices exist. The summary is of the rest.",
                    IdentificationWarning,
                ),
            )
        return EffectDraws(
            draws, asked.description + " For these units alone." * (not population), notes
        )

    def _fitted_parameters(self, record: Record) -> dict[str, Any]:
        fit = self._sur(record)
        return self._system.parts(self._system.raw(fit.table)) | {
            "noise_covariance": np.cov(fit.residuals.T)
        }

    def _on(self, data: xr.Dataset | None) -> System:
        return (
            self._system
            if data is None
            else System.of(data, self.goods, self._options, self._functions, self._system)
        )

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        system = self._on(data)
        return system.shares.ravel(), generative.features(system)

    def _target(self) -> Target:
        system = self._system
        by_unit = system.design.outcome_by_unit()
        shares = by_unit.expand_dims(good=self.goods, axis=1).copy(data=system.shares)
        outcomes = {f"share_{good}" for good in self.goods}
        read = [
            x.column for x in system.design.regressors.uses if x.column in outcomes and not x.lag
        ]
        leak = None
        if system.aids and system.stone:
            leak = (
                "The Stone index is built from each row's own shares, so real expenditure holds "
                "the outcome that is to be predicted. Compare models with another deflator=."
            )
        elif read:
            leak = f"The shifters read {listed(read)}, which is to be predicted. Leave it out."
        return Target(Form.LEVELS, shares, leak=leak)

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        return partial(self._story.log_likelihood, self._on(data), posterior._pooled_draws())

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        system = self._on(data)
        errors = system.shares - system.regressors @ system.table(result.estimate).T
        return np.add.reduceat(np.vecdot(errors, errors), system.design.rows.starts)

    def _configuration(self) -> dict[str, Any]:
        """The data are saved as they are used, so they are conditional no longer."""
        self._system.design.rows.require_unchanged()
        return {"goods": self.goods, **self._options}

    @property
    def _formulas(self) -> list[str | None]:
        return [f"1 ~ {self._options['shifters'] or 1}"]
