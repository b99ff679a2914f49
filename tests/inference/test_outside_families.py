"""Families that are defined outside the package. test_contract.py runs the manual's in full."""

import os
import subprocess
import sys

import numpy as np
import pytest
import statsmodels.api as sm
import xarray as xr
from count_demand import CountDemand, PseudoLikelihood
from families import CASES, packs
from manual import code_blocks
from numpy.testing import assert_allclose

import hicksian as hx

TAX = hx.EquivalentVariation("price", rise=0.1)
OWN_CES = "import hicksian as hx\n\nclass OwnCES(hx.CES):\n    pass\n"


class Subclass(hx.CES):
    def __init__(self, market, label):
        super().__init__(market)


def test_the_manuals_family_is_short_and_uses_public_names_alone():
    code = code_blocks("writing-a-family.md")[0]
    assert len(code.splitlines()) < 100
    assert "._" not in code
    assert "from hicksian" not in code


def test_its_estimates_and_errors_are_those_of_statsmodels():
    frame = packs()
    fit = CASES["CountDemand"].build().fit()
    peer = sm.GLM(frame.packs, sm.add_constant(np.log(frame.price)), sm.families.Poisson()).fit(
        cov_type="cluster", cov_kwds={"groups": frame.id}
    )
    assert_allclose(fit.estimate.coef, peer.params, rtol=1e-7)
    assert_allclose(fit.std_error.coef, peer.bse, rtol=0.01)


def test_its_effects_have_their_closed_forms():
    frame = packs()
    fit = CASES["CountDemand"].build().fit()
    level, slope = fit.estimate.coef.values
    spend = np.exp(level) * frame.price ** (1 + slope)
    loss = spend.mean() * (1.1 ** (1 + slope) - 1) / (1 + slope)
    assert fit.effect(TAX).estimate.effect.item() == pytest.approx(loss, rel=1e-6)
    error = fit.std_error.coef.values[1]
    elasticity = fit.effect(hx.Elasticity("price"))
    assert elasticity.estimate.effect.item() == pytest.approx(slope, rel=1e-5)
    assert elasticity.std_error.effect.item() == pytest.approx(error, rel=0.01)


@pytest.mark.bayesian
@pytest.mark.long
def test_the_manual_uses_it_like_any_other():
    scope = {"np": np, "hx": hx, "CountDemand": CountDemand}
    exec(code_blocks("writing-a-family.md")[1], scope)
    assert scope["fit"].record.estimator == PseudoLikelihood(steps=25)
    assert scope["fit"].record.tuning == {"steps": 25}
    assert scope["comparison"].summary()["overlap"].min() > 0.7


def test_a_subclass_comes_back_from_a_file_as_itself(tmp_path):
    fit = Subclass(CASES["CES"].build().data, "mine").fit()
    fit.save(tmp_path / "a.nc")
    loaded = hx.load(tmp_path / "a.nc")
    assert type(loaded.model) is Subclass
    effect = hx.Elasticity("price")
    xr.testing.assert_identical(loaded.effect(effect).estimate, fit.effect(effect).estimate)


def test_loading_imports_no_family_and_finds_one_that_is_imported(tmp_path):
    (tmp_path / "own_family.py").write_text(OWN_CES)
    elsewhere = type("OwnCES", (hx.CES,), {"__module__": "own_family"})
    elsewhere(CASES["CES"].build().data).fit().save(tmp_path / "a.nc")
    script = """
import sys
import hicksian as hx

loaded = hx.load("a.nc")
print(loaded.summary().index[0])
try:
    loaded.effect(hx.Elasticity("price"))
except hx.StorageError as error:
    print(error)
print("own_family" in sys.modules)
import own_family
print(type(loaded.effect(hx.Elasticity("price")).model).__name__)
"""
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
        check=True,
    )
    row, refusal, imported, family = done.stdout.splitlines()
    assert (row, imported, family) == ("sigma", "False", "OwnCES")
    assert "Import it from own_family first" in refusal


def test_a_namesake_does_not_take_over_a_built_in_familys_files(tmp_path):
    CASES["CES"].build().fit().save(tmp_path / "a.nc")
    type("CES", (hx.CES,), {"__module__": "another_project"})
    assert type(hx.load(tmp_path / "a.nc").model) is hx.CES


def test_an_estimator_is_given_by_name_or_as_itself():
    model = CASES["RandomSlopes"].build()
    by_name = model.fit("ridge", penalty=0.1)
    as_itself = model.fit(hx.estimators.Ridge(penalty=0.1))
    assert by_name.record == as_itself.record
    with pytest.raises(hx.OptionError, match="not an estimator of RandomSlopes"):
        model.fit(PseudoLikelihood())
    with pytest.raises(hx.OptionError, match="takes steps, but not penalty"):
        CASES["CountDemand"].build().fit(penalty=1)


def test_a_family_without_its_parts_says_which():
    class Unfinished(hx.Family):
        pass

    with pytest.raises(hx.OptionError, match="must set story_type"):
        Unfinished()
