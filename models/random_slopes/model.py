"""The public class: checks and wiring."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from ...data.design import Design
from ...data.errors import (
    IdentificationError,
    IdentificationWarning,
    OptionError,
    counted,
    require_choice,
    require_count,
    warn,
)
from ...data.formulas import callers_functions, require_listed, why_unlisted
from ...data.panel import require_panel
from ...inference.model import EffectDraws, Model, Simulation
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import DRAWS, Result
from ...inference.sampling import Posterior, nuts
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Statistic, unflatten
from ..welfare.functional import functional
from . import estimator, fitting, generative, path, unit_slopes
from .fitting import Sample
from .posterior import ExactPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PATH = "ridge_path"


class RandomSlopes(Model):
    """A panel regression in which every unit has its own constant and its own slopes.

    The slopes may be correlated with the regressors, units may have fewer rows than terms, and the
    panel may be unbalanced. Rows with a missing value are dropped, with a warning.

    Parameters
    ----------
    formula
        Such as ``"share ~ log(price) + log(expenditure)"``. ``lag(x, k)`` follows the panel.
    panel
        From ``hx.panel`` or ``hx.from_receipts``.
    scale, mundlak, noise
        The generative story. Slopes have a "common" standard deviation or one "per_term". Their
        mean is the same for all, or with ``mundlak`` (True, or a list of terms) depends on the
        unit's averages of those terms. The noise variance is "equal", or "proportional" to a
        unit's number of rows, as a common ridge penalty implies.
    """

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        *,
        scale: str = "common",
        mundlak: bool | Sequence[str] = False,
        noise: str = "equal",
    ) -> None:
        require_panel(panel, "RandomSlopes")
        require_choice("scale", scale, generative.SCALES)
        require_choice("noise", noise, generative.NOISES)
        self.formula, self.data = formula, panel.copy()
        self._from_file = False
        self._functions = callers_functions(formula)
        self._samples = {(None, None): Sample.of(Design(formula, self.data, self._functions))}
        design, moments = self._sample({}).design, self._sample({}).moments
        averaged = generative.averaged_terms(mundlak, design.terms[1:], moments)
        self._story = generative.Story(design, moments, scale, averaged, noise)
        self._notes = tuple(filter(None, [self.data.attrs.get("notes")]))
        outcomes = {use.column for use in design.outcome.uses}
        if any(use.lag and use.column in outcomes for use in design.regressors.uses):
            message = "A lagged outcome is not strictly exogenous: short panels give biased slopes."
            self._notes += (warn(message, IdentificationWarning),)

    @property
    def terms(self) -> list[str]:
        return list(self._story.design.terms)

    @property
    def priors(self) -> dict[str, Prior]:
        """The default priors. Replace any of them by name through ``priors=``."""
        return self._priors(None)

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
        tuning = fitting.checked_tuning(method, given, self._story.noise)
        sample = self._sample(tuning)
        found = fitting.estimator(sample, method, tuning)
        record = self._record("frequentist", method, tuning, used=found.equations.weights > 0)
        return Result._of_statistic(
            estimator.coefficients(found, sample.design.terms), record, self
        )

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
        tuning = fitting.checked_tuning("ridge", given, self._story.noise)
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
        :meth:`penalty_path`.
        """
        for name in options:
            require_choice("option", name, ("penalties", "penalty_form", "instruments", "weights"))
        tuning = fitting.checked_tuning("ridge", options, self._story.noise)
        sample = self._sample(tuning)
        asked = functional(effect, sample.design, sample.weights)
        penalties = fitting.checked_penalties(penalties, sample, tuning)
        fits = (fitting.estimator(sample, "ridge", tuning | {"penalty": p}) for p in penalties)
        ratios = np.array([estimator.identified_part(found, asked) for found in fits])
        labelled = unflatten(ratios, asked.template, ("penalty", "unit"))["effect"].rename("ratio")
        labelled = labelled.assign_coords(penalty=list(penalties), unit=sample.design.rows.units)
        return labelled.assign_attrs(description=asked.description)

    def plot_identification(
        self,
        effect: Effect,
        penalties: Sequence[float] = (0.0005, 0.005, 0.05, 0.5),
        **options: Any,
    ) -> "Figure":
        """The quantiles over units of :meth:`identification`."""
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
        require_choice("method", method, ("auto", "exact", "nuts"))
        for name, count in {"draws": draws, "chains": chains, "tune": tune}.items():
            require_count(name, count, least=2 if name == "draws" else 1)
        story, chosen, seed = self._story, self._priors(priors), resolve(seed)
        if method == "exact" and story.scale == "per_term":
            raise OptionError("A scale per term has no exact sampler. Use method='nuts'.")
        tuning: dict[str, Any] = {"draws": draws, "chains": chains, "priors": chosen}
        if method == "nuts" or story.scale == "per_term":
            steering: dict[str, Any] = {"tune": tune, "target_accept": target_accept}
            model = generative.to_pymc(story, chosen)
            posterior = nuts(
                model, list(story.dims), draws, chains, seed, workers=workers, **steering
            )
            method, tuning = "nuts", tuning | steering
        else:
            scales = chosen["slope_sd"], chosen["noise_sd"]
            exact = ExactPosterior(story.collapsed, *story.prior_of_mean(chosen), *scales)
            drawn = exact.draw(chains * draws, stream(seed, "exact"))
            method, posterior = (
                "exact",
                Posterior(
                    story.label(drawn, {"chain": chains, "draw": draws}),
                    {"independent_draws": chains * draws},
                    mean=story.label(exact.mean()),
                ),
            )
        record = replace(self._record("posterior", method, tuning), seed=seed)
        return Result._of_posterior(posterior, record, self)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The same hierarchy as a ``pm.Model``, with the units' coefficients integrated out."""
        return generative.to_pymc(self._story, self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """A new outcome on the same regressors, as ``(data, truth)``.

        ``parameters`` is a dictionary, a Dataset or a result; the rest come from the priors.
        Each unit keeps the level of its observed outcome, unless ``coef`` has an Intercept, which
        then is the average constant. The truth includes ``unit_coef`` and ``unit_constant``.
        """
        self._story.design.rows.require_unchanged()
        rng = stream(resolve(seed), "simulate")
        parameters = parameters.estimate if isinstance(parameters, Result) else parameters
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

    def _priors(self, given: Priors) -> dict[str, Prior]:
        self._sample({}).require_variation(between=False)
        return self._story.priors(given)

    def _sample(self, tuning: dict[str, Any]) -> Sample:
        key: Any = (tuning.get("instruments"), tuning.get("weights"))
        if key not in self._samples:
            self._story.design.rows.require_unchanged()
            if key[0] and self._from_file:
                require_listed(key[0])
            functions = self._functions | (callers_functions(key[0]) if key[0] else {})
            self._samples[key] = Sample.of(Design(self.formula, self.data, functions, *key))
        return self._samples[key]

    def _record(
        self, kind: Any, method: str, tuning: dict[str, Any], used: Any = slice(None)
    ) -> Record:
        rows = self._sample(tuning).design.rows
        counts = rows.counts[used]
        left_out = {"the unit has too little variation of its own": len(rows) - int(counts.sum())}
        return Record(
            kind,
            "RandomSlopes",
            method,
            tuning,
            rows_used=int(counts.sum()),
            units_used=len(counts),
            rows_dropped=rows.dropped | (left_out if len(counts) < len(rows.units) else {}),
            notes=(*self._notes, *rows.notes),
            description=self.formula,
        )

    def _statistic(self, record: Record) -> Statistic:
        sample, tuning = self._sample(record.tuning), record.tuning
        design, effect = sample.design, record.effect
        if record.method != PATH:
            found = fitting.estimator(sample, record.method, tuning)
            if effect is None:
                return estimator.coefficients(found, design.terms)
            return estimator.effect(found, functional(effect, design, found.equations.weights))
        asked = None if effect is None else functional(effect, design, sample.weights)
        return path.statistic(sample, tuning, asked)

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        assert posterior.draws is not None
        assert posterior.record.seed is not None
        story, draws = self._story, posterior.draws
        asked = functional(effect, story.design, story.design.rows.weights)
        values = unit_slopes.effect_draws(
            asked, story, story.unlabel(draws), posterior.record.seed, population
        )
        labelled = unflatten(
            values.reshape(*(draws.sizes[dim] for dim in DRAWS), -1), asked.template, DRAWS
        )
        whom = "" if population else " For these units alone."
        pooled = (estimator.POOLED_GROUPS,) if "group" in labelled.dims else ()
        return EffectDraws(labelled, asked.description + whom, asked.notes + pooled)

    def _by_unit(self, result: Result) -> xr.Dataset:
        record, dims = result.record, ("unit", "term")
        if record.method == PATH or record.effect is not None:
            raise OptionError("Ask the result of fit() or sample() for the units' coefficients.")
        sample = self._sample(record.tuning)
        coords = {"unit": sample.design.rows.units, "term": sample.design.terms}
        if result.kind == "posterior":
            assert result.draws is not None
            assert record.seed is not None
            draws = self._story.unlabel(result.draws)
            mean, sd = unit_slopes.slope_moments(self._story.collapsed, draws, record.seed)
            variables = {"coef": (dims, mean), "coef_sd": (dims, sd)}
            return xr.Dataset(variables, coords | {"term": sample.slopes})
        found = fitting.estimator(sample, record.method, record.tuning)
        used = np.where(found.equations.weights > 0, 1.0, np.nan)[:, None]
        variables = {"coef": (dims, used * found.units.around(found.equations.solution))}
        variables |= (
            {"coef_undebiased": (dims, found.units.coef)} if record.method == "ridge" else {}
        )
        return xr.Dataset(variables, coords)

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
        require_listed(configuration["formula"])
        model = cls(panel=data, **configuration)
        model._from_file = True
        return model

    def _unrestorable(self, record: Record) -> str | None:
        return why_unlisted(self.formula, record.tuning.get("instruments"))
