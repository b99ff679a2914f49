"""The mixture's probabilities, the relabelling of its draws, and data drawn from it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp, softmax

from ...data.errors import OptionError
from ...inference.families.story import Simulation
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Coords, Given, Layout, given_arrays, labelled
from ...inference.posteriors.chains import conditional_draws, local_scales
from ...inference.posteriors.priors import Prior, horseshoe_sd
from .cube import Cube
from .least_squares import Fit

CONCENTRATION = 4.0
"""Of the Dirichlet prior on the weights. Above one, it keeps groups from vanishing."""
REPORTED = ["coef", "time_effect", "weight", "mean_coef", "noise_sd"]
Values = Mapping[Any, Any]


@dataclass(frozen=True, eq=False)
class Twin:
    cube: Cube
    groups: int
    common: bool

    @property
    def layout(self) -> Layout:
        group = {"group": np.arange(self.groups) + 1}
        term = {"term": self.cube.terms}
        layout: dict[str, Coords] = {
            "coef": group | term,
            "time_effect": group | {"time": self.cube.periods},
        }
        layout |= {"weight": group, "mean_coef": term}
        return layout | {name: {} for name in ("noise_sd", "global_scale", "slab")}

    @property
    def shapes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """Of the slopes and of the levels."""
        return (1 if self.common else self.groups, len(self.cube.terms)), (
            self.groups,
            len(self.cube.periods),
        )

    def reported(self, value: Values) -> dict[str, np.ndarray]:
        """From ``slopes`` and ``level``, with any leading axes."""
        level = np.asarray(value["level"])
        weight = np.asarray(value["weight"])
        coef = np.asarray(value["slopes"]) / self.cube.scale[:-1] * np.ones((self.groups, 1))
        effect = level - (coef @ self.cube.centre[:-1])[..., None]
        if self.cube.unit_effects:
            effect -= effect.mean(axis=-1, keepdims=True)
        found = {"coef": coef, "time_effect": effect, "weight": weight}
        found["mean_coef"] = np.vecdot(coef.mT, weight[..., None, :])
        return found | {name: np.asarray(value[name]) for name in self.layout if name not in found}

    def free_variables(
        self, draws: Values, level_prior: Prior, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Of the PyMC model, from a result's draws."""
        cube = self.cube
        coef = draws["coef"]
        slopes = (coef * cube.scale[:-1])[:, : self.shapes[0][0]]
        scales = draws["global_scale"][:, None, None], draws["slab"][:, None, None]
        found = {**draws, **local_scales(slopes, *scales, rng)}
        level = draws["time_effect"] + (coef @ cube.centre[:-1])[..., None]
        if not cube.unit_effects:
            return found | {"level": level}

        def log_prior(shift: np.ndarray) -> np.ndarray:
            return level_prior.log_density(level + shift[..., None]).sum(axis=-1)

        # The unit effects absorb a group's mean level, so only its prior speaks to that.
        typical = level_prior.draw(rng, (200,))
        start = np.full(level.shape[:-1], np.median(typical))
        shift = conditional_draws(log_prior, start, typical.std() / np.sqrt(level.shape[-1]), rng)
        rows = cube.design.rows
        means = rows.unit_mean(cube.design.outcome.evaluate()[:, 0])
        unit_level = rng.normal(means, np.outer(draws["noise_sd"], rows.counts**-0.5))
        return found | {"level": level + shift[..., None], "unit_level": unit_level}

    def relabelled(self, pivot: Fit, value: Values) -> xr.Dataset:
        """Match each draw's groups to the pivot's, by how well they predict its members."""
        found = self.reported(value)
        cube = self.cube
        dummies, cross, values = cube.sums(pivot.inside.astype(float))
        gram = np.block([[dummies, cross], [cross.mT, values]])
        for draw in np.ndindex(found["noise_sd"].shape):
            coef = found["coef"][draw]
            level = (
                found["time_effect"][draw] + (coef @ cube.centre[:-1] - cube.centre[-1])[:, None]
            )
            weights = np.column_stack([level, coef, -np.ones(self.groups)])
            order = linear_sum_assignment(np.vecdot(weights @ gram, weights))[1]
            for name in ("coef", "time_effect", "weight"):
                found[name][draw] = found[name][draw][order]
        return labelled(found, self.layout, DRAWS)

    def simulate(
        self, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
    ) -> Simulation:
        cube = self.cube
        rows = cube.design.rows
        slopes_shape, level_shape = self.shapes
        drawn: dict[str, Any] = {
            n: x.draw(rng, level_shape if n == "level" else ()) for n, x in chosen.items()
        }
        sd = horseshoe_sd(
            np.abs(rng.standard_cauchy(slopes_shape)), drawn["global_scale"], drawn["slab"]
        )
        drawn |= {
            "slopes": rng.normal(0, sd),
            "weight": rng.dirichlet(np.full(self.groups, CONCENTRATION)),
        }
        layout = {name: x for name, x in self.layout.items() if name != "mean_coef"}
        value = self.reported(drawn) | given_arrays(given, layout, ["mean_coef"])
        if value["weight"].min() < 0 or abs(value["weight"].sum() - 1) > 1e-6:
            raise OptionError("The weights must not be negative, and must add up to one.")
        value["mean_coef"] = value["weight"] @ value["coef"]
        member = rng.choice(self.groups, len(rows.units), p=value["weight"] / value["weight"].sum())
        group = member[rows.unit]
        outcome = np.vecdot(cube.design.matrix[:, 1:], value["coef"][group])
        outcome += rng.normal(value["time_effect"][group, cube.period], value["noise_sd"])
        if cube.unit_effects:
            outcome += rows.unit_mean(cube.design.outcome.evaluate()[:, 0] - outcome)[rows.unit]
        truth = labelled(value, self.layout).assign_coords(
            unit=rows.units, membership=("unit", member + 1)
        )
        return Simulation(cube.design.with_outcome(outcome), truth)


def joint(cube: Cube, value: Values, draw: int) -> np.ndarray:
    """(units, groups): the log density of a unit's rows and its being in each group."""
    sd = value["noise_sd"][draw]
    squares = cube.squares(value["coef"][draw], value["time_effect"][draw])
    constant = cube.free_rows[:, None] * np.log(sd * np.sqrt(2 * np.pi))
    return np.log(value["weight"][draw]) - squares / (2 * sd**2) - constant


def probabilities(cube: Cube, value: Values, most_draws: int = 500) -> np.ndarray:
    """(units, groups), averaged over draws."""
    count = len(value["noise_sd"])
    draws = np.linspace(0, count - 1, min(count, most_draws)).astype(int)
    return sum(softmax(joint(cube, value, draw), axis=1) for draw in draws) / np.full(1, len(draws))


def log_likelihood(cube: Cube, value: Values, units: slice) -> np.ndarray:
    part = cube.part(units)
    return logsumexp([joint(part, value, draw) for draw in range(len(value["noise_sd"]))], axis=2).T


def predictive_statistics(cube: Cube) -> dict[str, float]:
    """How the outcome varies between units and within them."""
    outcome = cube.design.outcome.evaluate()[:, 0]
    rows = cube.design.rows
    means = rows.unit_mean(outcome)
    standard = (outcome - outcome.mean()) / outcome.std()
    found = {
        "sd": outcome.std(),
        "skewness": np.mean(standard**3),
        "kurtosis": np.mean(standard**4),
    }
    found |= {
        "sd of unit means": means.std(),
        "sd within units": (outcome - means[rows.unit]).std(),
    }
    return {name: float(value) for name, value in found.items()}
