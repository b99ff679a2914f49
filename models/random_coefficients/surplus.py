"""Effects over consumers: every type faces every row's price and income."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ...data.errors import IdentificationError, IdentificationWarning, OptionError
from ...inference.record import Effect
from ...inference.statistic import Note
from ..welfare import distribution
from ..welfare.demand import Demand, require_unshifted
from ..welfare.effects import Distribution, PriceChange
from ..welfare.measures import describe_change, doubts_about, measure
from ..welfare.subgroups import grouping, survey
from .sample import Population, Sample

HETEROGENEITY = ("unobserved", "observed only", "average consumer")
LEAST_POINTS = 4096


class Surplus:
    """An effect as a function of the population, and of a weight for each unit."""

    def __init__(self, sample: Sample, effect: Effect) -> None:
        self.sample, self.demand = sample, None
        self.quantiles = effect.quantiles if isinstance(effect, Distribution) else None
        inner = effect.of if isinstance(effect, Distribution) else effect
        design = sample.design
        self._value: Callable[[np.ndarray], np.ndarray]
        self._scale, self._offset = np.ones(len(sample.rows)), 0.0
        if inner is None:
            raise OptionError(
                "Say what is distributed: hx.Distribution(hx.EquivalentVariation(...))."
            )
        if isinstance(inner, PriceChange):
            if inner.income_effect != 0:
                raise OptionError("This family estimates each type's income effect: leave it out.")
            design.rows.require_unchanged()
            demand = self.demand = Demand(
                design, inner.price, inner.expenditure, inner.outcome, inner.role
            )
            self._value = lambda coef: demand.welfare(inner, coef)
            self._new_price, income = demand.new_price(inner), demand.income_column
            words = describe_change(
                inner, design, demand.price_column, demand.kind, income or demand.price_column
            )
            self.description = (
                f"{words}; exact, with "
                f"{f'{income} as income' if demand.has_income_effect else 'no income effect'}."
            )
            self.notes = demand.notes + doubts_about(
                inner,
                design,
                demand.price_column,
                demand.price[:, 0],
                self._new_price[:, 0],
            )
        else:
            by_row = measure(inner, design)
            require_unshifted(design, *np.ravel(getattr(inner, "variable", [])))
            loading = np.zeros_like(design.matrix)
            loading[:, by_row.positions] = by_row.shift[0]
            self._value = lambda coef: np.einsum("ij,ikj->ik", loading, coef)
            self._scale, self._offset = self._scale * by_row.scale, by_row.offset
            self.description, self.notes = by_row.description, by_row.notes
            if self.quantiles is not None and np.ndim(by_row.scale):
                raise IdentificationError("The distribution of an elasticity needs a log outcome.")
        self._by = getattr(inner, "by", None)
        self._survey = [survey(sample.rows, self._by)]
        self.groups = grouping(self._by, self._survey, np.ones(len(sample.rows.units)))
        self.description = f"{self.description} {self.groups.description}".strip()
        coords = {"group": self.groups.labels} if self.groups.labels else {}
        if self.quantiles is not None:
            coords |= {
                "heterogeneity": list(HETEROGENEITY),
                "statistic": distribution.statistic_labels(self.quantiles),
            }
        self.template = xr.Dataset(
            {"effect": (list(coords), np.zeros([len(x) for x in coords.values()]))}, coords
        )

    @cached_property
    def _normals(self) -> np.ndarray:
        """(rows, points, terms): Sobol points in opposite pairs, which make means nearly exact."""
        from scipy.stats import qmc

        rows, terms = self.sample.regressors.shape
        pairs = -(-LEAST_POINTS // rows)
        uniform = qmc.Sobol(terms, rng=0).random_base2(int(np.ceil(np.log2(rows * pairs))))
        # Neighbours in the sequence are far apart, so give them to rows with similar regressors.
        normals = np.empty((rows, pairs, terms))
        normals[np.lexsort(self.sample.regressors.T)] = ndtri(uniform[: rows * pairs]).reshape(
            normals.shape
        )
        return np.concatenate([normals, -normals], axis=1)

    def consumers(
        self, population: Population, heterogeneity: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients (rows, consumers, terms) in the formula's terms, and the consumers'
        masses."""
        centre, mass, rows = population.centre, population.mass, len(self.sample.rows)
        if heterogeneity != "unobserved":
            centre, mass = (mass @ centre)[None], np.ones(1)
        elif population.covariance.any():
            clouds = centre[:, None, None] + self._normals @ population.roots()[:, None]
            centre = clouds.swapaxes(0, 1).reshape(rows, -1, centre.shape[1])
            mass = np.repeat(mass, self._normals.shape[1]) / self._normals.shape[1]
        shifted = self.sample.shifters @ population.shift * (heterogeneity != "average consumer")
        return (centre + shifted[:, None]) @ self.sample.basis.T, mass

    def values(
        self, population: Population, heterogeneity: str = "unobserved"
    ) -> tuple[np.ndarray, np.ndarray]:
        coef, mass = self.consumers(population, heterogeneity)
        with np.errstate(over="ignore", invalid="ignore"):
            return self._value(coef), mass

    def row_weights(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each group. Every unit counts once, however many rows it has."""
        rows = self.sample.rows
        codes = (
            grouping(self._by, self._survey, weights).codes(rows)
            if self.groups.cuts is not None
            else self._codes
        )
        return [
            (codes == group) * (weights / rows.counts)[rows.unit]
            for group in range(len(self.groups.labels or [0]))
        ]

    @cached_property
    def _codes(self) -> np.ndarray:
        return self.groups.codes(self.sample.rows)

    def __call__(self, population: Population, weights: np.ndarray) -> np.ndarray:
        groups = self.row_weights(weights)
        if self.quantiles is None:
            means = np.matmul(*self.values(population))
            return (
                np.array([w @ means / (w @ self._scale or np.nan) for w in groups]) + self._offset
            )
        found = [self.values(population, each) for each in HETEROGENEITY]
        lacking = np.full(len(self.quantiles) + 2, np.nan)
        return np.concatenate(
            [
                distribution.describe(v + self._offset, np.outer(w, mass), self.quantiles)
                if w.any()
                else lacking
                for w in groups
                for v, mass in found
            ]
        )

    def own_influence(self, population: Population) -> np.ndarray:
        """(units, values): through the unit's own prices and income, with the population fixed."""
        rows = self.sample.rows
        groups = self.row_weights(np.ones(len(rows.units)))
        if self.quantiles is None:
            means = np.matmul(*self.values(population))
            totals = [(w, w @ self._scale) for w in groups]
            by_row = np.column_stack(
                [w * (means - self._scale * (w @ means) / total) / total for w, total in totals]
            )
        else:
            found = [self.values(population, each) for each in HETEROGENEITY]
            by_row = np.hstack(
                [
                    distribution.row_influence(v, np.outer(w, mass), self.quantiles)
                    for w in groups
                    for v, mass in found
                ]
            )
        by_unit = np.add.reduceat(by_row, rows.starts) * len(rows.units)
        return by_unit + self.groups.moving_edges(by_unit)

    def doubts(self, population: Population) -> tuple[dict[str, float], tuple[Note, ...]]:
        """The mass of consumers for whom welfare has no meaning."""
        if self.demand is None:
            return {}, self.notes
        coef, mass = self.consumers(population, "unobserved")
        violating = float(np.mean((self.demand.slutsky(coef) > 1e-9) @ mass))
        message = (
            f"{violating:.1%} of consumers violate Slutsky's condition, so their "
            "deadweight loss may "
            "be negative. fit(slutsky=...) imposes it on the types."
        )
        notes = [Note(message, IdentificationWarning if violating >= 0.01 else None)] * (
            violating > 0
        )
        share = self.demand.budget_share(coef)
        negative = self.demand.quantity(coef, self._new_price, self.demand.income) < 0
        impossible, size = (
            (share > 1) | (share < 0) | negative,
            np.abs(self.values(population)[0]) * mass,
        )
        infeasible, part = (
            float(np.mean(impossible @ mass)),
            size[impossible].sum() / (size.sum() or 1),
        )
        if part >= 0.01:
            message = (
                f"{infeasible:.2%} of consumers would spend more than their income, or less than "
                f"nothing at either price, and they make up {part:.0%} of this effect. "
                "Trust the quantiles, not the "
                "mean; or fit with affordable=True."
            )
            notes.append(Note(message, IdentificationWarning))
        return {"violating_slutsky": violating, "outside_budget": infeasible}, (*self.notes, *notes)


def densities(surplus: Surplus, population: Population) -> xr.DataArray:
    """Weighted histograms, smoothed by a normal kernel of Silverman's width."""
    from scipy.ndimage import gaussian_filter1d

    groups = surplus.row_weights(np.ones(len(surplus.sample.rows.units)))
    found = [surplus.values(population, each) for each in HETEROGENEITY]
    values, mass = found[0]
    ends = distribution.describe(values, np.outer(sum(groups), mass), [0.005, 0.25, 0.75, 0.98])[2:]
    width = 0.9 * ((ends[2] - ends[1]) / 1.34 or 1.0) * len(values) ** -0.2
    edges = np.linspace(ends[0] - 4 * width, ends[3] + 4 * width, 401)
    step = edges[1] - edges[0]
    counts = [
        np.histogram(v, edges, weights=np.outer(w, m) / w.sum())[0]
        for w in groups
        for v, m in found
    ]
    curves = gaussian_filter1d(np.array(counts) / step, width / step, mode="constant")
    template = surplus.template["effect"].isel(statistic=0, drop=True)
    coords = {**template.coords, "value": edges[:-1] + step / 2 + surplus._offset}
    attrs = {"description": surplus.description}
    return xr.DataArray(
        curves.reshape(*template.shape, -1), coords, (*template.dims, "value"), "density", attrs
    )
