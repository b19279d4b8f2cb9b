"""The base class of engines, which run the dispatcher's tasks and make no decisions."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from bacc_common.batch.result import Result
from bacc_common.errors import detached
from bacc_master.jobs.replies import Decoder
from bacc_master.scheduler.dispatcher import Dispatcher
from bacc_master.scheduler.merging import MergeQueue
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.requests import Request
from bacc_master.scheduler.search import Hits, Search, Window
from bacc_master.scheduler.sources import JobSource, TaskSource
from bacc_master.scheduler.tasks import Outcome, Task

C = TypeVar("C")
"""What an engine needs to carry out one job's tasks."""

Decode = Callable[[Decoder], Awaitable[Result]]


class Engine(ABC, Generic[C]):
    """Connects a `Dispatcher` to a clock and to workers, either real or simulated."""

    def __init__(self) -> None:
        self.dispatcher = Dispatcher()
        self._calls: dict[TaskSource, C] = {}

    async def run(
        self,
        policy: Policy,
        call: C,
        decode: Decode | None = None,
        interim: Callable[[Result], Awaitable[None]] | None = None,
    ) -> Result:
        """Run a job to its result. `decode` may move a decoder to another thread."""
        job = policy.job

        async def refresh() -> None:
            decoder = job.decoder(policy.decoding(self.now()))
            job.latest = await decode(decoder) if decode else decoder()
            policy.decoded(self.now())

        with self.running(policy, call):
            while not (job.stop_reason or policy.refusal):
                if policy.wants_decoding or (interim and job.has_news):
                    await refresh()
                    self.dispatcher.review(policy, self.now())  # this result may be the last
                    self.review_soon(policy)
                    if interim and not job.stop_reason:
                        await interim(policy.annotate(job.result()))
                else:
                    await self._wait(policy)
            _raise_if_refused(policy)
            policy.check()
            if not job.is_decoded:
                await refresh()
            while not policy.is_over:  # an audit may still be under way
                await self._wait(policy)
            return policy.annotate(job.result())

    async def search(
        self, search: Search, call: C, merge: Callable[[list[Hits | Window]], Awaitable[None]]
    ) -> None:
        """Run a search to its end, and `merge` what it finds into a ranking."""
        with self.running(search, call):
            while search.found or not search.is_over:
                _raise_if_refused(search)
                if not search.needs_caller:
                    await self._wait(search)
                elif found := [*search.found]:
                    await merge(found)
                    del search.found[: len(found)]
                    self.review_soon(search)

    def enqueue(self, queue: MergeQueue, call: C, request: Request) -> None:
        """Put a request in a merge queue, which sets its future. Raises `LimitError` under load."""
        self._calls[queue] = call
        if self.dispatcher.submit_request(queue, request, self.now()):
            self.step_soon()

    @contextmanager
    def running(self, job: JobSource, call: C) -> Iterator[None]:
        """Have the dispatcher serve a job during a `with` block. Raises `LimitError` under load."""
        self.dispatcher.submit(job, self.now())
        self._calls[job] = call
        try:
            self.step_soon()
            yield
        finally:
            self.dispatcher.withdraw(job, self.now())
            del self._calls[job]
            self._wake(job)  # which forgets a wait that was cancelled
            self.step_soon()

    def review_soon(self, source: TaskSource) -> None:
        source.review_by(self.now())
        self.step_soon()

    @abstractmethod
    def now(self) -> float: ...

    @abstractmethod
    def step_soon(self) -> None:
        """Schedule a call of `_step`, after whatever else has happened in this instant."""

    @abstractmethod
    def _start(self, task: Task, call: C) -> None:
        """Start a task, and pass its outcome to `_finish` later."""

    @abstractmethod
    def _cancel(self, task: Task) -> None:
        """Stop a task as far as that is possible, and report no outcome."""

    @abstractmethod
    def _wait(self, job: JobSource) -> Awaitable[None]:
        """Wait until `_wake` is called for this job."""

    @abstractmethod
    def _wake(self, job: JobSource) -> None: ...

    def _deliver(self, queue: MergeQueue) -> None:
        """Have a merge queue deliver its answers, once this step's tasks are on their way."""
        queue.deliver()

    def _finish(self, task: Task, outcome: Outcome) -> None:
        self.dispatcher.finish(task, outcome, self.now())
        self.step_soon()

    def _step(self) -> float:
        """Carry out the dispatcher's orders, and return when the next step is due."""
        orders = self.dispatcher.step(self.now())
        for task in orders.cancel:
            self._cancel(task)
        for source, task in orders.start:
            self._start(task, self._calls[source])
        for source in orders.wake:
            if isinstance(source, JobSource):
                self._wake(source)
            elif isinstance(source, MergeQueue):
                self._deliver(source)
                if source.is_over:
                    del self._calls[source]
        return orders.until


def _raise_if_refused(job: JobSource) -> None:
    if job.refusal:
        raise detached(job.refusal)
