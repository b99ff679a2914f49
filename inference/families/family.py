"""The verbs of every family, written once on top of its story, estimators and effects."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

import numpy as np
import xarray as xr

from ...data.errors import (
    IdentificationError,
    OptionError,
    is_number,
    listed,
    require_count,
    require_flag,
)
from ...data.limits import require_memory
from ...data.notes import Note
from ...data.warning import collecting_warnings
from ..estimation.clusters import Cluster, cluster_columns
from ..estimation.statistic import RowsUsed
from ..labelled.flat import DRAWS
from ..labelled.parameters import Given, Layout
from ..posteriors.chosen_priors import coords_of
from ..posteriors.priors import Prior, Priors
from ..posteriors.sampling import Posterior, as_datatree, read_trace
from ..posteriors.settings import FROM_PYMC, Sampling
from ..results.estimates import draws_of, require_parameters, without_additions
from ..results.record import Kind, Method, Record
from ..results.result import Result, posterior_result, to_result
from ..running import imports
from ..running.parallel import Executor
from ..running.run import Run
from ..running.seeds import Seed, resolve, stream
from . import registry
from .effects import Effects
from .estimator import AnyEstimator, Estimator, named_estimator
from .link import Link, with_clusters
from .sampler import AnySampler, chosen_sampler
from .story import Report, Simulation, Story, StoryType

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Family(Generic[StoryType]):
    """A model that can be fitted, sampled, simulated, questioned and saved.

    A family names its three parts, and inherits everything else. The manual's page on writing a
    family builds one.

    Parameters
    ----------
    *arguments, **options
        Those of the story, such as a formula and a panel.

    Attributes
    ----------
    story_type : type
        A subclass of ``hx.Story``.
    estimators : tuple of type
        Subclasses of ``hx.Estimator``. The first is the default of ``fit``.
    effects : Effects
        How questions are answered, such as ``hx.AverageEffects()``.
    samplers : tuple of Sampler
        Any that are faster than NUTS on the PyMC model, which is always there.
    story : Story
        The prepared data of this model.
    families : dict
        Every family that has been imported, by name.
    """

    story_type: ClassVar[type[Story]]
    estimators: ClassVar[tuple[type[AnyEstimator], ...]] = ()
    effects: ClassVar[Effects[Any]]
    samplers: ClassVar[tuple[AnySampler, ...]] = ()
    families: ClassVar[dict[str, type]] = registry.BY_NAME
    story: StoryType

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        registry.register(cls)

    def __init__(self, *arguments: object, **options: object) -> None:
        if absent := [name for name in ("story_type", "effects") if not hasattr(self, name)]:
            raise OptionError(f"The family {type(self).__name__} must set {listed(absent)}.")
        build: Callable[..., Any] = self.story_type
        self.story = build(*arguments, **options)

    @property
    def data(self) -> xr.Dataset:
        """The panel or the market that the model is of."""
        return self.story.data

    @property
    def priors(self) -> dict[str, Prior]:
        """The default priors. Replace any of them by name through ``priors=``."""
        return self.story.priors()

    def fit(
        self,
        method: str | AnyEstimator | None = None,
        seed: Seed = None,
        *,
        workers: int | None = None,
        executor: Executor = None,
        cluster: Cluster = None,
        **options: object,
    ) -> Result:
        """Estimate the model by one of its frequentist estimators.

        Parameters
        ----------
        method : str or Estimator, optional
            An estimator or its name; by default the family's first.
        seed : int or numpy.random.Generator, optional
            For an estimator that is random.
        workers : int, optional
            How many cores to use; by default all.
        executor : dask.distributed.Client, optional
            Other machines to use instead.
        cluster : str or pair of str, optional
            One or two columns by which to cluster standard errors and bootstraps, in place of the
            unit. Intervals then follow Student's t.
        **options
            The fields of the estimator.

        Returns
        -------
        Result
        """
        offered = [each for each in self.estimators if not each.is_path]
        if not offered:
            raise OptionError(f"{type(self).__name__} has no estimators. Use sample().")
        if not isinstance(method, Estimator):
            method = named_estimator(
                offered, offered[0].name if method is None else method, options
            )
        elif type(method) not in offered:
            raise OptionError(f"{method!r} is not an estimator of {type(self).__name__}.")
        elif given := [name for name, value in options.items() if value is not None]:
            raise OptionError(f"Give {listed(given)} to {type(method).__name__}, not to fit.")
        return fitted(self, method, seed, workers, executor, cluster)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 500,
        target_accept: float = 0.9,
        workers: int | None = None,
    ) -> Result:
        """Draw from the posterior of the generative story.

        Parameters
        ----------
        draws, chains : int
            How many draws to keep from each chain, and how many chains to run.
        seed : int or numpy.random.Generator, optional
            The source of all randomness, here and in the result's effects.
        priors : dict, optional
            Replacements for ``model.priors``, by name: from ``hx.priors``, PreliZ or
            ``pm.X.dist(...)``. A number fixes a scale.
        method : str
            "auto" takes the family's fastest sampler that can use the priors. "nuts" compiles the
            PyMC model.
        tune : int
            How many steps of each chain to discard first.
        target_accept : float
            For NUTS. Raise it towards 1 if transitions diverge.
        workers : int, optional
            How many cores to use; by default all.

        Returns
        -------
        Result
            Its ``estimate`` is the posterior mean, and ``diagnostics`` has R-hat.
        """
        sampling = Sampling(
            name=method,
            draws=draws,
            chains=chains,
            tune=tune,
            target_accept=target_accept,
            priors={},
        )
        return sampled(self, sampling, priors, seed, workers)

    def to_pymc(self, priors: Priors = None, collapsed: bool = False) -> imports.Model:
        """The story as a generative PyMC model, to read, to change or to simulate from.

        The outcome is observed, and the raw columns are ``pm.Data`` under their own names. A column
        whose name a variable or a dimension has too gets the suffix ``_data``.

        Parameters
        ----------
        priors : dict, optional
            Replacements for ``model.priors``, by name.
        collapsed : bool
            With True, a model with the same posterior that NUTS samples faster, where the family
            has one. It cannot simulate.

        Returns
        -------
        pymc.Model
            The model whose posterior ``sample`` draws from.
        """
        require_flag("collapsed", collapsed)
        build = self.story.collapsed if collapsed else self.story.to_pymc
        return build(self.story.priors(priors))

    def from_pymc(self, trace: Any, priors: Priors = None, seed: Seed = None) -> Result:
        """A result from your own run of ``to_pymc()``, to which you may have added priors or terms.

        Parameters
        ----------
        trace
            What ``pm.sample`` or ``nutpie.sample`` returned. Variables that you added are reported
            beside the model's own.
        priors : dict, optional
            Those that you gave ``to_pymc``, if any.
        seed : int or numpy.random.Generator, optional
            For the effects of the result, which draw weights for the units.

        Returns
        -------
        Result
        """
        tree = as_datatree(trace) if hasattr(trace, "groups") else None
        if tree is None or "posterior" not in tree.children:
            raise OptionError("from_pymc needs what pm.sample or nutpie.sample returned.")
        draws = tree["posterior"].to_dataset().drop_attrs()
        chosen = self.story.priors(priors)
        with collecting_warnings():  # to_pymc has given them
            models = self.story.to_pymc(chosen), self.story.collapsed(chosen)
        run = Run(resolve(seed))
        report = self.story.report(chosen, run)
        _require_trace_of(models[0], draws, report, self.story.layout)
        known = {name for model in models for name in model.named_vars}
        # Names that end in two underscores are PyMC's own, for transformed values.
        added = [str(x) for x in draws if x not in known and not str(x).endswith("__")]
        own = [*report.variables, *(name for name in report.optional if name in draws)]
        posterior = read_trace(
            tree,
            [*own, *added],
            [*report.reported, *added],
            lambda found: report.finish(found[own]).merge(found[added]),
        )
        sampling = Sampling(
            name=FROM_PYMC,
            draws=draws.sizes["draw"],
            chains=draws.sizes["chain"],
            priors=chosen,
            added=tuple(added),
        )
        return _posterior_result(self, posterior, report, sampling, run)

    def simulate(
        self, parameters: Given | Result = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """Draw new data from the story, on the same design.

        Parameters
        ----------
        parameters : dict, xarray.Dataset or Result, optional
            Values by name, or a posterior for its means, or in some families a fit. Whatever is
            not given is drawn from its prior.
        seed : int or numpy.random.Generator, optional
            The source of all randomness.
        priors : dict, optional
            Replacements for ``model.priors``, by name.

        Returns
        -------
        data : xarray.Dataset
            For ``with_data``.
        truth : xarray.Dataset
            The parameters that made them, named as in a result.
        """
        if isinstance(parameters, Result):
            parameters = _parameters_of(self, parameters)
        return self.story.simulate(parameters, priors, stream(resolve(seed), "simulate"))

    def with_data(self, data: xr.Dataset) -> Self:
        """The same model on other data.

        Parameters
        ----------
        data : xarray.Dataset
            A panel or a market with the same columns.

        Returns
        -------
        Family
            It keeps whatever was settled from the first data, such as the points of a curve.
        """
        return with_story(self, self.story.on(data))

    def plot_story(self) -> "Figure":
        """Draw the generative story as a graph, from the parameters with priors to the data.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import graphs

        title = f"The story of {type(self).__name__}"
        return graphs.story(self.story.graph(), list(self.priors), title)

    def __repr__(self) -> str:
        heading, *lines = self.story.outline()
        lines += [f"Note: {note}" for note in self.story.rows_used().notes]
        try:
            lines += ["Priors:", *(f"  {name} ~ {prior}" for name, prior in self.priors.items())]
        except (IdentificationError, OptionError) as error:
            lines.append(f"No priors: {error}")
        return "\n".join([f"{type(self).__name__}: {heading}", *lines])


