import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from clusters import cluster
from distributed import Client
from households import SLOPES, households, model_of
from numpy.testing import assert_allclose
from studies import ESTIMATORS, design, held_up, normal_mean, sample_mean

import hicksian as hx


def numbers(study):
    return study.replications.drop_vars("seconds")


@pytest.fixture(scope="module")
def expected():
    return numbers(hx.study(design, ESTIMATORS, 12, seed=1, workers=1, grid={"units": [40, 60]}))


@pytest.mark.long
def test_measures_and_their_errors_have_their_closed_forms():
    estimators = {"mean": sample_mean, "shifted": lambda x: sample_mean(x + 0.5)}
    runs = 1500
    found = hx.study(normal_mean, estimators, runs, seed=1, grid={"n": [16]}, workers=1)
    mean, shifted = (found.summary().xs(name, level="estimator").iloc[0] for name in estimators)
    for row, bias, coverage in ((mean, 0, 0.95), (shifted, 0.5, 0.484)):
        rmse = np.hypot(bias, 0.25)
        for name, value in {"bias": bias, "rmse": rmse, "coverage": coverage}.items():
            assert abs(row[name] - value) < 3 * row[f"{name}_mc_error"]
        errors = [
            0.25,
            np.sqrt(2 * 0.25**4 + 4 * bias**2 * 0.25**2) / (2 * rmse),
            np.sqrt(coverage * (1 - coverage)),
        ]
        assert_allclose(
            row[["bias_mc_error", "rmse_mc_error", "coverage_mc_error"]],
            errors / np.sqrt(runs),
            rtol=0.15,
        )
        assert row.width == pytest.approx(2 * 1.959964 * 0.25)
    assert shifted.bias - mean.bias == pytest.approx(0.5)  # both saw the same data
    assert list(found.performance.n) == [16]
    assert f"{mean.coverage:.4f} ({mean.coverage_mc_error:.4f})" in found.to_latex()


@pytest.mark.long
def test_one_worker_two_and_dask_give_identical_numbers(expected, client):
    for where in ({"workers": 2}, {"executor": client}):
        found = hx.study(design, ESTIMATORS, 12, seed=1, grid={"units": [40, 60]}, **where)
        xr.testing.assert_identical(numbers(found), expected)
    assert set(expected.quantity.values) == {"coef[log(price_soda)]", "step"}
    assert expected.estimate.sel(quantity="coef[log(price_soda)]").notnull().all()


def test_other_designs_and_estimators_do_not_change_ones_numbers(expected):
    alone = hx.study(
        design, {"bootstrap": ESTIMATORS["bootstrap"]}, 5, seed=1, grid={"units": [60]}, workers=1
    )
    xr.testing.assert_equal(numbers(alone), expected.sel(alone.replications.indexes))


def test_failures_are_counted_and_shown():
    def flaky(x):
        if x[0] > 1.5:
            raise ZeroDivisionError("<too large>")
        return sample_mean(x * np.nan if x[0] < 0 else x)

    def sometimes(seed):
        data, truth = normal_mean(seed, 4)
        if data[1] > 2.5:
            raise RuntimeError("no data")
        return data, truth

    estimators = {"flaky": flaky, "never": lambda x: 1 / 0, "first": lambda x: sample_mean(x[:1])}
    with pytest.warns(hx.ConvergenceWarning, match="runs failed"):
        found = hx.study(sometimes, estimators, 100, seed=1, workers=1)
    first = found.replications.estimate.sel(estimator="first").values.ravel()
    table = found.summary().droplevel(["design", "quantity"])
    assert 0 < table.failures["first"] == np.isnan(first).sum()
    assert table.failures["flaky"] == np.sum(~((first >= 0) & (first <= 1.5)))
    assert (table.runs + table.failures == 100).all()
    assert np.isnan(table.bias["never"])
    assert len(found.failures) == table.failures.sum()
    assert "ZeroDivisionError: &lt;too large&gt;" in found._repr_html_()
    assert "never (100 failed)" in [text.get_text() for text in found.plot().legends[0].texts]


def test_warnings_are_counted_not_repeated():
    found = hx.study(
        design, {"ridge": ESTIMATORS["ridge"]}, 3, seed=1, grid={"units": [15]}, workers=1
    )
    assert "ridge warned 3 times on units=15" in repr(found)


