"""A study's finished replications on disk, so that a run that is killed can go on."""

import os
import time
from pathlib import Path

import numpy as np

from ..data.errors import StorageError, listed
from ..inference import netcdf
from ..inference.parallel import Executor, parallel_map
from .performance import Done, Study, outcomes
from .replication import Outcome, Plan

LEAST_SECONDS_APART = 1.0


class Checkpoint:
    """The file is a saved study, replaced whole each time, so a kill leaves the last one intact."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.earlier = Path(path).expanduser(), None
        if self.path.exists():
            content, header, groups = netcdf.read(self.path)
            if content != "study":
                raise StorageError(f"{self.path} holds a {content}, not the checkpoint of a study.")
            self.earlier = Study._restore(header, groups)
        self._due = 0.0

    def resume(self, plan: Plan, executor: Executor) -> Done:
        """What is done already, if it was done by this study.

        Functions cannot be compared, since they depend on whatever they call. So one replication
        of each design is run again, and must give the numbers in the file.
        """
        if self.earlier is None:
            Study._of(plan, {}).save(self.path)  # a bad path should fail before the work
            return {}
        before, done = self.earlier.replications, outcomes(self.earlier.replications)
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
        # For each design and estimator, the first replication with numbers, or else the first.
        witnesses = {
            min(
                (task for task in done if task[0] == design),
                key=lambda t: (bool(done[t][name].failure), t),
            )
            for design in {design for design, _ in done}
            for name in plan.estimators
        }
        tasks = sorted(witnesses)
        for task, again in zip(
            tasks,
            parallel_map(plan.replicate, tasks, None if executor else 1, executor),
            strict=True,
        ):
            for name, outcome in again.items():
                if not _agree(outcome, done[task][name]):
                    raise self._refusal(
                        f"other numbers for {name} on {task[0]}. A function has changed, or it "
                        "draws random numbers without the seed= that it is given"
                    )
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
        Study._of(plan, done).save(self.path)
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
