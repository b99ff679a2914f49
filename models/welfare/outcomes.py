"""What the left side of a demand equation is: a share, a quantity or spending, and on what scale.

The scale is measured, by nudging each column and watching the outcome. That reads ``log10(q)``,
``I(100 * log(q))`` and ``log(spend / price)`` alike, and a user's own functions too.
"""

import re
from dataclasses import dataclass, replace
from math import log

import numpy as np

from ...data.errors import (
    DataError,
    IdentificationError,
    OptionError,
    counted,
    listed,
)
from ...data.formulas.design import Design
from ...data.notes import AssumedMeaning, DependsOnUnits, Note, SuspectValues
from . import meaning
from .effects import LEVELS, OUTCOMES
from .meaning import Variable
from .siblings import Table, logarithm, proportional
from .vocabulary import BUDGETS, DEFLATORS, MONEY, PRICES, QUANTITIES, SPENDING, Name, read_name

NUDGE = 1e-4
ASK = f"Pass outcome=, one of {listed(map(repr, OUTCOMES))}."
_BASES = {"log": 1.0, "log2": 1 / log(2), "log10": 1 / log(10)}
_NEARLY_LOGARITHMS = {"log1p", "arcsinh"}
_MAY_BE_MONEY = re.compile(r"share|spend|spent|expend|budget|revenue|sales|^[ws](_|\d*$)")
_PERCENT = frozenset({"pct", "percent", "percentage", "perc"})
_POWERS = {"quantity": (1, 0, 0), "spend": (1, 1, 0), "share": (1, 1, -1)}
"""Of the quantity, the price and the budget."""


@dataclass(frozen=True)
class Outcome:
    label: str
    measures: str
    """One of ``LEVELS``."""
    logged: bool
    response: np.ndarray | float
    """The outcome's derivative in the natural logarithm of what it measures: one for ``log(q)``,
    the outcome itself for a level, and q / (1 + q) for ``log1p(q)``."""
    plain: bool = True
    """Whether it is proportional to what it measures, or to the logarithm of that."""
    in_percent: bool = False
    notes: tuple[Note, ...] = ()
    guess: Note | None = None
    """Says that it may as well be spending as a quantity, which matters for the own price only."""

    @property
    def kind(self) -> str:
        """One of ``OUTCOMES``."""
        return f"log_{self.measures}" if self.logged else self.measures

    def for_welfare(self) -> "Outcome":
        """An elasticity has no units, but money needs the demand itself."""
        if not self.plain:
            raise IdentificationError(
                f"Welfare needs the demand itself, which {self.label} does not give. "
                "Fit the share or the quantity."
            )
        if self.in_percent:
            raise DataError(f"The share {self.label} is in per cent. Divide percentages by 100.")
        return replace(self, notes=self.notes + ((self.guess,) if self.guess else ()), guess=None)


def outcome(design: Design, declared: str | None) -> Outcome:
    label = design.outcome.labels[0]
    values = design.outcome.evaluate()[:, 0]
    calls = {call.removeprefix("np.") for x in design.outcome.expressions for call in x.calls}
    if declared in LEVELS and calls & {*_BASES, *_NEARLY_LOGARITHMS}:
        raise OptionError(f"{label} is a logarithm. Pass outcome='log_{declared}'.")
    variables = _variables(design, declared, calls)
    responses = [_response(design, each) for each in variables]
    found, powers = _scale(label, values, responses, calls, declared)
    notes = found.notes + sum((each.notes for each in variables), ())
    if declared is not None:
        found = replace(found, measures=declared.removeprefix("log_"), notes=notes)
    else:
        measures, guess = _measures(design, variables, powers, found.logged)
        found = replace(found, measures=measures, notes=notes, guess=guess)
    if found.logged or not found.plain:
        return found
    if found.measures == "share":
        return _checked_share(design, found, variables, values, declared)
    if declared is None and np.mean(values < 0) > 0.2:
        message = f"{label} is often negative, as a logarithm is. It was read as a level. {ASK}"
        return replace(found, notes=(*notes, AssumedMeaning(message, label)))
    return found


def _variables(design: Design, declared: str | None, calls: set[str]) -> list[Variable]:
    """The outcome's numeric columns."""
    columns = list(dict.fromkeys(use.column for use in design.outcome.uses))
    if any(design.rows.columns[name].dtype.kind not in "iuf" for name in columns):
        return []
    if calls & {*_BASES, *_NEARLY_LOGARITHMS} and len(columns) == 1 and "exp" not in calls:
        return [Variable(columns[0])]
    if declared is None:
        return [meaning.variable(design, name, remedy=ASK) for name in columns]
    if design.outcome.expressions[0].transform == "none" and len(columns) == 1:
        return [meaning.variable(design, columns[0], declared not in LEVELS)]
    if declared in LEVELS:
        return [Variable(name) for name in columns]
    return [Variable(name, read_name(name).base) for name in columns]


