import numpy as np
import pytest
from households import FORMULA, by_household, households, model_of, numbers, regressors
from numpy.testing import assert_allclose

import hicksian as hx

PRODUC = "log(gsp) ~ log(pcap) + log(pc) + log(emp) + unemp"
INSTRUMENTS = "log(price_soda) ~ cost + freight"


@pytest.mark.reference
def test_mean_group_matches_plm(reference):
    panel = hx.panel(reference("produc.csv"), "state", "year")
    result = hx.RandomSlopes(PRODUC, panel).fit("mean_group")
    coef = [2.6722392, -0.1048507, 0.2182539, 0.9334776, -0.0037216]
    errors = [0.4126515, 0.0799132, 0.0500862, 0.0750072, 0.0016427]
    assert_allclose(numbers(result).T, [coef, errors], rtol=0, atol=5e-8)


@pytest.mark.reference
@pytest.mark.filterwarnings("ignore:Swamy's covariance")
def test_swamy_matches_plm(reference):
    panel = hx.panel(reference("produc.csv"), "state", "year")
    coef = [2.5660617, -0.0786281, 0.2124359, 0.9245679, -0.0040549]
    assert_allclose(
        hx.RandomSlopes(PRODUC, panel).fit("swamy").estimate.coef, coef, atol=5e-8, rtol=0
    )

    panel = hx.panel(reference("grunfeld.csv"), "firm", "year")
    with pytest.warns(hx.IdentificationWarning, match="only 10 units"):
        result = hx.RandomSlopes("inv ~ value + capital", panel).fit("swamy")
    published = [[-9.629285, 17.035040], [0.084587, 0.019956], [0.199418, 0.052653]]
    assert_allclose(numbers(result), published, rtol=0, atol=5e-7)


def test_swamy_equals_generalised_least_squares_on_the_rows():
    frame = households(60, periods=(12, 20), stuck=0, slope_sd=0.1, noise_sd=0.01)
    units = [(regressors(rows), rows.share_soda.to_numpy()) for rows in by_household(frame)]
    fits = [np.linalg.lstsq(b, y)[:2] for b, y in units]
    noises = [rss[0] / (len(b) - 4) for (b, _), (_, rss) in zip(units, fits, strict=True)]
    sampling = [s * np.linalg.inv(b.T @ b) for s, (b, _) in zip(noises, units, strict=True)]
    spread = np.cov(np.array([coef for coef, _ in fits]).T) - np.mean(sampling, axis=0)
    gram, score = np.zeros((4, 4)), np.zeros(4)
    for (b, y), noise in zip(units, noises, strict=True):
        weighted = np.linalg.solve(b @ spread @ b.T + noise * np.eye(len(b)), b).T
        gram, score = gram + weighted @ b, score + weighted @ y
    result = model_of(frame).fit("swamy")
    assert_allclose(result.estimate.coef, np.linalg.solve(gram, score))
    assert_allclose(result.details.covariance, np.linalg.inv(gram))


