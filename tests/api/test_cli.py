import re
import subprocess
import sys

import pandas as pd
import pytest
from designs.markets import scanner
from typer.testing import CliRunner

import hicksian as hx
from hicksian.cli import app

GOOD = "<i>[red]$pop$"


def run(*arguments):
    return CliRunner().invoke(app, [str(argument) for argument in arguments])


def test_welfare_on_a_users_file(frame, model, tmp_path):
    frame.rename(columns=lambda name: name.replace("soda", GOOD)).to_csv(
        tmp_path / "a.csv", index=False
    )
    options = ["--unit", "household", "--time", "month", "--good", GOOD, "--rise", "0.2"]
    done = run(
        "welfare", tmp_path / "a.csv", *options, "--output", tmp_path / "out", "--draws", 100
    )
    assert done.exit_code == 0, done.output
    assert f"20% rise in the price of {GOOD}" in done.output

    effect = hx.DeadweightLoss("price_soda", 0.2, by=hx.Quantiles("expenditure"))
    expected = float(model.fit("fixed_effects").effect(effect).estimate.effect.sel(group="Q4"))
    table = pd.read_csv(tmp_path / "out" / "welfare.csv", index_col=[0, 1, 2])
    assert len(table) == 5 * 3 * 7
    automatic = model.fit(penalty="auto").effect(hx.Elasticity("price_soda")).estimate.effect.item()
    assert table.index[0][2] == "Auto ridge"
    assert table.estimate.iloc[0] == pytest.approx(automatic)
    assert f"elasticity is {automatic:.2f}" in " ".join(done.output.split())
    key = ("Deadweight loss, upper bound", "highest quartile", "Fixed effects")
    assert table.estimate.to_dict()[key] == pytest.approx(expected)
    assert any(abs(float(shown) - expected) < 5e-4 for shown in re.findall(r"\d\.\d+", done.output))

    lasso = hx.SparseDemand("soda", model.data).fit(seed=1).effect(effect).estimate.effect[-1]
    assert table.estimate.to_dict()[*key[:2], "Debiased Lasso"] == pytest.approx(lasso.item())

    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<i>" not in page
    assert page.count('src="data:image/png') == page.count("src=") == 6
    assert "href=" not in page
    assert (
        hx.load(tmp_path / "out" / "posterior.nc").effect(hx.Elasticity(f"price_{GOOD}")).kind
        == "posterior"
    )


@pytest.mark.long
def test_demo(tmp_path):
    done = run("demo", "--output", tmp_path, "--draws", 50, "--no-data")
    assert done.exit_code == 0, done.output
    paper = "Debiased ridge 0.7556 (0.0228)"
    for words in ("84.51°", "1,069 lines", "0.727 to 0.764", "lowest quartile of", paper):
        assert words in " ".join(done.output.split())
    with pytest.raises(hx.StorageError):
        hx.load(tmp_path / "ridge.nc").bootstrap()


def test_a_mistake_gets_one_line_and_writes_nothing(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv", index=False)
    done = run("welfare", tmp_path / "a.csv", "--good", "tea", "--output", tmp_path / "out")
    assert done.exit_code == 1
    assert done.output.strip() == "Error: The data have no price_tea. The goods are: soda, milk."
    assert not (tmp_path / "out").exists()


def test_a_frequentist_fit_loads_neither_pymc_nor_matplotlib(frame, tmp_path):
    frame.to_csv(tmp_path / "a.csv", index=False)
    script = (
        # xarray imports sparse if it finds it, as after `make benchmarks`, and sparse loads Numba.
        "import sys; sys.modules['sparse'] = None; import hicksian as hx;"
        "p = hx.panel('a.csv', 'household', 'month');"
        "r = hx.RandomSlopes(hx.share_formula(p, 'soda'), p).fit().bootstrap();"
        "repr(r.effect(hx.Elasticity('price_soda')));"
        "print(sorted({'pymc', 'pytensor', 'arviz', 'matplotlib', 'numba'} & set(sys.modules)))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == "[]", done.stderr


def test_index_prints_and_writes_what_the_library_gives(tmp_path):
    frame = scanner(60, 3, 4).rename(columns={"product": "upc"})
    frame.to_csv(tmp_path / "sales.csv", index=False)
    common = ["index", str(tmp_path / "sales.csv"), "--product", "upc", "--region", "region"]
    more = ["--sigma", "3", "--semi-elasticity", "pooled", "--output", str(tmp_path / "a.csv")]
    done = CliRunner().invoke(app, [*common, *more])
    market, table = hx.market(frame, "upc", region="region"), pd.read_csv(tmp_path / "a.csv")
    d = hx.Translog(market).fit("pooled")
    for method, given in {"feenstra": {"sigma": 3}, "gsa_translog": {"semi_elasticity": d}}.items():
        expected = hx.price_index(market, method, **given)["index"].values
        assert table[method].to_numpy() == pytest.approx(expected, rel=1e-10)
        assert f"{expected[-1]:.4f}" in done.output
    for wrong, cause in [
        (["--method", "ces"], "needs sigma"),
        (["--window", "3"], "None of these methods uses --window"),
        (["--semi-elasticity", "-1"], "0 or less for 60 products"),
        (["--output", str(tmp_path / "sales.csv")], "would replace"),
    ]:
        done = CliRunner().invoke(app, [*common, *wrong])
        assert done.exit_code == 1
        assert cause in done.output


def test_only_the_table_goes_down_a_pipe(tmp_path):
    rows = "product,time,price,quantity\nNA,1,2,1\nNA,2,4,1\ntea,1,1,1\ntea,2,1,1\n"
    (tmp_path / "a.csv").write_text(rows)
    done = run("index", tmp_path / "a.csv", "--method", "jevons")
    assert done.stdout.split() == ["time", "jevons", "1", "1.0000", "2", "1.0000"]
    assert "give --not-missing 'NA'" in done.stderr
    done = run("index", tmp_path / "a.csv", "--method", "jevons", "--not-missing", "NA")
    assert (done.stdout.split()[-1], done.stderr) == ("1.4142", "")


def test_a_question_about_a_file_names_the_option_that_answers_it(tmp_path):
    rows = "Product;Time;Price;Quantity\n1;01/01/2017;2,0;1\n1;01/02/2017;2,5;1\n"
    (tmp_path / "a.csv").write_text(f"Sales\n{rows}")
    done = run("index", tmp_path / "a.csv")
    assert (done.exit_code, done.output.count("\n")) == (1, 1)
    assert "1 February 2017 (--dates 'day_first') or 2 January" in done.output
    done = run("index", tmp_path / "a.csv", "--dates", "day_first")
    assert done.stdout.split()[-2:] == ["2017-02", "1.2500"]
    assert "Skipped 1 row above" in done.stderr
    done = run("index", tmp_path / "a.csv", "--dates", "day_first", "--missing", "quantity=1")
    assert "No usable lines" in done.stderr


@pytest.mark.parametrize(
    "arguments", [["welfare", "a.csv"], ["demo", "--rise", "ten"], ["dmeo"], ["index", "a\nb.csv"]]
)
def test_a_mistake_in_the_command_gets_one_line(arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["hicksian", *arguments])
    with pytest.raises(SystemExit) as stopped:
        hx.cli.main()
    assert stopped.value.code in (1, 2)
    assert re.fullmatch(r"Error: .+\n", capsys.readouterr().err)
