import gc
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from functools import partial

# Before NumPy loads. Spinning BLAS threads would take the cores of the processes under test.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
import pytest
from hypothesis import settings

import bacc
from tests.support import functions

settings.register_profile("quick", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("quick")

# A background job ignores SIGINT, and so would every process that a test starts.
signal.signal(signal.SIGINT, signal.default_int_handler)

for name in [name for name in os.environ if name.startswith("BACC_") and "IMAGE" not in name]:
    if name != "BACC_SHARED_MEMORY":
        del os.environ[name]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def cluster():
    """Six healthy workers. Tests must leave them so."""
    with bacc.LocalCluster(6, functions=functions.ALL) as started:
        yield started


@pytest.fixture
def client(cluster):
    with bacc.Client(cluster.address) as connected:
        yield connected


@pytest.fixture(params=["cluster", "simulate", "threads"])
def run(request, client):
    """Runs one of the shared functions, by name, on six workers."""
    if request.param == "cluster":
        yield client.compute
        return
    with ThreadPoolExecutor(6) as pool:
        call = (
            bacc.simulate if request.param == "simulate" else partial(bacc.coded_map, executor=pool)
        )
        yield lambda name, x, **options: call(functions.ALL[name], x, workers=6, **options)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks all that the tests have imported
