"""Does the story produce data like ours, and does the answer hang on the prior?"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, SupportsFloat

import numpy as np
import pandas as pd
import xarray as xr

from ..data.errors import (
    IdentificationError,
    OptionError,
    counted,
    is_number,
    listed,
    require_count,
)
from ..data.warning import collecting_warnings
from ..inference.families.abilities import DescribesData
from ..inference.families.family import AnyFamily, Family
from ..inference.families.own_results import repeat
from ..inference.labelled.parameters import Given
from ..inference.posteriors.priors import Priors
from ..inference.posteriors.settings import Sampling
from ..inference.results.estimates import draws_of, without_additions
from ..inference.results.record import Effect, estimator_of
from ..inference.results.result import Result
from ..inference.running.parallel import Executor, parallel_map
from ..inference.running.seeds import Seed, resolve, stream
from .comparison import Comparison, compare
from .showing import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Statistics = Mapping[str, Callable[[xr.Dataset], SupportsFloat]]
PROBABILITIES = np.linspace(0.005, 0.995, 100)


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveCheck(Shown):
    """The data beside simulated data. The prior and posterior predictive checks return one.

    Parameters
    ----------
    observed : xarray.Dataset
        The statistics of the data, and the quantiles of the outcome.
    simulated : xarray.Dataset
        The same for each simulation, along ``draw``.
    kind : str
        Whether the simulations are from the prior or the posterior.
    seed : int
        The seed of the run.
    """

    observed: xr.Dataset
    simulated: xr.Dataset
    kind: str
    seed: int

    def summary(self) -> pd.DataFrame:
        """Set each statistic beside the median and the 95% range of its simulations.

        Returns
        -------
        pandas.DataFrame
            ``p_value`` is the part of the simulations above the data, ties counting half.
        """
        observed = self.observed["value"]
        simulated = self.simulated["value"]
        lower, median, upper = simulated.quantile([0.025, 0.5, 0.975], "draw").values
        above = ((simulated > observed) + (simulated == observed) / 2).mean("draw")
        columns = {"observed": observed.values, "simulated": median, "lower": lower, "upper": upper}
        return pd.DataFrame(
            columns | {"p_value": above.values}, observed["statistic"].values.tolist()
        )

    def plot(self) -> "Figure":
        """Draw the outcome and each statistic beside their simulated values.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        return plots.predictive_check(self.observed, self.simulated, self.kind)

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        table = self.summary()
        size = counted(self.simulated.sizes["draw"], "simulated data set")
        missed = table.index[abs(table["p_value"] - 0.5) > 0.49]
        verdict = (
            f"The data lie outside 98% of the simulations in: {listed(missed)}."
            if len(missed)
            else "No statistic of the data stands out from the simulations."
        )
        return (
            [f"{self.kind.capitalize()} predictive check: {size}, seed {self.seed}"],
            table,
            [verdict],
        )


def prior_predictive(
    model: AnyFamily,
    statistics: Statistics | None = None,
    draws: int = 200,
    seed: Seed = None,
    *,
    priors: Priors = None,
    workers: int | None = None,
    executor: Executor = None,
) -> PredictiveCheck:
    """Set the data beside data simulated from the priors.

    Parameters
    ----------
    model : Family
        The model whose story is simulated.
    statistics : dict, optional
        Functions of the data, by name. By default the family chooses some.
    draws : int
        How many data sets to simulate.
    seed : int or numpy.random.Generator, optional
        The source of all randomness.
    priors : dict, optional
        Replacements for ``model.priors``, by name.
    workers : int, optional
        How many cores to use; by default all.
    executor : dask.distributed.Client, optional
        A cluster to use instead.

    Returns
    -------
    PredictiveCheck
    """
    if not isinstance(model, Family):
        raise OptionError(f"prior_predictive needs a model, not a {type(model).__name__}.")
    require_count("draws", draws, least=2)
    return _check(
        model,
        [None] * draws,
        model.story.priors(priors),
        statistics,
        "prior",
        resolve(seed),
        workers,
        executor,
    )


def posterior_predictive(
    posterior: Result,
    statistics: Statistics | None = None,
    draws: int = 200,
    seed: Seed = None,
    *,
    workers: int | None = None,
    executor: Executor = None,
) -> PredictiveCheck:
    """Set the data beside data simulated from posterior draws.

    Parameters
    ----------
    posterior : Result
        The result of ``sample``.
    statistics : dict, optional
        Functions of the data, by name. By default the family chooses some.
    draws : int
        How many data sets to simulate.
    seed : int or numpy.random.Generator, optional
        The source of all randomness.
    workers : int, optional
        How many cores to use; by default all.
    executor : dask.distributed.Client, optional
        A cluster to use instead.

    Returns
    -------
    PredictiveCheck
    """
    require_posterior("posterior_predictive", posterior)
    require_count("draws", draws, least=2)
    every = without_additions(draws_of(posterior), posterior.record)
    sizes = (every.sizes["chain"], every.sizes["draw"])
    spread = np.unravel_index(np.linspace(0, sizes[0] * sizes[1] - 1, draws).astype(int), sizes)
    chosen = [every.isel(chain=c, draw=d, drop=True) for c, d in zip(*spread, strict=True)]
    return _check(
        posterior.model, chosen, None, statistics, "posterior", resolve(seed), workers, executor
    )


