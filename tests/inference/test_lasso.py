import numpy as np
import pytest
from numpy.testing import assert_allclose

from hicksian.inference.estimation.lasso import descend


def problem(kind):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(60 if kind == "wide" else 400, 90)) + rng.normal(size=(1, 90))
    if kind == "powers":
        x = rng.uniform(1, 2, (400, 1)) ** np.arange(8)
    if kind == "copies":
        x[:, 5], x[:, 6] = x[:, 0], 0
    return x, x[:, :3] @ [1, -2, 0.5] + rng.normal(size=len(x))


@pytest.mark.parametrize("size", [0.5, 0.02, 0.001])
@pytest.mark.parametrize("kind", ["tall", "wide", "powers", "copies"])
def test_the_optimality_conditions_hold(kind, size):
    x, y = problem(kind)
    gram, target, coef = x.T @ x / len(x), y @ x / len(x), np.zeros(x.shape[1])
    penalty = size * np.arange(len(coef)) / len(coef)
    assert descend(gram, target, penalty, coef)
    slack = target - gram @ coef
    assert_allclose(slack[coef != 0], (penalty * np.sign(coef))[coef != 0], atol=1e-6)
    assert np.all(np.abs(slack) <= penalty + 1e-6)


@pytest.mark.parametrize("kind", ["tall", "wide"])
def test_it_matches_scikit_learn_from_any_start(kind):
    from sklearn.linear_model import Lasso

    x, y = problem(kind)
    expected = Lasso(0.05, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(x, y).coef_
    for coef in (np.zeros(90), np.ones(90)):
        descend(x.T @ x / len(x), y @ x / len(x), np.full(90, 0.05), coef)
        assert_allclose(coef, expected, atol=1e-6)


def test_a_problem_without_a_minimum_says_so():
    assert not descend(np.ones((2, 2)), np.array([1.0, -1.0]), np.full(2, 0.1), np.zeros(2))
