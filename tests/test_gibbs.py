"""Each Gibbs sampler beside its PyMC model, without compiling or sampling that model.

Under the right posterior, the gradient of the log density has mean zero, and its covariance with
the draws is minus the identity (Stein's identity). Draws that are k times too wide give -k ** 2.
The long tests in each family's folder compare whole posteriors with NUTS.
"""

from itertools import islice

import numpy as np
import pytest
from designs.budgets import budgets
from designs.many_prices import shoppers, sparse_demand
from designs.segments import grouped, segmented

import hicksian as hx
from hicksian.inference.running.run import Run

pytestmark = pytest.mark.bayesian
SLAB = 0.3
# With so large a global scale, every slope's prior is Normal(0, SLAB), whatever its local scale.
NO_SHRINKAGE = {"global_scale": 1e9, "slab": SLAB}


def share_system():
    model = hx.ShareSystem(hx.panel(budgets(15)), "la_aids")

    def variables(state):
        root = np.linalg.cholesky(state["precision"]) * model.priors["noise_sd"].value
        return {"free": state["free"], "bartlett_diagonal": np.diag(root) ** 2, "bartlett": root}

    # Only the part of `bartlett` below the diagonal is used.
    return model, None, variables, {"bartlett": [2]}


def sparse():
    model = sparse_demand(shoppers(100, 1, 2), "share_0 ~ log(price_0) + log(expenditure)")
    twin = model.story.twin
    control = twin.dictionary.size

    def variables(state):
        standard = state["standard"]
        return state | {
            "level": standard[0],
            "score": standard[twin.shrunk] / SLAB,
            "endogeneity": standard[control] / twin.dictionary.scale[control],
            "local_scale": np.ones(len(twin.shrunk)),
        }

    return model, NO_SHRINKAGE, variables, {"local_scale": []}


def mixture():
    model = grouped(segmented(40, 3, 1, 0, 2, 2)[0], 2)

    def variables(state):
        slopes = state["slopes"]
        return state | {"score": slopes / SLAB, "local_scale": np.ones(slopes.shape)}

    return model, NO_SHRINKAGE, variables, {"local_scale": []}


def draws_and_gradients(model, priors, variables, only):
    """Draws in PyMC's own coordinates, and the model's gradient at each."""
    from pytensor.compile.mode import Mode
    from pytensor.tensor import as_tensor

    plain = Mode("py", None)
    chain = model.samplers[0].chain(model.story, model.story.priors(priors), Run(1))
    states = [variables(x) for x in islice(chain(np.random.default_rng(1)), 100, 1100, 2)]
    story = model.to_pymc(priors)
    columns, compared = {}, []
    for variable in story.free_RVs:
        values = np.array([state[variable.name] for state in states])
        if transform := story.rvs_to_transforms[variable]:
            values = transform.forward(as_tensor(values), *variable.owner.inputs).eval(mode=plain)
        columns[story.rvs_to_values[variable].name] = values
        places = np.arange(values[0].size)
        compared += list(np.isin(places, only.get(variable.name, places)))
    draws = np.hstack([values.reshape(len(states), -1) for values in columns.values()])
    gradient = story.compile_dlogp(mode=plain)
    points = [{name: values[n] for name, values in columns.items()} for n in range(len(states))]
    gradients = np.array([gradient(point) for point in points])
    return draws[:, compared], gradients[:, compared]


def errors(draws, gradients):
    """Along each axis of the whitened draws: the bias in sds, and the ratio of variances."""
    root = np.linalg.cholesky(np.cov(draws.T))
    whitened = np.linalg.solve(root, (draws - draws.mean(axis=0)).T).T
    slopes = gradients @ root
    return -slopes.mean(axis=0), -np.mean(whitened * slopes, axis=0)


@pytest.mark.parametrize("case", [share_system, sparse, mixture], ids=lambda case: case.__name__)
def test_the_draws_satisfy_steins_identity_under_the_pymc_model(case):
    draws, gradients = draws_and_gradients(*case())
    bias, variance = errors(draws, gradients)
    assert np.all(abs(bias) < 0.2), bias
    assert np.all(abs(variance - 1) < 0.3), variance
    assert variance.mean() == pytest.approx(1, abs=0.1)
