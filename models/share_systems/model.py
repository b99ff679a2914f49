"""The public class: signatures and documentation."""

from collections.abc import Mapping, Sequence

import pandas as pd
import xarray as xr

from ...data.errors import require_choice, require_weights
from ...inference.estimation.clusters import Cluster, cluster_columns
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own_fit
from ...inference.posteriors.priors import Priors
from ...inference.results.result import Result
from ...inference.running.seeds import Seed
from . import questions, restriction_tests
from .effects import SharesEffects, curvature
from .estimators import IteratedSur, OneStepSur
from .sampler import SystemGibbs
from .story import SharesStory
from .system import RESTRICTIONS


class ShareSystem(Family[SharesStory]):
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

    Notes
    -----
    With the term in beta for LA-AIDS only, and P the price index:

        share_i = alpha_i + sum_j gamma_ij log price_j + beta_i log(expenditure / P) + shifters

    ``simulate`` takes these coefficients and ``noise_covariance``, or any result.

    References
    ----------
    Deaton and Muellbauer (1980), An almost ideal demand system; Foley (2022), section 1.5.1.

    Examples
    --------
    >>> model = hx.ShareSystem(groceries, "la_aids")
    >>> model.fit().effect(hx.EquivalentVariation("price_soda", 0.10)).summary().round(2)
            estimate  std_error  lower  upper
    effect      0.74       0.02    0.7   0.79
    """

    story_type = SharesStory
    estimators = (IteratedSur, OneStepSur)
    effects = SharesEffects()
    samplers = (SystemGibbs(),)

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
        self.story = SharesStory(
            panel, form, goods, shifters, restrictions, deflator, conditional, renormalise, concave
        )

    @property
    def goods(self) -> list[str]:
        """In the order of the results."""
        return self.story.goods

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "iterated",
        seed: Seed = None,
        *,
        drop: str | None = None,
        errors: str = "robust",
        divisor: str = "rows",
        weights: str | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate ``alpha``, ``gamma``, and if the model has them ``beta`` and ``shift``.

        Parameters
        ----------
        method, drop : str
            "iterated" SUR, which is maximum likelihood, or "one_step" from restricted least
            squares. Only the second depends on which good's equation is dropped (by default the
            last).
        seed : int, optional
            It has no effect, since no method here is random.
        errors, divisor : str
            "robust" and clustered by unit, or "classical". The classical covariance of errors
            is over the "rows", or over the degrees of "freedom" of one equation.
        weights : str, optional
            A column with one survey weight for each unit. Mean shares are then weighted too.
        cluster : str or pair of str, optional
            As in ``Family.fit``.

        Returns
        -------
        Result
        """
        return super().fit(
            method,
            seed,
            drop=drop,
            # An estimator that is passed whole has its own, so the defaults are not passed on.
            errors=None if errors == "robust" else errors,
            divisor=None if divisor == "rows" else divisor,
            weights=weights,
            cluster=cluster,
        )

    def test_restrictions(
        self, *, weights: str | None = None, cluster: Cluster = None
    ) -> pd.DataFrame:
        """Test homogeneity, symmetry and, for LA-AIDS, homotheticity.

        Parameters
        ----------
        weights, cluster
            As in ``fit``. With either, there is no likelihood ratio.

        Returns
        -------
        pandas.DataFrame
            A Wald test that is clustered, by default by unit, and a likelihood ratio that takes
            rows as independent. With few rows both reject too often.
        """
        require_weights(weights)
        system = self.story.weighted(weights).system
        system.require_rank(())
        return restriction_tests.tests(system, cluster_columns(cluster))

    def elasticities(
        self, result: Result, kind: str = "marshallian", *, weights: str | None = None
    ) -> Result:
        """All the elasticities of one kind, at mean shares.

        Parameters
        ----------
        result : Result
            A fit, a bootstrap or a posterior of this model.
        kind : str
            "marshallian", "hicksian" or "expenditure".
        weights : str, optional
            For a posterior, as in ``Result.effect``.

        Returns
        -------
        Result
            By ``good``, and for prices by the ``other_good`` whose price moves.
        """
        require_choice("kind", kind, ("marshallian", "hicksian", "expenditure"))
        require_own_fit(self, result)
        return result.effect(questions.ElasticityMatrix(kind), weights=weights)

    def reservation_prices(
        self, result: Result, goods: str | Sequence[str], *, weights: str | None = None
    ) -> Result:
        """The prices at which none of some goods is bought, in the translog.

        Parameters
        ----------
        result : Result
            A fit, a bootstrap or a posterior of this model.
        goods : str or sequence of str
            The goods that are to vanish. The other prices stay at their means.
        weights : str, optional
            For a posterior, as in ``Result.effect``.

        Returns
        -------
        Result
            Each good's ``log_price``, and its ``log_rise`` from the mean.
        """
        require_own_fit(self, result)
        return result.effect(questions.ReservationPrices(_as_tuple(goods)), weights=weights)

    def purchased_goods(
        self, result: Result, without: str | Sequence[str], *, weights: str | None = None
    ) -> Result:
        """The translog that the other goods follow when some are gone.

        Parameters
        ----------
        result : Result
            A fit, a bootstrap or a posterior of this model.
        without : str or sequence of str
            The goods that are gone.
        weights : str, optional
            For a posterior, as in ``Result.effect``.

        Returns
        -------
        Result
            ``alpha`` and ``gamma`` of the remaining goods.
        """
        require_own_fit(self, result)
        return result.effect(questions.PurchasedGoods(_as_tuple(without)), weights=weights)

    def curvature(self, result: Result) -> xr.Dataset:
        """Check whether the fitted demand is concave, as theory requires.

        Parameters
        ----------
        result : Result
            A fit, a bootstrap or a posterior of this model.

        Returns
        -------
        xarray.Dataset
            The ``eigenvalues`` of the Slutsky matrix at the mean; whether it is ``concave`` there,
            with none positive; the ``part_of_rows`` where it is; and from draws, that
            ``part_of_draws``, which for a posterior is the probability of concavity.
        """
        require_own_fit(self, result)
        return curvature(self.story, result)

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
        """Draw from the posterior of the coefficients.

        Parameters
        ----------
        method : str
            "gibbs" (the default) or "nuts".
        draws, chains, seed, priors, tune, target_accept, workers
            As in ``Family.sample``.

        Returns
        -------
        Result
            ``draws`` has ``noise_covariance`` too, and ``diagnostics["concave"]`` is the
            probability of concavity at the mean.
        """
        return super().sample(
            draws,
            chains,
            seed,
            priors,
            method,
            tune=tune,
            target_accept=target_accept,
            workers=workers,
        )


def _as_tuple(goods: str | Sequence[str]) -> tuple[str, ...]:
    return (goods,) if isinstance(goods, str) else tuple(goods)
