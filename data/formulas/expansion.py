"""How large a formula will be, found without expanding it."""

from math import comb, prod

from formulaic.parser.types import Token

MOST_PRODUCTS = 200_000
"""formulaic expands a power by trying every ordered product, some 100,000 a second."""


def most_terms(tokens: list[Token]) -> int:
    """An upper bound on the terms of one side of a formula, as if no two were alike."""
    # An exponent is then read again as a factor, which multiplies the count by one.
    return _sum([_symbol(token) for token in reversed(tokens)])


def _symbol(token: Token) -> str | int | None:
    """An operator's first character, a whole number, or None for any other factor."""
    if token.kind in (Token.Kind.OPERATOR, Token.Kind.CONTEXT):
        return "^" if token.token.startswith("**") else token.token[0]
    return int(token.token) if token.token.isdecimal() else None


def _sum(rest: list[str | int | None]) -> int:
    """Consume tokens from the end of ``rest``, up to a closing bracket."""
    total = 0
    crossed = 0
    sign = "+"
    joined = list[int]()
    while True:
        token = rest.pop() if rest else ")"
        if token == "^" and joined and rest:
            degree = next((x for x in reversed(rest) if x != "("), 1)
            joined[-1] = _power(joined[-1], degree if isinstance(degree, int) else 1)
        elif token in ("(", "["):
            joined.append(_sum(rest))
        elif not isinstance(token, str):
            joined.append(1)
        elif token not in (":", "%", "i"):
            here = prod(joined) if joined else 0
            joined = []
            interactions = crossed * here if sign == "*" else 0
            crossed += here + interactions
            if token not in ("*", "/"):
                total = total + crossed
                crossed = 0
            if token in (")", "]"):
                return total
            sign = token


def _power(terms: int, degree: int) -> int:
    if (products := max(terms ** min(degree, 64), degree)) > MOST_PRODUCTS:
        return products
    return sum(comb(terms, size) for size in range(1, min(degree, terms) + 1))
