"""Which result predicts new units best: by importance sampling, or by fitting again."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from ..data.errors import (
    DataWarning,
    HicksianError,
    IdentificationError,
    OptionError,
    counted,
    listed,
    require_choice,
    require_count,
)
from ..data.notes import LeakedOutcome, Note, RelatedSlopes, UnreliableScore
from ..data.warning import collecting_warnings, warn
from ..inference.families.abilities import PredictsOutcomes, PredictsUnits
from ..inference.families.family import AnyFamily, with_story
from ..inference.families.own_results import repeat
from ..inference.posteriors.sampling import pareto_smoothed
from ..inference.results.estimates import draws_of
from ..inference.results.result import Result
from ..inference.running.parallel import Executor, parallel_map, slices
from ..inference.running.seeds import Seed, resolve, stream
from .predictive_checks import require_posterior
from .showing import Shown, by_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELLS_AT_ONCE = 2**16
"""Units times draws."""


@dataclass(frozen=True, repr=False, eq=False)
class PredictiveComparison(Shown):
    """How well results predict units that they have not seen, from ``loo`` or ``kfold``.

    Parameters
    ----------
    pointwise : xarray.Dataset
        Each ``result``'s ``score`` for each ``unit``, with that unit left out.
    score : str
        "elpd", where higher is better, or "squared_error".
    method : str
        How the units were left out, in words.
    notes : tuple of Note
        Warnings and remarks.
    """

    pointwise: xr.Dataset
    score: str
    method: str
    notes: tuple[str, ...] = ()

    def summary(self) -> pd.DataFrame:
        """Totals over units, the best first. The error of a difference pairs the units.

        Returns
        -------
        pandas.DataFrame
        """
        scores = self.pointwise["score"].to_pandas()
        total = scores.sum(axis=1).sort_values(
            ascending=self.score == "squared_error", kind="stable"
        )
        gaps = scores - scores.loc[total.index[0]]
        root = np.sqrt(scores.shape[1])
        columns = {self.score: total, "std_error": root * scores.std(axis=1)}
        columns |= {"difference": gaps.sum(axis=1), "difference_error": root * gaps.std(axis=1)}
        if "pareto_k" in self.pointwise:
            columns["parameters"] = self.pointwise["parameters"].sum("unit").to_pandas()
            columns["largest_k"] = self.pointwise["pareto_k"].max("unit").to_pandas()
        return pd.DataFrame(columns).loc[total.index]

    def plot(self) -> "Figure":
        """Draw each result's difference from the best, with two standard errors either way.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        return plots.predictive_comparison(self.summary(), self.score, self._display()[0][0])

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        better = "lower" if self.score == "squared_error" else "higher"
        size = counted(self.pointwise.sizes["unit"], "unit")
        return (
            [f"{self.method}, over {size}; {better} is better"],
            self.summary(),
            [f"Note: {note}" for note in self.notes],
        )


def _predicting(model: AnyFamily) -> PredictsUnits:
    if not isinstance(model.story, PredictsUnits):
        raise IdentificationError(f"{type(model).__name__} does not predict units.")
    return model.story


def _shared_units(who: str, results: dict[str, Result]) -> tuple[np.ndarray, tuple[str, ...]]:
    """The units that all results predict, and any notes. Scores must be of the same numbers."""
    if not results:
        raise OptionError(f"{who} needs one or more results.")
    targets = {name: _predicting(result.model).target() for name, result in results.items()}
    (first, target), *others = targets.items()
    if target.leak and not others:
        message = f"The score of {first} is not that of a prediction. {target.leak}"
        return target.units, (warn(LeakedOutcome(message)),)
    for name, each in targets.items():
        if each.leak:
            raise OptionError(f"{who} cannot compare {name} with other results. {each.leak}")
    for name, other in others:
        if difference := other.difference(target):
            raise OptionError(
                f"{name} and {first} do not predict the same outcome, so {who} cannot compare "
                f"them. {difference}"
            )
    dynamic = [name for name, each in targets.items() if each.lag]
    if 0 < len(dynamic) < len(targets):
        note = (
            f"Only {listed(dynamic)} can predict from a unit's earlier outcomes. A lead may come "
            "from lasting differences between units as well as from dynamics."
        )
        return target.units, (note,)
    return target.units, ()


def loo(*collected: dict[str, Result], **named: Result) -> PredictiveComparison:
    """Leave one unit out, by Pareto-smoothed importance sampling.

    The score, ``elpd``, is the log density of a unit whose own coefficients are integrated out, so
    it is a prediction for a new unit. Results that predict different things, or whose regressors
    hold the outcome, are refused.

    Parameters
    ----------
    *collected : dict or Result
        Posteriors under names that are not identifiers, or a single posterior.
    **named : Result
        Posteriors, by name.

    Returns
    -------
    PredictiveComparison

    References
    ----------
    Vehtari, Gelman and Gabry (2017).
    """
    results = by_name("loo", collected, named)
    for result in results.values():
        require_posterior("loo", result)
    units, remarks = _shared_units("loo", results)
    found = np.array([_importance_sampled(result, len(units)) for result in results.values()])
    notes = list(remarks)
    for (name, result), pareto_k in zip(results.items(), found[:, 2], strict=True):
        limit = min(1 - 1 / np.log10(_count(result)), 0.7)
        if poor := int(np.sum(pareto_k > limit)):
            message = (
                f"In {name}, {counted(poor, 'unit')} with Pareto k above {limit:.2g} may be "
                "scored too well. Check with hx.kfold(score='elpd')."
            )
            notes.append(warn(UnreliableScore(message, name)))
    variables = {
        name: (("result", "unit"), found[:, n])
        for n, name in enumerate(("score", "parameters", "pareto_k"))
    }
    pointwise = xr.Dataset(variables, {"result": list(results), "unit": units})
    return PredictiveComparison(pointwise, "elpd", "Leave one unit out (PSIS)", tuple(notes))