def require_posterior(who: str, result: object) -> None:
    if not isinstance(result, Result) or result.kind != "posterior" or result.record.effect:
        raise OptionError(f"{who} needs the result of model.sample().")


def _check(
    model: AnyFamily,
    parameters: Sequence[Given],
    priors: Priors,
    statistics: Statistics | None,
    kind: str,
    seed: int,
    workers: int | None,
    executor: Executor,
) -> PredictiveCheck:
    if statistics is not None and not (isinstance(statistics, Mapping) and statistics):
        raise OptionError("statistics must be a dictionary of functions of a panel.")
    story = model.story
    if not isinstance(story, DescribesData):
        raise IdentificationError(f"{type(model).__name__} has no predictive checks.")

    def describe(data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        """A few numbers, so that the simulated rows can go at once."""
        with collecting_warnings():  # the model has reported its dropped rows
            outcome, values = story.predictive_statistics(data)
        if statistics is not None:
            values = {name: float(statistic(data)) for name, statistic in statistics.items()}
        if undefined := [name for name, value in values.items() if np.isnan(value)]:
            raise OptionError(f"The statistic {listed(undefined)} is NaN for some of the data.")
        return np.quantile(outcome, PROBABILITIES), values

    def simulate(numbered: tuple[int, Given]) -> tuple[np.ndarray, dict[str, float]]:
        own = resolve(stream(seed, "predictive", numbered[0]))
        return describe(model.simulate(numbered[1], own, priors).data)

    # A row that the model drops has no simulated outcome, so its observed one must not count.
    example = model.simulate(parameters[0], seed, priors).data
    gaps = {name: each.isnull() for name, each in example.items() if each.dtype.kind == "f"}
    described = [
        describe(
            model.data.assign({name: model.data[name].where(~gap) for name, gap in gaps.items()})
        )
    ]
    described += parallel_map(
        simulate, enumerate(parameters), workers, executor, label="Simulating"
    )
    both = xr.Dataset(
        {
            "quantile": (("draw", "probability"), [quantiles for quantiles, _ in described]),
            "value": (("draw", "statistic"), [list(values.values()) for _, values in described]),
        },
        {"probability": PROBABILITIES, "statistic": list(described[0][1])},
    )
    return PredictiveCheck(both.isel(draw=0), both.isel(draw=slice(1, None)), kind, seed)


def prior_sensitivity(
    posterior: Result,
    alternatives: Mapping[str, Priors] | None = None,
    *,
    effect: Effect | None = None,
    factor: float = 4.0,
    workers: int | None = None,
    executor: Executor = None,
) -> Comparison:
    """Sample again under other priors, and compare with the posterior as it is.

    Parameters
    ----------
    posterior : Result
        The result of ``sample``.
    alternatives : dict, optional
        Sets of replacements for the priors, each under a name. By default each prior in turn is
        made wider, and narrower.
    effect : optional
        An effect to compare, instead of the parameters.
    factor : float
        How many times as wide, and as narrow, the default alternatives are.
    workers : int, optional
        How many cores to use; by default all.
    executor : dask.distributed.Client, optional
        A cluster to use instead.

    Returns
    -------
    Comparison
    """
    require_posterior("prior_sensitivity", posterior)
    model = posterior.model
    record = posterior.record
    priors = estimator_of(record, Sampling).priors
    if not is_number(factor) or factor <= 1:
        raise OptionError(f"factor must be a number above 1, not {factor!r}.")
    if alternatives is None:
        alternatives = {
            f"{name} {words}": {name: other}
            for name, prior in priors.items()
            for words, by in (("wider", factor), ("narrower", 1 / factor))
            if (other := prior.widened(by)) != prior
        }
    if not alternatives or not all(isinstance(each, Mapping) for each in alternatives.values()):
        raise OptionError("Name the alternatives: {'tight': {'coef': hx.priors.Normal(0, 0.1)}}.")

    def again(replaced: Any) -> Result:
        # The same seed, so that differences come from the prior and not from the draws.
        return repeat(model, record, record.seed, priors | dict(replaced))

    results = parallel_map(
        again,
        alternatives.values(),
        workers or (None if executor else 1),
        executor,
        processes=True,
        label="Priors",
    )
    return compare(
        {"as given": posterior}, dict(zip(alternatives, results, strict=True)), effect=effect
    )
