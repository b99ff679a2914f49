import os
import warnings
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
from clusters import cluster
from households import households

import hicksian as hx

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def reference():
    folder = os.environ.get("HICKSIAN_REFERENCE_DATA")
    if not folder:
        pytest.skip("set HICKSIAN_REFERENCE_DATA to the folder of published data sets")
    return lambda name: pd.read_csv(Path(folder) / name)


@pytest.fixture(scope="session")
def groceries():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hx.DataWarning)
        return hx.datasets.groceries()


@pytest.fixture
def frame():
    return households()


@pytest.fixture
def model(frame):
    panel = hx.panel(frame, "household", "month")
    return hx.RandomSlopes(hx.share_formula(panel, "soda"), panel)


@pytest.fixture(scope="session")
def _cluster():
    with cluster() as started:
        yield started


@pytest.fixture
def client(_cluster):
    """As users make it: Dask's default while it is open, which is for one test only."""
    from distributed import Client

    with Client(_cluster) as opened:
        yield opened
