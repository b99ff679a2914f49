"""The one effect that CES has: a variety's own-price elasticity, which is minus sigma."""

from dataclasses import replace

import xarray as xr

from ...data.errors import IdentificationError, OptionError
from ...inference.estimation.clusters import RowParts
from ...inference.estimation.statistic import Statistic
from ...inference.families.effects import Effects, weights_column
from ...inference.families.estimator import Estimator
from ...inference.results.estimates import EffectDraws, Estimates, draws_of
from ...inference.results.record import Effect
from ...inference.running.run import Run
from ..welfare.effects import Elasticity
from .story import CESStory

DESCRIPTION = "The elasticity of a variety's quantity to its own price, with the price index fixed."


class CESEffects(Effects[CESStory]):
    takes_weights = True  # so that of_posterior can say why it refuses them

    def of_fit(
        self, story: CESStory, estimator: Estimator[CESStory], effect: Effect, run: Run
    ) -> Statistic:
        found = estimator.estimate(story, run)
        reweighted = found.reweighted
        assert reweighted is not None
        sigmas = slice(len(story.rows.categories))

        def rows() -> RowParts:
            assert found.rows is not None
            parts = found.rows()
            influence, unmeasured = parts.influence, parts.at_least_by_unit
            assert influence is not None
            assert unmeasured is not None
            return replace(
                parts,
                influence=lambda some: -influence(some)[:, sigmas],
                at_least_by_unit=lambda clusters: unmeasured(clusters)[sigmas],
            )

        return Statistic(
            _elasticity(effect, found.estimate),
            found.std_error[sigmas],
            found.units,
            lambda: -found.influence()[:, sigmas],
            lambda weights: -reweighted(weights)[:, sigmas],
            DESCRIPTION,
            rows=rows,
        )

    def of_posterior(
        self, story: CESStory, posterior: Estimates, effect: Effect, population: bool
    ) -> EffectDraws:
        if weights_column(posterior) is not None:
            raise OptionError(
                "The elasticity of CES is minus sigma, a parameter and no average over varieties, "
                "so there is nothing to weight. Leave weights= out."
            )
        return EffectDraws(_elasticity(effect, draws_of(posterior)), DESCRIPTION)


def _elasticity(effect: Effect, values: xr.Dataset) -> xr.Dataset:
    if effect != Elasticity("price"):
        raise IdentificationError(
            "CES gives hx.Elasticity('price'). For welfare, pass the result to "
            "hx.price_index(market, 'feenstra', sigma=result)."
        )
    return xr.Dataset({"effect": -values["sigma"]})
