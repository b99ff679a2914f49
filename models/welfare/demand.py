"""A formula read as a demand function, for consumers whose coefficients are known."""

from functools import cached_property

import numpy as np

from ...data.design import Design
from ...data.errors import DataError, IdentificationError, OptionError, listed
from . import exact, meaning
from .effects import CompensatingVariation, DeadweightLoss, PriceChange, TaxRevenue

STEP = 1e-5


def require_unshifted(design: Design, *columns: str | None) -> None:
    if both := [
        use.column for use in (design.extra.uses if design.extra else []) if use.column in columns
    ]:
        raise IdentificationError(
            f"{both[0]} is a shifter, which an effect holds fixed. Put it in the formula instead."
        )


class Demand:
    """Coefficients are arrays (rows, consumers, terms): several consumers face each row's prices.

    Columns named like ``log_p`` are read as logarithms of the price or the income.
    """

    def __init__(
        self,
        design: Design,
        price: str,
        income: str | None = None,
        outcome: str | None = None,
        role: str | None = None,
    ) -> None:
        self.design = design
        self.kind, self.notes = meaning.outcome_kind(design, outcome)
        if self.kind not in ("quantity", "log_quantity", "share"):
            raise IdentificationError(
                "Exact welfare needs a quantity, its logarithm or a share, not "
                f"{design.outcome.labels[0]}."
            )
        self.price_column = meaning.column_behind(design, price)
        design.regressors.involving(self.price_column)
        meaning.require_own_price(design, self.price_column, role)
        used = list(dict.fromkeys(use.column for use in design.regressors.uses))
        if any(use.lag for use in design.regressors.uses):
            raise IdentificationError("Exact welfare needs a demand without lags.")
        income = meaning.column_behind(design, income) if income else self._find_income(used)
        self.income_column, self.has_income_effect = income, income in used or self.kind == "share"
        require_unshifted(design, self.price_column, income)
        self._moving = [self.price_column, *([income] if income in used else [])]
        self.price = self._level(self.price_column)
        self.income = self._level(income) if income else np.ones_like(self.price)

    def _find_income(self, used: list[str]) -> str | None:
        if self.kind == "share":
            return meaning.budget_column(self.design, None)
        named = [c for c in used if (meaning.without_log(c) or c) in ("expenditure", "income")]
        others = [
            c for c in used if c != self.price_column and meaning.role_of(self.design, c) != "other"
        ]
        if len(named) == 1:
            return named[0]
        if others:
            raise OptionError(
                "Exact welfare must know which column is income. Pass expenditure=, "
                f"perhaps one of {listed(others)}."
            )
        return None

    def _logged(self, column: str) -> bool:
        return meaning.without_log(column) is not None

    def _level(self, column: str) -> np.ndarray:
        values = self.design.rows.numbers(column, positive=not self._logged(column))
        return (np.exp(values) if self._logged(column) else values)[:, None]

    def _terms_at(self, price: np.ndarray, income: np.ndarray) -> np.ndarray:
        """The regressors, from one price and one income for each row."""
        rows, changed = self.design.rows, {}
        for column, level in zip(self._moving, (price, income), strict=False):
            changed[column] = rows.columns[column].values.astype(float)
            changed[column][rows.positions] = np.log(level) if self._logged(column) else level
        positions, rebuild = self._rebuilding
        matrix = self.design.matrix.copy()
        matrix[:, positions] = rebuild(changed)
        return matrix

    @cached_property
    def _rebuilding(self) -> tuple:
        return self.design.regressors.involving(*self._moving)

    def _quantity(self, outcome: np.ndarray, price: np.ndarray, income: np.ndarray) -> np.ndarray:
        if self.kind == "share":
            return outcome * income / price
        return np.exp(outcome) if self.kind == "log_quantity" else outcome

    def quantity(self, coef: np.ndarray, price: np.ndarray, income: np.ndarray) -> np.ndarray:
        """``price`` has one column; ``income`` one, or one for each consumer."""
        income = np.maximum(income, 1e-12 * self.income)
        terms = np.stack([self._terms_at(price[:, 0], each) for each in income.T], axis=1)
        return self._quantity(np.sum(terms * coef, axis=-1), price, income)

    @cached_property
    def _slopes(self) -> list[int] | None:
        """Where the price and income slopes are, if the demand is linear or log-linear."""
        positions = []
        for column in self._moving:
            found = self.design.regressors.involving(column)[0]
            parts = [
                e
                for e in self.design.regressors.expressions
                if e.text == self.design.terms[found[0]]
            ]
            if self.kind == "share" or len(found) > 1 or not parts:
                return None
            forms = {
                ("none", False): "quantity",
                ("none", True): "log_quantity",
                ("log", False): "log_quantity",
            }
            if forms.get((parts[0].transform or "", self._logged(column))) != self.kind:
                return None
            positions += found
        return positions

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
        old, new, income = self.price, self.new_price(effect), self.income
        compensating = isinstance(effect, CompensatingVariation)
        if self._slopes is None:
            revenue = (new - old) * self.quantity(coef, new, income)
            if isinstance(effect, TaxRevenue):
                return revenue
            ends, sign = ((old, new), 1) if compensating else ((new, old), -1)
            loss = sign * exact.along_indifference(
                lambda p, y: self.quantity(coef, p, y), *ends, income, 1e-8
            )
        else:
            own, *others = (coef[..., position] for position in self._slopes)
            on_income = others[0] if others else 0.0
            before = self._quantity(np.einsum("ij,ikj->ik", self.design.matrix, coef), old, income)
            if self.kind == "quantity":
                after, both = (
                    before + own * (new - old),
                    exact.linear(before, own, on_income, new - old),
                )
            else:
                # Without an income there is no budget for the loss to exhaust.
                budget = income if self.income_column else 1e6 * before * old
                after = before * (new / old) ** own
                both = exact.log_linear(before * old, own, on_income, budget, new / old - 1)
            revenue, loss = (new - old) * after, both[compensating]
        if isinstance(effect, TaxRevenue):
            return revenue
        return loss - revenue if isinstance(effect, DeadweightLoss) else loss

    @cached_property
    def _derivatives(self) -> list[np.ndarray]:
        """Of the regressors, in log price and in log income."""
        price, income = self.price[:, 0], self.income[:, 0]
        moves = np.exp([[STEP, 0], [0, STEP]])
        return [
            (self._terms_at(price * p, income * y) - self._terms_at(price / p, income / y))
            / (2 * STEP)
            for p, y in moves
        ]

    def budget_share(self, coef: np.ndarray) -> np.ndarray:
        """(rows, consumers); zero when there is no income to compare with."""
        outcome = np.einsum("ij,ikj->ik", self.design.matrix, coef)
        spend = self._quantity(outcome, self.price, self.income) * self.price
        return spend / self.income * bool(self.income_column)

    def slutsky(self, coef: np.ndarray) -> np.ndarray:
        """(rows, consumers), without units, and positive where compensated demand slopes
        upwards."""
        by_price, by_income = (np.einsum("ij,ikj->ik", terms, coef) for terms in self._derivatives)
        share = self.budget_share(coef)
        slope = by_price + share * by_income
        if self.kind == "share":
            return slope + share**2 - share
        return slope if self.kind == "log_quantity" else slope / self._typical_quantity

    @cached_property
    def _typical_quantity(self) -> float:
        return float(np.abs(self.design.outcome.evaluate()).mean())
