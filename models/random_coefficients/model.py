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
    OptionError,
    candidate_counts,
    chosen_options,
    counted,
    is_number,
    require_choice,
    require_count,
)
from ...data.formulas import callers_functions, right_side
from ...data.panel import with_units
from ...inference.family import INDEPENDENT_ROWS, Family, Twin, over_draws, weights_seed
from ...inference.model import EffectDraws, Simulation
from ...inference.parallel import Executor
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import DRAWS, Result
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic
from ...inference.targets import Target
from ..welfare import meaning
from ..welfare.demand import Demand
from ..welfare.effects import DeadweightLoss, Distribution, EquivalentVariation, TaxRevenue
from . import generative, minimum_distance, moments, statistics
from .minimum_distance import Problem
from .sample import Estimate, Population, Sample
from .surplus import Surplus, densities

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULTS: dict[str, dict[str, Any]] = {
    "minimum_distance": {
        "masses": "equal",
        "frequencies": 1000,
        "starts": 16,
        "box": 5.0,
        "slutsky": None,
        "affordable": False,
        "outcome": None,
    },
    "moments": {"order": 2},
}


class RandomCoefficients(Family):
    """A demand whose coefficients differ between consumers, independently of the regressors.

    All unexplained variation counts as taste: there is no separate error term.

    Parameters
    ----------
    formula
        Such as ``"log(quantity) ~ log(price) + log(income)"``.
    panel
        A cross-section, or a panel whose rows are pooled, with errors clustered by unit.
    types
        How many types of consumers there are, or a range for ``fit`` to choose from.
    shifters
        Observed traits that move every coefficient, as columns or as a formula's right side.

    Examples
    --------
    >>> model = hx.RandomCoefficients("share_milk ~ log(price_milk)", groceries)
    >>> model.fit("moments").summary().round(2)
                           estimate  std_error  lower  upper
    coef[Intercept]            0.15       0.00   0.15   0.15
    coef[log(price_milk)]     -0.07       0.01  -0.09  -0.05
    sd[Intercept]              0.17       0.00   0.17   0.18
    sd[log(price_milk)]        0.24       0.04   0.16   0.32
    """

    _label_dependent = ("support", "mass")
    _graph = generative.GRAPH

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        types: int | Sequence[int] = 3,
        shifters: str | Sequence[str] | None = None,
    ) -> None:
        self.formula, self.types = formula, candidate_counts("types", types)
        self.shifters = right_side(shifters)
        self._functions = callers_functions(f"{formula} + {self.shifters or 1}")
        self._prepare(panel)

    def _prepare(self, panel: xr.Dataset) -> None:
        self.data = with_units(panel, "RandomCoefficients")
        self._sample = Sample(Design(self.formula, self.data, self._functions, extra=self.shifters))
        self._sample.require_room_for(self.types[0])

    def fit(
        self,
        method: str = "minimum_distance",
        seed: Seed = None,
        *,
        masses: str | None = None,
        frequencies: int | None = None,
        starts: int | None = None,
        box: float | None = None,
        slutsky: str | tuple[str, str] | None = None,
        affordable: bool | None = None,
        outcome: str | None = None,
        order: int | None = None,
        workers: int | None = None,
        executor: Executor = None,
    ) -> Result:
        """Estimate the coefficients' mean ``coef`` and standard deviation ``sd``.

        Parameters
        ----------
        method
            "minimum_distance" also gives the types' ``support``. Of a range of types it takes the
            fewest whose distance sampling can explain. "moments" needs no types.
        masses, frequencies, starts, box
            "equal" (default) or "free" masses; how many frequencies (1,000) and starts (16);
            and how far from least squares a type may lie, in residual standard deviations (5).
        slutsky, affordable
            The price's column, or the price's and the income's, to impose Slutsky's condition on
            every type in every row; with ``affordable``, spending within income too.
            ``outcome`` says what the outcome is, as in an effect, if its name does not.
        order
            For "moments": the highest order to put in ``details`` (2). From 4, it checks that some
            distribution has them.
        """
        given = {"masses": masses, "frequencies": frequencies, "starts": starts, "box": box}
        tuning = _checked_tuning(
            method,
            given
            | {"slutsky": slutsky, "affordable": affordable, "outcome": outcome, "order": order},
        )
        record = self._record("frequentist", method, tuning)
        if method == "minimum_distance":
            record = replace(record, seed=resolve(seed))
            record = replace(
                record, diagnostics=self._search(record, workers=workers, executor=executor)
            )
        return Result._of_statistic(self._statistic(record), record, self)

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
        """The posterior when each type is a normal cloud around its ``support``, by NUTS.

        Types are relabelled to agree between draws. ``draws`` also has each type's ``covariance``.
        """
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return generative.to_pymc(self._sample, self._one_count, self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """A new outcome on the same regressors, from ``support``, ``mass``, ``covariance`` and
        ``shift``, or from a result. Give ``covariance=0`` for types that are points."""
        if isinstance(parameters, Result):
            parameters = self._sample.reported(self._population(parameters))
            parameters = {name: x for name, x in parameters.items() if name not in ("coef", "sd")}
        given = parameters.get("support") if hasattr(parameters, "get") else None
        types = len(given) if np.ndim(given) == 2 else self._one_count  # type: ignore[arg-type]
        chosen = generative.priors(self._sample, types, priors)
        return generative.simulate(
            self._sample, types, parameters, chosen, stream(resolve(seed), "simulate")
        )

    def welfare_table(
        self, result: Result, price: str, rise: float | None = None, **options: Any
    ) -> pd.DataFrame:
        """The distributions of equivalent variation, revenue and deadweight loss, as Foster and
        Hahn lay them out. ``options`` are those of ``hx.EquivalentVariation``, and
        ``quantiles``."""
        levels = {"quantiles": options.pop("quantiles")} if "quantiles" in options else {}
        kinds = {
            "equivalent variation": EquivalentVariation,
            "revenue": TaxRevenue,
            "deadweight loss": DeadweightLoss,
        }
        tables = {}
        for name, kind in kinds.items():
            found = result.effect(Distribution(kind(price, rise, **options), **levels)).estimate[
                "effect"
            ]
            rows = found.isel(statistic=0).to_series().index
            tables[name] = pd.DataFrame(
                found.values.reshape(len(rows), -1), rows, found["statistic"].values
            )
        return pd.concat(tables, names=["measure"])

    def density(self, result: Result, effect: Effect) -> xr.DataArray:
        """The smoothed density of an effect over consumers, for each kind of ``heterogeneity``."""
        surplus = Surplus(
            self._sample, effect if isinstance(effect, Distribution) else Distribution(effect)
        )
        self._require_own(result)
        return densities(surplus, self._population(result))

    def plot_density(self, result: Result, effect: Effect) -> "Figure":
        from . import plots

        return plots.density(self.density(result, effect))

    def __repr__(self) -> str:
        rows = self._sample.rows
        lines = [
            f"RandomCoefficients: {self.formula}",
            f"{counted(len(rows), 'row')}; types: {self.types}; shifters: {self.shifters}",
        ]
        lines += [f"Note: {note}" for note in rows.notes]
        priors = generative.priors(self._sample, min(self.types[-1], len(rows)), None)
        return "\n".join(
            [*lines, "Story, in the whitened basis:", *(f"  {n} ~ {p}" for n, p in priors.items())]
        )

    @property
    def _one_count(self) -> int:
        if len(self.types) > 1:
            raise OptionError("The twin needs one number of types. Compare several with hx.loo.")
        return self.types[0]

    def _twin(self, record: Record, workers: int | None) -> Twin:
        chosen, sample, types = record.tuning["priors"], self._sample, self._one_count
        return Twin(
            [*chosen, "mass"],
            ["coef", "sd", "support", *["mass"] * (types > 1), *["shift"] * bool(self.shifters)],
            partial(generative.relabelled, sample, chosen),
            reuse=(types, sample.regressors.shape[1], len(sample.shifter_names)),
            notes=[INDEPENDENT_ROWS] * bool(sample.rows.counts.max() > 1),
        )

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return generative.priors(self._sample, self._one_count, given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        return Record.of_rows(kind, "RandomCoefficients", method, tuning, self._sample.design)

    def _problem(self, record: Record, types: int) -> Problem:
        tuning, columns = record.tuning, record.tuning["slutsky"]
        columns = (columns,) if isinstance(columns, str) else columns
        design, demand = self._sample.design, None
        if columns:
            role = meaning.role_of(design, columns[0]) or "own_price"
            demand = Demand(design, columns[0], (*columns, None)[1], tuning["outcome"], role)
        options = (
            tuning["masses"] == "free",
            tuning["frequencies"],
            tuning["box"],
            record.seed or 0,
        )
        return Problem(self._sample, types, *options, demand, tuning["affordable"])

    def _search(self, record: Record, **where: Any) -> dict[str, Any]:
        """The types go on the record, so that effects, even after loading, need no new search."""
        misfits = {}
        for types in self.types:
            problem = self._problem(record, types)
            problem.require_memory()
            population, searched = minimum_distance.search(
                problem, record.tuning["starts"], **where
            )
            misfits[str(types)] = minimum_distance.misfit(problem, population)[1]
            if misfits[str(types)] <= minimum_distance.acceptable_misfit(len(self._sample.rows)):
                break
        arrays = self._sample.reported(population)
        found = {
            "support": tuple(map(tuple, arrays["support"].tolist())),
            "mass": tuple(arrays["mass"].tolist()),
        }
        return searched | {
            "misfit_by_types": misfits,
            "solution": found | {"outcome_mean": float(self._sample.outcome.mean())},
        }

    def _estimate(self, record: Record) -> Estimate:
        sample = self._sample
        if record.method == "moments":
            return moments.estimate(sample)
        solution, shift = record.diagnostics["solution"], sample.first_stage()[0][1:]
        none = np.zeros((len(solution["mass"]), *sample.basis.shape))
        population = sample.whitened(
            {**solution, "covariance": none, "shift": shift @ sample.basis.T}
        )
        problem = self._problem(record, len(population.mass))
        if not np.isclose(solution["outcome_mean"], sample.outcome.mean(), 1e-12, 0):
            population = minimum_distance.polish(
                problem, population
            )  # data of a parametric bootstrap
        searched = {name: record.diagnostics[name] for name in ("starts", "starts_at_best")}
        return minimum_distance.estimate(problem, population, searched)

    def _population(self, result: Result) -> Population:
        if result.kind != "posterior":
            return self._estimate(result.record).population
        if result.draws is None or result.record.effect is not None:
            raise OptionError("Pass the result of sample(), not an effect of it.")
        return self._sample.whitened(result.draws.mean(DRAWS))

    def _statistic(self, record: Record) -> Statistic:
        sample, estimate, by_moments = (
            self._sample,
            self._estimate(record),
            record.method == "moments",
        )
        if record.effect is not None:
            normal = (
                Note("Effects take the coefficients to be normal, with these two moments."),
            ) * by_moments
            return statistics.effect(sample, estimate, Surplus(sample, record.effect), normal)
        names = [
            "coef",
            "sd",
            *["support"] * (not by_moments),
            *["mass"] * (record.tuning.get("masses") == "free"),
        ]
        details, notes = (
            moments.higher_moments(sample, record.tuning["order"])
            if by_moments
            else (xr.Dataset(), ())
        )
        return statistics.coefficients(
            sample, estimate, names + ["shift"] * bool(self.shifters), details, notes
        )

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        assert posterior.draws is not None
        surplus, units = Surplus(self._sample, effect), len(self._sample.rows.units)
        every = generative.populations(self._sample, posterior.draws)

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return surplus(Population(*(part[draw] for part in every)), weights)

        seed = weights_seed(posterior, population)
        description = surplus.description + (
            "" if population else " At these rows' prices and incomes alone."
        )
        return EffectDraws(
            over_draws(posterior.draws.sizes, surplus.template, units, seed, at),
            description,
            surplus.doubts(self._population(posterior))[1],
        )

    def _fitted_parameters(self, record: Record) -> dict[str, np.ndarray]:
        arrays = self._sample.reported(self._estimate(record).population)
        return {name: array for name, array in arrays.items() if name not in ("coef", "sd")}

    def _on(self, data: xr.Dataset | None) -> Sample:
        return self._sample if data is None else Sample(self._sample.design.on(data), self._sample)

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        sample = self._on(data)
        return sample.outcome, generative.features(sample)

    def _target(self) -> Target:
        return Target.levels(self._sample.design)

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        assert posterior.draws is not None
        return partial(
            generative.log_likelihood,
            self._on(data),
            generative.populations(self._sample, posterior.draws),
        )

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        sample, population = self._on(data), self._population(result)
        coef = np.append(population.mass @ population.centre, population.shift)
        return np.add.reduceat((sample.outcome - sample.features @ coef) ** 2, sample.rows.starts)

    def _configuration(self) -> dict[str, Any]:
        self._sample.rows.require_unchanged()
        return {"formula": self.formula, "types": self.types, "shifters": self.shifters}

    @property
    def _formulas(self) -> list[str | None]:
        return [self.formula, f"1 ~ {self.shifters or 1}"]


def _checked_tuning(method: str, given: dict[str, Any]) -> dict[str, Any]:
    tuning = chosen_options(method, given, DEFAULTS)
    for name, least in (("frequencies", 50), ("starts", 1), ("order", 2)):
        require_count(name, tuning.get(name, least), least)
    if tuning.get("order", 2) > moments.HIGHEST_ORDER:
        raise OptionError(f"order can be {moments.HIGHEST_ORDER} at most, not {tuning['order']:,}.")
    require_choice("masses", tuning.get("masses", "equal"), ("equal", "free"))
    if not is_number(box := tuning.get("box", 1)) or box <= 0:
        raise OptionError(f"box must be a positive number, not {box!r}.")
    if not isinstance(columns := tuning.get("slutsky"), str | None):
        if not isinstance(columns, tuple | list) or len(columns) != 2:
            raise OptionError("slutsky names the price's column, or the price's and the income's.")
        tuning["slutsky"] = tuple(columns)
    if tuning.get("affordable") and not columns:
        raise OptionError("affordable=True takes the price and the income from slutsky=.")
    return tuning
