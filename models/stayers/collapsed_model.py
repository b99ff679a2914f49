"""The story as NUTS samples it fastest: on the pairs alone, and compiled once for every sample."""

from collections.abc import Mapping

import numpy as np

from ...inference.posteriors.chosen_priors import coords_of, standard_parameters
from ...inference.posteriors.priors import Prior
from ...inference.running import imports
from .twin import NOISE_CONCENTRATION, Twin


def collapsed_model(twin: Twin, priors: Mapping[str, Prior]) -> imports.Model:
    pt = imports.tensor()
    pm = imports.pymc()
    pairs = twin.pairs
    with pm.Model(coords=coords_of(twin.layout)) as model:
        value = standard_parameters(priors, twin.layout)
        mass = pm.Dirichlet("noise_mass", np.full(2, NOISE_CONCENTRATION), dims="part")
        basis = pm.Data("basis", twin.basis(pairs.midpoint))
        step = pm.Data("step", pairs.step)
        gap = (
            pm.Data("change", pairs.change) - value["drift"] - step * (basis @ value["mean_curve"])
        )
        if twin.controls:
            gap -= pm.Data("controls", pairs.controls) @ value["control"]
        of_effect = step**2 * pt.exp(2 * (basis @ value["log_sd_curve"]))
        level = pt.exp(2 * (basis[:, 1:] @ value["log_noise_curve"])) if twin.local_noise else 1.0
        noise_sd = value["noise_sd"] + pm.Data("floor", twin.floor(priors))
        variances = (of_effect + level * noise_sd[part] ** 2 for part in range(2))
        parts = [
            pt.log(mass[n]) - 0.5 * (pt.log(2 * np.pi * v) + gap**2 / v)
            for n, v in enumerate(variances)
        ]
        pm.Potential("likelihood", pt.logaddexp(*parts).sum())
        points = pm.Data("basis_at", twin.basis(twin.at))
        pm.Deterministic("mean", points @ value["mean_curve"], dims="at")
        pm.Deterministic("sd", pt.exp(points @ value["log_sd_curve"]), dims="at")
    return model
