"""The story: a mixture of normal coefficients, which integrate out.

    q_i ~ sum_k mass_k Normal(w_i'(centre_k + shift' x_i), w_i' F_k F_k' w_i)

Priors are on the whitened basis, where a coefficient is the change in the outcome for one standard
deviation of its regressor. F_k is lower triangular, with ``spread`` on its diagonal and
``tilt`` below.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment
from scipy.special import logsumexp

from ...data.errors import OptionError
from ...inference import imports
from ...inference.model import Simulation
from ...inference.parameters import given_arrays, labelled
from ...inference.priors import HalfNormal, Normal, Prior, Priors, replace_priors, standardised
from ...inference.result import DRAWS
from .sample import Population, Sample

GRAPH = {
    "type[consumer]": "mass",
    "coefficients[consumer]": "type[consumer], centre, spread, tilt, shifting?",
    "outcome*": "coefficients[consumer], regressors*",
}
CONCENTRATION = 3.0
"""Of the Dirichlet prior on the masses. Above one, it keeps types from vanishing."""
USUAL_SPREAD = 0.7
"""The scale of the default prior on a type's spread, in residual standard deviations."""
NARROWEST = 0.15
"""The least standard deviation of a type's level, over that scale."""


def _coords(sample: Sample, types: int) -> dict[str, dict[str, Any]]:
    terms = sample.design.terms
    kinds, axes = {"type": np.arange(1, types + 1)}, {"axis": terms}
    pairs = [
        f"{terms[a]} with {terms[b]}" for a, b in zip(*np.tril_indices(len(terms), -1), strict=True)
    ]
    coords: dict[str, Any] = {
        "centre": kinds | axes,
        "spread": kinds | axes,
        "tilt": {**kinds, "pair": pairs},
    }
    return coords | (
        {"shifting": {"shifter": sample.shifter_names, **axes}} if sample.shifter_names else {}
    )


def _shapes(sample: Sample, types: int) -> dict[str, tuple[int, ...]]:
    return {
        name: tuple(map(len, coords.values())) for name, coords in _coords(sample, types).items()
    }


def priors(sample: Sample, types: int, given: Priors) -> dict[str, Prior]:
    shapes, scale = _shapes(sample, types), sample.scale
    defaults: dict[str, Prior] = {
        "centre": Normal(
            np.broadcast_to(sample.first_stage()[0][0], shapes["centre"]), 1.5 * scale
        ),
        "spread": HalfNormal(USUAL_SPREAD * scale),
        "tilt": Normal(0.0, 0.35 * scale),
    }
    if sample.shifter_names:
        largest = sample.outcome.std() / sample.shifters.std(axis=0)
        defaults["shifting"] = Normal(0.0, np.broadcast_to(largest[:, None], shapes["shifting"]))
    return replace_priors(defaults, given, shapes, same_family=True, labels=_coords(sample, types))


def _floor(sample: Sample, chosen: Mapping[str, Prior]) -> float:
    """The least variance of a type's level. Real data have rows that lie exactly on one line, as
    when a good is the whole budget, and a type without spread would make their likelihood
    infinite. The residuals set it, and a prior can only lower it."""
    return min((NARROWEST * (USUAL_SPREAD * sample.scale)) ** 2, _highest_floor(chosen))


def _highest_floor(chosen: Mapping[str, Prior]) -> float:
    """Simulations use it, so that no data that they make can put the floor above the truth."""
    return float(NARROWEST * chosen["spread"].parameters()["sigma"].mean()) ** 2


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


def to_pymc(sample: Sample, types: int, chosen: Mapping[str, Prior]) -> Any:
    pt = imports.tensor()
    pm = imports.pymc()
    coords, terms = _coords(sample, types), sample.regressors.shape[1]
    with pm.Model(
        coords={dim: labels for each in coords.values() for dim, labels in each.items()}
    ) as model:
        value = {
            name: standardised(name, prior, tuple(coords[name])) for name, prior in chosen.items()
        }
        if types > 1:
            mass = pm.Dirichlet("mass", np.full(types, CONCENTRATION), dims="type")
        else:
            mass = pm.Deterministic("mass", pt.ones(1), dims="type")
        regressors, outcome = (
            pm.Data("regressors", sample.regressors),
            pm.Data("outcome", sample.outcome),
        )
        if sample.shifter_names:
            outcome = (
                outcome
                - pm.Data("interactions", sample.features[:, terms:]) @ value["shifting"].ravel()
            )
        below = np.zeros((terms * (terms - 1) // 2, terms, terms))
        below[(np.arange(len(below)), *np.tril_indices(terms, -1))] = 1
        root = value["spread"][:, :, None] * np.eye(terms) + pt.tensordot(value["tilt"], below, 1)
        covariance = (root[:, :, None, :] * root[:, None, :, :]).sum(axis=-1).reshape((types, -1))
        products = np.einsum("ij,ik->ijk", sample.regressors, sample.regressors).reshape(
            len(sample.rows), -1
        )
        # Types run along the first axis, so that the inner loops are the long ones.
        floor = pm.Data("floor", _floor(sample, chosen))
        variance = covariance @ pm.Data("products", products).T + floor
        gap = outcome - value["centre"] @ regressors.T
        by_type = pt.log(mass)[:, None] - 0.5 * (pt.log(2 * np.pi * variance) + gap**2 / variance)
        pm.Potential("likelihood", pt.logsumexp(by_type, axis=0).sum())
    return model


def relabelled(sample: Sample, chosen: Mapping[str, Prior], raw: xr.Dataset) -> xr.Dataset:
    """Match each draw's types to their average, until that settles, and order them by slope."""
    population = _population(
        {str(name): np.concatenate(each.values) for name, each in raw.items()},
        _floor(sample, chosen),
    )
    features = np.concatenate(
        [population.centre, population.roots().reshape(*population.mass.shape, -1)], -1
    )
    pivot, every = features[-1], np.arange(len(features))[:, None]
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
    sample: Sample, types: int, given: Any, chosen: Mapping[str, Prior], rng: np.random.Generator
) -> Simulation:
    values = {name: prior.draw(rng, _shapes(sample, types)[name]) for name, prior in chosen.items()}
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


def features(sample: Sample) -> dict[str, float]:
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
