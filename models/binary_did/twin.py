"""The story's arrays, the answers that it gives to questions, and data drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtr

from ...data.panels.panel import with_column
from ...inference.labelled.parameters import Coords, Layout
from ...inference.running.imports import Tensor
from .probits import both_below
from .questions import LatentLaw, Question
from .units import Units

Values = Mapping[Any, Any]
ARMS = {"arm": ["control", "treated"]}
_LATENT = ("threshold", "log_threshold_sd", "trend", "trend_sd", "shift", "tilt", "shift_sd")
_MIXTURE = ("gap", "log_odds", "log_sd_ratio")


def components(value: Values, ops: ModuleType = np) -> list[Tensor]:
    """Each (arms, components), after any leading axes: weight; the mean and sd of the threshold
    before, and after; and their correlation. The last two are the mean and sd after, were there
    no treatment."""

    def by_arm(name: str) -> Tensor:
        return value[name][..., None]

    def common(name: str) -> Tensor:
        return value[name][..., None, None]

    mean = by_arm("threshold")
    sd = ops.exp(by_arm("log_threshold_sd"))
    treated = np.array([[0.0], [1.0]])
    weight = 1 + 0 * mean
    away = 0 * mean
    if "gap" in value:
        side = np.array([-1.0, 1.0])
        upper = 1 / (1 + ops.exp(-by_arm("log_odds")))
        weight = 0.5 + side * (upper - 0.5)
        away = side * (1 - weight) * by_arm("gap") * sd
        sd = sd * ops.exp(side * by_arm("log_sd_ratio") / 2)
    stretch = 1 + treated * common("tilt")
    untreated = mean + away + common("trend")
    after_sd = ops.sqrt(
        (stretch * sd) ** 2 + common("trend_sd") ** 2 + treated * common("shift_sd") ** 2
    )
    after = untreated + treated * common("shift") + (stretch - 1) * away
    return [
        weight,
        mean + away,
        sd,
        after,
        after_sd,
        stretch * sd / after_sd,
        untreated,
        ops.sqrt(sd**2 + common("trend_sd") ** 2),
    ]


@dataclass(frozen=True, eq=False)
class Twin:
    units: Units
    mixture: bool
    sign: int
    centre: float
    scale: float
    """Of the special regressor times its sign."""
    first_stage: np.ndarray
    moments: tuple[np.ndarray, np.ndarray]
    """The covariates' means and standard deviations."""

    @classmethod
    def of(cls, units: Units, mixture: bool, sign: int) -> "Twin":
        first_stage = units.first_stage(np.ones(len(units)))
        terms = units.index_terms(first_stage)
        special = sign * units.special
        spread = terms.std(axis=0)
        size = np.abs(terms).max(axis=0, initial=0.0)
        # A covariate that is the same for all units has a spread of rounding error.
        spread = np.where(spread > 1e-12 * size, spread, np.where(size > 0, size, 1.0))
        moments = (terms[units.treated].mean(axis=0), spread)
        return cls(
            units, mixture, sign, float(special.mean()), float(special.std()), first_stage, moments
        )

    def on(self, units: Units) -> "Twin":
        return replace(self, units=units)

    def standard(self, special: np.ndarray) -> np.ndarray:
        return (self.sign * special - self.centre) / self.scale

    @cached_property
    def terms(self) -> np.ndarray:
        return (self.units.index_terms(self.first_stage) - self.moments[0]) / self.moments[1]

    @property
    def layout(self) -> Layout:
        """Of the parameters that have priors."""
        layout: dict[str, Coords] = {name: ARMS if "threshold" in name else {} for name in _LATENT}
        layout |= dict.fromkeys(_MIXTURE, ARMS) if self.mixture else {}
        names = [x for x in self.units.design.terms if x != "Intercept"]
        if self.first_stage.size:
            names += ["control before", "control after"]
        return layout | (
            {"index": {"period": ["before", "after"], "covariate": names}} if names else {}
        )

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: tuple(map(len, coords.values())) for name, coords in self.layout.items()}

    def indices(self, value: Values, inside: np.ndarray | slice) -> list[Tensor]:
        """For each period, the special regressor less the covariates' part."""
        special = self.standard(self.units.special[inside])
        return [
            special[:, t] - (self.terms[inside, t] @ value["index"][t] if "index" in value else 0)
            for t in (0, 1)
        ]

    def arguments(
        self, value: Values, parts: list[Tensor], arm: int, inside: np.ndarray
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Of the bivariate normal that gives what was observed, each (units, components)."""
        signs = 2 * self.units.outcome[inside] - 1
        before, after = self.indices(value, inside)
        mean, sd, after_mean, after_sd, correlation = (each[arm] for each in parts[1:6])
        first = signs[:, :1] * (before[:, None] - mean) / sd
        second = signs[:, 1:] * (after[:, None] - after_mean) / after_sd
        return first, second, signs[:, :1] * signs[:, 1:] * correlation

    @cached_property
    def arms(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.units.treated == arm) for arm in (0, 1)]

    def answer(self, question: Question, value: Values, weights: np.ndarray) -> np.ndarray:
        """For one set of parameters, with these weights on the treated times their survey's."""
        value = {name: np.asarray(x) for name, x in value.items()}
        treated = self.units.treated
        weight, mean, sd, after, after_sd, _, untreated, untreated_sd = (
            each[1] for each in components(value)
        )
        if isinstance(question.effect, LatentLaw):
            spread = np.sqrt(weight @ (sd**2 + (mean - weight @ mean) ** 2))
            shift_sd = np.hypot(value["tilt"] * spread, value["shift_sd"])
            # The terms are centred on the treated's plain mean, and weights move that mean.
            first, second = np.sum(self.units.treated_mean(self.terms) * value.get("index", 0), 1)
            standard = [weight @ mean + first, value["trend"] + second - first, value["shift"]]
            means = self.sign * (self.scale * np.array(standard) + [self.centre, 0, 0])
            return np.array(
                [
                    *means,
                    *(self.scale * np.array([spread, value["trend_sd"], shift_sd])),
                    value["tilt"] * spread / shift_sd,
                ]
            )

        def chances(index: np.ndarray) -> np.ndarray:
            return np.array(
                [
                    ndtr((index[..., None] - m) / s) @ weight
                    for m, s in ((after, after_sd), (untreated, untreated_sd))
                ]
            )

        index = self.indices(value, treated)[1]
        along = None
        if question.needs_points:
            shift = self.terms[treated, 1] @ value["index"][1] if "index" in value else np.zeros(1)
            if question.moved is not None:
                on_terms = value["index"][1] / self.moments[1][1]
                shift = shift + question.shift_along(on_terms, slice(None))
            along = np.broadcast_to(
                chances(self.standard(question.at)[:, None] - shift),
                (2, len(question.at), len(index)),
            )
        return question.value(chances(index), along, treated, weights * self.units.weights[treated])

    def chances_of_data(self, value: Values, units: slice) -> np.ndarray:
        """Of each of these units' two outcomes, for one set of parameters."""
        value = {name: np.asarray(x) for name, x in value.items()}
        chosen = np.arange(len(self.units))[units]
        parts = components(value)
        found = np.empty(len(chosen))
        for arm in (0, 1):
            inside = self.units.treated[chosen] == arm
            found[inside] = (
                both_below(*self.arguments(value, parts, arm, chosen[inside])) @ parts[0][arm]
            )
        return found

    def simulate(self, value: Values, outcome: str, rng: np.random.Generator) -> xr.Dataset:
        value = {name: np.asarray(x) for name, x in value.items()}
        units = self.units
        parts = components(value)
        arm = units.treated.astype(int)
        component = (rng.random(len(units)) > parts[0][arm, 0]).astype(int)
        mean, sd, after, after_sd, correlation = (each[arm, component] for each in parts[1:6])
        first, other = rng.standard_normal((2, len(units)))
        thresholds = (
            mean + sd * first,
            after + after_sd * (correlation * first + np.sqrt(1 - correlation**2) * other),
        )
        rows = units.design.rows
        column = np.full(rows.data.sizes["obs"], np.nan)
        column[rows.positions[units.rows]] = np.less(thresholds, self.indices(value, slice(None))).T
        return with_column(rows.data, outcome, column)


def predictive_statistics(units: Units) -> dict[str, float]:
    found: dict[str, Any] = {}
    for arm, name in enumerate(ARMS["arm"]):
        outcome = units.outcome[units.treated == arm]
        special = units.special[units.treated == arm]
        found |= {
            f"{name} before": outcome[:, 0].mean(),
            f"{name} after": outcome[:, 1].mean(),
            f"{name} in both": outcome.prod(axis=1).mean(),
        }
        found[f"{name}, with the special regressor"] = (
            np.mean(outcome * (special - special.mean(axis=0))) / special.std()
        )
    return {name: float(value) for name, value in found.items()}
