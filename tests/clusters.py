"""A real Dask cluster of two processes, on loopback only."""

import logging
import os
from contextlib import contextmanager
from pathlib import Path

# Worker processes import the tests' helper modules by name.
os.environ["PYTHONPATH"] = str(Path(__file__).parent)


@contextmanager
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as local:
        yield local
