"""One side of a formula, evaluated at the observed values or at counterfactual ones."""

import copy
import re
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from math import prod
from operator import mul
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Term

from ..columns.numerals import least_like_a_number, looks_numeric
from ..columns.periods import label
from ..columns.precision import Rounding, sample_of, storage_errors
from ..errors import DataError, FormulaError, listed
from ..limits import require_few_terms, require_memory
from ..panels.panel import ROLES, role_name
from .comparisons import Coding
from .parsing import FUNCTIONS, STATEFUL, Expression, Functions, Use
from .powers import power_refusal
from .rewriting import operators
from .rows import EVERY_ROW, Part, Rows

Changes = Mapping[str, np.ndarray]

_ONE_FILTER = threading.RLock()
"""Warning filters belong to the whole process, so threads change them in turn."""


def _require_matrix(rows: int, terms: int) -> None:
    what = f"A table of {rows:,} rows by {terms:,} terms"
    require_memory(2 * rows * terms, what, "Use fewer terms, or a sample of the units.")


def _refuse_one_factor_twice(parts: list[Expression]) -> None:
    """``lag(x):lag(x, 1)`` spells one factor in two ways, and would be read as ``lag(x)``."""
    seen = set()
    for part in parts:
        if part.code.expr in seen:
            raise power_refusal(part.text)
        seen.add(part.code.expr)


class Blueprint(NamedTuple):
    """All that binding settled, from which ``symbolic`` writes the terms again."""

    parts: dict[Term, list[Expression]]
    positions: Mapping[Term, Sequence[int]]
    aliases: dict[Use, str]
    levels: dict[Use, pd.Index | None]
    codings: dict[str, Coding]
    centres: dict[str, list[float]]
    spec: ModelSpec | None
    """None for products of plain numbers, which have their ``centres`` instead."""


