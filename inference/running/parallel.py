"""The one place where work is spread: over threads, over processes, or over a Dask cluster.

Every task runs with one BLAS thread and spreads nothing further. That avoids oversubscription,
and fixes the order of every sum, so that numbers do not depend on where a task ran.
"""

import os
import pickle
import secrets
import site
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, lru_cache, partial
from itertools import islice
from queue import SimpleQueue
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from ...data.errors import HicksianError, OptionError, require_count
from ...data.warning import keeping_warning_filters
from .progress import Progress

Item = TypeVar("Item")
Output = TypeVar("Output")
Executor = Any
"""A ``dask.distributed.Client``, a ``concurrent.futures.Executor``, or None for this machine."""

_in_task = ContextVar("in_task", default=False)
_PACKING = threading.RLock()
"""cloudpickle has one list of modules to send by value, for all threads."""


def available_cores() -> int:
    if _in_task.get():
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def inside_a_task() -> bool:
    return _in_task.get()


class _OneBlasThread:
    """The limit is the whole process's, so it lasts until the last thread that needs it is done."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._limit = _native_threads().limit(limits=1, user_api="blas")
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._limit.restore_original_limits()


@cache
def _native_threads() -> ThreadpoolController:
    return ThreadpoolController()


one_blas_thread = _OneBlasThread()


def _run(function: Callable[[Item], Output], item: Item) -> Output:
    token = _in_task.set(True)
    try:
        with one_blas_thread():
            return function(item)
    finally:
        _in_task.reset(token)


@lru_cache(maxsize=1)
def _unpacked(payload: bytes) -> Callable[[Item], Output]:
    return pickle.loads(payload)


def _run_packed(payload: bytes, item: object) -> Any:
    try:
        return _run(_unpacked(payload), item)
    except Exception as error:
        if _can_travel(error):
            raise
        message = f"A task raised {type(error).__name__}: {error}"
    # Sent as it is, or as this one's cause, it would break the pool and pass for a worker's death.
    raise HicksianError(message)


def _can_travel(error: Exception) -> bool:
    import cloudpickle

    try:
        pickle.loads(cloudpickle.dumps(error))
    except Exception:  # the user's class may fail in any way
        return False
    return True


def _pack(function: Callable[[Item], Output]) -> bytes:
    """By value, so that workers run the user's code as it is now: in a notebook, or in a module
    that was edited and reloaded, or that they could not import."""
    import cloudpickle

    installed = (sys.prefix, sys.base_prefix, site.getusersitepackages())
    own = [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in ("hicksian", "__main__")
        and isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str)
        and module.__name__ == name
        and not file.startswith(installed)
        and "-packages" not in file
    ]
    with _PACKING, ExitStack() as undo:
        registered = cloudpickle.list_registry_pickle_by_value()
        for module in own:
            if module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(function)
        except (TypeError, pickle.PicklingError) as error:
            message = f"This work cannot be sent to other processes ({error}). Use workers=1."
            raise OptionError(message) from error


def as_finished(
    function: Callable[[Item], Output],
    items: Iterable[Item],
    workers: int | None = None,
    executor: Executor = None,
    *,
    processes: bool = False,
    label: str | None = None,
) -> Generator[tuple[int, Output], None, None]:
    """Yield each item's position and output as it is done. Closing this cancels the rest.

    Without an ``executor`` it uses ``workers`` of this machine's cores, by default all: threads,
    which suit work inside NumPy or Numba, or else ``processes``. A ``label`` asks for a bar.
    """
    if workers is not None:
        require_count("workers", workers)
        if executor is not None:
            raise OptionError("Give workers= or executor=, not both.")
    items = list(items)
    workers = min(workers or available_cores(), len(items))
    if executor is not None:
        outputs = _on_executor(function, items, executor)
    elif workers <= 1:
        outputs = ((position, _run(function, item)) for position, item in enumerate(items))
    elif processes:
        outputs = _on_processes(function, items, workers)
    else:
        outputs = _on_threads(function, items, workers)
    with closing(outputs), Progress(None if inside_a_task() else label, len(items)) as progress:
        for output in outputs:
            yield output
            progress.advance()


def parallel_map(
    function: Callable[[Item], Output],
    items: Iterable[Item],
    workers: int | None = None,
    executor: Executor = None,
    *,
    processes: bool = False,
    label: str | None = None,
) -> list[Output]:
    """``[function(item) for item in items]``, with the options of ``as_finished``."""
    done = dict(as_finished(function, items, workers, executor, processes=processes, label=label))
    return [done[position] for position in range(len(done))]


def _windowed(
    submit: Callable[[Item], futures.Future[Output]], items: list[Item], window: int
) -> Generator[tuple[int, Output], None, None]:
    """Keep only a window of tasks in flight, so that a long run can stop at once."""
    waiting = enumerate(items)
    running: dict[int, futures.Future[Output]] = {}
    finished: SimpleQueue[int] = SimpleQueue()
    try:
        while True:
            for position, item in islice(waiting, window - len(running)):
                running[position] = submit(item)
                running[position].add_done_callback(partial(_announce, finished, position))
            if not running:
                return
            position = finished.get()
            yield position, running.pop(position).result()
    except futures.BrokenExecutor as error:
        raise HicksianError(
            "A worker process died, as happens when memory runs out or compiled code crashes. "
            "Try fewer workers; workers=1 shows where it stops."
        ) from error
    finally:
        for future in running.values():
            future.cancel()


def _announce(finished: SimpleQueue[int], position: int, future: object) -> None:
    finished.put(position)


def _on_threads(
    function: Callable[[Item], Output], items: list[Item], workers: int
) -> Generator[tuple[int, Output], None, None]:
    with keeping_warning_filters(), one_blas_thread(), futures.ThreadPoolExecutor(workers) as pool:
        yield from _windowed(
            lambda item: pool.submit(copy_context().run, _run, function, item),
            items,
            8 * workers,
        )


def _on_processes(
    function: Callable[[Item], Output], items: list[Item], workers: int
) -> Generator[tuple[int, Output], None, None]:
    payload = _pack(function)
    with _worker_processes(workers) as pool:
        yield from _windowed(
            lambda item: pool.submit(_run_packed, payload, item), items, 2 * workers
        )


class _WorkerProcesses:
    """Lends a pool to one job at a time, and keeps the last, since starting one takes seconds.

    The pools are our own. loky's reusable one is joblib's too, and so scikit-learn's: to borrow
    it would break their next call, and theirs would stop ours.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: dict[int, tuple[int, Any]] = {}
        """By process, since a fork cannot use its parent's pool: the size and the pool."""

    @contextmanager
    def __call__(self, workers: int) -> Iterator[futures.Executor]:
        # Unlike multiprocessing, loky starts processes without running the user's script again.
        from joblib.externals.loky import ProcessPoolExecutor

        process = os.getpid()
        with self._lock:
            size, pool = self._idle.pop(process, (0, None))
        if size != workers or _is_broken(pool):
            if pool is not None:
                pool.shutdown(wait=False)
            pool = ProcessPoolExecutor(
                workers, timeout=60, initializer=_follow, initargs=(process,)
            )
        try:
            yield pool
        finally:
            with self._lock:
                _, kept = self._idle.setdefault(process, (workers, pool))
            if kept is not pool:
                pool.shutdown(wait=False)


