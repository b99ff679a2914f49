"""The generative story of a family: its data, its priors and its PyMC model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np
import xarray as xr

from ...data.errors import counted, require_columns
from ...data.notes import Note
from ...data.warning import collecting_warnings
from ..estimation.statistic import RowsUsed
from ..labelled.parameters import Given, Layout, given_arrays, labelled, shapes_of
from ..posteriors import derived
from ..posteriors.chosen_priors import replace_priors
from ..posteriors.priors import Prior, Priors
from ..posteriors.sampling import Posterior
from ..posteriors.settings import Sampling
from ..results.estimates import Estimates, pooled_draws
from ..running import imports
from ..running.run import Run

NOT_OPTIONS = ("data", "functions")


class Simulation(NamedTuple):
    """New data, and the parameters that made them, named as in a result."""

    data: xr.Dataset
    truth: xr.Dataset


def _as_they_are(draws: xr.Dataset) -> xr.Dataset:
    return draws


@dataclass(frozen=True)
class Report:
    """How the draws of a story's PyMC model become those of a result.

    Parameters
    ----------
    variables : sequence of str
        The variables of the PyMC model that ``finish`` needs.
    reported : sequence of str
        Those of the finished draws that the result estimates, and whose chains are checked.
    finish : callable
        Reworks the draws, as by relabelling the parts of a mixture. By default it does nothing.
    notes : sequence of Note
        Warnings and remarks for every posterior of the story.
    size : int
        About how many numbers a draw has, to refuse a run that cannot fit in memory.
    optional : sequence of str
        Variables that ``finish`` gets too, if a trace from ``from_pymc`` has them.
    """

    variables: Sequence[str]
    reported: Sequence[str]
    finish: Callable[[Any], xr.Dataset] = _as_they_are
    notes: Sequence[Note] = ()
    size: int = 10
    optional: Sequence[str] = ()


class Story(ABC):
    """Prepared data, default priors, and the function that builds the PyMC model.

    A story is a dataclass with a field ``data``. Its other fields are its options, and must be
    plain values, because they are saved. ``__post_init__`` checks them and prepares the data, and
    must accept the options as it leaves them. A story knows nothing of estimators.

    Supply ``rows_used``, ``default_priors`` and ``to_pymc``. Simulation and the graph then follow
    from the PyMC model. For a model with a formula, start from ``hx.FormulaStory``.

    Attributes
    ----------
    data : xarray.Dataset
        The panel or the market.
    label_dependent : tuple of str
        The variables whose labels are arbitrary, and so cannot be set beside a truth.
    latent_dims : tuple of str
        The dimensions of the variables that a unit has for itself, and that its likelihood
        integrates out.
    can_be_saved : bool
        Whether a file can hold its options. If not, a saved result gives tables and plots alone.
    needs_proper_priors : bool
        Whether a flat prior is refused, as it must be for a part of a mixture that may be empty.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    label_dependent: ClassVar[tuple[str, ...]] = ()
    latent_dims: ClassVar[tuple[str, ...]] = ("unit", "obs")
    can_be_saved: ClassVar[bool] = True
    needs_proper_priors: ClassVar[bool] = False
    data: xr.Dataset

    @abstractmethod
    def rows_used(self) -> RowsUsed:
        """Count the rows and units that the model uses.

        Returns
        -------
        RowsUsed
        """

    @abstractmethod
    def default_priors(self) -> dict[str, Prior]:
        """Choose a prior for each parameter.

        Returns
        -------
        dict
            Priors from ``hx.priors``, under the names that the parameters have in ``to_pymc``.
        """

    @abstractmethod
    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """Build the PyMC model. If its data are ``pm.Data``, a study compiles it only once.

        Parameters
        ----------
        priors : dict
            One for each of ``default_priors``. ``priors[name].to_pymc(name, dims)`` adds it.

        Returns
        -------
        pymc.Model
        """

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        """Build a model with the same posterior that NUTS samples faster. By default it is
        ``to_pymc``.

        Parameters
        ----------
        priors : dict
            As in ``to_pymc``.

        Returns
        -------
        pymc.Model
        """
        return self.to_pymc(priors)

    @property
    def description(self) -> str:
        """What the model is, in a line, for the heading of a result."""
        return ""

    @property
    def formulas(self) -> Sequence[str]:
        """Every formula among the options. A saved model may run only arithmetic in them."""
        return ()

    @property
    def layout(self) -> Layout:
        """For each parameter, the labels of each of its dimensions."""
        priors = self.default_priors()
        return derived.layout_of(self.to_pymc(priors), priors)

    def priors(self, given: Priors = None) -> dict[str, Prior]:
        """The default priors, with the user's in their place.

        Parameters
        ----------
        given : dict, optional
            Replacements, by name.

        Returns
        -------
        dict
        """
        defaults = self.default_priors()
        if given is None:
            return defaults
        return replace_priors(defaults, given, self.layout, self.needs_proper_priors)

    def priors_of(self, posterior: Estimates) -> dict[str, Prior]:
        """The priors that a posterior was sampled under.

        Parameters
        ----------
        posterior : Result
            One from another sampler does not say, and gets the defaults.

        Returns
        -------
        dict
        """
        sampling = posterior.record.estimator
        return sampling.priors if isinstance(sampling, Sampling) else self.default_priors()

    def options(self) -> dict[str, Any]:
        """What is saved beside the data, and rebuilds the story.

        Returns
        -------
        dict
            The fields but for the data.
        """
        names = [each.name for each in fields(self) if each.init and each.name not in NOT_OPTIONS]
        return {name: getattr(self, name) for name in names}

    def on(self, data: xr.Dataset) -> Self:
        """The same story on other data.

        Parameters
        ----------
        data : xarray.Dataset
            A panel or a market with the same columns.

        Returns
        -------
        Story
        """
        return replace(self, data=data)

    def on_part(self, rows: np.ndarray) -> Self:
        """The story on some of its own rows, for cross-validation.

        Parameters
        ----------
        rows : numpy.ndarray
            True or false along ``obs``.

        Returns
        -------
        Story
        """
        return self.on(self.data.isel(obs=rows))

    def outline(self) -> list[str]:
        """The first lines of the printed model.

        Returns
        -------
        list of str
        """
        used = self.rows_used()
        return [self.description, f"{counted(used.rows, 'row')} of {counted(used.units, 'unit')}"]

    def graph(self) -> dict[str, list[str]]:
        """The arrows of ``plot_story``.

        Returns
        -------
        dict
            The parents of each node. A star after a name marks data.
        """
        priors = self.priors()
        with collecting_warnings():  # about predicting, which a graph does not do
            return derived.parents(self.to_pymc(priors), priors)

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        """Say what a posterior reports. By default it is every parameter that has a prior.

        Parameters
        ----------
        priors : dict
            Those that are being sampled under.
        run : Run
            The seed and the workers.

        Returns
        -------
        Report
        """
        return Report(list(priors), list(priors))

    def completed(self, posterior: Posterior) -> Posterior:
        """Add diagnostics or coordinates to a sampler's output. By default it adds nothing.

        Parameters
        ----------
        posterior : Posterior
            The finished draws, with their mean and diagnostics.

        Returns
        -------
        Posterior
        """
        return posterior

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Give the free variables of ``to_pymc`` under each draw, for ``to_arviz(full=True)``.

        By default they are the posterior's own. A story whose result leaves some out recovers
        them here, or draws them from their distribution given the others and the data.

        Parameters
        ----------
        posterior : Result
            A posterior of this story.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        dict
            Arrays with the draws of all chains along the first axis. Other names are ignored.
        """
        return pooled_draws(posterior)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        """Draw the observed variables of the PyMC model again.

        Parameters
        ----------
        parameters : dict or xarray.Dataset, optional
            Values by name. Those that are not given are drawn from their priors.
        priors : dict, optional
            Replacements for the default priors.
        rng : numpy.random.Generator
            The source of all randomness.

        Returns
        -------
        data, truth : xarray.Dataset
        """
        chosen = self.priors(priors)
        model = self.to_pymc(chosen)
        layout = derived.layout_of(model, chosen)
        values = given_arrays(parameters, layout)
        for name, shape in shapes_of(layout).items():
            if name not in values:
                values[name] = chosen[name].draw(rng, shape)
        data = self.with_observed(derived.draw_observed(model, values, rng))
        return Simulation(data, labelled(values, layout))

    def with_observed(self, drawn: Mapping[str, np.ndarray]) -> xr.Dataset:
        """Put simulated values into a copy of the data.

        Parameters
        ----------
        drawn : dict
            The PyMC model's observed variables. By default each replaces the column of its name.

        Returns
        -------
        xarray.Dataset
        """
        require_columns(drawn, self.data.variables)
        return self.data.assign({name: self.data[name].copy(data=x) for name, x in drawn.items()})


StoryType = TypeVar("StoryType", bound=Story)
