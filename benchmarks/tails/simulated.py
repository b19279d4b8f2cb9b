"""Run a cell on the simulated cluster: the real dispatcher and policies, and a virtual clock."""

import heapq
import math
import random
from collections import deque
from dataclasses import replace

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import DeadlineError, LimitError
from bacc_master.jobs.preparing import prepare
from bacc_master.jobs.replies import Decoder
from bacc_master.scheduler.costs import CostModel
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Task
from benchmarks.tails.cells import GIVE_UP, WARM_UP, Cell, Settings
from benchmarks.tails.work_queue import WorkQueue

_SENDING = 0.03  # seconds, for a task to every worker, as on the emulated clusters
_TICK = 0.005


def latencies(cell: Cell, settings: Settings, jobs: int) -> Array:
    """Infinite for a job that was refused or given up."""
    run = _queue if "tasks" in settings else _ours
    return np.array(run(cell, settings, WARM_UP + jobs)[WARM_UP:])


def _ours(cell: Cell, settings: Settings, jobs: int) -> list[float]:
    cluster = SimulatedCluster(cell.workers, overhead=_SENDING / cell.workers, tick=_TICK)
    options, x, model = Options.of(settings), np.zeros(cell.items), CostModel()
    if options.scheme != "auto":
        options = replace(options, deadline=GIVE_UP, arrange="none")
    data, draw = prepare({"": x}, cell.workers, options), random.Random(1)
    times, decoded = [math.inf] * jobs, []

    def seconds(task: Task) -> float:
        return cell.time(task.size, draw)

    async def decode_once(decoder: Decoder) -> Result:
        """Only times are of interest here."""
        decoded[:] = decoded or [decoder()]
        return decoded[0]

    async def job(number: int) -> None:
        spec = JobSpec(model, arrived=cluster.now(), timeout=GIVE_UP)
        policy = policy_for(data, spec, cluster.workers, shared=True)
        try:
            await cluster.run(policy, Behaviour(lambda t: {"": x[: t.size]}, seconds), decode_once)
        except (DeadlineError, LimitError):
            return
        if policy.job.stop_reason != "deadline":
            times[number] = cluster.now() - spec.arrived

    async def client() -> None:
        for number, gap in enumerate(cell.gaps(jobs) if cell.loaded else [0.0] * jobs):
            cluster.spawn(job(number)) if cell.loaded else await job(number)
            await cluster.sleep(gap or _TICK)

    cluster.spawn(client())
    cluster.settle()
    return times


def new_queue(cell: Cell, settings: Settings) -> tuple[WorkQueue, float]:
    """The queue, and the time after which its tasks are backed up."""
    usual = cell.usual(settings["tasks"])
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
                    arrivals.append(now + _TICK)
        for worker, piece in queue.assign(now):
            sent = max(sent, now) + _SENDING / cell.workers
            end = sent + cell.time(piece.stop - piece.start, draw)
            heapq.heappush(ends, (end, worker, piece))
    return times
