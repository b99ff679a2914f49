"""The circumstances of one fit or one run of a sampler, as opposed to its options."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from .parallel import Executor


@dataclass(frozen=True)
class Run:
    """What an estimator or a sampler is given beside the story.

    Parameters
    ----------
    seed : int
        The source of every random step. It is 0 for an estimator that is not random.
    workers : int, optional
        How many cores to use; by default all. It must not change the numbers.
    executor : dask.distributed.Client, optional
        A cluster to use instead.
    earlier : dict
        The ``diagnostics`` of the fit that is being computed again, for an effect or a bootstrap.
        It is empty the first time. A slow search can leave its solution there.
    """

    seed: int = 0
    workers: int | None = None
    executor: Executor = None
    earlier: Mapping[str, Any] = field(default_factory=dict)
