"""The debiased average ridge, at one penalty or along a path."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ....data.errors import (
    IdentificationError,
    OptionError,
    is_number,
    require_choice,
    require_flag,
)
from ....data.notes import Note, OnBoundary
from ....inference.estimation.statistic import Diagnostics, Statistic
from ....inference.labelled.parameters import Given
from ....inference.results.record import Effect
from ....inference.running.run import Run
from ...welfare.functional import ask
from .. import path
from ..average import Average
from ..coefficients import coefficients
from ..focus import on_still_units
from ..likelihood import collapse, most_likely_scales
from ..moments import UnitMoments
from ..partitioned import InBlocks, PartitionedStory, needs_memory
from ..related_slopes import on_bias
from ..remarks import rarely_moving, uneven_scales
from ..responses import Response
from ..ridge import debiased_average, inverse_grams, plain_average, unit_ridge
from ..sample import WITHOUT_A_PENALTY, Sample, checked_penalties, penalty_factors
from ..story import SlopesStory
from ..twin import relative_noise
from ..unit_instruments import instrumented
from .base import AnyStory, OnSample, SlopesEstimator, in_memory

AUTO = "auto"
USE_AUTO = "Use fit(penalty='auto')."
NOISE_OF_FORM = {"common": "proportional", "per_row": "equal"}
"""The noise under which each form of penalty gives the posterior mean."""


@dataclass(frozen=True)
class Ridge(SlopesEstimator):
    """The average of the units' ridge regressions, with their average shrinkage undone.

    Parameters
    ----------
    penalty : float, "auto" or "empirical_bayes"
        "auto" is free of the regressors' units, and stays right when slopes go with how much the
        regressors move. A number is in the squared units of the regressors, and "empirical_bayes"
        is chosen by the twin's marginal likelihood. Both test for that relation, and warn.
    penalty_form : str, optional
        "common" to all units (the default), or "per_row": divided by a unit's number of rows.
    debias : bool
        False gives the plain average of the units' ridges.
    instruments : str, optional
        ``"endogenous terms ~ instruments"``. Each unit has a first stage of its own.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    With ``Q_i = B_i'B_i / T`` for unit i's regressors B, and D the identity but for the constant:

        beta_i = (Q_i + penalty D)^-1 B_i'y_i / T
        W_i    = (Q_i + penalty D)^-1 Q_i
        coef   = mean(W_i)^-1 mean(beta_i)

    References
    ----------
    Chernozhukov, Hausman and Newey (2019), Demand analysis with many prices, eq. 4.1.

    Examples
    --------
    >>> model = hx.RandomSlopes("share_soda ~ log(price_soda) + log(expenditure)", groceries)
    >>> model.fit("ridge", penalty=0.05).estimate["coef"].values.round(3)
    array([ 0.15 , -0.012,  0.014])
    """

    name = "ridge"
    penalty: float | str = 0.05
    penalty_form: str | None = None
    debias: bool = True
    instruments: str | None = None
    weights: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.penalty, str):
            require_choice("penalty", self.penalty, [AUTO, "empirical_bayes"])
            if self.penalty == AUTO:
                self._require_nothing_else()
            if self.instruments is not None:
                raise OptionError(
                    "The likelihood has no instruments, so give the penalty as a number."
                )
        elif not (is_number(self.penalty) and self.penalty >= 0):
            raise OptionError(
                "penalty must be a finite number of at least 0, 'auto' or 'empirical_bayes', not "
                f"{self.penalty!r}. For several penalties use penalty_path()."
            )
        if self.penalty_form is not None:
            require_choice("penalty_form", self.penalty_form, NOISE_OF_FORM)
        require_flag("debias", self.debias)

    def _require_nothing_else(self) -> None:
        if self.instruments is not None:
            raise OptionError(
                "penalty='auto' takes no instruments: with almost no penalty, the units' own first "
                "stages are far too noisy. Use method='fixed_effects'."
            )
        if self.penalty_form is not None or not self.debias:
            raise OptionError("penalty='auto' takes neither penalty_form nor debias=False.")

    def for_story(self, story: AnyStory) -> Self:
        if self.penalty_form is not None or self.penalty == AUTO:
            return self
        from_likelihood = isinstance(self.penalty, str) and isinstance(story, SlopesStory)
        is_per_row = from_likelihood and in_memory(story).noise == "equal"
        return replace(self, penalty_form="per_row" if is_per_row else "common")

    @property
    def form(self) -> str:
        """The form of the penalty that is in use."""
        return self.penalty_form or "common"

    def solve(self, sample: Sample, spectral: bool = False) -> Average:
        """Fit each unit's ridge, and remove the shrinkage from their average.

        Parameters
        ----------
        sample : Sample
            The rows in use, with any instruments and weights.
        spectral : bool
            Whether to reuse one eigendecomposition for each unit, which pays along a path.

        Returns
        -------
        Average
        """
        moments, notes = sample.for_ridge
        if self.penalty == AUTO:
            notes += on_still_units(sample.slopes, moments.moving, len(moments.counts))
            return replace(sample.focus.average(moments, sample.weights), notes=notes)
        diagnostics: Diagnostics = {}
        if isinstance(self.penalty, str):
            diagnostics, on_boundary = self._most_likely(sample.roughly_net)
            penalty = diagnostics["penalty"]
            notes += on_boundary
        else:
            penalty = self.penalty
        if penalty > 0:
            notes += sample.on_scales()
        found = self._averaged(penalty, moments, sample.weights, spectral)
        found = replace(found, notes=notes, diagnostics=diagnostics)
        if not sample.instruments:
            return found
        return instrumented(found, sample, penalty * penalty_factors(moments.counts, self.form))

    def for_common(self) -> Self:
        return replace(self, debias=True)

    def _averaged(
        self, penalty: float, moments: UnitMoments, weights: np.ndarray, spectral: bool = False
    ) -> Average:
        penalties = penalty * penalty_factors(moments.counts, self.form)
        units = unit_ridge(moments, penalties, spectral)

        def response() -> Response:
            found = Response.of_slopes(moments, inverse_grams(moments, penalties))
            # An infinite penalty on the common terms has the same form as the finite one.
            factors = penalty_factors(moments.counts, self.form)
            return replace(found, row_weight=found.row_weight / factors)

        if self.debias:
            return debiased_average(units, weights, response)
        return plain_average(units.coef, weights, response)

    def estimate(self, story: AnyStory, run: Run) -> Statistic:
        found = super().estimate(story, run)
        if self.penalty == AUTO or self.instruments or not self.debias:
            return found
        return replace(found, notes=found.notes + self._on_bias(story, found))

    def _on_bias(self, story: AnyStory, found: Statistic) -> tuple[Note, ...]:
        if isinstance(story, SlopesStory):
            sample = self.sample(story)
        else:
            try:
                sample = story.part_in_memory(self.weights)
                found = coefficients(self.solve(sample), sample)
            except IdentificationError:  # some term moves only in units that were passed over
                return ()
        slopes = slice(1, sample.design.own)
        return on_bias(sample, found.estimate["coef"].values[1:], found.std_error[slopes], USE_AUTO)

    def _most_likely(self, moments: UnitMoments) -> tuple[Diagnostics, tuple[Note, ...]]:
        noise = relative_noise(moments, NOISE_OF_FORM[self.form])
        scales = most_likely_scales(collapse(moments, noise))
        penalty = (scales.noise_sd / scales.slope_sd) ** 2
        if self.form == "common":
            penalty /= float(moments.counts.mean())
        diagnostics = {"penalty": penalty, "noise_sd": scales.noise_sd, "slope_sd": scales.slope_sd}
        message = (
            "The marginal likelihood is largest on a boundary, where the slopes do not differ "
            "or there is no noise. The penalty is the end of the range that was searched."
        )
        return diagnostics, (OnBoundary(message),) if scales.on_boundary else ()

    def in_blocks(self, story: PartitionedStory) -> InBlocks:
        penalty = self.penalty
        if self.instruments or penalty == "empirical_bayes":
            needs_memory("Estimation with instruments or empirical Bayes")
        whole = story.whole(self.weights)
        slopes = story.terms[1:]

        def describe(used: np.ndarray) -> tuple[float, tuple[Note, ...]]:
            notes = rarely_moving(whole.moving, len(used), slopes)
            if isinstance(penalty, str):
                notes += on_still_units(slopes, whole.moving, len(used))
            elif penalty > 0:
                notes += uneven_scales(
                    whole.within.spread[whole.within.x], slopes, WITHOUT_A_PENALTY
                )
            return 1.0, notes

        if isinstance(penalty, str):
            return InBlocks(whole, self.between, whole.focus().average, describe)
        return InBlocks(whole, self.between, partial(self._averaged, penalty), describe)


@dataclass(frozen=True)
class RidgePath(OnSample):
    """The ridge at each of ``penalties``, debiased and not. ``penalty_path`` makes one."""

    name = "ridge_path"
    is_path = True
    penalty_form: str = "common"
    instruments: str | None = None
    weights: str | None = None
    penalties: tuple[float, ...] = ()

    @classmethod
    def of(cls, story: AnyStory, penalties: ArrayLike | None, ridge: Ridge) -> "RidgePath":
        """With the other options of this ridge."""
        checked = checked_penalties(penalties, ridge.sample(story), ridge.form)
        return cls(ridge.form, ridge.instruments, ridge.weights, checked)

    def at(self, penalty: float, debias: bool = True) -> Ridge:
        return Ridge(penalty, self.penalty_form, debias, self.instruments, self.weights)

    def estimate(self, story: AnyStory, run: Run) -> Statistic:
        return self.along(story, None)

    def along(self, story: AnyStory, effect: Effect | None) -> Statistic:
        sample = self.sample(story)

        def ridge(penalty: float, debias: bool) -> Average:
            one = self.at(penalty, debias)
            return one.checked(one.with_common(sample, partial(one.solve, spectral=True)), sample)

        asked = None if effect is None else ask(effect, sample.design, sample.weights)
        found = path.statistic(sample, np.array(self.penalties), self.penalty_form, ridge, asked)
        everyone = sample.design.rows.counts > 0
        return replace(found, rows_used=in_memory(story).rows_of(sample, everyone))

    def fitted_parameters(self, story: AnyStory, run: Run) -> Given:
        return self.at(0.05).fitted_parameters(story, run)
