import numpy as np
import pandas as pd
import pytest
import xarray as xr
from designs.markets import FEATURES, differences, scanner, translog, truth
from numpy.testing import assert_allclose

import hicksian as hx
from hicksian.models.translog import compiled, instrumental


@pytest.fixture(scope="module")
def frame():
    return scanner(300, 6, 8)


@pytest.fixture(scope="module")
def forest(frame):
    return translog(frame).fit(seed=1, trees=400)


def plain_iv(rows, weights, outcome="y"):
    """The slope, and each row's moment, with weighted cell means taken out."""
    values = rows[["z", "x", outcome]]
    means = values.mul(weights, axis=0).groupby(rows.cell).transform("sum")
    z, x, y = (values - means.div(weights.groupby(rows.cell).transform("sum"), axis=0)).T.values
    slope = np.nansum(weights * z * y) / np.nansum(weights * z * x)
    return -slope, z * (y - slope * x)


@pytest.mark.reference
def test_the_pooled_estimate_is_pyfixests_on_orange_juice(reference):
    import pyfixest as pf

    juice = reference("orange_juice.csv.gz").rename(
        columns={"brand": "product", "store": "region", "week": "time"}
    )
    juice["price"] = juice.filter(regex=r"price\d").to_numpy()[
        np.arange(len(juice)), juice["product"] - 1
    ]
    juice = juice.assign(expenditure=juice.price * np.exp(juice.logmove))
    with pytest.warns(hx.IdentificationWarning, match="only 11 products"):
        ours = hx.Translog(hx.market(juice, region="region")).fit("pooled").summary().iloc[0]
    plain = pf.ssc(k_adj=False, G_adj=False)
    theirs = pf.feols("y ~ 1 | cell | x ~ z", differences(juice), {"CRV1": "product"}, ssc=plain)
    assert (ours.estimate, ours.std_error) == pytest.approx(
        (-theirs.coef()["x"], theirs.se()["x"]), rel=1e-8
    )


def test_the_first_stage_and_the_log_share_are_pyfixests(frame):
    import pyfixest as pf

    frame = frame.assign(group=frame["product"] % 3)
    model, rows = translog(frame, group="group"), differences(frame)
    options = {"vcov": {"CRV1": "product"}, "ssc": pf.ssc(k_adj=False, G_adj=False)}
    found = model.fit("pooled", outcome="log_share")
    assert found.record.rows_used == len(rows)
    assert found.diagnostics["first_stage_f"] == pytest.approx(
        pf.feols("x ~ z | cell", rows, **options).tstat()["z"] ** 2
    )
    assert_allclose(
        found.details.partial_elasticity, 1 - pf.feols("log_y ~ 1 | cell | x ~ z", rows).coef()["x"]
    )


@pytest.mark.parametrize("sparse", [0, 2])
def test_each_estimate_is_the_weighted_iv_under_its_forest_weights(sparse, monkeypatch):
    monkeypatch.setattr(instrumental, "SPARSE", sparse)
    frame = scanner(120, 4, 5).assign(group=lambda x: x["product"] % 2)
    model, rows = translog(frame, group="group"), differences(frame)
    found = model.fit(seed=1, trees=50)
    sampled = model.story.changes.sampled
    trees = found.record.estimator.fitted(model.story, hx.Run(found.record.seed)).main[1]
    weights = trees.weights(model.story.ranks)
    assert_allclose(weights @ trees.counts, 1)
    for target in (0, 57, 119):
        by_row = rows["product"].map(pd.Series(weights[target], sampled))
        assert found.estimate.semi_elasticity[target].item() == pytest.approx(
            plain_iv(rows, by_row)[0]
        )


