"""Demand with a known elasticity, under many names and transforms."""

import numpy as np
import pandas as pd
import pytest

import hicksian as hx

ELASTICITY = -1.2
UNITS = 60
PERIODS = 8


def shoppers(**columns):
    """Each keyword computes a column from the price and the quantity. No others are kept."""
    rng = np.random.default_rng(0)
    size = UNITS * PERIODS
    price = 2 * np.exp(rng.normal(0, 0.25, size))
    taste = np.repeat(rng.normal(0, 0.3, UNITS), PERIODS)
    quantity = np.exp(5 + taste) * price**ELASTICITY
    frame = pd.DataFrame({name: make(price, quantity) for name, make in columns.items()})
    return frame.assign(id=np.arange(size) // PERIODS, t=np.arange(size) % PERIODS)


def fit(formula, frame, method="fixed_effects"):
    return hx.RandomSlopes(formula, hx.panel(frame, "id", "t")).fit(method)


def value(result, effect):
    return result.effect(effect).estimate.effect.values


def price(p, q):
    return p


def quantity(p, q):
    return q


def spend(p, q):
    return p * q


def log_price(p, q):
    return np.log(p) + 4


def noise(p, q):
    return np.exp(np.random.default_rng(1).normal(0, 0.1, len(p)))


@pytest.mark.parametrize(
    "left",
    [
        "log10(quantity)",
        "np.log2(quantity)",
        "I(100 * log(quantity))",
        "log(spend / price)",
        "I(log(spend) - log(price))",
        "log(price * quantity)",
        "log(quantity ** 2)",
        "log10_quantity",
        "lnQ",
        "log(packs)",
        "log(dollars)",
        "log(outgo)",
    ],
)
def test_an_outcome_on_any_scale_gives_the_elasticity(left):
    frame = shoppers(price=price, quantity=quantity, spend=spend, dollars=spend, outgo=spend)
    frame["packs"] = frame.quantity / 20
    frame["log10_quantity"] = np.log10(frame.quantity)
    frame["lnQ"] = np.log(frame.quantity)
    result = fit(f"{left} ~ log(price)", frame)
    assert value(result, hx.Elasticity("price")) == pytest.approx(ELASTICITY)


@pytest.mark.parametrize("left", ["log1p(quantity)", "arcsinh(quantity)", "sqrt(quantity)"])
def test_a_curved_outcome_is_corrected_for_its_curve(left):
    frame = shoppers(price=price, quantity=quantity)
    result = fit(f"{left} ~ log(price)", frame)
    assert value(result, hx.Elasticity("price")) == pytest.approx(ELASTICITY, abs=0.03)


def test_log1p_of_small_numbers_warns():
    result = fit(
        "log1p(quantity) ~ log(price)", shoppers(price=price, quantity=lambda p, q: q / 60)
    )
    with pytest.warns(hx.IdentificationWarning, match="depends on the units"):
        assert value(result, hx.Elasticity("price")) == pytest.approx(ELASTICITY, abs=0.04)


@pytest.mark.parametrize(
    ("name", "per_log"),
    [
        *((name, 1) for name in ("lnP", "logp", "price_ln", "LogPrice", "ln_real_price")),
        ("log10_price", 1 / np.log(10)),
        ("price_log2", 1 / np.log(2)),
    ],
)
def test_a_clear_name_marks_a_stored_logarithm(name, per_log):
    frame = shoppers(quantity=quantity, **{name: lambda p, q: per_log * log_price(p, q)})
    result = fit(f"log(quantity) ~ {name}", frame)
    assert value(result, hx.Elasticity(name)) == pytest.approx(ELASTICITY)
    assert value(result, hx.Contrast(name, rise=0.1)) == pytest.approx(ELASTICITY * np.log(1.1))


@pytest.mark.parametrize("name", ["lrprice", "l_price", "x7"])
@pytest.mark.parametrize("per_log", [1, 100, 1 / np.log(10)])
def test_a_sibling_shows_a_rounded_logarithm_and_its_base(name, per_log):
    columns = {name: lambda p, q: (per_log * log_price(p, q)).round(4)}
    result = fit(f"log(quantity) ~ {name}", shoppers(quantity=quantity, shelf=price, **columns))
    assert value(result, hx.Elasticity(name)) == pytest.approx(ELASTICITY, abs=1e-3)


@pytest.mark.parametrize("name", ["lng_price", "lignite_price", "logan_price", "lp_price", "cost"])
def test_a_level_may_look_like_a_logarithm(name):
    frame = shoppers(**{name: price}, quantity=lambda p, q: np.exp(3 - 0.5 * p))
    found = value(fit(f"log(quantity) ~ {name}", frame), hx.Elasticity(name))
    assert found == pytest.approx(-0.5 * frame[name].mean())


@pytest.mark.parametrize(
    ("name", "said"), [("lrprice", "read as one"), ("l_price", "as one"), ("x7", "as a level")]
)
def test_weak_evidence_warns_until_it_is_declared(name, said):
    result = fit(f"log(quantity) ~ {name}", shoppers(quantity=quantity, **{name: log_price}))
    for effect in (hx.Elasticity(name), hx.Contrast(name, rise=0.01)):
        with pytest.warns(hx.DataWarning, match=f"{said}. Pass logged="):
            result.effect(effect)
    assert value(result, hx.Elasticity(name, logged=True)) == pytest.approx(ELASTICITY)
    risen = value(result, hx.Contrast(name, rise=0.1, logged=True))
    assert risen == pytest.approx(ELASTICITY * np.log(1.1))


@pytest.mark.parametrize(
    ("formula", "columns", "asks"),
    [
        ("log(quantity) ~ lprice", {"lprice": lambda p, q: 50 * p}, "logged="),
        ("log(quantity) ~ log_price", {"log_price": price, "price": price}, "logged="),
        ("log(quantity) ~ price", {"price": log_price, "shelf": price}, "logged="),
        ("log(q) ~ price", {"price": price, "q": spend}, "outcome="),
        ("log(sales) ~ price", {"price": price, "sales": noise}, "outcome="),
        ("log(quantity / z) ~ price", {"price": price, "z": noise}, "outcome="),
    ],
)
def test_a_contradiction_asks(formula, columns, asks):
    result = fit(formula, shoppers(quantity=quantity, **columns))
    with pytest.raises(hx.OptionError, match=asks):
        result.effect(hx.Elasticity(formula.split()[-1]))


@pytest.mark.parametrize(
    ("name", "make"),
    [("dollars", spend), ("outlay", spend), ("amount_paid", spend), ("y", quantity)],
)
def test_an_outcome_that_only_its_name_explains_warns(name, make):
    result = fit(
        f"log({name}) ~ log(price) + log(income)",
        shoppers(price=price, income=noise, **{name: make}),
    )
    with pytest.warns(hx.DataWarning, match="Pass outcome="):
        assert value(result, hx.Elasticity("price")) == pytest.approx(ELASTICITY)
    result.effect(hx.Elasticity("income"))  # the same for spending and for quantity


def test_a_share_in_per_cent_has_an_elasticity_but_no_welfare():
    frame = shoppers(price=price, expenditure=noise, share=lambda p, q: p * q / 1e5)
    frame["share_pct"] = 100 * frame.share
    expected = value(fit("share ~ log(price)", frame), hx.Elasticity("price"))
    for left in ("share_pct", "I(100 * share)"):
        result = fit(f"{left} ~ log(price)", frame)
        assert value(result, hx.Elasticity("price")) == pytest.approx(expected)
        with pytest.raises(hx.DataError, match="Divide percentages"):
            result.effect(hx.TaxRevenue("price", 0.1))


def test_welfare_reads_stored_logarithms(frame):
    frame = frame.rename(columns={"household": "id", "month": "t"})
    expected = value(
        fit("share_soda ~ log(price_soda)", frame), hx.DeadweightLoss("price_soda", change=0.1)
    )
    frame = frame.assign(a=np.log10(frame.pop("price_soda")), b=np.log(frame.pop("expenditure")))
    declared = hx.DeadweightLoss("a", change=0.1, expenditure="b", logged=(10, True))
    assert value(fit("share_soda ~ a", frame), declared) == pytest.approx(expected)
    frame = frame.rename(columns={"a": "log10_price_soda", "b": "ln_budget"})
    named = hx.DeadweightLoss("log10_price_soda", change=0.1, expenditure="ln_budget")
    assert value(fit("share_soda ~ log10_price_soda", frame), named) == pytest.approx(expected)


@pytest.mark.parametrize("term", ["price ** 2", "log(price)", "log(price) ** 2", "1 / price"])
def test_a_stored_function_moves_like_the_term(term):
    frame = shoppers(price=price, quantity=quantity)
    frame["stored"] = frame.eval(term)
    stored = fit("quantity ~ price + stored", frame)
    written = fit(f"quantity ~ price + I({term})", frame)
    for effect in (
        hx.Elasticity("price"),
        hx.Contrast("price", change=0.1),
        hx.DeadweightLoss("price", 0.1),
    ):
        assert value(stored, effect) == pytest.approx(value(written, effect))
        assert "stored moves with price" in stored.effect(effect).record.description


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda f: np.log(f.price) * (f.id % 3), "price interacted with kids"),
        (lambda f: np.log(f.groupby("id").price.shift()), "a lag of price"),
        (lambda f: 1.0 * (f.price > 2), "a function of price"),
        (lambda f: np.log(f.groupby("id").quantity.shift()), "short-run"),
    ],
)
def test_a_stored_column_that_cannot_be_followed_is_named(make, said):
    frame = shoppers(price=price, quantity=lambda p, q: q * noise(p, q))
    frame = frame.assign(stored=make(frame), kids=frame.id % 3).dropna()
    result = fit("log(quantity) ~ log(price) + stored", frame)
    with pytest.warns(hx.IdentificationWarning, match=said):
        result.effect(hx.Elasticity("price"))