class Terms:
    """One side of a formula. It holds no matrix: large panels are evaluated block by block."""

    def __init__(self, terms: SimpleFormula | list[Term], functions: Functions) -> None:
        self._functions = functions
        self.warnings: list[str] = []
        self._aliases: dict[Use, str] = {}
        parsed = [[Expression(factor, self._aliases) for factor in term.factors] for term in terms]
        self._parts = {Term([part.code for part in parts]): parts for parts in parsed}
        for parts in parsed:
            _refuse_one_factor_twice(parts)
        self.expressions = [part for parts in parsed for part in parts]
        self.uses = list(self._aliases)
        self.row_by_row = all(part.listed for part in self.expressions)
        self.absorbed: set[str] = set()
        """Columns that the model reads elsewhere too, where no counterfactual reaches them."""

    def bind(self, rows: Rows) -> None:
        """Fix the levels, centres and knots on these rows, for every later evaluation."""
        self.rows = rows
        self._levels = {use: self._levels_of(use) for use in self.uses}
        self._codings = {
            alias: Coding(use.column, rows.columns[use.column], self.warnings)
            for use, alias in self._aliases.items()
        }
        self._whole = {use for use in self.uses if self._stays_whole(use)}
        self._require_room()
        if self._bind_numbers():
            return
        learns = any(part.calls & {*STATEFUL} for part in self.expressions) or not self.row_by_row
        self._arithmetic = not learns and all(levels is None for levels in self._levels.values())
        formula = SimpleFormula(list(self._parts), _ordering="none")
        part = EVERY_ROW if learns else slice(2)
        frame = pd.DataFrame(self._table(self.uses, part, None), range(len(rows.positions[part])))
        self._spec = self._run(formula, frame, na_action="ignore", output="numpy").model_spec
        self.labels = [self._as_written(name) for name in self._spec.column_names]
        self._positions = self._spec.term_indices
        self._arithmetic &= len(self.labels) == len(self._parts)

    def width(self, terms: int) -> int:
        """How many columns the first so many terms have."""
        return len(self.labels) - sum(len(self._positions[x]) for x in list(self._parts)[terms:])

    def blueprint(self) -> Blueprint:
        spec = vars(self).get("_spec")
        bound = (self._levels, self._codings, self._centres, spec)
        return Blueprint(self._parts, self._positions, self._aliases, *bound)

    @property
    def _context(self) -> dict[str, Any]:
        return {**FUNCTIONS, **self._functions, **operators(self._codings)}

    def _evaluate(self, factor: str, table: Mapping[str, Any], center: Callable[..., Any]) -> Any:
        """A factor that holds only arithmetic and listed transforms."""
        scope = {"__builtins__": {}, "np": np, "I": np.asarray, **self._context, "center": center}
        with np.errstate(all="ignore"):
            return eval(factor, scope, table)

    def _require_room(self) -> None:
        def width(part: Expression) -> int:
            counts = [
                len(pd.unique(self.rows.values(use)))
                for use in part.uses
                if self._levels[use] is not None or re.match(r"C\(_column_\d+_[,)]", part.code.expr)
            ]
            return part.width * prod(counts)

        widths = {term: prod(map(width, parts)) for term, parts in self._parts.items()}
        if (total := sum(widths.values())) > len(widths):
            widest = self._parts[max(widths, key=lambda term: widths[term])]
            require_few_terms(total, f"The formula with {':'.join(x.text for x in widest)}")
            _require_matrix(len(self.rows), total)

    def _bind_numbers(self) -> bool:
        """Bind terms that are products of plain numbers, perhaps centred, and say if all are.
        formulaic takes milliseconds over each, and a dictionary has hundreds."""
        self._centres: dict[str, list[float]] = {}
        named = {term: ":".join(x.text for x in parts) for term, parts in self._parts.items()}
        if (
            not self.row_by_row
            or any(part.calls & {*STATEFUL} - {"center"} for part in self.expressions)
            or any(self.rows.columns[use.column].dtype.kind not in "iuf" for use in self.uses)
            or any(
                not x.uses and named[term] != "1"
                for term, parts in self._parts.items()
                for x in parts
            )
        ):
            return False
        first = self._table(self.uses, slice(2), None)
        for part in (part for part in self.expressions if part.uses):
            centres: list[float] = []

            def learn(x: np.ndarray, centres: list[float] = centres) -> np.ndarray:
                centres.append(float(x.mean()))
                return x - centres[-1]

            table = self._table(part.uses, EVERY_ROW, None) if "center" in part.calls else first
            try:
                values = self._evaluate(part.code.expr, table, learn)
            except (TypeError, ValueError, NameError, AttributeError):
                return False  # formulaic has the better message
            if not isinstance(values, np.ndarray) or (values.ndim, values.dtype.kind) != (1, "f"):
                return False
            self._centres[part.code.expr] = centres
        self.labels = ["Intercept" if name == "1" else name for name in named.values()]
        self._positions = {term: [position] for position, term in enumerate(self._parts)}
        self._arithmetic = True
        return True

    def on(self, rows: Rows) -> "Terms":
        """The same columns, with the same levels, centres and knots, on other rows."""
        other = copy.copy(self)
        vars(other).pop("rounding", None)
        other.rows = rows
        return other

    def columns(self, part: slice = EVERY_ROW) -> list[np.ndarray]:
        """These terms on some rows."""
        columns = self._columns(list(self._parts), part, None)
        if not np.isfinite(sum(column.sum() for column in columns)):
            raise self._undefined()
        return columns

    def evaluate(self) -> np.ndarray:
        _require_matrix(len(self.rows), len(self.labels))
        return np.column_stack(self.columns())

    def _columns(self, terms: list[Term], part: slice, changed: Changes | None) -> list[np.ndarray]:
        uses = {use: None for term in terms for each in self._parts[term] for use in each.uses}
        table = self._table(list(uses), part, changed)
        return self._from_table(terms, table, len(self.rows.positions[part]))

    def _from_table(self, terms: list[Term], table: dict[str, Any], size: int) -> list[np.ndarray]:
        if not self._arithmetic:
            spec = self._spec.subset(SimpleFormula(terms, _ordering="none"))
            frame = pd.DataFrame(table, index=range(size), copy=False)
            with _ONE_FILTER, warnings.catch_warnings():
                # formulaic would count a level that C() has not seen as the base level.
                warnings.simplefilter("error", DataMismatchWarning)
                return list(np.asarray(self._run(spec, frame), dtype=float).T)

        # With nothing to encode, formulaic would only add its overhead and three copies.
        def values(factor: str) -> Any:
            centres = iter(self._centres.get(factor, ()))
            found = self._evaluate(factor, table, lambda x: x - next(centres))
            return np.asarray(found, dtype=float)

        with np.errstate(all="ignore"):
            factors = ([values(factor.expr) for factor in term.factors] for term in terms)
            return [np.broadcast_to(reduce(mul, f), size) for f in factors]

    @cached_property
    def rounding(self) -> Rounding:
        """What the precision of the stored columns leaves open in these terms."""
        found = Rounding.none(len(self.labels))
        sample = sample_of(len(self.rows))
        table = self._table(self.uses, sample, None)
        for use, alias in self._aliases.items():
            terms = self._smooth_in(use)
            if not terms or table[alias].dtype.kind != "f":
                continue
            errors = storage_errors(table[alias])
            if not errors.any():
                continue
            positions = [index for term in terms for index in self._positions[term]]
            stored = np.array(self._from_table(terms, table, len(sample)))
            for total, error in zip((found.binary, found.decimal), errors, strict=True):
                if error.any():
                    # Towards the middle, so as to stay within the knots of a spline.
                    nudge = np.where(table[alias] > table[alias].mean(), -error, error)
                    nudged = table | {alias: table[alias] + nudge}
                    moved = np.array(self._from_table(terms, nudged, len(sample))) - stored
                    moved[~np.isfinite(moved)] = 0.0
                    total[np.ix_(positions, positions)] += moved @ moved.T / len(sample)
        return found

    def _smooth_in(self, use: Use) -> list[Term]:
        """The terms that move a little when this column does."""
        return [
            term
            for term, parts in self._parts.items()
            if any(use in part.uses for part in parts)
            and all(part.listed for part in parts)
            and all(part.smooth for part in parts if use in part.uses)
        ]

    def involving(self, *columns: str) -> tuple[list[int], Callable[[Changes], np.ndarray]]:
        """The positions of the terms that read these columns, and how to rebuild them.

        The rebuilding function takes new values for whole columns of the panel.
        """
        read = list(dict.fromkeys(use.column for use in self.uses))
        for column in columns:
            if column in self.absorbed:
                raise FormulaError(
                    f"{column} is in a common term that is absorbed, so no effect can move it. "
                    "A fit has those coefficients in details['absorbed']."
                )
            if column not in read:
                raise FormulaError(f"No regressor uses {column!r}. They use: {listed(read, 40)}.")
        chosen = [
            term
            for term, parts in self._parts.items()
            if any(use.column in columns for part in parts for use in part.uses)
        ]
        positions = [index for term in chosen for index in self._positions[term]]

        def rebuild(changed: Changes) -> np.ndarray:
            try:
                matrix = np.column_stack(self._columns(chosen, EVERY_ROW, changed))
            except FormulaError as error:
                raise FormulaError(f"At the counterfactual {listed(columns)}: {error}") from error
            bad = ~np.isfinite(matrix)
            if bad.any():
                raise DataError(
                    f"{self.labels[positions[bad.any(axis=0).argmax()]]} is undefined at the "
                    f"counterfactual {listed(columns)} in {self.rows.describe(bad.any(axis=1))}."
                )
            return matrix

        for column in columns:
            if not self.row_by_row and self.rows.columns[column].dtype.kind in "iuf":
                self._require_local(column, rebuild)
        return positions, rebuild

    def _require_local(self, column: str, rebuild: Callable[[Changes], np.ndarray]) -> None:
        """Refuse ``x - x.mean()``: it would move with a counterfactual and cancel the change."""
        spared = self.rows.unit < max(len(self.rows.units) // 2, 1)
        for moved in (spared, ~spared):
            nudged = self.rows.columns[column].values.astype(float)
            nudged[self.rows.positions[moved]] *= 1.001
            if not np.allclose(rebuild({column: nudged})[~moved], rebuild({})[~moved], 1e-12, 0):
                raise FormulaError(
                    f"The formula computes a statistic of {column} across rows, which a "
                    "counterfactual would change too. Use center() or scale(), or add the "
                    "statistic as a column."
                )

    def _levels_of(self, use: Use) -> pd.Index | None:
        """The levels of a column that is not a number, in their order."""
        variable = self.rows.columns[use.column]
        if variable.dtype.kind in "biuf":
            return None
        present = pd.Index(pd.factorize(self.rows.values(use), sort=True)[1])
        if "levels" in variable.attrs:
            declared = pd.Index(np.atleast_1d(variable.attrs["levels"]))
            return declared[declared.isin(present)].append(present[~present.isin(declared)])
        if self._only_in_categories(use):
            return present
        if variable.dtype.kind in "mM":
            raise FormulaError(
                f"{use.column} holds dates. Write C({use.column}) for a dummy in each period, "
                "or add a numeric column for a trend."
            )
        is_identifier = use.column in (*ROLES, *(role_name(self.rows.data, r) for r in ROLES))
        if not is_identifier and looks_numeric(present):
            raise DataError(
                f"{use.column} looks like numbers but is stored as text, such as "
                f"{least_like_a_number(present)!r}. Correct it or convert it with "
                f"pandas.to_numeric, or write C({use.column}) if these are categories."
            )
        return present

    def _only_in_categories(self, use: Use) -> bool:
        return all("C" in part.calls for part in self.expressions if use in part.uses)

    def _stays_whole(self, use: Use) -> bool:
        """Whole numbers label categories, and a float would merge long identifiers."""
        variable = self.rows.columns[use.column]
        if variable.dtype.kind not in "iu":
            return False
        if max(int(variable.values.max()), -int(variable.values.min())) > 2**53:
            parts = [part for part in self.expressions if use in part.uses]
            identifies = any(not part.smooth for part in parts)
            # The user's own function might multiply it, and overflow.
            return identifies and all(part.listed or not part.smooth for part in parts)
        return self._only_in_categories(use)

    def _table(self, uses: list[Use], part: Part, changed: Changes | None) -> dict[str, Any]:
        table = {}
        for use in uses:
            values = self.rows.values(use, part, changed)
            levels = self._levels[use]
            if levels is not None:
                names = [label(level) for level in levels]
                codes = levels.get_indexer(values)
                if np.any(codes < 0):
                    unseen = values[codes < 0][0]
                    raise DataError(f"{use.column} is never {unseen!r}, only {listed(names)}.")
                values = pd.Categorical.from_codes(codes, names)
            elif values.dtype.kind != "b" and self._is_flag(use, values):
                values = values == 1
            elif values.dtype.kind != "b" and use not in self._whole:
                values = values.astype(float, copy=False)
            table[self._aliases[use]] = values
        return table

    def _is_flag(self, use: Use, values: np.ndarray) -> bool:
        """A counterfactual may give a column of true and false as ones and zeros."""
        was_flag = self.rows.columns[use.column].dtype.kind == "b"
        return was_flag and bool(np.all((values == 0) | (values == 1)))

    def _run(self, spec: ModelSpec, frame: pd.DataFrame, **options: str) -> Any:
        try:
            with np.errstate(all="ignore"):
                return spec.get_model_matrix(frame, context=self._context, **options)
        except DataMismatchWarning as error:
            raise FormulaError(
                f"{self._categories()} meets a category that the data lack."
            ) from error
        except (FormulaicError, TypeError, ValueError) as error:
            if isinstance(error.__cause__, FormulaError):
                raise error.__cause__ from None
            raise FormulaError(self._as_written(str(error))) from error

    def _categories(self) -> str:
        return " or ".join(
            dict.fromkeys(part.text for part in self.expressions if "C" in part.calls)
        )

    def _as_written(self, text: str) -> str:
        written = {alias: str(use) for use, alias in self._aliases.items()}
        written |= {part.code.expr: part.text for part in self.expressions if part.uses}
        if not written:
            return text
        pattern = "|".join(re.escape(name) for name in sorted(written, key=len, reverse=True))
        return re.sub(pattern, lambda match: written[match[0]], text)

    def _undefined(self) -> DataError:
        """Find out why a term is not finite, and say so."""
        bad = ~np.isfinite(np.column_stack(self._columns(list(self._parts), EVERY_ROW, None)))
        for term, parts in self._parts.items():
            undefined = bad[:, self._positions[term]].any(axis=1)
            for part in parts:
                if error := self._blame(part, undefined):
                    return error
        terms = listed(np.array(self.labels)[bad.any(axis=0)])
        where = self.rows.describe(bad.any(axis=1)) if bad.any() else "sum"
        lagged = dict.fromkeys(
            use
            for term, parts in self._parts.items()
            for part in parts
            for use in part.uses
            if use.lag and bad[:, self._positions[term]].any()
        )
        for use in lagged:
            source = self.rows.describe_source(use, bad.any(axis=1))
            where += f", which read {use.column} in {source}"
        return DataError(f"{terms} is infinite or undefined in {where}. Mend or drop these rows.")

    def _blame(self, part: Expression, undefined: np.ndarray) -> DataError | None:
        """The stored values that leave a factor undefined in these rows, and where they stand."""
        for use in part.uses:
            if self._levels[use] is not None:
                continue
            values = self.rows.values(use)
            if use in part.logged and (bad := undefined & (values <= 0)).any():
                return DataError(
                    f"{part.text} is undefined{' because of' if use.lag else ' in'} "
                    f"{self.rows.describe_source(use, bad)} where {use.column} <= 0. "
                    "Correct or drop these rows; hx.from_receipts imputes unobserved prices."
                )
            if (bad := undefined & np.isinf(values)).any():
                return DataError(
                    f"{use.column} is infinite or undefined in "
                    f"{self.rows.describe_source(use, bad)}. Mend or drop these rows."
                )
        return None