def _response(design: Design, variable: Variable) -> np.ndarray:
    """The outcome's derivative in the natural logarithm of one variable."""
    stored = design.rows.columns[variable.column].values.astype(float)
    if design.outcome.expressions[0].transform == "none" and len(design.outcome.uses) == 1:
        observed = design.outcome.evaluate()[:, 0]
        return observed if variable.base is None else np.full(len(observed), 1 / log(variable.base))
    try:
        rebuild = design.outcome.involving(variable.column)[1]
        up = rebuild({variable.column: variable.scaled(stored, NUDGE)})
        down = rebuild({variable.column: variable.scaled(stored, -NUDGE)})
    except DataError:  # as for y - y.mean(), which then has to be declared
        return np.full(len(design.rows), np.nan)
    return (up - down)[:, 0] / (2 * NUDGE)


def _multiple(response: np.ndarray, of: np.ndarray) -> float | None:
    """The number that turns ``of`` into ``response``, if there is one."""
    factor = float(response @ of / (of @ of or 1.0))
    if not np.abs(response - factor * of).max() <= 1e-6 * np.abs(response).max():
        return None
    # The nudge leaves an error of about 1e-9, which a power of exactly one should not have.
    return float(round(factor)) if abs(factor - round(factor)) < 1e-7 else factor


def _scale(
    label: str,
    values: np.ndarray,
    responses: list[np.ndarray],
    calls: set[str],
    declared: str | None,
) -> tuple[Outcome, list[float] | None]:
    """The outcome but for what it measures, and the power of each column in that, if it is a
    product of powers."""
    declared_log = declared is not None and declared not in LEVELS
    for logged, of in ((True, np.ones(len(values))), (False, values)):
        powers = [_multiple(response, of) for response in responses]
        known = [power for power in powers if power is not None]
        lead = next((power for power in known if power > 0), None)
        agrees = declared is None or logged == declared_log
        if lead is not None and len(known) == len(powers) and agrees:
            response = lead if logged else lead * values
            found = Outcome(label, "", logged, response, plain=logged or lead == 1)
            return found, [power / lead for power in known]
    is_curved = calls & _NEARLY_LOGARITHMS or (calls & {*_BASES} and len(responses) == 1)
    if is_curved and responses and responses[0].min() >= 0 and responses[0].max() > 0:
        powers_of_one = [1.0] if len(responses) == 1 else None
        return _nearly_a_logarithm(label, responses[0]), powers_of_one
    if declared_log:
        factors = [_BASES[call] for call in calls & {*_BASES}]
        return Outcome(label, "", True, factors[0] if len(factors) == 1 else 1.0), None
    return Outcome(label, "", False, values), None


def _nearly_a_logarithm(label: str, response: np.ndarray) -> Outcome:
    """``log1p(q)``, ``arcsinh(q)`` and ``log(q + 1)``."""
    message = (
        f"{label} is not a logarithm where its argument is small or zero. The elasticity allows "
        "for that on average, but it depends on the units of measurement (Chen and Roth 2024). "
        "Fit the share or the quantity itself."
    )
    is_far = response.std() > 0.05 * response.mean()
    notes = (DependsOnUnits(message),) if is_far else ()
    return Outcome(label, "", True, response, plain=False, notes=notes)


def _measures(
    design: Design, variables: list[Variable], powers: list[float] | None, logged: bool
) -> tuple[str, Note | None]:
    """What the outcome measures, and a warning if that is a guess."""
    label = design.outcome.labels[0]
    unknown = OptionError(f"The effect must know what {label} is. {ASK}")
    if powers is None:
        raise unknown
    if len(variables) > 1:
        if (measures := _of_a_product(design, variables, powers)) is None:
            raise unknown
        return measures, None

    [variable] = variables
    name = read_name(variable.column)
    levels = variable.level(design.rows.numbers(variable.column))
    named = _named(name)
    if named in ("share", "spend"):
        return named, _doubt_about_share(label, name) if named == "share" else None
    is_money = name.has(MONEY) or bool(_MAY_BE_MONEY.search(str(name)))
    shown, how = _shown_by_prices(design, variable)
    if shown == "spend" and named == "quantity":
        raise OptionError(f"{label} is named like a quantity, but it is {how}. {ASK}")
    may_be_share = levels.max() <= 1 or "share" in str(name)
    if shown == "quantity" or (shown == "spend" and not may_be_share):
        return shown, None
    if (named == "quantity" and not name.has(MONEY)) or (name.has(QUANTITIES) and not is_money):
        return "quantity", None
    if not logged or may_be_share or _MAY_BE_MONEY.search(str(name)):
        raise unknown
    if not is_money and (name.has(BUDGETS | PRICES) or np.all(levels % 1 == 0)):
        return "quantity", None
    measures = "spend" if is_money else "quantity"
    message = (
        f"Nothing but its name shows whether {label} measures a quantity or money spent, whose "
        f"own-price elasticities differ by one. It was read as a log {measures}. Pass "
        "outcome='log_quantity' or outcome='log_spend'."
    )
    return measures, AssumedMeaning(message, label)


