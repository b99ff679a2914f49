"""A posterior with every group that ArviZ knows, in a form that PyMC takes as its own trace."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ...data.errors import IdentificationError, OptionError, listed, require_count
from ...data.limits import require_memory
from ...data.notes import IncompleteTrace
from ...data.warning import warn
from ..labelled.flat import DRAWS
from ..posteriors import derived, evaluating
from ..posteriors.settings import FROM_PYMC, Sampling
from ..results.estimates import Estimates, draws_of, require_parameters
from ..results.record import estimator_of
from ..running.imports import Tensor
from ..running.parallel import parallel_map, slices
from ..running.seeds import stream
from .abilities import PredictsUnits
from .story import Story

MOST_NUMBERS = 25_000_000
"""In a group that can be thinned, which makes 200 MB."""
PRIOR_DRAWS = 500

Arrays = dict[str, np.ndarray]
"""By variable, with the draws of all chains along the first axis."""


def full_trace(story: Story, posterior: Estimates, draws: int | None) -> xr.DataTree:
    if posterior.kind != "posterior":
        raise OptionError("full=True needs a posterior, from sample() or from_pymc().")
    require_parameters(posterior)
    trace = _Trace(story, _thinned(posterior, draws))
    groups = {"posterior": trace.posterior(), **trace.data()}
    if "diverging" in trace.result.details:
        groups["sample_stats"] = trace.result.details
    for names, make in (
        ("log_likelihood", trace.log_likelihood),
        ("log_prior", trace.log_prior),
        ("prior and prior_predictive", trace.prior),
        ("posterior_predictive", trace.posterior_predictive),
    ):
        try:
            groups |= make()
        except IdentificationError as reason:
            warn(IncompleteTrace(f"The trace has no {names}. {reason}"))
    tree = xr.DataTree.from_dict(groups)
    record = posterior.record
    tree.attrs.update(kind=posterior.kind, family=record.family, method=record.method)
    return tree


def _evenly(count: int, wanted: int) -> np.ndarray:
    return np.arange(wanted) * count // wanted


def _thinned(posterior: Estimates, draws: int | None) -> Estimates:
    if draws is None:
        return posterior
    require_count("draws", draws)
    held = draws_of(posterior).sizes["draw"]
    if draws > held:
        raise OptionError(f"draws={draws:,} is more than the {held:,} that each chain has.")
    kept = {"draw": _evenly(held, draws)}
    details = posterior.details.isel(kept, missing_dims="ignore")
    return replace(posterior, draws=draws_of(posterior).isel(kept), details=details)


class _Trace:
    def __init__(self, story: Story, result: Estimates) -> None:
        self.story = story
        self.result = result
        self.sampling = estimator_of(result.record, Sampling)
        self.seed = result.record.seed or 0
        self.model = story.to_pymc(self.sampling.priors)
        self.labels = {dim: draws_of(result)[dim].values for dim in DRAWS}
        self.chains, self.draws = map(len, self.labels.values())
        self.count = self.chains * self.draws
        free = self.model.free_RVs
        require_memory(
            3 * self.count * self._size(free),
            f"{self.count:,} draws of {self._size(free):,} free variables",
            "Keep fewer of each chain with to_arviz(full=True, draws=...).",
        )
        found = story.free_variables(result, stream(self.seed, "free variables"))
        if absent := [each.name for each in free if each.name not in found]:
            raise IdentificationError(
                f"The posterior holds no draws of {listed(absent)}. Give the story a method "
                "free_variables that draws them."
            )
        self.free: Arrays = {each.name: found[each.name] for each in free}

    def _size(self, variables: Iterable[Tensor]) -> int:
        """How many numbers one draw of them has."""
        return sum(self._sizes[each.name] for each in variables)

    @cached_property
    def _sizes(self) -> dict[str, int]:
        model = self.model
        every = [*model.basic_RVs, *model.deterministics]
        outputs = model.replace_rvs_by_values(every)
        found = evaluating.function(model.value_vars, outputs)(*evaluating.initial_values(model))
        return {each.name: values.size for each, values in zip(every, found, strict=True)}

    def _under_draws(self, outputs: Mapping[str, Tensor], chosen: np.ndarray) -> Arrays:
        if not outputs:
            return {}
        rng = stream(self.seed, "predictive")
        function = evaluating.function(self.model.free_RVs, list(outputs.values()), rng)
        found = [function(*(each[draw] for each in self.free.values())) for draw in chosen]
        return dict(zip(outputs, map(np.array, zip(*found, strict=True)), strict=True))

    def _group(self, arrays: Arrays, leading: Mapping[str, np.ndarray]) -> xr.Dataset:
        variables = {}
        for name, values in arrays.items():
            shape = values.shape[bool(leading) :]
            dims = derived.dims_of(self.model, self.model[name])[: len(shape)]
            by_chain = values.reshape((*map(len, leading.values()), *shape))
            variables[name] = xr.Variable((*leading, *dims), by_chain)
        coords = {dim: list(x) for dim, x in self.model.coords.items() if x is not None}
        return _labelled(variables, coords | dict(leading))

    def posterior(self) -> xr.Dataset:
        """The free variables, those computed from them, and all else that the result holds."""
        computed = {each.name: each for each in self.model.deterministics}
        large = [x for x in computed if self.count * self._size([computed[x]]) > MOST_NUMBERS]
        small = {name: each for name, each in computed.items() if name not in large}
        arrays = self.free | self._under_draws(small, np.arange(self.count))
        group = self._group(arrays, self.labels)
        taken = {*self.model.named_vars, *self.model.coords}
        own = draws_of(self.result)
        own = own[[name for name in own.data_vars if name not in taken]]
        variables = {str(x): each.variable for x, each in (dict(own) | dict(group)).items()}
        group = _labelled(variables, {**own.indexes, **group.indexes})
        if large:
            group.attrs["left_out"] = f"{listed(large)}, which PyMC computes from the others"
        return group

    def data(self) -> dict[str, xr.Dataset]:
        observed = self.model.observed_RVs
        values = evaluating.values([self.model.rvs_to_values[each] for each in observed])
        constant = {each.name: each.get_value() for each in self.model.data_vars}
        return {
            "observed_data": self._group(dict(zip(_names(observed), values, strict=True)), {}),
            "constant_data": self._group(constant, {}),
        }

    @cached_property
    def _leak(self) -> str | None:
        return self.story.target().leak if isinstance(self.story, PredictsUnits) else None

    def _require_prediction(self) -> None:
        if self._leak:
            raise IdentificationError(self._leak)

    def log_likelihood(self) -> dict[str, xr.Dataset]:
        """By unit, with the unit's own variables integrated out, as ``hx.loo`` has it."""
        if not isinstance(self.story, PredictsUnits):
            raise IdentificationError("This story does not predict units.")
        self._require_prediction()
        units = self.story.target().units
        what = f"The likelihood of {len(units):,} units under {self.count:,} draws"
        require_memory(2 * self.count * len(units), what, "Keep fewer with draws=.")
        of_units = self.story.log_likelihood(self.result)
        table = np.vstack(parallel_map(of_units, slices(len(units), 2**16 // self.count)))
        # A unit with nothing to predict, as with one row, has the same likelihood in every draw.
        # ArviZ cannot fit a tail to that, and would fail or report a huge Pareto k.
        still = np.ptp(table, axis=1) < 1e-12
        table[still] += np.linspace(-1e-10, 1e-10, self.count)
        values = table.T.reshape(self.chains, self.draws, len(units))
        variables = {self.model.observed_RVs[-1].name: ((*DRAWS, "unit"), values)}
        return {"log_likelihood": xr.Dataset(variables, self.labels | {"unit": units})}

    def _require_own_prior(self) -> None:
        if self.sampling.name == FROM_PYMC:
            raise IdentificationError(
                "You may have changed the prior: ask PyMC, with your own model."
            )

    def log_prior(self) -> dict[str, xr.Dataset]:
        """Of the variables that the likelihood by unit does not integrate out."""
        self._require_own_prior()
        own = set(self.story.latent_dims)
        shared = [x for x in self.model.free_RVs if not own & set(derived.dims_of(self.model, x))]
        densities = {each.name: evaluating.log_density(each) for each in shared}
        arrays = self._under_draws(densities, np.arange(self.count))
        return {"log_prior": self._group(arrays, self.labels)}

    def prior(self) -> dict[str, xr.Dataset]:
        self._require_own_prior()
        self._require_prediction()
        model = self.model
        parameters = [*model.free_RVs, *model.deterministics]
        every = [*parameters, *model.observed_RVs]
        count = int(np.clip(MOST_NUMBERS // self._size(every), 1, PRIOR_DRAWS))
        found = derived.forward_draws(model, _names(every), {}, count, stream(self.seed, "prior"))
        leading = {"chain": np.arange(1), "draw": np.arange(count)}
        return {
            group: self._group({name: found[name] for name in _names(variables)}, leading)
            for group, variables in (
                ("prior", parameters),
                ("prior_predictive", model.observed_RVs),
            )
        }

    def posterior_predictive(self) -> dict[str, xr.Dataset]:
        self._require_prediction()
        observed = self.model.observed_RVs
        room = MOST_NUMBERS // (self.chains * self._size(observed))
        kept = _evenly(self.draws, int(np.clip(room, 1, self.draws)))
        chosen = (self.draws * np.arange(self.chains)[:, None] + kept).ravel()
        arrays = self._under_draws({each.name: each for each in observed}, chosen)
        group = self._group(arrays, self.labels | {"draw": self.labels["draw"][kept]})
        if len(kept) < self.draws:
            group.attrs["thinned"] = f"to {len(kept):,} of the {self.draws:,} draws of each chain"
        return {"posterior_predictive": group}


def _names(variables: Iterable[Tensor]) -> list[str]:
    return [each.name for each in variables]


def _labelled(variables: Mapping[str, xr.Variable], coords: Mapping[Any, Any]) -> xr.Dataset:
    sizes = {dim: size for each in variables.values() for dim, size in each.sizes.items()}
    return xr.Dataset(variables, {x: coords.get(x, np.arange(size)) for x, size in sizes.items()})
