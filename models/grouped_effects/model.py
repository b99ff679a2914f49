"""The public class: signatures and documentation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from ...data.errors import OptionError, require_choice
from ...data.panels.panel import with_units
from ...inference.estimation.clusters import Cluster
from ...inference.families.effects import weights_column
from ...inference.families.estimator import AnyEstimator
from ...inference.families.family import Family
from ...inference.families.own_results import require_own_fit
from ...inference.results.result import Result
from ...inference.running.parallel import Executor
from ...inference.running.seeds import Seed
from . import segments
from .cube import Cube
from .effects import GroupedAnswers, assign, probability_of
from .estimators import GroupedLeastSquares
from .sampler import MixtureGibbs
from .story import GroupedStory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class GroupedEffects(Family[GroupedStory]):
    """Units fall into a few unknown groups, each with its own effect in every period.

    Parameters
    ----------
    formula
        Such as ``hx.share_formula(panel, "soda")``. The time effects replace its constant.
    panel
        Balanced or not. A cross-section counts as one period.
    groups
        How many there are, or a range for ``fit`` to choose from by BIC.
    slopes
        "group", or "common" to all as in Bonhomme and Manresa (2015).
    unit_effects
        Give each unit a level of its own, so that groups differ only in how they move.

    Notes
    -----
    The story is a mixture of regressions:

        group_i ~ Categorical(weight)
        y_it    ~ Normal(time_effect[group_i, t] + coef[group_i]' x_it, noise_sd^2)

    ``sample`` runs "gibbs" by default. Its ``estimate`` has each unit's ``probability`` of being in
    each group, and its likeliest ``membership``, as coordinates; ``mean_coef`` averages the slopes
    over groups. ``simulate`` takes these parameters or any result, and draws new groups too.

    References
    ----------
    Bonhomme and Manresa (2015), with the Lasso of Cooprider (2020), Essays in econometrics, chapter
    1.

    Examples
    --------
    >>> model = hx.GroupedEffects("share_milk ~ log(price_milk)", groceries, groups=2)
    >>> model.fit(starts=2, rounds=0, seed=1).details["units"].values
    array([1470,  547])
    """

    story_type = GroupedStory
    estimators = (GroupedLeastSquares,)
    effects = GroupedAnswers()
    samplers = (MixtureGibbs(),)

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        groups: int | Sequence[int] = 4,
        slopes: str = "group",
        *,
        unit_effects: bool = False,
    ) -> None:
        self.story = GroupedStory(formula, panel, groups, slopes, unit_effects)

    @property
    def formula(self) -> str:
        """As it was given."""
        return self.story.formula

    @property
    def groups(self) -> list[int]:
        """The numbers of groups that ``fit`` chooses from."""
        return self.story.groups

    @property
    def slopes(self) -> str:
        """Either "group" or "common"."""
        return self.story.slopes

    @property
    def unit_effects(self) -> bool:
        """Whether each unit has a level of its own."""
        return self.story.unit_effects

    def fit(  # type: ignore[override]
        self,
        method: str | AnyEstimator = "least_squares",
        seed: Seed = None,
        *,
        lasso: bool = True,
        force: str | Sequence[str] = (),
        starts: int = 100,
        neighbourhoods: int = 10,
        rounds: int = 3,
        workers: int | None = None,
        executor: Executor = None,
        weights: str | None = None,
        cluster: Cluster = None,
    ) -> Result:
        """Search for the groups, and estimate ``coef`` and ``time_effect`` in each.

        Parameters
        ----------
        method : str or Estimator
            "least_squares" is the only one.
        seed : int or numpy.random.Generator, optional
            For the starts.
        lasso, force
            Select each group's terms by the plug-in Lasso, but keep these terms or columns in.
        starts, neighbourhoods, rounds : int
            From each start, the search makes so many rounds of jumps of up to so many units.
            ``rounds=0`` only descends.
        workers : int, optional
            How many cores to use; by default all.
        executor : dask.distributed.Client, optional
            Other machines to use instead.
        weights : str, optional
            A column with one survey weight for each unit, for the search and the regressions.
        cluster : str or pair of str, optional
            As in ``Family.fit``.

        Returns
        -------
        Result
            Groups are numbered from 1 in order of their mean outcome, with ``membership`` and
            ``ssr`` as coordinates. ``details`` has the terms that were ``selected``, each group's
            ``units``, and for a range of groups the ``bic``.
        """
        asked = GroupedLeastSquares(starts, neighbourhoods, rounds, lasso, force, weights)
        if isinstance(method, str):
            require_choice("method", method, [GroupedLeastSquares.name])
            method = asked
        elif asked != GroupedLeastSquares():
            raise OptionError("Give the options to the estimator, not to fit.")
        return super().fit(method, seed, workers=workers, executor=executor, cluster=cluster)

    def _cube_of(self, result: Result) -> Cube:
        return self.story.weighted(weights_column(result))

    def assign(self, result: Result, panel: xr.Dataset) -> xr.Dataset:
        """Put new units in the groups that fit their rows best.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        panel : xarray.Dataset
            The new units, in periods that the model has.

        Returns
        -------
        xarray.Dataset
            Each unit's ``membership``, with each group's ``ssr`` for a fit, or its ``probability``
            for a posterior.
        """
        require_own_fit(self, result)
        cube = self.story.cube_of(with_units(panel, "assign"), weights_column(result))
        return assign(result, cube)

    def competition(
        self,
        result: Result,
        prices: Sequence[str] | None = None,
        level: float = 0.95,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """List the goods that compete with the outcome's in each group.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        prices : sequence of str, optional
            The other goods' prices to consider; by default all in the formula.
        level : float
            Without selection, or for a posterior, a price counts if its interval leaves out zero.
        outcome : str, optional
            What the outcome is, as in an effect.

        Returns
        -------
        pandas.DataFrame
            The prices that the Lasso selected, with cross-price elasticities and their
            ``relation``.
        """
        require_own_fit(self, result)
        prices = [prices] if isinstance(prices, str) else prices
        return segments.competition(self._cube_of(result).design, result, prices, level, outcome)

    def profile(self, result: Result, columns: str | Sequence[str]) -> pd.DataFrame:
        """Describe the members of each group.

        Parameters
        ----------
        result : Result
            A fit, or a posterior, which counts a unit in every group by its probability.
        columns : str or sequence of str
            Columns of the panel.

        Returns
        -------
        pandas.DataFrame
            Each group's mean of these columns, or its part in each category. Under a weighted
            fit they are weighted, and ``weight`` is the group's part of the population.
        """
        require_own_fit(self, result)
        columns = [columns] if isinstance(columns, str) else columns
        return segments.profile(self._cube_of(result).design, probability_of(result), columns)

    def plot_time_effects(self, result: Result, level: float = 0.95) -> "Figure":
        """Plot each group's path over time, with the terms at their overall means.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.
        level : float
            Of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        require_own_fit(self, result)
        drawn = result if result.draws is not None else result.bootstrap(2000, "multiplier", seed=0)
        return plots.time_effects(drawn, self._cube_of(result).centre[:-1], level)

    def plot_coefficients(self, result: Result) -> "Figure":
        """Plot the table of slopes by term and group.

        Parameters
        ----------
        result : Result
            A fit or a posterior of this model.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        require_own_fit(self, result)
        return plots.coefficients(result, self._cube_of(result).scale[:-1])
