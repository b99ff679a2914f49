from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from consumers import DEMAND, THREE, TWO, consumers, true_surplus, types_model
from households import numbers
from numpy.testing import assert_allclose
from twins import assert_converged, short_chains

import hicksian as hx
from hicksian.data.warning import collecting_warnings
from hicksian.models.random_coefficients.distance import Distance

TAX = hx.EquivalentVariation("price", rise=0.3)
QUICK = {"seed": 1, "starts": 4, "frequencies": 300}
pytestmark = pytest.mark.filterwarnings("ignore:Only one of")


@pytest.mark.parametrize(("rows", "terms"), [(3000, 2), (3000, 3), (40, 3), (300, 5)])
def test_distance_and_gradient_equal_the_plain_formula(rows, terms):
    rng = np.random.default_rng(0)
    w = np.column_stack([np.ones(rows), rng.normal(size=(rows, terms - 1))])
    q, frequencies, x = (
        rng.normal(size=rows),
        rng.normal(size=(200, terms)),
        rng.normal(0, 0.6, 3 * terms + 2),
    )

    def plain(x):
        s, others = frequencies[:, 0], np.exp(1j * w[:, 1:] @ frequencies[:, 1:].T)
        mass = np.exp([0, *x[-2:]]) / np.exp([0, *x[-2:]]).sum()
        model = sum(
            m * np.exp(1j * np.outer(w @ c, s))
            for m, c in zip(mass, x[:-2].reshape(3, -1), strict=True)
        )
        return np.mean(np.abs(np.mean((np.exp(1j * np.outer(q, s)) - model) * others, axis=0)) ** 2)

    value, gradient = Distance(
        q, w, np.full(rows, 1 / rows), frequencies, 3, True
    ).value_and_gradient(x)
    assert value == pytest.approx(plain(x), rel=1e-7)
    assert_allclose(
        gradient, [(plain(x + h) - plain(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))], atol=1e-8
    )


@pytest.mark.parametrize("support", [TWO, THREE])
@pytest.mark.long
def test_known_types_and_their_surplus_are_recovered_better_with_more_rows(support):
    levels = [0.1, 0.25, 0.5, 0.75, 0.9]
    surplus = true_surplus(consumers(400_000, support, seed=99), 0.3)
    truth = [surplus.mean(), surplus.std(), *surplus.quantile(levels)]
    errors = []
    for rows in (1000, 16_000):
        fits = [
            types_model(consumers(rows, support, seed=s), len(support)).fit(**QUICK)
            for s in range(3)
        ]
        spread = [
            fit.effect(hx.Distribution(TAX)).estimate.effect.sel(heterogeneity="unobserved")
            for fit in fits
        ]
        gaps = [fit.estimate.support - support for fit in fits], np.array(spread) / truth - 1
        errors.append([np.sqrt(np.mean(np.square(gap))) for gap in gaps])
    assert np.all(np.array(errors[1]) < 0.6 * np.array(errors[0]))
    assert errors[1][0] < 0.04
    assert errors[1][1] < 0.02


def test_free_masses_and_the_number_of_types_are_found():
    frame = consumers(4000, THREE, mass=[0.5, 0.3, 0.2])
    result = types_model(frame, range(1, 6)).fit(masses="free", **QUICK)
    assert list(result.diagnostics["misfit_by_types"]) == ["1", "2", "3"]
    assert np.all(abs(result.estimate.mass - [0.5, 0.3, 0.2]) < 3.5 * result.std_error.mass)
    with pytest.warns(hx.IdentificationWarning, match="times what sampling|from least squares"):
        types_model(frame, 2).fit(**QUICK)


@pytest.mark.long
def test_intervals_cover_with_shifters_and_clusters():
    shift = np.array([0.2, -0.2, 0.05])
    surplus = true_surplus(consumers(400_000, seed=99, shift=shift), 0.3)
    truth = [*TWO.mean(axis=0), *np.abs(TWO[0] - TWO[1]) / 2, *TWO.ravel(), *shift, surplus.mean()]
    covered = []
    for seed in range(60):
        once = consumers(700, seed=seed, shift=shift).reset_index(names="id")
        model = hx.RandomCoefficients(DEMAND, hx.panel(pd.concat([once, once]), "id"), 2, ["urban"])
        with collecting_warnings():  # copies are not independent, so the misfit is high
            result = model.fit(seed=seed, starts=2, frequencies=150)
            table = pd.concat([result.summary(0.9), result.effect(TAX).summary(0.9)])
        covered.append((table.lower < truth) & (truth < table.upper))
    assert 0.85 <= np.mean(covered) <= 0.95
    assert np.mean(covered, axis=0).min() >= 0.75


