"""The public class: checks and wiring."""

import copy
from collections.abc import Callable, Sequence, Sized
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...data.design import Design
from ...data.errors import (
    IdentificationWarning,
    OptionError,
    TooLargeError,
    chosen_options,
    collecting_warnings,
    counted,
    is_number,
    require_choice,
    require_count,
    require_flag,
)
from ...data.formulas import (
    callers_functions,
    dictionary_formula,
    quoted,
    why_unlisted,
)
from ...data.panel import columns, with_column, with_units
from ...inference.chains import run_gibbs
from ...inference.equations import WEAK_INSTRUMENT
from ...inference.family import Family, Twin
from ...inference.model import EffectDraws, Simulation
from ...inference.parameters import given_arrays, labelled
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import DRAWS, Result
from ...inference.sampling import Posterior, summarised
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic, on_few, unflatten
from ...inference.targets import Target
from . import generative, gibbs
from .control import FirstStage
from .debiased import DEFAULTS, Debiased, require_tuning
from .dictionary import Control, Dictionary
from .generative import Story
from .pieces import pieces_of
from .posterior_effects import effect_draws
from .questions import Asked

HIGHEST_DEGREE = 50
"""Of the control. Higher powers of a residual have no correct digits."""
LONGEST_PATH = 10_000


