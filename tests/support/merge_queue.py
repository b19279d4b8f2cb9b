"""Merged requests on a simulated cluster. An item is a number, and its result is its negative."""

import math
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np

import bacc
from bacc_common.errors import CrashError
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.merging import MergeQueue
from bacc_master.scheduler.requests import Request
from bacc_master.scheduler.simulated import Behaviour
from bacc_master.scheduler.spec import JobSpec
from tests.support.simulation import Simulation

BAD, CRASHES, HANGS = 10**6, 2 * 10**6, 3 * 10**6


def accelerator(worker, x):
    return math.inf if HANGS in x else 0.01 + 0.00005 * len(x)


class Served:
    """A queue, with a record of its calls. A call's error quotes all of its items."""

    def __init__(self, workers=1, seconds=accelerator, simulation=None, **spec):
        self.simulation = simulation or Simulation(workers, accelerator)
        self.cluster, self.seconds = self.simulation.cluster, seconds
        self.queue = MergeQueue(JobSpec(CostModel(), max_batch=32, rejoin=10, **spec), True)
        self.calls, self.broken = [], self.simulation.broken

    def send(self, at, *items, deadline=None, cancel=None):
        """A request so many seconds from now. An answer sets its `outcome` and `seconds`."""
        cluster, future = self.cluster, Future()
        sent = SimpleNamespace(items=items, outcome=None, seconds=math.inf)
        at += cluster.now()
        ends = at + (deadline or 600)
        request = Request({"": np.array(items)}, len(items), deadline, at, ends, ends, future)

        def answered(future):
            outcome, sent.seconds = future.result(), cluster.now() - at
            sent.outcome = outcome if isinstance(outcome, Exception) else [*outcome.values[""]]

        def arrive():
            try:
                cluster.enqueue(self.queue, Behaviour(self._outcome, self.time), request)
            except bacc.LimitError as error:
                future.set_result(error)

        def give_up():
            if not future.done():
                self.queue.cancel(request)
                cluster.step_soon()

        future.add_done_callback(answered)
        cluster.at(at, arrive)
        if cancel is not None:
            cluster.at(at + cancel, give_up)
        return sent

    def warm_up(self):
        for number, count in enumerate([1, 8, 2, 16, 4, 1, 8] * 3):
            for _ in range(count):
                self.send(2 * number, 1)
        self.cluster.settle()
        self.calls.clear()
        return self

    def sizes(self):
        return [len(items) for _, items in self.calls]

    def time(self, task):
        self.calls.append((task.worker, [*task.work.payload()[""]]))
        return self.seconds(task.worker, task.work.payload()[""])

    def _outcome(self, task):
        x = task.work.payload()[""]
        if task.worker in self.broken:
            return self.broken[task.worker]
        if CRASHES in x:
            return CrashError("the process ended")
        return bacc.FunctionError(f"cannot take {x.tolist()}") if BAD in x else {"": -x}


def are_right(requests):
    return all(own.outcome == [-item for item in own.items] for own in requests)