def _named(name: Name) -> str | None:
    """What a name says outright, such as ``share_soda`` or ``soda_spend``."""
    markers = {"share": ["share"], "quantity": ["quantity", "q"], "spend": ["spend", "spending"]}
    return next((kind for kind, each in markers.items() if name.good(*each) is not None), None)


def _doubt_about_share(label: str, name: Name) -> Note | None:
    if not {"market", "volume", "quantity", "unit", "units"} & {*name.stem}:
        return None
    message = (
        f"{label} was read as a share of spending. If it is a share of the units sold, its "
        "elasticity is that of a quantity. Pass outcome= to say which."
    )
    return AssumedMeaning(message, label)


def _shown_by_prices(design: Design, variable: Variable) -> tuple[str | None, str]:
    """Spending is a price times another column, and a quantity times its price is another."""
    rows = design.rows
    own = logarithm(variable.level(Table.of(rows, [variable.column]).values))
    columns = dict.fromkeys(use.column for use in design.regressors.uses)
    prices = Table.of(rows, [x for x in columns if meaning.may_be_own_price(design, x)][:5])
    others = Table.beside(rows, variable.column)
    names = [read_name(name) for name in others.names]
    logs = _natural_logs(others)
    for price, log_price in zip(prices.names, _natural_logs(prices).T, strict=True):
        times = proportional(logs, own - log_price[:, None])
        over = proportional(logs, own + log_price[:, None])
        # Where the price hardly matters, a mere copy of the outcome would pass as well.
        apart = ~proportional(logs, own) & ~proportional(np.abs(logs), np.abs(log_price)[:, None])
        for place in np.flatnonzero(times & apart):
            if not names[place].has(PRICES | SPENDING):
                return "spend", f"{price} times {others.names[place]}"
        for place in np.flatnonzero(over & apart):
            if names[place].has(SPENDING | MONEY | BUDGETS) or "sales" in names[place].stem:
                return "quantity", f"{others.names[place]} over {price}"
    return None, ""


def _natural_logs(table: Table) -> np.ndarray:
    """Of what each column measures, going by its name."""
    logs = logarithm(table.values)
    for place, column in enumerate(table.names):
        if (base := read_name(column).base) is not None:
            logs[:, place] = table.values[:, place] * log(base)
    return logs


def _of_a_product(design: Design, variables: list[Variable], powers: list[float]) -> str | None:
    """``spend / price`` is a quantity, and ``price * quantity / expenditure`` a share."""
    total = np.zeros(3)
    for variable, power in zip(variables, powers, strict=True):
        name = read_name(variable.column)
        named = _named(name)
        if named is not None:
            factor = _POWERS[named]
        elif meaning.role_of(design, variable.column) == "own_price" or str(name) == "p":
            factor = (0, 1, 0)
        elif name.has(BUDGETS) and (power < 0 or total[0] > 0):
            factor = (0, 0, 1)
        elif name.has(MONEY | SPENDING) or {"revenue", "expenditure"} & {*name.stem}:
            factor = _POWERS["spend"]
        elif name.has(DEFLATORS):
            factor = (0, 0, 0)
        elif name.has(QUANTITIES) and not name.has(PRICES):
            factor = _POWERS["quantity"]
        else:
            return None
        total += power * np.array(factor)
    return next((kind for kind, each in _POWERS.items() if np.allclose(total, each)), None)


def _checked_share(
    design: Design,
    found: Outcome,
    variables: list[Variable],
    values: np.ndarray,
    declared: str | None,
) -> Outcome:
    in_percent = bool(re.search(r"(?<![\w.])100(\.0*)? ?\*|\* ?100(\.0*)?(?![\w.])", found.label))
    if len(variables) == 1 and design.outcome.expressions[0].transform == "none":
        named = read_name(variables[0].column).has(_PERCENT)
        in_percent = named and (declared is None or values.mean() > 1)
    shares = values / 100 if in_percent else values
    if shares.mean() > 1:
        raise DataError(
            f"The share {found.label} averages {values.mean():.3g}. Divide percentages by 100."
        )
    if declared is None and shares.max() < 0:
        raise OptionError(f"{found.label} is named like a share, but it is negative. {ASK}")
    # Simulated shares stray a little; percentages and codes for "missing" stray far.
    wild = int(np.sum(np.abs(shares - 0.5) > 1))
    message = (
        f"The share {found.label} lies far outside 0 to 1 in {counted(wild, 'row')}, from "
        f"{values.min():.3g} to {values.max():.3g}. Look for percentages and missing-value codes."
    )
    notes = (SuspectValues(message, found.label),) if wild else ()
    return replace(found, in_percent=in_percent, notes=found.notes + notes)
