"""The terms of a formula as functions of its raw columns, in NumPy or in PyTensor.

Each term is first written in NumPy and set beside its real values. One that cannot be written, or
that comes out differently, stays fixed data.
"""

import ast
import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import mul
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns

from ..columns.periods import label
from .parsing import ELEMENTWISE, FUNCTIONS, Use
from .piecewise import Piecewise
from .terms import Blueprint, Terms

Tensor = Any
Column = Callable[[Use], Tensor]
"""Gives a column's numbers, or the codes of its labels."""

_COMPARISONS = {"Eq": "equal", "NotEq": "not_equal", "Lt": "less", "LtE": "less_equal"}
_COMPARISONS |= {"Gt": "greater", "GtE": "greater_equal"}
_ARITHMETIC: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "Add": lambda a, b: a + b,
    "Sub": lambda a, b: a - b,
    "Mult": lambda a, b: a * b,
    "Div": lambda a, b: a / b,
    "FloorDiv": lambda a, b: a // b,
    "Mod": lambda a, b: a % b,
    "Pow": lambda a, b: a**b,
    # True and false are one and zero here.
    "BitAnd": lambda a, b: a * b,
    "BitOr": lambda a, b: a + b - a * b,
    "BitXor": lambda a, b: (a - b) ** 2,
}
_ONE = np.float64(1)
_ZERO = np.float64(0)


class _CannotWrite(Exception):
    pass


class _Block(NamedTuple):
    """A factor's columns. A category has one fewer where it is ``reduced``."""

    factor: Factor
    reduced: bool


@dataclass(frozen=True)
class FixedTerm:
    """A term that stays data, with its columns' labels and values, and the raw columns in it."""

    text: str
    labels: list[str]
    values: np.ndarray
    columns: list[str]


class Symbolic:
    """Every column of the terms is a product of columns from a table of their factors, which keeps
    the graph small however many interactions there are."""

    def __init__(self, terms: Terms) -> None:
        self._plan = terms.blueprint()
        self._curves: dict[str, Piecewise] = {}
        self._widths: dict[_Block | str, int] = {}
        self._products: list[list[tuple[_Block | str, int]]] = []
        self.fixed: dict[str, FixedTerm] = {}
        actual = terms.evaluate()
        trial = _Writer(self._plan, self._curves, np, lambda use: _codes_or_numbers(terms, use))
        for term, parts in self._plan.parts.items():
            positions = list(self._plan.positions[term])
            if not self._add_written(term, trial, actual[:, positions]):
                text = ":".join(part.text for part in parts)
                columns = list(dict.fromkeys(use.column for part in parts for use in part.uses))
                labels = [terms.labels[position] for position in positions]
                self.fixed[text] = FixedTerm(text, labels, actual[:, positions], columns)
                self._widths[text] = len(positions)
                self._products += [[(text, n)] for n in range(len(positions))]

    def _add_written(self, term: Term, trial: "_Writer", actual: np.ndarray) -> bool:
        try:
            with np.errstate(all="ignore"):
                products = list(self._products_of(term, trial))
                columns = [
                    reduce(mul, (trial.block(x)[:, n] for x, n in each), np.ones(len(actual)))
                    for each in products
                ]
        except (_CannotWrite, KeyError, TypeError, ValueError):
            return False
        if len(columns) != actual.shape[1]:
            return False
        tolerance = 1e-9 * np.abs(actual).max(axis=0, initial=0.0)
        if columns and not np.all(np.abs(np.column_stack(columns) - actual) <= tolerance):
            return False
        self._products += [list(each) for each in products]
        self._widths |= {x: trial.block(x).shape[1] for each in products for x, _ in each}
        return True

    def _products_of(self, term: Term, trial: "_Writer") -> Iterator[list[tuple[_Block, int]]]:
        """In formulaic's order, in which the first factor changes fastest."""
        spec = self._plan.spec
        if spec is None:
            groups = [[_Block(x.code, False) for x in self._plan.parts[term] if x.uses]]
        else:
            [found] = [row.scoped_terms for row in spec.structure or () if row.term == term]
            groups = [[_Block(x.factor.factor, x.reduced) for x in each.factors] for each in found]
        for blocks in groups:
            choices = [[(x, n) for n in range(trial.block(x).shape[1])] for x in reversed(blocks)]
            yield from map(list, product(*choices))

    def matrix(
        self, ops: ModuleType, ones: Tensor, column: Column, fixed: Callable[[FixedTerm], Tensor]
    ) -> Tensor:
        """(rows, terms). ``ones`` has one for each row, and ``fixed`` gives a term's matrix."""
        writer = _Writer(self._plan, self._curves, ops, column)
        blocks = [
            fixed(self.fixed[x]) if isinstance(x, str) else writer.block(x) for x in self._widths
        ]
        table = ops.concatenate([ones[:, None], *blocks], axis=1)
        starts = dict(zip(self._widths, np.cumsum([1, *self._widths.values()]), strict=False))
        places = np.zeros((max(1, *map(len, self._products)), len(self._products)), dtype=int)
        for number, factors in enumerate(self._products):
            places[: len(factors), number] = [starts[block] + n for block, n in factors]
        return reduce(mul, (table[:, each] for each in places))


