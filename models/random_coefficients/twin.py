"""The mixture's types, the relabelling of its draws, and data drawn from it."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from ...data.errors import OptionError
from ...inference.families.story import Simulation
from ...inference.labelled.flat import DRAWS
from ...inference.labelled.parameters import Coords, Given, Layout, given_arrays, labelled
from ...inference.posteriors.chosen_priors import usual_size
from ...inference.posteriors.priors import Fixed, Prior
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .sample import Population, Sample

CONCENTRATION = 3.0
"""Of the Dirichlet prior on the masses. Above one, it keeps types from vanishing."""
USUAL_SPREAD = 0.7
"""The scale of the default prior on a type's spread, in residual standard deviations."""
NARROWEST = 0.15
"""The least standard deviation of a type's level, over that scale."""


def layout_of(sample: Sample, types: int) -> Layout:
    terms = sample.design.terms
    kinds = {"type": np.arange(1, types + 1)}
    axes = {"axis": terms}
    pairs = [
        f"{terms[a]} with {terms[b]}" for a, b in zip(*np.tril_indices(len(terms), -1), strict=True)
    ]
    coords: dict[str, Coords] = {
        "centre": kinds | axes,
        "spread": kinds | axes,
        "tilt": {**kinds, "pair": pairs},
    }
    return coords | (
        {"shifting": {"shifter": sample.shifter_names, **axes}} if sample.shifter_names else {}
    )


def shapes_for(sample: Sample, types: int) -> dict[str, tuple[int, ...]]:
    return {
        name: tuple(map(len, coords.values())) for name, coords in layout_of(sample, types).items()
    }


def variance_floor(sample: Sample, chosen: Mapping[str, Prior]) -> float:
    """The least variance of a type's level. Real data have rows that lie exactly on one line, as
    when a good is the whole budget, and a type without spread would make their likelihood
    infinite. The residuals set it, and a prior can only lower it."""
    return min((NARROWEST * (USUAL_SPREAD * sample.scale)) ** 2, _highest_floor(chosen))


def _highest_floor(chosen: Mapping[str, Prior]) -> float:
    """Simulations use it, so that no data that they make can put the floor above the truth."""
    return (NARROWEST * usual_size(chosen["spread"])) ** 2


def add_mass(types: int) -> Tensor:
    """To the PyMC model that is being built."""
    pm = imports.pymc()
    if types == 1:
        return Fixed(1.0).to_pymc("mass", ("type",))
    return pm.Dirichlet("mass", np.full(types, CONCENTRATION), dims="type")


