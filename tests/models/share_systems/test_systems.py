import numpy as np
import pandas as pd
import pytest
from designs.budgets import ALPHA, BETA, GAMMA, budgets
from households import numbers
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from twins import assert_same_posterior, short_chains

import hicksian as hx
from hicksian.inference.results.estimates import pooled_draws

PRICES = ["price_a", "price_b", "price_c"]


def system(frame, form="la_aids", **options):
    return hx.ShareSystem(hx.panel(frame), form, **options)


@pytest.fixture(scope="module")
def frame():
    return budgets()


def demand(result, frame):
    """The fitted shares, as a function of log prices and log expenditure."""
    found, weights = result.estimate, frame.filter(like="share").mean().values
    beta = found.beta.values if "beta" in found else 0
    return lambda p, x: found.alpha.values + found.gamma.values @ p + beta * (x - weights @ p)


@pytest.mark.reference
def test_berndt_and_woods_translog(reference):
    costs = reference("manufact_costs.csv")
    goods = ["capital", "labor", "energy", "materials"]
    names = {f"{x}cost": f"share_{x}" for x in goods} | {f"{x}price": f"price_{x}" for x in goods}
    model = system(costs.rename(columns=names), "translog", renormalise=False)
    table = model.fit("one_step", errors="classical").summary()
    published = {
        "alpha[capital]": ("0.05682", "0.00131"),
        "alpha[labor]": ("0.25355", "0.001987"),
        "alpha[energy]": ("0.04383", "0.00105"),
        "gamma[capital, capital]": ("0.02987", "0.00575"),
        "gamma[capital, labor]": ("0.0000221", "0.00367"),
        "gamma[capital, energy]": ("-0.00820", "0.00406"),
        "gamma[labor, labor]": ("0.07488", "0.00639"),
        "gamma[labor, energy]": ("-0.00321", "0.00275"),
        "gamma[energy, energy]": ("0.02938", "0.00741"),
    }
    for name, printed in published.items():
        for text, value in zip(printed, table.loc[name], strict=False):
            assert f"{value:.{len(text.partition('.')[2])}f}" == text, name
    assert model.fit().summary().estimate["gamma[energy, energy]"] == pytest.approx(
        0.01834, abs=5e-6
    )


@pytest.mark.reference
def test_blancifortis_food_demand(reference):
    food = reference("blanciforti86.csv").dropna(subset="pFood1")
    names = {
        f"{x}Food{n}": f"{stem}_{n}"
        for x, stem in {"w": "share", "p": "price"}.items()
        for n in "1234"
    }
    model = system(
        food.rename(columns=names | {"xFood": "expenditure"}), deflator="stone", renormalise=False
    )
    found = model.fit("one_step", errors="classical", divisor="freedom")
    assert_allclose(found.estimate.beta, [0.32399, 0.05586, -0.07863, -0.30123], atol=5e-6)
    assert_allclose(found.std_error.beta, [0.04104, 0.03360, 0.02003, 0.05299], atol=5e-6)
    assert_allclose(found.estimate.gamma[0], [0.10415, -0.13988, -0.01156, 0.04729], atol=5e-6)


def test_iterated_sur_depends_on_no_equation_order_or_unit(frame):
    model = system(frame, shifters=["size"])
    first, *others = (numbers(model.fit(drop=good)) for good in "abc")
    assert_allclose(others, [first, first], atol=1e-9)
    assert not np.allclose(
        *(numbers(model.fit("one_step", drop=good)) for good in "ab"), atol=1e-7, rtol=0
    )
    other = frame.sample(frac=1, random_state=0).assign(
        price_a=lambda x: 100 * x.price_a, expenditure=lambda x: 9 * x.expenditure
    )
    again = system(other, goods=["c", "b", "a"], shifters="size")
    found, expected = (
        each.elasticities(each.fit(), "hicksian").summary() for each in (again, model)
    )
    assert_allclose(found.loc[expected.index], expected, atol=1e-6)


