"""A cross-fit with three effects, against scikit-learn's cross-validated Lasso on the same
folds."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from designs.many_prices import ELASTICITY, TAX, shoppers
from measuring import Row, extra_megabytes, seconds

import hicksian as hx


def _panel(rows: int) -> xr.Dataset:
    return hx.panel(shoppers(rows // 10, 10, 247), "household", "month")


def _ours(panel: xr.Dataset, instrument: str | None = None) -> hx.SparseDemand:
    model = hx.SparseDemand("0", panel, instrument)
    result = model.fit(seed=1)
    for effect in (TAX, hx.DeadweightLoss("price_0", 0.1), ELASTICITY):
        result.effect(effect)
    return model


def rows() -> Iterator[Row]:
    from sklearn.linear_model import LassoCV

    panel = _panel(50_000)
    model = _ours(panel)
    x, y = model.story.dictionary.matrix[:, 1:], model.story.dictionary.outcome
    fold = (
        hx.estimators.DebiasedLasso()
        .fitted(model.story, hx.Run(seed=1))
        .fits[0]
        .split.fold[model.story.design.rows.unit]
    )
    peer = seconds(lambda: [LassoCV().fit(x[fold != n], y[fold != n]) for n in np.unique(fold)], 1)
    name = (
        f"50,000 × {x.shape[1]} from a panel, five folds and three effects, to LassoCV on the folds"
    )
    yield Row(name, seconds(lambda: _ours(panel), 2), peer, "s", 1 / 3)
    yield Row(
        "The same with a first stage", seconds(lambda: _ours(panel, "income"), 2), peer, "s", 1 / 3
    )
    quarter = _panel(12_500)
    memory = [extra_megabytes(lambda each=each: _ours(each)) for each in (panel, quarter)]
    yield Row("Its extra memory, to that for a quarter of the rows", *memory, "MB", 4)
