"""The minimum-distance fit against its objective in plain NumPy, at Foster and Hahn's size."""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from measuring import Row, in_fresh_process, peak_megabytes, seconds

import hicksian as hx
from hicksian.models.random_coefficients.distance import Distance

ROWS, FREQUENCIES, TYPES = 18_109, 1000, 10


def plain(q: np.ndarray, w: np.ndarray, frequencies: np.ndarray, support: np.ndarray) -> float:
    s, others = frequencies[:, 0], np.exp(1j * (w[:, 1:] @ frequencies[:, 1:].T))
    model = sum(np.exp(1j * np.outer(w @ each, s)) for each in support) / len(support)
    return float(
        np.mean(np.abs(np.mean((np.exp(1j * np.outer(q, s)) - model) * others, axis=0)) ** 2)
    )


def timed_fit() -> tuple[float, float]:
    """With coefficients that are normal, and so fit no ten types exactly: the slow case."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    p, y = rng.normal(0.2, 0.2, ROWS), rng.normal(10, 0.6, ROWS)
    a, b, c = rng.normal([5, -0.8, 0.3], [0.4, 0.5, 0.2], (ROWS, 3)).T
    frame = pd.DataFrame({"log_q": a + b * (p - 0.2) + c * (y - 10), "log_p": p, "log_y": y})
    start = time.perf_counter()
    hx.RandomCoefficients("log_q ~ log_p + log_y", hx.panel(frame), TYPES).fit(seed=1)
    return time.perf_counter() - start, peak_megabytes()


def rows() -> Iterator[Row]:
    rng = np.random.default_rng(0)
    q, w = rng.normal(size=ROWS), np.column_stack([np.ones(ROWS), rng.normal(size=(ROWS, 2))])
    frequencies, support = rng.normal(size=(FREQUENCIES, 3)), rng.normal(0, 0.6, (TYPES, 3))
    distance = Distance(q, w, np.full(ROWS, 1 / ROWS), frequencies, TYPES, free_masses=False)
    values = []
    slow = seconds(lambda: values.append(plain(q, w, frequencies, support)), 1)
    fast = seconds(lambda: distance.value_and_gradient(support.ravel()))
    yield Row(
        "Plain distance (18,109 × 1,000 × 10), to ours with its gradient", slow, fast, "s", least=30
    )
    gap = abs(distance.value_and_gradient(support.ravel())[0] / values[0] - 1)
    yield Row("Their relative gap, to 1e-5", gap, 1e-5, "", most=1)
    elapsed, peak = in_fresh_process(timed_fit)
    yield Row("The whole fit from 16 starts, to one plain distance", elapsed, slow, "s", most=20)
    yield Row("Its process's peak memory, to 1 GB", peak, 1000, "MB", most=1)
