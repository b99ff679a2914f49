"""Formulas as text: reading them, and knowing what they use without running them."""

import ast
import inspect
import keyword
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from types import FrameType
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Term, Token
from formulaic.transforms import TRANSFORMS, stateful_transform

from ..errors import (
    DataError,
    FormulaError,
    TooLargeError,
    is_number,
    listed,
)
from ..limits import require_few_terms
from .expansion import most_terms
from .powers import parser, refuse_bare_powers
from .rewriting import rewritten

Functions = Mapping[str, Callable[..., Any]]

ELEMENTWISE: tuple[str, ...]
ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "square", "power")
ELEMENTWISE += ("minimum", "maximum", "where", "sin", "cos", "arcsinh")
FUNCTIONS: dict[str, Callable[..., Any]] = {name: getattr(np, name) for name in ELEMENTWISE}


@stateful_transform
def _spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """formulaic's ``bs``, continued past the last knot, where a counterfactual price goes."""
    return TRANSFORMS["bs"](x, *arguments, _state=_state, **{"extrapolation": "extend", **options})


FUNCTIONS["bs"] = _spline
STATEFUL = ("C", "center", "scale", "standardize", "poly", "bs", "cr", "cc")
LISTED_TRANSFORMS = (*ELEMENTWISE, "I", "lag", *STATEFUL)
"""All that the formula of a loaded result may call."""

_CONTRASTS = ("contr.treatment", "contr.sum", "Treatment", "Sum")
_LISTED_CALLS = {*LISTED_TRANSFORMS, *_CONTRASTS, *(f"np.{name}" for name in ELEMENTWISE)}
_NAMESPACES = ("np", "contr", "Treatment", "Sum", "Diff", "Helmert", "Poly")
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")

_from_a_file = ContextVar("from_a_file", default=False)


def quoted(name: str) -> str:
    """A column's name as a formula must spell it."""
    if "`" in name:
        raise DataError(f"A formula cannot name the column {name!r}. Remove the backtick from it.")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def right_side(given: str | Sequence[str] | None) -> str | None:
    """A formula's right side, from one or from a list of columns."""
    return given if isinstance(given, str | None) else " + ".join(map(quoted, given)) or None


def _shortened(text: str) -> str:
    return text if len(text) < 300 else f"{text[:100]} …"


@contextmanager
def _refusing_depth(text: str) -> Iterator[None]:
    """Python reads a sum as nested pairs, and gives up at a few hundred of them."""
    try:
        yield
    except (RecursionError, MemoryError):
        raise _too_deep(text) from None


def _too_deep(text: str) -> TooLargeError:
    return TooLargeError(
        f"{_shortened(text)} is too long, or nested too deeply: one term can hold about 250 "
        "operations. Compute it as a column of the data instead."
    )


def split(formula: str, in_order: bool = False) -> tuple[SimpleFormula, SimpleFormula]:
    """The two sides of ``left ~ right``, with interactions last unless ``in_order``."""
    if not isinstance(formula, str):
        raise FormulaError(f"A formula is text such as 'y ~ x', not a {type(formula).__name__}.")
    with _refusing_depth(formula):
        return _split(formula, in_order)


def _split(formula: str, in_order: bool) -> tuple[SimpleFormula, SimpleFormula]:
    shown = _shortened(formula)
    shape = FormulaError(f"The formula {shown!r} must have the form 'left ~ right'.")
    try:
        tokens = list(tokenize(formula))
        refuse_bare_powers(tokens)
        operators = [token for token in tokens if token.kind is Token.Kind.OPERATOR]
        tildes = [token for token in operators for _ in range(token.token.count("~"))]
        if len(tildes) != 1:
            raise shape
        require_few_terms(most_terms(tokens), formula)
        # Given both sides at once, formulaic's parser evaluates calls in the left one.
        tilde = formula.index("~", tildes[0].source_start)
        left = Formula(formula[:tilde], _parser=parser(include_intercept=False))
        right = Formula(
            formula[tilde + 1 :],
            _parser=parser(include_intercept=True),
            _ordering="none" if in_order else "degree",
        )
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise FormulaError(f"Cannot read the formula {shown!r}: {_shortened(reason)}") from error
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left)):
        raise shape
    if _from_a_file.get() and (refusal := _unlisted([left, right])):
        raise FormulaError(refusal)
    return left, right


