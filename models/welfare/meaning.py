"""What the columns of a demand equation stand for. Where names do not tell, we ask."""

import re

import numpy as np

from ...data.design import Design
from ...data.errors import DataError, OptionError, listed
from .effects import OUTCOMES, ROLES

_LOGGED = re.compile(r"(log|ln)_?(?P<stem>.+)|(?P<front>.+)_(log|ln)", re.IGNORECASE)


def without_log(name: str) -> str | None:
    """``price`` for ``log_price`` or ``lnprice``; None if the name is not that of a logarithm."""
    match = _LOGGED.fullmatch(name)
    return (match["stem"] or match["front"]) if match else None


def _good(name: str, stem: str) -> str | None:
    """``soda`` for ``price_soda`` or ``soda_price``, nothing for ``price``, else None."""
    match = re.fullmatch(rf"{stem}(?:_(.+))?|(.+)_{stem}", name, re.IGNORECASE)
    return (match[1] or match[2] or "") if match else None


def _outcome_column(design: Design) -> tuple[str | None, bool]:
    """The column behind an outcome ``x`` or ``log(x)``, and whether it is a logarithm."""
    parts = design.outcome.expressions
    if len(parts) != 1 or parts[0].transform is None:
        return None, False
    name = parts[0].uses[0].column
    if parts[0].transform == "log":
        return name, True
    return without_log(name) or name, without_log(name) is not None


def outcome_kind(design: Design, declared: str | None) -> str:
    """One of :data:`OUTCOMES`."""
    name, is_log = _outcome_column(design)
    kind = declared
    if kind is None and name is not None:
        if _good(name, "share") is not None:
            kind = "log_share" if is_log else "share"
        elif is_log or _good(name, "(?:quantity|q)") is not None:
            kind = "log_quantity" if is_log else "quantity"
    label = design.outcome.labels[0]
    if kind is None:
        raise OptionError(
            f"The effect must know what {label} is. "
            f"Pass outcome=, one of {listed(map(repr, OUTCOMES))}."
        )
    if kind == "share" and (mean := design.outcome.evaluate().mean()) > 1:
        raise DataError(f"The share {label} averages {mean:.3g}. Divide percentages by 100.")
    return kind


def role_of(design: Design, column: str) -> str | None:
    """Whether a column is the own price, expenditure or another price; None if unclear."""
    name = without_log(column) or column
    if name.lower() in ("expenditure", "total_expenditure"):
        return "expenditure"
    outcome = _outcome_column(design)[0] or ""
    bought = _good(outcome, "(?:share|quantity|q)")
    priced = _good(name, "price")
    if priced is None:
        return None
    prices = {_good(without_log(other) or other, "price") for other in design.rows.columns} - {None}
    if bought and bought in prices:
        return "own_price" if priced == bought else "other"
    if not bought and "" in prices:
        return "own_price" if priced == "" else "other"
    return "own_price" if prices == {priced} and not (bought and priced) else None


def require_role(design: Design, column: str, declared: str | None) -> str:
    role = declared or role_of(design, column)
    if role is None:
        raise OptionError(
            f"In a share equation the elasticity depends on what {column} is. "
            f"Pass role=, one of {listed(map(repr, ROLES))}."
        )
    return role


def column_behind(design: Design, variable: str) -> str:
    """Let the term ``log(price)`` name its column."""
    for part in design.regressors.expressions:
        if part.text == variable and part.transform == "log" and not part.uses[0].lag:
            return part.uses[0].column
    return variable


def whole_column(design: Design, name: str) -> np.ndarray:
    """A numeric column on every row of the panel, since a lag may read a row that is not used."""
    design.rows.numbers(name)
    return design.rows.columns[name].values.astype(float)
