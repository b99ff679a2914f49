"""Interrupted saves, damaged files, hostile names and requests that are too large."""

import json
import signal
import subprocess
import sys

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from families import CASES
from formulaic import Formula
from formulaic.parser.algos.tokenize import tokenize
from households import households, model_of

import hicksian as hx
from hicksian.data import limits
from hicksian.data.formulas.expansion import most_terms

HOSTILE = r"=<b>$\frac{$&_%"


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX limits and signals")
def test_a_full_disk_and_a_kill_leave_the_earlier_file(model, tmp_path):
    model.fit().save(tmp_path / "a.nc")
    model.fit("pooled").save(tmp_path / "b.nc")
    before = (tmp_path / "a.nc").read_bytes()
    script = """
import os, resource, signal, hicksian as hx
result = hx.load("b.nc")
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, -1))
try:
    result.save("a.nc")
except hx.StorageError as error:
    print(error, sorted(os.listdir()), flush=True)
resource.setrlimit(resource.RLIMIT_FSIZE, (-1, -1))
os.fsync = lambda file: os.kill(os.getpid(), signal.SIGKILL)
result.save("a.nc")
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout == "Cannot write a.nc: File too large ['a.nc', 'b.nc']\n", done.stderr
    assert done.returncode == -signal.SIGKILL
    assert (tmp_path / "a.nc").read_bytes() == before


def test_a_changed_byte_or_a_cut_is_never_another_number(model, tmp_path):
    fit, path = model.fit(), tmp_path / "a.nc"
    fit.save(path, data=False)
    whole = path.read_bytes()
    place = whole.index(fit.estimate.coef.values.tobytes()) + 6
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for damaged in (flipped, whole[:-1], whole[: len(whole) // 2], b"", b"id,x\n1,2\n"):
        path.write_bytes(damaged)
        with pytest.raises(hx.StorageError, match="damaged"):
            hx.load(path)
    fit.save(path)
    with pytest.raises(hx.DataError, match="saved result, not data"):
        hx.panel(path)


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
@pytest.mark.parametrize(
    ("name", "argument"),
    [
        *(
            (x, "formula")
            for x in ("GroupedEffects", "RandomCoefficients", "SparseDemand", "Stayers")
        ),
        ("RandomCoefficients", "shifters"),
        ("ShareSystem", "shifters"),
        ("SparseDemand", "instrument"),
        ("BinaryDiD", "index"),
        ("BinaryDiD", "instrument"),
    ],
)
def test_no_family_runs_a_formula_from_a_file(name, argument, tmp_path):
    case = CASES[name]
    case.fit(case.build()).save(tmp_path / "a.nc")
    code = f"center(open({str(tmp_path / 'touched')!r}, 'w').close())"
    with h5netcdf.File(tmp_path / "a.nc", "a") as file:
        header = json.loads(file.attrs["header"])
        header["model"][argument] = f"{case.outcome} ~ {code}" if argument == "formula" else code
        file.attrs["header"] = json.dumps(header)
    with pytest.raises(hx.FormulaError, match="A formula in a file may use"):
        hx.load(tmp_path / "a.nc").effect(case.effect)
    assert not (tmp_path / "touched").exists()


@pytest.mark.filterwarnings("ignore::hicksian.HicksianWarning")
def test_names_stay_text_everywhere(tmp_path):
    frame = households().rename(columns=lambda name: name.replace("soda", HOSTILE))
    panel = hx.panel(frame, "household", "month")
    formula = hx.share_formula(panel, HOSTILE)
    fit, groups = hx.RandomSlopes(formula, panel).fit(), hx.GroupedEffects(formula, panel, 2)
    comparison = hx.compare({HOSTILE: fit, "-1+1": fit.bootstrap(20, seed=1)})
    for shown in (fit, comparison):
        assert "<b>" not in shown._repr_html_()
        assert r"=\textless{}b\textgreater{}\$\textbackslash{}frac\{\$\&\_\%" in shown.to_latex()
        shown.plot().canvas.draw()  # as mathematics, the name would not parse
    groups.plot_coefficients(groups.fit(starts=2, seed=1)).canvas.draw()
    case = CASES["Translog"]
    market = case.data(case.frame().rename(columns={"popularity": HOSTILE}))
    model = hx.Translog(market, HOSTILE)
    model.plot_semi_elasticities(model.fit("pooled"), colour=HOSTILE).canvas.draw()
    hx.plot_indices({HOSTILE: hx.price_index(market, "fisher")}).canvas.draw()
    case = CASES["Stayers"]
    model = hx.Stayers(f"y ~ `{HOSTILE}`", case.data(case.frame().rename(columns={"x": HOSTILE})))
    for plot in (model.plot_density, model.plot_quantiles):
        plot(model.fit()).canvas.draw()

    comparison.to_csv(tmp_path / "a.csv")
    table = pd.read_csv(tmp_path / "a.csv")
    assert set(table["result"]) == {f"'{HOSTILE}", "'-1+1"}
    assert np.allclose(table["estimate"], comparison.summary()["estimate"])


@pytest.mark.parametrize(
    ("terms", "size"),
    [
        ("*".join(f"x{n}" for n in range(20)), "1,048,576 columns"),
        (f"({' + '.join(f'x{n}' for n in range(100))}) ** 3", "1,000,001 columns"),
        ("(cost + freight) ** (20)", "1,048,577 columns"),
        ("poly(cost, 1000000)", "1,000,001 columns"),
        ("bs(cost, df=50000)", "50,001 columns"),
        ("C(cost):C(freight)", "448,901 columns"),
    ],
)
def test_a_formula_that_is_too_large_is_refused_with_its_size(frame, terms, size):
    with pytest.raises(hx.TooLargeError, match=size):
        model_of(frame, f"share_soda ~ {terms}")


@pytest.mark.parametrize(
    "terms",
    ["a + b", "a*b*c + d", "(a + b):(c + d + e)", "(a + b + c + d)**2", "a/(b + c)", "a*(b + c:d)"],
)
def test_the_count_of_terms_is_formulaics(terms):
    assert most_terms(list(tokenize(terms))) == len(Formula(terms)) - 1


def test_what_cannot_fit_in_memory_is_refused_with_its_size(model, frame, tmp_path, monkeypatch):
    fit = model.fit()
    for ask in (lambda: fit.bootstrap(10**12), lambda: model.sample(10**12)):
        with pytest.raises(hx.TooLargeError, match=r"1,000,000,000,000 draws.* [\d,.]+ GB"):
            ask()
    frame.to_csv(tmp_path / "a.csv.gz")
    fit.save(tmp_path / "a.nc")
    monkeypatch.setattr(limits, "memory", lambda: 20_000)
    for ask in (
        lambda: hx.read(tmp_path / "a.csv.gz"),
        lambda: hx.load(tmp_path / "a.nc"),
        lambda: model_of(frame),
    ):
        with pytest.raises(hx.TooLargeError, match="would take about"):
            ask()
