"""The evidence for CES: 50 varieties with sigma 3 and omega 1, and a mixture of sigmas 3 and 4."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import table
from designs.trade import imports

import hicksian as hx
from hicksian.data.warning import collecting_warnings
from hicksian.inference.running.parallel import parallel_map


def draw(seed: int, years: int) -> tuple[hx.CES, dict[str, float]]:
    return hx.CES(hx.market(imports(50, years, seed=seed)), reference=0), {
        "sigma": 3.0,
        "omega": 1.0,
    }


def mixed(seed: int) -> list[float]:
    """Feenstra's sigma, and the partially pooled twin's."""
    market = hx.market(imports(50, 60, np.where(np.arange(50) % 2, 3.0, 4.0), seed=seed))
    model = hx.CES(market, pooling="partial")
    with collecting_warnings():
        return [
            x.estimate["sigma"].item() for x in (model.fit(), model.sample(250, 1, seed, tune=250))
        ]


def rows() -> Iterator[table.Row]:
    designs = {f"{years} years": partial(draw, years=years) for years in (30, 300)}
    fits = {name: lambda model, name=name: model.fit(name) for name in ("feenstra", "liml")}
    yield from table.of_study("CES", hx.study(designs, fits, 400, seed=1), rmse=True)
    twin = {"posterior": lambda model, seed: model.sample(300, 1, seed, tune=200)}
    yield from table.of_study(
        "CES", hx.study({"30 years": designs["30 years"]}, twin, 30, seed=1), rmse=True
    )
    found = np.array(parallel_map(mixed, range(12), processes=True)).T
    for name, sigma in zip(("feenstra", "partially pooled"), found, strict=True):
        inside = f"between 3 and 4 in {np.sum((sigma > 3) & (sigma < 4))} of {len(sigma)} runs"
        yield table.Row(
            "CES",
            "sigmas 3 and 4, 60 years",
            name,
            inside,
            f"{sigma.min():.2f} to {sigma.max():.2f}",
        )
    for pooling in ("common", "partial"):
        small = hx.CES(hx.market(imports(6, 10)), pooling=pooling)
        found = hx.calibrate(small, 80, seed=1, chains=1, draws=400, tune=200)
        yield table.of_calibration("CES", f"6 varieties, {pooling} pooling", "NUTS", found)
    yield several_categories()


def several_categories() -> table.Row:
    frame = imports(4, 10, categories=3).eval("product = product + 4 * category")
    model = hx.CES(hx.market(frame, group="category"))
    found = hx.calibrate(model, 80, seed=1, chains=1, draws=400, tune=200)
    return table.of_calibration("CES", "3 categories of 4 varieties", "NUTS", found)
