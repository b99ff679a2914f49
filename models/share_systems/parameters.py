"""The story's coefficients and covariance in PyMC, and its likelihood on sums of squares."""

from collections.abc import Mapping

import numpy as np

from ...inference.posteriors.chosen_priors import coords_of
from ...inference.posteriors.priors import Normal, Prior
from ...inference.posteriors.pymc_priors import FromPyMC
from ...inference.running import imports
from ...inference.running.imports import Tensor
from .twin import Twin


def new_model(twin: Twin) -> imports.Model:
    contrasts = np.arange(len(twin.contrasts))
    coords = {"contrast": contrasts, "other_contrast": contrasts}
    coords["direction"] = np.arange(twin.basis.shape[-1])
    return imports.pymc().Model(coords=coords_of(twin.layout) | coords)


def add_coefficients(twin: Twin, priors: Mapping[str, Prior], **start: np.ndarray) -> Tensor:
    """The table (goods, regressors) of the standard regressors. It moves only in the ``free``
    directions that keep the restrictions, along which the priors make a multivariate normal."""
    pm = imports.pymc()
    system = twin.system
    others = {
        x: each for x, each in priors.items() if x != "noise_sd" and not isinstance(each, Normal)
    }
    normals = {name: _nearest_normal(prior) for name, prior in others.items()}
    precision, pull = twin.prior_precision({**priors, **normals})
    covariance = np.linalg.inv(precision)
    root = np.linalg.cholesky((covariance + covariance.T) / 2)
    free = pm.MvNormal("free", covariance @ pull, chol=root, dims="direction", **start)
    moved = twin.basis.reshape(-1, len(pull)) @ free
    table = system.origin + moved.reshape(system.origin.shape)
    value = system.parts(table @ system.raw(np.eye(len(system.centre))))
    value["mean_share"] = table[:, 0]
    for name, part in value.items():
        dims = tuple(twin.layout.get(name, ["good"]))
        value[name] = pm.Deterministic(name, part, dims=dims)
    named = [value["mean_share"][:, None], value["gamma"]]
    named += [value["beta"][:, None]] if system.aids else []
    named += [value["shift"]] if system.shifters else []
    # The same table again, so that setting one of its named parts reaches the shares.
    table = pm.math.concatenate(named, axis=1) * system.scale
    for name, prior in others.items():
        assert isinstance(prior, FromPyMC)
        stand_in = pm.Normal.dist(**normals[name].parameters())
        odds = pm.logp(prior.variable(), value[name]).sum() - pm.logp(stand_in, value[name]).sum()
        pm.Potential(f"{name}_prior", odds)
    if twin.concave:
        pm.Potential("concavity", pm.math.switch(_largest_root(twin, table) <= 0, 0.0, -np.inf))
    return table


def _nearest_normal(prior: Prior) -> Normal:
    """By quartiles, since the prior may have no moments. A Potential then corrects for it."""
    shape = prior.shape if isinstance(prior, FromPyMC) else ()
    drawn = prior.draw(np.random.default_rng(0), (1000, *shape))
    low, middle, high = np.quantile(drawn, [0.25, 0.5, 0.75], axis=0)
    return Normal(middle, (high - low) / 1.349)


def _largest_root(twin: Twin, table: Tensor) -> Tensor:
    """Of the Slutsky matrix at the mean of the regressors."""
    pt = imports.tensor()
    system = twin.system
    parts = system.parts(table)
    shares = table[:, 0]
    matrix = parts["gamma"] + pt.outer(shares, shares) - shares * np.eye(len(system.goods))
    if system.aids and not system.stone:
        matrix += pt.outer(parts["beta"], shares - system.weights)
    through = table @ system.mean_through_shifters
    matrix += through[:, :-1] + pt.outer(through[:, -1], shares)
    return pt.linalg.eigh(twin.contrasts @ (matrix + matrix.T) @ twin.contrasts.T)[0].max()


def add_precision(twin: Twin, priors: Mapping[str, Prior]) -> tuple[Tensor, Tensor]:
    """Of the errors' contrasts, and its triangular root: a Wishart, by Bartlett's decomposition."""
    pm = imports.pymc()
    size = len(twin.contrasts)
    square = ("contrast", "other_contrast")
    sd = priors["noise_sd"].to_pymc("noise_sd")
    diagonal = pm.ChiSquared("bartlett_diagonal", twin.freedom - np.arange(size), dims="contrast")
    below = pm.Normal("bartlett", dims=square) * np.tri(size, k=-1)
    root = (pm.math.sqrt(diagonal) * np.eye(size) + below) / sd
    return pm.Deterministic("precision", root @ root.T, dims=square), root


def collapsed_model(twin: Twin, priors: Mapping[str, Prior]) -> imports.Model:
    pt = imports.tensor()
    system = twin.system
    with new_model(twin) as model:
        # Equal shares that ignore prices are concave.
        table = add_coefficients(twin, priors, initval=np.zeros(twin.basis.shape[-1]))
        precision, root = add_precision(twin, priors)
        weights = twin.contrasts @ pt.concatenate([-table, np.eye(len(system.goods))], axis=1)
        squares = weights @ (system.values.T @ system.values) @ weights.T
        volume = len(system.shares) * pt.log(pt.diagonal(root)).sum()
        imports.pymc().Potential("shares", volume - (precision * squares).sum() / 2)
    return model
