"""Dummies that are too many for a table, such as one for each week, as a sparse matrix."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from ..columns.numerals import looks_numeric
from ..columns.periods import label
from ..errors import DataError
from ..limits import require_few_terms
from .parsing import Expression, Use, expressions
from .rows import Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MANY_LEVELS = 20
"""A category with more levels is absorbed. One with fewer is a term like any other."""


def _is_category(part: Expression, rows: Rows) -> bool:
    if re.fullmatch(r"C\(_column_\d+_\)", part.factor.expr):
        return True
    if part.transform != "none" or rows.columns[part.uses[0].column].dtype.kind not in "OU":
        return False
    # Numbers that were stored as text are for the formula to refuse.
    return not looks_numeric(pd.Index(pd.unique(rows.values(part.uses[0]))))


def is_absorbed(term: Term, rows: Rows) -> bool:
    """Whether it is a category with many levels, or an interaction of categories."""
    parts = list(expressions([term]))
    if not all(_is_category(part, rows) for part in parts):
        return False
    return len(parts) > 1 or len(pd.unique(rows.values(parts[0].uses[0]))) > MANY_LEVELS


@dataclass(frozen=True)
class Category:
    """One absorbed term. Its first level is the base, and has no dummy."""

    text: str
    uses: list[Use]
    levels: pd.MultiIndex

    @classmethod
    def of(cls, term: Term, rows: Rows) -> "Category":
        parts = list(expressions([term]))
        uses = [part.uses[0] for part in parts]
        levels = _cells(uses, rows).unique().sort_values()
        return cls(":".join(part.text for part in parts), uses, levels)

    @property
    def labels(self) -> list[str]:
        return [f"{self.text}[T.{', '.join(map(label, cell))}]" for cell in self.levels[1:]]

    def codes(self, rows: Rows) -> np.ndarray:
        codes = self.levels.get_indexer(_cells(self.uses, rows))
        if (unseen := codes < 0).any():
            raise DataError(
                f"{self.text} has a level that the model has not seen, in {rows.describe(unseen)}."
            )
        return codes


def _cells(uses: list[Use], rows: Rows) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([rows.values(use) for use in uses])


@dataclass(frozen=True)
class Absorbed:
    categories: list[Category]
    rows: Rows

    @classmethod
    def of(cls, terms: list[Term], rows: Rows) -> "Absorbed":
        found = cls([Category.of(term, rows) for term in terms], rows)
        require_few_terms(sum(len(each.levels) for each in found.categories), "common=")
        return found

    def on(self, rows: Rows) -> "Absorbed":
        return replace(self, rows=rows)

    @property
    def uses(self) -> list[Use]:
        return [use for each in self.categories for use in each.uses]

    @cached_property
    def labels(self) -> list[str]:
        return [name for each in self.categories for name in each.labels]

    @cached_property
    def codes(self) -> list[np.ndarray]:
        return [each.codes(self.rows) for each in self.categories]

    def dummies(self) -> "list[csr_array]":
        """(rows, levels but the first), for each category."""
        from scipy.sparse import csr_array

        size = len(self.rows)
        ones = np.ones(size)
        return [
            csr_array((ones, codes, np.arange(size + 1)), (size, len(each.levels)))[:, 1:]
            for each, codes in zip(self.categories, self.codes, strict=True)
        ]
