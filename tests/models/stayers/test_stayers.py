import numpy as np
import pandas as pd
import pytest
from consumers import curved, stayers
from households import numbers
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from twins import assert_converged, short_chains

import hicksian as hx

AT = np.array([0, 0.5, 1])
SD = 0.5 * np.sqrt(1 + 4 * AT**2)


def linear(mean=1.0, sd=0.5):
    """The same distribution of effects at every point, so that there is no smoothing bias."""
    return lambda rng, shape: [rng.normal(size=shape), rng.normal(mean, sd, shape)]


@pytest.mark.parametrize("locate", ["midpoint", "first"])
def test_the_estimate_equals_the_equations_written_plainly(locate):
    frame = curved(4000)
    frame["y"] += frame.x**2
    result = stayers(frame, at=0.7).fit(bandwidths=(0.1, 0.3, 0.6, 0.3), locate=locate)
    x, y = (frame[name].to_numpy().reshape(-1, 2) for name in "xy")
    dx, dy = np.diff(x)[:, 0], np.diff(y)[:, 0]
    noise, step = dy[abs(dx) <= 0.1], dx[abs(dx) <= 0.1]
    noise = noise - np.polyfit(step, noise, 1)[0] * (step - step.mean())
    near = (
        (abs(dx) > 0.3)
        & (abs(dx) <= 0.6)
        & (abs((x.mean(1) if locate == "midpoint" else x[:, 0]) - 0.7) <= 0.3)
    )
    apart = (x.mean(1) if locate == "midpoint" else x[:, 0]) - 0.7
    wide = (abs(dx) > 0.3) & (abs(dx) <= 0.6) & (abs(apart) <= 0.75)
    ratio, offset = ((dy - noise.mean()) / dx)[wide], apart[wide] - apart[wide].mean()
    trust = 1 - 4 * np.sum((offset * (ratio - ratio.mean())) ** 2) / (offset @ ratio) ** 2
    dy = dy - dx * apart * trust * np.polyfit(offset, ratio, 1)[0]
    dx, dy = dx[near], dy[near]
    frequencies = 0.75 / np.std((dy - noise.mean()) / dx) * (np.arange(16) + 0.5) / 16
    target = []
    for s in frequencies:
        of_noise = np.exp(1j * np.outer(s / dx, noise)).mean(axis=1)
        target.append(
            np.sum(np.exp(1j * s * dy / dx) * of_noise.conj()) / np.sum(abs(of_noise) ** 2)
        )

    def distance(p):
        return np.sum(
            abs(target - np.exp(1j * p[0] * frequencies - (p[1] * frequencies) ** 2 / 2)) ** 2
        )

    expected = minimize(
        distance, [0.1, 0.8], method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-15}
    ).x
    assert_allclose(numbers(result)[:, 0], np.abs(expected), atol=2e-5)
    assert (result.diagnostics["stayers"], int(result.details.movers[0])) == (
        len(noise),
        near.sum(),
    )


@pytest.mark.long
def test_the_quadratic_design_meets_its_marks():
    fits = [stayers(curved(seed=seed)).fit() for seed in range(150)]
    for name, truth, most in (("mean", 0, 0.04), ("sd", SD, 0.13)):
        assert np.all(
            np.sqrt(np.mean([(fit.estimate[name] - truth) ** 2 for fit in fits], axis=0)) <= most
        )
    found = [fits[0].diagnostics[f"h{n}"] for n in range(4)]
    assert_allclose(found, [0.1, 0.1**0.5, 2 * 0.1**0.5, 0.1**0.5], rtol=0.02)
    assert "stayers only" in repr(fits[0])
    assert "smoothing bias" in repr(fits[0])


def with_control(seed, n=5000):
    frame = curved(n, seed, periods=3, coefficients=linear())
    frame["s"] = frame.x + np.random.default_rng(seed + 1).normal(size=len(frame))
    return frame.assign(y=frame.y + 0.7 * frame.s + 0.3 * frame.t**2)


@pytest.mark.long
def test_intervals_cover_with_a_control_a_common_trend_and_three_periods():
    truth = [1, 1, 1, 0.5, 0.5, 0.5, 0.7, 0.6]
    tables = [
        stayers(with_control(seed, 3000), "y ~ x + s").fit().summary(0.9)
        for seed in range(0, 200, 2)
    ]
    covered = np.mean([(table.lower < truth) & (truth < table.upper) for table in tables], axis=0)
    assert 0.86 <= covered.mean() <= 0.94, covered
    assert covered.min() >= 0.82, covered


def shares(seed=0, n=12_000):
    frame = curved(
        n,
        seed,
        coefficients=lambda rng, s: [rng.normal(0.3, 0.03, s), rng.normal(-0.06, 0.03, s)],
        noise=0.005,
    )
    return frame.assign(share_soda=frame.y, price_soda=np.exp(frame.x), expenditure=np.exp(frame.x))


