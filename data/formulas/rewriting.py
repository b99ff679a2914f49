"""From a factor as it was written to the code that runs, which calls our own operators."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

from ..errors import FormulaError
from .arithmetic import CARET, calculate, negation, number
from .comparisons import COMPARISONS, Argument, Coding, compare

_OF_NUMBERS = {"log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "sin", "cos", "arcsinh"}
_OF_NUMBERS |= {"tanh", "negative", "center", "scale", "standardize", "poly", "bs", "cr", "cc"}
_OPERATORS = {"add": "Add", "subtract": "Sub", "multiply": "Mult", "power": "Pow"}
_COMPARISONS = {"isin": "In", "equal": "Eq", "not_equal": "NotEq"}
_COMPARISONS |= {"less": "Lt", "less_equal": "LtE", "greater": "Gt", "greater_equal": "GtE"}
_METHODS = {"isin": "In", "eq": "Eq", "ne": "NotEq", "lt": "Lt", "le": "LtE", "gt": "Gt"}
_METHODS |= {"ge": "GtE"}
_WITH_A_BASE = ("contr.treatment", "contr.SAS", "Treatment")


def operators(codings: Mapping[str, Coding]) -> dict[str, Callable[..., Any]]:
    """What rewritten code calls. ``codings`` goes by the columns' aliases."""
    return {
        "_calculate": calculate,
        "_number": number,
        "_negation": negation,
        "_compare": compare,
        "_argument": Argument.of,
        "_level": Coding.level,
        "_coding": codings.get,
    }


def rewritten(tree: ast.expr, text: str, own_functions: set[str]) -> str:
    """``text`` is the factor as the user wrote it. The tree is changed in place."""
    return ast.unparse(_Rewriter(text, own_functions).visit(tree))


def _call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])


def _coding(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.Name):
        return _call("_coding", ast.Constant(node.id))
    return ast.Constant(None)


def _comparison(left: ast.expr, name: str, right: ast.expr) -> ast.Call:
    return _call("_compare", left, ast.Constant(name), right, _coding(left), _coding(right))


class _Rewriter(ast.NodeTransformer):
    def __init__(self, text: str, own_functions: set[str]) -> None:
        self.text = text
        self.own_functions = own_functions

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        # A long sum becomes one call, since Python allows only 200 nested brackets.
        steps: list[ast.expr] = []
        left: ast.expr = node
        while isinstance(left, ast.BinOp):
            if isinstance(left.op, ast.BitXor) and isinstance(left.right, ast.Constant):
                meant = self.text.replace("^", "**")
                raise FormulaError(f"{CARET} For {self.text}, that is {meant}.")
            steps[:0] = [ast.Constant(type(left.op).__name__), self.visit(left.right)]
            left = left.left
        return _call("_calculate", self.visit(left), *steps)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        node.operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert):
            return _call("_negation", node.operand)
        if not isinstance(node.op, ast.Not) and not isinstance(node.operand, ast.Constant):
            node.operand = _call("_number", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        name = type(node.ops[0]).__name__
        if len(node.ops) > 1:
            raise FormulaError(
                f"{self.text} chains comparisons. Put each in brackets, and join them with & or |: "
                "(x > 1) & (x < 2)."
            )
        return _comparison(node.left, name, node.comparators[0]) if name in COMPARISONS else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = ast.unparse(node.func)
        self.generic_visit(node)
        short = name.removeprefix("np.")
        given = node.args
        if name in self.own_functions:
            node.args = [_call("_argument", each, _coding(each)) for each in given]
            for option in node.keywords:
                option.value = _call("_argument", option.value, _coding(option.value))
        elif name == "C" and given and isinstance(given[0], ast.Name):
            _translate_levels(node)
        elif short in _OF_NUMBERS and given:
            given[0] = _call("_number", given[0])
        elif not node.keywords:
            return _as_operator(node, short)
        return node


def _as_operator(node: ast.Call, name: str) -> ast.expr:
    """``np.add(a, b)`` and ``a.eq(b)`` mean what ``a + b`` and ``a == b`` do."""
    given = node.args
    if name == "square" and len(given) == 1:
        return _call("_calculate", given[0], ast.Constant("Pow"), ast.Constant(2))
    if name in _OPERATORS and len(given) == 2:
        return _call("_calculate", given[0], ast.Constant(_OPERATORS[name]), given[1])
    if name in _COMPARISONS and len(given) == 2:
        return _comparison(given[0], _COMPARISONS[name], given[1])
    if isinstance(node.func, ast.Attribute) and node.func.attr in _METHODS and len(given) == 1:
        return _comparison(node.func.value, _METHODS[node.func.attr], given[0])
    return node


def _translate_levels(node: ast.Call) -> None:
    """In ``C(plan, Treatment(2), levels=[1, 2])``, a code may stand for its label."""

    def level(given: ast.expr) -> ast.expr:
        return _call("_level", _coding(node.args[0]), given)

    for option in node.keywords:
        if option.arg == "levels":
            option.value = level(option.value)
    for contrast in [*node.args[1:], *(option.value for option in node.keywords)]:
        if isinstance(contrast, ast.Call) and ast.unparse(contrast.func) in _WITH_A_BASE:
            contrast.args = [level(each) for each in contrast.args]
            for option in contrast.keywords:
                option.value = level(option.value)
