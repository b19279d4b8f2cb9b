"""How long jobs would take, from a function's own times and the simulated engine."""

import math
import random
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.data.batch import Batch, each, worst_error
from bacc_common.errors import BaccError, DeadlineError
from bacc_common.job.auto.costs import Cost
from bacc_common.job.auto.items import Items
from bacc_common.job.auto.planner import Planner
from bacc_common.job.auto.running import AutoRun
from bacc_common.job.coded import CodedJob
from bacc_common.job.inputs import Inputs
from bacc_common.job.loop import drive
from bacc_common.job.options import Options
from bacc_common.job.profiles import Profile
from bacc_common.job.result import AUTO, Result
from bacc_common.job.simulated_cluster import JobEngine, SimulatedCluster
from bacc_common.job.tasks import Outcome, Task

_ROUND_TRIP = 0.001  # seconds of each task, on top of the function's
_SEND = 0.0002  # seconds of the master's time for each task
_LEARNING = 20  # jobs of auto that are not counted
_NO_END = 1e8


class Latency(NamedTuple):
    p50: float
    p99: float


@dataclass(frozen=True)
class Forecast:
    """What auto would do."""

    deadline: float | None
    p50: float
    p99: float
    mean_error: float
    worst_error: float
    explanation: str


def time_function(call: Callable[[Array], Batch], x: Array, workers: int) -> Cost:
    """The line through the times of a small task and of one that a worker would get."""

    def seconds(items: int) -> float:
        times: list[float] = []
        while len(times) < 3 or (len(times) < 15 and sum(times) < 0.1):
            began = time.perf_counter()
            call(x[:items])
            times.append(time.perf_counter() - began)
        return statistics.median(times)

    large = min(max(math.ceil(1.5 * len(x) / workers), 4), len(x))
    small = min(max(large // 8, 2), large)
    longer = seconds(large)
    slope = (longer - seconds(small)) / (large - small) if small < large else math.inf
    per_item = min(max(slope, 0.0), longer / large)
    return Cost(longer - per_item * large, per_item, large)


class ClusterModel:
    """Jobs come one at a time, to idle workers whose tasks are slowed by draws from `profile`."""

    def __init__(self, workers: int, cost: Cost, profile: Profile) -> None:
        self._workers, self._cost, self._profile = workers, cost, profile
        self._jobs = min(max(3600 // workers, 100), 300)

    def latency(self, count: int, options: Options, master_seconds: float) -> Latency:
        """Of a fixed scheme on `count` items, whose arithmetic takes `master_seconds`."""
        options = replace(options, arrange="none", deadline=_NO_END)
        inputs = Inputs(blank := np.zeros(count), self._workers, options)
        cluster, draw, times = SimulatedCluster(self._workers, _SEND), random.Random(0), []

        async def undecoded() -> Any:
            return None

        async def job() -> None:
            engine = JobEngine(
                cluster,
                lambda task: blank[: inputs.size_of(task.work)],
                lambda task: self._seconds(inputs.size_of(task.work), draw),
            )
            await drive(CodedJob(inputs, options), engine, decode=undecoded)
            times.append(engine.now() + master_seconds)

        for _ in range(self._jobs):
            cluster.spawn(job())
            cluster.run()
        return Latency(*np.percentile(times, [50, 99]).tolist())

    def auto(
        self, call: Callable[[Array], Batch], x: Array, truth: Batch, options: Options, affine: bool
    ) -> Forecast:
        """Raw items are looked up in `truth`. Arranging and decoding take the time that they do."""
        cluster, draw, planner = SimulatedCluster(self._workers, _SEND), random.Random(0), Planner()
        slots = [record.slots[0] for record in cluster.records]
        ends: list[tuple[float, float, str]] = []

        async def timed(work: Callable[[], Any]) -> Any:
            began = time.perf_counter()
            made = work()
            await cluster.sleep(time.perf_counter() - began)
            return made

        async def one_job() -> None:
            def outcome(task: Task) -> Outcome:
                if not task.work.shares:
                    return each(lambda array: array[job.items.numbers(task.work.items)], truth)
                try:
                    return call(job.payload(task.work))
                except BaccError as error:
                    return error

            setup = planner.set_up(AUTO, Items(x), slots, options, affine=affine, timeout=_NO_END)
            engine = JobEngine(cluster, outcome, lambda t: self._seconds(job.plan.size_of(t), draw))
            job = await timed(setup.build)
            run = AutoRun(setup, job, engine, engine.began)
            try:
                result: Result = await run.result(lambda: timed(job.result))
                ends.append((engine.now(), worst_error(result.values, truth), result.explanation))
            except DeadlineError as error:
                ends.append((engine.now(), math.inf, str(error)))
            await run.see_out()

        for _ in range(_LEARNING + self._jobs // (3 if options.deadline else 1)):
            cluster.spawn(one_job())
            cluster.run()
        times, errors, explanations = zip(*ends[_LEARNING:], strict=True)
        p50, p99 = np.percentile(times, [50, 99]).tolist()
        typical = explanations[np.argsort(errors, kind="stable")[len(errors) // 2]]
        return Forecast(options.deadline, p50, p99, float(np.mean(errors)), max(errors), typical)

    def _seconds(self, items: int, draw: random.Random) -> float:
        return _ROUND_TRIP + self._cost.seconds(items) * self._profile.slowdown(draw.random())
