"""The public class: checks and wiring."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.changes import Changes
from ...data.cuts import current_sales
from ...data.errors import (
    DataError,
    IdentificationError,
    OptionError,
    chosen_options,
    counted,
    require_choice,
    require_flag,
)
from ...data.periods import label
from ...data.sales import Sales, require_column_names
from ...inference.family import Family, Twin
from ...inference.gradients import nuts_on_gradient
from ...inference.model import EffectDraws, Simulation
from ...inference.parameters import labelled
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import Result
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Statistic
from ..welfare.effects import Elasticity
from . import generative, leamer, statistics
from .differences import Differences, categories_of
from .generative import Story

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPTIONS = {"constant": True, "weighted": True, "keep_reference": False}
DEFAULTS: dict[str, dict[str, Any]] = {
    "feenstra": _OPTIONS,
    "broda_weinstein": {"weighted": True, "keep_reference": False},
    "liml": _OPTIONS,
    "iv": {},
}
DESCRIPTION = "The elasticity of substitution sigma, and the inverse elasticity of supply omega."
ELASTICITY = "The elasticity of a variety's quantity to its own price, with the price index fixed."


class CES(Family):
    """Constant elasticity of substitution between the varieties of a category.

    Parameters
    ----------
    market
        From ``hx.market``. Its products are the varieties.
    by
        What makes a category, with elasticities of its own: "group" (the default, if the market
        has groups), "region", another column that is constant within a product, or None.
    reference, ties
        The variety that changes are taken against, or one for each category. By default it is the
        one with most changes; among equals, the first by "spending" or in "alphabetical" order.
    pooling
        For the twin: one sigma ("common"), or one for each variety around a common one ("partial").

    Examples
    --------
    >>> hx.CES(cereal).fit("iv").summary().round(1)
           estimate  std_error  lower  upper
    sigma       2.4        0.1    2.2    2.7
    """

    _samplers = ("direct", "nuts")
    _data_argument = "market"
    _graph = generative.GRAPH

    def __init__(
        self,
        market: xr.Dataset,
        by: str | None = "auto",
        reference: Any = None,
        *,
        ties: str = "spending",
        pooling: str = "common",
    ) -> None:
        require_choice("ties", ties, ("spending", "alphabetical"))
        require_choice("pooling", pooling, ("common", "partial"))
        require_column_names(by=by)
        if isinstance(reference, pd.Series):
            reference = reference.to_dict()
        sales = current_sales(market, "CES")
        self.by = ("group" if "group" in market.coords else None) if by == "auto" else by
        self._options: dict[str, Any] = {
            "by": self.by,
            "reference": reference,
            "ties": ties,
            "pooling": pooling,
        }
        self.data = sales.data.copy(deep=True)
        self._sales = replace(sales, data=self.data)
        self._rows = Differences.of(self._sales, self.by, reference, ties)
        if not len(self._rows.informative):
            raise DataError(
                "No two varieties of a category are sold in the same two adjacent periods."
            )
        self._categories, self._notes = (
            statistics.Categories(self.by, self._rows.categories),
            sales.notes(),
        )

    def with_data(self, data: xr.Dataset) -> Self:
        """With the same references, where these data have them."""
        chosen = self._sales.products[self._rows.product[self._rows.is_reference]]
        sales = Sales.of(data, "CES")
        category, categories = categories_of(sales, self.by)
        there = set(zip(categories[category], sales.products[sales.product], strict=True))
        kept = {
            label(c): label(p)
            for c, p in zip(self._rows.categories, chosen, strict=True)
            if (c, p) in there
        }
        return type(self)(data, **dict[str, Any](self._options, reference=kept))

    def fit(
        self,
        method: str = "feenstra",
        seed: Seed = None,
        *,
        constant: bool | None = None,
        weighted: bool | None = None,
        keep_reference: bool | None = None,
    ) -> Result:
        """``sigma`` and ``omega`` for each category. Nothing here is random.

        ``details`` has ``theta1`` and ``theta2`` with their errors, whether the estimate was
        ``constrained``, the ``reference``, and the reason for any ``failure``.

        Parameters
        ----------
        method
            "feenstra", "broda_weinstein" or "liml"; or "iv" across regions, for ``sigma`` alone.
        constant, weighted
            Allow for error in prices by a constant, and use the method's weights (both True).
        keep_reference
            Keep the reference's own rows of zeros in the regression (False), as some programs do.
        """
        given = {"constant": constant, "weighted": weighted, "keep_reference": keep_reference}
        tuning = chosen_options(method, given, DEFAULTS)
        for name, value in tuning.items():
            require_flag(name, value)
        record = self._record("frequentist", method, tuning)
        return Result._of_statistic(self._statistic(record), record, self)

    def leamer_bounds(self, result: Result | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each variety's ``lower`` and ``upper`` bound, and the ``outer`` ends of their intervals.

        They are ``of`` sigma if share and price move apart, and else of the supply slope. With a
        result, the table has its ``pooled`` value, whether the bounds ``excludes`` it and their
        interval ``rejects`` it, and ``own_sigma``: the variety's sigma at the pooled supply slope.
        """
        rows, table = self._rows, leamer.bounds(self._rows, level)
        if result is not None:
            self._require_whole(result)
            pooled = (
                np.ravel(result.estimate.get(n, np.nan * result.estimate["sigma"]))
                for n in ("sigma", "omega")
            )
            table = leamer.against(rows, table, *(each[rows.category] for each in pooled))
        keys = {self.by: rows.categories[rows.category]} if self.by else {}
        keys |= {"product": self._sales.products[rows.product]}
        return table.assign(**keys).set_index(list(keys)).iloc[rows.informative]

    def plot_bounds(self, result: Result, level: float = 0.95, category: Any = None) -> "Figure":
        """The bounds on sigma against the pooled estimate, in every category or in one."""
        from . import plots

        table = self.leamer_bounds(result, level)
        if category is not None:
            require_choice("category", label(category), [label(x) for x in self._rows.categories])
            table = table[table.index.get_level_values(0).map(label) == label(category)].droplevel(
                0
            )
        table = table[(table["of"] == "sigma") & (table["periods"] > 1) & table["pooled"].notna()]
        if table.empty:
            raise IdentificationError("No variety bounds sigma: shares and prices move together.")
        return plots.bounds(table, level)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 500,
        target_accept: float = 0.85,
        workers: int | None = None,
    ) -> Result:
        """The posterior of ``sigma`` and ``omega`` in one category, by NUTS.

        Under partial pooling ``sigma`` is the median variety's, beside each ``variety_sigma``.
        "direct" (the default) has the gradient written out; "nuts" compiles the PyMC model.
        """
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New prices and sales from ``sigma`` (or ``variety_sigma``), ``omega``, ``demand_sd`` and
        ``supply_sd``, or from a posterior's means."""
        story, rng = self._story, stream(resolve(seed), "simulate")
        values = story.parameters(self._posterior_means(parameters), self._priors(priors), rng)
        return Simulation(story.simulate(self._sales, values, rng), labelled(values, story.layout))

    def __repr__(self) -> str:
        rows = self._rows
        sizes = f"{len(rows.product):,} varieties, {counted(len(self._sales.periods), 'period')}"
        lines = [f"CES: {sizes}" + f", {len(rows.categories):,} in {self.by}" * bool(self.by)]
        lines += [f"Note: {note}" for note in self._notes]
        if len(rows.categories) == 1:
            lines += [
                f"Reference: {label(self._sales.products[rows.product[rows.is_reference][0]])}",
                "Story:",
            ]
            lines += [f"  {name} ~ {prior}" for name, prior in self.priors.items()]
        return "\n".join(lines)

    @property
    def _story(self) -> Story:
        if len(self._rows.categories) > 1:
            raise OptionError(
                f"The twin takes one category. Pick it with market.where(market.{self.by} "
                "== ..., drop=True)."
            )
        return Story(self._rows, self._sales.products, self._options["pooling"] == "partial")

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story = self._story
        density, read = story.density(record.tuning["priors"]), (story.labelled, story.reported)
        direct = partial(nuts_on_gradient, density, record, workers, *read)
        return Twin(list(density.priors), story.reported, story.labelled, direct)

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        if method == "iv":
            changes = self._regional()[0]
            sizes = len(changes.price), len(changes.sampled), changes.dropped
        else:
            used = (
                np.flatnonzero(self._rows.counts)
                if tuning.get("keep_reference")
                else self._rows.informative
            )
            sizes = int(self._rows.counts[used].sum()), len(used), self._rows.dropped
        return Record(kind, "CES", method, tuning, None, *sizes, {}, self._notes, DESCRIPTION)

    def _regional(self) -> tuple[Changes, np.ndarray]:
        """The changes in each region, with effects for each category; and each product's
        category."""
        if len(self._sales.regions) < 2 or self.by == "region":
            raise IdentificationError(
                "method='iv' needs two or more regions in a category. Give region= in hx.market."
            )
        data = self.data.assign_coords(group=("obs", categories_of(self._sales, self.by)[0]))
        sales = replace(self._sales, data=data)
        if not len((changes := Changes.of(sales)).sampled):
            raise DataError("No product is sold in two regions in two adjacent periods.")
        return changes, sales.groups[0]

    def _statistic(self, record: Record) -> Statistic:
        if record.method == "iv":
            found = statistics.across_regions(*self._regional(), self._categories)
        else:
            found = statistics.by_heteroskedasticity(
                self._rows, self._sales.products, self._categories, record.method, record.tuning
            )
        if record.effect is None:
            return found
        sigma, size = _elasticity(record.effect, found.estimate), len(self._rows.categories)
        return Statistic(
            sigma,
            found.std_error[:size],
            found.units,
            lambda: -found.influence()[:, :size],
            lambda weights: -found.reweighted(weights)[:, :size],  # type: ignore[misc]
            ELASTICITY,
        )

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        assert posterior.draws is not None
        return EffectDraws(_elasticity(effect, posterior.draws), ELASTICITY)

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return generative.features(self.with_data(data)._rows)

    def _configuration(self) -> dict[str, Any]:
        return self._options


def _elasticity(effect: Effect, values: xr.Dataset) -> xr.Dataset:
    if effect != Elasticity("price"):
        raise IdentificationError(
            "CES gives hx.Elasticity('price'). For welfare, pass the result to "
            "hx.price_index(market, 'feenstra', sigma=result)."
        )
    return xr.Dataset({"effect": -values["sigma"]})
