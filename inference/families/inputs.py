"""A panel's raw columns as the ``pm.Data`` of a story, and a formula's terms computed from them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...data.columns.periods import label
from ...data.errors import listed
from ...data.formulas.parsing import Use
from ...data.formulas.rows import Rows
from ...data.formulas.symbolic import FixedTerm, Symbolic
from ...data.formulas.terms import Terms
from ...data.notes import FrozenTerm
from ...data.warning import warn
from ..running import imports
from ..running.imports import Tensor

SUFFIX = "_data"
"""Follows the name of a column that a variable or a dimension of the model has too."""


def free_name(name: str, taken: Iterable[str] = ()) -> str:
    """A name for data in the PyMC model that is being built. ArviZ reads / as a folder."""
    model = imports.pymc().modelcontext(None)
    name = name.replace("/", "_per_")
    used = {*model.named_vars, *model.coords, *taken, "chain", "draw"}
    while name in used:
        name += SUFFIX
    return name


def group_sums(values: Tensor, group: np.ndarray) -> Tensor:
    """``np.bincount(group, values)`` in PyTensor."""
    return imports.tensor().zeros(group.max() + 1)[group].inc(values)


class Inputs:
    """Adds data to the PyMC model that is being built, along a dimension ``obs``.

    The rows stand in the panel's own order, and are labelled by their positions in it. Create it
    after the parameters, and name any variable that is still to come in ``later``, so that no
    column takes its name.

    Parameters
    ----------
    rows : Rows
        Those of a story's ``design``.
    outcome : str
        The name for the observed variable.
    later : sequence of str
        The names of variables that the model will have.

    Attributes
    ----------
    outcome : str
        The name to give the observed variable.
    """

    def __init__(self, rows: Rows, outcome: str, later: Sequence[str] = ()) -> None:
        self._rows = rows
        self._order = np.argsort(rows.positions)
        self._positions = rows.positions[self._order]
        self._model = imports.pymc().modelcontext(None)
        self._model.add_coord("obs", self._positions)
        self._taken = [*later, "unit_index"]
        self.outcome = free_name(outcome, self._taken)
        self._taken.append(self.outcome)
        self._columns: dict[Use, Tensor] = {}
        self._uses: list[Use] = []
        self._levels: dict[str, Any] = {}

    def arranged(self, values: np.ndarray) -> np.ndarray:
        """Put values that are sorted by unit, as a story's are, in the order of ``obs``.

        Parameters
        ----------
        values : numpy.ndarray
            With the rows along its first axis.

        Returns
        -------
        numpy.ndarray
        """
        return values[self._order]

    def places(self, rows: np.ndarray) -> np.ndarray:
        """Find some of the story's rows along ``obs``.

        Parameters
        ----------
        rows : numpy.ndarray
            Their numbers, when sorted by unit.

        Returns
        -------
        numpy.ndarray
        """
        return np.argsort(self._order)[rows]

    def free_name(self, name: str) -> str:
        """This name, or with ``_data`` after it if the model has it or will have it.

        Parameters
        ----------
        name : str
            Of a column.

        Returns
        -------
        str
        """
        return free_name(name, self._taken)

    def data(self, name: str, values: np.ndarray, *dims: str) -> Tensor:
        """Add other data, under this name if it is free.

        Parameters
        ----------
        name : str
            What to call them.
        values : numpy.ndarray
            In the order of the dimensions' labels.
        *dims : str
            Their dimensions.

        Returns
        -------
        pytensor.tensor.TensorVariable
        """
        return imports.pymc().Data(self.free_name(name), values, dims=dims or None)

    def unit(self) -> Tensor:
        """Add ``unit_index``, the number of each row's unit.

        Returns
        -------
        pytensor.tensor.TensorVariable
        """
        return imports.pymc().Data("unit_index", self.arranged(self._rows.unit), dims="obs")

    def terms(self, *sides: Terms) -> list[Tensor]:
        """Add the columns that these terms read, and compute the terms from them.

        Parameters
        ----------
        *sides : Terms
            Such as ``design.regressors``. Pass all that the model has at once.

        Returns
        -------
        list of pytensor.tensor.TensorVariable
            A matrix (rows, terms) for each.
        """
        pt = imports.tensor()
        self._uses = list(dict.fromkeys(use for side in sides for use in side.uses))
        for side in sides:
            self._levels |= {use.column: x for use, x in side.blueprint().levels.items()}
        ones = pt.ones(self._model.dim_lengths["obs"])
        written = [Symbolic(side) for side in sides]
        matrices = [each.matrix(pt, ones, self.column, self._fixed) for each in written]
        exposed = {use.column for use in self._columns}
        for term in (term for each in written for term in each.fixed.values()):
            if shared := [column for column in term.columns if column in exposed]:
                message = (
                    f"{term.text} cannot be written in PyTensor, so it is fixed data, and stays as "
                    f"it is when you set {listed(shared)}. Write it with arithmetic and the listed "
                    "transforms, or set it too."
                )
                warn(FrozenTerm(message))
        return matrices

    def column(self, use: Use) -> Tensor:
        """A column that the terms read, at one lag.

        Parameters
        ----------
        use : Use
            The column and the lag.

        Returns
        -------
        pytensor.tensor.TensorVariable
            Along ``obs``. Labels are numbered from zero.
        """
        if use not in self._columns:
            self._add_column(use.column)
        return self._columns[use]

    def _add_column(self, name: str) -> None:
        """One that is read at a lag has rows before the model's own, and a dimension for them."""
        uses = [use for use in self._uses if use.column == name]
        sources = {use: self.arranged(self._rows.sources(use)) for use in uses}
        positions = np.unique(np.concatenate(list(sources.values())))
        values = self._rows.columns[name].values[positions]
        if (levels := self._levels[name]) is None:
            values = values.astype(float)
        else:
            values = levels.get_indexer(values)
            self._model.add_coord(free_name(f"{name}_level"), [label(x) for x in levels])
        if not any(use.lag for use in uses):
            self._columns[Use(name)] = self.data(name, values, "obs")
            return
        dim = free_name(f"{name}_obs")
        self._model.add_coord(dim, positions)
        whole = self.data(name, values, dim)
        for use, source in sources.items():
            self._columns[use] = whole[np.searchsorted(positions, source)]

    def _fixed(self, term: FixedTerm) -> Tensor:
        values = self.arranged(term.values)
        if len(term.labels) == 1:
            return self.data(term.text, values[:, 0], "obs")[:, None]
        dim = free_name(f"{term.text}_column")
        self._model.add_coord(dim, term.labels)
        return self.data(term.text, values, "obs", dim)