class SparseDemand(Family):
    """Average demand with many terms, of which few matter much. Its effects are debiased.

    Tastes must be independent of prices, and of expenditure given the control variable.

    Parameters
    ----------
    formula
        The dictionary; or the name of a good, for that of ``hx.dictionary_formula``.
    panel
        A cross-section, or a panel whose rows are pooled, with folds and errors by unit.
    instrument
        A column, numeric or categorical, or a formula's right side. The residual of the
        ``endogenous`` term on it is the control variable.
    first_stage
        Its regressors: "all", the instrument and the terms that are not endogenous, or the
        "instrument" alone.
    control_degree
        Of the polynomial in the control. From 2, its product with the endogenous term enters too.
    average
        Effects count all "units" alike, as in the other families, or all "rows", as in the paper.

    Examples
    --------
    >>> model = hx.SparseDemand(hx.share_formula(groceries, "milk"), groceries)
    >>> model.fit(seed=1).effect(hx.Elasticity("price_milk")).summary().round(1)
            estimate  std_error  lower  upper
    effect      -1.4        0.1   -1.5   -1.3
    """

    _samplers = ("gibbs", "nuts")
    _graph = generative.GRAPH

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        instrument: str | None = None,
        *,
        endogenous: str = "log(expenditure)",
        first_stage: str = "all",
        control_degree: int = 4,
        average: str = "units",
    ) -> None:
        require_choice("first_stage", first_stage, ("all", "instrument"))
        require_choice("average", average, ("units", "rows"))
        require_count("control_degree", control_degree)
        if instrument and control_degree > HIGHEST_DEGREE:
            raise TooLargeError(
                f"control_degree={control_degree:,} is above the limit of {HIGHEST_DEGREE}. "
                "Four is usual."
            )
        if not isinstance(instrument, str | None):
            raise OptionError(f"instrument names a column, or is like 'a + b', not {instrument!r}.")
        panel = with_units(panel, "SparseDemand")
        is_good = isinstance(formula, str) and "~" not in formula
        self.formula = dictionary_formula(panel, formula) if is_good else formula
        self.instrument = (
            quoted(instrument) if instrument and instrument in columns(panel) else instrument
        )
        self._options: dict[str, Any] = {"endogenous": endogenous, "first_stage": first_stage}
        self._options |= {"control_degree": control_degree, "average": average}
        self._functions = callers_functions(f"{self.formula} + {self.instrument or 1}")
        self._prepare(panel)

    def _prepare(self, panel: xr.Dataset) -> None:
        self.data, options, control = with_units(panel, "SparseDemand"), self._options, None
        design = self._design = Design(
            self.formula, self.data, self._functions, extra=self.instrument
        )
        if self.instrument:
            stage = FirstStage.of(design, options["endogenous"], options["first_stage"] == "all")
            control = Control.of(stage, options["control_degree"])
        self._dictionary = Dictionary.of(design, control)
        self._story, self._fits = Story(self._dictionary), list[Debiased]()

    def fit(
        self,
        method: str = "debiased",
        seed: Seed = None,
        *,
        folds: int | None = None,
        repeats: int | None = None,
        penalty: float | str | None = None,
        riesz_penalty: float | str | None = None,
        learner: Any = None,
    ) -> Result:
        """Debiased ``coef``, with the Lasso's own in ``details``. Ask the result for effects.

        An effect's ``details`` has its ``plug_in`` value and each unit's ``score``.

        Parameters
        ----------
        folds, repeats
            How many folds of units (5; 1 for no cross-fitting), and splits to average over (1).
        penalty
            Of the share regression on standardised terms: "cv" (default) or a number.
        riesz_penalty
            "cv" (default), or a part of the least penalty that leaves only the constant.
        learner
            A scikit-learn regressor to use for effects, in place of the Lasso on the shares.
        """
        given = {
            "folds": folds,
            "repeats": repeats,
            "penalty": penalty,
            "riesz_penalty": riesz_penalty,
        }
        tuning = chosen_options(method, given | {"learner": copy.deepcopy(learner)}, DEFAULTS)
        require_tuning(tuning, len(self._design.rows.units), len(self._dictionary.labels))
        record = replace(self._record("frequentist", method, tuning), seed=resolve(seed))
        return Result._of_statistic(self._statistic(record), record, self)

    def riesz_path(
        self, result: Result, effect: Effect, penalties: Sequence[float] | None = None
    ) -> Result:
        """An effect along ``riesz_penalty``, from 1 (hardly debiased) towards 0 (least squares)."""
        self._require_own(result)
        if isinstance(penalties, Sized) and len(penalties) > LONGEST_PATH:
            raise TooLargeError(
                f"Give {LONGEST_PATH:,} penalties or fewer, not {len(penalties):,}."
            )
        path = np.unique(np.geomspace(1e-3, 1, 13) if penalties is None else penalties).tolist()
        if result.kind == "posterior" or not path or not all(is_number(x) and x >= 0 for x in path):
            raise OptionError("Pass the result of fit(), and penalties of zero or more.")
        debiased = self._debiased(result.record.tuning, result.record.seed)
        asked = self._asked(effect, debiased)
        found = [debiased.effect(asked, penalty) for penalty in path]
        along = xr.DataArray(
            np.array(path, dtype=float), dims="riesz_penalty", name="riesz_penalty"
        )
        estimate = xr.concat([each.estimate for each in found], along)
        errors = np.concatenate([each.std_error for each in found])
        statistic = replace(
            found[0],
            estimate=estimate,
            std_error=errors,
            details=xr.Dataset(),
            notes=found[0].notes[:-1],  # the last gives the plug-in value
            fixed=np.ones(len(errors), dtype=bool),  # at a penalty of one, nothing may vary
        )
        record = replace(result.record, kind="frequentist", effect=effect, bootstrap=None)
        return replace(Result._of_statistic(statistic, record, self), _model=None)

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        corrected: bool = True,
        tune: int = 500,
        target_accept: float = 0.95,
        workers: int | None = None,
    ) -> Result:
        """The posterior of ``coef`` and ``noise_sd``, by "gibbs" (the default) or "nuts".

        Its effects have the Riesz term added, unless ``corrected=False``. The draws are the same.
        """
        require_flag("corrected", corrected)
        return self._posterior(
            draws, chains, seed, priors, method, tune, target_accept, workers, corrected=corrected
        )

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """A new outcome, and with an instrument a new endogenous term, from ``coef``, ``noise_sd``,
        ``first_stage`` and ``first_stage_sd``, or from a result."""
        if isinstance(parameters, Result):
            parameters = self._parameters(parameters)
        story, rng, control = (
            self._story,
            stream(resolve(seed), "simulate"),
            self._dictionary.control,
        )
        shape = control.coef.shape if control else ()
        value = {
            n: x.draw(rng, shape * (n == "first_stage")) for n, x in self._priors(priors).items()
        }
        value |= given_arrays(parameters, story.layout)
        if control is not None:
            new = rng.normal(
                control.stage.regressors @ value["first_stage"], value["first_stage_sd"]
            )
            part = next(
                x
                for x in self._design.regressors.expressions
                if x.text == self._options["endogenous"]
            )
            column = self._design.rows.columns[part.uses[0].column].values.astype(float)
            column[self._design.rows.positions] = np.exp(new) if part.transform == "log" else new
            with collecting_warnings():  # about dropped rows, which have been reported
                story = self.with_data(with_column(self.data, part.uses[0].column, column))._story
        value.setdefault("coef", story.drawn_coef(value, rng))
        data = story.dictionary.design.with_outcome(
            rng.normal(story.mean(value), value["noise_sd"])
        )
        return Simulation(
            data, labelled({name: value[name] for name in story.layout}, story.layout)
        )

    def __repr__(self) -> str:
        rows, size = self._design.rows, counted(len(self._dictionary.labels), "term")
        lines = [
            f"SparseDemand: {self._description}",
            f"{counted(len(rows), 'row')} of {counted(len(rows.units), 'unit')}; {size}",
            *(f"Note: {note}" for note in rows.notes),
            "Story, on standardised terms under a regularised horseshoe:",
        ]
        return "\n".join([*lines, *(f"  {name} ~ {prior}" for name, prior in self.priors.items())])

    @property
    def _description(self) -> str:
        formula = self.formula if len(self.formula) < 200 else f"{self.formula[:150]} …"
        return formula + (f", with a control from {self.instrument}" if self.instrument else "")

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story = self._story

        def by_gibbs() -> Posterior:
            start = partial(gibbs.Chain, gibbs.Problem.of(story), record.tuning["priors"])
            return summarised(story.labelled(run_gibbs(start, record, workers)), story.reported)

        clustered = Note(
            "The twin takes a unit's rows as independent, so only corrected effects allow for "
            "clustering."
        )
        return Twin(
            ["standard", *list(story.layout)[1:]],
            story.reported,
            story.labelled,
            by_gibbs,
            notes=[*[clustered] * bool(self._design.rows.counts.max() > 1), *self._doubts()],
            size=len(self._dictionary.labels),
        )

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        record = Record.of_rows(kind, "SparseDemand", method, tuning, self._design)
        return replace(record, description=self._description)

    def _doubts(self) -> tuple[Note, ...]:
        control, units, messages = self._dictionary.control, len(self._design.rows.units), []
        if control is not None and control.stage.strength < WEAK_INSTRUMENT:
            messages.append(
                f"The instrument is weak (first-stage F {control.stage.strength:.3g}), so whatever "
                f"depends on the slope of {self._options['endogenous']} is unreliable. An ordered "
                "category may be stronger as a number."
            )
        return (*(Note(message, IdentificationWarning) for message in messages), *on_few(units))

    def _debiased(self, tuning: dict[str, Any], seed: int | None) -> Debiased:
        """The last two are kept for effects. Others are fitted again from the seed."""
        self._design.rows.require_unchanged()
        for kept in self._fits:
            if (kept.tuning, kept.seed) == (tuning, seed):
                return kept
        found = Debiased.of(self._dictionary, tuning, seed or 0)
        self._fits = [found, *self._fits[:1]]
        return found

    def _asked(self, effect: Effect, debiased: Debiased) -> Asked:
        smooth = debiased.tuning["learner"] is None
        return Asked.of(
            effect, self._dictionary, self._options["average"], debiased.unidentified, smooth
        )

    def _statistic(self, record: Record) -> Statistic:
        debiased, control = self._debiased(record.tuning, record.seed), self._dictionary.control
        if record.effect is not None:
            return debiased.effect(
                self._asked(record.effect, debiased), record.tuning["riesz_penalty"]
            )
        found = debiased.coefficients()
        strength = {"first_stage_f": control.stage.strength} if control else {}
        return replace(
            found, notes=found.notes + self._doubts(), diagnostics=found.diagnostics | strength
        )

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        assert posterior.draws is not None
        coef, record = posterior.draws["coef"].values, posterior.record
        whole = self._debiased(DEFAULTS["debiased"] | {"folds": 1}, record.seed)
        asked, corrected = self._asked(effect, whole), record.tuning.get("corrected", True)
        pieces, on_subgroups = pieces_of(asked, whole.fits, "cv", separate=corrected)
        values = effect_draws(
            pieces, asked, np.concatenate(coef), corrected, population, whole.seed
        )
        plain = Note("This is the plain posterior, which inherits the prior's shrinkage.")
        return EffectDraws(
            unflatten(values.reshape(*coef.shape[:2], -1), asked.question.template, DRAWS),
            asked.question.description + ("" if population else " For these units alone."),
            asked.question.notes + on_subgroups + (plain,) * (not corrected),
        )

    def _parameters(self, result: Result) -> dict[str, Any]:
        if result.record.effect is not None:
            raise OptionError("Pass the result of fit() or sample(), not an effect of it.")
        if result.kind == "posterior":
            return {str(name): each.values for name, each in self._posterior_means(result).items()}
        debiased, control = (
            self._debiased(result.record.tuning, result.record.seed),
            self._dictionary.control,
        )
        found = {"coef": debiased.lasso, "noise_sd": debiased.fits[0].residual.std()}
        return found | (
            {"first_stage": control.coef, "first_stage_sd": control.sd} if control else {}
        )

    def _on(self, data: xr.Dataset | None) -> Story:
        return self._story if data is None else Story(self._dictionary.on(self._design.on(data)))

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        dictionary = self._on(data).dictionary
        return dictionary.outcome, generative.features(dictionary)

    def _target(self) -> Target:
        return Target.levels(self._design)

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        return partial(self._on(data).log_likelihood, posterior._pooled_draws())

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        if result.record.tuning.get("learner") is not None:
            raise OptionError(
                "kfold scores the Lasso and the twin. Cross-validate a learner by itself."
            )
        story = self._on(data)
        errors = story.dictionary.outcome - story.mean(self._parameters(result))
        return np.add.reduceat(errors**2, story.dictionary.design.rows.starts)

    def _configuration(self) -> dict[str, Any]:
        self._design.rows.require_unchanged()
        return {"formula": self.formula, "instrument": self.instrument, **self._options}

    def _unrestorable(self, record: Record) -> str | None:
        if record.tuning.get("learner") is not None:
            return "A file cannot hold a learner."
        return why_unlisted(self.formula, f"1 ~ {self.instrument or 1}")