@pytest.mark.long
def test_the_bootstrap_agrees_with_the_analytic_errors():
    result = types_model(consumers(2500, shift=(0.2, -0.2, 0)), shifters="urban").fit(
        masses="free", **QUICK
    )
    by_income = hx.DeadweightLoss("price", 0.3, by=hx.Quantiles("income", 2))
    for each in (
        result,
        result.effect(by_income),
        result.effect(hx.Distribution(TAX, [0.25, 0.9])),
    ):
        assert_allclose(numbers(each.bootstrap(160, seed=1)), numbers(each), rtol=0.3)


@pytest.mark.parametrize("options", [QUICK | {"starts": 16}, {"method": "moments"}])
@pytest.mark.filterwarnings(
    "ignore:The unrestricted", "ignore:.*would spend more", "ignore:.*violate Slutsky"
)
def test_units_of_measurement_and_row_order_do_not_matter(options):
    frame = consumers(1500)
    linear = frame.assign(quantity=9 + frame.own * frame.price + frame.engel * frame.income / 10)
    for data, formula in ((frame, DEMAND), (linear, "quantity ~ price + income")):
        other = data.assign(
            quantity=data.quantity * 3.785, price=data.price * 100 / 3.785, income=data.income * 100
        )
        dollars, cents = (
            types_model(f, 2, formula).fit(**options) for f in (data, other.iloc[::-1])
        )
        assert_allclose(numbers(cents.effect(TAX)), 100 * numbers(dollars.effect(TAX)), rtol=1e-3)


def test_every_form_of_the_same_demand_gives_the_same_welfare():
    frame = consumers(400)
    frame = frame.assign(
        log_q=np.log(frame.quantity), log_p=np.log(frame.price), log_y=np.log(frame.income)
    )
    closed = types_model(frame).fit(**QUICK)
    logged = types_model(frame, 2, "log_q ~ log_p + log_y").fit(**QUICK)
    integrated = types_model(frame, 2, "log(quantity) ~ log2(price) + log10(income)").fit(**QUICK)
    values = []
    for kind in (
        hx.CompensatingVariation,
        hx.EquivalentVariation,
        hx.TaxRevenue,
        hx.DeadweightLoss,
    ):
        expected = numbers(closed.effect(kind("price", 0.3)))
        assert_allclose(numbers(integrated.effect(kind("price", 0.3))), expected, rtol=1e-5)
        assert_allclose(
            numbers(logged.effect(kind("log_p", 0.3, expenditure="log_y"))), expected, rtol=1e-6
        )
        values.append(expected[0, 0])
    assert values[0] > values[1] == pytest.approx(values[2] + values[3])
    assert_allclose(numbers(closed.effect(hx.Elasticity("price")))[0], numbers(closed)[1])


@pytest.mark.filterwarnings(
    "ignore:.*violate Slutsky", "ignore:The new price", "ignore:.*would spend more"
)
def test_the_two_type_example_through_the_whole_model():
    grid = pd.DataFrame(
        [(p, y) for p in np.linspace(0.5, 1.5, 9) for y in np.linspace(1, 3, 9)],
        columns=["price", "income"],
    )
    frame = pd.concat(
        [
            grid.assign(quantity=a + b * grid.price + g * grid.income)
            for a, b, g in ((2, -0.5, 1.5), (4, -1.5, 0.5))
        ]
    )
    model = types_model(frame.assign(at_one=frame.price == 1), 2, "quantity ~ price + income")
    result = model.fit(**QUICK)
    assert_allclose(result.estimate.support, [[4, -1.5, 0.5], [2, -0.5, 1.5]], atol=1e-7)
    table = model.welfare_table(result, "price", change=1.0, by="at_one").xs("True", level="group")[
        "mean"
    ]
    by_types = (
        (1 - (np.exp(-1.5) + np.exp(-0.5)) / 2) * 2
        - np.exp(-1.5) * 2 / 9
        + np.exp(-0.5) * 2
        - 1 / 9
    )
    assert table["equivalent variation", "unobserved"] == pytest.approx(by_types)
    assert table["equivalent variation", "average consumer"] == pytest.approx(
        (1 - np.exp(-1)) * 2 + 1
    )
    assert_allclose(table["revenue"], 3)


