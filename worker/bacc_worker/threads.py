"""The threads on which a worker computes."""

import asyncio
import queue
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class TaskThreads:
    """Runs at most `count` calls at once, and never starts one that was cancelled while waiting.

    A running call cannot be interrupted, so it keeps its lane. Unlike an executor's, the threads
    do not hold up the end of the process, and a cancelled call lets go of its share at once.
    """

    def __init__(self, count: int, timed: Callable[[float, str], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._timed = timed
        self._waiting: dict[asyncio.Future[Any], tuple[Callable[[], Any], float]] = {}
        self._free = count
        self._calls: queue.SimpleQueue[tuple[asyncio.Future[Any], Callable[[], Any], float]]
        self._calls = queue.SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._serve, name="bacc-lane", daemon=True).start()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    async def run(self, call: Callable[[], T]) -> T:
        future: asyncio.Future[T] = self._loop.create_future()
        if self._free:
            self._free -= 1
            self._calls.put((future, call, time.monotonic()))
        else:
            self._waiting[future] = call, time.monotonic()
        try:
            return await future
        finally:
            self._waiting.pop(future, None)

    def _serve(self) -> None:
        with suppress(RuntimeError):  # the loop has closed
            while True:
                self._attempt(*self._calls.get())

    def _attempt(self, future: asyncio.Future[Any], call: Callable[[], Any], queued: float) -> None:
        began, outcome, failed = time.monotonic(), None, False
        try:
            outcome = call()
        except BaseException as error:
            outcome, failed = error if isinstance(error, Exception) else RuntimeError(error), True
        self._timed(began - queued, "queue")
        self._timed(time.monotonic() - began, "compute")
        self._loop.call_soon_threadsafe(self._finish, future, outcome, failed)

    def _finish(self, future: asyncio.Future[Any], outcome: Any, failed: bool) -> None:
        if not future.cancelled():
            (future.set_exception if failed else future.set_result)(outcome)
        following = next((other for other in self._waiting if not other.cancelled()), None)
        if following is not None:
            self._calls.put((following, *self._waiting.pop(following)))
        else:
            self._free += 1