AnyFamily = Family[Any]
FamilyType = TypeVar("FamilyType", bound=AnyFamily)


def around(family: type[FamilyType], story: Story) -> FamilyType:
    """A model of a story that is prepared already. A subclass's constructor may take anything."""
    model = family.__new__(family)
    model.story = story
    return model


def with_story(model: FamilyType, story: Story) -> FamilyType:
    other = copy.copy(model)
    other.story = story
    return other


def fitted(
    model: AnyFamily,
    estimator: AnyEstimator,
    seed: Seed = None,
    workers: int | None = None,
    executor: Executor = None,
    cluster: Cluster = None,
) -> Result:
    columns = cluster_columns(cluster)
    estimator = estimator.for_story(model.story)
    recorded = resolve(seed) if estimator.is_random else None
    statistic = estimator.estimate(model.story, Run(recorded or 0, workers, executor))
    record = _record(model, "frequentist", estimator, recorded, statistic.rows_used)
    statistic = with_clusters(statistic, model.story, columns)
    return to_result(statistic, replace(record, cluster=columns), Link(model))


def sampled(
    model: AnyFamily, asked: Sampling, priors: Priors, seed: Seed, workers: int | None
) -> Result:
    """``asked`` has the arguments of ``sample`` as they were given."""
    chosen = model.story.priors(priors)
    sampler, remarks = chosen_sampler(model.samplers, asked.name, model.story, chosen)
    require_count("draws", asked.draws, least=2)
    require_count("chains", asked.chains)
    require_count("tune", asked.tune)
    accept = asked.target_accept if "target_accept" in sampler.takes else None
    if "target_accept" in sampler.takes and not (is_number(accept) and 0 < (accept or 0) < 1):
        raise OptionError(f"target_accept must lie between 0 and 1, not {accept!r}.")
    sampling = replace(
        asked,
        name=sampler.name,
        tune=asked.tune if "tune" in sampler.takes else None,
        target_accept=accept,
        priors=chosen,
    )
    run = Run(resolve(seed), workers)
    report = model.story.report(sampling.priors, run)
    numbers = 2 * int(sampling.chains) * int(sampling.draws) * report.size
    what = f"{sampling.chains:,} chains of {sampling.draws:,} draws"
    require_memory(numbers, what, "Ask for fewer draws.")
    posterior = sampler.sample(model.story, report, sampling, run)
    posterior = posterior.noting(*_on_priors(model.story, chosen), *remarks)
    return _posterior_result(model, posterior, report, sampling, run)


