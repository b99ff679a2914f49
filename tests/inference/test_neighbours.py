"""Hicksian shares its process with other libraries, and may have nowhere to write."""

import os
import subprocess
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import joblib
import matplotlib
import numpy as np
import pytest
from threadpoolctl import threadpool_info

import hicksian as hx
from hicksian.inference.running.parallel import parallel_map


def ours():
    return set(parallel_map(lambda _: os.getpid(), range(4), 2, processes=True))


def theirs():
    return set(joblib.Parallel(n_jobs=2)(joblib.delayed(os.getpid)() for _ in range(4)))


def test_joblib_has_its_own_workers_before_and_after():
    first, between, second, last = ours(), theirs(), ours(), theirs()
    assert len(first | second) <= 2
    assert len(between | last) <= 2
    assert not (first | second) & (between | last)


def test_an_error_that_cannot_be_pickled_is_no_dead_worker():
    def fail(_):
        raise ValueError("the cause", threading.Lock())

    with pytest.raises(hx.HicksianError, match=r"ValueError.*the cause"):
        parallel_map(fail, range(2), 2, processes=True)


def test_two_jobs_at_once_both_send_the_users_module_by_value(monkeypatch):
    """The first job ends its pickling while the second is in the middle of its own."""
    module = types.ModuleType("my_study")
    module.__file__ = "/nowhere/my_study.py"
    exec("def answer(): return 42", module.__dict__)
    monkeypatch.setitem(sys.modules, "my_study", module)
    inside = [threading.Event(), threading.Event()]
    first_done = threading.Event()
    payloads, dumps = [], cloudpickle.dumps

    def interleaved(function):
        if not inside[0].is_set():
            inside[0].set()
            inside[1].wait(0.3)
        else:
            inside[1].set()
            first_done.wait(5)
        payloads.append(dumps(module.answer))
        return dumps(function)

    monkeypatch.setattr(cloudpickle, "dumps", interleaved)
    before = cloudpickle.list_registry_pickle_by_value()
    with ThreadPoolExecutor(2) as callers, ThreadPoolExecutor(1) as pool:
        first = callers.submit(parallel_map, abs, [-1], executor=pool)
        first.add_done_callback(lambda _: first_done.set())
        inside[0].wait(5)
        second = callers.submit(parallel_map, abs, [-2], executor=pool)
        assert first.result() + second.result() == [1, 2]
    assert all(b"_make_function" in payload for payload in payloads)
    assert cloudpickle.list_registry_pickle_by_value() == before


def test_global_settings_are_left_as_they_were(model, tmp_path):
    def work():
        model.fit().bootstrap(300, seed=1, workers=2).save(tmp_path / "a.nc")

    def settings():
        random = np.random.get_state()  # noqa: NPY002
        threads = [each["num_threads"] for each in threadpool_info()]
        return dict(os.environ), list(warnings.filters), np.geterr(), threads, repr(random)

    work()  # libraries that it imports set themselves up
    before = settings()
    work()
    assert settings() == before


WITHOUT_A_HOME = """
import os
from hicksian.inference import imports
before = dict(os.environ)
imports.pymc()
changed = {name for name, _ in before.items() ^ os.environ.items()}
print(imports.pytensor().config.floatX, *changed & {"PYTENSOR_FLAGS", "XDG_CACHE_HOME"})
"""


@pytest.mark.bayesian
@pytest.mark.long
def test_pymc_loads_when_the_home_folder_cannot_be_written_to(tmp_path):
    (tmp_path / "file").touch()  # not even root can make a folder inside a file
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("XDG", "PYTENSOR"))}
    environment |= {"HOME": str(tmp_path / "file"), "PYTENSOR_FLAGS": "floatX=float32"}
    environment["MPLCONFIGDIR"] = matplotlib.get_cachedir()  # else it lists the fonts again
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_A_HOME], capture_output=True, text=True, env=environment
    )
    assert done.stdout.split() == ["float32"], done.stderr


def test_loops_compile_when_numba_has_nowhere_to_cache(monkeypatch):
    from numba.core.caching import CacheImpl

    from hicksian.inference.running.compiling import compiler

    monkeypatch.setattr(CacheImpl, "_locator_classes", [])
    assert compiler()(lambda x: x + 1)(1) == 2


def test_threads_that_overlap_in_a_filter_do_not_silence_later_warnings():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first_in.set()
            assert second_in.wait(60)
        first_out.set()

    def second():
        assert first_in.wait(60)
        with warnings.catch_warnings():  # it saves the first one's filters, and puts them back
            second_in.set()
            assert first_out.wait(60)

    before = list(warnings.filters)
    parallel_map(lambda task: task(), [first, second], workers=2)
    assert warnings.filters == before
