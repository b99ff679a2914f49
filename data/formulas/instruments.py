"""Which terms ``endogenous terms ~ outside instruments`` leaves exogenous, and what instruments
the others."""

import ast
from collections import Counter
from dataclasses import dataclass, field

from formulaic.parser.types import Factor, Term

from ..errors import FormulaError, IdentificationError, listed
from ..notes import DoubtfulExogeneity
from ..warning import warn
from .parsing import Expression, Use, expressions, quoted, split


def _uses(*terms: Term) -> set[Use]:
    return {use for part in expressions(list(terms)) for use in part.uses}


def _later(uses: set[Use], periods: int) -> set[Use]:
    return {Use(use.column, use.lag + periods) for use in uses}


@dataclass
class Instruments:
    """Every term that involves an instrumented variable is endogenous, named or not."""

    regressors: list[Term]
    named: list[Term]
    outside: list[Term]
    implied: list[Term] = field(default_factory=list)
    """The endogenous terms that were not named."""
    built: dict[Term, list[Term]] = field(default_factory=dict)
    """The instruments that follow for some of them."""

    @classmethod
    def of(cls, regressors: list[Term], text: str) -> "Instruments":
        named, outside = (list(side) for side in split(text))
        if unknown := [term for term in named if term not in regressors]:
            raise FormulaError(
                f"{listed(unknown)} cannot be instrumented: the terms are {listed(regressors, 40)}."
            )
        found = cls(regressors, named, outside)
        sources = found._sources()
        for term in regressors:
            if term not in named and found._involves(term, sources):
                found.implied.append(term)
                if matching := found._matching(term, sources):
                    found.built[term] = matching
        if own := [term for term in [*named, *found.implied] if term in outside]:
            raise FormulaError(f"{listed(own)} is endogenous, and cannot be its own instrument.")
        return found

    @property
    def terms(self) -> list[Term]:
        """The exogenous regressors, followed by the outside instruments."""
        exogenous = [x for x in self.regressors if x not in self.named and x not in self.implied]
        built = [term for terms in self.built.values() for term in terms]
        return list(dict.fromkeys([*exogenous, *self.outside, *built]))

    def besides(self, common: list[Term]) -> list[Term]:
        """The instruments without the common terms, which are their own."""
        if endogenous := [term for term in common if term in [*self.named, *self.implied]]:
            raise FormulaError(
                f"{listed(endogenous)} is endogenous, and a common term cannot be. Put it in the "
                "formula: under method='fixed_effects' or 'pooled' its slope is common anyway."
            )
        return [term for term in self.terms if term not in common]

    @property
    def _excluded(self) -> list[Term]:
        return [term for term in self.outside if _uses(term) and term not in self.regressors]

    def _sources(self) -> list[set[Use]]:
        """Sets of columns, of each of which one or more is endogenous.

        In ``price:kids ~ cost:kids`` it is the price, since an instrument is exogenous.
        """
        exogenous = _uses(*self.outside)
        each = [_uses(term) - exogenous or _uses(term) for term in self.named if _uses(term)]
        return [uses for uses in each if not any(other < uses for other in each)]

    def _involves(self, term: Term, sources: list[set[Use]]) -> bool:
        uses = _uses(term)
        if any(source <= uses for source in sources):
            return True
        # A unit's mean holds its errors of all periods, so a lag is endogenous too, unless the
        # user says otherwise: by listing it as an instrument, or by instrumenting with lags.
        trusted = {use.column for use in _uses(*self._excluded)}
        return term not in self.outside and any(
            _later(source, use.lag - one.lag) <= uses
            for source in sources
            for one in source
            for use in uses
            if use.column == one.column and use.column not in trusted
        )

    def _matching(self, term: Term, sources: list[set[Use]]) -> list[Term]:
        """``cost:kids`` for ``price:kids``, and ``lag(cost)`` for ``lag(price)``."""
        moving = [x for x in term.factors if self._involves(Term([x]), sources)]
        others = [x for x in term.factors if x not in moving]
        periods = self._lag_of_named(moving[0]) if len(moving) == 1 else None
        if periods is None:
            return []
        given = _uses(*self._excluded)
        if periods == 0 and any(_uses(Term(others)) < _uses(x) for x in self._excluded):
            return []  # the user has written the interaction out
        if periods and not others and _later(given, periods) & given:
            return []  # or the lag
        found = []
        for instrument in self._excluded:
            factors = list(instrument.factors)
            if periods:
                factors = [_lagged(factor, periods) for factor in factors]
            if not _uses(instrument) & _uses(Term(others)):
                found.append(Term([*factors, *others]))
        return found

    def _lag_of_named(self, factor: Factor) -> int | None:
        """By how many periods this factor lags a term that was named, if it is one."""
        part = Expression(factor, {})
        for term in self.named:
            [named, *more] = expressions([term])
            if not more and named.factor.expr == part.factor.expr and named.uses:
                periods = part.uses[0].lag - named.uses[0].lag
                if periods >= 0 and _later({*named.uses}, periods) == {*part.uses}:
                    return periods
        return None

    def require_enough(self, instruments: int, regressors: int) -> None:
        """From the numbers of columns, which categories and splines make unknown until then."""
        if instruments < regressors and self.implied:
            lacking = [term for term in self.implied if term not in self.built] or self.implied
            raise IdentificationError(
                f"{listed(lacking)} is endogenous too, since it involves what is instrumented in "
                f"{listed(self.named)}, and there are too few instruments. Add one for each such "
                "term on the right of ~, such as the same function of the instrument: I(z ** 2) "
                "for I(x ** 2)."
            )

    def notes(self) -> list[str]:
        """Say what was inferred, and warn where the reading is in doubt."""
        notes = []
        if self.implied:
            built = [term for terms in self.built.values() for term in terms]
            added = f" Added the instruments {listed(built)}." if built else ""
            notes.append(f"Treated {listed(self.implied)} as endogenous too.{added}")
        return notes + [warn(DoubtfulExogeneity(doubt)) for doubt in self._doubts()]

    def _doubts(self) -> list[str]:
        doubts = []
        sources = self._sources()
        if circular := [x for x in self._excluded if any(each <= _uses(x) for each in sources)]:
            doubts.append(
                f"The instrument {listed(circular)} is computed from what it instruments. Unless "
                "that cancels, it is endogenous too: use a lag or another column."
            )
        suspects = set().union(*sources) - _uses(*self.outside) - _deflators(self.named)
        exogenous = [term for term in self.regressors if term in self.terms]
        if unclear := [x for x in exogenous if x not in self.outside and _uses(x) & suspects]:
            doubts.append(
                f"{listed(unclear)} shares a column with the endogenous {listed(self.named)}, but "
                "was taken as exogenous. List it on the left of ~ if it is endogenous, and on the "
                "right if it is not."
            )
        lacking = [term for term in self.implied if term not in self.built]
        if lacking and _are_plain(self._excluded):
            doubts.append(
                f"{listed(lacking)} is endogenous too, and has no instrument of its own shape, so "
                "it may be weakly identified. Add the same function of an instrument, or list the "
                "term on the left of ~."
            )
        return doubts


def _lagged(factor: Factor, periods: int) -> Factor:
    is_name = factor.eval_method is Factor.EvalMethod.LOOKUP
    inner = quoted(factor.expr) if is_name else factor.expr
    return Factor(f"lag({inner}, {periods})", eval_method="python")


def _are_plain(instruments: list[Term]) -> bool:
    """Whether each column enters once, as a single regressor."""
    parts = list(expressions(instruments))
    counts = Counter(use.column for part in parts for use in {*part.uses})
    single = all(len(_uses(term)) == 1 for term in instruments)
    return single and max(counts.values(), default=1) == 1 and all(x.width == 1 for x in parts)


def _deflators(terms: list[Term]) -> set[Use]:
    """The columns that these terms divide by or subtract, such as cpi in log(price / cpi)."""
    found = set()
    for factor in (factor for term in terms for factor in term.factors):
        aliases: dict[Use, str] = {}
        tree = ast.parse(Expression(factor, aliases).factor.expr)
        for node in ast.walk(tree):
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div | ast.Sub):
                below = {getattr(part, "id", None) for part in ast.walk(node.right)}
                found |= {use for use, alias in aliases.items() if alias in below}
    return found
