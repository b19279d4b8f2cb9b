"""A cell on the simulated engine: the real loop, policies and placement, and a virtual clock."""

import heapq
import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.errors import DeadlineError
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.planner import Planner
from bacc_common.job.auto.running import AutoRun
from bacc_common.job.auto.workers import WorkerRecord
from bacc_common.job.coded import CodedJob
from bacc_common.job.inputs import Inputs
from bacc_common.job.loop import drive
from bacc_common.job.options import Options
from bacc_common.job.simulated_cluster import JobEngine, SimulatedCluster
from bacc_common.job.tasks import Task
from bacc_master.workers.registry import place
from benchmarks.tails.cells import GIVE_UP, STALL, WARM_UP, Cell, Settings
from benchmarks.tails.work_queue import WorkQueue

_SENDING = 0.03  # of a unit, for a task to every worker, as on the emulated clusters
_TICK = 0.005


def latencies(cell: Cell, settings: Settings, jobs: int) -> Array:
    """Infinite for a job that was given up."""
    run = _queue if "tasks" in settings else _Master(cell, settings).run
    return np.array(run(cell, settings, WARM_UP + jobs)[WARM_UP:])


@dataclass(eq=False)
class _Worker:
    """What the master's placement knows."""

    number: int
    record: WorkerRecord
    lateness: float = 0.0

    @property
    def busy(self) -> bool:
        return self.record.busy


class _Master:
    def __init__(self, cell: Cell, settings: Settings) -> None:
        self.cell, self.draw, self.rested = cell, random.Random(1), 0.0
        tick = _TICK if cell.workers < 100 else 4 * _TICK  # or a run would take a quarter hour
        self.cluster = SimulatedCluster(cell.workers, _SENDING / cell.workers, tick)
        self.workers = [_Worker(*entry) for entry in enumerate(self.cluster.records)]
        self.planner, self.x = Planner(), np.zeros(cell.items)
        self.options = Options.of(settings)
        if self.options.scheme != "auto":
            self.options = replace(self.options, deadline=GIVE_UP, arrange="none")
            self.inputs = Inputs(self.x, cell.workers, self.options)

    def run(self, cell: Cell, settings: Settings, jobs: int) -> list[float]:
        times, cluster = [math.inf] * jobs, self.cluster

        async def job(number: int) -> None:
            began = cluster.now
            if await (self._auto() if self.options.scheme == "auto" else self._fixed()):
                times[number] = cluster.now - began

        async def client() -> None:
            for number, gap in enumerate(cell.gaps(jobs) if cell.loaded else [0.0] * jobs):
                cluster.spawn(job(number)) if cell.loaded else await job(number)
                await cluster.sleep(gap or max(self.rested - cluster.now, 0) + _TICK)

        cluster.spawn(client())
        cluster.run()
        return times

    def _engine(self, size_of: Callable[[Task], int], places: list[int] | None = None) -> JobEngine:
        def seconds(task: Task) -> float | None:
            if task.worker in self.cell.frozen:
                return None
            time = self.cell.time(size_of(task), self.draw)
            if self.cell.trouble == "rested" and time > STALL:
                self.rested = self.cluster.now + time + 1
            return time

        return JobEngine(self.cluster, lambda task: self.x[: size_of(task)], seconds, places)

    async def _auto(self) -> bool:
        slots = [record.slots[0] for record in self.cluster.records]
        setup = self.planner.set_up("f", Items(self.x), slots, self.options, timeout=GIVE_UP)
        job = setup.build()
        run = AutoRun(setup, job, self._engine(job.plan.size_of), self.cluster.now)
        try:
            return bool((await run.result()).exact.all())
        except DeadlineError:
            return False
        finally:
            self.cluster.spawn(run.see_out())

    async def _fixed(self) -> bool:
        async def undecoded() -> Any:
            return job.progress.reason != "deadline"

        job = CodedJob(self.inputs, self.options)
        placed: Any = place(self.workers, job.scheme.expendable)
        engine = self._engine(
            lambda task: self.inputs.size_of(task.work), [w.number for w in placed]
        )
        answered = await drive(job, engine, decode=undecoded)
        for task in job.progress.started:
            worker = placed[task.worker]
            worker.lateness = 0.8 * worker.lateness + 0.2 * (task not in job.progress.replied)
        return bool(answered)


def new_queue(cell: Cell, settings: Settings, unit: float = 1.0) -> tuple[WorkQueue, float]:
    """The queue, and the time after which its tasks are backed up."""
    usual = unit * cell.usual(settings["tasks"])
    return WorkQueue(deque(range(cell.workers)), 2 * usual), settings["backup_after"] * usual


def _queue(cell: Cell, settings: Settings, jobs: int) -> list[float]:
    (queue, backup_after), draw = new_queue(cell, settings), random.Random(1)
    arrivals = deque(np.cumsum(cell.gaps(jobs)).tolist() if cell.loaded else [0.0])
    began, times, ends = [], [math.inf] * jobs, []
    now = sent = 0.0
    while arrivals or queue.waiting or ends:
        now = max(
            now,
            min(
                arrivals[0] if arrivals else math.inf, ends[0][0] if ends else math.inf, queue.due()
            ),
        )
        if arrivals and arrivals[0] <= now:
            queue.submit(len(began), cell.items, settings["tasks"], backup_after)
            began.append(arrivals.popleft())
        while ends and ends[0][0] <= now:
            _, worker, piece = heapq.heappop(ends)
            if queue.finish(worker, piece):
                times[piece.job] = now - began[piece.job]
                if not cell.loaded and len(began) < jobs:
                    rested = max([now, *(end for end, *_ in ends if cell.trouble == "rested")])
                    arrivals.append(rested + _TICK)
        for worker, piece in queue.assign(now):
            sent = max(sent, now) + _SENDING / cell.workers
            if worker not in cell.frozen:
                end = sent + cell.time(piece.stop - piece.start, draw)
                heapq.heappush(ends, (end, worker, piece))
    return times
