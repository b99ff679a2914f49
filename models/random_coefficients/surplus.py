"""Effects over consumers: every type faces every row's price and income."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import ndtri

from ...data.errors import DataError, IdentificationError, OptionError, listed
from ...data.notes import AgainstTheory, Note
from ...inference.results.record import Effect
from ..welfare import distribution
from ..welfare.alike import unlike_groups
from ..welfare.demand import Demand
from ..welfare.effects import Distribution, PriceChange
from ..welfare.following import follow
from ..welfare.measures import Measure, describe_change, measure, warnings_about
from ..welfare.subgroups import grouping, survey
from .sample import Population, Sample

HETEROGENEITY = ("unobserved", "observed only", "average consumer")
LEAST_POINTS = 4096


class Surplus:
    """An effect as a function of the population, and of a weight for each unit.

    That weight multiplies the ``survey_weights``, which are by default the sample's.
    """

    def __init__(
        self, sample: Sample, effect: Effect, survey_weights: np.ndarray | None = None
    ) -> None:
        self.sample = sample
        self._weights = sample.rows.weights if survey_weights is None else survey_weights
        self.demand = None
        self.quantiles = effect.quantiles if isinstance(effect, Distribution) else None
        inner = effect.of if isinstance(effect, Distribution) else effect
        design = sample.design
        self._value: Callable[[np.ndarray], np.ndarray]
        self._scale = np.ones(len(sample.rows))
        self.offset = 0.0
        self._through_shifters: np.ndarray | None = None
        if inner is None:
            raise OptionError(
                "Say what is distributed: hx.Distribution(hx.EquivalentVariation(...))."
            )
        if isinstance(inner, PriceChange):
            if inner.income_effect != 0:
                raise OptionError("This family estimates each type's income effect: leave it out.")
            design.rows.require_unchanged()
            logged = (inner.price_logged, inner.expenditure_logged)
            demand = Demand(
                design, inner.price, inner.expenditure, inner.outcome, inner.role, logged
            )
            self.demand = demand
            self._value = lambda coef: demand.welfare(inner, coef)
            self._new_price = demand.new_price(inner)
            price = demand.price_variable.level_name
            income = demand.income_column
            words = describe_change(
                inner, design, price, demand.kind, income or demand.price_column
            )
            self.description = (
                f"{words}; exact, with "
                f"{f'{income} as income' if demand.has_income_effect else 'no income effect'}."
                f"{demand.words}"
            )
            self.notes = demand.notes + warnings_about(
                inner, design, price, demand.price[:, 0], self._new_price[:, 0]
            )
            by_row = _rough_measure(demand)
        else:
            by_row = measure(inner, design)
            loading = np.zeros_like(design.matrix)
            loading[:, by_row.positions] = by_row.shift[0]
            self._value = lambda coef: np.einsum("ij,ikj->ik", loading, coef)
            self._scale = self._scale * by_row.scale
            self.offset = by_row.offset
            self.description = by_row.description
            self.notes = by_row.notes
            if design.extra:
                self._follow_shifters(by_row)
            if self.quantiles is not None and np.ndim(by_row.scale):
                raise IdentificationError("The distribution of an elasticity needs a log outcome.")
        self._by = getattr(inner, "by", None)
        self._survey = [survey(sample.rows, self._by)]
        self.groups = grouping(self._by, self._survey, self._weights)
        self._require_weight_in_each_group()
        self.description = f"{self.description} {self.groups.description}".strip()
        remedy = "Add it to shifters=, or fit each group apart."
        self.notes += unlike_groups(design, by_row, self.groups, "nothing", _terms(sample), remedy)
        coords = {"group": self.groups.labels} if self.groups.labels else {}
        if self.quantiles is not None:
            coords |= {
                "heterogeneity": list(HETEROGENEITY),
                "statistic": distribution.statistic_labels(self.quantiles),
            }
        self.template = xr.Dataset(
            {"effect": (list(coords), np.zeros([len(x) for x in coords.values()]))}, coords
        )

    def _require_weight_in_each_group(self) -> None:
        labels = self.groups.labels or []
        totals = np.bincount(self._codes, self._weights[self.sample.rows.unit], len(labels))
        if empty := [name for name, total in zip(labels, totals, strict=False) if not total]:
            raise DataError(f"Every weight is zero in the subgroup {listed(empty)}.")

    def _follow_shifters(self, by_row: Measure) -> None:
        """When the variable shifts the coefficients too, that is part of its effect."""
        design = self.sample.design
        assert design.extra is not None
        columns = list(by_row.changes[0][1])
        shifters = follow(design, columns, design.extra)
        self.notes += shifters.notes
        if not shifters.positions:
            return
        regressors = follow(design, columns)
        observed = design.extra.evaluate()
        total = np.zeros((*observed.shape, len(design.terms)))
        for weight, changed in by_row.changes:
            terms = design.matrix.copy()
            terms[:, regressors.positions] = regressors.rebuild(changed)
            step = shifters.rebuild(changed) - observed[:, shifters.positions]
            total[:, shifters.positions] += weight * step[:, :, None] * terms[:, None, :]
        self._through_shifters = total[:, 1:] @ self.sample.basis
        self.description += f" The shifters that depend on {listed(columns)} move too."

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
        centre = population.centre
        mass = population.mass
        rows = len(self.sample.rows)
        if heterogeneity != "unobserved":
            centre = (mass @ centre)[None]
            mass = np.ones(1)
        elif population.covariance.any():
            clouds = centre[:, None, None] + self._normals @ population.roots()[:, None]
            centre = clouds.swapaxes(0, 1).reshape(rows, -1, centre.shape[1])
            mass = np.repeat(mass, self._normals.shape[1]) / self._normals.shape[1]
        shifted = self.sample.shifters @ population.shift
        if heterogeneity == "average consumer":
            shifted = np.zeros_like(shifted)
        return (centre + shifted[:, None]) @ self.sample.basis.T, mass

    def values(
        self, population: Population, heterogeneity: str = "unobserved"
    ) -> tuple[np.ndarray, np.ndarray]:
        coef, mass = self.consumers(population, heterogeneity)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._value(coef)
        if self._through_shifters is not None:
            values = values + np.tensordot(self._through_shifters, population.shift)[:, None]
        return values, mass

    def row_weights(self, weights: np.ndarray) -> list[np.ndarray]:
        """For each group. Every unit counts once, however many rows it has."""
        rows = self.sample.rows
        weights = weights * self._weights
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
            return np.array([w @ means / (w @ self._scale or np.nan) for w in groups]) + self.offset
        found = [self.values(population, each) for each in HETEROGENEITY]
        lacking = np.full(len(self.quantiles) + 2, np.nan)
        return np.concatenate(
            [
                distribution.describe(v + self.offset, np.outer(w, mass), self.quantiles)
                if w.any()
                else lacking
                for w in groups
                for v, mass in found
            ]
        )

    def own_influence(self, population: Population) -> np.ndarray:
        """(rows, values): through the row's own prices and income, with the population fixed. A
        unit's rows add up to its influence values."""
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
        by_row *= len(rows.units)
        weights = self._weights[:, None]
        edges = weights * self.groups.moving_edges(np.add.reduceat(by_row, rows.starts) / weights)
        return by_row + (edges / rows.counts[:, None])[rows.unit]

    def warnings(self, population: Population) -> tuple[dict[str, float], tuple[Note, ...]]:
        """The mass of consumers for whom welfare has no meaning."""
        if self.demand is None:
            return {}, self.notes
        coef, mass = self.consumers(population, "unobserved")
        weights = self._weights[self.sample.rows.unit]

        def mass_of(chosen: np.ndarray) -> float:
            return float(np.average(chosen @ mass, weights=weights))

        violating = mass_of(self.demand.slutsky(coef) > 1e-9)
        message = (
            f"{violating:.1%} of consumers violate Slutsky's condition, so their deadweight loss "
            "may be negative. fit(slutsky=...) imposes it on the types."
        )
        notes: list[Note] = []
        if violating >= 0.01:
            notes.append(AgainstTheory(message))
        elif violating > 0:
            notes.append(Note(message))
        share = self.demand.budget_share(coef)
        choked = self.demand.quantity(coef, self._new_price, self.demand.income) < 0
        if (leaving := mass_of(choked)) > 0:
            notes.append(Note(f"Demand stops at zero for {leaving:.2%} of consumers."))
        impossible = (share > 1) | (share < 0)
        size = np.abs(self.values(population)[0]) * np.outer(weights, mass)
        infeasible = mass_of(impossible)
        part = size[impossible].sum() / (size.sum() or 1)
        if part >= 0.01:
            message = (
                f"{infeasible:.2%} of consumers would spend more than their income, or less than "
                f"nothing, and they make up {part:.0%} of this effect. "
                "Trust the quantiles, not the "
                "mean; or fit with affordable=True."
            )
            notes.append(AgainstTheory(message))
        return {"violating_slutsky": violating, "outside_budget": infeasible}, (*self.notes, *notes)


