"""The numbers of a result, and what can be done with them without the model."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...data.errors import OptionError, require_choice
from ...data.notes import Note
from ..estimation.statistic import Diagnostics
from ..labelled.flat import flatten, labels, pooled_chains, unflatten
from ..posteriors.settings import Sampling
from ..resampling import intervals
from . import tables
from .record import Record


@dataclass(frozen=True, eq=False, repr=False)
class Estimates:
    """The part of a ``Result`` that plots, files and families read."""

    estimate: xr.Dataset
    std_error: xr.Dataset
    record: Record
    draws: xr.Dataset | None = None
    details: xr.Dataset = field(default_factory=xr.Dataset)

    @property
    def kind(self) -> str:
        """One of "frequentist", "bootstrap" and "posterior"."""
        return self.record.kind

    @property
    def diagnostics(self) -> Diagnostics:
        """Numbers that describe the fit or the chains, such as ``first_stage_f`` or ``r_hat``."""
        return self.record.diagnostics

    @property
    def notes(self) -> tuple[Note, ...]:
        """Every warning and remark on the way to this result. Each is text, and has a kind."""
        return self.record.notes

    def interval(
        self, level: float = 0.95, method: str | None = None
    ) -> tuple[xr.Dataset, xr.Dataset]:
        """The ends of a confidence or credible interval for every value.

        Parameters
        ----------
        level : float
            The probability that the interval is to cover.
        method : str, optional
            "normal" (the default without draws), "percentile" (the default with them), "bca" (for
            a cluster bootstrap) or "simultaneous": a band that holds a whole curve at once, or all
            the values of a variable that is not a curve.

        Returns
        -------
        lower, upper : xarray.Dataset
            Labelled like ``estimate``.
        """
        usual = "normal" if self.draws is None else "percentile"
        method = (self.record.bootstrap or {}).get("interval", usual) if method is None else method
        require_choice("interval", method, intervals.INTERVALS)
        if self.record.cluster:
            level = intervals.level_for_student(level, self.diagnostics["clusters"] - 1)
        estimate = flatten(self.estimate)
        std_error = self._flat(self.std_error)
        if method == "normal":
            ends = intervals.normal(estimate, std_error, level)
        elif method == "bca" and "acceleration" not in self.details:
            raise OptionError("BCa intervals need a result of bootstrap(kind='cluster').")
        elif self.draws is None:
            raise OptionError(
                f"{method} intervals need draws; bootstrap(kind='multiplier') is quick."
            )
        elif method == "simultaneous":
            critical = intervals.critical_values(self.estimate, self.std_error, self.draws, level)
            ends = estimate + np.outer([-1, 1], self._flat(critical) * std_error)
        else:
            draws = np.concatenate(self._flat(self.draws))
            without_draws = np.isnan(draws).all(axis=0)
            draws[:, without_draws] = 0  # NumPy would warn of them
            if method == "bca":
                ends = intervals.bca(estimate, draws, self.details["acceleration"].values, level)
            else:
                ends = intervals.percentile(draws, level)
            ends[:, without_draws] = np.nan
        return unflatten(ends[0], self.estimate), unflatten(ends[1], self.estimate)

    def summary(self, level: float = 0.95, interval: str | None = None) -> pd.DataFrame:
        """A table with one row for each value.

        Parameters
        ----------
        level : float
            The probability that the intervals are to cover.
        interval : str, optional
            Their kind, as the ``method`` of ``interval``.

        Returns
        -------
        pandas.DataFrame
            With the columns ``estimate``, ``std_error``, ``lower`` and ``upper``.
        """
        lower, upper = self.interval(level, interval)
        columns = {"estimate": self.estimate, "std_error": self.std_error}
        columns |= {"lower": lower, "upper": upper}
        table = {name: self._flat(values) for name, values in columns.items()}
        return pd.DataFrame(table, index=labels(self.estimate))

    def _flat(self, values: xr.Dataset) -> np.ndarray:
        return flatten(values, like=self.estimate)

    def to_latex(
        self,
        level: float = 0.95,
        digits: int = 3,
        caption: str | None = None,
        interval: str | None = None,
    ) -> str:
        """The summary as a LaTeX table, for the booktabs package.

        Parameters
        ----------
        level, interval
            As in ``summary``.
        digits : int
            How many significant digits to show.
        caption : str, optional
            With it, the table stands in a ``table`` environment.

        Returns
        -------
        str
        """
        return tables.to_latex(self.summary(level, interval), digits, caption)

    def to_csv(
        self, path: str | os.PathLike[str], level: float = 0.95, interval: str | None = None
    ) -> None:
        """Write the summary, with labels that a spreadsheet will not take for formulas.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write.
        level, interval
            As in ``summary``.
        """
        tables.to_csv(self.summary(level, interval), path)

    def to_datatree(self) -> xr.DataTree:
        """The result as a tree that ArviZ 1 reads.

        Returns
        -------
        xarray.DataTree
            With ``estimate``, ``std_error`` and any draws. Those of a bootstrap stand in the
            ``posterior`` group too.
        """
        groups = {"estimate": self.estimate, "std_error": self.std_error}
        if self.draws is not None:
            groups["posterior"] = self.draws
        if "diverging" in self.details:
            groups["sample_stats"] = self.details
        tree = xr.DataTree.from_dict(groups).copy(deep=True)
        tree.attrs.update(kind=self.kind, family=self.record.family, method=self.record.method)
        return tree

    def __repr__(self) -> str:
        return tables.to_text(*self._display())

    def _repr_html_(self) -> str:
        return tables.to_html(*self._display())

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        return tables.heading(self.record), self.summary(), tables.footing(self.record)


class EffectDraws(NamedTuple):
    """An effect under each draw of a posterior.

    Parameters
    ----------
    draws : xarray.Dataset
        Along ``chain`` and ``draw``.
    description : str
        What the numbers are, in words.
    notes : tuple of Note
        Warnings and remarks, which the result gives and keeps.
    """

    draws: xr.Dataset
    description: str
    notes: tuple[Note, ...] = ()


def draws_of(result: Estimates) -> xr.Dataset:
    if result.draws is None:
        raise OptionError("This needs a result with draws: a posterior or a bootstrap.")
    return result.draws


def pooled_draws(result: Estimates) -> dict[str, np.ndarray]:
    """Each variable with all its chains end to end."""
    return pooled_chains(draws_of(result))


def draws_table(result: Estimates) -> pd.DataFrame | None:
    """One column for each row of the summary."""
    if result.draws is None:
        return None
    values = flatten(result.draws, like=result.estimate)
    return pd.DataFrame(np.concatenate(values), columns=labels(result.estimate))


def without_additions(values: xr.Dataset, record: Record) -> xr.Dataset:
    """Without the variables that a user added to the PyMC model, which the story lacks."""
    if isinstance(record.estimator, Sampling) and record.estimator.added:
        return values.drop_vars(record.estimator.added)
    return values


def require_parameters(result: Estimates) -> None:
    if result.record.effect is not None:
        raise OptionError("Pass the result of fit() or sample(), not an effect of it.")