def test_slutskys_condition_is_reported_and_can_be_imposed():
    model = types_model(consumers(1500, np.array([[0.0, -1.2, 0.3], [-1.6, 0.1, 0.7]])))
    loss = hx.Distribution(hx.DeadweightLoss("price", 0.05), [0.01])
    with pytest.warns(hx.IdentificationWarning, match="50.0% of consumers violate"):
        free = model.fit(**QUICK).effect(loss)
    with pytest.warns(hx.IdentificationWarning, match="binds|times what"):
        bound = model.fit(slutsky="price", **QUICK).effect(loss)
    assert (free.diagnostics["violating_slutsky"], bound.diagnostics["violating_slutsky"]) == (
        0.5,
        0,
    )
    assert free.estimate.effect[0, -1] < 0 < bound.estimate.effect[0, -1]


def test_a_constraint_that_drags_the_mean_from_least_squares_warns():
    rising = types_model(consumers(1500, np.array([[0.0, -0.5, 0.3], [-1.6, 0.5, 0.7]])))
    assert rising.fit(**QUICK).notes == ()
    with pytest.warns(hx.HicksianWarning):
        bound = rising.fit(slutsky="price", **QUICK)
    assert any("from least squares" in note for note in bound.notes)


def test_a_constraint_that_cannot_be_met_is_named():
    rising = types_model(consumers(1500, np.array([[0.0, 0.6, 0.3], [-1.6, 1.0, 0.7]])))
    with pytest.raises(hx.IdentificationError, match="meet the constraints"):
        rising.fit(slutsky="price", **QUICK)


def test_moments_equal_plain_regressions_and_the_truth():
    frame = consumers(60_000, cloud=0.2)
    w, q = (
        np.column_stack([np.ones(len(frame)), np.log(frame[["price", "income"]])]),
        np.log(frame.quantity),
    )
    residual, (p, y) = q - w @ np.linalg.lstsq(w, q)[0], w[:, 1:].T
    second = np.linalg.lstsq(
        np.column_stack([p**0, 2 * p, 2 * y, p**2, 2 * p * y, y**2]), residual**2
    )[0]
    result = types_model(frame).fit("moments", order=3)
    assert_allclose(result.details.moment[:6], second, rtol=1e-7)
    assert_allclose(result.estimate.sd, np.sqrt(second[[0, 3, 5]]), rtol=1e-7)
    assert np.all(
        abs(result.estimate.sd[1:] - [frame.own.std(), frame.engel.std()])
        < 3 * result.std_error.sd[1:]
    )
    assert_allclose(numbers(result.bootstrap(100, seed=1)), numbers(result), rtol=0.25)


def test_moments_stay_a_covariance_and_say_when_no_distribution_has_them():
    with pytest.warns(hx.IdentificationWarning) as caught:
        result = types_model(consumers(300, seed=1)).fit("moments", order=4)
    assert ["boundary" in str(caught[0].message), "No distribution" in str(caught[1].message)] == [
        True,
        True,
    ]
    assert (
        np.linalg.eigvalsh(result.model.simulate(result, seed=1).truth.covariance[0]).min() > -1e-12
    )


