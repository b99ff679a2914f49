"""The story: supply and demand for each variety, in changes relative to the reference.

    share + (sigma_i - 1) price = demand shock_it - the reference's
    price - omega / (1 + omega) share = supply shock_it - the reference's

Shocks are independent normals, with two standard deviations for each variety. The reference's are
common to all equations of a period, and are integrated out. log(sigma_i - 1) is common, or normal.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.columns.periods import label
from ...data.errors import DataError, OptionError, counted, require_choice, require_column_names
from ...data.markets.cuts import current_sales
from ...data.markets.sales import Sales
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.story import Report, Simulation, Story
from ...inference.labelled.parameters import Given, Layout, labelled
from ...inference.posteriors.chosen_priors import standard_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.running import imports
from ...inference.running.run import Run
from .differences import Differences, categories_of
from .twin import SIDES, Twin, predictive_statistics, shocks


@dataclass(eq=False, repr=False)
class CESStory(Story):
    needs_proper_priors = True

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
        self.data = sales.data.copy(deep=True)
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

    @property
    def twin(self) -> Twin:
        if len(self.rows.categories) > 1:
            raise OptionError(
                f"The twin takes one category. Pick it with market.where(market.{self.by} "
                "== ..., drop=True)."
            )
        return Twin(self.rows, self.sales.products, self.pooling == "partial")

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
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        twin = self.twin
        pt = imports.tensor()
        pm = imports.pymc()
        seen, share, price = twin.grids
        with pm.Model(coords={"product": twin.products}) as model:
            value = standard_parameters(priors, {})
            if twin.partial:
                value["variety_effect"] = pm.Normal("variety_effect", dims="product")
            demand, inverse = twin.slopes(value, pt)
            pm.Deterministic("sigma", 1 + pt.exp(value["log_demand_slope"]))
            pm.Deterministic("omega", pt.exp(value["log_omega"]))
            for side, residual in zip(
                SIDES, (share + demand[:, None] * price, price - inverse * share), strict=True
            ):
                moments = value[f"log_{side}_sd"], pt.exp(value[f"log_{side}_spread"])
                log_sd = pm.Normal(f"{side}_scale", *moments, dims="product")
                pm.Potential(side, shocks(residual, seen, log_sd, pt)[0])
            pm.Potential("jacobian", twin.equations @ pt.log1p(inverse * demand))
        return model

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        return Report([*priors, *twin.by_variety], twin.reported, twin.labelled)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        twin = self.twin
        values = twin.parameters(parameters, self.priors(priors), rng)
        return Simulation(twin.simulate(self.sales, values, rng), labelled(values, twin.layout))

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return predictive_statistics(self.on(data).rows)