def test_elasticities_from_shares():
    level = 0.3 - 0.06 * AT
    for variable, offset in (("price_soda", -1), ("expenditure", 1)):
        result = stayers(shares(), f"share_soda ~ log({variable})").fit()
        found = result.effect(hx.Distribution(hx.Elasticity(variable), [0.9]))
        truth = np.column_stack(
            [-0.06 / level + offset, 0.03 / level, (-0.06 + 0.03 * 1.2816) / level + offset]
        )
        assert np.all(abs(found.estimate.effect - truth) < 3.5 * found.std_error.effect)
        assert_allclose(numbers(result.effect(hx.Elasticity(variable))), numbers(found)[::3])


@pytest.mark.long
def test_the_bootstrap_agrees_with_the_analytic_errors():
    elasticity = (
        stayers(shares(n=4000), "share_soda ~ log(price_soda)")
        .fit()
        .effect(hx.Distribution(hx.Elasticity("price_soda"), [0.1]))
    )
    for result in (stayers(with_control(0, 2000), "y ~ x + s").fit(), elasticity):
        assert_allclose(numbers(result.bootstrap(400, seed=1)), numbers(result), rtol=0.13)


def test_a_sloped_mean_and_a_season_in_both_variables_bring_no_bias():
    def sloped(rng, shape):
        return [0, rng.normal(1, 0.3, shape), rng.normal(1, 0.1, shape)]

    frame = curved(8000, periods=3, coefficients=sloped)
    frame["y"] += 0.2 * (frame.t == 2)
    frame = frame[(frame.t != 2) | (frame.x > 0.2)]  # so that steps into period 2 are mostly up
    result = stayers(frame, at=[0.3, 0.6, 1]).fit()
    assert np.all(abs(result.estimate["mean"] - [1.6, 2.2, 3]) < 3 * result.std_error["mean"])


def test_noise_that_changes_with_the_regressor_is_noticed_and_can_be_allowed_for():
    frame = curved(20_000, coefficients=linear(), noise=0)
    middle = frame.groupby("id").x.transform("mean")
    frame["y"] += np.random.default_rng(1).laplace(0, 0.2 * np.exp(-middle))
    with pytest.warns(hx.IdentificationWarning, match="variance differs along the regressor"):
        assert stayers(frame).fit().estimate.sd[0] > 0.7
    local = stayers(frame, noise="local").fit()
    assert np.all(abs(local.estimate.sd - 0.5) < 3 * local.std_error.sd)
    assert_allclose(numbers(local.bootstrap(100, seed=1, workers=1)), numbers(local), rtol=0.3)


def test_an_sd_of_zero_claims_no_certainty():
    with pytest.warns(hx.IdentificationWarning, match="on its boundary"):
        result = stayers(curved(3000, coefficients=linear(sd=0)), at=np.linspace(0.1, 0.9, 5)).fit()
    flat = result.estimate.sd < 1e-3
    assert result.std_error.sd[flat].isnull().all()
    assert np.all(result.bootstrap(100, seed=1, workers=1).interval()[1].sd[flat] > 0.05)


def test_a_mixture_finds_the_skewed_quantiles_that_a_normal_misses():
    def skewed(rng, shape):
        return [
            0,
            np.where(
                rng.random(shape) < 0.25, rng.normal(1.5, 0.3, shape), rng.normal(0, 0.2, shape)
            ),
        ]

    model = stayers(curved(40_000, coefficients=skewed, noise=0.05), at=0.5)
    levels = [0.1, 0.5, 0.9]
    truth = np.quantile(skewed(np.random.default_rng(0), 10**6)[1], levels)
    errors = {
        shape: abs(
            model.fit(shape=shape).effect(hx.Distribution(quantiles=levels)).estimate.effect[0, 2:]
            - truth
        ).max()
        for shape in ("normal", "mixture")
    }
    assert errors["mixture"] < 0.05 < 0.15 < errors["normal"]


def test_a_second_regressor_is_held_near_a_value():
    frame = curved(60_000, coefficients=linear(0, 0.3))
    rng = np.random.default_rng(1)
    frame["p"] = np.repeat(rng.normal(size=60_000), 2) + rng.normal(0, 0.05, len(frame))
    frame["y"] += frame.x * frame.p
    for hold, mean in (("p", 0), ({"p": 1.0}, 0.9)):
        result = stayers(frame, "y ~ x + p", 0.5, hold=hold).fit()
        assert result.estimate["mean"][0] == pytest.approx(mean, abs=0.06)
        assert result.estimate.sd[0] < 0.45
    assert stayers(frame, "y ~ x + p", 0.5).fit().estimate.sd[0] > 0.9


def test_a_trend_with_four_periods():
    rng = np.random.default_rng(0)
    x = np.repeat(rng.normal(0.5, 0.5, (20_000, 2)), 2, axis=1)
    level, slope = rng.normal(1, 0.6, (20_000, 1)), rng.normal(-0.4, 0.2, (20_000, 1))
    y = (
        level * x
        + (slope * x + rng.normal(size=slope.shape)) * [1, 2, 3, 4]
        + rng.laplace(0, 0.02, x.shape)
    )
    unit, time = np.indices(x.shape).reshape(2, -1)
    frame = pd.DataFrame({"id": unit, "t": 2000 + time, "x": x.ravel(), "y": y.ravel()})
    for part, truth in (("level", [1, 0.6]), ("slope", [-0.4, 0.2])):
        estimate, error = numbers(stayers(frame, at=0.5, trend=part).fit()).T
        assert np.all((abs(estimate - truth) < 3 * error) & (error < 0.02))


