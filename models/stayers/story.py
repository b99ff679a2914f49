"""The story near the diagonal, in which the marginal effect integrates out.

change = drift + controls' control + step * effect + noise
effect ~ Normal(basis(midpoint) @ mean_curve, exp(basis(midpoint) @ log_sd_curve)^2)
noise  ~ a mixture of two normals with mean zero; if local, times exp of a third curve
"""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import (
    FormulaError,
    IdentificationError,
    OptionError,
    TooLargeError,
    counted,
    is_number,
    require_choice,
)
from ...data.formulas.design import Design
from ...data.formulas.parsing import functions_in
from ...data.formulas.piecewise import Piecewise
from ...data.notes import Note
from ...data.panels.panel import require_panel
from ...inference.estimation.equations import require_full_rank
from ...inference.families.formula_story import FormulaStory
from ...inference.families.inputs import Inputs
from ...inference.families.leaks import leak_across_rows
from ...inference.families.story import Report, Simulation
from ...inference.families.targets import Form, Target
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.chosen_priors import coords_of, scored_parameters
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates, pooled_draws
from ...inference.running import imports
from ...inference.running.run import Run
from ..welfare.distribution import effective_count, weighted_sd
from .collapsed_model import collapsed_model
from .pairs import (
    DRIFT,
    Pairs,
    Recipe,
    adjacent,
    held_values,
    later_periods,
    near_held,
    periods,
    require_one_use,
    with_trend,
)
from .questions import STAYERS_ONLY
from .twin import DECAY, NOISE_CONCENTRATION, Twin

MOST_POINTS = 10_000


