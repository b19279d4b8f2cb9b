"""Forecasts of job latency, from a function's measured times and a simulated cluster."""

import math
import random
import statistics
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bacc._planning.profiles import Profile
from bacc_common.batch.arrays import Array
from bacc_common.batch.comparing import worst_error
from bacc_common.batch.fields import Fields, rows_of
from bacc_common.batch.result import Result
from bacc_common.codes.options import Options
from bacc_common.errors import DeadlineError
from bacc_master.jobs.items import Items
from bacc_master.jobs.preparing import prepare
from bacc_master.jobs.replies import Decoder
from bacc_master.scheduler.costs import Cost, CostModel
from bacc_master.scheduler.presets import policy_for
from bacc_master.scheduler.simulated import Behaviour, SimulatedCluster
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Outcome, Task

_ROUND_TRIP = 0.001  # seconds of each task, on top of the function's
_SEND = 0.0002  # seconds of the master's time for each task
_LEARNING = 20  # jobs of auto that are not counted
_NO_END = 1e8


class Latency(NamedTuple):
    """The median and the 99th percentile of jobs' times, in seconds."""

    p50: float
    p99: float


@dataclass(frozen=True)
class Forecast:
    """The simulated latency and error of the scheme "auto", with or without a deadline."""

    deadline: float | None
    p50: float
    p99: float
    mean_error: float
    worst_error: float
    explanation: str


def time_function(call: Callable[[Array], Fields], x: Array, workers: int) -> Cost:
    """Fit a fixed and a per-item cost to the times of a small task and of a typical one."""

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
    """A simulated cluster that gets one job at a time, with slowdowns drawn from `profile`."""

    def __init__(self, workers: int, cost: Cost, profile: Profile) -> None:
        self._workers, self._cost, self._profile = workers, cost, profile
        self._jobs = min(max(3600 // workers, 100), 300)
        self._known: dict[Hashable, Latency] = {}

    def latency(self, count: int, options: Options, master_seconds: float) -> Latency:
        """Simulate a fixed scheme's latency on `count` items, plus `master_seconds` for coding."""
        # How replies are decoded makes no difference to when they come.
        scheme = "berrut" if options.scheme == "spline" else options.scheme
        if (key := (count, scheme, options.blocks, options.wait_for)) not in self._known:
            self._known[key] = self._waiting(count, options)
        return Latency(*(seconds + master_seconds for seconds in self._known[key]))

    def _waiting(self, count: int, options: Options) -> Latency:
        options = replace(options, arrange="none", deadline=_NO_END)
        data = prepare(blank := {"": np.zeros(count)}, self._workers, options)
        cluster, decoded = SimulatedCluster(self._workers, overhead=_SEND), list[Result]()
        behaviour = Behaviour(lambda task: rows_of(blank, slice(task.size)), self._timer())
        times = []

        async def decode_once(decoder: Decoder) -> Result:
            decoded[:] = decoded or [decoder()]
            return decoded[0]

        for _ in range(self._jobs):
            spec = JobSpec(CostModel(), arrived=cluster.now())
            policy = policy_for(data, spec, cluster.workers)
            cluster.complete(cluster.run(policy, behaviour, decode_once))
            times.append(cluster.now() - spec.arrived)
            cluster.settle()
        return Latency(*np.percentile(times, [50, 99]).tolist())

    def auto(self, x: Array, truth: Fields, options: Options) -> Forecast:
        """Simulate jobs of the scheme "auto", and summarise their latency and error.

        Results are looked up in `truth`, but late items are really filled in, and that time is
        counted.
        """
        cluster, model = SimulatedCluster(self._workers, overhead=_SEND), CostModel()
        items, ends = Items({"": x}, options), list[tuple[float, float, str]]()

        def outcome(task: Task) -> Outcome:
            return rows_of(truth, items.numbers(task.work.rows))

        async def timed(decoder: Decoder) -> Result:
            began = time.perf_counter()
            result = decoder()
            await cluster.sleep(time.perf_counter() - began)
            return result

        behaviour = Behaviour(outcome, self._timer())
        for _ in range(_LEARNING + self._jobs // (3 if options.deadline else 1)):
            spec = JobSpec(model, "", cluster.now(), _NO_END, items.row_bytes)
            policy = policy_for(items, spec, cluster.workers)
            try:
                result = cluster.complete(cluster.run(policy, behaviour, timed))
                error, explanation = worst_error(result.values, truth), result.explanation
            except DeadlineError as failure:
                error, explanation = math.inf, str(failure)
            ends.append((cluster.now() - spec.arrived, error, explanation))
            cluster.settle()
        times, errors, explanations = zip(*ends[_LEARNING:], strict=True)
        p50, p99 = np.percentile(times, [50, 99]).tolist()
        typical = explanations[np.argsort(errors, kind="stable")[len(errors) // 2]]
        return Forecast(options.deadline, p50, p99, float(np.mean(errors)), max(errors), typical)

    def _timer(self) -> Callable[[Task], float]:
        """Make a function that draws task times, with the same draws for every scheme."""
        draw, cost, profile = random.Random(0), self._cost, self._profile
        return lambda task: _ROUND_TRIP + cost.seconds(task.size) * profile.slowdown(draw.random())
