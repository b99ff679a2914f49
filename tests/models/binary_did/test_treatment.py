import numpy as np
import pandas as pd
import pytest
from designs.treatments import DESIGNS, att, did, endogenous, skewed, taxed
from households import numbers
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import multivariate_normal
from twins import assert_same_density

import hicksian as hx
from hicksian.models.binary_did.probits import both_below

OURS = ("semiparametric", "nonparametric", "parametric")
ATT = hx.Contrast("d", base=0, to=1)


@pytest.fixture(scope="module")
def frame():
    return taxed("2", 1500)


@pytest.fixture(scope="module")
def large():
    return did(taxed("2", 60_000), at=[-3, -1.5, 0, 1.5])


def error(result, truth):
    return (result.estimate.att.item() - truth) / result.std_error.att.item()


def test_the_closed_forms_are_those_of_the_designs():
    expected = [0.0809, -0.0803, -0.0618, 0.1967, 0.0809, 0.0809, 0.1850, 0.1850, 0.1125]
    assert_allclose([att(name) for name in DESIGNS], expected, atol=5e-5)


@pytest.mark.parametrize("method", OURS)
def test_a_large_sample_gives_the_closed_forms(large, method):
    result = large.fit(method)
    actual, counterfactual = (
        ndtr((large.at + 2) / np.sqrt(3.6)),
        ndtr((large.at + 0.5) / np.sqrt(2)),
    )
    assert abs(error(result, att("2"))) < 3
    assert np.all(
        abs(result.estimate.catt - (actual - counterfactual)) < 3.5 * result.std_error.catt
    )
    assert_allclose(
        large.distributions(result).estimate.to_array(), [actual, counterfactual], atol=0.02
    )
    z = np.random.default_rng(0).normal(0, 2, 10**5)
    each = ndtr((z + 2) / np.sqrt(3.6)) - ndtr((z + 0.5) / np.sqrt(2))
    found = result.effect(hx.Distribution(quantiles=[0.25, 0.75])).estimate.effect
    assert_allclose(found, [each.mean(), each.std(), *np.quantile(each, [0.25, 0.75])], atol=0.02)


def test_the_joint_law_of_the_latent_terms(large):
    found = numbers(large.latent(large.fit("parametric")))
    assert np.all(np.abs(found[:, 0] - [-1.5, 1, -1.5, 1, 1, 1, 0.3]) < 3 * found[:, 1])
    assert found[:, 1].max() < 0.12


def test_the_baselines_and_the_four_probits_match_statsmodels(frame):
    import statsmodels.formula.api as smf

    rows, model = frame.astype({"y": float, "d": float}), did(frame)
    linear = smf.ols("y ~ d * t + z", rows).fit(
        cov_type="cluster", cov_kwds={"groups": rows.id, "use_correction": False}
    )
    assert_allclose(numbers(model.fit("linear"))[0], [linear.params["d:t"], linear.bse["d:t"]])
    probit, after = smf.probit("y ~ d * t + z", rows).fit(disp=0), rows.query("d == 1 and t == 1")
    index = probit.predict(after, which="linear")
    assert model.fit("probit").estimate.att == pytest.approx(
        np.mean(ndtr(index) - ndtr(index - probit.params["d:t"]))
    )
    fits = np.array(
        [smf.probit("y ~ z", x).fit(disp=0).params for _, x in rows.groupby(["d", "t"])]
    )
    mean, sd, signs = -fits[:, 0] / fits[:, 1], 1 / fits[:, 1], np.array([-1, 1, 1, 0])
    expected = ndtr((after.z - mean[3]) / sd[3]) - ndtr(
        (after.z - signs @ mean) / np.sqrt(signs @ sd**2)
    )
    assert model.fit("parametric").estimate.att == pytest.approx(expected.mean())


def test_the_kernel_regression_is_statsmodels():
    from statsmodels.nonparametric.kernel_regression import KernelReg

    frame = taxed("1", 8000)
    model, after = did(frame, at=[-2, -1, 0, 1, 2]), frame.query("d and t == 1")
    result = model.fit("nonparametric", bandwidth=2)
    fit = result.record.estimator.fitted(model.story, model.story.question())
    width = fit.estimators[0].plan.bandwidths[1, 1]
    peer = KernelReg(after.y.astype(float), after.z, "c", bw=[width]).fit(model.at)[0]
    assert_allclose(model.distributions(result).estimate.actual, peer, atol=0.003)