@dataclass(frozen=True)
class Use:
    """A column as a formula reads it: ``lag`` periods back."""

    column: str
    lag: int = 0

    def __str__(self) -> str:
        return f"lag({self.column}, {self.lag})" if self.lag else self.column


class Expression:
    """One factor of a formula, such as ``log(lag(price, 4))``, taken apart but never run.

    ``factor`` reads each column, at each lag, under a plain alias, so that lags follow the panel's
    units and periods, and any name is safe in Python code. ``code`` is what formulaic evaluates:
    the same, with the operators of ``rewriting``.
    """

    def __init__(self, factor: Factor, aliases: dict[Use, str]) -> None:
        self.text = factor.expr
        self.uses: list[Use] = []
        self.calls: set[str] = set()
        self.logged: list[Use] = []
        """The columns that are the whole argument of a logarithm."""
        self.listed = True
        """Whether it is only arithmetic and ``LISTED_TRANSFORMS``."""
        self.transform: str | None = None
        """It is "none" for a bare column, "log" for its natural logarithm, otherwise None."""
        self.smooth = True
        """Whether it is free of jumps: categories, comparisons and remainders."""
        self.width = 1
        """The most columns that a polynomial or a spline in it has."""
        self._aliases = aliases
        self._quoted: dict[str, str] = {}
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            self.factor = self.code = factor
            return
        with _refusing_depth(self.text):
            self._read(factor)

    def _read(self, factor: Factor) -> None:
        source = quoted(self.text) if factor.eval_method is Factor.EvalMethod.LOOKUP else self.text
        tree = self._visit(ast.parse(_QUOTED.sub(self._unquote, source), mode="eval").body, 0)
        method = "lookup" if isinstance(tree, ast.Name) else "python"
        self.factor = Factor(ast.unparse(tree), eval_method=method)
        own = {name for name in self.calls if name.isidentifier()} - {*_LISTED_CALLS, *TRANSFORMS}
        self.code = Factor(rewritten(tree, self.text, own), eval_method=method)
        if self.code.expr.count("(") > 150:
            try:
                ast.parse(self.code.expr)
            except SyntaxError:  # Python allows 200 nested brackets
                raise _too_deep(self.text) from None
        if method == "lookup":
            self.transform = "none"
        elif re.fullmatch(r"(np\.)?log\(_column_\d+_\)", self.factor.expr):
            self.transform = "log"

    def _unquote(self, match: re.Match[str]) -> str:
        if match[1]:
            return match[1]
        name = f"_quoted_{len(self._quoted)}"
        self._quoted[name] = match[2]
        return name

    def _column(self, use: Use) -> ast.Name:
        self.uses.append(use)
        return ast.Name(self._aliases.setdefault(use, f"_column_{len(self._aliases)}_"))

    def _visit(self, node: Any, lag: int) -> Any:
        if isinstance(node, ast.Name):
            if node.id in _NAMESPACES:
                self.listed = False
                return node
            return self._column(Use(self._quoted.get(node.id, node.id), lag))
        if isinstance(node, ast.Call):
            return self._visit_call(node, lag)
        if not _is_arithmetic(node):
            self.listed = False
        if isinstance(node, ast.Compare) or isinstance(
            getattr(node, "op", None), ast.Mod | ast.FloorDiv
        ):
            self.smooth = False
        return self._visit_children(node, lag)

    def _visit_children(self, node: Any, lag: int, but: str = "") -> Any:
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [self._visit(item, lag) for item in child])
            elif isinstance(child, ast.expr) and field != but:
                setattr(node, field, self._visit(child, lag))
        return node

    def _visit_call(self, node: ast.Call, lag: int) -> Any:
        name = ast.unparse(node.func)
        if name == "lag":
            return self._visit(node.args[0] if node.args else node, lag + self._periods_back(node))
        if name == "Q" and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            return self._column(Use(str(node.args[0].value), lag))
        self.calls.add(name)
        self.smooth &= name != "C"
        if name in ("poly", "bs", "cr", "cc"):
            sizes = [
                *node.args[1:2],
                *(x.value for x in node.keywords if x.arg in ("df", "degree")),
            ]
            constants = (getattr(part, "value", 0) for size in sizes for part in ast.walk(size))
            self.width = max(self.width, *(int(x) for x in constants if is_number(x)), 1)
        self.listed &= name in _LISTED_CALLS
        is_function = isinstance(node.func, ast.Name) or name in _LISTED_CALLS
        node = self._visit_children(node, lag, but="func" if is_function else "")
        is_log = name.removeprefix("np.") in ("log", "log2", "log10")
        if is_log and self.uses and node.args and isinstance(node.args[0], ast.Name):
            self.logged.append(self.uses[-1])
        return node

    def _periods_back(self, node: ast.Call) -> int:
        given = [*node.args[1:], *(option.value for option in node.keywords)] or [ast.Constant(1)]
        periods = ast.unparse(given[0])
        if not node.args or len(given) > 1 or not re.fullmatch(r"-?\d{1,6}", periods):
            raise FormulaError(f"In {self.text}, write lag(x) or lag(x, k) with a whole number k.")
        return int(periods)


