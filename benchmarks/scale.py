"""A study on two workers against one, and a million households from Parquet against a tenth."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow.dataset
from measuring import Row, in_fresh_process, peak_megabytes
from ridge import FORMULA, large_frame

import hicksian as hx

UNITS_A_FILE = 20_000


def timed_study(workers: int) -> float:
    """From the call, so starting the workers counts."""

    def design(seed: int) -> tuple[object, dict[str, float]]:
        return hx.panel(large_frame(400, 12, seed), "household", "month"), {"coef[x0]": 1.0}

    estimators = {
        "bootstrap": lambda data, seed: hx.RandomSlopes(FORMULA, data).fit().bootstrap(seed=seed),
        "posterior": lambda data, seed: hx.RandomSlopes(FORMULA, data).sample(seed=seed),
    }
    start = time.perf_counter()
    hx.study(design, estimators, 300, seed=1, workers=workers)
    return time.perf_counter() - start


def write_panel(folder: Path, units: int) -> None:
    """Each household's first and second year lie in different files."""
    folder.mkdir()
    for first in range(0, units, UNITS_A_FILE):
        frame = large_frame(UNITS_A_FILE, 24, seed=first, first_unit=first)
        for year, rows in frame.groupby(frame["month"] // 12):
            rows.to_parquet(
                folder / f"{year}-{first:07}.parquet", index=False, use_dictionary=False
            )


def timed_fit(folder: str) -> tuple[float, float, list[float]]:
    """Seconds for the fit; the process's peak megabytes, an effect included; the numbers."""
    start = time.perf_counter()
    result = hx.RandomSlopes(FORMULA, hx.panel(folder, "household", "month")).fit()
    elapsed = time.perf_counter() - start
    effect = result.effect(hx.Contrast("x0", change=1, by=hx.Quantiles("x1")))
    numbers = [each.summary().to_numpy().ravel() for each in (result, effect)]
    return elapsed, peak_megabytes(), np.concatenate(numbers).tolist()


def in_memory(folder: str) -> list[float]:
    frame = pyarrow.dataset.dataset(folder).to_table().to_pandas()
    result = hx.RandomSlopes(FORMULA, hx.panel(frame, "household", "month")).fit()
    effect = result.effect(hx.Contrast("x0", change=1, by=hx.Quantiles("x1")))
    return np.concatenate([each.summary().to_numpy().ravel() for each in (result, effect)]).tolist()


def rows() -> Iterator[Row]:
    one, two = np.min(
        [[in_fresh_process(timed_study, n) for n in (1, 2)] for _ in range(2)], axis=0
    )
    yield Row("A study on one worker, to two", one, two, "s", least=1.7)
    with tempfile.TemporaryDirectory() as folder:
        whole, tenth = Path(folder) / "whole", Path(folder) / "tenth"
        write_panel(whole, 1_000_000)
        write_panel(tenth, 100_000)
        (short, _, numbers), (long, peak, _) = (
            in_fresh_process(timed_fit, str(f)) for f in (tenth, whole)
        )
        gap = np.abs(np.subtract(numbers, in_fresh_process(in_memory, str(tenth)))).max()
    yield Row(
        "Fit of 1,000,000 × 24 × 16 from Parquet, to a tenth of it", long, short, "s", most=12
    )
    yield Row("Its process's peak memory, with an effect, to 2 GB", peak, 2000, "MB", most=1)
    yield Row("The tenth's largest gap from the fit in memory, to 1e-10", gap, 1e-10, "", most=1)