def test_a_model_is_a_design():
    model = model_of(households(30))
    found = hx.study(
        {"prior": model}, {"ridge": lambda data: model.with_data(data).fit()}, 3, seed=1, workers=1
    )
    assert list(found.replications.quantity) == [f"coef[{term}]" for term in model.terms[1:]]


@pytest.mark.long
def test_a_killed_study_resumes_with_the_same_numbers(expected, tmp_path, monkeypatch):
    path, log = tmp_path / "study.nc", tmp_path / "calls"
    script = (
        "import hicksian as hx, studies;"
        "hx.study(studies.held_up, studies.ESTIMATORS, 12, seed=1, grid={'units': [40, 60]},"
        f"checkpoint={str(path)!r}, workers=1)"
    )
    process = subprocess.Popen([sys.executable, "-c", script], env=os.environ | {"CALLS": str(log)})
    try:
        while not (log.exists() and len(log.read_text()) == 10):  # held_up then waits for ever
            assert process.poll() is None
            time.sleep(0.05)
    finally:
        process.send_signal(signal.SIGKILL)
        process.wait()
    finished = int(hx.load(path).replications.finished.sum())
    assert 0 < finished < 10
    monkeypatch.setenv("CALLS", str(log))
    found = hx.study(held_up, ESTIMATORS, 12, checkpoint=path, grid={"units": [40, 60]}, workers=1)
    xr.testing.assert_identical(numbers(found), expected)
    assert len(log.read_text()) - 10 == 24 - finished + min(finished, 2)  # the last check the file
    xr.testing.assert_identical(hx.load(path).replications, found.replications)


@pytest.mark.long
def test_a_study_that_loses_a_dask_worker_ends_with_the_same_numbers(expected, tmp_path):
    died = tmp_path / "died"

    def fatal(seed, units):
        with (tmp_path / "calls").open("a") as calls:
            calls.write(".")
        if (tmp_path / "calls").stat().st_size > 8 and not died.exists():
            died.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return design(seed, units)

    with cluster() as local, Client(local) as client:
        found = hx.study(
            fatal, ESTIMATORS, 12, 1, client, tmp_path / "a.nc", grid={"units": [40, 60]}
        )
    assert died.exists()
    xr.testing.assert_identical(numbers(found), expected)


def test_a_checkpoint_grows_and_is_never_cut(tmp_path):
    def run(replications, **options):
        return hx.study(
            normal_mean,
            {"mean": sample_mean},
            replications,
            1,
            grid={"n": [4]},
            workers=1,
            **options,
        )

    for replications in (5, 9, 3):
        xr.testing.assert_identical(
            numbers(run(replications, checkpoint=tmp_path / "a.nc")), numbers(run(replications))
        )
    assert hx.load(tmp_path / "a.nc").replications.sizes["replication"] == 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2}, "other seed"),
        ({"level": 0.9}, "other level"),
        ({"grid": {"n": [5]}}, "other designs"),
        ({"estimators": {"median": sample_mean}}, "other estimators"),
        ({"estimators": {"mean": lambda x: sample_mean(x[1:])}}, "other numbers for mean on n=4"),
        ({"design": lambda seed, n: normal_mean(seed, n + 1)}, "other numbers"),
    ],
)
def test_the_checkpoint_of_a_different_study_is_refused_and_kept(tmp_path, change, message):
    options = {"design": normal_mean, "estimators": {"mean": sample_mean}, "grid": {"n": [4]}}
    options |= {"replications": 3, "seed": 1, "workers": 1, "checkpoint": tmp_path / "a.nc"}
    hx.study(**options)
    before = (tmp_path / "a.nc").read_bytes()
    with pytest.raises(hx.StorageError, match=f"different study: it has {message}"):
        hx.study(**options | change)
    assert (tmp_path / "a.nc").read_bytes() == before


def test_an_edit_that_shows_only_in_some_replications_is_refused(tmp_path):
    def run(cut):
        estimators = {"trimmed": lambda x: sample_mean(x[x < cut])}
        return hx.study(
            normal_mean, estimators, 40, 1, None, tmp_path / "a.nc", grid={"n": [4]}, workers=1
        )

    run(100)
    with pytest.raises(hx.StorageError, match="other numbers"):
        run(3.0)


