"""The records of dynamic batching: requests, the calls that they are merged into, and answers."""

from dataclasses import dataclass
from typing import Protocol

from bacc_common.batch.fields import Fields, joined
from bacc_common.errors import BaccError
from bacc_master.jobs.replies import Work
from bacc_master.scheduler.tasks import Repeat


@dataclass(slots=True)
class Answer:
    """A request's results, with the worker, size and `repeat` reason of the try they came from."""

    values: Fields
    nbytes: int
    worker: str
    call_rows: int
    repeat: Repeat | None


class Future(Protocol):
    """The future that gets a request's answer or error, from asyncio or `concurrent.futures`."""

    def done(self) -> bool: ...

    def set_result(self, answer: Answer | BaccError, /) -> None: ...


@dataclass(eq=False, slots=True)
class Request:
    """A job that is small enough to go in one function call, which other requests may share."""

    fields: Fields
    rows: int
    deadline: float | None
    arrived: float
    aim: float
    """When the request should be answered, leaving time to send the answer to the client."""
    ends: float
    """When the request fails, even if it is running."""
    future: Future
    started: float | None = None
    """When the request's first task started."""
    is_over: bool = False
    number: int = -1
    """The request's row in the queue's `Tries`, once it is in a call."""


@dataclass(eq=False, slots=True)
class MergedCall(Work):
    """Requests that go to the function in one call. Its `rows` span the requests' numbers."""

    requests: tuple[Request, ...] = ()

    @classmethod
    def of(cls, requests: list[Request]) -> "MergedCall":
        return cls(((requests[0].number, requests[-1].number + 1),), requests=tuple(requests))

    @property
    def size(self) -> int:
        return sum(request.rows for request in self.requests)

    @property
    def is_evidence(self) -> bool:
        """Whether the call has one request. Of several, any may be at fault, so it is split."""
        return len(self.requests) == 1

    @property
    def live(self) -> list[Request]:
        """The requests that still wait for an answer."""
        return [request for request in self.requests if not request.is_over]

    def payload(self) -> Fields:
        """Join the requests' inputs into the batch that the function gets."""
        return joined([request.fields for request in self.requests])
