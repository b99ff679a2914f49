"""The evidence for SparseDemand, with 100 prices and 212 terms on 1,000 households of 4 months."""

from collections.abc import Iterator
from dataclasses import replace

import table
import xarray as xr
from designs.many_prices import (
    ELASTICITY,
    ENGEL,
    ENGEL_ELASTICITY,
    LOSS,
    TAX,
    a_few_rich,
    shared_prices,
    shoppers,
    sparse_demand,
    truth,
)

import hicksian as hx

EFFECTS = {"EV": TAX, "DWL": LOSS}


def together(result: hx.Result, plug_in: bool = False) -> hx.Result:
    """Both effects as one result. The plug-in is given the debiased estimate's standard error."""
    found = {name: result.effect(effect) for name, effect in EFFECTS.items()}

    def joined(part: str, variable: str = "effect") -> xr.Dataset:
        return xr.Dataset({name: getattr(x, part)[variable] for name, x in found.items()})

    estimate = joined("details", "plug_in") if plug_in else joined("estimate")
    draws = None if result.draws is None else joined("draws")
    return replace(result, estimate=estimate, std_error=joined("std_error"), draws=draws)


def draw(seed: int) -> tuple[hx.SparseDemand, dict[str, float]]:
    return sparse_demand(shoppers(seed=seed)), {name: truth(100)[name] for name in EFFECTS}


def draw_survey(seed: int) -> tuple[hx.SparseDemand, dict[str, float]]:
    model = hx.SparseDemand(ENGEL, hx.panel(a_few_rich(seed=seed)), "income")
    return model, {"effect": ENGEL_ELASTICITY}


def draw_stores(seed: int) -> tuple[hx.SparseDemand, dict[str, float]]:
    return shared_prices("store", seed), {"effect": -4 / 3}


def hard_cases(runs: int = 300) -> Iterator[table.Row]:
    budget = hx.Elasticity("expenditure")
    fits = {
        "anchored": lambda model: model.fit(seed=1).effect(budget),
        "all held out": lambda model: model.fit(seed=1, anchor=False).effect(budget),
    }
    designs = {f"two extreme incomes, {runs} runs": draw_survey}
    yield from table.of_study("SparseDemand", hx.study(designs, fits, runs, seed=1))
    fits = {
        "by store": lambda model: model.fit(seed=1, cluster="store").effect(ELASTICITY),
        "by unit": lambda model: model.fit(seed=1).effect(ELASTICITY),
    }
    designs = {f"15 prices set by 40 stores, {runs} runs": draw_stores}
    yield from table.of_study("SparseDemand", hx.study(designs, fits, runs, seed=1))


def rows() -> Iterator[table.Row]:
    fits = {
        "debiased": lambda model: together(model.fit(seed=1)),
        "plug-in": lambda model: together(model.fit(seed=1), plug_in=True),
        "no control": lambda model: together(
            hx.SparseDemand(model.formula, model.data).fit(seed=1)
        ),
    }
    yield from table.of_study(
        "SparseDemand", hx.study({"100 prices, 500 runs": draw}, fits, 500, seed=1)
    )
    yield from hard_cases()
    twins = {
        name: lambda model, seed, flag=flag: together(
            model.sample(300, 1, seed, tune=100, corrected=flag)
        )
        for name, flag in {"corrected posterior": True, "plain posterior": False}.items()
    }
    yield from table.of_study(
        "SparseDemand", hx.study({"100 prices, 200 runs": draw}, twins, 200, seed=1)
    )
    frame = shoppers(150, 1, 3)
    formula = hx.dictionary_formula(hx.panel(frame), "0", degree=2)
    found = hx.calibrate(
        sparse_demand(frame, formula, control_degree=2), 200, seed=1, chains=1, draws=600, tune=200
    )
    yield table.of_calibration("SparseDemand", "150 rows, 12 terms", "Gibbs", found)
