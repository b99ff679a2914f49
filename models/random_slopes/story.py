"""The story: its priors, data drawn from it, and the PyMC model.

slopes_i ~ Normal(coef + mundlak' (unit means - their average), slope_sd^2)
y_it     = constant_i + x_it' slopes_i + Normal(0, noise_sd^2),  with flat constants
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, require_choice
from ...data.formulas.design import Design
from ...data.formulas.parsing import callers_functions, functions_in
from ...data.panels.panel import require_panel
from ...inference.estimation.statistic import RowsUsed
from ...inference.families.formula_story import FormulaStory
from ...inference.families.story import Report, Simulation
from ...inference.families.targets import Target
from ...inference.labelled.parameters import Given, Layout
from ...inference.posteriors.priors import HalfNormal, Normal, Prior, Priors
from ...inference.results.estimates import Estimates
from ...inference.running import imports
from ...inference.running.run import Run
from . import predictive
from .remarks import on_dynamics, rows_of_units, uneven_scales
from .sample import Sample
from .twin import Twin, averaged_terms, simulate


@dataclass(eq=False, repr=False)
class SlopesStory(FormulaStory):
    scale: str = "common"
    mundlak: bool | Sequence[str] = False
    noise: str = "equal"

    def __post_init__(self) -> None:
        require_choice("scale", self.scale, ("common", "per_term"))
        require_choice("noise", self.noise, ("equal", "proportional"))
        self.functions = functions_in(self.formulas, self.functions)
        require_panel(self.data, "RandomSlopes")
        self.data = self.data.copy()
        self.design = Design(self.formula, self.data, self.functions)
        whole = Sample.of(self.design)
        self._samples: dict[tuple[str | None, str | None], Sample] = {(None, None): whole}
        self.mundlak = averaged_terms(self.mundlak, whole.slopes, whole.moments)
        self.twin = Twin(self.design, whole.moments, self.scale, self.mundlak, self.noise)
        self.notes = (*filter(None, [self.data.attrs.get("notes")]), *on_dynamics(self.design))

    def sample(self, instruments: str | None = None, weights: str | None = None) -> Sample:
        """The rows that have these columns too, and their moments."""
        if (instruments, weights) not in self._samples:
            self.design.rows.require_unchanged()
            functions = dict(self.functions or {})
            if instruments:
                functions |= callers_functions(instruments)
            design = Design(self.formula, self.data, functions, instruments, weights)
            self._samples[instruments, weights] = Sample.of(design)
        return self._samples[instruments, weights]

    def rows_used(self) -> RowsUsed:
        return self.rows_of(self.sample(), self.design.rows.counts > 0)

    def rows_of(self, sample: Sample, used: np.ndarray) -> RowsUsed:
        """``used`` says which of the sample's units a method kept."""
        rows = sample.design.rows
        return rows_of_units(rows.counts, used, rows.dropped, (*self.notes, *rows.notes))

    def outline(self) -> list[str]:
        heading, size = super().outline()
        counts = self.design.rows.counts
        return [
            heading,
            f"{size}, {counts.min()} to {counts.max()} rows each",
            f"Story: scale={self.scale!r}, mundlak={self.mundlak}, noise={self.noise!r}",
        ]

    @property
    def layout(self) -> Layout:
        return self.twin.layout

    def default_priors(self) -> dict[str, Prior]:
        """Weak priors, on the scale of the variation within units."""
        self.sample().require_variation(between=False)
        twin = self.twin
        x = twin.moments.x
        outcome = twin.moments.spread[-1]
        if outcome == 0:
            raise IdentificationError(
                f"{twin.design.outcome.labels[0]} never varies within a unit."
            )
        slope = outcome / twin.moments.spread[x]
        # No least-squares slope can exceed this, however collinear the terms are.
        largest = outcome * np.sqrt(np.diag(np.linalg.inv(twin.moments.pooled_within[x, x])))
        defaults: dict[str, Prior] = {"coef": Normal(0.0, 2.5 * largest)}
        if twin.mundlak:
            between = twin.moments.mean[:, twin.averaged].std(axis=0) * np.sqrt(len(twin.mundlak))
            defaults["mundlak"] = Normal(0.0, np.outer(1 / between, largest))
        defaults["slope_sd"] = HalfNormal(slope if twin.scale == "per_term" else slope.max())
        defaults["noise_sd"] = HalfNormal(2 * outcome)
        return defaults

    def to_pymc(self, priors: Mapping[str, Prior]) -> imports.Model:
        """The hierarchy on its collapsed likelihood, which has no funnel and few parameters."""
        twin = self.twin
        pm = imports.pymc()
        collapsed = twin.collapsed
        informed = collapsed.informed
        with pm.Model(coords=twin.coords) as model:
            value = {
                name: prior.to_pymc(name, twin.dims[name] or None) for name, prior in priors.items()
            }
            coef = value["coef"]
            slope_sd = value["slope_sd"]
            noise_sd = value["noise_sd"]
            shift = collapsed.averages[:, 1:] @ value["mundlak"] if twin.mundlak else None
            if twin.scale == "common":
                directions = collapsed.directions[informed]
                centre = directions @ coef
                if shift is not None:
                    centre += (shift[np.nonzero(informed)[0]] * directions).sum(axis=1)
                sd = pm.math.sqrt(noise_sd**2 + collapsed.information[informed] * slope_sd**2)
                model.add_coord("direction", length=len(directions))
                pm.Normal(
                    "projection",
                    centre,
                    sd,
                    observed=collapsed.projection[informed],
                    dims="direction",
                )
            else:
                from .scale_per_term import log_likelihood

                mean = coef + (np.zeros(informed.shape) if shift is None else shift)
                pm.Potential("projection", log_likelihood(collapsed, mean, slope_sd, noise_sd))
            if freedom := collapsed.residual_df.sum():
                observed = collapsed.residual_ss.sum()
                pm.Gamma(
                    "residual_ss", alpha=freedom / 2, beta=0.5 / noise_sd**2, observed=observed
                )
        return model

    def report(self, priors: Mapping[str, Prior], run: Run) -> Report:
        twin = self.twin
        notes = self.sample().on_periods(between=False)
        if self.scale == "common":
            spread = twin.moments.spread[twin.moments.x]
            notes += uneven_scales(spread, twin.slopes, "Or use scale='per_term'.")
        return Report(list(twin.dims), list(twin.dims), notes=notes, size=len(twin.slopes))

    def simulate(self, parameters: Given, priors: Priors, rng: np.random.Generator) -> Simulation:
        return simulate(self.twin, parameters, self.priors(priors), rng)

    def predictive_statistics(self, data: xr.Dataset) -> tuple[np.ndarray, dict[str, float]]:
        return predictive.predictive_statistics(self.design.on(data), self.design)

    def target(self) -> Target:
        return Target.within(self.design)

    def log_likelihood(
        self, posterior: Estimates, data: xr.Dataset | None = None
    ) -> Callable[[slice], np.ndarray]:
        twin = self.twin if data is None else predictive.held_out(self.twin, data)
        return partial(predictive.log_likelihood, twin, twin.unlabel(posterior))
