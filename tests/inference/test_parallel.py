import os
import pty
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import minimize

import hicksian as hx
from hicksian.inference.running.parallel import parallel_map

SLOW_WORK = (
    "from hicksian.inference import parallel, progress; import time; progress.QUIET_SECONDS = 0;"
    "parallel.parallel_map(lambda _: time.sleep(0.05), range(5), 1, label='Working')"
)


def test_every_place_keeps_the_order_and_passes_errors_on(client):
    with ThreadPoolExecutor(2) as pool:
        for where in (
            {"workers": 1},
            {"workers": 2},
            {"processes": True},
            {"executor": client},
            {"executor": pool},
        ):
            assert parallel_map(lambda x: x * x, range(100), **where) == [x * x for x in range(100)]
            with pytest.raises(ZeroDivisionError):
                parallel_map(lambda x: 1 / x, range(-3, 3), **where)
    processes = set(parallel_map(lambda _: os.getpid(), range(50), executor=client))
    assert processes <= set(client.run(os.getpid).values()) - {os.getpid()}


def test_misuse_is_named(client):
    lock = threading.Lock()
    for options, message in (
        ({"executor": 4}, "use workers="),
        ({"executor": client, "workers": 2}, "not both"),
        ({"executor": client}, "cannot be sent to other processes"),
    ):
        with pytest.raises(hx.OptionError, match=message):
            parallel_map(lambda _: lock.locked(), range(2), **options)


def test_multi_start_finds_the_lower_well_wherever_it_runs(client):
    def search(rng):
        found = minimize(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, rng.normal(size=1), tol=1e-12)
        return found.fun, found.x[0]

    here, there = (
        hx.multi_start(search, 16, seed=1, **where)
        for where in ({"workers": 1}, {"executor": client})
    )
    assert here.best == there.best == pytest.approx(np.roots([4, 0, -4, 0.25]).min())
    assert 1 < here.reached == np.sum(there.values < 0) < 16
    with pytest.warns(hx.ConvergenceWarning, match="Only one start"):
        hx.multi_start(lambda rng: (rng.random(), None), 5, seed=1, workers=1)


def test_progress_is_silent_in_a_pipe_and_shows_in_a_terminal():
    piped = subprocess.run([sys.executable, "-c", SLOW_WORK], capture_output=True, check=True)
    assert piped.stdout + piped.stderr == b""
    screen, terminal = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    subprocess.run(
        [sys.executable, "-c", SLOW_WORK],
        stdout=terminal,
        stderr=terminal,
        env=environment,
        check=True,
    )
    os.set_blocking(screen, False)  # an empty screen must fail the test, and not hang it
    shown = os.read(screen, 2**16)
    assert b"Working" in shown
    assert b"/5" in shown
    for end in (screen, terminal):
        os.close(end)


@pytest.mark.long
def test_a_notebook_gets_a_bar_that_clears_and_each_plot_once():
    import nbclient
    import nbformat

    spy = (
        "import IPython.display as d; shown = []; show = d.display;"
        "d.display = lambda x, **k: (shown.append(x.data), show(x, **k))[1]"
    )
    plot = "from studies import *; d.display = show; sample_mean(np.ones(3)).plot()"
    cells = [
        nbformat.v4.new_code_cell(code) for code in (spy, SLOW_WORK + ";", "print(shown)", plot)
    ]
    _, work, spied, plotted = nbclient.execute(nbformat.v4.new_notebook(cells=cells)).cells
    assert 'Working <progress value="1" max="5">' in spied.outputs[0].text
    assert [output.data for output in work.outputs] == [{"text/plain": ""}]
    assert sum("image/png" in output.get("data", {}) for output in plotted.outputs) == 1
