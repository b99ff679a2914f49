"""Feenstra's estimator for many categories, against a loop over linearmodels."""

import warnings
from collections.abc import Iterator

import numpy as np
from designs.trade import imports
from measuring import Row, seconds

import hicksian as hx

SHAPE = (800, 50, 30)


def rows() -> Iterator[Row]:
    from linearmodels import IV2SLS

    warnings.simplefilter("ignore")
    frame = imports(*SHAPE[1:], categories=SHAPE[0])
    logs = np.diff(np.log(frame[["expenditure", "price"]].to_numpy().T.reshape(2, *SHAPE)))
    shares, prices = (logs[:, :, 1:] - logs[:, :, :1]).reshape(2, SHAPE[0], -1)
    variety = np.repeat(np.arange(SHAPE[1] - 1), SHAPE[2] - 1)
    dummies, one, theirs = np.eye(SHAPE[1] - 1)[variety, 1:], np.ones(len(variety)), []

    def loop() -> None:
        for share, price in zip(shares, prices, strict=True):
            arguments = price**2, one, np.column_stack([share**2, share * price]), dummies
            squares = np.bincount(variety, IV2SLS(*arguments).fit().resids ** 2)
            theirs.append(IV2SLS(*arguments, weights=1 / squares[variety]).fit().params.iloc[1])

    def ours() -> hx.Result:
        return hx.CES(hx.market(frame, region="category"), by="region", reference=0).fit()

    name = "800 × 50 × 30: a loop over IV2SLS on prepared arrays, to ours from the frame"
    yield Row(name, seconds(loop, 1), seconds(ours), "s", least=10)
    gap = np.abs(ours().details["theta1"].values / theirs - 1).max()
    yield Row("Their largest relative gap in theta1, to 1e-6", gap, 1e-6, "", 1)
