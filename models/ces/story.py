"""The story: supply and demand for each variety, in changes relative to the reference.

    share + (sigma_i - 1) price = demand shock_it - the reference's
    price - omega / (1 + omega) share = supply shock_it - the reference's

Shocks are independent normals, with two standard deviations for each variety. The reference's are
common to all equations of a period. log(sigma_i - 1) is common within a category, or normal; and
the categories' log(sigma - 1) and log omega are normal too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import (
    DataError,
    IdentificationError,
    counted,
    listed,
    require_choice,
    require_column_names,
)
from ...data.markets.cuts import current_sales
from ...data.markets.sales import Sales
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.inputs import group_sums
from ...inference.families.story import Report, Simulation, Story
from ...inference.families.targets import Form, Target
from ...inference.labelled.parameters import Given, Layout, labelled
from ...inference.posteriors.chosen_priors import coords_of, scored_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, draws_of, pooled_draws
from ...inference.running import imports
from ...inference.running.run import Run
from ...inference.running.seeds import stream
from . import latent
from .collapsed_model import collapsed_model
from .differences import Differences, categories_of
from .twin import SIDES, SPREADS, Twin, predictive_statistics


@dataclass(eq=False, repr=False)
class CESStory(Story):
    needs_proper_priors = True
    latent_dims = ("product", "variety")

    data: xr.Dataset
    by: str | None = "auto"
    reference: object = None
    ties: str = "spending"
    pooling: str = "common"

    def __post_init__(self) -> None:
        require_choice("ties", self.ties, ("spending", "alphabetical"))
        require_choice("pooling", self.pooling, ("common", "partial"))
        require_column_names(by=self.by)
        if isinstance(self.reference, pd.Series):
            self.reference = self.reference.to_dict()
        sales = current_sales(self.data, "CES")
        if self.by == "auto":
            self.by = "group" if "group" in self.data.coords else None
        self.data = sales.data.copy(deep=True).assign_attrs(unit_name="product")
        self.sales = replace(sales, data=self.data)
        self.rows = Differences.of(self.sales, self.by, self.reference, self.ties)
        if not len(self.rows.informative):
            raise DataError(
                "No two varieties of a category are sold in the same two adjacent periods."
            )
        self.notes = sales.notes()

    @property
    def references(self) -> np.ndarray:
        """The product that each category's changes are taken against."""
        return self.sales.products[self.rows.product[self.rows.is_reference]]

    @cached_property
    def twin(self) -> Twin:
        return Twin(self.rows, self.sales.products, self.pooling == "partial", self.by)

    def on(self, data: xr.Dataset) -> Self:
        """With the same references, where these data have them."""
        sales = Sales.of(data, "CES")
        category, categories = categories_of(sales, self.by)
        there = set(zip(categories[category], sales.products[sales.product], strict=True))
        chosen = zip(self.rows.categories, self.references, strict=True)
        kept = {label(pair[0]): label(pair[1]) for pair in chosen if pair in there}
        return replace(self, data=data, reference=kept)

    @property
    def description(self) -> str:
        return "The elasticity of substitution sigma, and the inverse elasticity of supply omega."

    def rows_used(self) -> RowsUsed:
        return self.rows_of(self.rows.informative)

    def rows_of(self, varieties: np.ndarray) -> RowsUsed:
        changes = int(self.rows.counts[varieties].sum())
        return RowsUsed(changes, len(varieties), self.rows.dropped, self.notes)

    def outline(self) -> list[str]:
        rows = self.rows
        sizes = f"{len(rows.product):,} varieties, {counted(len(self.sales.periods), 'period')}"
        if self.by:
            sizes += f", {len(rows.categories):,} in {self.by}"
        if len(rows.categories) > 1:
            return [sizes]
        return [sizes, f"Reference: {label(self.references[0])}"]

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        twin = self.twin
        rows = twin.rows
        used = rows.informative
        defaults: dict[str, Prior] = {
            "log_demand_slope": Normal(np.log(3), 1.0),
            "log_omega": Normal(-0.7, 1.2),
        }
        for side, residual in zip(
            SIDES, (rows.share + 3 * rows.price, rows.price - rows.share / 3), strict=True
        ):
            typical = np.median(rows.mean(residual**2)[used]) / 2
            defaults[f"log_{side}_sd"] = Normal(np.log(max(typical, 1e-12)) / 2, 1.0)
            defaults[f"log_{side}_spread"] = Normal(np.log(0.5), 0.4)
        defaults |= {"sigma_spread": HalfNormal(0.4)} if twin.partial else {}
        if twin.several:
            defaults |= {f"log_{name}": Normal(np.log(0.5), 0.5) for name in SPREADS}
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """A ``change`` is a variety's between two periods, and a ``cell`` a category in a period.
        The two equations are observed as a price, and then a share given that price."""
        pt = imports.tensor()
        pm = imports.pymc()
        twin = self.twin
        rows = self.rows
        own = ~rows.is_reference[rows.variety]
        variety = rows.variety[own]
        reference = np.empty(twin.cell.max() + 1, dtype=int)
        reference[twin.cell[~own]] = np.flatnonzero(~own)
        sizes = {"obs": len(rows.sale), "change": len(variety), "cell": len(reference)}
        coords = coords_of(twin.layout) | {dim: np.arange(n) for dim, n in sizes.items()}
        with pm.Model(coords=coords) as model:
            value = twin.with_latent(scored_parameters(priors, {}))
            slope, inverse = twin.slopes(value, pt)
            slope = slope[variety]
            inverse = inverse[rows.category[variety]]

            # Each side's shock less the reference's has this mean and variance.
            mean = {}
            variance = {}
            for side in SIDES:
                sd = pt.exp(value[f"{side}_scale"])
                shock = pm.Normal(f"reference_{side}", 0, sd[rows.variety[reference]], dims="cell")
                mean[side] = -shock[twin.cell[own]]
                variance[side] = sd[variety] ** 2

            # price * stretch = supply shock + inverse * demand shock
            stretch = 1 + inverse * slope
            both_mean = mean["supply"] + inverse * mean["demand"]
            both_variance = variance["supply"] + inverse**2 * variance["demand"]
            moments = both_mean / stretch, pt.sqrt(both_variance) / stretch
            drawn = pm.Normal("price_change", *moments, observed=rows.price[own], dims="change")
            surprise = stretch * drawn - both_mean
            demand = mean["demand"] + inverse * variance["demand"] / both_variance * surprise
            sd = pt.sqrt(variance["demand"] * variance["supply"] / both_variance)

            # Setting the price shifts its changes, and leaves the shocks as they are.
            step = self._price_steps()
            shift = (step - step[reference][twin.cell] - rows.price)[np.flatnonzero(own)]
            expected = demand - slope * (drawn + shift)
            pm.Normal("share_change", expected, sd, observed=rows.share[own], dims="change")
        return model

    def _price_steps(self) -> imports.Tensor:
        """Each row's change in the log of its variety's unit value, from the market's prices."""
        rows = self.rows
        money = self.data["expenditure"].values.astype(float)
        price = imports.pymc().Data("price", self.data["price"].values.astype(float), dims="obs")
        unit_value = np.bincount(rows.sale, money) / group_sums(money / price, rows.sale)
        return imports.tensor().log(unit_value[rows.later] / unit_value[rows.later - 1])

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        return collapsed_model(self.twin, priors)

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        priors = self.priors_of(posterior)
        return latent.free_variables(self.twin, pooled_draws(posterior), priors, rng)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        return Report([*priors, *twin.latent], twin.reported, twin.labelled)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        twin = self.twin
        values = twin.parameters(parameters, self.priors(priors), rng)
        return Simulation(twin.simulate(self.sales, values, rng), labelled(values, twin.layout))

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return predictive_statistics(self.on(data).rows)

    def target(self) -> Target:
        rows = self.rows
        own = ~rows.is_reference[rows.variety]
        [labels] = self.twin.varieties.values()
        units = {"unit": ("obs", np.asarray(labels)[rows.variety[own]])}
        changes = np.column_stack([rows.share, rows.price])[own]
        given = f"the shocks to {listed(map(label, self.references))}"
        return Target(Form.MARKET_CHANGES, xr.DataArray(changes, units, ("obs", "variable")), given)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        if data is not None:
            raise IdentificationError("New varieties need the reference's shocks. Use hx.loo.")
        if absent := self.layout.keys() - draws_of(posterior).keys():
            raise IdentificationError(
                f"A variety's likelihood needs draws of {listed(sorted(absent))}."
            )
        value = self.free_variables(posterior, stream(posterior.record.seed or 0, "free variables"))
        return partial(latent.log_likelihood, self.twin, value)
