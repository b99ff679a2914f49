"""The evidence for GroupedEffects, on the designs of Cooprider (2020, section 1.4)."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import table
from designs.segments import grouped, matched, segmented, surveyed_segments

import hicksian as hx
from hicksian.data.warning import collecting_warnings
from hicksian.inference.running.parallel import parallel_map

SIZES = ((100, 7), (200, 7), (100, 12), (200, 12))
THESIS = {
    ("3 slopes", 3): (2.94, 2.63, 0.11, 0.12),
    ("10 slopes", 10): (9.08, 2.65, 0.24, 0.37),
    ("fading slopes", None): (8.5, 10.56, 1.94, 1.36),
}
"""The per cent of units that its post-Lasso misclassifies, in Table 1.1."""
EFFORT = {"starts": 4, "rounds": 1}


def once(units: int, periods: int, active: int | None, seed: int) -> list[float]:
    frame, truth = segmented(units, periods, active, seed)
    with collecting_warnings():
        found = grouped(frame).fit(seed=seed, **EFFORT)
    (wrong, truth), (lower, upper) = matched(found, truth), found.interval()
    inside = {
        n: (lower[n].values < truth[n].values) & (truth[n].values < upper[n].values) for n in lower
    }
    large = truth["coef"].values > 0.4
    error = (found.estimate["coef"].values - truth["coef"].values)[large]
    return [wrong, error.mean(), inside["coef"][large].mean(), inside["time_effect"].mean()]


def chosen(units: int, seed: int) -> int:
    with collecting_warnings():
        found = grouped(segmented(units, 7, 3, seed)[0], range(2, 7)).fit(seed=seed, **EFFORT)
    return found.diagnostics["groups"]


def draw_survey(seed: int) -> tuple[hx.GroupedEffects, dict[str, float]]:
    frame = surveyed_segments(150, 20, seed, related=0.1, shocks="store t")
    return grouped(frame, 2), {"coef[1, x]": 1.0, "coef[2, x]": 2.0}


def survey_rows() -> Iterator[table.Row]:
    options = {"weights": "weight", "lasso": False, "starts": 4, "rounds": 0}
    estimators = {
        "weighted": lambda model, seed: model.fit(seed=seed, **options),
        "weighted, two-way": lambda model, seed: model.fit(
            seed=seed, cluster=("store", "t"), **options
        ),
    }
    designs = {"shocks to 30 stores and 20 periods": draw_survey}
    return table.of_study("GroupedEffects", hx.study(designs, estimators, 400, seed=1))


def rows() -> Iterator[table.Row]:
    for (name, active), marks in THESIS.items():
        for (units, periods), mark in zip(SIZES, marks, strict=True):
            found = np.array(
                parallel_map(partial(once, units, periods, active), range(200), processes=True)
            )
            mean, error = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(len(found))
            design = f"{name}, N={units}, T={periods}, 200 runs"
            row = partial(table.Row, "GroupedEffects", design, "post-Lasso")
            yield row(f"misclassified (thesis {mark}%)", f"{mean[0]:.2%} ({100 * error[0]:.2f})")
            yield row(
                "slopes above 0.4",
                f"{mean[1]:+.4f} ({error[1]:.4f})",
                f"{mean[2]:.1%} ({100 * error[2]:.1f})",
            )
            if active == 3:
                yield row("time effects", "", f"{mean[3]:.1%} ({100 * error[3]:.1f})")
    for units in (100, 200):
        right = np.equal(parallel_map(partial(chosen, units), range(200), processes=True), 4)
        design = f"3 slopes, N={units}, T=7, 200 runs"
        yield table.Row(
            "GroupedEffects", design, "BIC, 2 to 6", f"picks 4 groups in {right.mean():.1%}"
        )
    yield from survey_rows()
    small = grouped(segmented(40, 4, 1, 0, 3, 2)[0], 2)
    found = hx.calibrate(small, 300, seed=1, chains=1, draws=400, tune=100)
    yield table.of_calibration(
        "GroupedEffects", "40 units, 2 groups", "Gibbs", found, "label-free quantities"
    )
