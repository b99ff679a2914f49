"""Three goods whose shares are almost ideal, or with ``homothetic`` translog."""

import numpy as np
import pandas as pd

ALPHA = np.array([0.2, 0.3, 0.5])
GAMMA = np.array([[-0.08, 0.03, 0.05], [0.03, -0.05, 0.02], [0.05, 0.02, -0.07]])
BETA = np.array([-0.04, 0.01, 0.03])


def budgets(
    rows: int = 300, seed: int = 0, homothetic: bool = False, gamma: np.ndarray = GAMMA
) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    logs, budget, size = (
        rng.normal(0, 0.25, (rows, 3)),
        rng.normal(0, 0.4, rows),
        rng.integers(3, size=rows) - 1,
    )
    noise = rng.normal(0, [0.02, 0.03, 0.01], (rows, 3))
    shares = (
        ALPHA
        + logs @ gamma.T
        + np.outer(size, [0.01, -0.01, 0])
        + noise
        - noise.mean(axis=1)[:, None]
    )
    shares += np.outer(budget - logs @ ALPHA, BETA) * (not homothetic)
    columns = {f"share_{good}": x for good, x in zip("abc", shares.T, strict=True)}
    columns |= {f"price_{good}": x for good, x in zip("abc", np.exp(logs).T, strict=True)}
    return pd.DataFrame(columns | {"expenditure": np.exp(budget), "size": size})


def surveyed_budgets(
    households: int = 200, weeks: int = 6, seed: int = 0, related: float = 0.0, shocks: str = ""
) -> pd.DataFrame:
    """A translog panel in stores of five households, with survey weights of 1 to 4.

    A household's gamma is ``GAMMA`` times ``1 + related (weight - 3)``, which averages one in the
    weighted population. The rows of each column named in ``shocks`` share prices and errors.
    """
    rng = np.random.default_rng(seed)
    household, week = np.indices((households, weeks)).reshape(2, -1)
    frame = pd.DataFrame({"household": household, "week": week, "store": household // 5})
    weight = rng.integers(1, 5, households)[household]
    logs, noise = rng.standard_normal((2, len(frame), 3))
    for column in ["household", *shocks.split()]:
        shared = rng.standard_normal((2, frame[column].max() + 1, 3))[:, frame[column]]
        logs, noise = logs + 0.7 * shared[0], noise + 0.7 * shared[1]
    logs *= 0.15
    shares = ALPHA + (1 + related * (weight[:, None] - 3)) * logs @ GAMMA.T
    shares += 0.015 * (noise - noise.mean(axis=1, keepdims=True))
    frame[[f"share_{good}" for good in "abc"]] = shares
    frame[[f"price_{good}" for good in "abc"]] = np.exp(logs)
    return frame.assign(weight=weight, expenditure=np.exp(rng.normal(0, 0.4, len(frame))))
