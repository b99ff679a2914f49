"""The story, for product i, period t and region r:

    change in log price = cell effect + cost_it + local_itr
    change in share = -d_i (change in log price - that of the base price)
                      + response_i E[local_itr | prices] + noise_i (taste_it + error_itr)
    log d_i = level + curve' basis(features_i) + product effect

Costs are national, and say nothing about tastes: that is Hausman's instrument. Local shocks move
price and share together. The base price is the Stone index of the cell under median shares.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import DataError, IdentificationError, OptionError, counted, listed
from ...data.markets.changes import Changes
from ...data.markets.cuts import current_sales, with_shares_kept
from ...data.markets.product_features import BUILT_IN
from ...data.markets.sales import Sales
from ...data.notes import AgainstTheory, Note, WeakInstrument
from ...inference.estimation.first_stage import WEAK_INSTRUMENT
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.inputs import group_sums
from ...inference.families.story import Report, Simulation, Story
from ...inference.families.targets import Form, Target
from ...inference.labelled.parameters import Given, Layout, labelled
from ...inference.posteriors.chosen_priors import scored_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.running import imports
from ...inference.running.imports import Tensor
from ...inference.running.run import Run
from . import estimates, latent, likelihood
from .collapsed_model import collapsed_model
from .features import Scale, table
from .instrumental import Instrumented
from .twin import REPORTED, Twin, basis, predictive_statistics

WIDE = 10
"""A cell effect's prior sd in the generative model, in typical changes of a log price."""


