"""Running an automatic job on workers that it shares with others, and learning from it."""

import math
import statistics
from collections.abc import Awaitable, Callable, Iterable
from typing import Protocol

from bacc_common.errors import BaccError, DeadlineError
from bacc_common.job import runs
from bacc_common.job.auto.job import AutoJob
from bacc_common.job.auto.planner import Setup
from bacc_common.job.auto.workers import Place
from bacc_common.job.loop import Engine, drive
from bacc_common.job.result import Result
from bacc_common.job.tasks import Event, Notice, Task

_LINGER = 3  # times a task's usual duration
# All in seconds.
_LEAST_LINGER = 0.1
_BUSY_NOTICE = 0.05  # in which a worker says that it is still at work on a cancelled task


class SharedEngine(Engine, Protocol):
    def wake(self) -> None:
        """Have `outcomes` return now."""


class AutoRun:
    """The job's engine, in front of the real one. It `began` then on the workers' clock.

    A task that is no longer needed is not cancelled at once. No function can be interrupted, so
    letting it end shows both when its worker is free and how long stragglers really take.
    """

    def __init__(
        self, setup: Setup, job: AutoJob, engine: SharedEngine, began: float = 0.0
    ) -> None:
        self.job, self._setup, self._engine, self._began = job, setup, engine, began
        self._place = Place(setup.line, setup.slots, engine.wake)
        self._running: dict[Task, float] = {}
        """With the times at which they were started. It includes those that are not needed."""
        self._unneeded: set[Task] = set()
        self._paces: dict[Task, float] = {}
        self._ended: dict[Task, float] = {}
        """With the seconds that they took, until those have been learned from."""
        self._scale = 1.0
        job.scheduler.outlook = lambda now: self._place.outlook(began + now, setup.record.failing)

    async def result(
        self,
        decode: Callable[[], Awaitable[Result]] | None = None,
        interim: Callable[[Result], Awaitable[None]] | None = None,
    ) -> Result:
        """Afterwards, call `abandon` or await `see_out`."""
        job, setup = self.job, self._setup

        async def timed() -> Result:
            began, before = self.now(), job.progress.decoded
            self._place.await_slots(())
            result = await decode() if decode else job.result()
            if job.progress.decoded != before and job.progress.reason != "deadline":
                setup.record.add_decoding(setup.approach.scheme, job.plan.count, self.now() - began)
            return result

        error = None
        try:
            result = await drive(job, self, decode=timed, interim=interim)
            setup.record.result_bytes = job.result_bytes / job.plan.count
            known = result.error_estimate < math.inf
            error = result.error_estimate if known else math.sqrt(1 - result.exact.mean())
            return result
        except DeadlineError:
            error = 1.0
            raise
        finally:
            self._place.leave()
            self._learn_cost()
            if setup.contest and error is not None:
                setup.contest.add(setup.approach, error)

    @property
    def is_over(self) -> bool:
        return not self._running

    async def see_out(self) -> None:
        """Wait a while for the tasks that are left, and then cancel them."""
        cancelled: dict[Task, float] = {}
        try:
            while self._running or cancelled:
                limits = {task: self._limit(task) for task in self._running}
                await self._events(min([*limits.values(), *cancelled.values()]))
                for task in [task for task in self._running if limits[task] <= self.now()]:
                    self._engine.cancel(task)
                    del self._running[task]
                    self._ended[task], cancelled[task] = math.inf, self.now() + _BUSY_NOTICE
                for task in [task for task, until in cancelled.items() if until <= self.now()]:
                    del cancelled[task]
                    self._release(task)
                self._learn_slowdowns()
        finally:
            self.abandon()
            for task in cancelled:
                self._release(task)

    def abandon(self) -> None:
        """Cancel the tasks that are left. Those that are late count as never ending."""
        self._place.leave()
        cost = self._setup.record.costs.cost
        while self._running:
            task, started = self._running.popitem()
            self._engine.cancel(task)
            self._release(task)
            if self.job.progress.reason and self.now() - started > cost.late * self._usual(task):
                self._ended[task] = math.inf
        self._learn_slowdowns()

    def now(self) -> float:
        return self._engine.now()

    def start(self, task: Task) -> None:
        slot, cost, now = self._setup.slots[task.worker], self.job.plan.cost, self.now()
        self._running[task], self._paces[task] = now, slot.worker.pace
        seconds = cost.seconds(self.job.plan.size_of(task)) if cost.largest else 0.0
        slot.due = self._began + now + seconds * (slot.worker.pace if slot.is_ready else 1.0)
        self._engine.start(task)

    def cancel(self, task: Task) -> None:
        self._unneeded.add(task)

    async def outcomes(self, until: float) -> Iterable[Event]:
        self._place.await_slots(self.job.progress.awaited)
        return [event for event in await self._events(until) if event[0] not in self._unneeded]

    async def _events(self, until: float) -> list[Event]:
        events = list(await self._engine.outcomes(until))
        for task, outcome in events:
            if not isinstance(outcome, Notice):
                started, worker = self._running.pop(task), self._setup.slots[task.worker].worker
                if isinstance(outcome, BaccError):
                    self._setup.record.failing.add(worker)
                elif outcome is not None:
                    self._setup.record.failing.discard(worker)
                    self._ended[task] = self.now() - started
                self._release(task)
        return events

    def _release(self, task: Task) -> None:
        self._place.release(self._setup.slots[task.worker])

    def _usual(self, task: Task) -> float:
        """Its seconds in this job, on a worker of the usual pace."""
        cost = self._setup.record.costs.cost
        return cost.seconds(self.job.plan.size_of(task)) * self._scale if cost.largest else math.inf

    def _limit(self, task: Task) -> float:
        pace = self._paces[task] if self._paces[task] < math.inf else _LINGER
        usual = self._usual(task) * max(pace, 1.0)
        return self._running[task] + max(_LINGER * usual if usual < math.inf else 0, _LEAST_LINGER)

    def _learn_cost(self) -> None:
        plan, progress, costs = self.job.plan, self.job.progress, self._setup.record.costs
        timings = {
            task: (plan.size_of(task), seconds / self._paces[task])
            for task, seconds in self._ended.items()
            if self._paces[task] < math.inf and not task.work.audit
        }
        # Dividing by a pace that has just changed would mislead.
        timings = {t: timing for t, timing in timings.items() if self._paces[t] == 1} or timings
        if not timings and progress.reason == "deadline" and self._running:
            # Nothing came in time. Tasks must get smaller, or no job will ever learn more.
            task, started = min(self._running.items(), key=lambda entry: entry[1])
            if task in progress.executing and not task.work.audit:
                costs.start_over(plan.size_of(task), 4 * (self.now() - started))
            return
        overtaken = progress.reason == "complete" and any(
            runs.size(plan.items_of(task)) for task in progress.executing
        )
        costs.add_job(timings.values(), overtaken)
        if len(timings) >= 3:
            ratios = (seconds / costs.cost.seconds(size) for size, seconds in timings.values())
            self._scale = max(statistics.median(ratios), 1e-6)
        self._learn_slowdowns()

    def _learn_slowdowns(self) -> None:
        """A small task's slowdown is mostly jitter, and would make the usual ones look erratic."""
        plan, costs, ended, self._ended = self.job.plan, self._setup.record.costs, self._ended, {}
        if not ended or not costs.cost.largest:
            return
        longest = max(map(self._usual, self._paces))
        for task, seconds in ended.items():
            if plan.size_of(task) and (seconds == math.inf or 2 * self._usual(task) > longest):
                slowdown, worker = (
                    seconds / self._usual(task),
                    self._setup.slots[task.worker].worker,
                )
                # Twice in a row, it says more about that worker than about the function.
                if self._paces[task] < math.inf and not worker.was_slow:
                    costs.add_slowdown(slowdown / self._paces[task])
                was_counted_on = worker.pace < math.inf
                worker.add_slowdown(slowdown, self._began + self.now())
                if was_counted_on and worker.pace == math.inf:
                    costs.forget_stall()
