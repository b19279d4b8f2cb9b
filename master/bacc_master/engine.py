"""The engine that runs a job's tasks on the cluster's workers."""

import asyncio
import time
from collections.abc import Awaitable, Callable

from bacc_common.data.arrays import Array
from bacc_common.errors import BaccError, LimitError, UnavailableError
from bacc_common.job.tasks import Outcome, Task


class ClusterEngine:
    """Awaits `call` for each task. The job `began` at that time of the monotonic clock."""

    def __init__(self, call: Callable[[Task], Awaitable[Array]], began: float) -> None:
        self.durations: dict[Task, float | None] = {}
        """For each task that was started, the seconds to its reply if one came."""
        self._call = call
        self._began = began
        self._calls: dict[Task, asyncio.Task[None]] = {}
        self._ended: dict[Task, Outcome] = {}
        self._news = asyncio.Event()

    def now(self) -> float:
        return time.monotonic() - self._began

    def start(self, task: Task) -> None:
        self.durations[task] = None
        self._calls[task] = asyncio.create_task(self._run(task))

    def cancel(self, task: Task) -> None:
        self._ended.pop(task, None)
        if call := self._calls.pop(task, None):
            call.cancel()

    async def outcomes(self, until: float) -> list[tuple[Task, Outcome]]:
        if not self._ended:
            self._news.clear()
            alarm = asyncio.get_running_loop().call_later(until - self.now(), self._news.set)
            try:
                await self._news.wait()
            finally:
                alarm.cancel()
        ended, self._ended = self._ended, {}
        return [*ended.items()]

    async def _run(self, task: Task) -> None:
        started = self.now()
        outcome: Outcome = UnavailableError("the call to the worker was cut off")
        try:
            outcome = await self._call(task)
            self.durations[task] = self.now() - started
        except BaccError as error:
            outcome = type(error)(str(error))  # without the traceback, which holds arrays
        except MemoryError:
            outcome = LimitError("the master ran out of memory; lower max_buffered_bytes")
        finally:
            if self._calls.get(task) is asyncio.current_task():
                del self._calls[task]
                self._ended[task] = outcome
                self._news.set()