@dataclass(eq=False, repr=False)
class StayersStory(FormulaStory):
    needs_proper_priors = True

    at: Any = None
    """The points, which end as a sorted array."""
    hold: Any = None
    """The controls to hold, which end as a dictionary of their values."""
    noise: str = "common"
    trend: str | None = None
    window: float | None = None

    def __post_init__(self) -> None:
        require_choice("noise", self.noise, ("common", "local"))
        if self.trend is not None:
            require_choice("trend", self.trend, ("level", "slope"))
        if self.window is not None and not (is_number(self.window) and self.window > 0):
            raise OptionError(f"window must be a positive number, not {self.window!r}.")
        self.functions = functions_in(self.formulas, self.functions)
        require_panel(self.data, "Stayers")
        self.data = self.data.copy()
        self.design = Design(self.formula, self.data, self.functions, in_order=True)
        terms = self.design.terms
        if terms[:1] != ["Intercept"] or len(terms) < 2 or terms[1].endswith("]"):
            raise FormulaError("Stayers needs a numeric regressor as its first term: 'y ~ x'.")
        require_one_use(self.design)
        if isinstance(self.hold, Mapping | pd.Series):
            self.hold = dict(self.hold)
        self.hold = held_values(self.design, self.hold)
        self.find_pairs()
        self.window = self.window or self.pairs.bandwidths(2).most
        self.at = self._points()
        self._weighted: dict[str, Self] = {}

    def weighted(self, column: str | None) -> Self:
        """For a fit: the units that have a positive weight in this column, with the same points
        and held values."""
        if column is None:
            return self
        self.design.rows.require_unchanged()
        if column not in self._weighted:
            other = copy.copy(self)
            vars(other).pop("twin", None)
            other.design = Design(
                self.formula, self.data, self.functions, weights=column, in_order=True
            )
            other.find_pairs()
            self._weighted[column] = other
        self._weighted[column].design.rows.require_unchanged()
        return self._weighted[column]

    def find_pairs(self) -> None:
        design = self.design
        everyone = adjacent(design, np.ones(len(design.rows), dtype=bool))
        if len(everyone.step) and not everyone.step.any():
            raise IdentificationError(
                f"{design.terms[1]} never changes from one period to the next."
            )
        self._stay = everyone.bandwidths(2).stay
        rate = effective_count(everyone.weight) ** (-1 / 8)
        weights = design.rows.weights[design.rows.unit]
        self._widths = {
            term: 2 * rate * weighted_sd(design.matrix[:, design.terms.index(term)], weights)
            for term in self.hold
        }
        every = self._changes(design)
        self._drifts = sorted(set(later_periods(design, every)))[1:]
        # A held term that does not change within the window needs no coefficient.
        moves = zip(design.terms[2:], np.atleast_1d(every.controls.any(axis=0)), strict=True)
        self._kept = [n for n, (term, moved) in enumerate(moves) if moved or term not in self.hold]
        self.controls = [design.terms[2 + n] for n in self._kept]
        self.controls += [f"{DRIFT}{time}" for time in self._drifts]
        self.pairs = self.pairs_of(design)
        self.pairs.bandwidths(2)  # which refuses too few pairs
        self._require_distinct_terms()

    def _points(self) -> np.ndarray:
        at = self.at
        if at is None:
            low, high = np.quantile(self.pairs.midpoint, [0.1, 0.9])
            at = np.linspace(low, high, 9)
        if np.size(at) > MOST_POINTS:
            raise TooLargeError(
                f"at has {np.size(at):,} points, and the limit is {MOST_POINTS:,}. Each is a fit "
                "of its own, and a few dozen draw a smooth curve."
            )
        points = np.ravel(at).tolist()
        if not points or not all(map(is_number, points)):
            raise OptionError(f"at must be values of {self.design.terms[1]}, not {at!r}.")
        return np.unique(np.array(points, dtype=float))

    def _require_distinct_terms(self) -> None:
        """A control that copies the regressor, or another control, would share its effect."""
        positions = [1, *(2 + number for number in self._kept)]
        changes = np.column_stack([self.pairs.step, self.pairs.controls[:, : len(self._kept)]])
        # A change has twice the rounding variance of a level.
        gram = changes.T @ changes / (2 * len(changes))
        moving = np.diag(gram) > 0
        positions = np.array(positions)[moving].tolist()
        require_full_rank(
            gram[np.ix_(moving, moving)],
            [self.design.terms[position] for position in positions],
            " in their changes",
            self.design.regressors.rounding[positions],
        )

    def usable(self, design: Design) -> np.ndarray:
        return near_held(design, self.hold, self._widths)

    def pairs_of(self, design: Design) -> Pairs:
        """Each pair of periods has a drift of its own, or a season would pass for an effect."""
        found = self._changes(design)
        times = np.array(later_periods(design, found))
        dummies = [times == time for time in self._drifts]
        return replace(found, controls=np.column_stack([found.controls[:, self._kept], *dummies]))

    def _changes(self, design: Design) -> Pairs:
        if self.trend:
            return with_trend(design, self.usable(design), self.trend, self._stay)
        return adjacent(design, self.usable(design))

    @cached_property
    def twin(self) -> Twin:
        assert self.window is not None
        return Twin.of(self.pairs, self.window, self.at, self.controls, self.noise == "local")

    def twin_of(self, data: xr.Dataset | None) -> tuple[Twin, int]:
        """On other units, with the curves' basis of these; and how many units they are."""
        design = self.design if data is None else self.design.on(data)
        return self.twin.on(self.pairs_of(design)), len(design.rows.units)

    @property
    def description(self) -> str:
        held = "".join(
            f", with {term} within {self._widths[term]:.3g} of {x:.3g}"
            for term, x in self.hold.items()
        )
        part = f" the {self.trend} of the trend in" if self.trend else ""
        return (
            f"The marginal effect of {self.design.terms[1]} on{part} "
            f"{self.design.outcome.labels[0]}{held}. {STAYERS_ONLY}"
        )

    def outline(self) -> list[str]:
        return [self.description, f"{counted(len(self.pairs.step), 'pair')} of periods"]

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        twin = self.twin
        change = float(np.sqrt(np.mean(twin.pairs.change**2)))
        if not change:
            raise IdentificationError("The outcome never changes between periods.")
        slope = change / float(np.sqrt(np.mean(twin.pairs.step**2)))
        defaults: dict[str, Prior] = {
            "mean_curve": Normal(0.0, slope * DECAY),
            "log_sd_curve": Normal(
                np.log(slope / 2) * np.eye(len(DECAY))[0], np.append(1.0, DECAY[1:] / 2)
            ),
            "drift": Normal(0.0, change),
            "noise_sd": HalfNormal(change),
        }
        if twin.local_noise:
            defaults["log_noise_curve"] = Normal(0.0, DECAY[1:] / 2)
        if twin.controls:
            sizes = np.sqrt(np.mean(twin.pairs.controls**2, axis=0))
            defaults["control"] = Normal(0.0, 2.5 * change / np.where(sizes > 0, sizes, 1))
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        pt = imports.tensor()
        pm = imports.pymc()
        twin = self.twin
        design = self.design
        recipe = Recipe.of(design, twin.pairs, self.trend)
        coords = coords_of(twin.layout) | {"pair": np.arange(len(recipe.rows))}
        with pm.Model(coords=coords) as model:
            value = scored_parameters(priors, twin.layout)
            mass = pm.Dirichlet("noise_mass", np.full(2, NOISE_CONCENTRATION), dims="part")
            noise_sd = value["noise_sd"] + pm.Data("floor", twin.floor(priors))
            at_points = twin.basis(twin.at)
            pm.Deterministic("mean", at_points @ value["mean_curve"], dims="at")
            pm.Deterministic("sd", pt.exp(at_points @ value["log_sd_curve"]), dims="at")

            inputs = Inputs(design.rows, f"change_in_{design.outcome.labels[0]}")
            [terms] = inputs.terms(design.regressors)
            rows = inputs.places(recipe.rows)
            step = terms[:, 1][rows] @ recipe.step
            midpoint = pt.clip(terms[:, 1][rows] @ recipe.midpoint, *twin.ends)
            basis = Piecewise.smooth(twin.basis, *twin.ends, len(DECAY) - 1).at(midpoint, pt)

            # Each pair's own effect is integrated out, and adds to the variance of its change.
            expected = value["drift"] + step * (basis @ value["mean_curve"])
            of_effect = (step * pt.exp(basis @ value["log_sd_curve"])) ** 2
            if twin.controls:
                kept = len(self._kept)
                changes = [terms[:, 2 + n][rows] @ recipe.change for n in self._kept]
                controls = pt.concatenate(
                    [*(each[:, None] for each in changes), twin.pairs.controls[:, kept:]], axis=1
                )
                expected += controls @ value["control"]
            if twin.local_noise:
                noise_sd = noise_sd * pt.exp(basis[:, 1:] @ value["log_noise_curve"])[:, None]
            sd = pt.sqrt(of_effect[:, None] + noise_sd**2)
            pm.NormalMixture(
                inputs.outcome, mass, expected[:, None], sd, observed=twin.pairs.change, dims="pair"
            )
        return model

    def collapsed(self, priors: Mapping[str, Prior]) -> imports.Model:
        return collapsed_model(self.twin, priors)

    def free_variables(
        self, posterior: Estimates, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """A result's ``noise_sd`` includes the floor, and the model's is what lies above it."""
        draws = pooled_draws(posterior)
        floor = self.twin.floor(self.priors_of(posterior))
        return draws | {"noise_sd": (draws["noise_sd"] - floor).clip(1e-16 * floor)}

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        reported = ["mean", "sd", "control"] if twin.controls else ["mean", "sd"]
        notes = twin.warnings(self.pairs)
        if np.bincount(twin.pairs.unit).max() > 1:
            message = (
                "The twin takes a unit's pairs as independent, so its intervals may be too narrow."
            )
            notes = (Note(message), *notes)
        return Report([*priors, "noise_mass"], reported, partial(twin.relabelled, priors), notes)

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        """New changes for every pair. Each unit keeps its first outcome."""
        if self.pairs.later_row is None:
            raise OptionError("The story has no trend, so a model with trend= cannot simulate.")
        twin = self.twin
        rows = self.design.rows
        values = twin.parameters(parameters, self.priors(priors), rng)
        moved = np.zeros(len(rows))
        moved[self.pairs.later_row] = twin.draw_changes(values, self.pairs, rng) - self.pairs.change
        # What a change gains stays in all the unit's later periods.
        order = np.lexsort((periods(self.design), rows.unit))
        total = moved[order].cumsum()
        moved[order] = total - total[rows.starts][rows.unit]
        return Simulation(self.design.with_outcome(self.outcome + moved), twin.labelled(values))

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        twin = self.twin_of(data)[0]
        return twin.pairs.change, twin.predictive_statistics()

    def target(self) -> Target:
        """The changes near the diagonal, and a zero for every unit, since some have none."""
        near = self.twin.pairs
        units = self.design.rows.units
        changes = xr.DataArray(
            np.append(np.zeros(len(units)), near.change),
            {"unit": ("obs", np.append(units, units[near.unit]))},
            "obs",
        )
        return Target(Form.CHANGES, changes, leak=leak_across_rows(self.design))

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        twin, units = self.twin_of(data)
        return partial(twin.log_likelihood, pooled_draws(posterior), units)
