"""The story's sufficient statistics, the reading of its draws, and its likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Coords, Layout, labelled
from ...inference.posteriors.chains import local_scales
from ...inference.posteriors.chosen_priors import coords_of, parameters
from ...inference.posteriors.priors import Prior, horseshoe_sd
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .dictionary import Dictionary

Values = Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Twin:
    """``standard`` coefficients are those of the dictionary's matrix."""

    dictionary: Dictionary

    @property
    def layout(self) -> Layout:
        layout: dict[str, Coords] = {"coef": {"term": self.dictionary.labels}}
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

    @cached_property
    def gram(self) -> np.ndarray:
        """Of the dictionary, the first stage's regressors, and the centred outcome."""
        dictionary = self.dictionary
        control = dictionary.control
        centred = (dictionary.outcome - dictionary.outcome.mean())[:, None]
        parts = [dictionary.matrix, *([control.stage.regressors] if control else []), centred]
        return np.block([[a.T @ b for b in parts] for a in parts])

    @property
    def coords(self) -> dict[str, Any]:
        return coords_of(self.layout) | {"shrunk": np.array(self.dictionary.labels)[self.shrunk]}

    def add_parameters(self, priors: Mapping[str, Prior]) -> dict[str, Tensor]:
        """To the PyMC model that is being built: the priors, the horseshoe and the coefficients."""
        pm = imports.pymc()
        dictionary = self.dictionary
        value = parameters(priors, self.layout)
        local = pm.HalfCauchy("local_scale", 1.0, dims="shrunk")
        sd = horseshoe_sd(local, value["global_scale"], value["slab"])
        shrunk = sd * pm.Normal("score", dims="shrunk")
        pieces = [value["level"][None], shrunk]
        if dictionary.control is not None:
            size = dictionary.size
            own = value["endogeneity"] * dictionary.scale[size]
            pieces = [pieces[0], shrunk[: size - 1], own[None], shrunk[size - 1 :]]
        standard = pm.Deterministic("standard", pm.math.concatenate(pieces), dims="term")
        to_raw = dictionary.raw(np.eye(len(dictionary.labels)))
        coef = pm.Deterministic("coef", standard @ to_raw, dims="term")
        return value | {"standard": standard, "coef": coef}

    def free_variables(self, draws: Values, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Of ``add_parameters``, from a result's draws."""
        dictionary = self.dictionary
        coef = draws["coef"]
        found = {**draws, "level": coef[:, 0] + coef @ dictionary.centre}
        if dictionary.control is not None:
            found["endogeneity"] = coef[:, dictionary.size]
        shrunk = (coef * dictionary.scale)[:, self.shrunk]
        scales = draws["global_scale"][:, None], draws["slab"][:, None]
        return found | local_scales(shrunk, *scales, rng)

    def labelled(self, values: Values) -> xr.Dataset:
        """From arrays by chain and draw, with ``standard`` coefficients."""
        values = {**values, "coef": self.dictionary.raw(np.asarray(values["standard"]))}
        return labelled(
            {name: np.asarray(values[name]) for name in self.layout}, self.layout, DRAWS
        )

    def drawn_coef(self, value: Values, rng: np.random.Generator) -> np.ndarray:
        """Raw coefficients from the prior, given its scales."""
        dictionary = self.dictionary
        standard = np.empty(len(dictionary.labels))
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
        dictionary = self.dictionary
        control = dictionary.control
        coef = value["coef"]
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


def predictive_statistics(dictionary: Dictionary) -> dict[str, float]:
    """What the normal, independent errors of the story may get wrong."""
    outcome = dictionary.outcome
    rows = dictionary.design.rows
    standard = (outcome - outcome.mean()) / outcome.std()
    found = {"mean": outcome.mean(), "sd": outcome.std(), "skewness": np.mean(standard**3)}
    found["part at or below zero"] = np.mean(outcome <= 0)
    if rows.counts.max() > 1:
        found["sd of unit means"] = rows.unit_mean(outcome).std()
    return {name: float(value) for name, value in found.items()}
