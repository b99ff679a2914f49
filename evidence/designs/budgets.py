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
