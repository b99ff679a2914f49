"""The public class: checks and wiring."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ...data.design import Design
from ...data.errors import (
    FormulaError,
    IdentificationError,
    OptionError,
    TooLargeError,
    chosen_options,
    counted,
    is_number,
    require_choice,
)
from ...data.formulas import callers_functions
from ...data.panel import require_panel
from ...inference.equations import require_full_rank
from ...inference.family import Family, Twin, over_draws, weights_seed
from ...inference.labels import by_label
from ...inference.leaks import leak_across_rows
from ...inference.model import EffectDraws, Simulation
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import Result
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic
from ...inference.targets import Form, Target
from ..welfare.effects import Distribution
from . import generative, pairs, shapes, statistics
from .deconvolution import Deconvolution, smoothness_of_noise
from .generative import Story
from .pairs import Bandwidths, Pairs
from .questions import STAYERS_ONLY, Mixtures, Question

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_POINTS = 10_000
DEFAULTS = {
    "deconvolution": {"alpha": 2.0, "bandwidths": None, "shape": "normal", "locate": "midpoint"}
}


class Stayers(Family):
    """The distribution of a marginal effect, when each unit has a response curve of its own.

    The curves may be related to the regressor in any way. Only the effect among stayers, whose
    regressor barely moves between two periods, is identified.

    Parameters
    ----------
    formula
        ``"outcome ~ regressor + controls"``: the first term is the regressor, and any others enter
        additively with common coefficients.
    panel
        With more than two periods, every pair of adjacent ones is used.
    at
        Values of the first term; by default nine, from its 10% to its 90% quantile.
    hold
        A control to hold near its median, or a dictionary of controls and values.
    noise
        "common" takes its distribution to be the same everywhere. "local" lets it change with
        the regressor, as the noise in a budget share does with the budget.
    trend
        With four periods and ``outcome = level(x) + slope(x) t``, whose derivative is wanted:
        "level" or "slope".
    window
        The largest change in the regressor that the twin uses; by default that of the movers.

    Examples
    --------
    >>> model = hx.Stayers("share_soda ~ log(expenditure)", groceries, at=4, noise="local")
    >>> model.fit().effect(hx.Elasticity("expenditure")).summary().round(1)
               estimate  std_error  lower  upper
    effect[4]       1.1        0.0    1.1    1.2
    """

    _graph = generative.GRAPH

    def __init__(
        self,
        formula: str,
        panel: xr.Dataset,
        at: Sequence[float] | float | None = None,
        *,
        hold: str | Mapping[str, float | str] | None = None,
        noise: str = "common",
        trend: str | None = None,
        window: float | None = None,
    ) -> None:
        require_choice("noise", noise, ("common", "local"))
        self._local = noise == "local"
        if trend is not None:
            require_choice("trend", trend, ("level", "slope"))
        if window is not None and not (is_number(window) and window > 0):
            raise OptionError(f"window must be a positive number, not {window!r}.")
        self.formula, self._trend = formula, trend
        self._functions = callers_functions(formula)
        self._held: Any = dict(hold) if isinstance(hold, Mapping | pd.Series) else hold
        self._prepare(panel)
        self._window = window or self._pairs.bandwidths(2).most
        if at is None:
            low, high = np.quantile(self._pairs.midpoint, [0.1, 0.9])
            at = np.linspace(low, high, 9).tolist()
        if np.size(at) > MOST_POINTS:
            raise TooLargeError(
                f"at has {np.size(at):,} points, and the limit is {MOST_POINTS:,}. Each is a fit "
                "of its own, and a few dozen draw a smooth curve."
            )
        points = np.ravel(at).tolist()
        if not points or not all(map(is_number, points)):
            raise OptionError(f"at must be values of {self._design.terms[1]}, not {at!r}.")
        self.at = np.unique(np.array(points, dtype=float))

    def _prepare(self, panel: xr.Dataset) -> None:
        require_panel(panel, "Stayers")
        vars(self).pop("_story", None)
        self.data = panel.copy()
        design = self._design = Design(self.formula, self.data, self._functions, in_order=True)
        if (
            design.terms[:1] != ["Intercept"]
            or len(design.terms) < 2
            or design.terms[1].endswith("]")
        ):
            raise FormulaError("Stayers needs a numeric regressor as its first term: 'y ~ x'.")
        pairs.require_one_use(design)
        self._held = pairs.held_values(design, self._held)
        everyone = pairs.adjacent(design, np.ones(len(design.rows), dtype=bool))
        if len(everyone.step) and not everyone.step.any():
            raise IdentificationError(
                f"{design.terms[1]} never changes from one period to the next."
            )
        self._stay, rate = everyone.bandwidths(2).stay, len(everyone.step) ** (-1 / 8)
        self._widths = {
            term: 2 * rate * design.matrix[:, design.terms.index(term)].std() for term in self._held
        }
        every = self._changes(design)
        times = pairs.later_periods(design, every)
        self._drifts = sorted(set(times))[1:]
        # A held term that does not change within the window needs no coefficient.
        moves = zip(design.terms[2:], np.atleast_1d(every.controls.any(axis=0)), strict=True)
        self._kept = [
            number for number, (term, moved) in enumerate(moves) if moved or term not in self._held
        ]
        self._controls = [design.terms[2 + n] for n in self._kept] + [
            f"drift into {time}" for time in self._drifts
        ]
        self._pairs = self._pairs_of(design)
        self._pairs.bandwidths(2)
        self._require_distinct_terms()

    def _require_distinct_terms(self) -> None:
        """A control that copies the regressor, or another control, would share its effect."""
        positions = [1, *(2 + number for number in self._kept)]
        changes = np.column_stack([self._pairs.step, self._pairs.controls[:, : len(self._kept)]])
        # A change has twice the rounding variance of a level.
        gram = changes.T @ changes / (2 * len(changes))
        moving = np.diag(gram) > 0
        positions = np.array(positions)[moving].tolist()
        require_full_rank(
            gram[np.ix_(moving, moving)],
            [self._design.terms[position] for position in positions],
            " in their changes",
            self._design.regressors.rounding[positions],
        )

    def _usable(self, design: Design) -> np.ndarray:
        return pairs.near_held(design, self._held, self._widths)

    def _pairs_of(self, design: Design) -> Pairs:
        """Each pair of periods has a drift of its own, or a season would pass for an effect."""
        found = self._changes(design)
        times = np.array(pairs.later_periods(design, found))
        dummies = [times == time for time in self._drifts]
        return replace(found, controls=np.column_stack([found.controls[:, self._kept], *dummies]))

    def _changes(self, design: Design) -> Pairs:
        if self._trend:
            return pairs.with_trend(design, self._usable(design), self._trend, self._stay)
        return pairs.adjacent(design, self._usable(design))

    @cached_property
    def _story(self) -> Story:
        return Story.of(self._pairs, self._window, self.at, self._controls, self._local)

    def fit(
        self,
        method: str = "deconvolution",
        seed: Seed = None,
        *,
        alpha: float | str | None = None,
        bandwidths: Sequence[float] | None = None,
        shape: str | None = None,
        locate: str | None = None,
    ) -> Result:
        """The marginal effect's ``mean`` and ``sd`` at each point. Nothing here is random.

        Parameters
        ----------
        alpha, bandwidths
            The smoothness of the noise (default 2, as for Laplace noise) or "estimate"; a larger
            one widens the automatic bandwidths. Or else the four bandwidths h0 to h3 themselves.
        shape
            What is fitted to the characteristic function: "normal" (default) or a "mixture" of two.
        locate
            A pair lies at the "midpoint" of its regressor (default), or at its "first" value.
        """
        given = {"alpha": alpha, "bandwidths": bandwidths, "shape": shape, "locate": locate}
        tuning = chosen_options(method, given, DEFAULTS)
        require_choice("shape", tuning["shape"], ("normal", "mixture"))
        require_choice("locate", tuning["locate"], ("midpoint", "first"))
        if tuning["alpha"] != "estimate" and not (
            is_number(tuning["alpha"]) and tuning["alpha"] >= 0
        ):
            raise OptionError(
                f"alpha must be a number of at least 0, or 'estimate', not {alpha!r}."
            )
        if bandwidths is not None:
            widths = tuning["bandwidths"] = _in_order(bandwidths)
            if (
                len(widths) != 4
                or not all(map(is_number, widths))
                or not 0 <= widths[0] <= widths[1] < widths[2] <= 20 * widths[1]
                or widths[3] <= 0
            ):
                raise OptionError(
                    "bandwidths are four numbers, with 0 <= h0 <= h1 < h2 <= 20 h1, and h3 > 0."
                )
        record = self._record("frequentist", method, tuning)
        return Result._of_statistic(self._statistic(record), record, self)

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
        """The posterior of ``mean`` and ``sd``, by NUTS. ``draws`` has the curves and the noise
        too."""
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New changes for every pair, from the parameters of ``to_pymc`` or a posterior's means.
        Each unit keeps its first outcome."""
        parameters = self._posterior_means(parameters)
        if self._pairs.later_row is None:
            raise OptionError("The story has no trend, so a model with trend= cannot simulate.")
        story, rng, design = self._story, stream(resolve(seed), "simulate"), self._design
        values = story.parameters(parameters, self._priors(priors), rng)
        moved = np.zeros(len(design.rows))
        moved[self._pairs.later_row] = (
            story.draw_changes(values, self._pairs, rng) - self._pairs.change
        )
        order = np.lexsort((pairs.periods(design), design.rows.unit))
        total = moved[order].cumsum()
        moved[order] = total - total[design.rows.starts][design.rows.unit]
        return Simulation(
            design.with_outcome(design.outcome.evaluate()[:, 0] + moved), story.labelled(values)
        )

    def density(
        self, result: Result, effect: Effect | None = None, joint: bool = False
    ) -> xr.DataArray:
        """The density of the marginal effect, or of an elasticity, at each point; or with
        ``joint``, times the density of stayers there. For a posterior it is the mean over
        draws."""
        question = self._question(effect)
        mixtures = question.transformed(
            self._mixtures(result), np.ones(len(self._design.rows.units))
        )
        ends = (
            shapes.describe(*mixtures, (0.01, 0.99))[..., 2:]
            .reshape(-1, len(self.at), 2)
            .mean(axis=0)
        )
        grid = np.linspace(ends.min(), ends.max(), 200)
        values = shapes.density(*mixtures, grid).reshape(-1, len(self.at), len(grid)).mean(axis=0)
        if joint:
            from scipy.stats import gaussian_kde

            still = np.abs(self._pairs.step) <= self._pairs.bandwidths(2).least
            values *= gaussian_kde(self._pairs.midpoint[still])(self.at)[:, None]
        name, attrs = (
            f"{'joint' if joint else 'conditional'} density",
            {"description": question.description},
        )
        return xr.DataArray(values, {"at": self.at, "value": grid}, name=name, attrs=attrs)

    def plot_density(
        self, result: Result, effect: Effect | None = None, joint: bool = False
    ) -> "Figure":
        from . import plots

        return plots.density(self.density(result, effect, joint), self._design.terms[1])

    def plot_quantiles(
        self, result: Result, effect: Effect | None = None, level: float = 0.95
    ) -> "Figure":
        """Quantile curves of the marginal effect, or of an elasticity, with their bands."""
        from . import plots

        found = result.effect(effect if isinstance(effect, Distribution) else Distribution(effect))
        return plots.quantiles(found, self._design.terms[1], level)

    def __repr__(self) -> str:
        lines = [
            f"Stayers: {self._description}",
            f"{counted(len(self._pairs.step), 'pair')} of periods",
        ]
        lines += [f"Note: {note}" for note in self._design.rows.notes]
        try:
            return "\n".join(
                [*lines, "Story:", *(f"  {name} ~ {prior}" for name, prior in self.priors.items())]
            )
        except IdentificationError as error:
            return "\n".join([*lines, f"No story: {error}"])

    @property
    def _description(self) -> str:
        held = "".join(
            f", with {term} within {self._widths[term]:.3g} of {x:.3g}"
            for term, x in self._held.items()
        )
        part = f" the {self._trend} of the trend in" if self._trend else ""
        return (
            f"The marginal effect of {self._design.terms[1]} on{part} "
            f"{self._design.outcome.labels[0]}{held}. {STAYERS_ONLY}"
        )

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story, chosen = self._story, record.tuning["priors"]
        repeated = bool(np.bincount(story.pairs.unit).max() > 1)
        note = "The twin takes a unit's pairs as independent, so its intervals may be too narrow."
        return Twin(
            [*chosen, "noise_mass"],
            ["mean", "sd", *["control"] * bool(story.controls)],
            partial(story.relabelled, chosen),
            reuse=(len(self.at), len(story.controls), self._local),
            notes=[*[Note(note)] * repeated, *story.doubts(self._pairs)],
        )

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        return replace(
            Record.of_rows(kind, "Stayers", method, tuning, self._design),
            description=self._description,
        )

    def _question(self, effect: Effect | None) -> Question:
        inner = effect.of if isinstance(effect, Distribution) else effect
        if self._trend and inner is not None:
            raise IdentificationError(
                "With a trend there is no single elasticity. Use hx.Distribution()."
            )
        return Question(
            self._design, self._usable(self._design), self.at, effect, self._description
        )

    def _deconvolution(self, tuning: dict[str, Any]) -> tuple[Deconvolution, dict[str, Any]]:
        alpha = (
            smoothness_of_noise(self._pairs) if tuning["alpha"] == "estimate" else tuning["alpha"]
        )
        widths = (
            Bandwidths(*tuning["bandwidths"])
            if tuning["bandwidths"]
            else self._pairs.bandwidths(alpha)
        )
        found = Deconvolution.of(
            self._pairs,
            self.at,
            widths,
            tuning["locate"],
            tuning["shape"],
            self._controls,
            self._local,
        )
        diagnostics = {
            "pairs": len(self._pairs.step),
            "stayers": len(found.stayers.step),
            "alpha": alpha,
        }
        return found, diagnostics | {f"h{number}": width for number, width in enumerate(widths)}

    def _mixtures(self, result: Result) -> Mixtures:
        self._require_whole(result)
        if result.kind != "posterior" or result.draws is None:
            found = self._deconvolution(result.record.tuning)[0]
            return found.mixtures(found.fit(np.ones(len(self._design.rows.units))))
        mean, sd = (result.draws[name].values[..., None] for name in ("mean", "sd"))
        return mean, sd, np.ones_like(mean)

    def _statistic(self, record: Record) -> Statistic:
        found, diagnostics = self._deconvolution(record.tuning)
        question = self._question(record.effect) if record.effect else None
        units, controls = len(self._design.rows.units), self._controls
        return statistics.statistic(
            found, self.at, units, controls, question, diagnostics=diagnostics
        )

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        assert posterior.draws is not None
        question, units = self._question(effect), len(self._design.rows.units)
        mean, sd, mass = map(np.concatenate, self._mixtures(posterior))

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return question((mean[draw], sd[draw], mass[draw]), weights).ravel()

        seed = weights_seed(posterior, population and question.uses_weights)
        draws = over_draws(posterior.draws.sizes, question.template, units, seed, at)
        return EffectDraws(draws, question.description, question.notes)

    def _on(self, data: xr.Dataset | None) -> tuple[Story, int]:
        design = self._design if data is None else self._design.on(data)
        return self._story.on(self._pairs_of(design)), len(design.rows.units)

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        story = self._on(data)[0]
        return story.pairs.change, story.features()

    def _target(self) -> Target:
        """The changes near the diagonal, and a zero for every unit, since some have none."""
        near, units = self._story.pairs, self._design.rows.units
        changes = xr.DataArray(
            np.append(np.zeros(len(units)), near.change),
            {"unit": ("obs", np.append(units, units[near.unit]))},
            "obs",
        )
        return Target(Form.CHANGES, changes, leak=leak_across_rows(self._design))

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        story, units = self._on(data)
        return partial(story.log_likelihood, posterior._pooled_draws(), units)

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        (story, units), estimate = self._on(data), result.estimate

        def unexplained(near: Pairs) -> np.ndarray:
            controls = near.controls @ estimate["control"].values if story.controls else 0
            return (
                near.change
                - controls
                - near.step * np.interp(near.midpoint, self.at, estimate["mean"])
            )

        errors = unexplained(story.pairs) - unexplained(self._story.pairs).mean()
        return np.bincount(story.pairs.unit, errors**2, units)

    def _configuration(self) -> dict[str, Any]:
        self._design.rows.require_unchanged()
        return {
            "formula": self.formula,
            "at": self.at,
            "hold": self._held,
            "noise": "local" if self._local else "common",
            "trend": self._trend,
            "window": self._window,
        }

    @property
    def _formulas(self) -> list[str | None]:
        return [self.formula]


def _in_order(bandwidths: Any) -> tuple[Any, ...]:
    """h0 to h3, which may come under those names, as in a result's diagnostics."""
    if isinstance(bandwidths, Mapping) or (
        isinstance(bandwidths, pd.Series) and not pd.api.types.is_integer_dtype(bandwidths.index)
    ):
        with_labels = by_label("bandwidths", bandwidths)
        assert with_labels is not None
        bandwidths = with_labels.in_order("bandwidths", {"bandwidth": ["h0", "h1", "h2", "h3"]})
    return tuple(np.ravel(bandwidths).tolist())