def test_the_density_holds_the_mass_and_the_mean():
    model = types_model(consumers(3000, shift=(0.3, 0, 0)), shifters="urban")
    result = model.fit(**QUICK)
    density = model.density(result, TAX)
    assert_allclose(density.integrate("value"), 1, atol=0.02)
    medians = result.effect(hx.Distribution(TAX)).estimate.effect.sel(statistic="50%")
    assert_allclose(density.where(density.value < medians, 0).integrate("value"), 0.5, atol=0.02)
    assert len(model.plot_density(result, TAX).axes[0].lines) == 3


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore:.*violate Slutsky")
@pytest.mark.long
@short_chains
def test_the_twin_recovers_normal_types_and_their_surplus():
    frame = consumers(
        1500, np.array([[0.5, -1.2, 0.3], [-2.2, -0.4, 0.7]]), cloud=0.15, shift=(0.2, 0, 0)
    )
    posterior = types_model(frame, shifters="urban").sample(400, chains=2, seed=1)
    assert_converged(posterior)
    assert np.all(
        abs(posterior.estimate.support - [[0.5, -1.2, 0.3], [-2.2, -0.4, 0.7]])
        < 3.5 * posterior.std_error.support
    )
    surplus = true_surplus(
        consumers(
            400_000,
            np.array([[0.5, -1.2, 0.3], [-2.2, -0.4, 0.7]]),
            seed=9,
            cloud=0.15,
            shift=(0.2, 0, 0),
        ),
        0.3,
    )
    found = posterior.effect(hx.Distribution(TAX, [0.25, 0.75])).summary().iloc[:4]
    truth = [surplus.mean(), surplus.std(), *surplus.quantile([0.25, 0.75])]
    assert np.all(abs(found.estimate - truth) < 3.5 * found.std_error)
    assert np.all(found.std_error < 0.08 * found.estimate)


@pytest.mark.reference
@pytest.mark.long
def test_gasoline(reference):
    import statsmodels.formula.api as smf

    frame = reference("gasoline_bhp.csv.gz")
    model = types_model(frame, 4, "log_q ~ log_p + log_y")
    peer = smf.ols("log_q ~ log_p + log_y", frame).fit(cov_type="HC0")
    tax = hx.EquivalentVariation("log_p", 0.3, expenditure="log_y")
    with collecting_warnings():
        moments, free = model.fit("moments"), model.fit(seed=1, masses="free", starts=6).effect(tax)
        types = model.fit(
            seed=1, masses="free", starts=6, slutsky=("log_p", "log_y"), affordable=True
        )
        means = [types.effect(replace(tax, rise=rise)) for rise in (0.3, 0.5)]
    assert_allclose(numbers(moments)[:3].T, [peer.params, peer.bse])
    assert any("would spend more than their income" in note for note in free.notes)
    spend = np.exp(frame.log_q + frame.log_p).mean()
    for rise, mean in zip((0.3, 0.5), means, strict=True):
        # Between the losses of consumers with elasticities of -2 and 0.
        assert spend * rise / (1 + rise) < mean.estimate.effect < spend * rise
        assert mean.diagnostics["outside_budget"] == mean.diagnostics["violating_slutsky"] == 0
        assert any("outside the observed range" in note for note in mean.notes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: types_model(f, 0), "types must be a whole number"),
        (lambda f: types_model(f.iloc[:10]), "10 rows are too few"),
        (lambda f: types_model(f, shifters="wealth"), "no column 'wealth'"),
        (lambda f: types_model(f, shifters="urban + I(1 - urban)"), "collinear: urban, "),
        (
            lambda f: types_model(f, 2, DEMAND + " + log(2 * price)"),
            r"log\(price\), log\(2 \* price\)",
        ),
        (
            lambda f: types_model(f, 2, DEMAND + " + urban").fit("moments"),
            "Move dummies to shifters",
        ),
        (lambda f: types_model(f).fit("moments", starts=3), "but not starts"),
        (lambda f: types_model(f).fit(slutsky=True), "names the price's column"),
        (lambda f: types_model(f).fit(slutsky="price", outcome="quantity"), "is a logarithm"),
        (lambda f: types_model(f).fit(slutsky="price", affordable=1, box=0), "box must be"),
        (
            lambda f: types_model(f, shifters="I(income > 20)").fit(slutsky="price"),
            "income is a shifter",
        ),
        (lambda f: types_model(f, [2, 3]).sample(), "one number of types"),
        (
            lambda f: (
                types_model(f).fit(**QUICK).effect(hx.EquivalentVariation("price", 0.1, None, 0.5))
            ),
            "leave it out",
        ),
        (
            lambda f: (
                types_model(f.assign(m=f.income), 2, "log(quantity) ~ log(price) + log(m)")
                .fit(**QUICK)
                .effect(TAX)
            ),
            "which column is income",
        ),
        (lambda f: types_model(f).simulate({"mass": [0.5, 0.6]}), "add up to one"),
    ],
)
def test_faults_are_named(call, message):
    with pytest.raises(hx.HicksianError, match=message):
        call(consumers(300))
