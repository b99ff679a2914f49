"""A small model of every family and of each option that changes its PyMC story."""

import numpy as np
import pandas as pd
from consumers import consumers, curved
from designs.budgets import budgets
from designs.many_prices import shoppers
from designs.markets import scanner
from designs.segments import two_kinds
from designs.trade import imports
from designs.treatments import taxed
from households import FORMULA, households

import hicksian as hx

INSTRUMENTS = "log(price_soda) ~ cost + freight"
COMMON = "I(cost + 10) + C(region):C(month)"


def shuffled(frame):
    """So that no story can rely on rows that are sorted by unit."""
    return frame.sample(frac=1, random_state=0).reset_index(drop=True)


def slopes(frame=None, formula=FORMULA, **options):
    frame = households(40) if frame is None else frame
    return hx.RandomSlopes(formula, hx.panel(shuffled(frame), "household", "month"), **options)


def with_zeros(units=40, **options):
    frame = households(units, noise_sd=0.06, slope_sd=0.08, **options)
    return frame.assign(share_soda=(frame.share_soda - 0.27).clip(0))


def instrumented(instruments=INSTRUMENTS, **options):
    model = slopes(
        households(40, (3, 8), stuck=0).eval("tolls = freight - cost + price_milk"), **options
    )
    model.story = model.story.instrumented(instruments)
    return model


def two_categories(**options):
    parts = [imports(20, 10, seed=n).assign(group=name) for n, name in enumerate(["tea", "jam"])]
    frame = pd.concat(
        [part.assign(product=part.group + part["product"].astype(str)) for part in parts]
    )
    market = hx.market(
        frame, "product", "time", price="price", expenditure="expenditure", group="group"
    )
    return hx.CES(market, **options)


def ces(**options):
    frame = shuffled(imports(8, 20)).iloc[:-9]
    return hx.CES(
        hx.market(frame, "product", "time", price="price", expenditure="expenditure"), **options
    )


def translog():
    frame = shuffled(scanner(20, 4, 4))
    roles = {"price": "price", "expenditure": "expenditure", "region": "region"}
    return hx.Translog(hx.market(frame, "product", "time", **roles), ["popularity"])


def grouped(**options):
    frame = shuffled(two_kinds().query("household < 40")).iloc[:-15]
    panel = hx.panel(frame, "household", "month")
    return hx.GroupedEffects("share_soda ~ log(price_soda)", panel, 2, **options)


def sparse(*instrument, **options):
    panel = hx.panel(shuffled(shoppers(200, 2, 2)), "household", "month")
    formula = "share_0 ~ log(price_0) * log(expenditure) + log(price_1)"
    return hx.SparseDemand(formula, panel, *instrument, **options)


def treatment(**options):
    frame = taxed("1", 150).astype({"y": float})
    frame["age"] = np.random.default_rng(7).normal(size=len(frame))
    return hx.BinaryDiD(hx.panel(shuffled(frame), "id", "t"), "y", "d", "z", at=[0.5], **options)


def types(count=2, **options):
    frame = consumers(200, cloud=0.05)
    frame["age"] = np.random.default_rng(7).normal(size=len(frame))
    return hx.RandomCoefficients("log(quantity) ~ log(price)", hx.panel(frame), count, **options)


def stayers(**options):
    frame = curved(600)
    frame["age"] = np.random.default_rng(7).normal(size=len(frame))
    return hx.Stayers("y ~ x + age", hx.panel(shuffled(frame), "id", "t"), [0.5], **options)


def system(form="la_aids", **options):
    return hx.ShareSystem(hx.panel(budgets(40)), form, **options)


STORIES = {
    "RandomSlopes": slopes,
    "RandomSlopes, Mundlak": lambda: slopes(mundlak=["log(expenditure)"], noise="proportional"),
    "RandomSlopes, censored": lambda: slopes(with_zeros(), likelihood="censored"),
    "RandomSlopes, censored Mundlak": lambda: slopes(
        with_zeros(), likelihood="censored", mundlak=["log(expenditure)"], noise="proportional"
    ),
    "RandomSlopes, variation": lambda: slopes(mundlak="variation", common="cost"),
    "RandomSlopes, common": lambda: slopes(common=COMMON, noise="proportional"),
    "RandomSlopes, censored common": lambda: slopes(
        with_zeros(), likelihood="censored", common=COMMON, noise="proportional"
    ),
    "BinaryDiD": treatment,
    "BinaryDiD, mixture": lambda: treatment(index="age", latent="mixture"),
    "CES": ces,
    "CES, two categories": lambda: two_categories(pooling="partial"),
    "GroupedEffects": grouped,
    "GroupedEffects, unit effects": lambda: grouped(unit_effects=True, slopes="common"),
    "ShareSystem": system,
    "ShareSystem, shifters": lambda: system("translog", shifters="size"),
    "SparseDemand": sparse,
    "SparseDemand, instrument": lambda: sparse("income", control_degree=3),
    "Translog": translog,
}
"""Those that have a sampler of their own."""
COMPILED = {
    "RandomSlopes, per term": lambda: slopes(scale="per_term"),
    "RandomSlopes, per term common": lambda: slopes(
        scale="per_term", common="cost", mundlak="variation"
    ),
    "RandomSlopes, pooled common": lambda: slopes(constants="pooled", common=COMMON),
    "RandomSlopes, Student t": lambda: slopes(likelihood="student_t"),
    "RandomSlopes, pooled constants": lambda: slopes(constants="pooled"),
    "RandomSlopes, instruments": lambda: instrumented(
        "log(price_soda) + log(price_milk) ~ cost + tolls"
    ),
    "RandomCoefficients": lambda: types(shifters="age"),
    "Stayers": lambda: stayers(noise="local"),
}
