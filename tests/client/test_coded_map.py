import multiprocessing
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch

import bacc
from tests.support.engines import check_engine

X = np.linspace(-1, 1, 40)
ISOLATED = [
    "unshare",
    "--net",
    "--map-root-user",
    "sh",
    "-c",
    'ip link set lo up && exec "$@"',
    "-",
]


def test_a_process_pool():
    with ProcessPoolExecutor(4, multiprocessing.get_context("spawn")) as pool:
        check_engine(pool)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["ray", "dask"])
def test_real_engines(engine):
    """They look for outside addresses as they start, so they get a network with loopback alone."""
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"]).returncode:
        pytest.skip("needs a network namespace")
    command = [*ISOLATED, sys.executable, "-m", "tests.support.engines", engine]
    done = subprocess.run(command, capture_output=True, text=True, timeout=170)
    assert done.returncode == 0, done.stderr[-3000:]


def test_queued_tasks_are_cancelled_and_a_deadline_holds():
    gate, calls = threading.Event(), []

    def stuck_after_two(share):
        calls.append(share)
        assert len(calls) <= 2 or gate.wait(30)
        return share

    with ThreadPoolExecutor(1) as pool:
        result = bacc.coded_map(
            stuck_after_two, X, executor=pool, workers=8, scheme="berrut", deadline=0.3
        )
        gate.set()
    assert (result.stop_reason, result.responded, len(calls)) == ("deadline", (0, 1), 3)


def test_bad_executors():
    with pytest.raises(bacc.InputError, match="executor must be"):
        bacc.coded_map(np.sin, X, executor=4, workers=4)
    with pytest.raises(bacc.InputError, match=r"ray\.init"):
        bacc.coded_map(np.sin, X, executor="ray", workers=4)
    pool = ThreadPoolExecutor(1)
    pool.shutdown()
    with pytest.raises(bacc.UnavailableError, match="takes no work"):
        bacc.coded_map(np.sin, X, executor=pool, workers=4)


def test_a_model_stays_in_evaluation_mode_until_its_last_thread_is_done():
    tickets, all_inside = iter(range(3)), threading.Barrier(3, timeout=30)

    class Model(torch.nn.Module):
        def forward(self, x):
            all_inside.wait()
            time.sleep(0.05 * next(tickets))
            return x + self.training

    model = Model()
    with ThreadPoolExecutor(3) as pool:
        result = bacc.coded_map(model, X, executor=pool, workers=3, scheme="uncoded")
    np.testing.assert_array_equal(result.values, X)
    assert model.training


def test_replies_that_came_while_submitting_count_at_the_deadline():
    class Inline(Executor):
        def submit(self, task, *arguments):
            time.sleep(0.02)
            future = Future()
            future.set_result(task(*arguments))
            return future

    assert (
        len(
            bacc.coded_map(
                np.sin, X, executor=Inline(), workers=12, scheme="berrut", deadline=0.2
            ).responded
        )
        == 12
    )
