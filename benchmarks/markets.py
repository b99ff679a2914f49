"""The forest against econml's, and an index against reading its file."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from designs.markets import FEATURES, differences, scanner, translog, truth
from measuring import Row, in_fresh_process, peak_megabytes, seconds

import hicksian as hx

THESIS = (1500, 20, 20)


def _demeaned(frame: pd.DataFrame) -> tuple[np.ndarray, ...]:
    rows = differences(frame)
    within = rows[["x", "y", "z"]] - rows.groupby("cell")[["x", "y", "z"]].transform("mean")
    return rows[FEATURES].to_numpy(), *within.to_numpy().T


def forest_memory() -> float:
    model = translog(scanner(*THESIS))
    new = pd.DataFrame(np.random.default_rng(0).random((1500, 4)), columns=FEATURES)
    model.predict(model.fit(seed=1), new)
    return peak_megabytes()


def _forests() -> Iterator[Row]:
    from econml.grf import CausalIVForest

    frame = scanner(*THESIS)
    model, (features, x, y, z) = translog(frame), _demeaned(frame)
    ours = seconds(lambda: model.fit(), 2) / 2000
    theirs = seconds(lambda: CausalIVForest(16, random_state=0).fit(features, x, y, Z=z), 1) / 16
    yield Row(
        "A tree of econml's, to one of ours with its predictions", theirs, ours, "s", least=10
    )
    yield Row(
        "Peak memory of 2,000 trees and predictions, to 2 GB",
        in_fresh_process(forest_memory),
        2000,
        "MB",
        1,
    )

    errors: dict[object, list[np.ndarray]] = {}
    for seed in range(2):
        frame = scanner(400, 8, 8, seed)
        model, d, (features, x, y, z) = translog(frame), truth(frame).values, _demeaned(frame)
        found = {
            name: model.fit(name, seed).estimate["semi_elasticity"].values
            for name in ("forest", "pooled")
        }
        for leaf in (5, 50, 250):
            peer = CausalIVForest(200, min_samples_leaf=leaf, random_state=seed).fit(
                features, x, y, Z=z
            )
            found[leaf] = -peer.predict(frame.groupby("product")[FEATURES].first().to_numpy())[:, 0]
        for name, estimate in found.items():
            errors.setdefault(name, []).append(100 * (estimate - d) / d.mean())
    rmse = {name: float(np.sqrt(np.mean(np.square(each)))) for name, each in errors.items()}
    ours = rmse.pop("forest")
    yield Row("RMSE of d, to the pooled estimate's", ours, rmse.pop("pooled"), "%", 0.5)
    yield Row("RMSE of d, to econml's by default", ours, rmse[5], "%", 1)
    yield Row("RMSE of d, to econml's best of three leaf sizes", ours, min(rmse.values()), "%", 1)


def _index() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    time, product = np.indices((52, 100_000)).reshape(2, -1)
    columns = {"time": time, "product": 10**9 + 37 * product}
    columns |= {
        "price": rng.uniform(1, 9, len(time)).round(2),
        "quantity": rng.integers(1, 500, len(time)),
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sales.csv"
        pd.DataFrame(columns)[rng.random(len(time)) < 0.95].to_csv(path, index=False)
        reading, frame = seconds(lambda: pd.read_csv(path)), pd.read_csv(path)
    market = hx.market(frame)
    for method, given in {
        "tornqvist": {},
        "geks": {},
        "gsa_translog": {"semi_elasticity": 1e-5},
    }.items():
        taken = seconds(lambda method=method, given=given: hx.price_index(market, method, **given))
        yield Row(
            f"`{method}` on 100,000 × 52, to pandas' reading of the CSV", taken, reading, "s", 2
        )
    taken = seconds(lambda: hx.price_index(hx.market(frame), "gsa_translog", semi_elasticity=1e-5))
    yield Row("The last with `market`, from the frame", taken, reading, "s", 2)


def rows() -> Iterator[Row]:
    yield from _forests()
    yield from _index()
