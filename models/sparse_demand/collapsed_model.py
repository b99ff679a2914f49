"""The story on its Gram matrix, so that a step of NUTS costs the same for any number of rows."""

from collections.abc import Mapping

import numpy as np

from ...inference.posteriors.priors import Prior
from ...inference.running import imports
from .twin import Twin


def collapsed_model(twin: Twin, priors: Mapping[str, Prior]) -> imports.Model:
    pt = imports.tensor()
    pm = imports.pymc()
    dictionary = twin.dictionary
    control = dictionary.control
    rows = len(dictionary.outcome)
    with pm.Model(coords=twin.coords) as model:
        value = twin.add_parameters(priors)
        weights = [
            np.eye(len(dictionary.labels))[0] * dictionary.outcome.mean() - value["standard"]
        ]
        if control is not None:
            gap = value["first_stage"] - control.coef
            sd = value["first_stage_sd"]
            squares = rows * control.sd**2 + gap @ control.stage.gram @ gap
            pm.Potential("endogenous", -rows * pt.log(sd) - squares / (2 * sd**2))
            weights.append(value["endogeneity"] * gap)
        residual = pt.concatenate([*weights, pt.ones(1)])
        sd = value["noise_sd"]
        pm.Potential("outcome", -rows * pt.log(sd) - residual @ twin.gram @ residual / (2 * sd**2))
    return model