def covariance_roots(value: Mapping[str, Tensor], terms: int) -> Tensor:
    """Each type's, in PyTensor: ``spread`` on the diagonal and ``tilt`` below."""
    below = np.zeros((terms * (terms - 1) // 2, terms, terms))
    below[(np.arange(len(below)), *np.tril_indices(terms, -1))] = 1
    diagonal = value["spread"][:, :, None] * np.eye(terms)
    return diagonal + imports.tensor().tensordot(value["tilt"], below, 1)


def with_priors(population: Population, floor: float) -> dict[str, np.ndarray]:
    """Undo ``_population``. The covariance may be singular but for rounding, which NumPy's own
    Cholesky factor refuses."""
    terms = population.centre.shape[-1]
    left = population.covariance - floor * np.diag(np.eye(terms)[0])
    least = 1e-16 * np.trace(population.covariance, axis1=-2, axis2=-1)
    root = np.zeros(left.shape)
    for n in range(terms):
        spread = np.sqrt(np.maximum(left[..., n, n], least))
        root[..., n:, n] = left[..., n:, n] / spread[..., None]
        root[..., n, n] = spread
        left = left - root[..., :, n, None] * root[..., None, :, n]
    return {
        "centre": population.centre,
        "spread": np.einsum("...jj->...j", root),
        "tilt": root[(..., *np.tril_indices(terms, -1))],
        "mass": population.mass,
        "shifting": population.shift,
    }


def _population(values: Mapping[str, np.ndarray], floor: float) -> Population:
    """From the parameters that have priors; they may have leading axes of draws."""
    centre = values["centre"]
    terms = centre.shape[-1]
    root = values["spread"][..., None] * np.eye(terms)
    root[(..., *np.tril_indices(terms, -1))] = values["tilt"]
    shift = values.get("shifting", np.empty((*centre.shape[:-2], 0, terms)))
    return Population(
        centre, values["mass"], root @ root.mT + floor * np.diag(np.eye(terms)[0]), shift
    )


def relabelled(sample: Sample, chosen: Mapping[str, Prior], raw: xr.Dataset) -> xr.Dataset:
    """Match each draw's types to their average, until that settles, and order them by slope."""
    population = _population(
        {str(name): np.concatenate(each.values) for name, each in raw.items()},
        variance_floor(sample, chosen),
    )
    features = np.concatenate(
        [population.centre, population.roots().reshape(*population.mass.shape, -1)], -1
    )
    pivot = features[-1]
    every = np.arange(len(features))[:, None]
    for _ in range(5):
        apart = np.sum((pivot[None, :, None] - features[:, None]) ** 2, axis=-1)
        order = np.array([linear_sum_assignment(each)[1] for each in apart])
        pivot = features[every, order].mean(axis=0)
    order = order[:, np.argsort(pivot[:, : len(sample.basis)] @ sample.basis[1])]
    centre, mass, covariance = (part[every, order] for part in population[:3])
    ordered = Population(centre, mass, covariance, population.shift)
    sizes = [raw.sizes[dim] for dim in DRAWS]
    arrays = {name: x.reshape(*sizes, *x.shape[1:]) for name, x in sample.reported(ordered).items()}
    return labelled(arrays, sample.layout(order.shape[1]), DRAWS)


def populations(sample: Sample, draws: xr.Dataset) -> Population:
    """With one leading axis for all the draws."""
    return sample.whitened({name: np.concatenate(each.values) for name, each in draws.items()})


def simulate(
    sample: Sample, types: int, given: Given, chosen: Mapping[str, Prior], rng: np.random.Generator
) -> Simulation:
    values = {
        name: prior.draw(rng, shapes_for(sample, types)[name]) for name, prior in chosen.items()
    }
    values["mass"] = rng.dirichlet(np.full(types, CONCENTRATION))
    drawn = sample.reported(_population(values, _highest_floor(chosen)))
    layout = sample.layout(types)
    arrays = drawn | given_arrays(
        given, {n: layout[n] for n in drawn if n not in ("coef", "sd")}, ("coef", "sd")
    )
    population = sample.whitened(arrays)
    if population.mass.min() < 0 or abs(population.mass.sum() - 1) > 1e-6:
        raise OptionError("The masses must not be negative, and must add up to one.")
    if not np.allclose(
        population.roots() @ population.roots(),
        population.covariance,
        atol=1e-9 * np.abs(population.covariance).max(),
    ):
        raise OptionError("Each type's covariance must be symmetric and positive semidefinite.")
    kind = rng.choice(types, len(sample.rows), p=population.mass / population.mass.sum())
    cloud = np.einsum(
        "ijk,ik->ij", population.roots()[kind], rng.standard_normal(sample.regressors.shape)
    )
    coef = population.centre[kind] + cloud + sample.shifters @ population.shift
    data = sample.design.with_outcome(np.sum(sample.regressors * coef, axis=1))
    return Simulation(data, labelled(sample.reported(population), layout))


def log_likelihood(sample: Sample, draws: Population, units: slice) -> np.ndarray:
    """(units, draws). Each of a unit's rows is a consumer drawn anew."""
    starts = sample.rows.starts[units]
    rows = slice(starts[0], starts[-1] + sample.rows.counts[units][-1])
    regressors = sample.regressors[rows]
    shifted = (
        sample.features[rows, regressors.shape[1] :] @ draws.shift.reshape(len(draws.mass), -1).T
    )
    gap = (sample.outcome[rows, None] - shifted)[..., None] - np.tensordot(
        regressors, draws.centre, (1, 2)
    )
    variance = np.einsum("ij,dkjl,il->idk", regressors, draws.covariance, regressors, optimize=True)
    by_type = np.log(draws.mass) - 0.5 * (np.log(2 * np.pi * variance) + gap**2 / variance)
    return np.add.reduceat(logsumexp(by_type, axis=-1), starts - starts[0])


def predictive_statistics(sample: Sample) -> dict[str, float]:
    """The shape of the residuals, and how their size moves with each regressor."""
    residual = sample.first_stage()[1]
    standard = residual / residual.std()
    found = {
        "residual sd": residual.std(),
        "skewness": np.mean(standard**3),
        "kurtosis": np.mean(standard**4),
    }
    for term, column in list(zip(sample.design.terms, sample.design.matrix.T, strict=True))[1:]:
        found[f"size of residual against {term}"] = np.corrcoef(np.abs(standard), column)[0, 1]
    return {name: float(value) for name, value in found.items()}