def test_every_split_is_the_best_with_the_effects_of_its_own_node():
    frame = scanner(80, 3, 4, absent=0.05)
    model, rows = translog(frame), differences(frame)
    changes, ranks = model.story.changes, model.story.ranks
    values = np.column_stack([changes.instrument, changes.price, changes.share])
    data = (
        ranks,
        np.append(0, changes.counts.cumsum()),
        changes.cell,
        values,
        changes.cell.max() + 1,
    )
    nodes, cuts = np.zeros((40, 5), np.int32), np.zeros(40)
    nodes[:, compiled.COLUMN] = -1
    every = np.full(40, 4), np.tile(np.arange(4), (40, 1))
    compiled.grow(data, changes.sampled.copy(), changes.sampled.copy(), *every, 0.2, 6, nodes, cuts)

    def leaves(node, members):
        own = rows[rows["product"].isin(members)]
        moment = plain_iv(own, pd.Series(1.0, own.index))[1]
        gains = {}
        for column in range(4):
            for cut in np.sort(ranks[members, column])[5:-6]:
                left = ranks[own["product"], column] <= cut
                if 0.2 <= left.mean() <= 0.8:
                    gains[column, cut] = sum(moment[x].sum() ** 2 / x.sum() for x in (left, ~left))
        if not gains:
            assert nodes[node, compiled.COLUMN] == -1
            return 1
        column, cut = max(gains, key=gains.get)
        left = ranks[members, nodes[node, compiled.COLUMN]] <= cuts[node]
        assert list(left) == list(ranks[members, column] <= cut)
        child = nodes[node, compiled.LEFT]
        return leaves(child, members[left]) + leaves(child + 1, members[~left])

    assert leaves(0, changes.sampled) > 6


def test_the_forest_more_than_halves_the_error_and_finds_the_features(frame, forest):
    def error(result):
        return np.sqrt(np.mean((result.estimate.semi_elasticity - truth(frame)) ** 2))

    assert error(forest) < 0.35 * error(forest.model.fit("pooled"))
    importance = forest.details.importance.to_series()
    assert importance[["popularity", "niche"]].min() > 2 * importance[["colour", "shelf"]].max()
    assert importance.sum() == pytest.approx(1)


@pytest.mark.long
def test_intervals_cover_where_there_is_nothing_to_smooth_over():
    """With one d for all, only sampling error is left, which is what the intervals describe."""
    covered = {"forest": [], "pooled": []}
    model = translog(scanner(120, 3, 4))
    given = {"semi_elasticity": 0.02, "endogeneity": 1, "endogeneity_sd": 0.2, "taste_sd": 0.5}
    given |= {
        "log_noise": -7.5,
        "log_cost_sd": -3,
        "log_local_sd": -3.3,
        "log_freedom": 3,
        "noise_slope": 0,
    }
    for seed in range(120):
        again = model.with_data(model.simulate(given, seed).data)
        for method, options in {"forest": {"trees": 200, "workers": 1}, "pooled": {}}.items():
            with hx.data.errors.collecting_warnings():
                lower, upper = again.fit(method, seed, **options).interval()
            covered[method].append(((lower < 0.02) & (upper > 0.02)).semi_elasticity.mean())
    assert 0.92 < np.mean(covered["forest"]) < 0.99
    assert 0.89 < np.mean(covered["pooled"]) < 0.99


def test_workers_labels_order_and_monotone_changes_play_no_part(frame, forest):
    other = frame.sample(frac=1, random_state=0)
    other = other.assign(
        product=-other["product"], price=100 * other.price, niche=np.exp(9 * other.niche)
    )
    found = translog(other).fit(seed=1, trees=400, workers=1).summary()
    assert_allclose(found[::-1], forest.summary(), rtol=1e-7)


def test_the_largest_products_take_the_log_share_estimate(forest):
    model = forest.model
    logs, mixed = (
        model.fit(seed=1, trees=400, **x).summary()
        for x in ({"outcome": "log_share"}, {"largest": 0.1})
    )
    large = model.story.share >= np.sort(model.story.share)[-30]
    assert_allclose(mixed, np.where(large[:, None], logs, forest.summary()))


