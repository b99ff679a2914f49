"""The search for groups: against groupedpaneldatamodels, and at the size of Cooprider (2020)."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
from designs.segments import grouped, segmented
from measuring import Row, seconds


def rows() -> Iterator[Row]:
    from groupedpaneldatamodels.models.bonhomme_manresa import grouped_fixed_effects

    warnings.simplefilter("ignore")
    frame = segmented(200, 12, 3)[0]
    y, x = (
        frame[["y"]].to_numpy().reshape(200, 12, 1),
        frame.filter(regex="^x").to_numpy().reshape(200, 12, -1),
    )
    model, plain = grouped(frame), {"seed": 1, "lasso": False, "rounds": 0, "workers": 1}
    both = (
        lambda: grouped_fixed_effects(y, x, 4, gfe_iterations=100),
        lambda: model.fit(starts=100, **plain),
    )
    # In turns, since a shared machine's speed drifts.
    theirs, ours = np.median([[seconds(each, 1) for each in both] for _ in range(9)], axis=0)
    yield Row(
        "100 starts of groupedpaneldatamodels, to a whole fit of ours on one core",
        theirs,
        ours,
        "s",
        least=20,
    )
    squares = float(np.sum(grouped_fixed_effects(y, x, 4, gfe_iterations=100)[-1] ** 2))
    yield Row(
        "Our sum of squares, to its", model.fit(**plain).diagnostics["ssr"], squares, "", 1 + 1e-9
    )

    model, start = grouped(segmented(1721, 12, 3, 0, 40, 10)[0], 10), time.perf_counter()
    found = [model.fit(seed=seed).diagnostics for seed in range(3)]
    taken = time.perf_counter() - start
    agreed = np.ptp([each["ssr"] for each in found]) < 1e-6
    name = (
        f"1,721 × 12 × 40 in 10 groups: three seeds agree, at {300 / taken:.1f} starts a "
        "second, to 5 minutes"
    )
    yield Row(name, taken if agreed else np.inf, 300, "s", 1)
    yield Row(
        "The twin's 4 chains of 1,000 draws there, to 5 minutes",
        seconds(lambda: model.sample(seed=1), 1),
        300,
        "s",
        1,
    )
