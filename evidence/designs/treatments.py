"""The designs of Cooprider, Hoderlein and Wewel (2020, section 3.4), and two that they lack."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

import hicksian as hx

_USUAL = {"controls": (-0.5, -0.5), "treated": (-0.5, -0.5), "part": 0.5}
_SECOND = _USUAL | {"treated": (-1.5, -1.5)}
DESIGNS: dict[str, dict] = {
    "1": _USUAL,
    "1a": _USUAL | {"controls": (1.5, 1.5), "treated": (1.5, 1.5)},
    "1b": _USUAL | {"controls": (2.5, 2.5), "treated": (2.5, 2.5)},
    "1c": _USUAL | {"controls": (-2.5, -2.5), "treated": (-2.5, -2.5)},
    "1d": _USUAL | {"part": 0.3},
    "1e": _USUAL | {"part": 0.8},
    "2": _SECOND,
    "2a": _SECOND | {"wider": True},
    "2b": _USUAL | {"treated": (-0.3, -0.7), "with_trend": 0.1},
}
"""Each arm's mean threshold and shift. The trend has mean 1, and all three have variance 1."""


def _frame(
    special: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    treated: np.ndarray,
    **others: np.ndarray,
) -> pd.DataFrame:
    columns = dict(zip(("id", "t"), np.indices(special.shape), strict=True))
    columns |= {
        "y": np.column_stack([before, after]) < special,
        "d": treated[:, None],
        "z": special,
        **others,
    }
    return pd.DataFrame(
        {name: np.broadcast_to(x, special.shape).ravel() for name, x in columns.items()}
    )


def taxed(design: str = "1", units: int = 1000, seed: int = 0) -> pd.DataFrame:
    rng, given = np.random.default_rng(seed), DESIGNS[design]
    treated, link = rng.random(units) < given["part"], given.get("with_trend", 0)
    latent = rng.multivariate_normal(
        [0, 0, 1], [[1, 0.3, 0], [0.3, 1, link], [0, link, 1]], units, method="cholesky"
    )
    threshold, shift = (
        latent[:, :2] + np.where(treated[:, None], given["treated"], given["controls"])
    ).T
    special = rng.multivariate_normal([0, 0], [[4, 0.5], [0.5, 4]], units, method="cholesky")
    if given.get("wider"):
        special[~treated] = rng.multivariate_normal(
            [0.5, 0.5], [[6, 0.5], [0.5, 6]], np.sum(~treated), method="cholesky"
        )
    return _frame(special, threshold, threshold + latent[:, 2] + treated * shift, treated)


def att(design: str) -> float:
    (threshold, shift), link = DESIGNS[design]["treated"], DESIGNS[design].get("with_trend", 0)
    return ndtr(-(threshold + 1 + shift) / np.sqrt(7.6 + 2 * link)) - ndtr(
        -(threshold + 1) / np.sqrt(6)
    )


def skewed(units: int, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """The arms' thresholds are skewed opposite ways, and so is the trend. With the true ATT."""

    def latent(rng: np.random.Generator, treated: np.ndarray) -> tuple[np.ndarray, ...]:
        tail, trend = rng.exponential(1.2, (2, len(treated)))
        threshold = np.where(treated, tail - 2.5, 1.5 - tail) + rng.normal(0, 0.3, len(treated))
        return threshold, threshold + trend, rng.normal(0, 2, (len(treated), 2))

    rng = np.random.default_rng(seed)
    before, untreated, special = latent(rng, treated := rng.random(units) < 0.5)
    every = latent(np.random.default_rng(0), np.ones(10**6, dtype=bool))[1]
    return _frame(special, before, untreated + 0.5 * treated, treated), float(
        np.mean(ndtr(-(every + 0.5) / 2) - ndtr(-every / 2))
    )


def endogenous(units: int, seed: int = 0) -> tuple[pd.DataFrame, float]:
    """A shock in each period raises both the price z and the willingness to pay; ``cost`` moves the
    price alone. The treated face far more of that shock. With the true ATT."""
    rng = np.random.default_rng(seed)
    treated, (cost, shock) = rng.random(units) < 0.5, rng.standard_normal((2, units, 2))
    shock *= np.where(treated[:, None], [0.4, 1.5], 0.7)
    price, willing = 1.5 * cost + shock, rng.normal(1.0, 0.8, units)
    untreated = willing + rng.normal(0.8, 0.5, units) + shock[:, 1]
    frame = _frame(-price, -willing - shock[:, 0], 0.8 * treated - untreated, treated, cost=cost)
    spread = np.sqrt(1.5**2 + 0.8**2 + 0.5**2)
    return frame.assign(z=-frame["z"]), ndtr(1.0 / spread) - ndtr(1.8 / spread)


def did(frame: pd.DataFrame, **options: object) -> hx.BinaryDiD:
    return hx.BinaryDiD(hx.panel(frame, "id", "t"), "y", "d", "z", **options)
