"""The options of ``sample``, as a posterior's record holds them."""

from dataclasses import dataclass, fields
from typing import Any

from .priors import Prior

FROM_PYMC = "pymc"
"""The name of the method when the user changed the PyMC model and sampled it."""


@dataclass(frozen=True, kw_only=True)
class Sampling:
    """What does not apply to a sampler, or to a posterior, is None."""

    name: str
    draws: int
    chains: int
    tune: int | None = None
    target_accept: float | None = None
    corrected: bool | None = None
    """Whether effects are debiased, in a family that can."""
    instruments: str | None = None
    """Of a family whose twin can take them."""
    priors: dict[str, Prior]
    added: tuple[str, ...] | None = None
    """The variables that the user added to the PyMC model."""
    population: bool | None = None
    """Of an effect: whether it is for the population, or for these units alone."""
    weights: str | None = None
    """Of an effect: the column of survey weights by which it averages the units."""

    @property
    def tuning(self) -> dict[str, Any]:
        given = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return {name: value for name, value in given.items() if value is not None}

    def nuts_options(self) -> dict[str, Any]:
        names = ("draws", "chains", "tune", "target_accept")
        return {name: getattr(self, name) for name in names}
