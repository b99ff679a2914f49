"""The public class: signatures and documentation."""

from collections.abc import Callable

import xarray as xr

from ...inference.families.family import Family
from ...inference.families.story import Simulation
from ...inference.labelled.parameters import Given
from ...inference.posteriors.priors import Priors
from ...inference.results.estimates import require_parameters, without_additions
from ...inference.results.result import Result
from ...inference.running import imports
from ...inference.running.seeds import Seed
from .effects import Interventions
from .story import CustomStory


class Custom(Family[CustomStory]):
    """Your own PyMC model of demand, with Hicksian's effects, checks and comparisons.

    An effect sets the model's ``pm.Data`` to counterfactual values, and reads the outcome's mean.

    Parameters
    ----------
    story : callable
        From a panel to a new ``pm.Model`` with one value for each of its rows, in their order.
        The outcome is observed under its column's name. Each column that an effect is to move is
        ``pm.Data`` under its own name, and is transformed inside the model. A Deterministic named
        ``expected`` is the outcome's mean; without it, PyMC's mean of the distribution is.
    panel : xarray.Dataset
        From ``hx.panel``. In one without units, each row is a unit.
    outcome : str, optional
        The column that effects are about, if the model observes several.

    Notes
    -----
    Variables with one value for each unit are found by their effect on the rows. ``by_unit`` gives
    them, and ``hx.loo`` integrates them out.

    Examples
    --------
    >>> def story(panel):
    ...     import pymc as pm
    ...
    ...     with pm.Model() as model:
    ...         price = pm.Data("price_soda", panel.price.sel(good="soda").values)
    ...         mean = pm.Normal("level") + pm.Normal("slope") * pm.math.log(price)
    ...         share = panel.share.sel(good="soda").values
    ...         pm.Normal("share_soda", mean, pm.HalfNormal("noise_sd"), observed=share)
    ...     return model
    >>> list(hx.Custom(story, groceries).priors)
    ['level', 'slope', 'noise_sd']
    """

    story_type = CustomStory
    effects = Interventions()

    def __init__(
        self,
        story: Callable[[xr.Dataset], imports.Model],
        panel: xr.Dataset,
        *,
        outcome: str | None = None,
    ) -> None:
        self.story = CustomStory(story, panel, outcome)

    def simulate(
        self, parameters: Given | Result = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """Draw the observed columns again.

        Parameters
        ----------
        parameters : dict, xarray.Dataset or Result, optional
            Values of free variables, or a posterior for the means of those that all units share.
            The rest are drawn from the model.
        seed, priors
            As in ``Family.simulate``.

        Returns
        -------
        data, truth : xarray.Dataset
        """
        if isinstance(parameters, Result):
            # The units' posterior means are shrunk, and would differ less than the story says.
            require_parameters(parameters)
            parameters = without_additions(parameters.estimate, parameters.record)
        return super().simulate(parameters, seed, priors)
