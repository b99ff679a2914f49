"""What the columns of a demand equation stand for. Where names do not tell, we ask."""

import re

import numpy as np

from ...data.design import Design
from ...data.errors import DataError, DataWarning, IdentificationError, OptionError, counted, listed
from ...inference.statistic import Note
from .effects import LEVELS, OUTCOMES, ROLES

_LOGGED = re.compile(
    r"(log|ln)_?(?P<a>\D.*)|(?P<b>.+)_(log|ln)|l_?(?P<c>(price|exp|inc|share|quant|wage).*|[pqxyw])",
    re.IGNORECASE,
)
_NOT_A_QUANTITY = re.compile(
    r"share|spend|spent|expend|budget|revenue|sales|^[ws](_|\d*$)", re.IGNORECASE
)
_STEMS = {"share": "share", "quantity": "(?:quantity|q)", "spend": "(?:spend|spending)"}
_BUDGET = re.compile(r"income|budget|spend|total|expend", re.IGNORECASE)


def without_log(name: str) -> str | None:
    """``price`` for ``log_price`` or ``lprice``; None if the name is not that of a logarithm."""
    match = _LOGGED.fullmatch(name)
    return (match["a"] or match["b"] or match["c"]) if match else None


def _require_natural(name: str) -> str:
    if re.search(r"(^|_)log_?(10|2)(_|$)", name, re.IGNORECASE):
        raise OptionError(f"{name} is named like a logarithm to another base. Use natural logs.")
    return name


def _good(name: str, stem: str) -> str | None:
    """``soda`` for ``price_soda`` or ``soda_price``, nothing for ``price``, else None."""
    match = re.fullmatch(rf"{stem}(?:_(.+))?|(.+)_{stem}", name, re.IGNORECASE)
    return (match[1] or match[2] or "") if match else None


def _outcome_column(design: Design) -> tuple[str | None, bool]:
    """The column behind an outcome ``x`` or ``log(x)``, and whether it is a logarithm."""
    parts = design.outcome.expressions
    if len(parts) != 1 or parts[0].transform is None:
        return None, False
    name = _require_natural(parts[0].uses[0].column)
    if parts[0].transform == "log":
        return name, True
    return without_log(name) or name, without_log(name) is not None


def outcome_kind(design: Design, declared: str | None) -> tuple[str, tuple[Note, ...]]:
    """One of ``OUTCOMES``, and any doubt about it."""
    name, is_log = _outcome_column(design)
    kind, label, values = declared, design.outcome.labels[0], design.outcome.evaluate()[:, 0]
    if declared in LEVELS and design.outcome.expressions[0].calls & {"log", "np.log"}:
        raise OptionError(f"{label} is a logarithm. Pass outcome='log_{declared}'.")
    if kind is None and name is not None:
        named = [k for k, stem in _STEMS.items() if _good(name, stem) is not None]
        # The log of anything else is a log quantity, unless it may be a share or money spent.
        if not named and is_log and not _NOT_A_QUANTITY.search(name) and values.max() > 0:
            named = ["quantity"]
        kind = "log_" * is_log + named[0] if named else None
    if kind is None:
        choices = listed(map(repr, OUTCOMES))
        raise OptionError(f"The effect must know what {label} is. Pass outcome=, one of {choices}.")
    if kind != "share":
        return kind, ()
    if values.mean() > 1:
        raise DataError(
            f"The share {label} averages {values.mean():.3g}. Divide percentages by 100."
        )
    # Simulated shares stray a little; percentages and codes for "missing" stray far.
    wild = int(np.sum(np.abs(values - 0.5) > 1))
    message = (
        f"The share {label} lies far outside 0 to 1 in {counted(wild, 'row')}, from "
        f"{values.min():.3g} to {values.max():.3g}. Look for percentages and missing-value codes."
    )
    return kind, (Note(message, DataWarning),) if wild else ()


def role_of(design: Design, column: str) -> str | None:
    """Whether a column is the own price, expenditure or another price; None if unclear."""
    name = without_log(column) or column
    if name.lower() in ("expenditure", "total_expenditure"):
        return "expenditure"
    priced = _good(name, "price")
    if priced is None:
        return None
    bought = _good(_outcome_column(design)[0] or "", f"(?:{'|'.join(_STEMS.values())})")
    prices = _prices(design)
    if (bought or "") in prices:
        if priced == (bought or ""):
            return "own_price"
        return None if bought and bought in priced else "other"
    return "own_price" if len(prices) == 1 and not (bought and priced) else None


def _prices(design: Design) -> set[str | None]:
    """The goods whose prices are regressors."""
    columns = {use.column for use in design.regressors.uses}
    return {_good(without_log(column) or column, "price") for column in columns} - {None}


def require_own_price(design: Design, column: str, declared: str | None) -> None:
    role, outcome = declared or role_of(design, column), design.outcome.labels[0]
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


def budget_column(design: Design, declared: str | None) -> str:
    """The column that shares are of."""
    columns = [use.column for use in design.regressors.uses]
    rivals = [name for name in columns if _BUDGET.search(name) and "expenditure" not in name]
    if declared is None and rivals and "expenditure" not in columns:
        raise OptionError(
            f"Welfare needs the budget that {design.outcome.labels[0]} is a share of. "
            f"Pass expenditure={rivals[0]!r}, or whichever column it is."
        )
    return declared or "expenditure"


def require_role(design: Design, column: str, declared: str | None) -> str:
    role = declared or role_of(design, column)
    if role is None:
        raise OptionError(
            f"For a share or spend, the elasticity depends on what {column} is. "
            f"Pass role=, one of {listed(map(repr, ROLES))}."
        )
    return role


def column_behind(design: Design, variable: str) -> str:
    """Let the term ``log(price)`` name its column."""
    for part in design.regressors.expressions:
        if part.text == variable and part.transform == "log" and not part.uses[0].lag:
            return part.uses[0].column
    return _require_natural(variable)


def whole_column(design: Design, name: str) -> np.ndarray:
    """A numeric column on every row of the panel, since a lag may read a row that is not used."""
    design.rows.numbers(name)
    return design.rows.columns[name].values.astype(float)
