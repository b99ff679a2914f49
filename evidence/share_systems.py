"""The evidence for ShareSystem: three almost ideal goods in 200 rows."""

from collections.abc import Iterator

import table
from designs.budgets import BETA, GAMMA, budgets

import hicksian as hx


def draw(seed: int) -> tuple[hx.ShareSystem, dict[str, float]]:
    truth = {"gamma[a, a]": GAMMA[0, 0], "gamma[a, c]": GAMMA[0, 2], "beta[a]": BETA[0]}
    return hx.ShareSystem(hx.panel(budgets(200, seed)), "la_aids", shifters="size"), truth


def rows() -> Iterator[table.Row]:
    estimators = {
        "iterated SUR": lambda model: model.fit(),
        "posterior": lambda model, seed: model.sample(400, 1, seed, tune=20),
    }
    yield from table.of_study("ShareSystem", hx.study({"200 rows": draw}, estimators, 400, seed=1))
    for name, options in {
        "LA-AIDS": {"form": "la_aids"},
        "concave translog": {"concave": True},
    }.items():
        small = hx.ShareSystem(hx.panel(budgets(40)), **options)
        found = hx.calibrate(small, 300, seed=1, chains=1, draws=300, tune=30)
        yield table.of_calibration("ShareSystem", f"{name}, 40 rows", "Gibbs", found)
