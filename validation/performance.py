"""The result of a Monte Carlo study. Its errors are those of Morris, White and Crowther (2019)."""

import os
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ..data.errors import counted, require_choice
from ..inference.families.loading import READERS
from ..inference.results import netcdf, tables
from .replication import COLUMNS, Outcome, Plan
from .showing import Shown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MEASURES = ("bias", "rmse", "coverage", "width", "seconds")
RUN = ("design", "estimator", "replication")
Done = dict[tuple[str, int], dict[str, Outcome]]
"""By design and replication, each estimator's outcome."""


@dataclass(frozen=True, repr=False, eq=False)
class Study(Shown):
    """The runs of a Monte Carlo study. ``hx.study`` returns one.

    Parameters
    ----------
    replications : xarray.Dataset
        Every estimate with its truth, and each run's time, failure or warning.
    seed : int
        The seed of the study.
    level : float
        The coverage that the intervals claim.
    fingerprint : int
        A checksum of the study's functions, which shows if they were edited since a checkpoint.
    """

    replications: xr.Dataset
    seed: int
    level: float
    fingerprint: int = 0

    @cached_property
    def performance(self) -> xr.Dataset:
        """Bias, RMSE, coverage, interval width and seconds, each with its ``_mc_error``.

        They are over the ``runs`` that gave an estimate; ``failures`` counts the others. An
        estimate without an interval counts as not covering.
        """
        runs = self.replications
        error = runs["estimate"] - runs["truth"]
        inside = (runs["lower"] <= runs["truth"]) & (runs["truth"] <= runs["upper"])
        each_run = {
            "bias": error,
            "rmse": error**2,
            "coverage": inside.where(error.notnull()),
            "width": runs["upper"] - runs["lower"],
            "seconds": runs["seconds"].where(runs["failure"] == ""),
        }
        found = {}
        for name, values in each_run.items():
            count = values.count("replication")
            mean = values.sum("replication") / count.where(count > 0)
            variance = ((values - mean) ** 2).sum("replication") / (count - 1).where(count > 1)
            found[name] = mean
            found[f"{name}_mc_error"] = (variance / count) ** 0.5
        found["rmse"] = found["rmse"] ** 0.5
        found["rmse_mc_error"] = found["rmse_mc_error"] / (
            2 * found["rmse"].where(found["rmse"] != 0, 1)
        )
        found["runs"] = count = error.count("replication")
        # All runs or none covering is no proof of certainty: use Agresti and Coull's error there.
        certain = found["coverage"].isin([0, 1])
        found["coverage_mc_error"] = found["coverage_mc_error"].where(
            ~certain, (2 * (count + 2)) ** 0.5 / (count + 4) ** 1.5
        )
        found["failures"] = (runs["failure"] != "").sum("replication")
        found["warnings"] = (runs["warning"] != "").sum("replication")
        return xr.Dataset(found)

    def summary(self) -> pd.DataFrame:
        """A row for each design, quantity and estimator. One that always failed keeps its rows.

        Returns
        -------
        pandas.DataFrame
        """
        performance = self.performance.reset_coords(drop=True)
        if not performance.sizes["quantity"]:
            performance = performance.reindex(quantity=["(none)"], fill_value={"runs": 0})
        table = performance.to_dataframe(["design", "quantity", "estimator"])
        ever = table["runs"].groupby(["design", "estimator"]).transform("max") > 0
        return table[(table["runs"] > 0) | ~ever]

    @property
    def failures(self) -> pd.DataFrame:
        """Every replication that failed, with its error."""
        messages = self.replications["failure"].reset_coords(drop=True).to_series()
        return messages[messages != ""].reset_index()

    def _compact(self, digits: int) -> pd.DataFrame:
        table = self.summary()

        def cell(value: float, error: float) -> str:
            if not error > 1e-12 * abs(value) or not np.isfinite(error):
                return tables.number(value, digits)
            decimals = max(1 - int(np.floor(np.log10(error))), 0)
            return (
                f"{value:.{decimals}f} ({error:.{decimals}f})"
                if decimals < 9
                else f"{value:.2e} ({error:.1e})"
            )

        cells = {name: list(map(cell, table[name], table[f"{name}_mc_error"])) for name in MEASURES}
        compact = pd.DataFrame(cells, table.index).assign(failures=table["failures"])
        return compact.droplevel("design") if self.replications.sizes["design"] == 1 else compact

    def to_latex(self, *, digits: int = 3, caption: str | None = None) -> str:
        """A booktabs table of each measure, with its Monte Carlo error in brackets.

        Parameters
        ----------
        digits : int
            How many digits to show.
        caption : str, optional
            The table's caption, as plain text.

        Returns
        -------
        str
        """
        return tables.to_latex(self._compact(digits), digits, caption)

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        finished = self.replications["finished"]
        size = counted(finished.sizes["replication"], "replication")
        above = [
            f"Monte Carlo study: {size}, seed {self.seed}"
            + ("" if finished.all() else " (not all finished)"),
            f"{100 * self.level:g}% intervals; Monte Carlo errors in brackets",
        ]
        below = []
        for name, verb in (("failure", "failed"), ("warning", "warned")):
            messages = self.replications[name].reset_coords(drop=True).to_series()
            for (design, estimator), these in messages[messages != ""].groupby(
                level=[0, 1], sort=False
            ):
                below.append(
                    f"{estimator} {verb} {counted(len(these), 'time')} on {design}. "
                    f"Most often: {these.mode()[0]}"
                )
        return above, self._compact(3), below

    def plot(self, measures: tuple[str, ...] = MEASURES[:4]) -> "Figure":
        """Draw a row of panels for each quantity, with two Monte Carlo errors either way.

        Parameters
        ----------
        measures : tuple of str
            Among "bias", "rmse", "coverage", "width" and "seconds".

        Returns
        -------
        matplotlib.figure.Figure
        """
        from . import plots

        measures = (measures,) if isinstance(measures, str) else measures
        for measure in measures:
            require_choice("measure", measure, MEASURES)
        return plots.study(self.performance, self.level, measures)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a netCDF file for ``hx.load``.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write.
        """
        header = {"seed": self.seed, "level": self.level, "fingerprint": self.fingerprint}
        netcdf.write(path, "study", header, {"replications": self.replications})


def restored_study(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> Study:
    return Study(groups["replications"], header["seed"], header["level"], header["fingerprint"])


def study_of(plan: Plan, done: Done) -> Study:
    designs = list(plan.designs)
    count = 1 + max((number for _, number in done), default=-1)
    order = sorted(done, key=lambda task: (designs.index(task[0]), task[1]))
    names = (name for task in order for each in plan.estimators for name in done[task][each].rows)
    quantities = {name: place for place, name in enumerate(dict.fromkeys(names))}
    shape = (len(designs), len(plan.estimators), count)
    values = np.full((*shape, len(quantities), len(COLUMNS)), np.nan)
    seconds = np.full(shape, np.nan)
    finished = np.zeros((len(designs), count), dtype=bool)
    failure, warning = np.full((2, *shape), "", dtype=object)
    for (design, number), each in done.items():
        finished[designs.index(design), number] = True
        for position, name in enumerate(plan.estimators):
            at = (designs.index(design), position, number)
            outcome = each[name]
            seconds[at] = outcome.seconds
            failure[at] = outcome.failure
            warning[at] = outcome.warning
            for quantity, row in outcome.rows.items():
                values[(*at, quantities[quantity])] = row
    variables: dict[str, Any] = {
        name: ((*RUN, "quantity"), values[..., n]) for n, name in enumerate(COLUMNS)
    }
    variables |= {
        "seconds": (RUN, seconds),
        "failure": (RUN, failure),
        "warning": (RUN, warning),
    }
    variables["finished"] = (("design", "replication"), finished)
    coords: dict[str, Any] = {"design": designs, "estimator": list(plan.estimators)}
    coords |= {
        "replication": np.arange(count),
        "quantity": np.array(list(quantities), dtype=str),
    }
    for name, column in plan.settings.items():
        if name not in {*coords, *variables, *MEASURES} and all(map(np.isscalar, column)):
            coords[name] = ("design", column)
    return Study(xr.Dataset(variables, coords), plan.seed, plan.level, plan.fingerprint)


READERS["study"] = restored_study


def outcomes(replications: xr.Dataset) -> Done:
    """Undo ``study_of``."""
    values = np.stack([replications[name].values for name in COLUMNS], axis=-1)
    seconds, failure, warning = (
        replications[name].values for name in ("seconds", "failure", "warning")
    )
    designs, estimators, quantities = (
        replications[d].values.tolist() for d in ("design", "estimator", "quantity")
    )
    done: Done = {}
    for design, number in np.argwhere(replications["finished"].values).tolist():
        done[designs[design], number] = {}
        for position, name in enumerate(estimators):
            at = (design, position, number)
            rows = {
                q: row
                for q, row in zip(quantities, values[at].tolist(), strict=True)
                if np.isfinite(row[0])
            }
            done[designs[design], number][name] = Outcome(
                rows, seconds[at], failure[at], warning[at]
            )
    return done
