"""Jobs and merged requests side by side, while workers are killed, frozen, crashed and hung.

A round has each of those faults once, and SOAK_ROUNDS sets the number of rounds.
"""

import os
import random
import time

import numpy as np
import psutil
import pytest

import bacc
from benchmarks.services import frozen
from tests.soak.traffic import KINDS, SCHEMES, Traffic
from tests.support.commands import Services
from tests.support.faults import Fault, arm
from tests.support.serving import serving_master
from tests.support.waiting import eventually, gone, metric, samples

ROUNDS = int(os.environ.get("SOAK_ROUNDS", 4))
WORKERS = 8
FUNCTIONS = [
    f"--function={name}=tests.soak.functions:{name}" for name in ("reusing_xsinx", "double")
]
# Services keep freed memory, so their size follows the busiest moment so far. Only a long warm-up
# is sure to have had a busy one.
MOST_GROWTH = 1.1 if ROUNDS >= 30 else 1.5


class Cluster:
    """A master and its workers. No fault strikes the first worker, so a leak there adds up."""

    def __init__(self, services):
        self._services, self._draw = services, random.Random(0)
        self.master = serving_master(services)
        self._workers = services.workers(WORKERS, self.master, *FUNCTIONS)

    def suffer(self, rounds):
        """One fault at a time, each until the worker is back."""
        for fault in [Fault.CRASHES, Fault.KILLED, Fault.FROZEN, Fault.HANGS] * rounds:
            time.sleep(0.5)
            self._strike(self._draw.randrange(1, WORKERS), fault)

    def _strike(self, number, fault):
        worker = self._workers[number]
        children = psutil.Process(worker.pid).children()
        if fault is Fault.FROZEN:
            with frozen(worker.pid):
                time.sleep(self._draw.choice([0.3, 2, 6]))  # at times long enough to be dropped
            return
        if fault is Fault.KILLED:
            worker.kill()
            [self._workers[number]] = self._services.workers(1, self.master, *FUNCTIONS)
        else:
            arm(self._services.folder, worker.pid, fault)
        eventually(lambda: all(gone(child.pid) for child in children), 60)

    def usage(self):
        """Once all workers are idle: the master's and the first worker's memory and open files."""
        with bacc.Client(self.master.address) as client:
            eventually(lambda: [own.busy for own in client.status().workers] == [False] * WORKERS)
            result = client.compute("sin", np.arange(64.0), scheme="uncoded", deadline=20)
            assert len(result.responded) == WORKERS
        time.sleep(0.5)
        processes = [psutil.Process(own.pid) for own in (self.master, self._workers[0])]
        families = [[process, *process.children()] for process in processes]
        memory = [sum(process.memory_info().rss for process in own) for own in families]
        files = [sum(process.num_fds() for process in own) for own in families]
        return np.array(memory), np.array(files)


@pytest.mark.slow
@pytest.mark.timeout(180 + 60 * ROUNDS)
def test_every_answer_is_right_and_nothing_leaks(tmp_path):
    with Services(tmp_path) as services:
        cluster = Cluster(services)
        traffic, url = Traffic(cluster.master, tmp_path), cluster.master.metrics_url
        warm_up = 1 + ROUNDS // 6
        with traffic.flowing():
            cluster.suffer(warm_up)
        memory, files = cluster.usage()
        with traffic.flowing():
            cluster.suffer(ROUNDS - warm_up)

        assert traffic.checked.keys() == {*SCHEMES, *KINDS}
        items, calls = (
            metric(url, f"bacc_batch_size_{n}", function="double") for n in ("sum", "count")
        )
        assert items > calls, "no requests were merged"
        gauges = "bacc_jobs_in_flight", "bacc_buffered_bytes"
        eventually(
            lambda: {s.name for s in samples(url) if s.name in gauges and not s.value} == {*gauges}
        )
        # Idle streams and segments are closed after a few seconds.
        eventually(lambda: (cluster.usage()[1] <= files).all())
        assert (cluster.usage()[0] < MOST_GROWTH * memory).all()
