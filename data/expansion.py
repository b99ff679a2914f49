"""How large a formula will be, found without expanding it."""

from math import comb, prod

from formulaic.parser.types import Token

MOST_PRODUCTS = 200_000
"""formulaic expands a power by trying every ordered product, some 100,000 a second."""


def most_terms(tokens: list[Token]) -> int:
    """An upper bound on the terms of one side of a formula, as if no two were alike."""
    return _sum([_symbol(token) for token in reversed(tokens)])


def _symbol(token: Token) -> str | int | None:
    """An operator's first character, a whole number, or None for any other factor."""
    if token.kind in (Token.Kind.OPERATOR, Token.Kind.CONTEXT):
        return "^" if token.token.startswith("**") else token.token[0]
    return int(token.token) if token.token.isdecimal() else None


def _sum(rest: list[str | int | None]) -> int:
    """Consume tokens from the end of ``rest``, up to a closing bracket."""
    total, crossed, sign, joined = 0, 0, "+", list[int]()
    while True:
        token = rest.pop() if rest else ")"
        if token == "^" and joined and rest and isinstance(rest[-1], int):
            joined[-1] = _power(joined[-1], int(rest.pop() or 0))
        elif token in ("(", "["):
            joined.append(_sum(rest))
        elif not isinstance(token, str):
            joined.append(1)
        elif token not in (":", "%", "i"):
            here, joined = prod(joined) * bool(joined), []
            crossed = crossed + here + crossed * here * (sign == "*")
            if token not in ("*", "/"):
                total, crossed = total + crossed, 0
            if token in (")", "]"):
                return total
            sign = token


def _power(terms: int, degree: int) -> int:
    degree = min(degree, 64)
    if terms**degree > MOST_PRODUCTS:
        return terms**degree
    return sum(comb(terms, size) for size in range(1, degree + 1))