@dataclass(eq=False, repr=False)
class TranslogStory(Story):
    needs_proper_priors = True
    latent_dims = ("product", "block", "cell")

    data: xr.Dataset
    features: Any = None
    """A name, a list of names, or None for those that the market made. It ends as a list."""

    def __post_init__(self) -> None:
        sales = current_sales(self.data, "Translog")
        market = sales.data
        if len(sales.regions) < 2:
            only = f" ({label(sales.regions[0])})" if "region" in market.coords else ""
            raise IdentificationError(
                f"The market has a single region{only}, but each price is instrumented by the same "
                "product's in other regions. Give region= in hx.market, such as a store or a city; "
                "or take a value from elsewhere, and pass it to hx.price_index."
            )
        self.features = _feature_names(self.features, market)
        self.data = market.copy(deep=True).assign_coords(unit=market["product"].variable)
        self.data.attrs["unit_name"] = "product"
        self.sales = replace(sales, data=self.data)
        self.changes = Changes.of(self.sales)
        self.share = sales.by_product("median_share")
        if not len(self.changes.sampled):
            reasons = listed(f"{n:,} {why}" for why, n in self.changes.dropped.items())
            raise DataError(
                "No product is sold in two regions in two adjacent periods. Of the rows: "
                f"{reasons}. Choose a longer period, larger regions or looser filters in "
                "hx.market."
            )
        by_product = table(sales, self.features)
        self.scale = Scale.of(by_product)
        self.ranks = self.scale.ranks(by_product)
        self.notes = sales.notes()

    def on_part(self, rows: np.ndarray) -> Self:
        """The products that are left out are still sold, so the others keep their shares."""
        return self.on(with_shares_kept(self.data.isel(obs=rows)))

    @cached_property
    def twin(self) -> Twin:
        typical = float(np.exp(np.log(self.share).mean()))
        return Twin(self.sales, self.changes, self.share, typical, *basis(self.scale, self.ranks))

    @cached_property
    def pooled(self) -> estimates.Slopes:
        """One slope for all products, which shows how strong the instrument is."""
        equations = Instrumented.of(self.changes, self.changes.share, self.sales.groups[0])
        return estimates.pooled(equations, 1)

    @property
    def description(self) -> str:
        return "How far a product's share falls as its log price rises, with the base price fixed."

    def rows_used(self) -> RowsUsed:
        changes = self.changes
        return RowsUsed(len(changes.price), len(changes.sampled), changes.dropped, self.notes)

    def outline(self) -> list[str]:
        sales = self.sales
        used = self.rows_used()
        sizes = {"product": sales.products, "region": sales.regions, "period": sales.periods}
        return [
            listed(counted(len(labels), noun) for noun, labels in sizes.items()),
            f"{counted(used.rows, 'change')} of {counted(used.units, 'product')}; "
            f"features: {listed(self.features)}",
        ]

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        twin = self.twin
        changes = twin.changes
        price_sd = max(changes.within_cells(changes.price).std(), 1e-6) / np.sqrt(2)
        scaled = changes.share / np.sqrt(twin.share[changes.product] / twin.typical)
        return {
            "level": Normal(np.log(2 * twin.typical), 1.0),  # an elasticity of 3
            "curve": Normal(0.0, 0.7),
            "product_sd": HalfNormal(0.5),
            "endogeneity": Normal(0.0, 1.0),
            "endogeneity_sd": HalfNormal(0.3),
            "taste_sd": HalfNormal(0.5),
            "log_noise": Normal(np.log(max(0.7 * scaled.std(), 1e-12)), 1.0),
            "noise_slope": Normal(0.5, 0.4),
            "log_freedom": Normal(np.log(15), 0.8),
            "log_cost_sd": Normal(np.log(price_sd), 0.7),
            "log_local_sd": Normal(np.log(price_sd), 0.7),
        }

    @cached_property
    def rough(self) -> tuple[np.ndarray, np.ndarray]:
        """Each product's own log d, and the part of it that its data settle. These only steer the
        sampler: any values give the same model."""
        guess = {
            n: np.mean(x.parameters().get("mu", 0.2)) for n, x in self.default_priors().items()
        }
        best, error = (each[:, 0] for each in likelihood.OfShares(self.twin.sums, guess).peak())
        signal = 0.2**2 * np.maximum(np.maximum(best / error, 0) ** 2 - 1, 0)
        return np.log(np.where(signal > 0, best, 2 * self.share)), signal / (1 + signal)

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """A ``block`` is a product in a period, and a ``cell`` a group in a region and period."""
        pt = imports.tensor()
        pm = imports.pymc()
        twin = self.twin
        changes = self.changes
        product, block, cell = changes.product, changes.block, changes.cell
        sizes = {"obs": len(changes.order), "change": len(cell)}
        sizes |= {"block": block.max() + 1, "cell": cell.max() + 1}
        with pm.Model(coords=twin.coords | {x: np.arange(n) for x, n in sizes.items()}) as model:
            value = scored_parameters(priors, twin.layout)
            features = pm.Data("basis", twin.basis, dims=("product", "term"))
            own = value["product_sd"] * pm.Normal("product_effect", dims="product")
            log_d = value["level"] + features @ value["curve"] + own
            d = pm.Deterministic("semi_elasticity", pt.exp(log_d), dims="product")

            cost_sd = pt.exp(value["log_cost_sd"])
            local_sd = pt.exp(value["log_local_sd"])
            cost = pm.Normal("cost", 0.0, cost_sd, dims="block")
            wide = WIDE * np.sqrt(np.mean(changes.price**2))
            cell_effect = pm.Normal("cell_effect", 0.0, wide, dims="cell")
            centre = cell_effect[cell] + cost[block]
            drawn = pm.Normal(
                "price_change", centre, local_sd, observed=changes.price, dims="change"
            )

            # Setting the price shifts its changes, and leaves the shocks as they are.
            price = pt.log(pm.Data("price", self.data["price"].values.astype(float), dims="obs"))
            step = price[changes.order[changes.later]] - price[changes.order[changes.later - 1]]
            against_base = _within(drawn + step - changes.price, cell, twin.share[product])
            relative = _within(drawn, cell, np.ones(len(cell)))
            national = cost_sd**2 / (np.bincount(block) * cost_sd**2 + local_sd**2)
            local = relative - (national * group_sums(relative, block))[block]

            half = pt.exp(value["log_freedom"]) / 2
            scale = twin.noise_scale(value, pt)[:, 0]
            noise = scale / pt.sqrt(pm.Gamma("noise_precision", half, half, dims="product"))
            surprise = noise * value["endogeneity_sd"] * pm.Normal("response_score", dims="product")
            response = value["endogeneity"] * scale + surprise
            taste = value["taste_sd"] * pm.Normal("taste_score", dims="block")
            expected = -d[product] * against_base + response[product] * local / local_sd
            expected += noise[product] * taste[block]
            pm.Normal(
                "share_change", expected, noise[product], observed=changes.share, dims="change"
            )
        return model

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        return collapsed_model(self.twin, self.rough[1], priors)

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return latent.free_variables(self.twin, pooled_draws(posterior), rng)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        size = 2 * len(self.share)
        return Report(
            list(twin.layout),
            REPORTED,
            partial(twin.labelled, self.rough[1]),
            self._twin_warnings(),
            size,
        )

    def _twin_warnings(self) -> list[Note]:
        notes: list[Note] = []
        first_stage_f = float(self.pooled.first_stage_f[0])
        if not first_stage_f >= WEAK_INSTRUMENT:
            message = (
                f"The instrument is weak (first-stage F {first_stage_f:.3g}), so the posterior "
                "leans on the prior for endogeneity. Use longer periods or larger regions."
            )
            notes.append(WeakInstrument(message, first_stage_f))
        elif self.pooled.estimate[0] <= 0:
            message = "The pooled estimate is 0 or less: only the prior keeps d positive."
            notes.append(AgainstTheory(message))
        group = self.sales.groups[0]
        if np.max(self.share / np.bincount(group, self.share)[group]) > 0.2:
            message = (
                "Some product has over a fifth of its group, so its d depends on the twin's base "
                "price, a Stone index. The fits estimate the base price."
            )
            notes.append(Note(message))
        return notes

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        twin = self.twin
        values = twin.parameters(parameters, self.priors(priors), rng)
        return Simulation(twin.simulate(values, rng), labelled(values, twin.layout))

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        changes = Changes.of(Sales.of(data, "Translog"))
        return changes.share, predictive_statistics(changes)

    def target(self) -> Target:
        """The changes in share and price, and zeros for every product, since some have none."""
        products = self.sales.products
        changes = self.changes
        units = np.append(products, products[changes.product])
        values = np.column_stack([changes.share, changes.price])
        values = np.vstack([np.zeros((len(products), 2)), values])
        outcome = xr.DataArray(values, {"unit": ("obs", units)}, ("obs", "variable"))
        return Target(Form.MARKET_CHANGES, outcome)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        twin = self.twin if data is None else self._twin_of(Sales.of(data, "Translog"))
        return partial(twin.log_likelihood, pooled_draws(posterior))

    def _twin_of(self, sales: Sales) -> Twin:
        """Of other products, on the scales of these."""
        ranks = self.scale.ranks(table(sales, self.features))
        share = sales.by_product("median_share")
        return Twin(sales, Changes.of(sales), share, self.twin.typical, *basis(self.scale, ranks))


def _within(values: Tensor, cell: np.ndarray, weights: np.ndarray) -> Tensor:
    """Less their weighted mean in each cell."""
    return values - (group_sums(values * weights, cell) / np.bincount(cell, weights))[cell]


def _feature_names(given: Any, market: xr.Dataset) -> list[str]:
    if given is None:
        given = [name for name in BUILT_IN if name in market]
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    if not all(isinstance(name, str) for name in names):
        raise OptionError("features= takes the name of a column, or a list of names.")
    if not names:
        raise OptionError("Name one or more features. For a common d, fit(method='pooled').")
    return list(dict.fromkeys(names))
