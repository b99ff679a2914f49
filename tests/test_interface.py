"""What earlier releases offered is still there, and everything public is documented."""

import ast
import importlib
import inspect
import json
import re
from dataclasses import FrozenInstanceError, is_dataclass, replace
from functools import cached_property
from pathlib import Path

import pytest
from public_interface import arguments, interface, is_ours, public_items

import hicksian as hx
from hicksian.moved import MOVED

ROOT = Path(__file__).parents[1]
RELEASES = sorted((ROOT / "tests" / "releases").glob("*.json"))
EFFECTS = [hx.Elasticity, hx.Contrast, hx.Distribution, hx.EquivalentVariation, hx.TaxRevenue]
EFFECTS += [hx.CompensatingVariation, hx.DeadweightLoss]
ESTIMATORS = [getattr(hx.estimators, name) for name in hx.estimators.__all__]


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text("utf-8"))


def broken_calls(old, new):
    """The arguments, old or new, because of which an old call may fail or mean something else."""
    by_position = [each for each in old if not each.startswith("*")]
    moved = [x for place, x in enumerate(by_position) if not _accepts(new[place : place + 1], x)]
    by_name = [each.removeprefix("*,") for each in new]
    gone = [x for x in old if x.startswith("*") and not _accepts(by_name, x.removeprefix("*,"))]
    known = [each.removeprefix("*,") for each in old]
    required = [x for x in by_name if "=" not in x and x[0] != "*" and x not in known]
    return moved + gone + required


def _accepts(new, argument):
    """A required argument may gain a default, and a starred one another name."""
    if argument.startswith("*"):
        return any(each.count("*") == argument.count("*") for each in new)
    return any(argument in (each, each.partition("=")[0]) for each in new)


@pytest.mark.parametrize(
    "new",
    [["b=1", "a"], ["a", "b=2", "*,c=0"], ["a", "b=1"], ["a", "*,b=1", "*,c=0"], ["a", "b=1", "c"]],
)
def test_the_check_sees_a_broken_signature(new):
    old = ["a", "b=1", "*,c=0"]
    assert broken_calls(old, new)
    assert not broken_calls(old, ["a=0", "b=1", "c=0", "*,d=None"])


def test_released_calls_still_work(released, today):
    assert not released["arguments"].keys() - today["arguments"].keys()
    broken = {
        path: found
        for path, old in released["arguments"].items()
        if (found := broken_calls(old, today["arguments"][path]))
    }
    assert not broken


@pytest.mark.parametrize("part", ["attributes", "flags"])
def test_released_attributes_and_flags_are_still_there(released, today, part):
    lost = {name: set(old) - set(today[part][name]) for name, old in released[part].items()}
    assert not any(lost.values()), lost


def test_released_modules_still_import(released):
    for path in released["modules"]["hicksian"]:
        # A module that moved whole is the new module itself, under the new name.
        moved_to = f"hicksian.{MOVED.get(path.removeprefix('hicksian.'))}"
        assert importlib.import_module(path).__name__ in (path, moved_to)


def test_a_moved_name_is_the_same_object_under_its_old_path():
    from hicksian.data.design import Design
    from hicksian.data.errors import warn
    from hicksian.data.formulas import share_formula
    from hicksian.data.markets import market
    from hicksian.inference.model import Model
    from hicksian.inference.result import Result
    from hicksian.inference.storage import load

    assert (Result, load, market, Model) == (hx.Result, hx.load, hx.market, hx.Family)
    assert share_formula is hx.share_formula
    assert hx.inference.priors is hx.priors
    assert (Design.__name__, warn.__name__) == ("Design", "warn")
    with pytest.raises(ImportError):
        from hicksian.inference.result import Nothing  # noqa: F401


def test_a_record_can_be_changed_through_its_plain_values(model):
    fit, tax = model.fit(penalty=0.1), hx.EquivalentVariation("price_soda", 0.1)
    record = replace(fit.record, tuning=fit.record.tuning | {"penalty": 0.5})
    found = replace(fit, record=record).effect(tax).estimate
    assert found.equals(model.fit(penalty=0.5).effect(tax).estimate)
    assert not found.equals(fit.effect(tax).estimate)


def test_every_public_docstring_explains_its_arguments_and_its_value():
    gaps = {}
    for path, item in public_items():
        if isinstance(item, property | cached_property) and not inspect.getdoc(item):
            gaps[path] = "no docstring"
        if not (callable(item) and is_ours(item)) or item.__name__.startswith("_"):
            continue
        text = inspect.getdoc(item) or ""
        entries = re.findall(r"(?m)^([\w*, ]+?)(?: :.*)?$", text.partition("Parameters\n---")[2])
        explained = {"self", *re.findall(r"\w+", " ".join(entries))}
        unexplained = {re.search(r"\w+", each)[0] for each in arguments(item)} - explained
        returns = inspect.isroutine(item) and item.__annotations__["return"] is not None
        if unexplained or not text or (returns and "Returns\n---" not in text):
            gaps[path] = unexplained or "no Returns"
    assert not gaps


@pytest.mark.parametrize("item", EFFECTS + ESTIMATORS, ids=lambda item: item.__name__)
def test_estimators_and_effects_have_a_formula_a_source_and_an_example(item):
    assert all(part in item.__doc__ for part in ("Notes\n", "References\n", ">>> "))


def test_every_estimator_is_public_and_frozen():
    families = [each for each in hx.Family.families.values() if is_ours(each)]
    offered = {each for family in families for each in family.estimators if not each.is_path}
    assert offered == set(ESTIMATORS)
    for estimator in ESTIMATORS:
        assert is_dataclass(estimator)
        with pytest.raises(FrozenInstanceError):
            estimator().name = "other"


def test_no_module_imports_anothers_private_names():
    """Ruff refuses the other way in, which is a private attribute."""
    private = [
        f"{path.name}: {name.name}"
        for folder in ("api", "data", "inference", "models", "validation")
        for path in (ROOT / folder).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.ImportFrom)
        for name in node.names
        if re.match("_[^_]", name.name)
    ]
    assert not private
