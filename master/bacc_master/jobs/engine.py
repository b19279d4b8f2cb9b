"""The engine that runs a job's tasks on the cluster's workers."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from functools import partial

from bacc_common.data.batch import Batch
from bacc_common.errors import BaccError, LimitError, UnavailableError
from bacc_common.job.tasks import Event, Notice, Outcome, Task

TaskCall = Callable[[Task, Callable[[], None]], Awaitable[Batch]]
"""Gets a task, and what to call once the function is known to be at work on it."""


class ClusterEngine:
    """Awaits `call` for each task. The job `began` at that time of the monotonic clock."""

    def __init__(self, call: TaskCall, began: float) -> None:
        self.durations: dict[Task, float | None] = {}
        """For each task that was started, the seconds to its reply if one came."""
        self._call = call
        self._began = began
        self._calls: dict[Task, asyncio.Task[None]] = {}
        self._events: list[Event] = []
        self._news, self._woken = asyncio.Event(), False

    def now(self) -> float:
        return time.monotonic() - self._began

    def start(self, task: Task) -> None:
        self.durations[task] = None
        self._calls[task] = asyncio.create_task(self._run(task))

    def cancel(self, task: Task) -> None:
        if self._events:
            self._events = [event for event in self._events if event[0] != task]
        if call := self._calls.pop(task, None):
            call.cancel()

    def wake(self) -> None:
        self._woken = True
        self._news.set()

    async def outcomes(self, until: float) -> list[Event]:
        if not (self._events or self._woken):
            self._news.clear()
            alarm = asyncio.get_running_loop().call_later(until - self.now(), self._news.set)
            try:
                await self._news.wait()
            finally:
                alarm.cancel()
        events, self._events, self._woken = self._events, [], False
        return events

    def _report(self, task: Task, event: Outcome | Notice) -> None:
        self._events.append((task, event))
        self._news.set()

    async def _run(self, task: Task) -> None:
        started = self.now()
        outcome: Outcome = UnavailableError("the call to the worker was cut off")
        try:
            outcome = await self._call(task, partial(self._report, task, Notice.EXECUTING))
            self.durations[task] = self.now() - started
        except BaccError as error:
            outcome = type(error)(str(error))  # without the traceback, which holds arrays
        except MemoryError:
            outcome = LimitError("the master ran out of memory; lower max_buffered_bytes")
        finally:
            if self._calls.get(task) is asyncio.current_task():
                del self._calls[task]
                self._report(task, outcome)
