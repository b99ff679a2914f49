"""NUTS and its diagnostics. Only this module knows that PyMC and ArviZ have two generations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from ...data.errors import counted
from ...data.notes import ChainsDisagree, Divergences, FewEffectiveDraws, Note
from ..estimation.statistic import Diagnostics
from ..running import imports
from ..running.parallel import available_cores, inside_a_task, one_blas_thread
from ..running.progress import in_terminal
from ..running.run import Run
from ..running.seeds import stream
from .compiled_models import compiled
from .settings import Sampling

LARGEST_R_HAT = 1.01
LEAST_DRAWS_A_CHAIN = 100
"""Both thresholds are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021)."""
STATS = ["diverging", "energy", "n_steps"]


@dataclass(frozen=True)
class Posterior:
    """What a sampler returns.

    Parameters
    ----------
    draws : xarray.Dataset
        Along ``chain`` and ``draw``.
    diagnostics : dict
        Plain values for the record, such as ``r_hat``.
    notes : tuple of Note
        Warnings and remarks.
    mean : xarray.Dataset, optional
        The estimate, if it is not the mean of all the draws' variables.
    sample_stats : xarray.Dataset
        What the sampler says of each draw, such as ``diverging``.
    """

    draws: xr.Dataset
    diagnostics: Diagnostics
    notes: tuple[Note, ...] = ()
    mean: xr.Dataset | None = None
    sample_stats: xr.Dataset = field(default_factory=xr.Dataset)

    def noting(self, *notes: Note) -> "Posterior":
        """Add warnings or remarks to a copy.

        Parameters
        ----------
        *notes : Note
            They follow those that it has.

        Returns
        -------
        Posterior
        """
        return replace(self, notes=(*self.notes, *notes))


def as_datatree(trace: Any) -> xr.DataTree:
    """ArviZ 1 works with DataTrees; before it, samplers return an InferenceData."""
    return trace if isinstance(trace, xr.DataTree) else trace.to_datatree()


def pareto_smoothed(log_likelihood: np.ndarray, efficiency: float) -> tuple[np.ndarray, np.ndarray]:
    """ArviZ's normalised log weights for leaving out each row (units, draws), and its Pareto k."""
    log_weights = np.zeros(log_likelihood.shape)
    pareto_k = np.zeros(len(log_likelihood))
    # A unit whose likelihood is the same in every draw, as with one row, has no tail to fit.
    varies = np.ptp(log_likelihood, axis=1) > 1e-12
    if varies.any() and imports.arviz().__version__.startswith("0."):
        log_weights[varies], pareto_k[varies] = imports.arviz().psislw(
            -log_likelihood[varies], efficiency
        )
    elif varies.any():
        from arviz_stats.base import array_stats

        # This generation changes the sign itself.
        log_weights[varies], pareto_k[varies] = array_stats.psislw(
            log_likelihood[varies], efficiency
        )
    return log_weights - logsumexp(log_weights, axis=1, keepdims=True), pareto_k


def for_arviz(tree: xr.DataTree, keep_dims: bool = False) -> Any:
    """The other way: what the installed ArviZ takes. PyMC needs each dimension's labels
    under its own name, so with ``keep_dims`` as few as possible are renamed."""
    az = imports.arviz()

    if az.__version__.startswith("0."):
        return az.from_datatree(tree)
    return tree.map_over_datasets(_with_safe_dimensions if keep_dims else _with_own_dimensions)


def _with_own_dimensions(group: xr.Dataset) -> xr.Dataset:
    """ArviZ 1's summary stacks values in the dataset's order of dimensions, but labels them in the
    variable's. A matrix that shares no dimension with other variables cannot be mislabelled."""
    variables = {}
    for name, values in group.data_vars.items():
        own = [dim for dim in values.dims if dim not in ("chain", "draw")]
        if len(own) > 1 and "draw" in values.dims:
            values = values.rename({dim: f"{name}_{dim}" for dim in own})
        variables[name] = values
    return xr.Dataset(variables, attrs=group.attrs) if "draw" in group.dims else group


def _with_safe_dimensions(group: xr.Dataset) -> xr.Dataset:
    """The same fault strikes only where another variable can bring a later dimension first."""
    if "draw" not in group.dims:
        return group
    every = [each.dims for each in group.data_vars.values()]
    variables = {}
    for name, values in group.data_vars.items():
        unsafe = [
            dim
            for place, dim in enumerate(values.dims)
            if any(dim in x and x[: x.index(dim)] != values.dims[:place] for x in every)
            and place > 2
        ]
        variables[name] = values.rename({dim: f"{name}_{dim}" for dim in unsafe})
    return xr.Dataset(variables, group.coords, group.attrs)


