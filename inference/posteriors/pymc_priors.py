"""Any distribution of PyMC or PreliZ as a prior. It is held as a name and numbers, so that it can
be printed and saved."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import permutations
from typing import Any

import numpy as np

from ...data.errors import OptionError
from ..running import imports
from . import evaluating, priors
from .priors import Prior, as_tuples, in_short

_RESTATED: dict[str, Callable[..., dict[str, Any]]] = {
    "Gamma": lambda alpha, scale: {"alpha": alpha, "beta": 1 / scale},
    "ChiSquared": lambda alpha, scale: {"nu": 2 * alpha},
    "HalfNormal": lambda _, sigma: {"sigma": sigma},
    "Exponential": lambda scale: {"scale": scale},
}
"""The distributions whose graph holds other numbers than their arguments."""
_SPREADS = ("sigma", "scale", "b", "s")


@dataclass(frozen=True, repr=False)
class FromPyMC(Prior):
    """``pm.<distribution>.dist(**arguments)``. An argument may be another such prior."""

    distribution: str
    arguments: tuple[tuple[str, Any], ...]

    def __post_init__(self) -> None:
        """PyMC has checked the numbers."""

    def __repr__(self) -> str:
        return str(self)

    def __str__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, Prior):
                return str(value)
            if _holds_priors(value):
                return f"[{', '.join(map(str, value))}]"
            return in_short(np.asarray(value))

        arguments = ", ".join(f"{name}={shown(value)}" for name, value in self.arguments)
        return f"{self.distribution}({arguments})"

    def parameters(self) -> dict[str, np.ndarray]:
        return {
            name: np.asarray(value, float)
            for name, value in self.arguments
            if not (isinstance(value, Prior) or _holds_priors(value))
        }

    def in_order(self, name: str, labels: Any) -> Prior:
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return self.draw(np.random.default_rng(0), ()).shape

    def variable(self, shape: tuple[int, ...] | None = None) -> imports.Tensor:
        """A random variable that belongs to no model."""
        return self._class().dist(**self._keywords(), shape=shape or None)

    def to_pymc(self, name: str, dims: tuple[str, ...] | None = None) -> imports.Tensor:
        return self._class()(name, **self._keywords(), dims=dims)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return evaluating.draw([self.variable(shape)], rng)[0]

    def log_density(self, x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return _log_density(self, np.ndim(x))(np.asarray(x, float))[0]

    def widened(self, factor: float) -> Prior:
        given = dict(self.arguments)
        numbers = self.parameters()
        changed: dict[str, Any] = {x: factor * numbers[x] for x in _SPREADS if x in numbers}
        if self.distribution in ("Cauchy", "HalfCauchy"):
            changed = {"beta": factor * numbers["beta"]}
        elif self.distribution in ("Gamma", "Beta"):  # about the same mean
            changed = {name: x / factor**2 for name, x in numbers.items()}
        elif self.distribution == "MvNormal":
            changed = {"cov": factor**2 * numbers["cov"]}
        elif self.distribution == "Truncated":
            changed = {"dist": given["dist"].widened(factor)}
        if not changed:
            raise OptionError(f"{self} has no spread to widen. Name the alternatives yourself.")
        return _of(self.distribution, given | changed)

    def _class(self) -> Any:
        found = _classes().get(self.distribution)  # the name may come from a file
        if found is None:
            raise OptionError(f"The installed PyMC has no distribution {self.distribution!r}.")
        return found

    def _keywords(self) -> dict[str, Any]:
        keywords: dict[str, Any] = {}
        for name, value in self.arguments:
            if isinstance(value, FromPyMC):
                keywords[name] = value.variable()
            elif _holds_priors(value):
                keywords[name] = [each.variable() for each in value]
            else:
                keywords[name] = np.asarray(value, float)
        return keywords


def as_prior(given: Any) -> Prior | None:
    """From ``pm.X.dist(...)`` or a PreliZ distribution; None for anything else.

    One that Hicksian has too becomes Hicksian's own, which every fast sampler knows.
    """
    library = type(given).__module__.partition(".")[0]
    if library == "preliz":
        if not getattr(given, "is_frozen", False):
            raise OptionError(f"Give the PreliZ prior {type(given).__name__} its parameters.")
        given = given.to_pymc()
    elif library != "pytensor":
        return None
    found = _read(given)
    if found.distribution in priors.__all__:
        return getattr(priors, found.distribution)(**found.parameters())
    return found


def _holds_priors(value: Any) -> bool:
    return isinstance(value, tuple) and bool(value) and isinstance(value[0], Prior)


def _of(distribution: str, arguments: dict[str, Any]) -> FromPyMC:
    plain = {
        name: as_tuples(value.tolist()) if isinstance(value, np.ndarray | np.generic) else value
        for name, value in arguments.items()
    }
    return FromPyMC(distribution, tuple(plain.items()))


@lru_cache(maxsize=1)
def _classes() -> dict[str, Any]:
    module = imports.pymc().distributions
    found = {name: getattr(module, name) for name in module.__all__}
    return {name: x for name, x in found.items() if isinstance(getattr(x, "rv_type", None), type)}


@lru_cache(maxsize=64)
def _log_density(prior: FromPyMC, dimensions: int) -> Callable[..., list[np.ndarray]]:
    point = imports.tensor().tensor(dtype="float64", shape=(None,) * dimensions)
    return evaluating.function([point], [imports.pymc().logp(prior.variable(), point)])


def _read(variable: imports.Tensor) -> FromPyMC:
    """The arguments are found by trial, and kept only if they give back the same density."""
    if not evaluating.is_random(variable):
        raise OptionError("A prior from PyMC is one distribution, such as pm.Gamma.dist(2, 20).")
    if not variable.dtype.startswith("float"):
        raise OptionError("A prior must be a continuous distribution.")
    pm = imports.pymc()
    for candidate in _candidates(variable):
        with suppress(TypeError, ValueError, NotImplementedError), np.errstate(all="ignore"):
            if candidate.distribution == "Flat":
                return candidate
            rng = np.random.default_rng(0)
            points = np.array([evaluating.draw([variable], rng)[0] for _ in range(2)])
            ours, theirs = evaluating.values(
                [pm.logp(candidate.variable(), points), pm.logp(variable, points)]
            )
            if np.allclose(ours, theirs, rtol=1e-6):
                return candidate
    raise OptionError(
        f"Hicksian cannot hold the prior {variable.owner.op}. Use a standard distribution, or "
        "write the model yourself for hx.Custom."
    )


def _candidates(variable: imports.Tensor) -> Iterator[FromPyMC]:
    node = variable.owner
    classes = _classes()
    names = [name for name, x in classes.items() if isinstance(node.op, x.rv_type)]
    for name in sorted(names, key=lambda name: (name not in _RESTATED, name != "Gamma", name)):
        if name == "Truncated":
            *inputs, lower, upper = node.inputs
            inner = node.op.base_rv_op.make_node(*inputs).default_output()
            bounds = {"lower": _numbers(lower), "upper": _numbers(upper)}
            yield _of(name, {"dist": _read(inner), **bounds})
        elif name == "Mixture":
            weights, *parts = node.op.dist_params(node)
            read = tuple(map(_read, parts))
            yield _of(name, {"w": _numbers(weights), "comp_dists": read})
        elif name in _RESTATED:
            yield _of(name, _RESTATED[name](*map(_numbers, node.op.dist_params(node))))
        else:
            numbers = [_numbers(each) for each in node.op.dist_params(node)]
            taken = inspect.signature(classes[name].dist).parameters
            keywords = [x for x in taken if x not in ("args", "kwargs")]
            for chosen in permutations(keywords, len(numbers)):
                yield _of(name, dict(zip(chosen, numbers, strict=True)))


def _numbers(parameter: imports.Tensor) -> np.ndarray:
    if any(map(evaluating.is_random, evaluating.ancestors([parameter]))):
        raise OptionError(
            "A prior's parameters must be numbers. For a hierarchy of your own, use hx.Custom."
        )
    values = np.asarray(evaluating.values([parameter])[0], float)
    while values.shape[:1] == (1,):  # PyMC adds these axes to broadcast
        values = values[0]
    return values
