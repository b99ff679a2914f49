"""The evidence for ShareSystem: three goods, in a cross-section and in a weighted panel."""

from collections.abc import Iterator

import table
from designs.budgets import BETA, GAMMA, budgets, surveyed_budgets

import hicksian as hx


def draw(seed: int) -> tuple[hx.ShareSystem, dict[str, float]]:
    truth = {"gamma[a, a]": GAMMA[0, 0], "gamma[a, c]": GAMMA[0, 2], "beta[a]": BETA[0]}
    return hx.ShareSystem(hx.panel(budgets(200, seed)), "la_aids", shifters="size"), truth


def draw_survey(seed: int) -> tuple[hx.ShareSystem, dict[str, float]]:
    frame = surveyed_budgets(200, 40, seed, related=0.2, shocks="store week")
    return hx.ShareSystem(hx.panel(frame, "household", "week")), {"gamma[a, a]": GAMMA[0, 0]}


def survey_rows() -> Iterator[table.Row]:
    surveyed = {
        "weighted": lambda model: model.fit(weights="weight"),
        "weighted, two-way": lambda model: model.fit(weights="weight", cluster=("store", "week")),
    }
    designs = {"shocks to 40 stores and 40 weeks": draw_survey}
    return table.of_study("ShareSystem", hx.study(designs, surveyed, 400, seed=1))


def rows() -> Iterator[table.Row]:
    estimators = {
        "iterated SUR": lambda model: model.fit(),
        "posterior": lambda model, seed: model.sample(400, 1, seed, tune=20),
    }
    yield from table.of_study("ShareSystem", hx.study({"200 rows": draw}, estimators, 400, seed=1))
    yield from survey_rows()
    for name, options in {
        "LA-AIDS": {"form": "la_aids"},
        "concave translog": {"concave": True},
    }.items():
        small = hx.ShareSystem(hx.panel(budgets(40)), **options)
        found = hx.calibrate(small, 300, seed=1, chains=1, draws=300, tune=30)
        yield table.of_calibration("ShareSystem", f"{name}, 40 rows", "Gibbs", found)
