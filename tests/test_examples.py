"""The examples in the docstrings, the guide to extending, and the shape of the course."""

import doctest
import importlib
import pkgutil
import re
import warnings
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from example_data import example_data
from manual import code_blocks

import hicksian as hx

ROOT = Path(__file__).parents[1]
PARTS = ["The story", "Before the data", "The estimator", "Posterior beside bootstrap"]
PARTS += ["Where they part", "Exercises"]


def test_the_examples_in_docstrings():
    names = [x.name for x in pkgutil.walk_packages(hx.__path__, "hicksian.")]
    with_examples = [
        x for x in names if ">>>" in Path(importlib.util.find_spec(x).origin).read_text("utf-8")
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.HicksianWarning)
        given = example_data()
        found = [
            doctest.testmod(
                importlib.import_module(name), globs=given, optionflags=doctest.NORMALIZE_WHITESPACE
            )
            for name in with_examples
        ]
    assert all(each.attempted and not each.failed for each in found)
    assert len(found) >= 9


@pytest.mark.bayesian
@pytest.mark.filterwarnings("ignore::hicksian.DataWarning", "ignore::hicksian.ConvergenceWarning")
@pytest.mark.long
def test_the_guide_to_extending(tmp_path):
    scope = {}
    for code in code_blocks("extending.md"):
        exec(code, scope)
    plain, extended, own = scope["plain"], scope["extended"], "coef[log(price_soda)]"
    # The plain posterior is all but normal, so the outside estimate weighs in by its precision.
    mean, sd = plain.summary().loc[own, ["estimate", "std_error"]]
    weight = sd**2 / (sd**2 + 0.004**2 + 0.005**2)
    table = extended.summary()
    assert abs(weight * (0.03 - mean)) > sd
    assert table.estimate[own] == pytest.approx(mean + weight * (0.03 - mean), abs=0.15 * sd)
    assert table.std_error[own] == pytest.approx(sd * np.sqrt(1 - weight), rel=0.1)
    assert "its_bias" in table.index
    assert scope["comparison"].summary()["difference"].iloc[-1] > 1

    assert scope["shares"].posterior_predictive["share_soda"].sizes["draw"] == 50
    assert scope["skeptical"].record.method == "exact"
    ridge, mine = scope["side_by_side"].summary().itertuples()
    assert abs(mine.estimate - ridge.estimate) < ridge.std_error

    extended.save(tmp_path / "a.nc")
    assert hx.load(tmp_path / "a.nc").record == extended.record
    with pytest.raises(hx.OptionError, match="only you can sample again"):
        hx.prior_sensitivity(extended)
    with pytest.raises(hx.OptionError, match="another model"):
        hx.RandomSlopes("share_soda ~ price_soup", scope["panel"]).from_pymc(scope["trace"])
    found = scope["study"].summary()
    assert not found["failures"].any()
    assert (found["bias"].abs() < 4 * found["bias_mc_error"]).all()
    assert (found["coverage"] > 0.8).all()


def test_estimates_from_elsewhere_are_matched_by_label():
    coef = pd.Series({"a": 1.0, "b": 2.0})
    found = hx.Result.from_estimates(coef, pd.Series({"b": 0.2, "a": 0.1}))
    assert found.summary()["std_error"].to_dict() == {"coef[a]": 0.1, "coef[b]": 0.2}
    draws = pd.DataFrame({"b": np.linspace(0, 4, 101), "a": np.linspace(0, 2, 101)})
    drawn = hx.Result.from_estimates(coef, draws=draws, kind="posterior")
    assert drawn.summary(0.5)["upper"].tolist() == [1.5, 3]
    assert hx.compare(a=found, b=drawn).plot().axes
    for wrong, message in [
        ((coef, coef[["a"]]), r"std_error has coef\[a\], but"),
        ((coef, -coef), "negative"),
        (({"coef": [1, 2]}, {"coef": [1, 2]}), "needs labels"),
        ((coef,), "either std_error or draws"),
    ]:
        with pytest.raises(hx.OptionError, match=message):
            hx.Result.from_estimates(*wrong)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_a_lesson_is_stored_whole_and_small(path):
    cells = nbformat.read(path, as_version=4).cells
    assert all(cell.execution_count for cell in cells if cell.cell_type == "code")
    assert path.stat().st_size < 350_000
    text = "\n".join(cell.source for cell in cells)
    if "every-family" not in path.stem:
        assert [x for x in re.findall(r"(?m)^## (.+)", text) if x in PARTS] == PARTS
        assert all(
            x in text for x in ("plot_story()", "prior_predictive(", "bootstrap(", "Solution")
        )
