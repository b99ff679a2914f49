"""A formula on a partitioned panel: one set of columns, evaluated a block of units at a time."""

from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..columns.missing import naming_codes
from ..errors import DataError, FormulaError, NoRowsLeft, counted, listed
from ..formulas.design import Design
from ..formulas.parsing import STATEFUL, Functions, split
from ..formulas.rows import Rows
from ..formulas.terms import Terms
from ..notes import DroppedRows
from ..warning import collecting_warnings, warn
from .regrouping import Blocks, Map

Output = TypeVar("Output")
MOST_LEVELS = 1000


def _of_units(rows: Rows, units: np.ndarray) -> xr.Dataset:
    return rows.data.isel(obs=pd.Index(rows.data["unit"].values).isin(units))


def _joined(parts: list[xr.Dataset]) -> xr.Dataset:
    data = xr.concat(parts, "obs")
    data.encoding["periods"] = parts[0].encoding["periods"]
    return data


class PartitionedDesign:
    """``specimen`` is a design on a few units that between them show every category."""

    def __init__(
        self, formula: str, blocks: Blocks, run: Map, functions: Functions, weights: str | None
    ) -> None:
        self._blocks = blocks
        self._run = run
        sides = [Terms(side, functions) for side in split(formula)]
        parts = [part for side in sides for part in side.expressions]
        if learning := [p.text for p in parts if not p.listed or p.calls & {*STATEFUL} - {"C"}]:
            raise FormulaError(
                f"{listed(learning)} may depend on all rows at once, which a partitioned panel "
                "never has. Add it as a column, or write it with fixed numbers."
            )
        for part in parts:
            if part.transform == "none" and part.uses[0].column in blocks.source.columns.untyped:
                raise FormulaError(
                    f"The partitions do not show whether {part.text} is a number or a category. "
                    f"Write I({part.text}) for a slope, or C({part.text}) for dummies."
                )
        uses = [use for side in sides for use in side.uses]
        in_categories = {use for part in parts if "C" in part.calls for use in part.uses}

        def examples(block: int) -> tuple[xr.Dataset | None, bool]:
            try:
                with collecting_warnings():
                    rows = Rows(blocks.read(block), uses, weights)
            except NoRowsLeft:
                return None, False
            # Enough rows of the first block to show how precisely its numbers were stored.
            chosen = [np.linspace(0, len(rows) - 1, 1 if block else 32).astype(int)]
            for use in uses:
                if use in in_categories or rows.columns[use.column].dtype.kind not in "biuf":
                    chosen.append(
                        np.unique(pd.factorize(rows.values(use))[0], return_index=True)[1]
                    )
                    if len(chosen[-1]) > MOST_LEVELS:
                        raise DataError(
                            f"{use} is text, or stands inside C(), and has over {MOST_LEVELS:,} "
                            "values. Store numbers as numbers, and add categories as a column."
                        )
            return _of_units(rows, rows.units[rows.unit[np.concatenate(chosen)]]), len(chosen) > 1

        found = [examples(0)]
        if found[0][0] is None or found[0][1]:
            found += run(examples, range(1, len(blocks)))
        usable = [data for data, _ in found if data is not None]
        if not usable:
            raise DataError(f"No row has all of {listed(dict.fromkeys(uses))}.")
        data = _joined(usable)
        data.attrs["notes"] = " ".join(blocks.notes)
        # What the specimen says of the formula holds for all rows, but its counts are its own.
        with collecting_warnings() as warned:
            self.specimen = Design(formula, data, functions, weights=weights)
        self._warnings = [note for note in warned if not isinstance(note, DroppedRows)]
        said = [data.attrs["notes"], *self.specimen.rows.notes]
        self._remarks = [note for note in said if note and not isinstance(note, DroppedRows)]
        self._codes = {}
        for use in uses:
            column = self.specimen.rows.columns[use.column]
            codes = column.attrs.get("read_as_missing", ())
            self._codes[f"{use} is missing"] = naming_codes(codes, column.dtype.kind in "OU")
        self.dropped: dict[str, int] = {}
        self.notes: list[str] = []

    def _each(
        self, function: Callable[[Design], Output]
    ) -> list[tuple[Output | None, dict[str, int]]]:
        # workers need these, and not the rest
        blocks = self._blocks
        specimen = self.specimen

        def on_block(block: int) -> tuple[Output | None, dict[str, int]]:
            try:
                with collecting_warnings():
                    design = specimen.on(blocks.read(block))
            except NoRowsLeft as error:
                return None, error.dropped
            return function(design), design.rows.dropped

        return self._run(on_block, range(len(blocks)))

    def map(self, function: Callable[[Design], Output]) -> list[Output]:
        """The function of each block that has usable rows, in the order of the units."""
        return [output for output, _ in self._each(function) if output is not None]

    def thinned(self, every: int) -> Design:
        """Every so many units from all the blocks, in memory."""
        parts = self.map(lambda block: _of_units(block.rows, block.rows.units[::every]))
        with collecting_warnings():
            return self.specimen.on(_joined(parts))

    @property
    def periods(self) -> pd.Index | None:
        periods = self._blocks.periods
        return None if periods is None else pd.Index(periods.values).unique()

    def first_pass(self, function: Callable[[Design], Output]) -> list[Output]:
        """Like ``map``, and count and report the rows that are dropped."""
        outputs = self._each(function)
        dropped = sum((Counter(each) for _, each in outputs), Counter())
        self.dropped = {why: dropped[why] for why in (*self._codes, *dropped) if dropped[why]}
        self.notes = list(self._remarks)
        for note in self._warnings:
            warn(note)
        for why, count in self.dropped.items():
            codes = self._codes.get(why, "")
            self.notes.append(
                warn(
                    DroppedRows(f"Dropped {counted(count, 'row')} where {why}{codes}.", count, why)
                )
            )
        return [output for output, _ in outputs if output is not None]
