"""What every family gives on a small case, as plain numbers and text.

`python tests/golden.py` rewrites golden.json. Do that only for a change that is meant to alter
results, and say why in docs/upgrading.md.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
from families import CASES

import hicksian as hx

FILE = Path(__file__).with_name("golden.json")
INSTRUMENTS = "log(price_soda) ~ lag(log(price_soda))"
FITS = {
    "BinaryDiD": [{"method": x} for x in ("parametric", "linear", "probit")] + [{"bandwidth": 1.2}],
    "CES": [{"method": "liml"}, {"method": "broda_weinstein"}, {"constant": False}],
    "GroupedEffects": [{"lasso": False, "starts": 3, "rounds": 1}],
    "RandomCoefficients": [{"method": "moments", "order": 4}],
    "RandomSlopes": [
        *({"method": x} for x in ("pooled", "fixed_effects", "mean_group", "swamy", "trimmed")),
        {"penalty": "empirical_bayes"},
        {"penalty": 0.5, "penalty_form": "per_row", "debias": False},
        {"method": "fixed_effects", "instruments": INSTRUMENTS, "small_sample": False},
        {"instruments": INSTRUMENTS},
    ],
    "ShareSystem": [
        {"method": "one_step", "drop": "a"},
        {"errors": "classical", "divisor": "freedom"},
    ],
    "SparseDemand": [{"folds": 1, "penalty": 0, "riesz_penalty": 0}],
    "Stayers": [{"alpha": 1, "locate": "first"}, {"bandwidths": [0.05, 0.1, 0.3, 0.2]}],
    "Translog": [{"method": "pooled"}, {"trees": 100, "outcome": "log_share"}],
}


def numbers(data):
    """The first and last few of each variable, and a sum in which every value counts."""
    found = {}
    for name, variable in data.data_vars.items():
        if variable.dtype.kind == "f":
            values = np.nan_to_num(variable.values.ravel(), nan=-999.0)
            total = np.abs(values) @ np.linspace(1, 2, len(values))
            found[name] = [*values[:3].tolist(), *values[3:][-2:].tolist(), float(total)]
    return found


def described(result):
    record = result.record
    return {
        "estimate": numbers(result.estimate),
        "std_error": numbers(result.std_error),
        "details": numbers(result.details),
        "diagnostics": {k: v for k, v in record.diagnostics.items() if np.isscalar(v)},
        "method": f"{record.kind} {record.family} {record.method} {record.tuning} {record.seed}",
        "rows": f"{record.rows_used} {record.units_used} {record.rows_dropped}",
        "words": [record.description, *record.notes],
    }


def outputs(name):
    case = CASES[name]
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)  # the notes hold them
        model = case.build()
        for options in [case.quicker, *FITS[name]]:
            fit = model.fit(seed=1, **options)
            effect = fit.effect(case.effect)
            found[f"fit {options}"] = described(fit)
            found[f"effect {options}"] = described(effect)
            if options is case.quicker:
                found["bootstrap"] = described(effect.bootstrap(20, seed=1, workers=1))
        found["priors"] = [f"{key} ~ {prior}" for key, prior in model.priors.items()]
        # A system's draws from its prior follow a basis that differs between processors.
        given = dict(model.fit().estimate) if name == "ShareSystem" else None
        found["simulated"] = numbers(model.simulate(given, seed=1).data)
    return json.loads(json.dumps(found, default=float))


@cache
def recorded():
    return json.loads(FILE.read_text())


if __name__ == "__main__":
    lines = [
        f'"{name}": {{\n'
        + ",\n".join(f"{json.dumps(key)}: {json.dumps(x)}" for key, x in outputs(name).items())
        + "\n}"
        for name in FITS
    ]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