def test_after_a_fix_the_failed_replications_run_again(tmp_path):
    def run(broken):
        estimators = {"mean": lambda x: sample_mean(x) if x[0] < 1.5 or not broken else 1 / 0}
        return hx.study(
            normal_mean, estimators, 20, 1, None, tmp_path / "a.nc", grid={"n": [4]}, workers=1
        )

    with pytest.warns(hx.ConvergenceWarning):
        run(broken=True)
    with pytest.warns(hx.DataWarning, match="functions have changed"):
        assert run(broken=False).failures.empty


def test_workers_run_a_module_as_it_is_now(tmp_path, monkeypatch):
    (tmp_path / "my_design.py").write_text(
        "import numpy\nLEVEL = 1\ndef make(seed): return numpy.full(2, LEVEL * 1.0), {'mean': 0}"
    )
    monkeypatch.syspath_prepend(tmp_path)
    import my_design

    for my_design.LEVEL in (1, 5):
        found = hx.study(my_design.make, {"mean": sample_mean}, 4, workers=2)
        assert found.performance.bias.item() == my_design.LEVEL


def test_estimators_cannot_affect_one_another_and_inherit_the_seed():
    def vandal(data):
        data["share_soda"] *= 2
        return ESTIMATORS["ridge"](data)

    def unseeded(data):
        return ESTIMATORS["ridge"](data).bootstrap(30, interval="bca")

    alone, after = (
        hx.study(design, e, 3, seed=1, workers=1)
        for e in ({"b": unseeded}, {"a": vandal, "b": unseeded})
    )
    xr.testing.assert_equal(numbers(alone), numbers(after).sel(estimator=["b"]))
    assert "No estimator gives step, which the truth has" in repr(alone)


def test_another_file_is_not_taken_for_a_checkpoint(model, tmp_path):
    model.fit().save(tmp_path / "a.nc")
    with pytest.raises(hx.StorageError, match="holds a result"):
        hx.study(
            normal_mean, {"mean": sample_mean}, 3, checkpoint=tmp_path / "a.nc", grid={"n": [4]}
        )


def test_a_study_of_format_1_opens():
    found = hx.load(Path(__file__).parents[1] / "inference" / "saved" / "format_1_study.nc")
    errors = found.replications.estimate - found.replications.truth
    assert_allclose(found.summary().bias, errors.mean("replication").values.ravel())
    assert (found.seed, list(found.replications.design)) == (1, ["n=4", "n=9"])


@pytest.mark.parametrize(
    ("make", "estimators", "message"),
    [
        (lambda: 1, ESTIMATORS, "A design must be a function that takes seed="),
        (lambda seed: households(), ESTIMATORS, r"must return \(data, truth\)"),
        (design, [ESTIMATORS["ridge"]], "must be a dictionary"),
        (design, {"a": lambda: 1}, "The estimator 'a' must be a function"),
        (design, {"a": lambda data: 1.0}, "must return a Result"),
        (lambda seed: (design(seed)[0], {"beta": 1}), ESTIMATORS, "The truth has beta, but"),
        (lambda seed: (design(seed)[0], {"coef": SLOPES}), ESTIMATORS, "needs labels"),
    ],
)
def test_mistakes_stop_the_study_at_once(make, estimators, message):
    with pytest.raises(hx.OptionError, match=message):
        hx.study(make, estimators, 3, workers=1)


class Unprintable(Exception):
    def __str__(self):
        raise RuntimeError


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (lambda: ValueError("a\0b"), r"ValueError: a\x00b"),
        (lambda: ValueError("caf\udce9"), r"ValueError: caf\udce9"),
        (lambda: ValueError("x" * 10**6), "(1,000,000 characters in all)"),
        (lambda: ValueError(n for n in ()), "generator"),
        (Unprintable, "Unprintable"),
    ],
)
def test_any_error_is_a_counted_failure_that_a_checkpoint_keeps(error, shown, client, tmp_path):
    def fragile(x):
        if x[0] > 1:
            raise error()
        return sample_mean(x)

    for replications in (6, 10):
        with pytest.warns(hx.ConvergenceWarning, match="failed"):
            found = hx.study(
                normal_mean,
                {"mean": fragile},
                replications,
                1,
                client,
                tmp_path / "a.nc",
                grid={"n": [5]},
            )
    loaded = hx.load(tmp_path / "a.nc")
    assert 0 < len(found.failures) == loaded.performance["failures"].item() < 10
    assert all(shown in message for message in loaded.failures["failure"])
    assert shown in repr(loaded)