def _is_arithmetic(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        # Python's own integers, text and lists grow without limit: 9 ** 9 ** 9, "a" * 10 ** 10.
        operands = [*ast.walk(node.left), *ast.walk(node.right)]
        if not any(isinstance(part, ast.Name) for part in operands):
            return isinstance(node.op, ast.Add | ast.Sub | ast.Div)
        return not any(
            isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str)
            for side in (node.left, node.right)
        )
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    return isinstance(
        node, ast.UnaryOp | ast.Compare | ast.cmpop | ast.Constant | ast.List | ast.Tuple
    )


def expressions(terms: SimpleFormula | list[Term]) -> Iterator[Expression]:
    for term in terms:
        for factor in term.factors:
            yield Expression(factor, {})


def why_unlisted(*formulas: str | None) -> str | None:
    """Why these formulas are not safe to run when they come from a file, if they are not."""
    return _unlisted([side for formula in formulas if formula for side in split(formula)])


def _unlisted(sides: list[SimpleFormula]) -> str | None:
    unlisted = {part.text: None for side in sides for part in expressions(side) if not part.listed}
    if not unlisted:
        return None
    return (
        f"A formula in a file may use arithmetic and {listed(LISTED_TRANSFORMS, 40)}; this one has "
        f"{listed(unlisted)}. Compute that as a column of the data instead."
    )


@contextmanager
def only_listed() -> Iterator[None]:
    """Refuse every formula that is more than arithmetic, however it was put together."""
    token = _from_a_file.set(True)
    try:
        yield
    finally:
        _from_a_file.reset(token)


def callers_functions(formula: str) -> dict[str, Callable[..., Any]]:
    """The user's own functions that the formula calls, from where the user stands.

    Only functions are looked up there. A variable always means a column, so that a leftover
    variable in a notebook can never stand in for a misspelt one.
    """
    called = {name for side in split(formula) for part in expressions(side) for name in part.calls}
    own = called - {*_LISTED_CALLS, *TRANSFORMS}
    frame = inspect.currentframe() if own else None  # reading f_locals keeps its objects alive
    while frame and _builds_a_model(frame):
        frame = frame.f_back
    scope = {**frame.f_globals, **frame.f_locals} if frame else {}
    return {name: scope[name] for name in own if callable(scope.get(name))}


def _builds_a_model(frame: FrameType) -> bool:
    """Hicksian's own code, or the constructor that ``dataclass`` wrote for a user's story."""
    is_generated = (frame.f_code.co_filename, frame.f_code.co_name) == ("<string>", "__init__")
    return is_generated or frame.f_globals.get("__name__", "").partition(".")[0] == "hicksian"


def functions_in(formulas: Iterable[str], known: Functions | None) -> Functions:
    """Those that a model keeps, or if it is being built, the ones that its formulas call."""
    if known is not None:
        return known
    return {name: x for formula in formulas for name, x in callers_functions(formula).items()}
