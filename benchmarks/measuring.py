"""Timing and memory for the benchmarks. Every figure is a ratio to a peer in the same run."""

import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Row:
    """One line of the table. The ratio is ``ours / peer``."""

    what: str
    ours: float
    peer: float
    unit: str
    most: float | None = None
    least: float | None = None

    def __str__(self) -> str:
        ratio = self.ours / self.peer
        target = f"≤ {self.most:.3g}" if self.least is None else f"≥ {self.least:g}"
        met = ratio <= self.most if self.least is None else ratio >= self.least
        ours, peer, ratio = (
            f"{x:,.0f}" if x >= 100 else f"{x:.3g}" for x in (self.ours, self.peer, ratio)
        )
        cells = [self.what, f"{ours} {self.unit}", f"{peer} {self.unit}", ratio, target]
        return f"| {' | '.join(cells)} | {'met' if met else '**missed**'} |"


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    """The best of a few runs, so that neither side pays for a first compilation."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def extra_megabytes(work: Callable[[], object]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def peak_megabytes() -> float:
    """Of this process, on Linux. getrusage would report the parent's peak, if that was higher."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a benchmark module's function with nothing imported and nothing compiled yet."""
    module = function.__module__
    call = f"import json, {module}; print(json.dumps({module}.{function.__name__}(*{arguments!r})))"
    with tempfile.TemporaryDirectory() as cache:
        empty = {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        done = subprocess.run(
            [sys.executable, "-c", call],
            cwd=Path(__file__).parent,
            env=os.environ | empty,
            stdout=subprocess.PIPE,
            check=True,
        )
    return json.loads(done.stdout.splitlines()[-1])
