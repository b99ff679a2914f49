"""A study's finished replications on disk, so that a run that is killed can go on."""

import itertools
import os
import time
from pathlib import Path

import numpy as np

from ..data.errors import StorageError, counted, listed
from ..data.notes import ChangedFunctions
from ..data.warning import warn
from ..inference.results import netcdf
from ..inference.running.parallel import Executor, parallel_map
from .performance import Done, outcomes, restored_study, study_of
from .replication import Outcome, Plan

LEAST_SECONDS_APART = 1.0
WITNESSES = 30


class Checkpoint:
    """The file is a saved study, replaced whole each time, so a kill leaves the last one intact."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.earlier = None
        if self.path.exists():
            content, header, groups = netcdf.read(self.path)
            if content != "study":
                raise StorageError(f"{self.path} holds a {content}, not the checkpoint of a study.")
            self.earlier = restored_study(header, groups)
        self._due = 0.0

    def resume(self, plan: Plan, executor: Executor) -> Done:
        """What is done already, if it was done by this study.

        Functions cannot be compared for certain, since they depend on whatever they call. So some
        replications of each design are run again, and must give the numbers in the file: one if
        the functions look the same, and many if they do not.
        """
        if self.earlier is None:
            study_of(plan, {}).save(self.path)  # a bad path should fail before the work
            return {}
        before = self.earlier.replications
        done = outcomes(self.earlier.replications)
        same = {
            "seed": self.earlier.seed == plan.seed,
            "level": self.earlier.level == plan.level,
            "designs": set(before["design"].values) == set(plan.designs),
            "estimators": set(before["estimator"].values) == set(plan.estimators),
        }
        if not all(same.values()):
            raise self._refusal(
                f"other {listed(name for name, equal in same.items() if not equal)}"
            )
        edited = self.earlier.fingerprint != plan.fingerprint
        witnesses = set()
        for design, name in itertools.product(plan.designs, plan.estimators):
            with_numbers = sorted(t for t in done if t[0] == design and done[t][name].rows)
            witnesses |= set(with_numbers[: WITNESSES if edited else 1])
        tasks = sorted(witnesses)
        for task, again in zip(
            tasks,
            parallel_map(plan.replicate, tasks, None if executor else 1, executor),
            strict=True,
        ):
            for name, outcome in again.items():
                if done[task][name].rows and not _agree(outcome, done[task][name]):
                    raise self._refusal(
                        f"other numbers for {name} on {task[0]}. A function has changed, or it "
                        "draws random numbers of its own without the seed= that it is given"
                    )
        if edited and done:
            warn(
                ChangedFunctions(
                    f"The study's functions have changed since {self.path.name} was written. They "
                    f"gave the same numbers in {counted(len(tasks), 'replication')}, so it goes "
                    "on, and runs any failed ones again. If they can differ in others, delete "
                    "the file."
                )
            )
            return {
                t: each for t, each in done.items() if not any(o.failure for o in each.values())
            }
        return done

    def _refusal(self, difference: str) -> StorageError:
        return StorageError(
            f"{self.path} is the checkpoint of a different study: it has {difference}. "
            "Choose another path, or delete that file."
        )

    def write_if_due(self, plan: Plan, done: Done) -> None:
        if time.monotonic() >= self._due:
            self.write(plan, done)

    def write(self, plan: Plan, done: Done) -> None:
        start = time.monotonic()
        study_of(plan, done).save(self.path)
        now = time.monotonic()
        self._due = now + max(LEAST_SECONDS_APART, 30 * (now - start))


def _agree(one: Outcome, other: Outcome) -> bool:
    """Up to the rounding that another machine may bring."""
    return one.rows.keys() == other.rows.keys() and all(
        np.allclose(
            row, other.rows[name], rtol=1e-7, atol=1e-9 * np.nanmax(np.abs(row)), equal_nan=True
        )
        for name, row in one.rows.items()
    )
