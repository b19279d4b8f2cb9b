"""The order in which a master takes up the HTTP requests that it has read.

It takes a few in each turn of the event loop, so that a flood of them cannot keep workers waiting.
Once it has fallen behind it takes the newest first (adaptive LIFO): in order of arrival, every
request of a long burst would be late, and this way only the excess is.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable

_PER_TURN = 32  # a usual batch, so that a free worker does not get only a part of one
_PER_TURN_BEHIND = 6  # about a quarter of a millisecond, of which a worker's reply waits for four
_BEHIND = 0.01  # seconds that the oldest has waited
_LONGEST_WAIT = 0.5  # after which a request goes first again, so that none starves


class AdaptiveLifo:
    """The queue of HTTP requests that have been read, each as the callback that starts it."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._waiting: deque[tuple[float, Callable[[], None]]] = deque()
        self._is_scheduled = False

    def add(self, arrived: float, take_up: Callable[[], None]) -> None:
        self._waiting.append((arrived, take_up))
        if not self._is_scheduled:
            self._is_scheduled = True
            self._loop.call_soon(self._take_some)

    def _take_some(self) -> None:
        waiting, now = self._waiting, time.monotonic()
        try:
            is_behind = len(waiting) > 2 * _PER_TURN or now - waiting[0][0] > _BEHIND
            for _ in range(min(len(waiting), _PER_TURN_BEHIND if is_behind else _PER_TURN)):
                is_in_order = not is_behind or now - waiting[0][0] > _LONGEST_WAIT
                _, take_up = waiting.popleft() if is_in_order else waiting.pop()
                take_up()
        finally:
            self._is_scheduled = bool(waiting)
            if waiting:
                self._loop.call_soon(self._take_some)
