"""The evidence for Translog: errors in the semi-elasticities, and the bands of the index."""

from collections.abc import Callable, Iterator

import numpy as np
import table
from designs.markets import FEATURES, scanner, translog, truth

import hicksian as hx
from hicksian.data.warning import collecting_warnings
from hicksian.inference.running.parallel import parallel_map

DESIGN = "600 products, 10 regions, 12 periods"
ESTIMATORS: dict[str, tuple[int, Callable[[hx.Translog, int], hx.Result]]] = {
    "pooled": (40, lambda model, seed: model.fit("pooled")),
    "forest": (40, lambda model, seed: model.fit(seed=seed)),
    "log-share forest": (40, lambda model, seed: model.fit(seed=seed, outcome="log_share")),
    "posterior": (20, lambda model, seed: model.sample(400, 1, seed, tune=300)),
}


def once(name: str, seed: int) -> list[float]:
    """Averages over products, relative to the mean d; and whether the band holds the index."""
    frame = scanner(600, 10, 12, seed)
    model, d = translog(frame), truth(frame)
    with collecting_warnings():
        result = ESTIMATORS[name][1](model, seed)
        drawn = result if name == "posterior" else result.bootstrap(200, "multiplier", seed)
        exact, band = (
            hx.price_index(model.data, "gsa_translog", semi_elasticity=each, floor=1e-5).isel(
                time=-1
            )
            for each in (d, drawn)
        )
    error = (result.estimate["semi_elasticity"] - d) / d.mean()
    lower, upper = (end["semi_elasticity"] for end in result.interval())
    holds = band["lower"] < exact["index"] < band["upper"]
    found = [error.mean(), (error**2).mean(), ((lower < d) & (d < upper)).mean()]
    return [float(x) for x in (*found, band["index"] - exact["index"], holds)]


def rows() -> Iterator[table.Row]:
    for name, (runs, _) in ESTIMATORS.items():
        found = np.array(
            parallel_map(lambda seed, name=name: once(name, seed), range(runs), processes=True)
        )
        mean, error = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(runs)
        for quantity, bias, covers in (("d over its mean", 0, 2), ("last index", 3, 4)):
            rmse = f", RMSE {np.sqrt(mean[1]):.3f}" * (bias == 0)
            yield table.Row(
                "Translog",
                f"{DESIGN}, {runs} runs",
                name,
                quantity,
                f"{mean[bias]:+.4f} ({error[bias]:.4f}){rmse}",
                f"{mean[covers]:.1%} ({100 * error[covers]:.1f})",
            )
    small = translog(scanner(24, 4, 6), FEATURES[:1])
    found = hx.calibrate(small, 100, seed=1, chains=1, draws=400, tune=250)
    yield table.of_calibration("Translog", "24 products", "NUTS", found)
