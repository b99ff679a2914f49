"""What a result leaves out, drawn given what it holds; and each variety's likelihood."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from scipy.special import logsumexp

from ...inference.posteriors.chains import conditional_draws
from ...inference.posteriors.priors import Prior
from .twin import SIDES, Twin

Arrays = dict[str, np.ndarray]
_EFFECTS = np.linspace(-5, 5, 41)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(9)


def free_variables(
    twin: Twin, draws: Arrays, priors: Mapping[str, Prior], rng: np.random.Generator
) -> Arrays:
    """Of the PyMC model, with the draws along the first axis."""
    found = draws | twin.unnamed(draws)
    slope, inverse = twin.slopes(found)
    for side in SIDES:
        scale = found[f"{side}_scale"]
        found |= _hierarchy(side, scale, priors, rng)
        levels = []
        for number, part in enumerate(twin.categories):
            precision = np.exp(-2 * scale[:, part.varieties])
            if side == "demand":
                total = precision @ part.share + (precision * slope[:, part.varieties]) @ part.price
            else:
                total = precision @ part.price - inverse[:, [number]] * (precision @ part.share)
            variance = 1 / (precision @ part.seen)
            levels.append(rng.normal(-total * variance, np.sqrt(variance)))
        found[f"reference_{side}"] = np.hstack(levels)
    return found


def _hierarchy(
    side: str, scale: np.ndarray, priors: Mapping[str, Prior], rng: np.random.Generator
) -> Arrays:
    """The mean and the log sd of the varieties' log standard deviations, in turn."""
    names = f"log_{side}_sd", f"log_{side}_spread"
    count = scale.shape[1]
    mean = scale.mean(axis=1)
    variance = scale.var(axis=1)

    def log_density(centre: np.ndarray, log_spread: np.ndarray) -> np.ndarray:
        squares = (variance + (mean - centre) ** 2) * np.exp(-2 * log_spread)
        prior = priors[names[0]].log_density(centre) + priors[names[1]].log_density(log_spread)
        return prior - count * (log_spread + squares / 2)

    # A prior with bounds must hold the start.
    centre, log_spread = (np.full(len(mean), np.median(priors[x].draw(rng, (9,)))) for x in names)
    for _ in range(8):
        step = np.exp(log_spread) / np.sqrt(count)
        given_spread = partial(log_density, log_spread=log_spread)
        centre = conditional_draws(given_spread, centre, step, rng)
        log_spread = conditional_draws(partial(log_density, centre), log_spread, count**-0.5, rng)
    return dict(zip(names, (centre, log_spread), strict=True))


def log_likelihood(twin: Twin, value: Arrays, part: slice) -> np.ndarray:
    """(varieties, draws), for some of those with changes. Given the reference's shocks they are
    independent; their own scales, and any sigma of their own, are integrated out."""
    rows = twin.rows
    slope, inverse = twin.category_slopes(value)
    effects = _EFFECTS if twin.partial else np.zeros(1)
    log_weights = -(effects**2) / 2 - logsumexp(-(effects**2) / 2)
    spread = np.exp(np.outer(effects, value.get("sigma_spread", np.zeros(len(slope)))))
    found = []
    for variety in rows.informative[part]:
        own = slice(*np.searchsorted(rows.variety, [variety, variety + 1]))
        count = rows.counts[variety]
        b = spread * slope[:, rows.category[variety]]
        k = inverse[:, rows.category[variety]]
        price = rows.price[own]
        demand = rows.share[own] + value["reference_demand"][:, twin.cell[own]]
        supply = price - np.outer(k, rows.share[own]) + value["reference_supply"][:, twin.cell[own]]
        squares = np.vecdot(demand, demand) + b * (2 * demand @ price + b * (price @ price))
        of_demand = _over_scale(squares, count, value, "demand") + count * np.log1p(k * b)
        of_supply = _over_scale(np.vecdot(supply, supply), count, value, "supply")
        found.append(logsumexp(of_demand + log_weights[:, None], axis=0) + of_supply)
    return np.array(found)


def _over_scale(squares: np.ndarray, count: int, value: Arrays, side: str) -> np.ndarray:
    """The log density of so many normals whose log sd is itself normal, by Gauss-Hermite nodes
    around the peak."""
    centre = value[f"log_{side}_sd"]
    precision = np.exp(-2 * value[f"log_{side}_spread"])
    own = np.log(np.maximum(squares, 1e-300) / count) / 2
    peak = np.maximum(own, centre - count / precision)
    for _ in range(8):
        pull = squares * np.exp(-2 * peak)
        curvature = 2 * pull + precision
        peak = peak + np.clip((pull - count - precision * (peak - centre)) / curvature, -1, 1)
    nodes = peak[..., None] + _NODES / np.sqrt(curvature)[..., None]
    log_integrand = -count * nodes - squares[..., None] * np.exp(-2 * nodes) / 2
    log_integrand -= precision[:, None] * (nodes - centre[:, None]) ** 2 / 2
    total = logsumexp(log_integrand + _NODES**2 / 2 + np.log(_WEIGHTS), axis=-1)
    return total + np.log(precision / curvature) / 2 - (count + 1) * np.log(2 * np.pi) / 2
