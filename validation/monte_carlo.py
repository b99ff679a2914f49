"""Monte Carlo studies: run designs against estimators, anywhere, and survive interruption."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from typing import Any

from ..data.errors import counted, require_count
from ..data.notes import FailedRuns
from ..data.warning import warn
from ..inference.resampling.intervals import tails
from ..inference.running.parallel import Executor, as_finished
from ..inference.running.seeds import Seed, resolve
from . import replication
from .checkpoint import Checkpoint
from .performance import Study, study_of


def study(
    design: Any,
    estimators: Mapping[str, Callable[..., object]],
    replications: int = 200,
    seed: Seed = None,
    executor: Executor = None,
    checkpoint: str | os.PathLike[str] | None = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    level: float = 0.95,
    workers: int | None = None,
) -> Study:
    """Measure the bias, RMSE, coverage, interval width and run time of estimators.

    Parameters
    ----------
    design
        A function of ``seed=`` that returns ``(data, truth)``, as ``model.simulate`` does; a
        model, to draw from its priors; or a dictionary of these. The truth is a Dataset, or a
        dictionary such as ``{"coef[log(price)]": -0.1, "effect": 0.75}``.
    estimators
        By name, functions of the data, and of ``seed=`` if they need one. Each returns a Result,
        or a dictionary of them whose keys rename the variable ``effect``. All see the same data,
        and are judged on the quantities that the truth has.
    replications : int
        How many data sets to draw from each design.
    seed : int or numpy.random.Generator, optional
        The source of all randomness.
    level : float
        The coverage that the intervals claim.
    grid
        Lists of further arguments for the design; every combination is run.
    executor, workers
        A Dask client, or a number of this machine's cores (by default all).
    checkpoint
        A file that keeps what is finished. Run the same call again to go on from it, or to add
        replications. The file of a different study is refused.

    Returns
    -------
    Study

    Examples
    --------
    >>> def design(seed):
    ...     return np.random.default_rng(seed).normal(size=100), {"mean": 0}
    >>> def average(x):
    ...     return hx.Result.from_estimates({"mean": x.mean()}, {"mean": x.std() / 10})
    >>> found = hx.study(design, {"average": average}, 100, seed=1, workers=1)
    >>> found.performance["coverage"].item()
    0.95
    """
    require_count("replications", replications)
    tails(level)
    file = None if checkpoint is None else Checkpoint(checkpoint)
    if seed is None and file and file.earlier:
        seed = file.earlier.seed
    plan = replication.plan(design, estimators, grid, resolve(seed), level)
    done = file.resume(plan, executor) if file else {}
    wanted = [(name, number) for number in range(replications) for name in plan.designs]
    tasks = [task for task in wanted if task not in done]
    try:
        running = as_finished(
            plan.replicate, tasks, workers, executor, processes=True, label="Study"
        )
        with closing(running):
            for position, outcomes in running:
                done[tasks[position]] = outcomes
                if file:
                    file.write_if_due(plan, done)
    finally:
        if file and tasks:
            file.write(plan, done)
    found = study_of(plan, {task: done[task] for task in wanted})
    if len(failures := found.failures):
        first = failures.iloc[0]
        warn(
            FailedRuns(
                f"{counted(len(failures), 'run')} failed, and the measures are over the others. "
                f"The first was {first['estimator']} on {first['design']}: {first['failure']}",
                len(failures),
            )
        )
    return found