def _on_priors(story: Story, chosen: Mapping[str, Prior]) -> list[Note]:
    defaults = story.default_priors()
    own = [f"{name} ~ {prior}" for name, prior in chosen.items() if prior != defaults.get(name)]
    return [Note(f"Priors other than the defaults: {'; '.join(own)}.")] if own else []


def _posterior_result(
    model: AnyFamily, posterior: Posterior, report: Report, sampling: Sampling, run: Run
) -> Result:
    posterior = model.story.completed(posterior.noting(*report.notes))
    return posterior_result(posterior, _record(model, "posterior", sampling, run.seed), Link(model))


def _record(
    model: AnyFamily, kind: Kind, method: Method, seed: int | None, used: RowsUsed | None = None
) -> Record:
    used = used or model.story.rows_used()
    return Record(
        kind,
        type(model).__name__,
        method.name,
        method.tuning,
        seed,
        used.rows,
        used.units,
        used.dropped,
        notes=tuple(note if isinstance(note, Note) else Note(note) for note in used.notes),
        description=model.story.description,
        estimator=method,
    )


def _require_trace_of(
    model: imports.Model, draws: xr.Dataset, report: Report, layout: Layout
) -> None:
    """A dimension may have the PyMC model's labels, or those that the story gives a result."""
    if absent := [name for name in report.variables if name not in draws]:
        raise OptionError(f"The trace has no {listed(absent)}. Sample this model's to_pymc().")
    for dim, labels in model.coords.items():
        if labels is None or dim not in draws.coords:
            continue
        if not any(np.array_equal(draws[dim], x) for x in (labels, coords_of(layout).get(dim, ()))):
            raise OptionError(f"The trace is of another model: its {dim} differs.")


def _parameters_of(model: AnyFamily, result: Result) -> Given:
    require_parameters(result)
    if result.kind == "posterior":
        return without_additions(draws_of(result), result.record).mean(DRAWS)
    parameters = Link(model).fitted_parameters(result.record)
    if parameters is None:
        raise OptionError("simulate needs a posterior: a fit has no model of the noise.")
    return parameters
