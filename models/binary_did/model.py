"""The public class: signatures and documentation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...inference.estimation.clusters import Cluster
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own_fit
from ...inference.results.result import Result
from ...inference.running.seeds import Seed
from ..welfare.effects import By
from .effects import TreatmentEffects
from .estimators import LinearBaseline, Nonparametric, Parametric, ProbitBaseline, Semiparametric
from .questions import Chances, LatentLaw
from .sampler import Direct
from .story import TreatmentStory


class BinaryDiD(Family[TreatmentStory]):
    """The effect of a treatment on a yes-or-no outcome, from a period before it and one after.

    A unit has the outcome when the special regressor passes its own threshold. Thresholds may
    differ between the arms in any way, but their trend must be independent of arm and of level.

    Parameters
    ----------
    panel : xarray.Dataset
        From ``hx.panel``.
    outcome, treated, special
        Columns: 0 or 1; 1 for the treated arm in both periods; and a variable, such as a price,
        that varies widely, moves the outcome one way, and is independent of the thresholds.
    periods
        (before, after), if the panel has more than two.
    sign
        1 if the special regressor raises the chance of the outcome, -1 if it lowers it, or "auto".
    at
        Its values for the conditional effect; by default 19 that span 90% of the treated.
    given, index
        Covariates: a column of categories, or ``hx.Quantiles``, to estimate within; and columns, or
        a formula's right side, that shift the threshold.
    instrument
        A column or a formula's right side, for a control function if the special one is endogenous.
    latent
        For the twin: each arm's thresholds are "normal", or a "mixture" of two.

    Notes
    -----
    With Z the special regressor, B a unit's threshold, V the trend and T the treatment's shift:

        Y_before = 1(B < Z_before)
        Y_after  = 1(B + V + treated T < Z_after)

    The posterior has ``att`` and ``catt`` for these treated units, and its ``draws`` have the
    story's parameters too. Its default sampler, "direct", is NUTS on a written-out gradient.

    References
    ----------
    Cooprider, Hoderlein and Wewel (2020), in Cooprider (2020), Essays in econometrics, chapter 3.

    Examples
    --------
    >>> model = hx.BinaryDiD(purchases, "bought", "taxed", "price")
    >>> model.fit("parametric").summary().loc[["att"]].round(2)
         estimate  std_error  lower  upper
    att     -0.16       0.02  -0.19  -0.12
    """

    story_type = TreatmentStory
    estimators = (Semiparametric, Nonparametric, Parametric, LinearBaseline, ProbitBaseline)
    effects = TreatmentEffects()
    samplers = (Direct(),)

    def __init__(
        self,
        panel: xr.Dataset,
        outcome: str,
        treated: str,
        special: str,
        *,
        periods: Sequence[Any] | None = None,
        sign: int | str = "auto",
        at: Sequence[float] | None = None,
        given: By = None,
        index: str | Sequence[str] | None = None,
        instrument: str | None = None,
        latent: str = "normal",
    ) -> None:
        self.story = TreatmentStory(
            panel, outcome, treated, special, periods, sign, at, given, index, instrument, latent
        )

    @property
    def sign(self) -> int:
        """As declared; or that of the special regressor in a linear model of the outcome."""
        return self.story.direction

    @property
    def at(self) -> np.ndarray:
        """The values of the special regressor at which ``catt`` is given."""
        return self.story.at

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "semiparametric",
        seed: Seed = None,
        *,
        bandwidth: float | None = None,
        weights: str | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Estimate the average effect on the treated, ``att``, and ``catt`` along ``at``.

        Parameters
        ----------
        method : str or Estimator
            "semiparametric" (kernel regressions with normal tails), "nonparametric", "parametric"
            (four probits); or the usual "linear" and "probit" regressions, as baselines.
        seed : int, optional
            It has no effect, since no method here is random.
        bandwidth : float, optional
            For the first two, a multiple of the automatic bandwidths.
        weights : str, optional
            A column with one survey weight for each unit.
        cluster : str or pair of str, optional
            As in ``Family.fit``. For the first two methods, a cluster must hold whole units.

        Returns
        -------
        Result
        """
        return super().fit(method, seed, bandwidth=bandwidth, weights=weights, cluster=cluster)

    def distributions(self, result: Result) -> Result:
        """The treated's chance of the outcome along ``at``, with the treatment and without.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.

        Returns
        -------
        Result
            ``actual`` and ``counterfactual``, the distribution functions of their thresholds.
        """
        require_own_fit(self, result)
        return result.effect(Chances())

    def latent(self, result: Result) -> Result:
        """The treated's joint law of threshold, trend and treatment.

        Parameters
        ----------
        result : Result
            A "parametric" fit or a posterior of this model.

        Returns
        -------
        Result
            The ``mean`` and ``sd`` of each, and the ``correlation`` of the threshold with the
            treatment's shift. The trend is independent of both.
        """
        require_own_fit(self, result)
        return result.effect(LatentLaw())
