"""The public class: checks and wiring."""

import copy
from collections.abc import Callable, Mapping, Sequence, Sized
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ...data.errors import (
    IdentificationError,
    IdentificationWarning,
    OptionError,
    TooLargeError,
    chosen_options,
    counted,
    is_number,
    require_choice,
)
from ...data.formulas import callers_functions, quoted, right_side
from ...data.limits import require_memory
from ...data.panel import columns, require_panel
from ...data.periods import label
from ...inference.family import Family, Twin, over_draws, weights_seed
from ...inference.gradients import nuts_on_gradient
from ...inference.model import EffectDraws, Simulation
from ...inference.parameters import given_arrays, labelled
from ...inference.priors import Prior, Priors
from ...inference.record import Effect, Record
from ...inference.result import DRAWS, Result
from ...inference.seeds import Seed, resolve, stream
from ...inference.statistic import Note, Statistic, flatten, sandwich_error, unflatten
from ...inference.subgroup_check import unlike_subgroups
from ...inference.tables import labels
from ...inference.targets import Form, Target
from ..welfare.effects import By, Quantiles
from . import generative
from .estimators import BASELINES, SMOOTHED
from .fitting import Fit
from .generative import Story
from .questions import Chances, LatentLaw, Question, cells_of
from .units import Units, two_periods

MOST_POINTS = 10_000
DEFAULTS = {
    name: {"bandwidth": 1.0} if name in SMOOTHED else {}
    for name in (*SMOOTHED, "parametric", *BASELINES)
}


