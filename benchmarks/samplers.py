"""The samplers against nutpie on the same hierarchy, on the receipts."""

import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr
from measuring import Row, in_fresh_process, seconds

import hicksian as hx


def plain_hierarchy(model: hx.RandomSlopes, panel: xr.Dataset) -> xr.Dataset:
    """Every household's constant and slopes as parameters, non-centred, with the same priors."""
    import nutpie
    import pymc as pm

    soda_first = np.log(np.column_stack([panel["price"], panel["expenditure"]]))
    units, unit = np.unique(panel["unit"], return_inverse=True)
    # Centring within households is a courtesy that makes the constants easy to sample.
    means = np.array([soda_first[unit == number].mean(axis=0) for number in range(len(units))])
    x = soda_first - means[unit]
    with pm.Model() as hierarchy:
        coef, slope_sd, noise_sd = (prior.to_pymc(name) for name, prior in model.priors.items())
        slopes = coef + slope_sd * pm.Normal("deviation", shape=(len(units), x.shape[1]))
        expected = pm.Flat("constant", shape=len(units))[unit] + (slopes[unit] * x).sum(axis=1)
        pm.Normal("share", expected, noise_sd, observed=panel["share"].sel(good="soda").values)
    compiled = nutpie.compile_pymc_model(hierarchy)
    options = {"draws": 1000, "tune": 500, "chains": 4, "save_warmup": False}
    trace = nutpie.sample(compiled, seed=1, progress_bar=False, **options)
    return xr.Dataset({name: trace["posterior"][name] for name in model.priors})


def timed(sampler: str, likelihood: str = "normal") -> tuple[float, float]:
    """Seconds from the panel to the draws, and the least bulk ESS among coef and the scales."""
    warnings.simplefilter("ignore")
    panel = hx.datasets.groceries()
    start = time.perf_counter()
    model = hx.RandomSlopes(hx.share_formula(panel, "soda"), panel, likelihood=likelihood)
    if sampler == "plain":
        draws = plain_hierarchy(model, panel)
    else:
        draws = model.sample(seed=1, method=sampler).draws[list(model.priors)]
    elapsed = time.perf_counter() - start
    import arviz as az

    ess = az.ess(draws)
    return elapsed, min(float(ess[name].min()) for name in draws)


def rows() -> Iterator[Row]:
    plain_seconds, plain_draws = in_fresh_process(timed, "plain")
    for sampler, name, least in (("exact", "Exact sampler", 500), ("nuts", "Collapsed NUTS", 10)):
        elapsed, draws = in_fresh_process(timed, sampler)
        what = f"{name}, effective draws a second, to plain PyMC"
        yield Row(what, draws / elapsed, plain_draws / plain_seconds, "/s", least=least)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", "from hicksian.cli import main; main()", "demo"]
        demo = seconds(
            lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True), 1
        )
    yield Row("The whole demo, to that plain PyMC run", demo, plain_seconds, "s", most=1)
