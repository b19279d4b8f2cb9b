"""The requests of a `MergeQueue` that are not yet in a call, with their admission control."""

import math
from collections import OrderedDict
from collections.abc import Iterator

from bacc_common.errors import LimitError
from bacc_master.scheduler.admission import HEADROOM, too_long
from bacc_master.scheduler.merged_calls import Request

_PAUSE = 0.002  # seconds without an arrival, which show that no more wait in the master's sockets
_LONGEST_HOLD = 0.01  # seconds


class Backlog:
    """Waiting requests in order of arrival, with a prediction of a new request's wait."""

    def __init__(self, call_rows: int) -> None:
        self.rows = 0
        self.call_rows, self.call_seconds = call_rows, 0.0
        """The number of rows in a full call, and the seconds that such a call takes."""
        self.speed = math.inf
        """The number of slots on all workers together, each weighted by its worker's speed."""
        self.held_until = self._latest = -math.inf
        self._requests: OrderedDict[Request, None] = OrderedDict()

    def __len__(self) -> int:
        return len(self._requests)

    def __iter__(self) -> Iterator[Request]:
        return iter([*self._requests])

    def add(self, request: Request, now: float) -> None:
        """Queue a request. Raises `LimitError` if the requests ahead would use up its time."""
        if self.rows >= self.call_rows:
            wait = self.rows / self.call_rows * self.call_seconds / self.speed
            if wait > HEADROOM * (request.aim - self.call_seconds - now):
                raise LimitError(too_long(request.deadline, wait))
        self._requests[request], self._latest = None, now
        self.rows += request.rows

    def discard(self, request: Request) -> None:
        if request in self._requests:
            del self._requests[request]
            self.rows -= request.rows

    def take(self, most: int, now: float) -> list[Request]:
        """Remove and return the oldest requests, up to `most` rows but at least one request."""
        taken, rows = list[Request](), 0
        for request in self._requests:
            if taken and rows + request.rows > most:
                break
            taken.append(request)
            rows += request.rows
        for request in taken:
            del self._requests[request]
            request.started = now
        self.rows, self.held_until = self.rows - rows, -math.inf
        return taken

    def hold(self, now: float) -> bool:
        """Hold the requests back while more keep arriving, and return whether they are held."""
        oldest = next(iter(self._requests))
        if self.rows >= self.call_rows or oldest.deadline:
            return False
        self.held_until = min(self._latest + _PAUSE, oldest.arrived + _LONGEST_HOLD)
        return now < self.held_until

    def last_chances(self, next_call: float, room: int) -> Iterator[tuple[Request, float]]:
        """Yield each request with its latest start time, if a call takes `next_call` seconds.

        Free slots have `room` for so many rows. A request that fits there is started even if its
        deadline is shorter than any call, because the predicted cost may be wrong.
        """
        for request in self:
            room -= request.rows
            may_try = room >= 0 and request.aim - request.arrived < next_call
            yield request, request.ends if may_try else request.aim - next_call
