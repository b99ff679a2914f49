"""A family's own sampler beside the PyMC model that states its story."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import hicksian as hx

# A NUTS chain's path depends on the processor, so the strict limits behind the warning are crossed
# by chance on some machines. Tests that care call assert_converged, whose limits are wider.
short_chains = pytest.mark.filterwarnings("ignore::hicksian.ConvergenceWarning")


def slow(*values):
    """A case of a parametrised test that `make test` leaves out."""
    return pytest.param(*values, marks=pytest.mark.long)


@contextmanager
def few_draws():
    """Around a call whose chains are short. Every other warning stays an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.ConvergenceWarning)
        yield


def assert_converged(posterior):
    found, sizes = posterior.diagnostics, posterior.draws.sizes
    assert found["r_hat"] < 1.05
    assert found["ess_bulk"] > 50
    assert found["divergences"] < 0.01 * sizes["chain"] * sizes["draw"]


def at_point(model, density, point):
    """PyMC's values of the variables that the density has."""
    found = {}
    for variable in model.value_vars:
        name = variable.name.removesuffix("_log__")
        if name.endswith("_standard"):
            name = name.removesuffix("_standard")
            found[variable.name] = point[density.places[name]].reshape(density.shapes[name])
        elif name in density.places:
            value = density.values(point)[name]
            found[variable.name] = value if name == variable.name else np.log(value)
    return found


def without_normal_shocks(model, log_density, given):
    """Integrate out the other variables, which must be independent normals given these."""
    others = [x for x in model.value_vars if x.name not in given]
    sizes = [len(model.coords[model.named_vars_to_dims[x.name][0]]) for x in others]

    def at(flat):
        pieces = np.split(flat, np.cumsum(sizes))
        return log_density(given | {x.name: each for x, each in zip(others, pieces, strict=False)})

    centre = at(np.zeros(sum(sizes)))
    up, down = (np.array([at(x) for x in sign * np.eye(sum(sizes))]) for sign in (1, -1))
    curvature = 2 * centre - up - down
    return centre + np.sum((up - down) ** 2 / 8 / curvature - np.log(curvature) / 2)


def assert_same_density(model, density, rtol=1e-8):
    """The same up to a constant, with the gradient of that. Nothing is compiled."""
    from pytensor.compile.mode import Mode

    log_density = model.compile_logp(mode=Mode("py", "merge"))
    rng = np.random.default_rng(0)
    points = [density.first_point(rng) for _ in range(4)]
    values = [at_point(model, density, point) for point in points]
    theirs = np.array([without_normal_shocks(model, log_density, each) for each in values])
    ours = np.array([density(point)[0] for point in points])
    assert np.ptp(ours) > 0.1
    assert_allclose(ours - ours[0], theirs - theirs[0], rtol=rtol, atol=1e-7)
    steps = 1e-5 * np.eye(len(points[0]))
    numerical = [(density(points[0] + h)[0] - density(points[0] - h)[0]) / 2e-5 for h in steps]
    assert_allclose(density(points[0])[1], numerical, rtol=1e-5, atol=1e-5)


def assert_same_posterior(ours, theirs):
    """Each quantile of one cuts the other's draws about where it should."""
    levels = xr.DataArray([0.1, 0.5, 0.9], dims="quantile")
    for name, draws in ours.draws.items():
        cuts = theirs.draws[name].quantile(levels.values, ("chain", "draw"))
        below = (draws < cuts).mean(("chain", "draw"))
        assert np.all(abs(below - levels) < 0.25 * np.sqrt(levels * (1 - levels))), (name, below)