def _codes_or_numbers(terms: Terms, use: Use) -> np.ndarray:
    values = terms.rows.values(use)
    levels = terms.blueprint().levels[use]
    return values.astype(float) if levels is None else levels.get_indexer(values)


@dataclass(frozen=True)
class _Labels:
    """A column of labels, while an expression is being written."""

    codes: Tensor
    names: list[str]


class _Writer:
    """Reads the code that ``rewriting`` leaves, in which every operator is a call."""

    def __init__(
        self, plan: Blueprint, curves: dict[str, Piecewise], ops: ModuleType, column: Column
    ) -> None:
        self.plan = plan
        self.curves = curves
        self.ops = ops
        self.column = column
        self.uses = {alias: use for use, alias in plan.aliases.items()}
        self._blocks: dict[_Block, Tensor] = {}
        self._centres: Iterator[float] = iter(())

    def block(self, block: _Block) -> Tensor:
        if block not in self._blocks:
            self._centres = iter(self.plan.centres.get(block.factor.expr, ()))
            tree = ast.parse(block.factor.expr, mode="eval").body
            spec = self.plan.spec
            if spec is not None and block.factor in spec.factor_contrasts:
                coding = spec.factor_contrasts[block.factor].get_coding_matrix(block.reduced)
                values = self._category(tree, coding)
            else:
                values = self._numbers(tree)
            self._blocks[block] = values[:, None] if values.ndim == 1 else values
        return self._blocks[block]

    def _category(self, tree: ast.expr, coding: pd.DataFrame) -> Tensor:
        if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C":
            tree = tree.args[0]
        values = self._value(tree)
        if isinstance(values, _Labels):
            return self._looked_up(coding.reindex(values.names).to_numpy(float), values.codes)
        matches = self.ops.equal(values[:, None], coding.index.to_numpy(float))
        # A value that the data lack is no category, and must not pass for the base level.
        table = np.vstack([coding.to_numpy(float), np.full(coding.shape[1], np.nan)])
        place = self.ops.where(matches.any(axis=1), matches.argmax(axis=1), len(coding))
        return self._looked_up(table, place)

    def _looked_up(self, table: np.ndarray, place: Tensor) -> Tensor:
        return self.ops.take(table, place, axis=0)

    def _numbers(self, node: ast.expr) -> Tensor:
        found = self._value(node)
        if isinstance(found, _Labels):
            raise _CannotWrite
        return found

    def _value(self, node: ast.expr) -> Tensor:
        if isinstance(node, ast.Name):
            use = self.uses[node.id]
            levels = self.plan.levels[use]
            if levels is None:
                return self.column(use)
            return _Labels(self.column(use), [label(level) for level in levels])
        if isinstance(node, ast.Constant) and not isinstance(node.value, str):
            return np.float64(node.value)  # type: ignore[arg-type]
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            sign = -1 if isinstance(node.op, ast.USub) else 1
            return sign * self._numbers(node.operand)
        if isinstance(node, ast.Call):
            return self._call(ast.unparse(node.func).removeprefix("np."), node)
        raise _CannotWrite

    def _call(self, name: str, node: ast.Call) -> Tensor:
        given = node.args
        if name in ("I", "_number"):
            return self._numbers(given[0])
        if name == "_negation":
            return 1 - self._numbers(given[0])
        if name == "_calculate":
            result = self._numbers(given[0])
            for step, operand in zip(given[1::2], given[2::2], strict=True):
                result = _ARITHMETIC[ast.literal_eval(step)](result, self._numbers(operand))
            return result
        if name == "_compare":
            return self._compared(given[0], ast.literal_eval(given[1]), given[2])
        if name in (*ELEMENTWISE, "expm1", "tanh") and not node.keywords:
            return getattr(self.ops, name)(*map(self._numbers, given))
        if name in ("center", "scale", "standardize"):
            return self._standardised(self._numbers(given[0]), node)
        if name in ("poly", "bs", "cr"):
            return self._curved(name, self._numbers(given[0]), node)
        raise _CannotWrite

    def _compared(self, left: ast.expr, name: str, right: ast.expr) -> Tensor:
        values = self._value(left)
        is_column = isinstance(left, ast.Name)
        coding = self.plan.codings[ast.unparse(left)] if is_column else None
        if isinstance(values, _Labels):
            assert coding is not None
            every = pd.Series(pd.Categorical(values.names, values.names))
            table = coding.compare(every, name, ast.literal_eval(right))
            return self._looked_up(np.asarray(table, float), values.codes)
        if any(isinstance(part, ast.Name) for part in ast.walk(right)):
            other = self._numbers(right)
        else:
            constant = ast.literal_eval(right)
            other = np.asarray(coding.level(constant) if coding else constant, float)
        if name in ("In", "NotIn"):
            found = self.ops.equal(values[:, None], other).any(axis=1)
            return self.ops.where(found, *((_ONE, _ZERO) if name == "In" else (_ZERO, _ONE)))
        return self.ops.where(getattr(self.ops, _COMPARISONS[name])(values, other), _ONE, _ZERO)

    def _state(self, node: ast.Call) -> dict[str, Any]:
        assert self.plan.spec is not None
        return self.plan.spec.transform_state[ast.unparse(node)]

    def _standardised(self, values: Tensor, node: ast.Call) -> Tensor:
        if self.plan.spec is None:
            return values - np.float64(next(self._centres))
        state = self._state(node)
        centre = 0.0 if state.get("center") is None else state["center"]
        scale = 1.0 if state.get("scale") is None else state["scale"]
        return (values - np.float64(centre)) / np.float64(scale)

    def _curved(self, name: str, values: Tensor, node: ast.Call) -> Tensor:
        """The first pass, in NumPy, fits the pieces."""
        key = ast.unparse(node)
        if key not in self.curves:
            state = self._state(node)
            transform = {**TRANSFORMS, **FUNCTIONS}[name]
            arguments = [ast.literal_eval(each) for each in node.args[1:]]
            options = {str(each.arg): ast.literal_eval(each.value) for each in node.keywords}

            def basis(x: np.ndarray) -> np.ndarray:
                found = transform(x, *arguments, _state=copy.deepcopy(state), **options)
                columns = as_columns(found)
                return np.column_stack([x for k, x in columns.items() if k != "__kind__"])

            if name == "poly":
                degree = basis(values[:1]).shape[1]
                self.curves[key] = Piecewise.smooth(basis, values.min(), values.max(), degree)
            else:
                degree = max(3, options.get("degree", 3))
                self.curves[key] = Piecewise.between(basis, state["knots"], degree)
        return self.curves[key].at(values, self.ops)
