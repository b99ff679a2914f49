"""Simulated cross-sections of a few types, and two-period panels with curved responses."""

import numpy as np
import pandas as pd

import hicksian as hx

DEMAND = "log(quantity) ~ log(price) + log(income)"
TWO = np.array([[0.0, -1.2, 0.3], [-1.6, -0.4, 0.7]])
THREE = np.array([[0.0, -1.4, 0.3], [-0.6, -0.8, 0.2], [-1.6, -0.4, 0.7]])


def consumers(n=2000, support=TWO, mass=None, seed=0, cloud=0.0, shift=(0, 0, 0)):
    rng = np.random.default_rng(seed)
    w = np.column_stack([np.ones(n), rng.normal(0, 0.4, n), rng.normal(3, 0.5, n)])
    urban = rng.integers(2, size=n)
    coef = support[rng.choice(len(support), n, p=mass)] + np.outer(urban - 0.5, shift)
    coef += cloud * rng.normal(size=(n, 3)) @ [[1, 0, 0], [0, 1, 0], [-1.5, 0, 0.5]]
    columns = {"quantity": np.exp(np.sum(w * coef, axis=1)), "price": np.exp(w[:, 1])}
    columns |= {"income": np.exp(w[:, 2]), "urban": urban, "own": coef[:, 1], "engel": coef[:, 2]}
    return pd.DataFrame(columns)


def types_model(frame, types=2, formula=DEMAND, **options):
    return hx.RandomCoefficients(formula, hx.panel(frame), types, **options)


def true_surplus(frame, rise):
    """Foster and Hahn's formula, for each consumer's own coefficients."""
    b, g, y = frame.own, frame.engel, frame.income
    level = frame.quantity / (frame.price**b * y**g)
    moved = level / (1 + b) * (frame.price ** (1 + b) - (frame.price * (1 + rise)) ** (1 + b))
    return y - ((1 - g) * moved + y ** (1 - g)) ** (1 / (1 - g))


def curved(n=10_000, seed=0, periods=2, coefficients=None, noise=0.1):
    """The quadratic design of Cooprider, Hoderlein and Meister, unless given other coefficients."""
    rng = np.random.default_rng(seed)
    a = rng.normal(0, 0.5, (3, n, 1)) if coefficients is None else coefficients(rng, (n, 1))
    x = rng.normal(0.5, 0.5, (n, periods))
    y = sum(each * x**power for power, each in enumerate(a)) + rng.laplace(0, noise, x.shape)
    unit, time = np.indices(x.shape).reshape(2, -1)
    return pd.DataFrame({"id": unit, "t": time + 1, "x": x.ravel(), "y": y.ravel()})


def stayers(frame, formula="y ~ x", at=(0, 0.5, 1), **options):
    return hx.Stayers(formula, hx.panel(frame, "id", "t"), at, **options)