_worker_processes = _WorkerProcesses()


def _is_broken(pool: Any) -> bool:
    try:
        pool.submit(int)
    except RuntimeError:  # a worker died, during the last job or since
        return True
    return False


def _follow(parent: int) -> None:
    """End this worker when its parent is killed, which otherwise leaves it waiting for ever."""

    def watch() -> None:
        while os.getppid() == parent:
            threading.Event().wait(1)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _on_executor(
    function: Callable[[Item], Output], items: list[Item], executor: Executor
) -> Generator[tuple[int, Output], None, None]:
    if isinstance(executor, futures.Executor):
        payload = _pack(function)
        window = 256
        options: dict[str, bool] = {}
    elif hasattr(executor, "scheduler_info") and hasattr(executor, "submit"):
        # A task, not scattered data: the scheduler can then make it again if its worker is lost.
        payload = executor.submit(bytes, _pack(function), key=f"hicksian-{secrets.token_hex(8)}")
        window = max(64, 4 * sum(executor.nthreads().values()))
        options = {"pure": False}
    else:
        raise OptionError(
            f"executor must be a Dask client, not {executor!r}. For cores, use workers=."
        )
    with keeping_warning_filters():  # its workers may be threads of this process
        yield from _windowed(
            lambda item: executor.submit(_run_packed, payload, item, **options), items, window
        )


def slices(length: int, size: int) -> list[slice]:
    """Cut ``range(length)`` into pieces of ``size``."""
    size = max(size, 1)
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]
