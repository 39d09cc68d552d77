import gc
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
from distributed import Client, LocalCluster
from hypothesis import settings
from simulate import sine_data

import pmme

matplotlib.use("agg")
settings.register_profile("quick", max_examples=30, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """The libraries' objects last all through, so the collector need not go over them again."""
    gc.freeze()
    gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def find_map():
    """Run `pm.find_MAP` without a compiler, from 0 rather than from pmme's own mode."""

    def run(model):
        start = {"coefficients": np.zeros(len(model.coords["coefficient"]))}
        # PyMC 6 is about to change what it returns by default.
        with pytensor.config.change_flags(mode="FAST_COMPILE"), warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return pm.find_MAP(start, model=model, progressbar=False)

    return run


@pytest.fixture(scope="session")
def table():
    return sine_data(600)


@pytest.fixture(scope="session")
def regression(table):
    return pmme.RegressionModel("w", "y", data=table, error=0.08, support=(0, 1))


@pytest.fixture(scope="session")
def density(table):
    return pmme.DensityModel("w", data=table, error=0.08, support=(0, 1))


@pytest.fixture(scope="session")
def regression_fit(regression):
    return regression.fit()


@pytest.fixture(scope="session")
def density_fit(density):
    return density.fit()


# Idle workers take a tenth of a core, so they do not outlive the tests that use them.
@pytest.fixture(scope="module")
def cluster():
    # Left to itself, the scheduler's status page would listen on every interface.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, scheduler_kwargs={"dashboard": False}, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client
