"""The public class: checks and wiring."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...data.design import Design
from ...data.errors import (
    FormulaError,
    IdentificationError,
    OptionError,
    counted,
    require_choice,
)
from ...data.formulas import callers_functions, why_unlisted
from ...data.panel import is_partitioned, require_panel
from ...inference.family import Family, Twin
from ...inference.model import EffectDraws, Simulation
from ...inference.parallel import Executor
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import Result
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Statistic, unflatten
from ...inference.targets import Target
from ..welfare.functional import ask
from . import averages, estimator, fitting, generative, path, predictive, remarks, unit_slopes
from .fitting import Sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PATH = "ridge_path"


class RandomSlopes(Family):
    """A panel regression in which every unit has its own constant and its own slopes.

    The slopes may be correlated with the regressors, units may have fewer rows than terms, and the
    panel may be unbalanced. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    formula
        Such as ``"share ~ log(price) + log(expenditure)"``. ``lag(x, k)`` follows the panel.
    panel
        From ``hx.panel`` or ``hx.from_receipts``. A partitioned panel is read block by block, on
        this machine or on ``executor``, and has ``fit`` and its effects.
    scale, mundlak, noise
        The generative story. Slopes have a "common" standard deviation or one "per_term". Their
        mean is the same for all, or with ``mundlak`` (True, or a list of terms) depends on the
        unit's averages of those terms. The noise variance is "equal", or "proportional" to a
        unit's number of rows, as a common ridge penalty implies.

    Examples
    --------
    >>> model = hx.RandomSlopes(hx.share_formula(groceries, "soda"), groceries)
    >>> model.fit().effect(hx.Elasticity("price_soda")).summary().round(2)
            estimate  std_error  lower  upper
    effect     -1.03       0.07  -1.16   -0.9
    """

    _samplers = ("exact", "nuts")
    _graph = generative.GRAPH

    def __new__(cls, formula: Any = None, panel: Any = None, **options: Any) -> Any:
        if cls is RandomSlopes and is_partitioned(panel):
            from .partitioned import PartitionedSlopes

            return object.__new__(PartitionedSlopes)
        return object.__new__(cls)

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        *,
        scale: str = "common",
        mundlak: bool | Sequence[str] = False,
        noise: str = "equal",
        executor: Executor = None,
    ) -> None:
        if executor is not None:
            raise OptionError(
                "executor= is for a Dask frame or a Parquet folder, not a panel in memory."
            )
        require_choice("scale", scale, generative.SCALES)
        require_choice("noise", noise, generative.NOISES)
        self.formula, self._noise, self._from_file = formula, noise, False
        self._functions = callers_functions(formula)
        self._scale, self._mundlak = scale, mundlak
        self._prepare(panel)

    def _prepare(self, panel: xr.Dataset) -> None:
        require_panel(panel, "RandomSlopes")
        self.data = panel.copy()
        self._samples = {(None, None): Sample.of(Design(self.formula, self.data, self._functions))}
        design, moments = self._sample({}).design, self._sample({}).moments
        self._mundlak = generative.averaged_terms(self._mundlak, design.terms[1:], moments)
        self._story = generative.Story(design, moments, self._scale, self._mundlak, self._noise)
        self._notes = tuple(filter(None, [self.data.attrs.get("notes")]))
        self._notes += remarks.on_dynamics(design)

    @property
    def terms(self) -> list[str]:
        return list(self._story.design.terms)

    def fit(
        self,
        method: str = "ridge",
        seed: Seed = None,
        *,
        penalty: float | str | None = None,
        penalty_form: str | None = None,
        debias: bool | None = None,
        instruments: str | None = None,
        weights: str | None = None,
        trim: float | None = None,
        small_sample: bool | None = None,
    ) -> Result:
        """Estimate the average coefficients. No method here is random, so ``seed`` has no effect.

        Parameters
        ----------
        method
            "ridge" (the debiased average ridge), "pooled", "fixed_effects", "mean_group", "swamy"
            or "trimmed".
        penalty, penalty_form, debias
            For ridge. The penalty is a number (default 0.05, in the squared units of the
            regressors) or "empirical_bayes". It is "common" to all units, or "per_row": divided by
            a unit's number of rows. ``debias=False`` gives the plain average of unit ridges.
        instruments
            ``"endogenous terms ~ instruments"``, for ridge, pooled and fixed effects. The last two
            report the first-stage F and Hausman's test in ``diagnostics``.
        weights
            A column with one survey weight for each unit.
        trim
            For "trimmed": the share of units with the least variation to leave out (default 0.1).
        small_sample
            For pooled and fixed effects: False leaves out Stata's factor G/(G-1) (N-1)/(N-K).
        """
        given = {"penalty": penalty, "penalty_form": penalty_form, "debias": debias, "trim": trim}
        given |= {"instruments": instruments, "weights": weights, "small_sample": small_sample}
        tuning = fitting.checked_tuning(method, given, self._noise)
        return Result._of_statistic(*self._fit(method, tuning), self)

    def penalty_path(
        self,
        penalties: Sequence[float] | np.ndarray | None = None,
        *,
        penalty_form: str | None = None,
        instruments: str | None = None,
        weights: str | None = None,
    ) -> Result:
        """The ridge along ``penalty``, as ``coef`` and ``coef_undebiased``.

        The result has effects, a bootstrap and a plot like any other. By default the penalties run
        from 1e-4 to 100 times the regressors' typical variance within units.
        """
        given = {"penalty_form": penalty_form, "instruments": instruments, "weights": weights}
        tuning = fitting.checked_tuning("ridge", given, self._noise)
        penalties = fitting.checked_penalties(penalties, self._sample(tuning), tuning)
        tuning = {name: tuning[name] for name in given} | {"penalties": penalties}
        record = self._record("frequentist", PATH, tuning)
        return Result._of_statistic(self._statistic(record), record, self)

    def identification(
        self,
        effect: Effect,
        penalties: Sequence[float] = (0.0005, 0.005, 0.05, 0.5),
        **options: Any,
    ) -> xr.DataArray:
        """By penalty and unit, the size of the weight that a unit's coefficients get in the ridge
        estimate of an effect, over the size of the weight that they should get.

        Ratios near one mean that the estimate averages over everyone. ``options`` are those of
        ``penalty_path``.
        """
        for name in options:
            require_choice("option", name, ("penalties", "penalty_form", "instruments", "weights"))
        tuning = fitting.checked_tuning("ridge", options, self._noise)
        sample = self._sample(tuning)
        question, functional = ask(effect, sample.design, sample.weights)
        penalties = fitting.checked_penalties(penalties, sample, tuning)
        fits = (fitting.estimator(sample, "ridge", tuning | {"penalty": p}) for p in penalties)
        ratios = np.array([averages.identified_part(found, question, functional) for found in fits])
        labelled = unflatten(ratios, question.template, ("penalty", "unit"))["effect"].rename(
            "ratio"
        )
        labelled = labelled.assign_coords(penalty=list(penalties), unit=sample.design.rows.units)
        return labelled.assign_attrs(description=question.description)

    def plot_identification(
        self,
        effect: Effect,
        penalties: Sequence[float] = (0.0005, 0.005, 0.05, 0.5),
        **options: Any,
    ) -> "Figure":
        """The quantiles over units of ``identification``."""
        from . import plots

        return plots.identification(self.identification(effect, penalties, **options))

    def sample(
        self,
        draws: int = 1000,
        chains: int = 4,
        seed: Seed = None,
        priors: Priors = None,
        method: str = "auto",
        *,
        tune: int = 500,
        target_accept: float = 0.8,
        workers: int | None = None,
    ) -> Result:
        """The posterior of ``coef``, ``slope_sd`` and ``noise_sd``, and of ``mundlak`` if any.

        ``method`` is "exact" (independent draws; not with a scale per term), "nuts" or "auto".
        The units' constants are integrated out, so ``coef`` has no Intercept. ``tune``,
        ``target_accept`` and ``workers`` steer NUTS.
        """
        if self._story.scale == "per_term":
            if method == "exact":
                raise OptionError("A scale per term has no exact sampler. Use method='nuts'.")
            method = "nuts" if method == "auto" else method
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The same hierarchy as a ``pm.Model``, with the units' coefficients integrated out."""
        return generative.to_pymc(self._story, self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """A new outcome on the same regressors, as ``(data, truth)``.

        ``parameters`` is a dictionary, a Dataset or a result; the rest come from the priors.
        Each unit keeps the mean of its observed outcome, unless ``coef`` has an Intercept, which
        then is the average constant. The truth includes ``unit_coef`` and ``unit_constant``.
        """
        rng = stream(resolve(seed), "simulate")
        parameters = (
            parameters._without_additions().estimate
            if isinstance(parameters, Result)
            else parameters
        )
        return generative.simulate(self._story, parameters, self._priors(priors), rng)

    def __repr__(self) -> str:
        story, rows = self._story, self._story.design.rows
        lines = [
            f"RandomSlopes: {self.formula}",
            f"{counted(len(rows), 'row')} of {counted(len(rows.units), 'unit')}, "
            f"{rows.counts.min()} to {rows.counts.max()} rows each",
            *(f"Note: {note}" for note in (*self._notes, *rows.notes)),
            f"Story: scale={story.scale!r}, mundlak={story.mundlak}, noise={story.noise!r}",
        ]
        try:
            lines += [f"  {name} ~ {prior}" for name, prior in self.priors.items()]
        except IdentificationError as error:
            lines.append(f"  No priors: {error}")
        return "\n".join(lines)

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story, tuning = self._story, record.tuning
        settings = (tuning["priors"], tuning["draws"], tuning["chains"], record.seed or 0)
        exact = partial(generative.exact_posterior, story, *settings)
        notes = self._sample({}).on_periods(between=False)
        if story.scale == "common":
            spread = story.moments.spread[story.moments.x]
            notes += remarks.uneven_scales(spread, story.slopes, "Or use scale='per_term'.")
        names = list(story.dims)
        return Twin(names, names, own=exact, notes=notes, size=len(story.slopes))

    def _priors(self, given: Priors) -> dict[str, Prior]:
        self._sample({}).require_variation(between=False)
        return self._story.priors(given)

    def _sample(self, tuning: dict[str, Any]) -> Sample:
        key: Any = (tuning.get("instruments"), tuning.get("weights"))
        if key not in self._samples:
            self._story.design.rows.require_unchanged()
            if self._from_file and (reason := why_unlisted(key[0])):
                raise FormulaError(reason)
            functions = self._functions | (callers_functions(key[0]) if key[0] else {})
            self._samples[key] = Sample.of(Design(self.formula, self.data, functions, *key))
        return self._samples[key]

    def _record(
        self, kind: Any, method: str, tuning: dict[str, Any], used: np.ndarray | None = None
    ) -> Record:
        rows = self._sample(tuning).design.rows
        used = rows.counts > 0 if used is None else used
        notes = (*self._notes, *rows.notes)
        found = remarks.record(self.formula, method, tuning, rows.counts, used, rows.dropped, notes)
        return replace(found, kind=kind)

    def _fit(self, method: str, tuning: dict[str, Any]) -> tuple[Statistic, Record]:
        sample = self._sample(tuning)
        found = fitting.estimator(sample, method, tuning)
        record = self._record("frequentist", method, tuning, found.equations.weights > 0)
        return estimator.coefficients(found, sample.design.terms), record

    def _statistic(self, record: Record) -> Statistic:
        sample, tuning, effect = self._sample(record.tuning), record.tuning, record.effect
        if record.method == PATH:
            return path.statistic(
                sample, tuning, ask(effect, sample.design, sample.weights) if effect else None
            )
        if effect is None:
            return self._fit(record.method, tuning)[0]
        found = fitting.estimator(sample, record.method, tuning)
        return averages.effect(found, *ask(effect, sample.design, found.equations.weights))

    def _repeat(self, record: Record, seed: Seed, **changes: Any) -> Result:
        if record.method == PATH:
            raise OptionError("A path is many fits. Pass the fit at each penalty that matters.")
        return super()._repeat(record, seed, **changes)

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        return unit_slopes.posterior_effect(self._story, posterior, effect, population)

    def _by_unit(self, result: Result) -> xr.Dataset:
        if result.record.method == PATH or result.record.effect is not None:
            raise OptionError("Ask the result of fit() or sample() for the units' coefficients.")
        if result.kind == "posterior":
            return unit_slopes.posterior_slopes(self._story, result)
        return fitting.unit_coefficients(
            self._sample(result.record.tuning), result.record.method, result.record.tuning
        )

    def _fitted_parameters(self, record: Record) -> dict[str, Any]:
        story = self._story
        if record.tuning.get("instruments") or story.scale == "per_term":
            raise IdentificationError(
                "The parametric bootstrap draws exogenous regressors and slopes of one scale, so "
                "it does not suit instruments or scale='per_term'. Use kind='cluster'."
            )
        method, tuning = record.method, record.tuning
        if method == PATH:
            method, tuning = "ridge", fitting.DEFAULTS["ridge"] | tuning
        return generative.fitted_parameters(story, self._fit(method, tuning)[0].estimate["coef"])

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return predictive.features(self._story.design.on(data), self._story.design)

    def _target(self) -> Target:
        return Target.within(self._story.design)

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        story = self._story if data is None else predictive.held_out(self._story, data)
        return partial(predictive.log_likelihood, story, story.unlabel(posterior))

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        return predictive.squared_error(predictive.held_out(self._story, data), result.estimate)

    def _configuration(self) -> dict[str, Any]:
        story = self._story
        story.design.rows.require_unchanged()
        return {
            "formula": self.formula,
            "scale": story.scale,
            "mundlak": story.mundlak,
            "noise": story.noise,
        }

    @classmethod
    def _restore(cls, configuration: dict[str, Any], data: xr.Dataset) -> Self:
        model = super()._restore(configuration, data)
        model._from_file = True
        return model

    def _unrestorable(self, record: Record) -> str | None:
        return why_unlisted(self.formula, record.tuning.get("instruments"))
