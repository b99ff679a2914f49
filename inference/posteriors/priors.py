"""Priors, as values that can be printed, drawn from, put on a grid and handed to PyMC."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...data.errors import OptionError
from ..labelled.matching import ByLabel, Labels, by_label
from ..labelled.values import Value
from ..running import imports

__all__ = ["Exponential", "Fixed", "Flat", "HalfNormal", "InverseGamma", "LogNormal", "Normal"]

ORDINARY_SD = (1e-2, 1e3)
"""NUTS starts within one of a Normal's mean, which suits only standard deviations like these."""
Numbers = Any
"""One number, or one for each element of the parameter: in order, or under its label."""


class Prior(Value):
    """Fields are named as in the PyMC distribution of the same name."""

    def __post_init__(self) -> None:
        for name, given in list(vars(self).items()):
            if (with_labels := by_label(f"The {name} of a prior", given)) is not None:
                object.__setattr__(self, name, with_labels)
        for name, value in self.parameters().items():
            if not np.all(np.isfinite(value)) or (name not in ("mu", "value") and value.min() <= 0):
                wanted = "finite" if name in ("mu", "value") else "positive and finite"
                raise OptionError(f"The {name} of {type(self).__name__} must be {wanted}.")
            if not isinstance(getattr(self, name), ByLabel):
                object.__setattr__(self, name, as_tuples(value.tolist()))

    def parameters(self) -> dict[str, np.ndarray]:
        """The numbers that define the prior.

        Returns
        -------
        dict
            An array for each field.
        """
        return {
            name: given.values if isinstance(given, ByLabel) else np.asarray(given, float)
            for name, given in vars(self).items()
        }

    def in_order(self, name: str, labels: Mapping[str, Labels]) -> "Prior":
        """Put any labelled numbers in the order of a parameter's labels.

        Parameters
        ----------
        name : str
            The parameter, for the message of an error.
        labels : dict
            The labels of each of its dimensions.

        Returns
        -------
        Prior
        """
        numbers = dict(vars(self))
        for field, given in numbers.items():
            if not isinstance(given, ByLabel):
                continue
            if not labels:
                raise OptionError(f"The prior for {name} takes plain numbers, without labels.")
            numbers[field] = given.in_order(f"The {field} of the prior for {name}", labels)
        return type(self)(**numbers)

    def _with_numbers(self, numbers: Mapping[str, np.ndarray]) -> Self:
        """Other numbers in place of some of these, under the same labels."""
        given = dict(vars(self))
        for name, values in numbers.items():
            has_labels = isinstance(given[name], ByLabel)
            given[name] = replace(given[name], values=values) if has_labels else values
        return type(self)(**given)

    def __str__(self) -> str:
        shown = [f"{name}={in_short(value)}" for name, value in self.parameters().items()]
        return f"{type(self).__name__}({', '.join(shown)})"

    def to_pymc(self, name: str, dims: tuple[str, ...] | None = None) -> imports.Tensor:
        """Add a variable with this prior to the PyMC model that is being built.

        Parameters
        ----------
        name : str
            The variable's name.
        dims : tuple of str, optional
            Its dimensions, among the model's coordinates.

        Returns
        -------
        pytensor.tensor.TensorVariable
        """
        pm = imports.pymc()
        return getattr(pm, type(self).__name__)(name, **self.parameters(), dims=dims)

    def widened(self, factor: float) -> "Prior":
        """The same prior with another spread. Flat and fixed ones stay as they are.

        Parameters
        ----------
        factor : float
            What the spread is multiplied by.

        Returns
        -------
        Prior
        """
        given = self.parameters()
        spread = {name: factor * x for name, x in given.items() if name in ("sigma", "scale")}
        return self._with_numbers(spread)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        """Draw from the prior.

        Parameters
        ----------
        rng : numpy.random.Generator
            The source of randomness.
        shape : tuple of int
            The shape of the parameter.

        Returns
        -------
        numpy.ndarray
        """
        raise OptionError(f"{self} cannot be drawn from. Give a proper prior, or the parameter.")

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density, up to a constant.

        Parameters
        ----------
        x : numpy.ndarray
            The points.

        Returns
        -------
        numpy.ndarray
        """
        raise NotImplementedError


def in_short(numbers: np.ndarray) -> str:
    if numbers.min() == numbers.max():
        return f"{numbers.min():.3g}"
    return f"{numbers.min():.3g} to {numbers.max():.3g}"


def as_tuples(value: Any) -> Any:
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


@dataclass(frozen=True, repr=False)
class Flat(Prior):
    """No information at all about a coefficient."""

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(np.shape(x))


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """A normal prior, for a coefficient.

    Parameters
    ----------
    mu, sigma : float, array, dict or Series
        The mean and the standard deviation: one number, or one for each label.
    """

    mu: Numbers = 0.0
    sigma: Numbers = 1.0

    def to_pymc(self, name: str, dims: tuple[str, ...] | None = None) -> imports.Tensor:
        numbers = self.parameters()
        if ORDINARY_SD[0] <= numbers["sigma"].min() and numbers["sigma"].max() <= ORDINARY_SD[1]:
            return super().to_pymc(name, dims)
        from .transforms import Standardise

        transform = Standardise(numbers["mu"], numbers["sigma"])
        return imports.pymc().Normal(name, **numbers, dims=dims, default_transform=transform)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.normal(self.mu, self.sigma, shape)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -0.5 * ((x - np.asarray(self.mu)) / self.sigma) ** 2


@dataclass(frozen=True, repr=False)
class Fixed(Prior):
    """A known value. A plain number means the same.

    Parameters
    ----------
    value : float, array, dict or Series
        One number, or one for each label.
    """

    value: Numbers

    def to_pymc(self, name: str, dims: tuple[str, ...] | None = None) -> imports.Tensor:
        pm = imports.pymc()
        shape = [len(pm.modelcontext(None).coords[dim]) for dim in dims or ()]
        # PyMC cannot predict from a trace that holds a Deterministic of constants alone.
        value = pm.Data(f"{name}_value", np.full(shape, self.value, dtype=float), dims=dims)
        return pm.Deterministic(name, value, dims=dims)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return np.full(shape, self.value, dtype=float)


@dataclass(frozen=True, repr=False)
class HalfNormal(Prior):
    """The absolute value of a normal with mean zero, for a scale.

    Parameters
    ----------
    sigma : float or array
        The standard deviation of that normal.
    """

    sigma: Numbers = 1.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return np.abs(rng.normal(0.0, self.sigma, shape))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -0.5 * (x / self.sigma) ** 2


@dataclass(frozen=True, repr=False)
class Exponential(Prior):
    """An exponential prior, for a scale.

    Parameters
    ----------
    scale : float or array
        Its mean.
    """

    scale: Numbers = 1.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.exponential(self.scale, shape)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -x / self.scale


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """A prior for a positive parameter whose logarithm is normal.

    Parameters
    ----------
    mu, sigma : float or array
        The mean and the standard deviation of the logarithm.
    """

    mu: Numbers = 0.0
    sigma: Numbers = 1.0

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.lognormal(self.mu, self.sigma, shape)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -0.5 * ((np.log(x) - self.mu) / self.sigma) ** 2 - np.log(x)


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """A prior for a positive parameter whose reciprocal has a gamma distribution.

    Parameters
    ----------
    alpha, beta : float or array
        The shape and the rate of that gamma distribution.
    """

    alpha: Numbers
    beta: Numbers

    def widened(self, factor: float) -> "InverseGamma":
        """The same prior with another spread on the log scale, about the same mode.

        Parameters
        ----------
        factor : float
            What the spread is multiplied by.

        Returns
        -------
        InverseGamma
        """
        return self._with_numbers({name: x / factor**2 for name, x in self.parameters().items()})

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return np.asarray(self.beta) / rng.gamma(self.alpha, 1.0, shape)

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return -(self.alpha + 1) * np.log(x) - self.beta / x


FOR_LOCATIONS = (Normal, Flat)
FOR_SCALES = (HalfNormal, Exponential, LogNormal, InverseGamma, Fixed)
Priors = Mapping[str, Any] | None
"""By name: a ``Prior``, a number, a PreliZ distribution or a ``pm.X.dist(...)``."""


def horseshoe_sd(
    local: imports.Tensor, global_scale: imports.Tensor, slab: imports.Tensor
) -> imports.Tensor:
    """A coefficient's prior sd under the regularised horseshoe, which never exceeds the slab's."""
    return ((global_scale * local) ** -2 + slab**-2) ** -0.5
