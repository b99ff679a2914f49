"""The public class: checks and wiring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from ...data.changes import Changes
from ...data.cuts import current_sales, with_shares_kept
from ...data.errors import (
    DataError,
    IdentificationError,
    IdentificationWarning,
    OptionError,
    counted,
    is_number,
    listed,
    require_columns,
)
from ...data.periods import label
from ...data.product_features import BUILT_IN
from ...data.readers import Source
from ...data.sales import Sales
from ...inference.equations import WEAK_INSTRUMENT
from ...inference.family import Family, Twin
from ...inference.model import EffectDraws, Simulation
from ...inference.parameters import labelled
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import DRAWS, Result
from ...inference.sampling import Posterior
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic, unflatten
from ...inference.targets import Form, Target
from . import estimates, generative
from .averages import average
from .features import Scale, new_products, table
from .fitting import Fitted, checked_tuning
from .generative import Story
from .instrumental import Instrumented

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DESCRIPTION = "How far a product's share falls as its log price rises, with the base price fixed."


class Translog(Family):
    """Translog shares, ``share = alpha - d (log price - log base price)``, with d by product.

    A price change in one region is instrumented by the same product's in the others.

    Parameters
    ----------
    market
        From ``hx.market``, with two or more regions.
    features
        Columns, constant within a product, that d may depend on: numbers or categories. By
        default, the features that the market made.

    Examples
    --------
    >>> pooled = hx.Translog(cereal).fit("pooled")
    >>> round(pooled.estimate["semi_elasticity"][0].item(), 4)
    0.016
    """

    _samplers = ("direct", "nuts")
    _data_argument = "market"
    _graph = generative.GRAPH

    def __init__(self, market: xr.Dataset, features: str | Sequence[str] | None = None) -> None:
        sales = current_sales(market, "Translog")
        market = sales.data
        if len(sales.regions) < 2:
            only = f" ({label(sales.regions[0])})" if "region" in market.coords else ""
            raise IdentificationError(
                f"The market has a single region{only}, but each price is instrumented by the same "
                "product's in other regions. Give region= in hx.market, such as a store or a city; "
                "or take a value from elsewhere, and pass it to hx.price_index."
            )
        if features is None:
            features = [name for name in BUILT_IN if name in market]
        names: list[Any] = list(features) if is_list_like(features) else [features]
        if not all(isinstance(x, str) for x in names):
            raise OptionError("features= takes the name of a column, or a list of names.")
        self.features = list(dict.fromkeys(names))
        if not self.features:
            raise OptionError("Name one or more features. For a common d, fit(method='pooled').")
        self.data = market.copy(deep=True).assign_coords(unit=market["product"].variable)
        self._sales = replace(sales, data=self.data)
        self._changes, self._share = Changes.of(self._sales), sales.by_product("median_share")
        if not len(self._changes.sampled):
            reasons = listed(f"{n:,} {why}" for why, n in self._changes.dropped.items())
            raise DataError(
                "No product is sold in two regions in two adjacent periods. Of the rows: "
                f"{reasons}."
                " Choose a longer period, larger regions or looser filters in hx.market."
            )
        self._table = table(sales, self.features)
        self._scale = Scale.of(self._table)
        self._ranks = self._scale.ranks(self._table)
        self._notes = sales.notes()
        self._last: tuple[Any, Fitted] | None = None

    def with_data(self, data: xr.Dataset) -> Self:
        """With the same features."""
        return type(self)(data, self.features)

    def _training_fold(self, rows: np.ndarray) -> Self:
        """The products that are left out are still sold, so the others keep their shares."""
        return self.with_data(with_shares_kept(self.data.isel(obs=rows)))

    def fit(
        self,
        method: str = "forest",
        seed: Seed = None,
        *,
        outcome: str | None = None,
        largest: float | None = None,
        trees: int | None = None,
        honesty: bool | None = None,
        sample_fraction: float | None = None,
        honesty_fraction: float | None = None,
        mtry: int | None = None,
        alpha: float | None = None,
        min_node_size: int | None = None,
        workers: int | None = None,
    ) -> Result:
        """The ``semi_elasticity`` of every product in the market, in the sample or not.

        ``details`` has each product's ``partial_elasticity`` at its median share and its
        ``first_stage_f``, and the forest's ``importance`` of each feature.

        Parameters
        ----------
        method
            "forest", or "pooled" for one slope for all.
        outcome
            "share" (default), or "log_share", whose slope times the median share is d.
        largest
            The part of the products, by median share, that take the log-share forest's d (0).
        trees, sample_fraction
            How many trees (2,000), and the part of the products that each one draws (0.5).
        honesty, honesty_fraction
            Whether one part of these (0.5) chooses the splits and the rest fills the leaves (True).
        mtry, alpha, min_node_size
            The mean number of columns tried at a split (all, up to about 25); a child's least part
            of its parent's rows (0.05); and its least number of products (2).
        """
        given = {"outcome": outcome, "largest": largest, "trees": trees, "honesty": honesty}
        given |= {"sample_fraction": sample_fraction, "honesty_fraction": honesty_fraction}
        given |= {"mtry": mtry, "alpha": alpha, "min_node_size": min_node_size}
        tuning = checked_tuning(method, given)
        record = self._record("frequentist", method, tuning)
        record = replace(record, seed=resolve(seed) if method == "forest" else None)
        return Result._of_statistic(self._statistic(record, workers), record, self)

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
        """The posterior of each ``semi_elasticity``, by NUTS, with ``product_sd`` (of log d among
        like products) and ``endogeneity`` (what a local price shock adds to the share, both in
        standard deviations).

        "direct" (the default) has the gradient written out; "nuts" compiles the PyMC model.
        """
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New changes in price and share, from ``semi_elasticity`` and the parameters that have
        priors, or from a posterior's means. Features stay, and shares need not add up to one."""
        story, rng = self._story, stream(resolve(seed), "simulate")
        values = story.parameters(self._posterior_means(parameters), self._priors(priors), rng)
        return Simulation(story.simulate(values, rng), labelled(values, story.layout))

    def predict(self, result: Result, products: Source) -> Result:
        """The ``semi_elasticity`` of new products, with uncertainty of the result's kind.

        ``products`` is a table of their features, labelled by its index or a column ``product``;
        or a market. The log-share estimates need their ``median_share`` too.
        """
        self._require_whole(result)
        new = new_products(products, [*self.features, "median_share"], self._sales)
        ranks, record = self._scale.ranks(new), replace(result.record, description="New products.")
        if result.kind == "posterior":
            value, like = result._pooled_draws(), _by_product(new.index.to_numpy())
            centre = value["level"] + generative.basis(self._scale, ranks)[0] @ value["curve"].T
            log_d = stream(record.seed or 0, "new").normal(centre, value["product_sd"]).T
            draws = unflatten(
                np.exp(log_d).reshape(record.tuning["chains"], -1, len(new)), like, DRAWS
            )
            found = Result._of_posterior(Posterior(draws, result.diagnostics), record, self)
        else:
            fitted = self._fitted(record, None)
            require_columns(["median_share"] * fitted.needs_shares, new.columns)
            share = new["median_share"].to_numpy() if fitted.needs_shares else np.zeros(len(new))
            slopes, units = fitted.at(ranks, share), len(self._changes.sampled)
            notes = estimates.doubts(slopes, new.index.to_numpy(), units)
            statistic = slopes.statistic(_by_product(new.index.to_numpy()), units, notes=notes)
            found = Result._of_statistic(statistic, record, self)
            found = found._resampled(statistic, **record.bootstrap) if record.bootstrap else found
        return replace(found, _model=None)  # its effects would be those of the market's products

    def plot_semi_elasticities(
        self, result: Result, sigma: float | Sequence[float] = (2, 4), colour: str | None = None
    ) -> "Figure":
        """Each product's estimate against its median share, with the pooled estimate and a ray
        for each CES ``sigma``. ``colour`` names a numeric column to shade the points by."""
        from . import plots

        self._require_own(result)
        sigmas = np.ravel(sigma).tolist()
        if result.record.effect is not None or not all(map(is_number, sigmas)):
            raise OptionError("Pass the result of fit() or sample(), and numbers for sigma.")
        shading = None
        if colour is not None:
            shading = colour, table(self._sales, [colour])[colour].rank(pct=True).to_numpy()
        estimate = result.estimate["semi_elasticity"].values
        return plots.semi_elasticities(
            self._share, estimate, self._pooled.estimate[0], sigmas, shading
        )

    def __repr__(self) -> str:
        sales, changes = self._sales, self._changes
        sizes = {"product": sales.products, "region": sales.regions, "period": sales.periods}
        lines = [
            f"Translog: {listed(counted(len(x), noun) for noun, x in sizes.items())}",
            f"{counted(len(changes.price), 'change')} of {counted(len(changes.sampled), 'product')}"
            f"; features: {listed(self.features)}",
        ]
        lines += [f"Note: {note}" for note in self._notes]
        return "\n".join([*lines, "Story:", *(f"  {n} ~ {p}" for n, p in self.priors.items())])

    @cached_property
    def _story(self) -> Story:
        typical = float(np.exp(np.log(self._share).mean()))
        basis = generative.basis(self._scale, self._ranks)
        return Story(self._sales, self._changes, self._share, typical, *basis)

    @cached_property
    def _pooled(self) -> estimates.Slopes:
        equations = Instrumented.of(self._changes, self._changes.share, self._sales.groups[0])
        return estimates.pooled(equations, 1)

    def _doubts_about_the_twin(self) -> list[Note]:
        group, messages = self._sales.groups[0], []
        if not (strength := self._pooled.strength[0]) >= WEAK_INSTRUMENT:
            messages.append(
                f"The instrument is weak (first-stage F {strength:.3g}), so the posterior leans on "
                "the prior for endogeneity. Use longer periods or larger regions."
            )
        elif self._pooled.estimate[0] <= 0:
            messages.append("The pooled estimate is 0 or less: only the prior keeps d positive.")
        notes = [Note(message, IdentificationWarning) for message in messages]
        if np.max(self._share / np.bincount(group, self._share)[group]) > 0.2:
            notes.append(
                Note(
                    "Some product has over a fifth of its group, so its d depends on the "
                    "twin's base "
                    "price, a Stone index. The fits estimate the base price."
                )
            )
        return notes

    def _twin(self, record: Record, workers: int | None) -> Twin:
        return replace(self._story.twin(record, workers), notes=self._doubts_about_the_twin())

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        changes = self._changes
        sizes = len(changes.price), len(changes.sampled), changes.dropped
        return Record(kind, "Translog", method, tuning, None, *sizes, {}, self._notes, DESCRIPTION)

    def _fitted(self, record: Record, workers: int | None) -> Fitted:
        """The last forest is kept for effects and predictions. Others grow again from the seed."""
        key, last = (record.tuning, record.seed), self._last
        if last is None or last[0] != key:
            market = self._changes, self._sales.groups[0], self._ranks, self._share
            last = self._last = key, Fitted.of(*market, *key, workers)
        return last[1]

    def _statistic(self, record: Record, workers: int | None = None) -> Statistic:
        products, units = self._sales.products, len(self._changes.sampled)
        question = record.effect and average(record.effect, self._sales, self._share)
        fitted = self._fitted(record, workers)
        slopes = fitted.at(self._ranks, self._share, workers)
        if question:
            averaged = slopes.mapped(question.of)
            return averaged.statistic(question.like, units, -1.0, description=question.description)
        like, notes = _by_product(products), estimates.doubts(slopes, products, units)
        details = xr.Dataset(
            {
                "partial_elasticity": ("product", 1 + slopes.estimate / self._share),
                "first_stage_f": ("product", slopes.strength),
            },
            like.coords,
        )
        if (forest := fitted.main[1]) is not None:
            by_column = pd.Series(forest.importance(self._ranks.shape[1]), self._scale.owners)
            importance = by_column.groupby(level=0).sum()[self.features].to_numpy()
            details["importance"] = xr.DataArray(importance, {"feature": self.features})
        diagnostics = {"first_stage_f": float(self._pooled.strength[0])}
        return slopes.statistic(like, units, notes=notes, diagnostics=diagnostics, details=details)

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        """The market's products are the whole population, so ``population`` changes nothing."""
        assert posterior.draws is not None
        question = average(effect, self._sales, self._share)
        values = question.of(posterior.draws["semi_elasticity"].values) - 1
        return EffectDraws(unflatten(values, question.like, DRAWS), question.description)

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        changes = Changes.of(Sales.of(data, "Translog"))
        return changes.share, generative.features(changes)

    def _target(self) -> Target:
        """The changes in share and price, and zeros for every product, since some have none."""
        products, changes = self._sales.products, self._changes
        units = np.append(products, products[changes.product])
        values = np.column_stack([changes.share, changes.price])
        values = np.vstack([np.zeros((len(products), 2)), values])
        outcome = xr.DataArray(values, {"unit": ("obs", units)}, ("obs", "variable"))
        return Target(Form.MARKET_CHANGES, outcome)

    def _story_of(self, data: xr.Dataset) -> Story:
        """Of other products, on the scales of these."""
        sales = Sales.of(data, "Translog")
        basis = generative.basis(self._scale, self._scale.ranks(table(sales, self.features)))
        return Story(
            sales, Changes.of(sales), sales.by_product("median_share"), self._story.typical, *basis
        )

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        story = self._story if data is None else self._story_of(data)
        return partial(story.log_likelihood, posterior._pooled_draws())

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        """Predicted from prices elsewhere, or the contest would favour least squares."""
        changes, own = Changes.of(Sales.of(data, "Translog")), self._changes
        instrument = own.within_cells(own.instrument)
        first_stage = instrument @ own.price / (instrument @ instrument)
        d = (
            self.predict(result, with_shares_kept(data))
            .estimate["semi_elasticity"]
            .values[changes.product]
        )
        moved = first_stage * changes.within_cells(changes.instrument)
        return changes.by_product(changes.within_cells(changes.share + d * moved) ** 2)

    def _configuration(self) -> dict[str, Any]:
        return {"features": self.features}


def _by_product(products: np.ndarray) -> xr.Dataset:
    return xr.Dataset(
        {"semi_elasticity": ("product", np.zeros(len(products)))}, {"product": products}
    )