def test_without_restrictions_it_is_least_squares_with_clustered_errors(frame):
    import statsmodels.formula.api as smf

    frame = frame.assign(household=frame.index // 3, month=frame.index % 3)
    found = hx.ShareSystem(hx.panel(frame, "household", "month"), restrictions=()).fit()
    clusters = {"groups": frame.household, "use_correction": False}
    peer = smf.ols(f"share_c ~ {' + '.join(f'np.log({x})' for x in PRICES)}", frame).fit(
        cov_type="cluster", cov_kwds=clusters
    )
    assert_allclose(found.estimate.gamma.sel(good="c"), peer.params[1:])
    assert_allclose(found.std_error.gamma.sel(good="c"), peer.bse[1:])


@pytest.mark.parametrize("form", ["translog", "la_aids"])
def test_elasticities_are_derivatives_and_aggregate(frame, form):
    model = system(frame, form)
    result, point = model.fit(), np.log(frame[[*PRICES, "expenditure"]]).mean().values
    shares = demand(result, frame)

    def log_quantities(at):
        return np.log(shares(at[:3], at[3])) + at[3] - at[:3]

    slopes = (
        np.array(
            [log_quantities(point + h) - log_quantities(point - h) for h in 1e-6 * np.eye(4)]
        ).T
        / 2e-6
    )
    found = {
        kind: model.elasticities(result, kind).estimate.effect.values
        for kind in ("marshallian", "hicksian", "expenditure")
    }
    mean = shares(point[:3], point[3])
    assert_allclose(
        np.column_stack([found["marshallian"], found["expenditure"]]), slopes, atol=1e-7
    )
    assert mean @ found["expenditure"] == pytest.approx(1)
    assert_allclose(mean @ found["marshallian"], -mean)
    assert_allclose(mean[:, None] * found["hicksian"], (mean[:, None] * found["hicksian"]).T)
    assert_allclose(
        result.effect(hx.Elasticity("price_b")).estimate.effect, found["marshallian"][:, 1]
    )
    assert_allclose(
        model.curvature(result).eigenvalues,
        np.linalg.eigvalsh(mean[:, None] * found["hicksian"])[:2],
    )


@pytest.mark.parametrize("form", ["translog", "la_aids"])
@pytest.mark.filterwarnings("ignore:Group .* has fewer than 20 units")
def test_welfare_is_the_integral_of_compensated_demand(form):
    frame = budgets(40)
    result, rise, found = system(frame, form).fit(), np.log(1.3), []
    fitted = demand(result, frame)
    for row in frame.itertuples():
        p, x = np.log([row.price_a, row.price_b, row.price_c]), np.log(row.expenditure)

        def share(t, cost, p=p, x=x, row=row):
            return row.share_a + fitted(p + np.array([t, 0, 0]), cost[0])[:1] - fitted(p, x)[0]

        up, down = (
            solve_ivp(share, span, [x], rtol=1e-11, atol=1e-12).y[0, -1]
            for span in ((0, rise), (rise, 0))
        )
        found.append(
            [
                np.exp(up) - np.exp(x),
                np.exp(x) - np.exp(down),
                share(rise, [x])[0] * np.exp(x) * 0.3 / 1.3,
            ]
        )
    expected = pd.DataFrame(found).assign(loss=lambda x: x[1] - x[2]).groupby(frame["size"]).mean()
    kinds = hx.CompensatingVariation, hx.EquivalentVariation, hx.TaxRevenue, hx.DeadweightLoss
    assert_allclose(
        [result.effect(kind("price_a", 0.3, by="size")).estimate.effect for kind in kinds],
        expected.T,
        rtol=1e-7,
    )


@pytest.mark.long
def test_intervals_cover_and_tests_have_their_size_and_some_power():
    covered, rejected = [], []
    for seed in range(150):
        model = system(budgets(200, seed), shifters="size")
        result = model.fit()
        table = pd.concat(
            [result.summary()[3:15], model.elasticities(result, "expenditure").summary()]
        )
        truth = [*GAMMA.ravel(), *BETA, *(1 + BETA / ALPHA)]
        covered.append((table.lower < truth) & (table.upper > truth))
        rejected.append(model.test_restrictions().filter(like="p_value") < 0.05)
    assert 0.92 < np.mean(covered) < 0.97
    assert np.all(np.mean(rejected, axis=0)[:3] < 0.11)
    assert np.all(np.array(rejected)[:, 3])
    lopsided = GAMMA + 0.02 * np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    found = system(budgets(gamma=lopsided)).test_restrictions().wald_p_value
    assert found["symmetry, given homogeneity"] < 1e-6 < 0.01 < found["homogeneity"]


def test_reservation_prices_and_the_purchased_goods_form():
    frame = budgets(homothetic=True)
    model = system(frame, "translog")
    result, mean = model.fit(), np.log(frame[PRICES]).mean().values
    reserved = model.reservation_prices(result, "a").estimate.log_price.item()
    shares, left = (
        demand(result, frame)(np.append(reserved, mean[1:]), 0),
        model.purchased_goods(result, "a").estimate,
    )
    assert shares[0] == pytest.approx(0, abs=1e-12)
    assert_allclose(left.alpha.values + left.gamma.values @ mean[1:], shares[1:])
    assert_allclose([left.alpha.sum(), *left.gamma.sum("good")], [1, 0, 0], atol=1e-12)
    inelastic = system(budgets(gamma=-GAMMA / 2), "translog")
    with pytest.raises(hx.IdentificationError, match="No prices drive"):
        inelastic.reservation_prices(inelastic.fit(), "a")


def test_some_goods_alone(frame, tmp_path):
    with pytest.raises(hx.DataError, match="conditional=True"):
        system(frame, goods=["a", "b"])
    total = frame.share_a + frame.share_b
    own = frame.assign(
        share_a=frame.share_a / total,
        share_b=frame.share_b / total,
        expenditure=frame.expenditure * total,
    )
    found, tax = (
        system(frame, goods=["a", "b"], conditional=True).fit(),
        hx.TaxRevenue("price_a", 0.1),
    )
    found.save(tmp_path / "a.nc")
    assert_allclose(
        numbers(hx.load(tmp_path / "a.nc").effect(tax)),
        numbers(system(own, goods=["a", "b"]).fit().effect(tax)),
    )


@pytest.mark.parametrize(
    ("attempt", "cause"),
    [
        (lambda x: system(x.assign(share_a=100 * x.share_a)), "Divide percentages"),
        (lambda x: system(x.drop(columns="expenditure")), "no column 'expenditure'"),
        (lambda x: system(x[:6]), "6 rows cannot fit"),
        (lambda x: system(x.assign(price_a=x.price_b)), "collinear"),
        (
            lambda x: system(x.assign(share_a=0, share_b=x.share_a + x.share_b)).fit(),
            "never bought",
        ),
        (
            lambda x: system(x).fit().effect(hx.Elasticity("price_z")),
            "not one of the system's prices",
        ),
        (
            lambda x: system(x).fit().effect(hx.EquivalentVariation("price_a", 0.1, None, 0.5)),
            "knows the income effect",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:share_a is often above 1")
def test_bad_input(frame, attempt, cause):
    with pytest.raises(hx.HicksianError, match=cause):
        attempt(frame)


@short_chains
@pytest.mark.bayesian
@pytest.mark.long
def test_gibbs_and_nuts_draw_from_one_posterior():
    model = system(budgets(15))
    assert_same_posterior(
        *(model.sample(2500, 1, 1, method=method, tune=400) for method in ("gibbs", "nuts"))
    )


@short_chains
@pytest.mark.bayesian
@pytest.mark.long
def test_the_concave_posterior_is_the_concave_part_of_the_free_one():
    frame = budgets(25, gamma=-2.1 * GAMMA)
    free, model = system(frame).sample(12000, 1, 1), system(frame, concave=True)
    kept = model.sample(2500, 1, 1)
    inside = model.story.twin.is_concave(model.story.twin.centred(pooled_draws(free)))
    assert (
        0.02
        < free.diagnostics["concave"]
        == model.with_data(free.model.data)
        .story.twin.is_concave(model.story.twin.centred(free.draws))
        .mean()
        < 0.6
    )
    assert free.model.curvature(free).part_of_draws == inside.mean()
    assert kept.diagnostics["concave"] == 1
    assert np.all(
        abs(kept.estimate.gamma - free.draws.gamma[0, inside].mean("draw"))
        < 0.2 * kept.std_error.gamma
    )
