"""In a formula ``x ** 2`` and ``x:x`` mean x interacted with itself, which is just x.

Nobody who writes them means that, so they are refused.
"""

from collections.abc import Iterable
from functools import cache, partial
from itertools import product
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Factor, Operator, Term, Token

from ..errors import FormulaError

POWERS = ("**", "^")
PRODUCTS = (":", "*", "/", "in")


def power_refusal(base: str, power: object = 2) -> FormulaError:
    return FormulaError(f"For a power of {base}, write I({base} ** {power}).")


def refuse_bare_powers(tokens: list[Token]) -> None:
    """Before parsing, which has no words for an exponent such as -1."""
    for left, operator, right in zip(tokens, tokens[1:], tokens[2:], strict=False):
        sign = operator.token.lstrip("*^")
        is_power = operator.kind is Token.Kind.OPERATOR and operator.token.startswith(POWERS)
        if is_power and left.kind is not Token.Kind.CONTEXT:
            raise power_refusal(left.token, "2" if right.token == "(" else sign + right.token)
        if operator.token in (":", "*") and left.token == right.token:
            raise power_refusal(left.token)


def _variables(term: Term) -> frozenset[str]:
    literal = Factor.EvalMethod.LITERAL
    return frozenset(factor.expr for factor in term.factors if factor.eval_method is not literal)


def _distinct(terms: Iterable[Term]) -> set[frozenset[str]]:
    return {_variables(term) for term in terms} - {frozenset()}


def _power(operator: Operator, base: Any, exponent: Any) -> Any:
    """``(a + b) ** 2`` adds an interaction. A power that adds nothing was meant as arithmetic."""
    power = " + ".join(map(str, exponent))
    if power.isdecimal() and int(power) > 0:
        expanded = operator.to_terms(base, exponent)
        if power == "1" or _distinct(expanded) != _distinct(base):
            return expanded
    name = min(set().union(*_distinct(base)), default="x")
    raise FormulaError(
        f"Outside I(), {operator.symbol} only forms interactions, as in (a + b) ** 2. For a power, "
        f"put all the arithmetic inside I(), as in I({name} ** {power})."
    )


def _product(operator: Operator, left: Any, right: Any) -> Any:
    is_expansion = len(_distinct(left)) > 1 and _distinct(left) == _distinct(right)
    if not is_expansion:
        for one, other in product(_distinct(left), _distinct(right)):
            # A category times itself really is that category.
            if twice := [name for name in one & other if not name.startswith("C(")]:
                raise power_refusal(min(twice))
    return operator.to_terms(left, right)


class _Operators(DefaultOperatorResolver):
    @property
    def operators(self) -> list[Operator]:
        return [_checked(operator) for operator in super().operators]


def _checked(operator: Operator) -> Operator:
    if operator.symbol not in (*POWERS, *PRODUCTS):
        return operator
    return Operator(
        operator.symbol,
        arity=operator.arity,
        precedence=operator.precedence,
        associativity=operator.associativity,
        to_terms=partial(_power if operator.symbol in POWERS else _product, operator),
    )


@cache
def parser(include_intercept: bool) -> DefaultFormulaParser:
    """formulaic's parser, but for the powers that it would swallow."""
    return DefaultFormulaParser(_Operators(), include_intercept=include_intercept)
