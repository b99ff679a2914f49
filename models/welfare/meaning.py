"""What a column stands for: a level or a logarithm, and which price or budget.

The formula, the panel's other columns, the values and the name are weighed together, in that order.
Where they contradict one another we ask, and where they are weak a note says how we read them.
``outcomes`` does the same for the left side of the formula.
"""

import ast
import re
from dataclasses import dataclass
from math import e, isclose, log

import numpy as np

from ...data.errors import IdentificationError, OptionError, listed
from ...data.formulas.design import Design
from ...data.formulas.parsing import Expression
from ...data.notes import AssumedMeaning, Note
from .effects import ROLES, Logged
from .siblings import Table, line, log_relation
from .vocabulary import BUDGETS, KNOWN, PRICES, SHARES, Name, read_name

LARGEST_LOG = 40.0
"""Its exponential is beyond any price or budget, in any currency."""
LOGARITHMS = ("log", "log2", "log10")
OUTCOME_MARKERS = ("share", "quantity", "q", "spend", "spending")
_BUDGET = re.compile(r"income|budget|spend|total|expend", re.IGNORECASE)


@dataclass(frozen=True)
class Variable:
    """A numeric column, as the level or the logarithm of what it measures."""

    column: str
    base: float | None = None
    """Of the logarithm; None for a level."""
    notes: tuple[Note, ...] = ()

    @property
    def logged(self) -> bool:
        return self.base is not None

    def level(self, stored: np.ndarray) -> np.ndarray:
        return stored if self.base is None else np.exp(stored * log(self.base))

    def stored(self, level: np.ndarray) -> np.ndarray:
        return level if self.base is None else np.log(level) / log(self.base)

    def scaled(self, stored: np.ndarray, log_factor: float | np.ndarray) -> np.ndarray:
        """The column when the level is multiplied by ``exp(log_factor)``."""
        if self.base is None:
            return stored * np.exp(log_factor)
        return stored + log_factor / log(self.base)

    def levels(self, design: Design) -> np.ndarray:
        """On the rows that are used, where they must be positive."""
        return self.level(design.rows.numbers(self.column, positive=not self.logged))

    @property
    def level_name(self) -> str:
        if self.base is None:
            return self.column
        if isclose(self.base, e):
            return f"exp({self.column})"
        return f"{self.base:g} ** {self.column}"

    @property
    def remark(self) -> str:
        """For a description, after the column's name."""
        if self.base is None:
            return ""
        if isclose(self.base, e):
            return " (a logarithm already)"
        if isclose(log(self.base), 0.01):
            return " (100 times a logarithm)"
        return f" (a logarithm to base {self.base:g})"


def variable(
    design: Design, column: str, logged: Logged = None, remedy: str | None = None
) -> Variable:
    """``logged`` is what the user declared, and ``remedy`` says how to declare it."""
    values = design.rows.numbers(column)
    if logged is False:
        return Variable(column)
    if logged is not None and logged is not True:
        return Variable(column, float(logged))
    if logged is None and _inside(design, column, LOGARITHMS):
        return Variable(column)

    name = read_name(column)
    own = Table.of(design.rows, [column]).values
    others = Table.beside(design.rows, column)
    whole_numbers = bool(np.all(values % 1 == 0))
    level = None if whole_numbers else log_relation(others.values, own)
    if logged:
        return Variable(column, level[1] if level else name.base or e)

    remedy = remedy or "Pass logged=True if it is a logarithm already, or logged=False if not."
    if level and name.base is None and name.has(KNOWN):
        raise OptionError(
            f"{column} is named like a level, but it is the logarithm of "
            f"{others.names[level[0]]}. {remedy}"
        )
    if level:
        return Variable(column, level[1])
    shown = _shown_as_level(name, own, others)
    if name.base is None:
        if shown or whole_numbers or not _may_be_logged(design, name, values):
            return Variable(column)
        message = f"Nothing shows whether {column} is a logarithm. It was read as a level. {remedy}"
        return Variable(column, None, (AssumedMeaning(message, column),))

    is_a_share = name.has(SHARES) and values.min() >= 0 and values.max() <= 1
    if (shown or is_a_share) and not name.clear:
        return Variable(column)
    if against := shown or _unlike_a_logarithm(values, name.base, whole_numbers):
        raise OptionError(f"{column} is named like a logarithm, but {against}. {remedy}")
    if name.clear or values.min() < 0 or _is_a_convention(design, column):
        return Variable(column, name.base)
    message = f"Only its name suggests that {column} is a logarithm. It was read as one. {remedy}"
    return Variable(column, name.base, (AssumedMeaning(message, column),))


def _shown_as_level(name: Name, own: np.ndarray, others: Table) -> str | None:
    """Another column that shows this one to be a level, in words."""
    if found := log_relation(own, others.values):
        return f"{others.names[found[0]]} is its logarithm"
    for place in np.flatnonzero(line(own, others.values)[1] < 1e-6):
        if name.base is not None and read_name(others.names[place]) == Name(name.stem):
            return f"it moves in proportion to {others.names[place]}"
    return None


def _unlike_a_logarithm(values: np.ndarray, base: float, whole_numbers: bool) -> str | None:
    if np.abs(values).max() * log(base) > LARGEST_LOG:
        return f"its values run from {values.min():.3g} to {values.max():.3g}"
    if whole_numbers and base == e and np.ptp(values) > 3:
        return "it holds only whole numbers"
    return None


