"""Triton's load generator, which is also its C++ client. The Makefile unpacks it."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.commands import Services
from tests.support.serving import serving_master
from tests.support.waiting import metric

pytestmark = pytest.mark.clients

TOOL = Path(sys.prefix) / "perf_analyzer"
FUNCTIONS = """
import bacc

@bacc.function(max_batch=32, warmup=["hello"])
def count(texts):
    return [len(text.split()) for text in texts]

double = bacc.function(lambda x: 2 * x, max_batch=32)
"""


@pytest.fixture(scope="module")
def served(tmp_path_factory, models):
    folder = tmp_path_factory.mktemp("analysed")
    (file := folder / "served.py").write_text(FUNCTIONS)
    with Services(folder) as services:
        master = serving_master(services)
        services.workers(
            2, master, f"--function={file}", f"--function=forest={models['forest'].file}"
        )
        yield master


@pytest.mark.parametrize("protocol", ["http", "grpc"])
@pytest.mark.parametrize(
    "flags", ["forest -b 4", "count", "double --shape input:3 --async", "tanh --shape input:2,3"]
)
def test_it_measures_a_model(served, protocol, flags):
    def completed():
        labels = {"function": flags.split()[0], "outcome": "complete"}
        return metric(served.metrics_url, "bacc_jobs_total", **labels)

    port, before = served.http_port if protocol == "http" else served.port, completed()
    command = f"{TOOL}/bin/perf_analyzer -i {protocol} -u 127.0.0.1:{port} -m {flags}".split()
    command += ["--concurrency-range=8", "--measurement-interval=500", "--stability-percentage=999"]
    env = os.environ | {
        "LD_LIBRARY_PATH": f"{TOOL}/nvidia/cuda_runtime/lib",
        "no_proxy": "127.0.0.1",
    }
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    assert 0 < int(re.search(r"Request count: (\d+)", done.stdout)[1]) <= completed() - before
