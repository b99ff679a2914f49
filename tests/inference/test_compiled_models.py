"""A compiled model is used again only where that cannot change the posterior."""

import numpy as np
import pytest
from count_demand import CountDemand
from families import packs
from numpy.testing import assert_allclose
from twins import short_chains

import hicksian as hx
from hicksian.inference.posteriors.compiled_models import _Graph

pytestmark = pytest.mark.bayesian


def key(data=(1.0, 2.0), constant=0.0, sd=1.0, distribution="Normal", name="mean", start=None):
    import pymc as pm

    with pm.Model() as model:
        scale = pm.Data("sd", sd)
        mean = pm.Normal(name, 0, scale, initval=start)
        observed = pm.Data("y", np.array(data))
        getattr(pm, distribution)("outcome", mean + constant, 1, observed=observed)
    return _Graph(model).key


def test_only_the_values_of_data_may_differ():
    assert key() == key(data=(5.0, 7.0))
    others = [
        {"constant": 1e-9},
        {"sd": 2.0},  # it sets the point that chains start from
        {"distribution": "Laplace"},
        {"name": "level"},
        {"start": 0.5},
    ]
    assert all(key() != key(**changed) for changed in others)


@short_chains
@pytest.mark.long
def test_a_second_model_gets_its_own_data_and_labels():
    first = packs()
    second = packs(150).rename(columns={"price": "cost"}).assign(cost=lambda x: x.cost**2)
    for frame, term in ((first, "log(price)"), (second, "log(cost)"), (first, "log(price)")):
        model = CountDemand(f"packs ~ {term}", hx.panel(frame, "id", "t"))
        posterior = model.sample(300, 2, seed=1)
        assert posterior.estimate.term.values.tolist() == ["Intercept", term]
        assert_allclose(posterior.estimate.coef, model.fit().estimate.coef, atol=0.02)
