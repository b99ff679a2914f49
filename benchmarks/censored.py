"""The censored story's Gibbs sampler against nutpie on the same PyMC model, on the receipts."""

from collections.abc import Iterator

from measuring import Row, in_fresh_process
from samplers import timed


def rows() -> Iterator[Row]:
    ours, theirs = (in_fresh_process(timed, sampler, "censored") for sampler in ("gibbs", "nuts"))
    what = "Censored Gibbs sampler, effective draws a second, to nutpie"
    yield Row(what, ours[1] / ours[0], theirs[1] / theirs[0], "/s", least=10)
