"""The user's priors in place of the defaults, and priors as the variables of a PyMC model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.errors import OptionError, is_number, listed, require_choice
from ..labelled.parameters import Layout
from ..running import imports
from .priors import FOR_LOCATIONS, FOR_SCALES, Fixed, Flat, HalfNormal, Normal, Prior, Priors
from .pymc_priors import FromPyMC, as_prior


def replace_priors(
    defaults: Mapping[str, Prior], given: Priors, layout: Layout, proper: bool = False
) -> dict[str, Prior]:
    """The defaults, with the user's priors in their place. With ``proper`` none may be flat."""
    if given is not None and not isinstance(given, Mapping):
        raise OptionError(f"priors must be a dictionary with keys among {listed(defaults)}.")
    chosen = dict(defaults)
    for name, value in (given or {}).items():
        require_choice("prior", name, defaults)
        prior = value if isinstance(value, Prior) else as_prior(value)
        if is_number(value):
            prior = Fixed(value)
        if prior is None or not _suits(defaults[name], prior, proper):
            raise _unsuited(name, defaults[name], prior or value, proper)
        axes = layout.get(name, {})
        prior = prior.in_order(name, axes)
        if isinstance(prior, Fixed) and np.min(prior.value) <= 0:
            raise OptionError(f"{name} is a scale, so it must be positive.")
        _require_shape(name, prior, tuple(map(len, axes.values())))
        chosen[name] = prior
    return chosen


def is_positive(prior: Prior) -> bool:
    """Whether it has no mass below zero."""
    if not isinstance(prior, FromPyMC):
        return isinstance(prior, FOR_SCALES)
    drawn = prior.draw(np.random.default_rng(0), (200, *prior.shape))
    return bool(drawn.min() >= 0 and not np.any(prior.log_density(-1e-9 * drawn) > -np.inf))


def is_plain_scale(prior: Prior) -> bool:
    """Whether it is one smooth density on all positive numbers, as grids and random walks need."""
    if not isinstance(prior, FromPyMC):
        return isinstance(prior, FOR_SCALES)
    if prior.shape or prior.distribution == "Mixture":
        return False
    far_out = usual_size(prior) * np.array([1e-6, 1e6])
    return bool(np.isfinite(prior.log_density(far_out)).all())


def _suits(default: Prior, prior: Prior, proper: bool) -> bool:
    if prior == default:
        return True
    if is_positive(default):
        return is_positive(prior)
    return not isinstance(prior, (Fixed, Flat) if proper else Fixed)


def _unsuited(name: str, default: Prior, given: object, proper: bool) -> OptionError:
    sorts: tuple[type, ...] = (Normal,) if proper else FOR_LOCATIONS
    others = "a distribution"
    if is_positive(default):
        sorts = FOR_SCALES
        others = "a positive distribution"
    return OptionError(
        f"The prior for {name} must be one of {listed(f'hx.priors.{x.__name__}' for x in sorts)}, "
        f"or {others} from PreliZ or pm.X.dist(), not {given!r}."
    )


def _require_shape(name: str, prior: Prior, shape: tuple[int, ...]) -> None:
    given = [array.shape for array in prior.parameters().values()]
    for found in [prior.shape] if isinstance(prior, FromPyMC) else given:
        if found not in ((), shape):
            raise OptionError(
                f"The prior for {name} needs one number or shape {shape}, not shape {found}."
            )


def usual_size(prior: Prior) -> float:
    """Of a scale: the ``sigma`` of a HalfNormal, and the same quantile of any other prior."""
    if isinstance(prior, HalfNormal):
        return float(np.mean(prior.sigma))
    shape = np.broadcast_shapes(*(each.shape for each in prior.parameters().values()))
    return float(np.quantile(prior.draw(np.random.default_rng(0), (1000, *shape)), 0.6827))


def coords_of(layout: Layout) -> dict[str, Any]:
    return {dim: labels for each in layout.values() for dim, labels in each.items()}


def parameters(priors: Mapping[str, Prior], layout: Layout) -> dict[str, imports.Tensor]:
    """Add a variable for each prior to the PyMC model that is being built."""
    return {
        name: prior.to_pymc(name, tuple(layout.get(name, ())) or None)
        for name, prior in priors.items()
    }


def scored_parameters(priors: Mapping[str, Prior], layout: Layout) -> dict[str, imports.Tensor]:
    """As ``parameters``, with the ``{name}_standard`` that ``standard_parameters`` has too."""
    value = parameters(priors, layout)
    for name, prior in priors.items():
        if isinstance(prior, Normal | HalfNormal):
            numbers = prior.parameters()
            score = (value[name] - numbers.get("mu", 0.0)) / numbers["sigma"]
            dims = tuple(layout.get(name, ())) or None
            imports.pymc().Deterministic(f"{name}_standard", score, dims=dims)
    return value


def standard_parameters(priors: Mapping[str, Prior], layout: Layout) -> dict[str, imports.Tensor]:
    """As ``parameters``, with each Normal or HalfNormal a standard one moved and stretched.

    Its numbers are data, so one compiled model serves every sample and every such prior.
    """
    pm = imports.pymc()
    value = {}
    for name, prior in priors.items():
        axes = layout.get(name, {})
        dims = tuple(axes) or None
        if not isinstance(prior, Normal | HalfNormal):
            value[name] = prior.to_pymc(name, dims)
            continue
        shape = tuple(map(len, axes.values()))
        numbers = {
            key: pm.Data(f"{name}_{key}", np.full(shape, given))
            for key, given in prior.parameters().items()
        }
        standard = getattr(pm, type(prior).__name__)(f"{name}_standard", sigma=1.0, dims=dims)
        stretched = numbers.get("mu", 0.0) + numbers["sigma"] * standard
        value[name] = pm.Deterministic(name, stretched, dims=dims)
    return value
