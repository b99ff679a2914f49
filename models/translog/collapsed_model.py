"""The story with its shocks integrated out, which leaves a few sums for each product."""

from collections.abc import Mapping

import numpy as np

from ...inference.posteriors.chosen_priors import standard_parameters
from ...inference.posteriors.priors import Prior
from ...inference.running import imports
from . import likelihood
from .twin import Twin


def collapsed_model(twin: Twin, settled: np.ndarray, priors: Mapping[str, Prior]) -> imports.Model:
    """``settled`` is the part of each product's log d that its own data settle."""
    pt = imports.tensor()
    pm = imports.pymc()
    with pm.Model(coords=twin.coords) as model:
        value = standard_parameters(priors, twin.layout)
        data = {name: pm.Data(name, values) for name, values in twin.sums.items()}
        centre = value["level"] + pm.Data("basis", twin.basis) @ value["curve"]
        # NUTS moves best in log d where the data pin it down, and else in its standard score.
        pinned = pm.Data("pinned", settled)
        sd = value["product_sd"]
        raw = pm.Normal("product_effect", pinned * centre, sd**pinned, dims="product")
        log_d = centre + sd ** (1 - pinned) * (raw - pinned * centre)
        d = pm.Deterministic("semi_elasticity", pt.exp(log_d), dims="product")
        pm.Potential("prices", likelihood.of_prices(data, value, pt).sum())
        pm.Potential("shares", likelihood.OfShares(data, value, pt)(d[:, None]).sum())
    return model