def test_units_order_and_gaps():
    frame = curved(3000, periods=3)
    expected = stayers(frame).fit(alpha="estimate")
    assert expected.diagnostics["alpha"] == pytest.approx(2.2, abs=0.6)
    other = frame.assign(x=10 * frame.x + 3, y=1000 * frame.y, id=-frame.id).sample(
        frac=1, random_state=0
    )
    assert_allclose(
        numbers(stayers(other, at=10 * AT + 3).fit(alpha="estimate")),
        np.c_[[100] * 6 + [1000]] * numbers(expected),
        rtol=1e-6,
    )
    gappy = frame[(frame.t != 2) | (frame.id >= 1000)]
    assert stayers(gappy).fit().diagnostics["pairs"] == 4000


def test_densities_and_plots():
    model = stayers(curved(), at=np.linspace(0, 1, 5))
    result = model.fit()
    density, at = model.density(result), {"at": 0.5}
    expected = stats.norm.pdf(
        density.value, result.estimate["mean"].sel(at), result.estimate.sd.sel(at)
    )
    assert_allclose(density.sel(at), expected)
    of_x = (model.density(result, joint=True) / density).isel(value=100)
    assert_allclose(of_x, stats.norm.pdf(model.at, 0.5, 0.5**1.5), rtol=0.1)
    assert len(model.plot_quantiles(result).axes[0].lines) == 5
    assert model.plot_density(result).axes[0].get_xlabel() == "x"


@pytest.mark.bayesian
@pytest.mark.long
@short_chains
def test_the_twin_follows_the_curve_of_the_sd():
    frame = curved(6000)
    posterior = stayers(frame).sample(500, chains=2, seed=1, tune=300)
    assert_converged(posterior)
    assert np.all(abs(posterior.estimate.sd - SD) < np.minimum(3.5 * posterior.std_error.sd, 0.08))
    # The mean is held to this sample's own: a quintic by least squares, with the true variances.
    x, y = (frame[name].to_numpy().reshape(-1, 2) for name in "xy")
    step, change, middle = np.diff(x)[:, 0], np.diff(y)[:, 0], x.mean(axis=1)
    weight = (abs(step) <= stayers(frame).fit().diagnostics["h2"]) / np.sqrt(
        0.25 * (1 + 4 * middle**2) * step**2 + 0.04
    )
    columns = np.column_stack([step[:, None] * np.vander(middle, 6), np.ones_like(step)])
    curve = np.linalg.lstsq(columns * weight[:, None], change * weight)[0][:6]
    gap = posterior.estimate["mean"] - np.polyval(curve, AT)
    assert np.all(abs(gap) < posterior.std_error["mean"])
    upper = posterior.effect(hx.Distribution(quantiles=[0.975])).draws.effect.sel(statistic="97.5%")
    assert_allclose(upper, posterior.draws["mean"] + 1.959964 * posterior.draws.sd, rtol=1e-6)


def test_too_few_near_a_point_gives_the_counts():
    frame = curved(2000)
    with pytest.raises(
        hx.IdentificationError, match=r"few slight movers near some points \(0 at 3\)"
    ):
        stayers(frame, at=[0.5, 3]).fit()
    with pytest.warns(hx.IdentificationWarning, match=r"\(\d\d at 1.4\)"):
        stayers(frame, at=[0.5, 1.4]).fit()
    with pytest.raises(
        hx.IdentificationError, match=r"only \d stayers? \(a change of at most 0.001\)"
    ):
        stayers(frame).fit(bandwidths=(0.001, 0.3, 0.6, 0.3))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: hx.Stayers("y ~ x", hx.panel(f, "id")), "Pass time="),
        (lambda f: stayers(f[f.t == 1]), "over the 0 pairs"),
        (lambda f: stayers(f.assign(x=f.id)), "never changes"),
        (lambda f: stayers(f, "y ~ x + t").fit(), "change alike for all, among stayers: t"),
        (lambda f: stayers(f, "y ~ x + I(x**2)"), "uses x too"),
        (lambda f: stayers(f).density(stayers(f.assign(y=2 * f.y)).fit()), "another model's"),
        (lambda f: stayers(f, hold="x"), "terms after the first"),
        (lambda f: stayers(f, trend="slope"), "four periods, not 2"),
        (lambda f: stayers(f, at="median"), "at must be values of x"),
        (lambda f: stayers(f).fit(bandwidths=(1, 2)), "four numbers"),
        (
            lambda f: stayers(f).fit().effect(hx.EquivalentVariation("x", 0.1)),
            "no contrast or welfare",
        ),
        (
            lambda f: (
                stayers(f.assign(q=f.y + 9, p=f.x + 9), "q ~ p", 9.5)
                .fit()
                .effect(hx.Elasticity("p"))
            ),
            "to be the logarithm of p",
        ),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(hx.HicksianError, match=message):
        call(curved(2000))
