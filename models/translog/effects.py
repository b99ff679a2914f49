"""Average elasticities, and the semi-elasticities of new products."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ...data.errors import require_columns
from ...data.files import readers
from ...data.markets.changes import Changes
from ...data.markets.cuts import with_shares_kept
from ...data.markets.sales import Sales
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, weights_column
from ...inference.families.link import with_clusters
from ...inference.labelled.flat import DRAWS, unflatten
from ...inference.posteriors.sampling import Posterior
from ...inference.results.estimates import EffectDraws, Estimates, draws_of, pooled_draws
from ...inference.results.record import Effect, run_of
from ...inference.results.result import Result, posterior_result, to_result
from ...inference.running.run import Run
from ...inference.running.seeds import stream
from ..welfare.weight_check import checked
from . import estimates
from .averages import Average, average, product_weights
from .estimators import TranslogEstimator, by_product
from .features import new_products
from .story import TranslogStory
from .twin import basis


class TranslogEffects(Effects[TranslogStory]):
    takes_weights = True

    def of_fit(
        self, story: TranslogStory, estimator: TranslogEstimator, effect: Effect, run: Run
    ) -> Statistic:
        question = average(effect, story.sales, story.share)
        slopes = estimator.fitted(story, run).at(story.ranks, story.share).mapped(question.of)
        units = len(story.changes.sampled)
        return slopes.statistic(
            question.like,
            units,
            -1.0,
            description=question.description,
            rows=lambda: estimator.row_parts(story, question.of(estimator.loadings(story.share))),
        )

    def of_posterior(
        self, story: TranslogStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        """The market's products are the whole population, so ``population`` changes nothing."""
        column = weights_column(posterior)
        survey = None if column is None else product_weights(story.sales, column)
        question = average(effect, story.sales, story.share, survey)
        values = question.of(draws_of(posterior)["semi_elasticity"].values) - 1
        found = EffectDraws(unflatten(values, question.like, DRAWS), question.description)
        if column is None or survey is None:
            return found
        gaps = _gaps(story, posterior.estimate["semi_elasticity"].values, question, survey)
        return checked(found, gaps, column, f"Add {column} to the model's features=.")

    def squared_error(
        self, story: TranslogStory, result: Estimates, data: xr.Dataset
    ) -> np.ndarray:
        """Predicted from prices elsewhere, or the contest would favour least squares."""
        changes = Changes.of(Sales.of(data, "Translog"))
        instrument = story.changes.within_cells(story.changes.instrument)
        first_stage = instrument @ story.changes.price / (instrument @ instrument)
        predicted = predict(story, result, with_shares_kept(data)).estimate["semi_elasticity"]
        d = predicted.values[changes.product]
        moved = first_stage * changes.within_cells(changes.instrument)
        return changes.by_product(changes.within_cells(changes.share + d * moved) ** 2)


def _gaps(story: TranslogStory, d: np.ndarray, question: Average, survey: np.ndarray) -> np.ndarray:
    """(products, groups): each product's part in how far the effect would move, if the posterior's
    ``d`` were corrected by a weighted instrumental regression of its residuals in place of an
    unweighted one. The regression is for a common shift of the elasticities."""
    changes = story.changes
    z, price = (changes.within_cells(x) for x in (changes.instrument, changes.price))
    residual = changes.within_cells(changes.share + d[changes.product] * price)
    pull = changes.by_product(z * residual)
    strength = changes.by_product(z * price) * story.share
    codes = question.codes
    plain, weighted = (np.bincount(codes, x)[codes] for x in (strength, survey * strength))
    # A group whose prices hardly move shows nothing.
    shown = (plain > 0) & (weighted > 0)
    plain, weighted = np.where(shown, [plain, weighted], np.inf)
    pull -= strength * np.bincount(codes, pull)[codes] / plain
    gaps = np.zeros((len(codes), codes.max() + 1))
    gaps[np.arange(len(codes)), codes] = pull * (survey / weighted - 1 / plain)
    return gaps


def predict(story: TranslogStory, result: Estimates, products: readers.Source) -> Result:
    """The result has no model, since its effects would be those of the market's products."""
    new = new_products(products, [*story.features, "median_share"], story.sales)
    names = new.index.to_numpy()
    ranks = story.scale.ranks(new)
    record = replace(result.record, description="New products.")
    if result.kind == "posterior":
        value = pooled_draws(result)
        centre = value["level"] + basis(story.scale, ranks)[0] @ value["curve"].T
        log_d = stream(record.seed or 0, "new").normal(centre, value["product_sd"]).T
        by_chain = np.exp(log_d).reshape(draws_of(result).sizes["chain"], -1, len(new))
        draws = unflatten(by_chain, by_product(names), DRAWS)
        return posterior_result(Posterior(draws, result.diagnostics), record, None)
    estimator = record.estimator
    assert isinstance(estimator, TranslogEstimator)
    fitted = estimator.fitted(story, run_of(record))
    share = np.zeros(len(new))
    if fitted.needs_shares:
        require_columns(["median_share"], new.columns)
        share = new["median_share"].to_numpy()
    slopes = fitted.at(ranks, share)
    units = len(story.changes.sampled)
    notes = estimates.warnings(slopes, names, units)
    statistic = slopes.statistic(
        by_product(names),
        units,
        notes=notes,
        rows=lambda: estimator.row_parts(story, estimator.loadings(share)),
    )
    return to_result(with_clusters(statistic, story, record.cluster), record, None)
