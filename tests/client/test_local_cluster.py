import os
import signal
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest

import bacc
from tests.support.waiting import eventually, gone

PARENT = """
import time, bacc
offset = 5
cluster = bacc.LocalCluster(2, functions={"f": lambda x: x + offset})
with bacc.Client(cluster.address) as client:
    value = client.compute("f", [1.0], scheme="uncoded").values[0]
print(value, cluster.master_pid, *cluster.worker_pids, flush=True)
for _ in range(1000):
    time.sleep(0.1)
"""


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_its_parent(ending):
    with subprocess.Popen(
        [sys.executable, "-c", PARENT],
        stdout=subprocess.PIPE,
        text=True,
    ) as parent:
        value, *pids = parent.stdout.readline().split()
        if sys.platform == "linux":
            os.kill(int(pids[-1]), signal.SIGSTOP)
        parent.send_signal(ending)
    assert (value, len(pids)) == ("6.0", 3)
    eventually(lambda: all(gone(int(pid)) for pid in pids))


def test_a_cluster_outlives_the_thread_that_made_it_but_not_close(monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
    monkeypatch.setenv("https_proxy", "http://127.0.0.1:9")
    monkeypatch.delenv("no_proxy", raising=False)
    made = []
    thread = threading.Thread(target=lambda: made.append(bacc.LocalCluster(2)))
    thread.start()
    thread.join()
    with made[0] as cluster, bacc.Client(cluster.address) as client:
        assert client.compute("square", np.full(4, 3.0), wait_for=2).values.tolist() == [9] * 4
    assert not any(map(psutil.pid_exists, [cluster.master_pid, *cluster.worker_pids]))


class CannotBeLoaded:
    def __call__(self, x):
        return x

    def __reduce__(self):
        return int, ("not a number",)


def test_a_failed_start_says_why_and_leaves_nothing():
    before = set(psutil.Process().children())
    with pytest.raises(bacc.BaccError, match="not a number"):
        bacc.LocalCluster(1, functions={"f": CannotBeLoaded()})
    assert set(psutil.Process().children()) == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"workers": 0}, "workers must be"),
        ({"delays": {4: 1.0}}, "no worker 4"),
        ({"delays": {0: -1}}, "delay must be"),
        ({"functions": {"f": 3}}, "not callable"),
        ({"functions": {'a"b': abs}}, "not a function name"),
        ({"functions": {"f": threading.Lock().acquire}}, "cannot hand"),
        ({"limits": {"jobs": 1}}, "unknown limit"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(bacc.InputError, match=cause):
        bacc.LocalCluster(**arguments)
