"""The records of dynamic batching: requests, the calls they are merged into, and their tries."""

import itertools
from dataclasses import dataclass, field
from typing import Protocol

from bacc_common.batch.fields import Batch, Fields, joined
from bacc_common.errors import BaccError
from bacc_master.jobs.replies import Work
from bacc_master.scheduler.costs import JITTER, CostModel
from bacc_master.scheduler.sources import FIRST_WAIT
from bacc_master.scheduler.tasks import Repeat, Task
from bacc_master.scheduler.workers import Worker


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


@dataclass(eq=False, slots=True)
class MergedCall:
    """A batch of requests that go to the function in one call, which may take several tries."""

    requests: list[Request]
    repeat: Repeat | None = None
    """Why the call is being retried, if its requests have been sent before."""
    tries: list["MergedTask"] = field(default_factory=list)
    """The tries that are running."""
    failures: list["MergedTask"] = field(default_factory=list)
    """The tries in which the function failed. Only kept for a call with a single request."""
    harmed: int = 0
    """How many workers its items may already have held up, in the call that it was split from."""
    is_split: bool = False
    """Whether smaller calls have taken its place."""

    @property
    def live(self) -> list[Request]:
        """The requests that still wait for an answer."""
        return [request for request in self.requests if not request.is_over]

    def split(self, count: int, why: Repeat, harmed: int = 0) -> list["MergedCall"]:
        """Replace this call by up to `count` smaller calls. A running try may yet answer first."""
        live, self.is_split = self.live, True
        edges = itertools.pairwise(sorted({len(live) * n // count for n in range(count + 1)}))
        return [MergedCall(live[start:stop], why, harmed=harmed) for start, stop in edges]

    def start(self, worker: Worker, model: CostModel, now: float) -> "MergedTask":
        """Start a try of this call in one of a worker's slots."""
        requests, cost = self.live, model.cost
        rows = sum(request.rows for request in requests)
        task = MergedTask(
            Work(((0, rows),)),
            rows,
            worker.number,
            now,
            worker.pace,
            self.repeat,
            call=self,
            requests=requests,
            holder=worker,
        )
        task.is_guessed = not cost.largest
        task.expected = FIRST_WAIT if task.is_guessed else cost.seconds(rows) * task.pace
        task.late_at = now + JITTER + task.expected * model.late
        worker.tasks.append(task)
        self.tries.append(task)
        return task


@dataclass(eq=False, slots=True, kw_only=True)
class MergedTask(Task):
    """One try of a `MergedCall`, with the `requests` that were still waiting when it started."""

    call: MergedCall
    requests: list[Request]
    holder: Worker
    """The task's worker, even if that worker has left the cluster."""

    def payload(self) -> Batch:
        """Join the requests' inputs into the batch that the function gets."""
        return joined([request.fields for request in self.requests])