def _may_be_logged(design: Design, name: Name, values: np.ndarray) -> bool:
    """Whether a column with no telling name stands bare where a logarithm is usual."""
    if name.has(KNOWN) or values.min() <= 0 or values.max() > LARGEST_LOG:
        return False
    for part in design.outcome.expressions:
        names = [read_name(use.column) for use in part.uses]
        if any("log" in call for call in part.calls):
            return True
        if any(each.base or "share" in each.stem for each in names):
            return True
    return False


def _is_a_convention(design: Design, column: str) -> bool:
    """In ``lquantity ~ lprice``, each name vouches for the other."""
    uses = [*design.outcome.uses, *design.regressors.uses]
    names = [read_name(use.column) for use in uses if use.column != column]
    return any(name.base is not None and not name.clear for name in names)


def _inside(design: Design, column: str, functions: tuple[str, ...]) -> bool:
    """Whether the formula passes the column, perhaps in a ratio, to one of these functions."""
    parts = [*design.outcome.expressions, *design.regressors.expressions]
    return any(_is_argument(part, column, functions) for part in parts)


def _is_argument(part: Expression, column: str, functions: tuple[str, ...]) -> bool:
    if not part.calls or all(use.column != column for use in part.uses):
        return False
    # A name in backticks is not Python, so the column gets a plain one.
    text = re.sub(rf"`{re.escape(column)}`|Q\(.{re.escape(column)}.\)", "_it", part.text)
    tree = ast.parse(re.sub("`[^`]*`", "_other", text), mode="eval")

    def reads(node: ast.AST) -> bool:
        if isinstance(node, ast.Name):
            return node.id in (column, "_it")
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("exp", "np.exp"):
            return False
        return any(map(reads, ast.iter_child_nodes(node)))

    calls = (node for node in ast.walk(tree) if isinstance(node, ast.Call))
    return any(ast.unparse(x.func).removeprefix("np.") in functions and reads(x) for x in calls)


def bought_good(design: Design) -> str | None:
    """``soda`` for an outcome such as ``log(quantity_soda)``; None if its name has no marker."""
    columns = [use.column for use in design.outcome.uses]
    return read_name(columns[0]).good(*OUTCOME_MARKERS) if columns else None


def role_of(design: Design, column: str) -> str | None:
    """Whether a column is the own price, expenditure or another price; None if unclear."""
    name = read_name(column)
    if str(name) in ("expenditure", "total_expenditure"):
        return "expenditure"
    priced = name.good("price")
    if priced is None:
        return None
    bought = bought_good(design)
    prices = _prices(design)
    if (bought or "") in prices:
        if priced == (bought or ""):
            return "own_price"
        return None if bought and bought in priced else "other"
    return "own_price" if len(prices) == 1 and not (bought and priced) else None


def may_be_own_price(design: Design, column: str) -> bool:
    role = role_of(design, column)
    if role is not None:
        return role == "own_price"
    name = read_name(column)
    if name.has(PRICES) or "price" in str(name):
        return True
    return not name.has(BUDGETS) and not _prices(design)


def _prices(design: Design) -> set[str | None]:
    """The goods whose prices are regressors."""
    return {read_name(use.column).good("price") for use in design.regressors.uses} - {None}


def require_own_price(design: Design, column: str, declared: str | None) -> None:
    role = declared or role_of(design, column)
    outcome = design.outcome.labels[0]
    if role in ("other", "expenditure"):
        raise IdentificationError(
            "The cost of a change in a price comes from the demand for that same good, but "
            f"{column} is not the price that goes with {outcome}."
        )
    if role is None and _prices(design):
        raise OptionError(
            f"The names do not show that {column} is the price of the good in {outcome}. "
            "If it is, pass role='own_price'."
        )


def budget(design: Design, declared: str | None, logged: Logged = None) -> Variable:
    """The budget that shares are of, or the income of an exact demand."""
    columns = [use.column for use in design.regressors.uses]
    rivals = [name for name in columns if _BUDGET.search(name) and "expenditure" not in name]
    if declared is None and rivals and "expenditure" not in columns:
        raise OptionError(
            f"Welfare needs the budget that {design.outcome.labels[0]} is a share of. "
            f"Pass expenditure={rivals[0]!r}, or whichever column it is."
        )
    column = column_behind(design, declared or "expenditure")
    remedy = "Pass logged=(None, True) if it is a logarithm already, or (None, False) if not."
    return variable(design, column, logged, remedy)


def require_role(design: Design, column: str, declared: str | None) -> str:
    role = declared or role_of(design, column)
    if role is None:
        raise OptionError(
            f"For a share or spend, the elasticity depends on what {column} is. "
            f"Pass role=, one of {listed(map(repr, ROLES))}."
        )
    return role


def column_behind(design: Design, variable: str) -> str:
    """Let a term such as ``log(price)`` or ``log10(price)`` name its column."""
    for part in design.regressors.expressions:
        is_logarithm = re.fullmatch(r"(np\.)?log(2|10)?\((`[^`]*`|\w+)\)", part.text)
        if part.text != variable or not part.uses or part.uses[0].lag:
            continue
        if is_logarithm or part.transform == "log":
            return part.uses[0].column
    return variable


def whole_column(design: Design, name: str) -> np.ndarray:
    """A numeric column on every row of the panel, since a lag may read a row that is not used."""
    design.rows.numbers(name)
    return design.rows.columns[name].values.astype(float)