def test_a_lagged_outcome_makes_every_effect_a_short_run_one():
    frame = shoppers(price=price, quantity=lambda p, q: q * noise(p, q))
    with pytest.warns(hx.HicksianWarning):
        result = fit("quantity ~ price + lag(price) + lag(quantity)", frame, "pooled")
    for kind in (hx.Elasticity, hx.Contrast, hx.TaxRevenue):
        effect = kind("price") if kind is hx.Elasticity else kind("price", rise=0.05)
        with pytest.warns(hx.IdentificationWarning, match="short-run"):
            description = result.effect(effect).record.description
        assert "short-run" in description
        assert "permanent" not in description


def test_subgroups_that_the_model_forces_to_be_alike_warn():
    frame = shoppers(price=price, quantity=lambda p, q: q * noise(p, q))
    frame = frame.assign(winter=(frame.t + frame.id // 2) % 2, owner=frame.id % 2)
    by_season = hx.Elasticity("price", by="winter")
    fit("log(quantity) ~ log(price)", frame, "ridge").effect(by_season)
    frame["quantity"] *= (frame.price / 2) ** frame.winter
    with pytest.warns(hx.IdentificationWarning, match="slopes .* differ by winter"):
        fit("log(quantity) ~ log(price)", frame, "ridge").effect(by_season)
    interacted = fit("log(quantity) ~ log(price) * winter", frame)
    assert value(interacted, by_season) == pytest.approx([ELASTICITY, ELASTICITY + 1], abs=0.06)

    frame["quantity"] = 10 + 5 * frame.owner - frame.price + noise(frame.price, None)
    by_owner = hx.TaxRevenue("price", 0.1, by="owner")
    fit("quantity ~ price", frame).effect(by_owner)
    with pytest.warns(hx.IdentificationWarning, match="level .* differs by owner"):
        fit("quantity ~ price", frame, "pooled").effect(by_owner)


def test_average_demand_stops_at_zero():
    frame = shoppers(price=lambda p, q: 1 + p / 10)
    frame["quantity"] = 10 * (1.5 + frame.id / 100 - frame.price)
    result = fit("quantity ~ price", frame)
    left = np.maximum(frame.quantity - 7, 0)
    expected = {
        hx.TaxRevenue: 0.7 * left.mean(),
        hx.EquivalentVariation: np.mean(frame.quantity**2 - left**2) / 20,
    }
    for kind, right in expected.items():
        with pytest.warns(hx.IdentificationWarning) as said:
            assert value(result, kind("price", change=0.7)) == pytest.approx(right, rel=1e-3)
        assert any("stopped at zero" in str(each.message) for each in said)


def test_an_effect_follows_a_shifter():
    rng = np.random.default_rng(0)
    log_p, log_y, slope = rng.normal(0, 0.3, (3, 600))
    log_q = 2 + (slope - 1 + 0.5 * log_y) * log_p + log_y**2 + 0.4 * log_y
    log_q += rng.normal(0, 0.15, 600) + rng.normal(0, 0.3, 600) * log_y
    frame = pd.DataFrame(
        np.exp([log_q, log_p, log_y + 3]).T, columns=["quantity", "price", "income"]
    )
    model = hx.RandomCoefficients(
        "log(quantity) ~ log(price) + log(income)",
        hx.panel(frame),
        shifters="I(log(income) ** 2)",
    )
    found = value(model.fit("moments"), hx.Elasticity("income"))
    assert found == pytest.approx(0.4 + np.mean(2 * log_y + 0.5 * log_p), abs=0.08)


def test_too_many_quantile_groups_are_refused():
    with pytest.raises(hx.OptionError, match="at most 1,000 groups"):
        hx.Quantiles("price", 10**9)
    result = fit("quantity ~ price", shoppers(price=price, quantity=quantity))
    with pytest.raises(hx.DataError, match="too few distinct"):
        result.effect(hx.Elasticity("price", by=hx.Quantiles("price", 1000)))
