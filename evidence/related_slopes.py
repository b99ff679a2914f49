"""The evidence for the automatic penalty, its twin, and the warnings of the other estimators."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import table
from designs.shoppers import DESIGNS, SLOPE, TERM, Shoppers, endogenous_prices

import hicksian as hx
from hicksian.inference.running.parallel import parallel_map

FAMILY = "RandomSlopes, related slopes"
EVERY = DESIGNS | {"fifteen correlated prices": Shoppers(other_prices=14, correlation=0.5)}
Outcome = tuple[float, bool, bool]


def outcome(result: hx.Result, term: str, truth: float, warning: type) -> Outcome:
    row = result.summary().loc[term]
    warned = any(isinstance(note, warning) for note in result.notes)
    return row.estimate - truth, row.lower < truth < row.upper, warned


def ridges(name: str, units: int, seed: int) -> list[Outcome]:
    model = EVERY[name].model(seed, units)
    fits = model.fit(), model.fit(penalty="auto")
    return [outcome(fit, TERM, SLOPE, hx.notes.RelatedSlopes) for fit in fits]


def posteriors(name: str, units: int, seed: int) -> list[Outcome]:
    models = (EVERY[name].model(seed, units, mundlak=x) for x in (False, "variation"))
    drawn = (model.sample(2000, 1, seed=seed, workers=1) for model in models)
    return [outcome(each, TERM, SLOPE, hx.notes.RelatedSlopes) for each in drawn]


def instrumented(units: int, strength: float, seed: int) -> list[Outcome]:
    panel = hx.panel(endogenous_prices(seed, units, strength), "household", "month")
    model = hx.RandomSlopes("y ~ x", panel)
    fits = (model.fit(method, instruments="x ~ z") for method in ("ridge", "fixed_effects"))
    return [outcome(fit, "coef[x]", -1.0, hx.notes.WeakInstrument) for fit in fits]


def quietly(run: Callable[[int], list[Outcome]], seed: int) -> list[Outcome]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)  # the notes hold them
        return run(seed)


def rows_of(
    design: str, names: tuple[str, str], run: Callable[[int], list[Outcome]], runs: int
) -> Iterator[table.Row]:
    found = np.array(
        parallel_map(partial(quietly, run), range(10_000, 10_000 + runs), processes=True)
    )
    for name, (error, covered, warned) in zip(names, found.transpose(1, 2, 0), strict=True):
        rate = covered.mean()
        bias = f"{error.mean():+.4f} ({error.std() / runs**0.5:.4f})"
        bias += f", RMSE {np.mean(error**2) ** 0.5:.4f}"
        coverage = f"{rate:.1%} ({100 * (rate * (1 - rate) / runs) ** 0.5:.1f})"
        coverage += f", {warned.mean():.1%} warned" * bool(warned.any())
        yield table.Row(FAMILY, f"{design}, {runs:,} runs", name, "slope", bias, coverage)


def rows() -> Iterator[table.Row]:
    for name in EVERY:
        is_wide = name == "seasons" or name.startswith("fifteen")
        for units in (500, 10_000):
            design = f"{name}, {units:,} units"
            runs = 200 if units > 500 and name not in list(DESIGNS)[:6] else 1000
            yield from rows_of(
                design, ("ridge, 0.05", "ridge, auto"), partial(ridges, name, units), runs
            )
            if units == 500 or not (is_wide or name == "promotions"):
                runs = 1000 if units == 500 and not is_wide and name != "promotions" else 200
                names = "posterior", "posterior, variation"
                yield from rows_of(design, names, partial(posteriors, name, units), runs)
    for units, strength in ((100, 12), (2000, 12), (2000, 50), (2000, 400)):
        design = f"instruments, F of {strength}, {units:,} units"
        names = "ridge, 0.05", "fixed effects"
        yield from rows_of(design, names, partial(instrumented, units, strength), 400)