def _rough_measure(demand: Demand) -> Measure:
    """What exact welfare needs of demand, to first order: its level and its slope in the price."""
    slopes = demand.price_derivative
    positions = [int(place) for place in np.flatnonzero(slopes.any(axis=0))]
    return Measure(np.ones((1, len(slopes))), positions, slopes[:, positions][None], "", tuple)


def _terms(sample: Sample) -> np.ndarray:
    """The formula's terms, and their interactions with the shifters."""
    return np.hstack([sample.design.matrix, sample.features[:, len(sample.design.terms) :]])


def densities(surplus: Surplus, population: Population) -> xr.DataArray:
    """Weighted histograms, smoothed by a normal kernel of Silverman's width."""
    from scipy.ndimage import gaussian_filter1d

    groups = surplus.row_weights(np.ones(len(surplus.sample.rows.units)))
    found = [surplus.values(population, each) for each in HETEROGENEITY]
    values, mass = found[0]
    ends = distribution.describe(values, np.outer(sum(groups), mass), [0.005, 0.25, 0.75, 0.98])[2:]
    count = distribution.effective_count(surplus.sample.weights)
    width = 0.9 * ((ends[2] - ends[1]) / 1.34 or 1.0) * count**-0.2
    edges = np.linspace(ends[0] - 4 * width, ends[3] + 4 * width, 401)
    step = edges[1] - edges[0]
    counts = [
        np.histogram(v, edges, weights=np.outer(w, m) / w.sum())[0]
        for w in groups
        for v, m in found
    ]
    curves = gaussian_filter1d(np.array(counts) / step, width / step, mode="constant")
    template = surplus.template["effect"].isel(statistic=0, drop=True)
    coords = {**template.coords, "value": edges[:-1] + step / 2 + surplus.offset}
    attrs = {"description": surplus.description}
    return xr.DataArray(
        curves.reshape(*template.shape, -1), coords, (*template.dims, "value"), "density", attrs
    )
