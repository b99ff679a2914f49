"""The estimators as the papers write them: one unit at a time, with nothing rearranged."""

import numpy as np
from households import by_household, regressors
from scipy.integrate import fixed_quad


def unit_ridges(frame, penalty, basis=regressors):
    """``penalty`` is a function of a unit's number of rows."""
    coefs, shrinkages = [], []
    for rows in by_household(frame):
        b, t = basis(rows), len(rows)
        q = b.T @ b / t
        inverse = np.linalg.inv(q + penalty(t) * np.diag([0] + [1] * (b.shape[1] - 1)))
        coefs.append(inverse @ b.T @ rows["share_soda"].to_numpy() / t)
        shrinkages.append(inverse @ q)
    return np.array(coefs), np.array(shrinkages)


def debiased(coefs, shrinkages):
    undo = np.linalg.inv(shrinkages.mean(axis=0))
    theta = undo @ coefs.mean(axis=0)
    psi = np.array([undo @ (b - w @ theta) for b, w in zip(coefs, shrinkages, strict=True)])
    return theta, psi.T @ psi / len(psi) ** 2


def effect(coefs, shrinkages, loadings, member=1.0):
    """The estimate, its influence values, and each unit's |a^lambda| / |a|."""
    mean = loadings.mean(axis=0)
    row = 0 if mean[0] != 0 else np.abs(mean).argmax()
    matrices = np.array([m * np.eye(len(mean)) for m in np.broadcast_to(member, len(loadings))])
    matrices[:, row] = loadings
    undo = np.linalg.inv(np.mean(matrices @ shrinkages, axis=0))
    gamma = undo @ np.mean([m @ b for m, b in zip(matrices, coefs, strict=True)], axis=0)
    psi, ratios = [], []
    for a, m, b, w in zip(loadings, matrices, coefs, shrinkages, strict=True):
        psi.append((a - mean) @ gamma + mean @ undo @ m @ (b - w @ gamma))
        ratios.append(np.linalg.norm(mean @ undo @ m @ w) / (np.linalg.norm(a) or np.nan))
    return mean @ gamma, np.array(psi), np.array(ratios)


def error(psi):
    return np.sqrt(np.mean(psi**2) / len(psi))


def surplus_loading(rows, change, income_effect=0.0, basis=regressors):
    price, budget = rows["price_soda"].to_numpy(), rows["expenditure"].to_numpy()

    def integrand(z):
        at = price + change * z
        weight = change * budget / at * np.exp(-income_effect * change * z)
        return np.mean(weight[:, None] * basis(rows.assign(price_soda=at)), axis=0)

    return fixed_quad(lambda nodes: np.transpose([*map(integrand, nodes)]), 0, 1, n=14)[0]


def revenue_loading(rows, change, basis=regressors):
    at = rows["price_soda"].to_numpy() + change
    weight = change * rows["expenditure"].to_numpy() / at
    return np.mean(weight[:, None] * basis(rows.assign(price_soda=at)), axis=0)


def log_likelihood(frame, mean_of, slope_sd, noise_variance):
    """Of the rows themselves, with the flat constant removed by orthonormal contrasts."""
    from scipy.linalg import null_space
    from scipy.stats import multivariate_normal

    total = 0.0
    for rows in by_household(frame):
        if len(rows) > 1:
            contrasts = null_space(np.ones((1, len(rows)))).T
            x = contrasts @ regressors(rows)[:, 1:]
            covariance = (x * slope_sd**2) @ x.T + noise_variance(len(rows)) * np.eye(len(x))
            y = contrasts @ rows["share_soda"].to_numpy()
            total += multivariate_normal(x @ mean_of(rows), covariance).logpdf(y)
    return total
