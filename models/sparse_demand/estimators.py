"""The debiased Lasso."""

import copy
from dataclasses import dataclass, replace
from typing import Any, Self
from weakref import WeakKeyDictionary

from ...data.errors import (
    IdentificationError,
    OptionError,
    TooLargeError,
    counted,
    is_number,
    require_choice,
    require_count,
    require_flag,
    require_weights,
)
from ...data.limits import require_memory
from ...inference.estimation.statistic import Statistic
from ...inference.families.estimator import Estimator
from ...inference.running.run import Run
from .debiased import Debiased
from .learners import require_regressor
from .story import SparseStory

MOST_FITS = 10**6
"""Of the Lasso at each penalty. Cross-validation leaves out every pair of folds, in each repeat."""
MOST_REPEATS = 1000
_LAST_FITS: "WeakKeyDictionary[SparseStory, list[Debiased]]" = WeakKeyDictionary()
"""A story's last two are kept for effects. Others are fitted again from the seed."""


@dataclass(frozen=True)
class DebiasedLasso(Estimator[SparseStory]):
    """The Lasso on many terms, with its bias removed from each effect by cross-fitting.

    Parameters
    ----------
    folds, repeats : int
        How many folds of units (1 for no cross-fitting), and how many splits to average over.
    penalty : float or "cv"
        Of the share regression, on standardised terms.
    riesz_penalty : float or "cv"
        Of the Riesz representer, as a part of the least penalty that leaves only the constant.
    learner : optional
        A scikit-learn regressor to use for effects, in place of the Lasso on the shares.
    anchor : bool
        Whether units with extreme regressors stay in every fold's fit, for an estimate that moves
        materially when they are held out.
    weights : str, optional
        A column with one survey weight for each unit.

    Notes
    -----
    For an effect m that is linear in the regression g, the estimate is:

        mean(m(g) + a(x) (y - g(x)))

    where a is the effect's Riesz representer. Both g and a are fitted outside each unit's fold.

    References
    ----------
    Chernozhukov, Hausman and Newey (2019), Demand analysis with many prices.

    Examples
    --------
    >>> model = hx.SparseDemand(hx.share_formula(groceries, "milk"), groceries)
    >>> fit = model.fit("debiased", seed=1, folds=3)
    >>> round(fit.estimate["coef"].sel(term="log(price_milk)").item(), 2)
    -0.06
    """

    name = "debiased"
    is_random = True
    folds: int = 5
    repeats: int = 1
    penalty: float | str = "cv"
    riesz_penalty: float | str = "cv"
    learner: Any = None
    anchor: bool = True
    weights: str | None = None

    def __post_init__(self) -> None:
        require_count("folds", self.folds)
        require_count("repeats", self.repeats)
        require_flag("anchor", self.anchor)
        require_weights(self.weights)
        for name in ("penalty", "riesz_penalty"):
            value = getattr(self, name)
            if not is_number(value):
                require_choice(f"{name}, unless a number,", value, ("cv",))
            elif value < 0:
                raise OptionError(f"{name} cannot be negative.")
        if self.learner is not None:
            require_regressor(self.learner)
            if self.folds == 1:
                raise OptionError(
                    "A learner needs two or more folds, or it would fit its own noise."
                )

    def for_story(self, story: SparseStory) -> Self:
        story = story.weighted(self.weights)
        units = len(story.design.rows.units)
        terms = len(story.dictionary.labels)
        folds = int(self.folds)
        repeats = int(self.repeats)
        if units < 2 * max(folds, 4):
            raise IdentificationError(
                f"{counted(units, 'unit')} cannot fill the folds of a cross-fit."
            )
        what = f"A cross-fit with folds={folds:,} and repeats={repeats:,}"
        if repeats > MOST_REPEATS or repeats * folds**2 > MOST_FITS:
            raise TooLargeError(f"{what} would not finish. Five of each are usually enough.")
        numbers = repeats * terms * (terms * (folds**2 / 2 + 2 * folds) + units)
        require_memory(numbers, what, "Use fewer folds, repeats or terms.")
        # The record keeps the learner as it is now, whatever the user does with it later.
        return replace(self, learner=copy.deepcopy(self.learner))

    def why_unsaved(self) -> str | None:
        return None if self.learner is None else "A file cannot hold a learner."

    def fitted(self, story: SparseStory, run: Run) -> Debiased:
        """Cross-fit the regression. The story's last fit is kept for its effects.

        Parameters
        ----------
        story : Story
            The prepared data.
        run : Run
            The seed and the workers.

        Returns
        -------
        Debiased
        """
        dictionary = story.weighted(self.weights).dictionary
        dictionary.design.rows.require_unchanged()
        kept = _LAST_FITS.get(story, [])
        for fit in kept:
            if (fit.options, fit.seed) == (self, run.seed):
                return fit
        fit = Debiased.of(dictionary, self, run.seed)
        _LAST_FITS[story] = [fit, *kept[:1]]
        return fit

    def estimate(self, story: SparseStory, run: Run) -> Statistic:
        found = self.fitted(story, run).coefficients()
        story = story.weighted(self.weights)
        diagnostics = dict(found.diagnostics)
        if control := story.dictionary.control:
            diagnostics["first_stage_f"] = control.stage.first_stage_f
        return replace(found, notes=found.notes + story.warnings(), diagnostics=diagnostics)