def test_new_and_filtered_products_are_predicted(frame, forest, tmp_path):
    known = frame.groupby("product")[FEATURES].first().loc[[5, 2]].set_axis(["new", "newer"])
    forest.save(tmp_path / "a.nc")
    loaded = hx.load(tmp_path / "a.nc")
    assert_allclose(loaded.model.predict(loaded, known).summary(), forest.summary().iloc[[5, 2]])
    drawn = forest.model.predict(forest.bootstrap(200, "multiplier", 1), known)
    assert_allclose(
        drawn.draws.semi_elasticity.std("draw")[0],
        forest.std_error.semi_elasticity[[5, 2]],
        rtol=0.2,
    )
    filtered = translog(frame, min_rows=42).fit(seed=1, trees=100)
    assert filtered.record.units_used < 260
    assert np.corrcoef(filtered.estimate.semi_elasticity, truth(frame))[0, 1] > 0.9
    with pytest.raises(hx.DataError, match="no column 'niche'"):
        forest.model.predict(forest, known.drop(columns="niche"))


def test_a_category_is_a_feature(frame):
    kinds = frame.assign(kind=np.where(frame.niche > 0.5, "niche", "common"))
    found = translog(kinds, ["kind", "colour"]).fit(seed=1, trees=100)
    by_kind = found.effect(hx.Elasticity("price", by="kind")).estimate.effect
    products = (
        kinds.groupby("product").first().assign(share=found.model.story.share).groupby("kind")
    )
    assert_allclose(by_kind, -1 - products.d.sum() / products.share.sum(), rtol=0.08)


def test_elasticities_by_product_and_the_plot(forest):
    each = forest.effect(hx.Elasticity("price", by="product")).estimate.effect
    xr.testing.assert_allclose(-each, forest.details.partial_elasticity)
    quartiles = forest.effect(hx.Elasticity("price", by=hx.Quantiles("niche"))).estimate.effect
    assert np.all(np.diff(quartiles) > 0)
    points = forest.model.plot_semi_elasticities(forest, colour="niche").axes[0].collections[0]
    assert_allclose(points.get_offsets()[:, 1], 100 * forest.estimate.semi_elasticity)
    with pytest.raises(hx.IdentificationError, match="price_index"):
        forest.effect(hx.EquivalentVariation("price", 0.1))


def test_no_difference_jumps_a_gap(frame):
    gapped = frame[frame.time != 3]
    with pytest.warns(hx.DataWarning, match="between 2 and 4"):
        found = translog(gapped).fit("pooled")
    rows = differences(gapped)
    assert_allclose(found.estimate.semi_elasticity, plain_iv(rows, pd.Series(1.0, rows.index))[0])
    assert found.record.rows_used + sum(found.record.rows_dropped.values()) == len(gapped)


def test_weak_instruments_and_wrong_signs_name_their_products(frame):
    noise = np.exp(np.random.default_rng(0).normal(0, 0.1, len(frame)))
    local = translog(frame.assign(price=frame.price.where(frame.niche < 0.5, noise)))
    with pytest.warns(hx.IdentificationWarning) as caught:
        found = local.fit(seed=1, trees=100)
    weak = found.details["product"][found.details.first_stage_f < 10].values
    assert f"for {len(weak)} products ({weak[0]}, " in str(caught[0].message)
    assert "larger regions" in str(caught[0].message)
    with pytest.warns(hx.IdentificationWarning, match="0 or less for all products.*floor="):
        translog(frame.assign(price=1 / frame.price)).fit("pooled")


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda x: translog(x[x.region == 2]), r"single region \(2\).*Give region="),
        (lambda x: hx.Translog(hx.market(x)), "single region"),
        (lambda x: hx.Translog(x), "needs a market"),
        (lambda x: translog(x[x.time == 0]), "two adjacent periods"),
        (lambda x: translog(x, ["price"]), "price must be the same"),
        (
            lambda x: translog(x.assign(niche=x.niche.where(x["product"] != 7))),
            r"missing for 1 product \(7\)",
        ),
        (lambda x: translog(x[x["product"] < 10]).fit(), "cannot split.*pooled"),
        (lambda x: translog(x.assign(price=2.0)).fit("pooled"), "do not move"),
        (
            lambda x: translog(x.assign(group=x["product"]), group="group").fit(trees=20),
            "do not move",
        ),
        (lambda x: translog(x).fit(sample_fraction=0.8), "between 0 and 0.5"),
        (lambda x: translog(x).fit("pooled", trees=5), "but not trees"),
    ],
)
def test_bad_input(frame, attempt, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        attempt(frame)
