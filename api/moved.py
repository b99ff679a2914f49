"""Modules that have moved or been split stay importable under their released paths."""

import importlib
import sys
from collections.abc import Callable, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "data.changes": "data.markets.changes",
    "data.dates": "data.columns.dates data.columns.digit_dates",
    "data.design": "data.formulas.design data.formulas.parsing data.formulas.terms",
    "data.deviations": "data.formulas.deviations",
    "data.errors": "data.warning",
    "data.expansion": "data.formulas.expansion",
    "data.formulas": "data.formulas.parsing data.formulas.writing",
    "data.lines": "data.files.lines",
    "data.markets": "data.markets.building",
    "data.names": "data.columns.names",
    "data.numerals": "data.columns.numerals",
    "data.panel": "data.panels.panel",
    "data.partitioned_design": "data.out_of_core.partitioned_design",
    "data.partitions": "data.out_of_core.partitions data.out_of_core.regrouping",
    "data.periods": "data.columns.periods",
    "data.prices": "data.panels.prices",
    "data.product_features": "data.markets.product_features",
    "data.readers": "data.files.readers",
    "data.receipts": "data.panels.receipts",
    "data.rows": "data.formulas.rows",
    "data.sales": "data.markets.sales",
    "inference.bootstrap": "inference.resampling.bootstrap",
    "inference.chains": "inference.posteriors.chains",
    "inference.equations": "inference.estimation.equations inference.estimation.first_stage",
    "inference.family": "inference.families.family inference.families.effects",
    "inference.foreign": "inference.results.foreign",
    "inference.gradients": "inference.posteriors.gradients",
    "inference.graphs": "inference.families.graphs inference.families.story",
    "inference.grids": "inference.posteriors.grids",
    "inference.horseshoe": "inference.posteriors.horseshoe",
    "inference.imports": "inference.running.imports",
    "inference.intervals": "inference.resampling.intervals",
    "inference.lasso": "inference.estimation.lasso",
    "inference.model": "inference.families.story inference.results.estimates",
    "inference.netcdf": "inference.results.netcdf",
    "inference.parallel": "inference.running.parallel",
    "inference.parameters": "inference.labelled.parameters",
    "inference.plots": "inference.results.plots",
    "inference.priors": "inference.posteriors.priors",
    "inference.progress": "inference.running.progress",
    "inference.record": "inference.results.record",
    "inference.result": "inference.results.result inference.labelled.flat",
    "inference.sampling": "inference.posteriors.sampling",
    "inference.search": "inference.running.search",
    "inference.seeds": "inference.running.seeds",
    "inference.statistic": "inference.estimation.statistic data.notes inference.labelled.flat",
    "inference.storage": "inference.results.storage inference.families.loading",
    "inference.style": "inference.results.style",
    "inference.tables": "inference.results.tables inference.labelled.flat",
    "inference.values": "inference.labelled.values",
    "models.binary_did.estimators": "models.binary_did.cells",
    "models.binary_did.generative": "models.binary_did.story models.binary_did.twin",
    "models.ces.generative": "models.ces.story models.ces.twin",
    "models.ces.model": "models.ces.effects",
    "models.grouped_effects.generative": (
        "models.grouped_effects.story models.grouped_effects.twin"
    ),
    "models.grouped_effects.gibbs": "models.grouped_effects.sampler",
    "models.random_coefficients.generative": (
        "models.random_coefficients.story models.random_coefficients.twin"
    ),
    "models.random_slopes.estimator": "models.random_slopes.average",
    "models.random_slopes.fitting": (
        "models.random_slopes.sample models.random_slopes.estimators.debiased_ridge"
    ),
    "models.random_slopes.generative": (
        "models.random_slopes.story models.random_slopes.twin models.random_slopes.simulation"
    ),
    "models.share_systems.generative": "models.share_systems.story models.share_systems.twin",
    "models.share_systems.statistics": "models.share_systems.shifters",
    "models.sparse_demand.generative": "models.sparse_demand.story models.sparse_demand.twin",
    "models.sparse_demand.gibbs": "models.sparse_demand.sampler",
    "models.stayers.generative": "models.stayers.story models.stayers.twin",
    "models.translog.generative": "models.translog.story models.translog.twin",
}
"""From each released path to the modules that now hold its names, with spaces between."""


RENAMED = {"inference.model.Model": "inference.families.family.Family"}


def keep_old_paths() -> None:
    """An old path that is still a module forwards the names that have left it, and a package
    gives its moved modules as attributes."""
    for old in {*MOVED, *(path.rpartition(".")[0] for path in MOVED)}:
        if (module := sys.modules.get(f"hicksian.{old}")) is not None:
            vars(module)["__getattr__"] = _forwarder(old)
    sys.meta_path.append(_OldPaths())


def _forwarder(old: str) -> Callable[[str], object]:
    def find(name: str) -> object:
        path = f"{old}.{name}"
        if path in MOVED:
            return importlib.import_module(f"hicksian.{path}")
        if path in RENAMED:
            home, _, new_name = RENAMED[path].rpartition(".")
            return getattr(importlib.import_module(f"hicksian.{home}"), new_name)
        if not name.startswith("__"):
            for home in MOVED.get(old, "").split():
                module = importlib.import_module(f"hicksian.{home}")
                if name in vars(module):
                    return vars(module)[name]
        raise AttributeError(f"module 'hicksian.{old}' has no attribute {name!r}")

    return find


class _OldPaths(MetaPathFinder, Loader):
    """Python asks it last, so only for a path that has no file."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        package, _, old = name.partition(".")
        return ModuleSpec(name, self) if package == "hicksian" and old in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix("hicksian.")
        homes = MOVED[old].split()
        if len(homes) == 1:
            # The very same module, so that a constant that is set under one path holds under both.
            sys.modules[module.__name__] = importlib.import_module(f"hicksian.{homes[0]}")
        else:
            vars(module)["__getattr__"] = _forwarder(old)
