"""The evidence for BinaryDiD, on the nine designs of Cooprider, Hoderlein and Wewel (2020)."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import table
from designs.surveys import ATT, surveyed_treatment
from designs.treatments import att, did, endogenous, skewed, taxed

import hicksian as hx
from hicksian.data.warning import collecting_warnings
from hicksian.inference.running.parallel import parallel_map

THESIS = {"1": (13, 13), "1a": (5, 7), "1b": (11, 8), "1c": (15, 16), "1d": (13, 20)}
THESIS |= {"1e": (17, 24), "2": (25, 35), "2a": (25, 35), "2b": (14, 16)}
"""Table 3.1's nonparametric and semiparametric MSE, times 10,000."""
METHODS = ("nonparametric", "semiparametric", "parametric")


def errors(design: str, seed: int) -> list[float]:
    """Of the estimates alone, which is several times as quick as with their standard errors."""
    model = did(taxed(design, seed=seed), sign=1, at=[0.0])
    question = model.story.question()
    by_name = {estimator.name: estimator for estimator in model.estimators}
    fits = (by_name[method]().fitted(model.story, question) for method in METHODS)
    try:
        return [fit.value(question)[0] - att(design) for fit in fits]
    except hx.IdentificationError:  # in design 1b, hardly any of the treated have the outcome
        return [np.nan] * len(METHODS)


def interval(design: str, how: str, seed: int) -> list[float]:
    """The error, and whether the interval holds the truth."""
    model = did(taxed(design, seed=seed), at=[0.0])
    with collecting_warnings():
        found = (
            model.sample(200, 1, seed, tune=150)
            if how == "posterior"
            else model.fit().bootstrap(99, seed=seed)
        )
    row = found.summary().loc["att"]
    return [row["estimate"] - att(design), row["lower"] < att(design) < row["upper"]]


def _bias(found: np.ndarray) -> str:
    refused, found = int(np.isnan(found).sum()), found[~np.isnan(found)]
    root = np.sqrt(len(found))
    return (
        f"{found.mean():+.4f} ({found.std() / root:.4f}), MSE {np.mean(found**2):.5f} "
        f"({np.std(found**2) / root:.5f})"
    ) + f", {refused} refused" * bool(refused)


def rows() -> Iterator[table.Row]:
    for design, marks in THESIS.items():
        found = np.array(parallel_map(partial(errors, design), range(1000), processes=True)).T
        for method, each, mark in zip(METHODS, found, (*marks, None), strict=True):
            if mark or design in ("1", "2"):
                quantity = f"att (thesis MSE {mark / 1e4:.4f})" if mark else "att"
                yield table.Row("BinaryDiD", f"{design}, 1,000 runs", method, quantity, _bias(each))
    for design in ("1", "2"):
        for how, runs in {"semiparametric, bootstrap": 200, "posterior": 40}.items():
            found, covers = np.array(
                parallel_map(partial(interval, design, how), range(runs), processes=True)
            ).T
            coverage = f"{covers.mean():.1%} ({100 * covers.std() / np.sqrt(runs):.1f})"
            yield table.Row(
                "BinaryDiD", f"{design}, {runs} runs", how, "att", _bias(found), coverage
            )

    truth = {"att": skewed(100)[1]}
    fits = {
        name: lambda frame, name=name: did(frame, at=[0.0]).fit(name)
        for name in ("nonparametric", "linear", "probit")
    }
    yield from table.of_study(
        "BinaryDiD",
        hx.study(
            {"skewed, n=10,000": lambda seed: (skewed(10_000, seed)[0], truth)}, fits, 60, seed=1
        ),
    )
    truth = {"att": endogenous(100)[1]}
    fits = {
        name: lambda frame, x=x: did(frame, at=[0.0], instrument=x).fit("parametric")
        for name, x in {"parametric": None, "control function": "cost"}.items()
    }
    yield from table.of_study(
        "BinaryDiD",
        hx.study(
            {"endogenous price, n=4,000": lambda seed: (endogenous(4000, seed)[0], truth)},
            fits,
            100,
            seed=1,
        ),
    )
    surveys = {
        "survey of 40 stores": lambda seed: (
            surveyed_treatment(2000, seed, by_store=0.6),
            {"att": ATT},
        )
    }
    fits = {
        "unweighted": lambda frame: did(frame, at=[0.0]).fit(),
        "weights, by store": lambda frame: did(frame, at=[0.0]).fit(weights="w", cluster="store"),
    }
    yield from table.of_study("BinaryDiD", hx.study(surveys, fits, 300, seed=1))
    for latent in ("normal", "mixture"):
        found = hx.calibrate(
            did(taxed("1", 100), at=[-1.0, 1.0], latent=latent),
            60,
            seed=1,
            chains=1,
            draws=250,
            tune=150,
        )
        yield table.of_calibration(
            "BinaryDiD", f"100 units, {latent}", "NUTS", found, "att and catt"
        )