def nuts(
    model: imports.Model, variables: Sequence[str], sampling: Sampling, run: Run
) -> xr.DataTree:
    """Sample a PyMC model with nutpie. Of its deterministic variables only these are kept."""
    ready = compiled(model, variables)
    with one_blas_thread():
        trace = imports.nutpie().sample(
            ready,
            **sampling.nuts_options(),
            cores=min(run.workers or available_cores(), sampling.chains),
            seed=int(stream(run.seed, "nuts").integers(2**32)),
            save_warmup=False,
            progress_bar=in_terminal() and not inside_a_task(),
        )
    tree = as_datatree(trace)
    # The compiled model has the labels of the first data that it saw.
    draws = tree["posterior"].to_dataset()
    labels = {
        dim: list(x) for dim, x in model.coords.items() if x is not None and dim in draws.dims
    }
    tree["posterior"] = draws.assign_coords(labels)
    return tree


def read_trace(
    tree: xr.DataTree,
    variables: Sequence[str],
    reported: Sequence[str],
    finish: Callable[[xr.Dataset], xr.Dataset],
) -> Posterior:
    draws = finish(tree["posterior"].to_dataset()[list(variables)].drop_attrs())
    stats = tree["sample_stats"].to_dataset() if "sample_stats" in tree.children else xr.Dataset()
    return summarised(draws, list(reported), stats[[x for x in STATS if x in stats]].drop_attrs())


def summarised(
    draws: xr.Dataset, reported: list[str], stats: xr.Dataset | None = None
) -> Posterior:
    """The draws of Markov chains, with the mean and the diagnostics of the ``reported`` ones."""
    stats = xr.Dataset() if stats is None else stats
    diagnostics, notes = convergence(draws[reported], int(np.sum(stats.get("diverging", 0))))
    return Posterior(draws, diagnostics, notes, draws[reported].mean(("chain", "draw")), stats)


def _varying(draws: xr.DataArray) -> np.ndarray:
    """Which elements move, if any do. The diagonal of a correlation matrix does not."""
    values = draws.transpose("chain", "draw", ...).values
    is_still = np.ptp(values, axis=(0, 1)) <= 1e-13 * np.abs(values).max(axis=(0, 1))
    return ~is_still | is_still.all()


def convergence(draws: xr.Dataset, divergences: int = 0) -> tuple[Diagnostics, tuple[Note, ...]]:
    """The worst R-hat and effective sample sizes of Markov chains, with what to warn about."""
    az = imports.arviz()

    # A parameter that the user fixed has no chain to judge.
    moving = draws[[name for name in draws if draws[name].diff("draw").any()] or list(draws)]
    varies = {name: _varying(each) for name, each in moving.items()}

    def worst(values: xr.Dataset, pick: Callable[[ArrayLike], float]) -> float:
        return float(pick([pick(values[x].values[varies[x]]) for x in moving.data_vars]))

    chains = draws.sizes["chain"]
    with np.errstate(all="ignore"):  # unlike a warning filter, it holds for this thread only
        r_hat = worst(az.rhat(moving), np.max) if chains > 1 else np.nan
        bulk = worst(az.ess(moving, method="bulk"), np.min)
        tail = worst(az.ess(moving, method="tail", prob=(0.05, 0.95)), np.min)
    fewest = min(bulk, tail)
    notes: list[Note] = []
    if divergences:
        message = f"{counted(divergences, 'transition')} diverged: raise target_accept."
        notes.append(Divergences(message, divergences))
    if chains == 1:
        message = "One chain cannot show whether it converged: run two or more."
        notes.append(ChainsDisagree(message, r_hat))
    elif not r_hat <= LARGEST_R_HAT:
        message = f"The chains disagree (R-hat {r_hat:.3f}): raise tune and draws."
        notes.append(ChainsDisagree(message, r_hat))
    if not fewest >= LEAST_DRAWS_A_CHAIN * chains:
        notes.append(FewEffectiveDraws(f"Only {fewest:.0f} effective draws: raise draws.", fewest))
    diagnostics = {"r_hat": r_hat, "ess_bulk": bulk, "ess_tail": tail, "divergences": divergences}
    return diagnostics, tuple(notes)