def test_mean_group_and_trimming_say_whom_they_leave_out(frame, model):
    units = [rows for rows in by_household(frame) if np.linalg.matrix_rank(regressors(rows)) == 4]
    units.sort(key=lambda rows: np.linalg.det(regressors(rows).T @ regressors(rows) / len(rows)))
    for options, kept in (({}, units), ({"trim": 0.25}, units[len(units) // 4 :])):
        with pytest.warns(hx.DataWarning, match=f"Left out {120 - len(kept)} of 120 units"):
            result = model.fit("trimmed" if options else "mean_group", **options)
        coefs = np.array([np.linalg.lstsq(regressors(r), r.share_soda)[0] for r in kept])
        assert_allclose(result.estimate.coef, coefs.mean(axis=0))
        assert_allclose(result.std_error.coef, coefs.std(axis=0, ddof=1) / np.sqrt(len(kept)))
        assert result.record.rows_used == sum(map(len, kept))
        assert result.record.rows_used + sum(result.record.rows_dropped.values()) == len(frame)
        assert int(result.by_unit().coef.isel(term=0).count()) == len(kept)


def test_mean_group_without_any_full_unit_points_to_ridge():
    with pytest.raises(hx.IdentificationError, match="0 of 120 do. Use method='ridge'"):
        model_of(households(periods=(2, 3))).fit("mean_group")


def _peer_arrays(frame):
    frame = frame.assign(
        **dict(zip(["one", "own", "cross", "budget"], regressors(frame).T, strict=True))
    )
    return frame.set_index(["household", "month"], drop=False)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("small_sample", [True, False])
@pytest.mark.parametrize("method", ["pooled", "fixed_effects"])
def test_pooled_and_fixed_effects_match_linearmodels(frame, model, method, small_sample, weights):
    from linearmodels import PanelOLS

    data = _peer_arrays(frame)
    peer = PanelOLS(
        data.share_soda,
        data[["one", "own", "cross", "budget"]],
        weights=data[weights] if weights else None,
        entity_effects=method == "fixed_effects",
    ).fit(
        cov_type="clustered", cluster_entity=True, debiased=small_sample, group_debias=small_sample
    )
    result = model.fit(method, small_sample=small_sample, weights=weights)
    assert_allclose(result.estimate.coef, peer.params, rtol=1e-10)
    # linearmodels' constant under fixed effects ignores the sampling of the units' constants.
    shared = slice(int(method == "fixed_effects"), None)
    assert_allclose(result.std_error.coef[shared], peer.std_errors.iloc[shared], rtol=1e-9)


@pytest.mark.parametrize("weights", [None, "weight"])
def test_instrumental_variables_match_linearmodels(frame, model, weights):
    from linearmodels import IV2SLS

    data = _peer_arrays(frame).reset_index(drop=True)
    peer = IV2SLS(
        data.share_soda,
        data[["one", "cross", "budget"]],
        data.own,
        data[["cost", "freight"]],
        weights=data[weights] if weights else None,
    ).fit(cov_type="clustered", clusters=data.household, debiased=True)
    result = model.fit("pooled", instruments=INSTRUMENTS, weights=weights)
    order = ["one", "own", "cross", "budget"]
    assert_allclose(numbers(result).T, [peer.params[order], peer.std_errors[order]], rtol=1e-9)


def test_fixed_effects_with_instruments_matches_pyfixest(frame, model):
    import pyfixest

    data = _peer_arrays(frame).reset_index(drop=True)
    options = {"data": data, "vcov": {"CRV1": "household"}, "fixef_rm": "none"}
    peer = pyfixest.feols(
        "share_soda ~ cross + budget | household | own ~ cost + freight", **options
    )
    result = model.fit("fixed_effects", instruments=INSTRUMENTS)
    order = ["own", "cross", "budget"]
    assert_allclose(numbers(result)[1:].T, [peer.coef()[order], peer.se()[order]], rtol=1e-7)


def test_first_stage_f_matches_statsmodels(frame, model):
    import statsmodels.formula.api as smf

    stage = smf.ols(
        "own ~ cross + budget + cost + freight", _peer_arrays(frame).reset_index(drop=True)
    )
    fitted = stage.fit(cov_type="cluster", cov_kwds={"groups": frame.household})
    strength = model.fit("pooled", instruments=INSTRUMENTS).diagnostics["first_stage_f"]
    assert strength == pytest.approx(float(fitted.f_test("cost = 0, freight = 0").fvalue))


@pytest.mark.long
def test_hausman_test_has_its_size_and_has_power():
    def p_value(seed, endogeneity):
        rng = np.random.default_rng(seed)
        frame = households(150, periods=(3, 5), seed=seed)
        shock = rng.normal(size=150)[frame.household - 1] + rng.normal(size=len(frame))
        frame["x"] = frame.cost + 0.3 * shock
        frame["y"] = frame.x + rng.normal(size=150)[frame.household - 1] + endogeneity * shock
        result = model_of(frame, "y ~ x").fit("pooled", instruments="x ~ cost")
        return result.diagnostics["hausman_p_value"]

    assert 0.02 <= np.mean([p_value(seed, 0) < 0.05 for seed in range(250)]) <= 0.085
    assert all(p_value(seed, 1) < 0.01 for seed in range(5))


def test_weak_instruments_warn(frame):
    frame["noise"] = np.random.default_rng(1).normal(size=len(frame))
    with pytest.warns(hx.IdentificationWarning, match="instruments are weak"):
        model_of(frame).fit("pooled", instruments="log(price_soda) ~ noise")


def test_rows_without_an_instrument_leave_every_part_of_the_fit(frame):
    frame["before"] = np.log(frame.groupby("household").price_soda.shift(1))
    with pytest.warns(hx.DataWarning, match=r"120 rows .* lag\(price_soda, 1\) is missing"):
        lagged = model_of(frame).fit("pooled", instruments="log(price_soda) ~ lag(log(price_soda))")
    by_hand = model_of(frame.dropna(), FORMULA).fit(
        "pooled", instruments="log(price_soda) ~ before"
    )
    assert_allclose(numbers(lagged), numbers(by_hand))
    effect = hx.EquivalentVariation("price_soda", rise=0.1)
    assert_allclose(numbers(lagged.effect(effect)), numbers(by_hand.effect(effect)))
