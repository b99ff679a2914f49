"""A formula read as a demand function, for consumers whose coefficients are known."""

from functools import cached_property
from math import log

import numpy as np

from ...data.errors import DataError, IdentificationError, OptionError, listed
from ...data.formulas.design import Design
from . import exact, meaning, outcomes
from .effects import CompensatingVariation, DeadweightLoss, Logged, PriceChange, TaxRevenue
from .following import follow, stored_functions
from .vocabulary import read_name

STEP = 1e-5


def _require_unshifted(design: Design, *columns: str | None) -> None:
    if both := [
        use.column for use in (design.extra.uses if design.extra else []) if use.column in columns
    ]:
        raise IdentificationError(
            f"{both[0]} is a shifter, which exact welfare holds fixed. Put it in the formula."
        )


class Demand:
    """Coefficients are arrays (rows, consumers, terms): several consumers face each row's prices.

    The price and the income may be stored as logarithms; ``logged`` declares it of each.
    """

    def __init__(
        self,
        design: Design,
        price: str,
        income: str | None = None,
        outcome: str | None = None,
        role: str | None = None,
        logged: tuple[Logged, Logged] = (None, None),
    ) -> None:
        self.design = design
        self._outcome = outcomes.outcome(design, outcome).for_welfare()
        self.kind = self._outcome.kind
        if self.kind not in ("quantity", "log_quantity", "share"):
            raise IdentificationError(
                "Exact welfare needs a quantity, its logarithm or a share, not "
                f"{design.outcome.labels[0]}."
            )
        self._per_log = float(self._outcome.response) if self._outcome.logged else 1.0
        self.price_column = meaning.column_behind(design, price)
        with_price = follow(design, [self.price_column]).columns
        meaning.require_own_price(design, self.price_column, role)
        used = list(dict.fromkeys(use.column for use in design.regressors.uses))
        if any(use.lag for use in design.regressors.uses):
            raise IdentificationError("Exact welfare needs a demand without lags.")
        self.price_variable = meaning.variable(design, self.price_column, logged[0])
        self.price = self.price_variable.levels(design)[:, None]
        self.notes = self._outcome.notes + self.price_variable.notes
        self._moving = [self.price_variable]
        self.income_column = None
        self.income_variable = None
        self.income = np.ones_like(self.price)
        self.has_income_effect = self.kind == "share"
        if income is None and self.kind != "share":
            income = self._find_income([name for name in used if name not in with_price])
        if income is not None or self.kind == "share":
            self.income_variable = meaning.budget(design, income, logged[1])
            self.income_column = self.income_variable.column
            self.income = self.income_variable.levels(design)[:, None]
            self.notes += self.income_variable.notes
            if source := self._regressor_of(self.income_variable, used):
                self._moving.append(source)
                self.has_income_effect = True
        _require_unshifted(design, self.price_column, self.income_column)
        columns = [each.column for each in self._moving]
        self._movement = follow(design, columns)
        self.words = self._movement.words
        self.notes += self._movement.notes
        if design.extra:
            shifted = follow(design, columns, design.extra)
            _require_unshifted(design, *shifted.columns)
            self.notes += shifted.notes

    def _regressor_of(self, income: meaning.Variable, used: list[str]) -> meaning.Variable | None:
        """The income, if the formula reads it or a column computed from it, such as its log."""
        if income.column in used or stored_functions(self.design, income.column):
            return income
        return None

    def _find_income(self, used: list[str]) -> str | None:
        named = [c for c in used if str(read_name(c)) in ("expenditure", "income")]
        others = [c for c in used if meaning.role_of(self.design, c) != "other"]
        if len(named) == 1:
            return named[0]
        if others:
            raise OptionError(
                "Exact welfare must know which column is income. Pass expenditure=, "
                f"perhaps one of {listed(others)}."
            )
        return None

    def _terms_at(self, price: np.ndarray, income: np.ndarray) -> np.ndarray:
        """The regressors, from one price and one income for each row."""
        rows = self.design.rows
        changed = {}
        for variable, level in zip(self._moving, (price, income), strict=False):
            changed[variable.column] = rows.columns[variable.column].values.astype(float)
            changed[variable.column][rows.positions] = variable.stored(level)
        matrix = self.design.matrix.copy()
        matrix[:, self._movement.positions] = self._movement.rebuild(changed)
        return matrix

    def _quantity(self, outcome: np.ndarray, price: np.ndarray, income: np.ndarray) -> np.ndarray:
        if self.kind == "share":
            return outcome * income / price
        return np.exp(outcome / self._per_log) if self.kind == "log_quantity" else outcome

    def quantity(self, coef: np.ndarray, price: np.ndarray, income: np.ndarray) -> np.ndarray:
        """``price`` has one column; ``income`` one, or one for each consumer. It is what the
        formula gives, which may be negative."""
        income = np.maximum(income, 1e-12 * self.income)
        terms = np.stack([self._terms_at(price[:, 0], each) for each in income.T], axis=1)
        return self._quantity(np.sum(terms * coef, axis=-1), price, income)

    @cached_property
    def _slopes(self) -> list[tuple[int, float]] | None:
        """If demand is linear or log-linear: the positions of the price and income slopes, each
        with the factor that turns it into natural logarithms."""
        columns = tuple(each.column for each in self._moving)
        if self.kind == "share" or self._movement.columns != columns:
            return None
        slopes = []
        for variable in self._moving:
            found = self.design.regressors.involving(variable.column)[0]
            parts = [
                e
                for e in self.design.regressors.expressions
                if e.text == self.design.terms[found[0]]
            ]
            if len(found) > 1 or not parts:
                return None
            forms = {
                ("none", False): "quantity",
                ("none", True): "log_quantity",
                ("log", False): "log_quantity",
            }
            if forms.get((parts[0].transform or "", variable.logged)) != self.kind:
                return None
            per_log = 1 / log(variable.base) if variable.base else 1.0
            slopes.append((found[0], per_log / self._per_log))
        return slopes

    def new_price(self, effect: PriceChange) -> np.ndarray:
        new = self.price * (1 + (effect.rise or 0.0)) + (effect.change or 0.0)
        if np.any(new <= 0):
            raise DataError(
                f"The new {self.price_column} is not positive in "
                f"{self.design.rows.describe(new[:, 0] <= 0)}."
            )
        return new

    def welfare(self, effect: PriceChange, coef: np.ndarray) -> np.ndarray:
        """(rows, consumers): in closed form for linear and log-linear demand, else by
        integration."""
        old = self.price
        new = self.new_price(effect)
        income = self.income
        compensating = isinstance(effect, CompensatingVariation)
        if self._slopes is None:
            revenue = (new - old) * np.maximum(self.quantity(coef, new, income), 0)
            if isinstance(effect, TaxRevenue):
                return revenue
            ends, sign = ((old, new), 1) if compensating else ((new, old), -1)
            loss = sign * exact.along_indifference(
                lambda p, y: self.quantity(coef, p, y), *ends, income, 1e-8
            )
        else:
            own, *others = (coef[..., position] * factor for position, factor in self._slopes)
            on_income = others[0] if others else 0.0
            before = self._quantity(np.einsum("ij,ikj->ik", self.design.matrix, coef), old, income)
            if self.kind == "quantity":
                after = np.maximum(before + own * (new - old), 0)
                both = exact.linear(before, own, on_income, new - old)
            else:
                # Without an income there is no budget for the loss to exhaust.
                budget = income if self.income_column else 1e6 * before * old
                after = before * (new / old) ** own
                both = exact.log_linear(before * old, own, on_income, budget, new / old - 1)
            revenue = (new - old) * after
            loss = both[compensating]
        if isinstance(effect, TaxRevenue):
            return revenue
        return loss - revenue if isinstance(effect, DeadweightLoss) else loss

    @cached_property
    def _derivatives(self) -> list[np.ndarray]:
        """Of the regressors, in log price and in log income."""
        price = self.price[:, 0]
        income = self.income[:, 0]
        moves = np.exp([[STEP, 0], [0, STEP]])
        return [
            (self._terms_at(price * p, income * y) - self._terms_at(price / p, income / y))
            / (2 * STEP)
            for p, y in moves
        ]

    @property
    def price_derivative(self) -> np.ndarray:
        return self._derivatives[0]

    def budget_share(self, coef: np.ndarray) -> np.ndarray:
        """(rows, consumers); zero when there is no income to compare with."""
        outcome = np.einsum("ij,ikj->ik", self.design.matrix, coef)
        spend = self._quantity(outcome, self.price, self.income) * self.price
        return spend / self.income if self.income_column else np.zeros_like(spend)

    def slutsky(self, coef: np.ndarray) -> np.ndarray:
        """(rows, consumers), without units, and positive where compensated demand slopes
        upwards."""
        by_price, by_income = (np.einsum("ij,ikj->ik", terms, coef) for terms in self._derivatives)
        share = self.budget_share(coef)
        slope = by_price + share * by_income
        if self.kind == "share":
            return slope + share**2 - share
        if self.kind == "log_quantity":
            return slope / self._per_log
        return slope / self._typical_quantity

    @cached_property
    def _typical_quantity(self) -> float:
        return float(np.abs(self.design.outcome.evaluate()).mean())
