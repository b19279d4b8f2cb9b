"""The requests in a `MergeQueue`, and the calls that it makes of them."""

import itertools
from dataclasses import dataclass, field
from typing import Protocol

from bacc_common.data.batch import Batch, Fields, joined
from bacc_common.errors import BaccError
from bacc_common.job.replies import Work
from bacc_common.scheduling.costs import JITTER, CostModel
from bacc_common.scheduling.sources import FIRST_WAIT
from bacc_common.scheduling.tasks import Repeat, Task
from bacc_common.scheduling.workers import Worker


@dataclass(slots=True)
class Answer:
    """A request's results, and the try that they came from: its worker, rows and reason."""

    values: Fields
    nbytes: int
    worker: str
    call_rows: int
    repeat: Repeat | None


class Future(Protocol):
    """Where a request's answer or error goes. The futures of asyncio and of threads both fit."""

    def done(self) -> bool: ...

    def set_result(self, answer: Answer | BaccError, /) -> None: ...


@dataclass(eq=False, slots=True)
class Request:
    """A job that is small enough to go in one call, which others may share."""

    fields: Fields
    rows: int
    deadline: float | None
    arrived: float
    aim: float
    """When it should be answered, which leaves time for the way to the client."""
    ends: float
    """When it fails, even if it is running."""
    future: Future
    started: float | None = None
    """When its first task did."""
    is_over: bool = False


@dataclass(eq=False, slots=True)
class MergedCall:
    """Requests that go to the function together, in as many tries as it takes."""

    requests: list[Request]
    repeat: Repeat | None = None
    """Why it has to be sent, if its requests have been sent before."""
    tries: list["MergedTask"] = field(default_factory=list)
    """Those that are running."""
    failures: list["MergedTask"] = field(default_factory=list)
    """The tries in which the function failed, if it has a single request."""
    harmed: int = 0
    """The workers that its items may have held up already, in the call that it was split from."""
    is_split: bool = False
    """Whether smaller calls have taken its place."""

    @property
    def live(self) -> list[Request]:
        """The requests that still wait for an answer."""
        return [request for request in self.requests if not request.is_over]

    def split(self, count: int, why: Repeat, harmed: int = 0) -> list["MergedCall"]:
        """Up to so many smaller calls to take its place. A running try may yet answer first."""
        live, self.is_split = self.live, True
        edges = itertools.pairwise(sorted({len(live) * n // count for n in range(count + 1)}))
        return [MergedCall(live[start:stop], why, harmed=harmed) for start, stop in edges]

    def start(self, worker: Worker, model: CostModel, now: float) -> "MergedTask":
        """Take a worker's slot for a try."""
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
    """One try at a call, with the `requests` that were live when it started."""

    call: MergedCall
    requests: list[Request]
    holder: Worker
    """Its worker, even if that has left."""

    def payload(self) -> Batch:
        """What the function gets."""
        return joined([request.fields for request in self.requests])
