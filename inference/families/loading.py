"""Opening a saved result, and rebuilding its model when it is first asked for."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import HicksianError, StorageError
from ...data.formulas.parsing import only_listed
from ...data.warning import collecting_warnings
from ..estimation.statistic import Statistic
from ..results import netcdf, storage
from ..results.estimates import EffectDraws, Estimates
from ..results.record import Effect, Record
from ..results.result import Result
from ..results.storage import Header, SavedModel
from . import registry
from .family import Family, around
from .link import Link, Parts, with_estimator
from .story import Story


@dataclass(frozen=True)
class _SavedLink:
    """Opening a file evaluates no formula, and needs no family."""

    family: str
    stored: SavedModel

    @cached_property
    def _link(self) -> Link:
        family = registry.find(self.stored.module, self.family)
        if family is None or not issubclass(family, Family):
            remedy = f" Import it from {self.stored.module} first." if self.stored.module else ""
            raise StorageError(
                f"The file holds a {self.family} model, which is not defined here.{remedy}"
            )
        build: Callable[..., Story] = family.story_type
        with collecting_warnings(), only_listed():  # the warnings are on the record already
            story = build(data=self.stored.data, **self.stored.options)
        return Link(around(family, story))

    @property
    def model(self) -> Parts:
        return self._link.model

    def statistic(self, record: Record) -> Statistic:
        return self._link.statistic(record)

    def effect_draws(self, posterior: Estimates, effect: Effect, population: bool) -> EffectDraws:
        return self._link.effect_draws(posterior, effect, population)

    def simulated(self, record: Record) -> Callable[[np.random.Generator], xr.Dataset]:
        return self._link.simulated(record)

    def by_unit(self, result: Estimates) -> xr.Dataset:
        return self._link.by_unit(result)

    def full_trace(self, posterior: Estimates, draws: int | None) -> xr.DataTree:
        return self._link.full_trace(posterior, draws)

    def saved(self, record: Record, with_data: bool) -> SavedModel:
        return self.stored if with_data else SavedModel(self.stored.module, {}, None)


def _result(header: Header, groups: dict[str, xr.Dataset]) -> Result:
    saved, model = storage.restore(header, groups)
    record = saved.record
    family = registry.find(model.module, record.family)
    # Otherwise the method stays a name, which is all that tables and plots need.
    with suppress(HicksianError, TypeError):
        record = with_estimator(record, getattr(family, "estimators", ()))
    source = None if model.data is None else _SavedLink(record.family, model)
    return Result(saved.estimate, saved.std_error, record, saved.draws, saved.details, source)


READERS: dict[str, Callable[[Header, dict[str, xr.Dataset]], object]] = {"result": _result}
"""By what a file holds. Higher folders add their own."""


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved result or study.

    Nothing that the file names is imported or run. A result of a family from outside Hicksian
    gives tables and plots at once, and effects once you have imported that family.

    Parameters
    ----------
    path : str or pathlib.Path
        A file that ``save`` wrote, in this or any earlier version.

    Returns
    -------
    Result or Study
    """
    content, header, groups = netcdf.read(path)
    if content not in READERS:
        raise StorageError(f"{path} holds a {content}, which this version of Hicksian cannot read.")
    try:
        return READERS[content](header, groups)
    except (AttributeError, KeyError, TypeError) as error:
        raise StorageError(f"{path} is damaged: {error}") from error
