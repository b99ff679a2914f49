"""The story as NUTS samples it fastest: on whitened data, and compiled once for every sample."""

from collections.abc import Mapping

import numpy as np

from ...inference.posteriors.chosen_priors import coords_of, standard_parameters
from ...inference.posteriors.priors import Prior
from ...inference.running import imports
from .sample import Sample
from .twin import add_mass, covariance_roots, layout_of, variance_floor


def collapsed_model(sample: Sample, types: int, priors: Mapping[str, Prior]) -> imports.Model:
    pt = imports.tensor()
    pm = imports.pymc()
    layout = layout_of(sample, types)
    rows, terms = sample.regressors.shape
    with pm.Model(coords=coords_of(layout)) as model:
        value = standard_parameters(priors, layout)
        mass = add_mass(types)
        regressors = pm.Data("regressors", sample.regressors)
        outcome = pm.Data("outcome", sample.outcome)
        if sample.shifter_names:
            interactions = pm.Data("interactions", sample.features[:, terms:])
            outcome = outcome - interactions @ value["shifting"].ravel()
        root = covariance_roots(value, terms)
        covariance = (root[:, :, None, :] * root[:, None, :, :]).sum(axis=-1).reshape((types, -1))
        products = np.einsum("ij,ik->ijk", sample.regressors, sample.regressors).reshape(rows, -1)
        # Types run along the first axis, so that the inner loops are the long ones.
        floor = pm.Data("floor", variance_floor(sample, priors))
        variance = covariance @ pm.Data("products", products).T + floor
        gap = outcome - value["centre"] @ regressors.T
        by_type = pt.log(mass)[:, None] - 0.5 * (pt.log(2 * np.pi * variance) + gap**2 / variance)
        pm.Potential("likelihood", pt.logsumexp(by_type, axis=0).sum())
    return model
