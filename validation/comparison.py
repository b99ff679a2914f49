"""Several results side by side."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from ..data.errors import OptionError, listed, require_choice
from ..inference.labelled.flat import labels
from ..inference.results import tables
from ..inference.results.estimates import draws_table
from ..inference.results.record import Effect
from ..inference.results.result import Result
from .showing import Shown, by_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEVELS = (np.arange(1000) + 0.5) / 1000


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Shown):
    """Results side by side. ``hx.compare`` returns one.

    Parameters
    ----------
    results : dict
        The results, by name.
    quantities : list of str
        The rows that two or more of them share.
    reference : str
        The name of the result that the others are measured against.
    level : float
        The default coverage of the intervals.
    """

    results: dict[str, Result]
    quantities: list[str]
    reference: str
    level: float

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """A row for each quantity and result, with its distance from the reference.

        After the usual columns come four. ``difference`` is between the estimates, in the
        reference's standard errors. It is a size and not a test, since estimates from the same data
        are correlated. ``width_ratio`` is the interval's width over the reference's. ``overlap`` is
        the length that the intervals share, over the length that either covers. ``distance`` is the
        Wasserstein distance between the draws (or the normal approximation of a result without
        any), in the reference's standard errors.

        Parameters
        ----------
        level : float, optional
            The coverage of the intervals; by default the comparison's.

        Returns
        -------
        pandas.DataFrame
        """
        level = self.level if level is None else level
        summaries = {name: result.summary(level) for name, result in self.results.items()}
        base = summaries[self.reference].reindex(self.quantities)
        base_quantiles = _quantiles(self.results[self.reference], base)
        scale = base["std_error"].where(base["std_error"] > 0)
        pieces = {}
        for name, summary in summaries.items():
            own = summary.reindex(self.quantities)
            widths = [(each["upper"] - each["lower"]) for each in (own, base)]
            shared = np.minimum(own["upper"], base["upper"]) - np.maximum(
                own["lower"], base["lower"]
            )
            shared = shared.clip(lower=0)
            apart = np.abs(_quantiles(self.results[name], own) - base_quantiles).mean(axis=0)
            pieces[name] = own.assign(
                difference=(own["estimate"] - base["estimate"]) / scale,
                width_ratio=widths[0] / widths[1].where(widths[1] > 0),
                overlap=shared / (widths[0] + widths[1] - shared),
                distance=apart / scale,
            )
        table = pd.concat(pieces, names=["result", "quantity"]).swaplevel()
        return table.loc[
            [(q, n) for q in self.quantities for n in pieces if q in summaries[n].index]
        ]

    def plot(self, level: float | None = None) -> "Figure":
        """Draw overlaid densities for up to four quantities, and intervals for more.

        Parameters
        ----------
        level : float, optional
            The coverage of the intervals; by default the comparison's.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from ..inference.results import plots

        level = self.level if level is None else level
        return plots.overlay(self.results, self.quantities, level, self._description())

    def to_latex(
        self, level: float | None = None, digits: int = 3, caption: str | None = None
    ) -> str:
        """

        Parameters
        ----------
        level : float, optional
            The coverage of the intervals; by default the comparison's.
        digits : int
            How many digits to show.
        caption : str, optional
            The table's caption, as plain text.

        Returns
        -------
        str
        """
        return tables.to_latex(self.summary(level), digits, caption)

    def _description(self) -> str:
        descriptions = {result.record.description for result in self.results.values()}
        return descriptions.pop() if len(descriptions) == 1 else ""

    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]:
        above = [self._description(), f"{100 * self.level:g}% intervals, against {self.reference}"]
        below = []
        for name, result in self.results.items():
            if not self._description():
                above.append(f"{name}: {result.record.description}")
            if alone := [q for q in labels(result.estimate) if q not in self.quantities]:
                below.append(f"Only in {name}: {listed(alone)}.")
        for note in dict.fromkeys(
            note for result in self.results.values() for note in result.notes
        ):
            owners = [name for name, result in self.results.items() if note in result.notes]
            below.append(
                f"Note{'' if len(owners) == len(self.results) else f' ({listed(owners)})'}: {note}"
            )
        return above, self.summary(), below


def _quantiles(result: Result, summary: pd.DataFrame) -> np.ndarray:
    """(levels, the summary's rows); NaN for a row that the result lacks."""
    draws = draws_table(result)
    if draws is None:
        return summary["estimate"].to_numpy() + np.outer(ndtri(_LEVELS), summary["std_error"])
    return draws.quantile(_LEVELS).reindex(columns=summary.index).to_numpy()


def compare(
    *collected: dict[str, Result],
    effect: Effect | None = None,
    level: float = 0.95,
    reference: str | None = None,
    **named: Result,
) -> Comparison:
    """Set results side by side: ``compare(ridge=ridge, posterior=posterior, effect=tax)``.

    Parameters
    ----------
    *collected : dict
        Results under names that are not identifiers.
    effect : optional
        An effect to compute from each result. Without one, their estimates are compared.
    level : float
        The coverage of the intervals.
    reference : str, optional
        The name of the result to measure the others against; by default the first.
    **named : Result
        Results, by name.

    Returns
    -------
    Comparison
    """
    results = by_name("compare", collected, named)
    if len(results) < 2:
        raise OptionError("compare needs two or more results: compare(ridge=..., posterior=...).")
    reference = next(iter(results)) if reference is None else reference
    require_choice("reference", reference, results)
    results[reference].interval(level)
    if effect is not None:
        results = {
            name: result if result.record.effect == effect else result.effect(effect)
            for name, result in results.items()
        }
    every = pd.Index([q for result in results.values() for q in labels(result.estimate)])
    shared = list(every[every.duplicated(keep=False)].unique())
    if not shared:
        raise OptionError("These results have no quantity in common. Compare them on an effect=.")
    return Comparison(results, shared, reference, level)