@pytest.mark.long
def test_intervals_cover_and_the_error_is_below_the_thesiss():
    found = np.array(
        [numbers(did(taxed("1", 1000, seed)).fit("nonparametric"))[0] for seed in range(150)]
    )
    assert np.mean((found[:, 0] - att("1")) ** 2) < 0.0013
    assert 0.9 < np.mean(np.abs(found[:, 0] - att("1")) < 1.96 * found[:, 1]) < 0.99


def test_skewed_thresholds_bias_the_baselines_alone():
    frame, truth = skewed(60_000)
    model = did(frame)
    assert abs(error(model.fit("nonparametric"), truth)) < 2.5
    assert min(abs(error(model.fit(method), truth)) for method in ("linear", "probit")) > 5


@pytest.mark.parametrize("method", OURS)
def test_the_control_function_removes_the_bias_of_an_endogenous_price(method):
    frame, truth = endogenous(12_000)
    assert abs(error(did(frame).fit(method), truth)) > 4
    found = did(frame, instrument="cost").fit(method)
    assert abs(error(found, truth)) < 2.5
    assert "z lowers the chance" in found.notes[0]


@pytest.mark.long
def test_errors_with_a_first_stage_agree_with_the_bootstrap():
    found = did(endogenous(1500)[0], instrument="cost").fit().effect(ATT)
    assert_allclose(numbers(found.bootstrap(150, seed=1, workers=1)), numbers(found), rtol=0.2)


def test_covariates_and_subgroups():
    """The rich, who are more often treated, have a trend of their own and no effect."""
    rng, n = np.random.default_rng(0), 30_000
    rich = rng.random(n) < 0.5
    treated, z = rng.random(n) < 0.25 + 0.5 * rich, rng.normal(0, 2, (n, 2))
    before = rng.normal(-0.5 * rich, 1)
    after = before + rng.normal(1.5 * rich, 1) + treated * ~rich
    columns = {
        "y": np.column_stack([before, after]) < z,
        "z": z,
        "d": treated[:, None],
        "rich": rich[:, None],
        "id": np.arange(n)[:, None],
        "t": [0, 1],
    }
    frame = pd.DataFrame({name: np.broadcast_to(x, z.shape).ravel() for name, x in columns.items()})
    poor = ndtr(-1 / np.sqrt(6)) - 0.5
    assert abs(error(did(frame).fit(), poor / 4)) > 5
    for options in ({"given": "rich"}, {"index": ["rich"]}):
        assert abs(error(did(frame, **options).fit(), poor / 4)) < 2.5
    found = numbers(did(frame).fit().effect(hx.Contrast("d", base=0, to=1, by="rich")))
    assert np.all(np.abs(found[:, 0] - [poor, 0]) < 2.5 * found[:, 1])


@pytest.mark.parametrize("method", OURS)
def test_order_labels_units_sign_and_other_periods_play_no_part(frame, method, tmp_path):
    other = pd.concat([frame, frame[frame.t == 0].assign(t=2, y=0, z=np.nan)]).sample(
        frac=1, random_state=0
    )
    months = pd.to_datetime(other.t.map({0: "2017-07", 1: "2017-09", 2: "2017-10"}))
    other = other.assign(
        id=other.id.map("h{}".format), z=7 - 100 * other.z, t=months, y=other.y.astype(int)
    )
    first, second = did(frame).fit(method), did(other, periods=("2017-07", "2017-09")).fit(method)
    assert_allclose(numbers(second)[[0, *range(19, 0, -1)]], numbers(first), atol=1e-5)
    second.save(tmp_path / "a.nc")
    assert_allclose(numbers(hx.load(tmp_path / "a.nc").effect(ATT)), numbers(first)[:1], atol=1e-5)


def test_units_without_both_periods_are_dropped_aloud(frame):
    with pytest.warns(hx.DataWarning, match="Dropped 3 rows"):
        model = did(frame.drop(index=0).assign(z=frame.z.where(frame.index != 3)))
    assert_allclose(numbers(model.fit()), numbers(did(frame[4:]).fit()))


