"""What the reports of this folder share: a table that shows itself, and results by name."""

import os
from abc import ABC, abstractmethod

import pandas as pd

from ..data.errors import OptionError
from ..inference.results import tables
from ..inference.results.result import Result


class Shown(ABC):
    """A table with lines above and below it, for a terminal, a notebook and LaTeX."""

    @abstractmethod
    def summary(self) -> pd.DataFrame: ...

    @abstractmethod
    def _display(self) -> tuple[list[str], pd.DataFrame, list[str]]: ...

    def to_latex(self, *, digits: int = 3, caption: str | None = None) -> str:
        """The summary as a booktabs table.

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
        return tables.to_latex(self.summary(), digits, caption)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the summary, with labels that a spreadsheet will not take for formulas.

        Parameters
        ----------
        path : str or pathlib.Path
            The file to write.
        """
        tables.to_csv(self.summary(), path)

    def __repr__(self) -> str:
        return tables.to_text(*self._display())

    def _repr_html_(self) -> str:
        return tables.to_html(*self._display())


def by_name(
    who: str, collected: tuple[dict[str, Result], ...], named: dict[str, Result]
) -> dict[str, Result]:
    """Results given as keywords, or in dictionaries for names that are not identifiers."""
    if len(collected) == 1 and isinstance(collected[0], Result) and not named:
        return {collected[0].kind: collected[0]}
    if not all(isinstance(each, dict) for each in collected):
        raise OptionError(f"Name each result: {who}(first=..., second=...).")
    results = {name: result for each in (*collected, named) for name, result in each.items()}
    if len(results) < sum(map(len, (*collected, named))):
        raise OptionError("Two results have the same name.")
    for name, result in results.items():
        if not isinstance(result, Result):
            raise OptionError(f"{name} is a {type(result).__name__}, not a Result.")
    return results