class BinaryDiD(Family):
    """The effect of a treatment on a yes-or-no outcome, from a period before it and one after.

    A unit has the outcome when the special regressor passes its own threshold. Thresholds may
    differ between the arms in any way, but their trend must be independent of arm and of level.

    Parameters
    ----------
    outcome, treated, special
        Columns: 0 or 1; 1 for the treated arm in both periods; and a variable, such as a price,
        that varies widely, moves the outcome one way, and is independent of the thresholds.
    periods
        (before, after), if the panel has more than two.
    sign
        1 if the special regressor raises the chance of the outcome, -1 if it lowers it, or "auto".
    at
        Its values for the conditional effect; by default 19 that span 90% of the treated.
    given, index
        Covariates: a column of categories, or ``hx.Quantiles``, to estimate within; and columns, or
        a formula's right side, that shift the threshold.
    instrument
        A column or a formula's right side, for a control function if the special one is endogenous.
    latent
        For the twin: each arm's thresholds are "normal", or a "mixture" of two.

    Examples
    --------
    >>> unit, time = np.indices((2000, 2)).reshape(2, -1)
    >>> rng, taxed = np.random.default_rng(1), unit % 2
    >>> price, worth = rng.normal(3, 1, 4000), rng.normal(3, 0.5, 2000)[unit]
    >>> bought = worth - 0.5 * taxed * time > price
    >>> frame = pd.DataFrame(dict(id=unit, t=time, taxed=taxed, price=price, bought=bought))
    >>> model = hx.BinaryDiD(hx.panel(frame, "id", "t"), "bought", "taxed", "price")
    >>> model.fit("parametric").summary().loc[["att"]].round(2)
         estimate  std_error  lower  upper
    att     -0.16       0.02  -0.19  -0.12
    """

    _samplers = ("direct", "nuts")
    _graph = generative.GRAPH

    def __init__(
        self,
        panel: xr.Dataset,
        outcome: str,
        treated: str,
        special: str,
        *,
        periods: Sequence[Any] | None = None,
        sign: int | str = "auto",
        at: Sequence[float] | None = None,
        given: By = None,
        index: str | Sequence[str] | None = None,
        instrument: str | None = None,
        latent: str = "normal",
    ) -> None:
        require_panel(panel, "BinaryDiD")
        require_choice("latent", latent, ("normal", "mixture"))
        if not (sign == "auto" or (is_number(sign) and sign in (1, -1))):
            raise OptionError(f"sign must be 1, -1 or 'auto', not {sign!r}.")
        if not isinstance(given, str | Quantiles | None):
            raise OptionError("given names one column of categories, or is hx.Quantiles(column).")
        terms = {"index": right_side(index), "instrument": right_side(instrument)}
        self._names: dict[str, Any] = {
            "outcome": outcome,
            "treated": treated,
            "special": special,
            "periods": two_periods(panel, periods),
        }
        self._names |= {
            role: quoted(text) if text and text in columns(panel) else text
            for role, text in terms.items()
        }
        self._options: dict[str, Any] = {"sign": sign, "given": given, "latent": latent}
        self._functions = callers_functions(self._terms)
        self._prepare(panel)
        if at is None:
            low, high = np.quantile(self._units.special[self._units.treated, 1], [0.05, 0.95])
            at = np.linspace(low, high, 19).tolist()
        if isinstance(at, Sized) and len(at) > MOST_POINTS:
            raise TooLargeError(f"at= has {len(at):,} values, and the limit is {MOST_POINTS:,}.")
        if not len(points := np.ravel(at).tolist()) or not all(map(is_number, points)):
            raise OptionError(f"at must be values of {special}, not {at!r}.")
        self.at = np.unique(np.array(points, dtype=float))
        what = f"{len(self.at):,} values of at= for {len(self._units):,} units"
        require_memory(6 * len(self.at) * len(self._units), what, "Give fewer.")

    def _prepare(self, panel: xr.Dataset) -> None:
        self.data = panel.copy(deep=True)
        self._units = Units.of(self.data, self._names, self._functions)
        self._notes, self._given = (
            self._units.notes(),
            cells_of(self._units, self._options["given"]),
        )

    def with_data(self, data: xr.Dataset) -> Self:
        """With the same sign and points."""
        other = copy.copy(self)
        other._options = self._options | {"sign": self.sign}
        vars(other).pop("_story", None)
        other._prepare(data)
        return other

    @cached_property
    def sign(self) -> int:
        """As declared; or that of the special regressor in a linear model of the outcome."""
        if self._options["sign"] != "auto":
            return int(self._options["sign"])
        found = Fit.of(
            self._units, 1, np.zeros(len(self._units), dtype=int), ["all"], "linear", 1.0
        )
        return 1 if found.estimators[0].coef[0, 1] > 0 else -1

    def fit(
        self, method: str = "semiparametric", seed: Seed = None, *, bandwidth: float | None = None
    ) -> Result:
        """The average effect on the treated, ``att``, and ``catt`` along ``at``. Nothing here
        is random.

        Parameters
        ----------
        method
            "semiparametric" (kernel regressions with normal tails), "nonparametric", "parametric"
            (four probits); or the usual "linear" and "probit" regressions, as baselines.
        bandwidth
            For the first two, a multiple of the automatic bandwidths.
        """
        tuning = chosen_options(method, {"bandwidth": bandwidth}, DEFAULTS)
        if not is_number(width := tuning.get("bandwidth", 1)) or width <= 0:
            raise OptionError(f"bandwidth must be a positive number, not {bandwidth!r}.")
        record = self._record("frequentist", method, tuning)
        return Result._of_statistic(self._statistic(record), record, self)

    def distributions(self, result: Result) -> Result:
        """The treated's ``actual`` and ``counterfactual`` chance of the outcome along ``at``.
        These are the distribution functions of their thresholds, with the treatment and
        without."""
        self._require_whole(result)
        return result.effect(Chances())

    def latent(self, result: Result) -> Result:
        """The treated's joint law of threshold, trend and treatment: ``mean``, ``sd``, and the
        first and last's ``correlation``. The trend is independent of both. For "parametric"
        fits and posteriors."""
        self._require_whole(result)
        return result.effect(LatentLaw())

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
        """The posterior of ``att`` and ``catt``, for these treated units, by NUTS. ``draws``
        has the story's parameters too. "direct" (the default) has the gradient written out;
        "nuts" compiles the PyMC model."""
        return self._posterior(draws, chains, seed, priors, method, tune, target_accept, workers)

    def to_pymc(self, priors: Priors = None) -> Any:
        """The story as a ``pm.Model``, to read or to extend."""
        return self._story.to_pymc(self._priors(priors))

    def simulate(
        self, parameters: Any = None, seed: Seed = None, priors: Priors = None
    ) -> Simulation:
        """New outcomes from the parameters that have priors, or from a posterior's means. The
        truth has their ``att`` and ``catt`` too."""
        story, rng, question = self._story, stream(resolve(seed), "simulate"), self._question(None)
        value = {
            name: prior.draw(rng, story.shapes[name])
            for name, prior in self._priors(priors).items()
        }
        value |= given_arrays(self._posterior_means(parameters), story.layout, ["att", "catt"])
        effects = unflatten(
            story.answer(question, value, np.ones(self._units.treated.sum())), question.like
        )
        return Simulation(
            story.simulate(value, self._names["outcome"], rng),
            effects.merge(labelled(value, story.layout)),
        )

    def __repr__(self) -> str:
        names, treated = self._names, int(self._units.treated.sum())
        lines = [
            f"BinaryDiD: {names['outcome']} from "
            f"{' to '.join(map(label, names['periods']))}, by {names['special']}",
            f"{treated:,} treated and {counted(len(self._units) - treated, 'control')}",
            *(f"Note: {note}" for note in self._notes),
        ]
        if self._options["given"] is None:
            lines += [
                f"Story, in standard deviations of {names['special']}:",
                *(f"  {n} ~ {p}" for n, p in self.priors.items()),
            ]
        return "\n".join(lines)

    @property
    def _terms(self) -> str:
        return f"1 ~ {self._names['index'] or 1} + {self._names['instrument'] or 1}"

    @cached_property
    def _story(self) -> Story:
        if self._options["given"] is not None:
            raise OptionError("The twin takes covariates through index=, not given=.")
        if self._units.reads(self._names["treated"]):
            raise OptionError(
                f"The twin would hold {self._names['treated']} fixed in index=, and so count part "
                "of the treatment's effect as a covariate's. Leave it out, or use fit()."
            )
        return Story.of(self._units, self._options["latent"] == "mixture", self.sign)

    def _twin(self, record: Record, workers: int | None) -> Twin:
        story, chosen, reported = self._story, record.tuning["priors"], ["att", "catt"]

        def finish(value: Any) -> xr.Dataset:
            arrays = {name: np.asarray(value[name]) for name in chosen}
            parameters = labelled(arrays, story.layout, DRAWS)
            return self._answers(self._question(None), parameters).merge(parameters)

        direct = partial(nuts_on_gradient, story.density(chosen), record, workers, finish, reported)
        known = Note(
            "The twin takes the control variables as known, so its intervals are too narrow."
        )
        return Twin(
            list(chosen), reported, finish, direct, notes=[known] * bool(story.first_stage.size)
        )

    def _priors(self, given: Priors) -> dict[str, Prior]:
        return self._story.priors(given)

    def _record(self, kind: Any, method: str, tuning: dict[str, Any]) -> Record:
        way, units = "raises" if self.sign > 0 else "lowers", self._units
        found = (
            f"The data say that {self._names['special']} {way} the chance of the outcome "
            f"(sign={self.sign})."
        )
        notes, sizes = (
            (*self._notes, *[found] * (self._options["sign"] == "auto")),
            (2 * len(units), len(units), units.dropped),
        )
        return Record(
            kind,
            "BinaryDiD",
            method,
            tuning,
            None,
            *sizes,
            {},
            notes,
            self._question(None).description,
        )

    def _question(self, effect: Effect | None) -> Question:
        return Question.of(effect, self._units, self.at, self._names)

    def _fit(self, record: Record, question: Question) -> Fit:
        """A subgroup has thresholds of its own, so it is conditioned on too."""
        given, names = self._given
        groups = question.like.coords.get("group")
        subgroups = [""] if groups is None else [f" {x}" for x in groups.values]
        cells, names = (
            given * len(subgroups) + question.subgroup,
            [f"{a}{b}".removeprefix("all ") for a in names for b in subgroups],
        )
        return Fit.of(
            self._units, self.sign, cells, names, record.method, record.tuning.get("bandwidth", 1.0)
        )

    def _statistic(self, record: Record) -> Statistic:
        if isinstance(record.effect, LatentLaw) and (
            record.method != "parametric" or self._options["given"]
        ):
            raise OptionError("The joint law needs method='parametric' or sample(), and no given=.")
        question = self._question(record.effect)
        return self._fit(record, question).statistic(question, self._names["special"])

    def _answers(
        self, question: Question, parameters: xr.Dataset, seed: int | None = None
    ) -> xr.Dataset:
        """For each draw. With a seed, the treated have Dirichlet weights."""
        story, treated = self._story, int(self._units.treated.sum())
        arrays = {name: np.concatenate(parameters[name].values) for name in story.layout}

        def at(draw: int, weights: np.ndarray) -> np.ndarray:
            return story.answer(question, {name: x[draw] for name, x in arrays.items()}, weights)

        return over_draws(parameters.sizes, question.like, treated, seed, at)

    def _effect_draws(self, posterior: Result, effect: Effect, population: bool) -> EffectDraws:
        assert posterior.draws is not None
        by, question = getattr(effect, "by", None), self._question(effect)
        if by and not self._units.reads(getattr(by, "variable", by)):
            raise IdentificationError(
                "The twin tells subgroups apart only by the covariates in index=. Add the column "
                "there, or use fit(), which estimates within each subgroup."
            )
        draws = self._answers(question, posterior.draws, weights_seed(posterior, population))
        notes = self._check_subgroups(question, flatten(draws.mean(DRAWS))) if by else ()
        return EffectDraws(draws, question.description, notes)

    def _check_subgroups(self, question: Question, estimate: np.ndarray) -> tuple[Note, ...]:
        """The twin's subgroups share the treatment's shift. Each one's own fit may say no."""
        method = "parametric" if self._options["latent"] == "normal" else "semiparametric"
        try:
            own = self._fit(self._record("frequentist", method, {}), question)
        except IdentificationError:
            message = (
                "The twin gives all subgroups the same shift of the threshold, and they are too "
                "small to check that. They differ only through their covariates."
            )
            return (Note(message, IdentificationWarning),)
        gaps = own.value(question) - estimate
        influence = len(self._units) * own.errors(question)
        p_values = 2 * ndtr(-np.abs(gaps) / sandwich_error(influence))
        remedy = "Use fit(), which estimates within each subgroup."
        return unlike_subgroups(labels(question.like), estimate, gaps, p_values, remedy)

    def _on(self, data: xr.Dataset | None) -> Units:
        return (
            self._units
            if data is None
            else Units.of(data, self._names, self._functions, self._units)
        )

    def _features(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        units = self._on(data)
        return units.outcome.ravel(), generative.features(units)

    def _target(self) -> Target:
        units = self._units
        outcome = xr.DataArray(units.outcome, {"unit": ("obs", units.labels)}, ("obs", "period"))
        leak = None
        if units.reads(self._names["outcome"]):
            leak = f"index= reads {self._names['outcome']}, which is to be predicted. Leave it out."
        return Target(Form.LEVELS, outcome, given="each unit's treatment", leak=leak)

    def _log_likelihood(
        self, posterior: Result, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        story, pooled = self._story.on(self._on(data)), posterior._pooled_draws()
        draws: list[Mapping[str, Any]] = [
            {n: pooled[n][k] for n in story.layout} for k in range(len(pooled["trend"]))
        ]
        return lambda units: np.log([story.chances_of_data(value, units) for value in draws]).T

    def _squared_error(self, result: Result, data: xr.Dataset) -> np.ndarray:
        raise IdentificationError(
            "A fit gives no chance for the controls. Compare posteriors with score='elpd'."
        )

    def _configuration(self) -> dict[str, Any]:
        return self._names | self._options | {"at": self.at}

    @property
    def _formulas(self) -> list[str | None]:
        return [self._terms]