def test_a_placebo_on_the_receipts_finds_nothing(groceries):
    arm = np.random.default_rng(0).random(groceries.unit.max().item() + 1) < 0.5
    soda = groceries.share.sel(good="soda", drop=True)
    panel = groceries.assign(
        y=soda > 0, d=("obs", arm[groceries.unit]), z=np.log1p(groceries.expenditure * (1 - soda))
    )
    with hx.data.errors.collecting_warnings():
        result = hx.BinaryDiD(panel, "y", "d", "z", periods=("2017-07", "2017-09")).fit("linear")
    assert abs(error(result, 0)) < 2


def test_price_deviations(frame):
    panel = hx.panel(frame.assign(z=np.exp(frame.z))[::-1], "id", "t")
    assert_allclose(
        hx.price_deviations(panel, "z", log=True)[::-1],
        frame.z - frame.groupby("id").z.transform("mean"),
        atol=1e-12,
    )


def test_narrow_support_needs_the_tails(frame):
    wide = taxed("1", 40_000)
    narrow = did(wide[wide.z.abs().groupby(wide.id).transform("max") < 0.9])
    with pytest.raises(
        hx.IdentificationError,
        match=r"z has too little support: it spans about \d+%.*semiparametric",
    ):
        narrow.fit("nonparametric")
    assert abs(error(narrow.fit(), 0.145)) < 3


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda x: did(x.assign(y=2 * x.y)), "outcome y must be 0 or 1"),
        (lambda x: did(x.assign(y=x.y.map({True: "some", False: "none"}))), "must be 0 or 1.*'"),
        (lambda x: did(x.assign(d=x.d & (x.t == 1))), "d changes within.*both periods"),
        (lambda x: did(x.assign(d=1)), "control arm is empty"),
        (lambda x: did(x.assign(z=x.z > 0).astype({"z": int})), "too little support: 2 values"),
        (
            lambda x: did(x.assign(z=x.z.sample(frac=1, random_state=0).values)).fit(),
            "too little support",
        ),
        (lambda x: did(x, sign=-1).fit(), "sign= is wrong"),
        (
            lambda x: did(x.assign(y=x.y | x.d)).fit(),
            "never varies in the treated arm's first period",
        ),
        (lambda x: did(x.assign(t=x.t.map({0: "before", 1: "after"}))), "Say which"),
        (lambda x: did(x, periods=(1, 0)), "order of time"),
        (lambda x: did(x[:50]).fit(), "needs 20"),
        (lambda x: did(x).fit().effect(hx.Elasticity("z")), "BinaryDiD gives"),
    ],
)
def test_bad_input(frame, attempt, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        attempt(frame)


@pytest.mark.parametrize("correlation", [-0.9, 0.3, 0.95])
def test_the_bivariate_normal_is_scipys(correlation):
    points = np.random.default_rng(0).normal(0, 1.5, (30, 2))
    expected = multivariate_normal([0, 0], [[1, correlation], [correlation, 1]]).cdf(points)
    assert_allclose(both_below(*points.T, np.full(30, correlation)), expected, atol=1e-6)


@pytest.mark.bayesian
@pytest.mark.parametrize("options", [{}, {"latent": "mixture", "instrument": "cost"}])
def test_the_sampler_has_the_density_of_the_pymc_model(options):
    model = did(endogenous(60)[0], **options)
    assert_same_density(model.to_pymc(), model.samplers[0].density(model.story, model.priors))


@pytest.mark.bayesian
def test_the_story_simulates_what_its_likelihood_says():
    model = did(taxed("1", 40_000), latent="mixture", at=[0.0])
    given = {
        "threshold": [0.1, -0.3],
        "log_threshold_sd": -1,
        "gap": 3,
        "log_odds": 1,
        "trend_sd": 0.3,
    }
    data, truth = model.simulate(given, seed=1)
    again = model.with_data(data)
    assert np.mean(1 / again.story.twin.chances_of_data(truth, slice(None)) > 20) < 0.05
    assert abs(error(again.fit("nonparametric"), truth.att.item())) < 3
