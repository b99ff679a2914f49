"""What the name of a column suggests. ``meaning`` weighs it against the formula and the values."""

import re
from dataclasses import dataclass
from math import e


def _set_of(words: str) -> frozenset[str]:
    return frozenset(words.split())


PRICES = _set_of("price prices p pr prc px fare tariff")
SHARES = _set_of("share shares")
SPENDING = _set_of("spend spending spent")
BUDGETS = _set_of("income inc budget expenditure expenditures exp earnings wealth gdp")
MONEY = _set_of(
    """dollar dollars usd euro euros eur gbp yen cents cost costs outlay outlays paid payment
    payments value bill bills expense expenses receipts turnover money charges rev"""
)
QUANTITIES = _set_of(
    """quantity quantities quant qty q units unit volume vol count number demand move sold packs
    pack packages cans bottles boxes cartons cases items pieces servings cups drinks cigarettes cigs
    tickets trips rides visits passengers nights hours miles km litres liters litre liter gallons
    gallon gal barrels oz ounces lbs kg kilos kilograms grams tons tonnes kwh mwh gwh therms
    calories usage output"""
)
DEFLATORS = _set_of(
    """cpi deflator pop population capita size hhsize adults persons people members households
    days weeks"""
)
"""Dividing by one of these leaves a quantity a quantity, and spending spending."""
OTHER_LEVELS = _set_of("wage wages tax rate age distance temperature rent fee index y m year month")
KNOWN = PRICES | SHARES | SPENDING | BUDGETS | MONEY | QUANTITIES | DEFLATORS | OTHER_LEVELS

_LOG_WORD = re.compile(r"d?(?P<word>logged|logarithm|log|ln|lg)(?P<base>10|2|1p)?")
_LOG_PREFIX = re.compile(r"d?(log|ln)(?P<base>10|2)?(?P<rest>[^\W\d].*)")
_LOG_SUFFIX = re.compile(r"(?P<rest>.+?)(log|ln)(?P<base>10|2)?")
_ORDINARY_WORD = re.compile(r"log(an|ist|ic|ins?$|on$|os?$|ging|ger|it|book|wood|s$)|lng$")
_AFTER_AN_L = re.compile(r"r?((price|exp|inc|share|quant|wage|spend|sales).*|[pqxyw]\d*)")


def words(name: str) -> list[str]:
    """``["ln", "price", "soda"]`` for ``lnPrice_soda``."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])", " ", name)
    return [word for word in re.split(r"[\W_]+", spaced.lower()) if word]


@dataclass(frozen=True)
class Name:
    stem: tuple[str, ...]
    """The words, without the one that marks a logarithm."""
    base: float | None = None
    """Of the logarithm that the name suggests, if it suggests one."""
    clear: bool = True
    """False for ``lprice``, which may as well be a list price."""

    def has(self, vocabulary: frozenset[str]) -> bool:
        return any(word.rstrip("0123456789") in vocabulary for word in self.stem)

    def good(self, *markers: str) -> str | None:
        """``soda`` for ``price_soda`` or ``soda_price``, nothing for ``price``, else None."""
        if self.stem and self.stem[0] in markers:
            return "_".join(self.stem[1:])
        if self.stem and self.stem[-1] in markers:
            return "_".join(self.stem[:-1])
        return None

    def __str__(self) -> str:
        return "_".join(self.stem)


def read_name(name: str) -> Name:
    parts = words(name)
    if not parts:
        return Name(())
    return _with_log_word(parts) or _with_log_attached(parts) or _with_l(parts) or Name((*parts,))


def _base(digits: str | None) -> float:
    return float(digits) if digits in ("10", "2") else e


def _with_log_word(parts: list[str]) -> Name | None:
    """``log_price``, ``price_ln``, ``lnP``, ``log_10_price``."""
    for place, part in enumerate(parts):
        match = _LOG_WORD.fullmatch(part)
        if match is None or len(parts) == 1:
            continue
        before = parts[:place]
        after = parts[place + 1 :]
        digits = match["base"]
        if digits is None and after[:1] in (["10"], ["2"]) and len(parts) > 2:
            digits = after.pop(0)
        # lg is also "large", and log(1 + x) is a logarithm only where x is large.
        clear = match["word"] != "lg" and digits != "1p"
        if after and {*before} & (PRICES | SHARES | SPENDING | {"quantity"}):
            clear = False  # it may begin the name of a good, as in share_log_cabin
        return Name((*before, *after), _base(digits), clear)
    return None


def _with_log_attached(parts: list[str]) -> Name | None:
    """``lnprice``, ``logp`` and ``pricelog``, but not ``logan`` or ``lng_price``."""
    first, *others = parts
    if parts == ["lng"]:
        return Name(("g",), e, clear=False)
    match = _LOG_PREFIX.fullmatch(first)
    if match and not _ORDINARY_WORD.match(first):
        return Name((match["rest"], *others), _base(match["base"]))
    match = _LOG_SUFFIX.fullmatch(parts[-1])
    if match and match["rest"] in KNOWN:
        return Name((*parts[:-1], match["rest"]), _base(match["base"]))
    return None


def _with_l(parts: list[str]) -> Name | None:
    """``lprice``, ``l_price`` and ``lrprice``, but not ``lignite_price`` or ``lp_price``."""
    first, *others = parts
    if first == "l" and others:
        stem = others
    elif first.startswith("l") and not {"price", "quantity"} & {*others}:
        stem = [first[1:], *others]
    else:
        return None
    if _AFTER_AN_L.fullmatch(stem[0]) or stem[0] in KNOWN or stem[0] in ("r", "real"):
        return Name((*stem,), e, clear=False)
    return None
