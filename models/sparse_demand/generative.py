"""The story: the dictionary under a regularised horseshoe (Piironen and Vehtari 2017).

    endogenous term = first_stage' regressors + v,    v ~ Normal(0, first_stage_sd)
    outcome = level + endogeneity * v + shrunk terms + Normal(0, noise_sd)

Shrunk terms are standardised. Those that are not linear in v take the least-squares residual for
it, so the data enter only through one Gram matrix.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...inference import imports
from ...inference.parameters import labelled
from ...inference.priors import LogNormal, Normal, Prior, Priors, horseshoe_sd, replace_priors
from ...inference.result import DRAWS
from .dictionary import Dictionary

GRAPH = {
    "coef[term]": "global_scale, local_scale[term], slab",
    "terms*": "first_stage?, first_stage_sd?",
    "outcome*": "coef[term], terms*, level, endogeneity?, noise_sd",
}
Values = Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Story:
    """``standard`` coefficients are those of the dictionary's matrix."""

    dictionary: Dictionary

    @property
    def layout(self) -> dict[str, dict[str, Any]]:
        layout: dict[str, Any] = {"coef": {"term": self.dictionary.labels}}
        layout |= {name: {} for name in ("noise_sd", "global_scale", "slab")}
        if control := self.dictionary.control:
            layout |= {"first_stage": {"regressor": control.stage.labels}, "first_stage_sd": {}}
        return layout

    @property
    def reported(self) -> list[str]:
        return ["coef", "noise_sd"]

    @cached_property
    def shrunk(self) -> np.ndarray:
        """All the terms but the constant and the control itself."""
        return np.setdiff1d(np.arange(1, len(self.dictionary.labels)), [self.dictionary.size])

    def priors(self, given: Priors) -> dict[str, Prior]:
        outcome, control = self.dictionary.outcome, self.dictionary.control
        sd = outcome.std() or 1.0
        defaults: dict[str, Prior] = {
            "level": Normal(outcome.mean(), sd),
            "global_scale": LogNormal(np.log(sd / np.sqrt(len(outcome))), 1.5),
            "slab": LogNormal(np.log(sd), 0.5),
            "noise_sd": LogNormal(np.log(0.7 * sd), 1.0),
        }
        shapes: dict[str, tuple[int, ...]] = {}
        if control is not None:
            stage, spread = control.stage, control.stage.outcome.std()
            sizes = [
                1,
                *[len(stage.exogenous)] * len(stage.exogenous),
                *[stage.excluded] * stage.excluded,
            ]
            centre = np.eye(len(sizes))[0] * stage.outcome.mean()
            defaults["endogeneity"] = Normal(0.0, sd / spread)
            defaults["first_stage"] = Normal(centre, spread / np.sqrt(sizes))
            defaults["first_stage_sd"] = LogNormal(np.log(0.7 * spread), 0.7)
            shapes["first_stage"] = (len(sizes),)
        shapes = dict.fromkeys(defaults, ()) | shapes
        return replace_priors(defaults, given, shapes, labels=self.layout)

    @cached_property
    def gram(self) -> np.ndarray:
        """Of the dictionary, the first stage's regressors, and the centred outcome."""
        dictionary, control = self.dictionary, self.dictionary.control
        centred = (dictionary.outcome - dictionary.outcome.mean())[:, None]
        parts = [dictionary.matrix, *([control.stage.regressors] if control else []), centred]
        return np.block([[a.T @ b for b in parts] for a in parts])

    def labelled(self, values: Values) -> xr.Dataset:
        """From arrays by chain and draw, with ``standard`` coefficients."""
        values = {**values, "coef": self.dictionary.raw(np.asarray(values["standard"]))}
        return labelled(
            {name: np.asarray(values[name]) for name in self.layout}, self.layout, DRAWS
        )

    def to_pymc(self, chosen: Mapping[str, Prior]) -> Any:
        pt = imports.tensor()
        pm = imports.pymc()
        dictionary, control, rows = (
            self.dictionary,
            self.dictionary.control,
            len(self.dictionary.outcome),
        )
        coords = {dim: x for each in self.layout.values() for dim, x in each.items()}
        with pm.Model(
            coords=coords | {"shrunk": np.array(dictionary.labels)[self.shrunk]}
        ) as model:
            value = {
                name: prior.to_pymc(name, ("regressor",) if name == "first_stage" else None)
                for name, prior in chosen.items()
            }
            local = pm.HalfCauchy("local_scale", 1.0, dims="shrunk")
            shrunk = pm.Normal("score", dims="shrunk") * horseshoe_sd(
                local, value["global_scale"], value["slab"]
            )
            pieces = [value["level"][None], shrunk]
            if control is not None:
                own, size = (
                    value["endogeneity"] * dictionary.scale[dictionary.size],
                    dictionary.size,
                )
                pieces = [pieces[0], shrunk[: size - 1], own[None], shrunk[size - 1 :]]
            standard = pm.Deterministic("standard", pt.concatenate(pieces), dims="term")
            to_raw = dictionary.raw(np.eye(len(dictionary.labels)))
            pm.Deterministic("coef", standard @ to_raw, dims="term")
            weights = [np.eye(len(to_raw))[0] * dictionary.outcome.mean() - standard]
            if control is not None:
                gap, sd = value["first_stage"] - control.coef, value["first_stage_sd"]
                squares = rows * control.sd**2 + gap @ control.stage.gram @ gap
                pm.Potential("endogenous", -rows * pt.log(sd) - squares / (2 * sd**2))
                weights.append(value["endogeneity"] * gap)
            residual, sd = pt.concatenate([*weights, pt.ones(1)]), value["noise_sd"]
            pm.Potential(
                "outcome", -rows * pt.log(sd) - residual @ self.gram @ residual / (2 * sd**2)
            )
        return model

    def drawn_coef(self, value: Values, rng: np.random.Generator) -> np.ndarray:
        """Raw coefficients from the prior, given its scales."""
        dictionary, standard = self.dictionary, np.empty(len(self.dictionary.labels))
        local = np.abs(rng.standard_cauchy(len(self.shrunk)))
        standard[0] = value["level"]
        standard[self.shrunk] = rng.normal(
            0, horseshoe_sd(local, value["global_scale"], value["slab"])
        )
        if dictionary.control is not None:
            standard[dictionary.size] = value["endogeneity"] * dictionary.scale[dictionary.size]
        return dictionary.raw(standard)

    def mean(self, value: Values, rows: slice = slice(None)) -> np.ndarray:
        """(rows,) or (rows, draws): the outcome's mean, given the endogenous term."""
        dictionary, control, coef = self.dictionary, self.dictionary.control, value["coef"]
        mean = dictionary.matrix[rows] @ (coef * dictionary.scale).T + coef @ dictionary.centre
        if control is not None:
            gap = control.stage.regressors[rows] @ (value["first_stage"] - control.coef).T
            mean -= gap * coef[..., dictionary.size]
        return mean

    def log_likelihood(self, value: Values, units: slice) -> np.ndarray:
        """(units, draws), of the outcome alone, so that models with and without a first stage
        compare."""
        rows = self.dictionary.design.rows
        starts = rows.starts[units]
        part = slice(starts[0], starts[-1] + rows.counts[units][-1])
        scores = (self.dictionary.outcome[part, None] - self.mean(value, part)) / value["noise_sd"]
        by_row = -(scores**2) / 2 - np.log(value["noise_sd"] * np.sqrt(2 * np.pi))
        return np.add.reduceat(by_row, starts - starts[0])


def features(dictionary: Dictionary) -> dict[str, float]:
    """What the normal, independent errors of the story may get wrong."""
    outcome, rows = dictionary.outcome, dictionary.design.rows
    standard = (outcome - outcome.mean()) / outcome.std()
    found = {"mean": outcome.mean(), "sd": outcome.std(), "skewness": np.mean(standard**3)}
    found["part at or below zero"] = np.mean(outcome <= 0)
    if rows.counts.max() > 1:
        found["sd of unit means"] = rows.unit_mean(outcome).std()
    return {name: float(value) for name, value in found.items()}