def _count(posterior: Result) -> int:
    sizes = draws_of(posterior).sizes
    return sizes["chain"] * sizes["draw"]


def _importance_sampled(posterior: Result, units: int) -> np.ndarray:
    """(3, units): elpd, its shortfall from the fit in sample, and Pareto k."""
    log_likelihood = _predicting(posterior.model).log_likelihood(posterior)
    count = _count(posterior)
    if count < 100:
        raise OptionError("loo needs a posterior with 100 or more draws.")
    efficiency = min(posterior.diagnostics.get("ess_bulk", count) / count, 1.0)

    def block(part: slice) -> np.ndarray:
        values = log_likelihood(part)
        log_weights, pareto_k = pareto_smoothed(values, efficiency)
        elpd = logsumexp(values + log_weights, axis=1)
        return np.array([elpd, logsumexp(values, axis=1) - np.log(count) - elpd, pareto_k])

    return np.hstack(
        parallel_map(block, slices(units, CELLS_AT_ONCE // count), label="Leaving out")
    )


def kfold(
    *collected: dict[str, Result],
    folds: int = 5,
    score: str = "squared_error",
    seed: Seed = None,
    workers: int | None = None,
    executor: Executor = None,
    **named: Result,
) -> PredictiveComparison:
    """Split the units into folds, repeat each result without one fold, and score it on that fold.

    Parameters
    ----------
    *collected : dict
        Results under names that are not identifiers.
    folds : int
        How many folds.
    score : str
        "squared_error" scores frequentist fits and posteriors alike, by their point predictions.
        "elpd" is for posteriors, and is what ``loo`` approximates.
    seed : int or numpy.random.Generator, optional
        The source of all randomness.
    workers : int, optional
        How many cores to use; by default all.
    executor : dask.distributed.Client, optional
        A cluster to use instead.
    **named : Result
        Results, by name.

    Returns
    -------
    PredictiveComparison
    """
    require_choice("score", score, ("squared_error", "elpd"))
    require_count("folds", folds, least=2)
    results = by_name("kfold", collected, named)
    seed = resolve(seed)
    for name, result in results.items():
        if score == "elpd":
            require_posterior("score='elpd'", result)
        elif result.record.effect is not None:
            raise OptionError(f"{name} is an effect. Pass the result that it came from.")
    units, remarks = _shared_units("kfold", results)
    for result in results.values():
        if "unit" not in result.model.data.coords:
            raise IdentificationError(
                f"{result.record.family} does not predict units that it has not seen. Use hx.loo."
            )
        if score == "squared_error" and not isinstance(result.model.effects, PredictsOutcomes):
            raise IdentificationError(
                f"A fit of {result.record.family} does not predict every unit's outcome. Compare "
                "posteriors with score='elpd'."
            )
    if folds > len(units):
        raise OptionError(f"{counted(len(units), 'unit')} cannot fill {folds} folds.")
    fold_of = stream(seed, "folds").permutation(len(units)) % folds
    fitted = {name: (result.model, result.record) for name, result in results.items()}

    def score_fold(task: tuple[str, int]) -> tuple[np.ndarray, list[Note]]:
        name, fold = task
        model, record = fitted[name]
        left_out = units[fold_of == fold]
        out = pd.Index(model.data["unit"].values).isin(left_out)
        held_out = model.data.isel(obs=out)
        try:
            with collecting_warnings():  # about dropped rows, which the model has reported
                rest = with_story(model, model.story.on_part(~out))
            with collecting_warnings(ignore=DataWarning) as warned:
                result = repeat(rest, record, resolve(stream(seed, "fold", fold)))
            with collecting_warnings():
                if score == "squared_error":
                    return rest.effects.squared_error(rest.story, result, held_out), warned
                log_likelihood = _predicting(rest).log_likelihood(result, held_out)
        except HicksianError as error:
            raise type(error)(f"{name}, without fold {fold + 1}: {error}") from error
        count = _count(result)
        parts = slices(len(left_out), CELLS_AT_ONCE // count)
        totals = np.concatenate([logsumexp(log_likelihood(part), axis=1) for part in parts])
        return totals - np.log(count), warned

    tasks = [(name, fold) for name in results for fold in range(folds)]
    scores = np.empty((len(results), len(units)))
    warned: dict[str, str] = {}
    for (name, fold), (values, messages) in zip(
        tasks,
        parallel_map(score_fold, tasks, workers, executor, processes=True, label="Folds"),
        strict=True,
    ):
        scores[list(results).index(name), fold_of == fold] = values
        # A bias in the average slope makes a score no less reliable.
        about_score = (each for each in messages if not isinstance(each, RelatedSlopes))
        if new := [message for message in about_score if message not in results[name].notes]:
            warned.setdefault(name, f"{name}, without fold {fold + 1}: {new[0]}")
    variables = {"score": (("result", "unit"), scores), "fold": ("unit", fold_of)}
    pointwise = xr.Dataset(variables, {"result": list(results), "unit": units})
    notes = remarks + tuple(
        warn(UnreliableScore(message, name)) for name, message in warned.items()
    )
    if weighted := [
        name for name, each in results.items() if getattr(each.record.estimator, "weights", None)
    ]:
        notes += (f"{listed(weighted)} used survey weights, but every unit's score counts once.",)
    return PredictiveComparison(
        pointwise, score, f"{folds}-fold cross-validation by unit, seed {seed}", notes
    )
