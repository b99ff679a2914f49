"""The standard welfare analysis of one price change, which the command line prints and reports."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import xarray as xr

from hicksian.data.errors import IdentificationError, StorageError
from hicksian.data.formulas.writing import dictionary_formula, share_formula
from hicksian.data.notes import NoEstimate, PlugInValue
from hicksian.data.warning import warn
from hicksian.inference.results.record import Effect
from hicksian.inference.results.result import Result
from hicksian.inference.results.tables import to_csv
from hicksian.models.random_slopes import RandomSlopes
from hicksian.models.sparse_demand import SparseDemand
from hicksian.models.welfare.effects import (
    DeadweightLoss,
    Elasticity,
    EquivalentVariation,
    Quantiles,
)
from hicksian.validation.comparison import Comparison, compare

ESTIMATORS = {
    "auto": "Auto ridge",
    "cross_section": "Debiased Lasso",
    "pooled": "Pooled OLS",
    "fixed_effects": "Fixed effects",
    "ridge": "Debiased ridge",
    "bootstrap": "Bootstrap",
    "posterior": "Posterior",
}
GROUPS = {"all": "all", "Q1": "lowest quartile", "Q4": "highest quartile"}


@dataclass(frozen=True)
class WelfareAnalysis:
    model: RandomSlopes
    good: str
    rise: float
    results: dict[str, Result]
    overall: dict[str, Comparison]
    by_quartile: dict[str, Comparison]

    @property
    def estimators(self) -> list[str]:
        return [ESTIMATORS[name] for name in self.results]

    @property
    def unit(self) -> str:
        return str(self.model.data.attrs.get("unit_name", "unit"))

    @property
    def question(self) -> str:
        change = f"{100 * abs(self.rise):g}% {'rise' if self.rise >= 0 else 'fall'}"
        return f"What does a {change} in the price of {self.good} cost each {self.unit}?"

    @property
    def money(self) -> str:
        attrs = self.model.data.attrs
        currency = attrs.get("currency", "the currency of expenditure")
        return f"{currency} per {self.unit} and {attrs.get('time_name', 'period')}"

    @property
    def key(self) -> str:
        """How to read the table."""
        return (
            f"Standard errors are in brackets. Money is in {self.money}. The bounds hold if all "
            f"goods are normal. Quartiles are of each {self.unit}'s mean expenditure. The auto "
            f"ridge counts every {self.unit} alike. The debiased ridge has a fixed penalty, and "
            "the bootstrap is of it. The Lasso and pooled OLS read the data as a cross-section. "
            "Only the Lasso and the ridges let a quartile differ from the common equation."
        )

    @property
    def notes(self) -> list[str]:
        comparisons = (*self.overall.values(), *self.by_quartile.values())
        results = (result for each in comparisons for result in each.results.values())
        notes = (note for result in results for note in result.notes)
        return [note for note in dict.fromkeys(notes) if not isinstance(note, PlugInValue)]

    def table(self) -> pd.DataFrame:
        """A row for each quantity, group and estimator, with 95% intervals."""
        rows = {}
        for name, overall in self.overall.items():
            for bound in ("lower", "upper") if name != "Own-price elasticity" else ("",):
                for group, words in GROUPS.items():
                    inside = ", ".join(part for part in (group, bound) if part not in ("all", ""))
                    source = overall if group == "all" else self.by_quartile[name]
                    for estimator, result in source.results.items():
                        row = result.summary().loc[f"effect[{inside}]" if inside else "effect"]
                        rows[f"{name}, {bound} bound" if bound else name, words, estimator] = row
        return pd.DataFrame(rows).T.rename_axis(["quantity", "group", "estimator"])

    def save(self, folder: Path, data: bool = True) -> None:
        for name, result in self.results.items():
            result.save(folder / f"{name}.nc", data=data)
        to_csv(self.table(), folder / "welfare.csv")


def prepare_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise StorageError(f"Cannot make the folder {folder}: {error.strerror}.") from error


def analyse(
    panel: xr.Dataset,
    good: str,
    rise: float,
    *,
    penalty: float | str = 0.05,
    degree: int = 1,
    others: list[str] | None = None,
    instrument: str | None = None,
    seed: int = 1,
    draws: int = 1000,
    announce: Callable[[str], object] = lambda step: None,
) -> WelfareAnalysis:
    """Fit a share equation seven ways, and put the same three questions to each."""
    price = f"price_{good}"

    def effects(by: Quantiles | None) -> dict[str, Effect]:
        return {
            "Own-price elasticity": Elasticity(price, by=by),
            "Equivalent variation": EquivalentVariation(price, rise, None, "normal_goods", by),
            "Deadweight loss": DeadweightLoss(price, rise, None, "normal_goods", by),
        }

    questions = effects(None), effects(Quantiles("expenditure", 4))
    announce("Fitting")
    model = RandomSlopes(share_formula(panel, good, degree, others), panel)
    results = {method: model.fit(method) for method in ("pooled", "fixed_effects")}
    results["ridge"] = model.fit(penalty=penalty)
    results["bootstrap"] = results["ridge"].bootstrap(draws, seed=seed)
    results["posterior"] = model.sample(draws, chains=2, seed=seed)
    answers = _cross_section(panel, good, others, instrument, seed, questions)
    if answers:
        results = {"cross_section": answers[None], **results}
    results = {"auto": model.fit(penalty="auto"), **results}
    named = {ESTIMATORS[name]: result for name, result in results.items()}

    def answer(name: str, effect: Effect) -> Comparison:
        announce(name)
        ready = {ESTIMATORS["cross_section"]: answers[effect]} if answers else {}
        return compare(named | ready, effect=effect, reference=ESTIMATORS["auto"])

    overall, by_quartile = ({n: answer(n, e) for n, e in asked.items()} for asked in questions)
    return WelfareAnalysis(model, good, rise, results, overall, by_quartile)


def _cross_section(
    panel: xr.Dataset,
    good: str,
    others: list[str] | None,
    instrument: str | None,
    seed: int,
    questions: Iterable[dict[str, Effect]],
) -> dict[Effect | None, Result]:
    """The fit and its effects; or nothing, for a panel that suits only the other estimators."""
    try:
        formula = dictionary_formula(panel, good, others=others)
        fit = SparseDemand(formula, panel, instrument).fit(seed=seed)
        return {None: fit} | {e: fit.effect(e) for asked in questions for e in asked.values()}
    except IdentificationError as error:
        if instrument is not None:
            raise
        warn(NoEstimate(f"The debiased Lasso is left out. {error}"))
        return {}


def in_columns(table: pd.DataFrame) -> dict[tuple[str, str], list[tuple[str, str]]]:
    """For each quantity and group, each estimator's estimate and bracketed error, as text."""
    cells = {}
    for quantity, block in table.groupby("quantity", sort=False):
        # Two digits of the smallest error, and the same decimals throughout so that they align.
        smallest = (
            block["std_error"][block["std_error"] > 0].min() if block["std_error"].any() else 1
        )
        decimals = min(max(1 - int(f"{smallest:e}".partition("e")[2]), 2), 8)
        for group, rows in block.groupby("group", sort=False):
            cells[str(quantity), str(group)] = [
                (f"{row.estimate:.{decimals}f}", f"({row.std_error:.{decimals}f})")
                for row in rows.itertuples()
            ]
    return cells
