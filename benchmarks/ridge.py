"""The ridge against pyfixest's clustered fixed effects, and its bootstrap against its fit."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd
from measuring import Row, extra_megabytes, seconds

import hicksian as hx

TERMS = [f"x{k}" for k in range(16)]
FORMULA = f"y ~ {' + '.join(TERMS)}"


def large_frame(units: int, periods: int, seed: int = 0, first_unit: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    unit, period = np.indices((units, periods)).reshape(2, -1)
    frame = pd.DataFrame({"household": unit + first_unit, "month": period})
    outcome = rng.normal(size=units)[unit] + rng.normal(size=len(unit))
    for term in TERMS:
        frame[term] = rng.normal(size=len(unit)) + rng.normal(size=units)[unit]
        outcome += frame[term].to_numpy() * rng.normal(1, 0.3, units)[unit]
    return frame.assign(y=outcome)


def with_period_effects() -> Iterator[Row]:
    import pyfixest

    frame = large_frame(2000, 500)
    for formula in ("y ~ x0 + x1", FORMULA):
        peer = seconds(
            partial(pyfixest.feols, f"{formula} | household + month", frame, {"CRV1": "household"})
        )

        def fit(formula: str = formula) -> hx.Result:
            panel = hx.panel(frame, "household", "month")
            return hx.RandomSlopes(formula, panel, common="C(month)").fit(penalty="auto")

        title = f"2,000 × 500 × {formula.count('x')} with 500 common dummies, to pyfixest's"
        yield Row(title, seconds(fit), peer, "s", most=1)


def rows() -> Iterator[Row]:
    import pyfixest

    warnings.simplefilter("ignore")
    frame = large_frame(50_000, 36)

    def model() -> hx.RandomSlopes:
        return hx.RandomSlopes(FORMULA, hx.panel(frame, "household", "month"))

    peer = seconds(
        lambda: pyfixest.feols(f"{FORMULA} | household", frame, vcov={"CRV1": "household"})
    )
    fit = seconds(lambda: model().fit())
    title = "Fit of 50,000 × 36 × 16 from a frame, with its test for bias, to pyfixest"
    yield Row(title, fit, peer, "s", most=0.15)
    memory, size = extra_megabytes(lambda: model().fit()), frame.memory_usage().sum() / 1e6
    yield Row("Its extra memory, to the frame's size", memory, size, "MB", most=2)
    path = seconds(lambda: model().penalty_path(np.logspace(-4, 2, 50)))
    yield Row("Path of 50 penalties from that frame, to pyfixest", path, peer, "s", most=1)
    question = hx.Contrast("x0", change=1.0)
    auto = seconds(lambda: model().fit(penalty="auto").effect(question))
    yield Row(
        "A fit and an effect under the automatic penalty, to that fit", auto, fit, "s", most=3
    )
    yield from with_period_effects()

    panel = hx.datasets.groceries()
    receipts = hx.RandomSlopes(hx.share_formula(panel, "soda"), panel)
    result = receipts.fit()
    bootstrap = seconds(lambda: result.bootstrap(999, seed=1))
    yield Row(
        "999 bootstrap draws on the receipts, to one fit",
        bootstrap,
        seconds(receipts.fit),
        "s",
        most=20,
    )
