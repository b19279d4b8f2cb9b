"""A cluster on a virtual clock, for `simulate`, for forecasts, and for testing the dispatcher."""

import heapq
import inspect
import itertools
import math
from collections import defaultdict, deque
from collections.abc import Awaitable, Callable, Coroutine, Generator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, TypeVar, cast

from bacc_master.scheduler.engine import Engine
from bacc_master.scheduler.sources import JobSource
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.scheduler.workers import Worker

T = TypeVar("T")

_BUSY_NOTICE = 0.02  # seconds after which a worker says that it is on an abandoned call
_FIRST, _LAST = -1.0, math.inf  # ranks among the events of one instant


class Behaviour(NamedTuple):
    """How simulated workers treat one job's tasks."""

    outcome: Callable[[Task], Outcome]
    seconds: Callable[[Task], float | None] = lambda task: 0.0
    """A task's duration, which may be infinite. None means that the worker never begins it."""


class SimulatedCluster(Engine[Behaviour]):
    """An engine on a virtual clock, whose workers, like real ones, finish any call that they begin.

    Sending a task takes the master `overhead` seconds, one task after another. With a `tick`, the
    dispatcher steps only at multiples of it, which makes many workers cheap to simulate. Tasks that
    end in the same instant do so in the order of their workers' `ranks`, with a step after each if
    `one_by_one`.
    """

    def __init__(
        self,
        workers: int,
        *,
        overhead: float = 0.0,
        tick: float = 0.0,
        ranks: Sequence[int] | None = None,
        one_by_one: bool = False,
    ) -> None:
        super().__init__()
        self.workers = [Worker() for _ in range(workers)]
        for worker in self.workers:
            self.dispatcher.join(worker)
        self._overhead, self._tick, self._ranks = overhead, tick, ranks
        self._step_rank = _FIRST if one_by_one else _LAST
        self._now = self._sent = 0.0
        self._next_step = math.inf
        self._agenda: list[tuple[float, float, int, Callable[[], object]]] = []
        self._numbers = itertools.count()
        self._wanted: dict[Task, tuple[Worker, Behaviour]] = {}
        self._queued: defaultdict[Worker, deque[Task]] = defaultdict(deque)
        self._computing: defaultdict[Worker, set[Task]] = defaultdict(set)
        self._waiters: dict[JobSource, Callable[[], None]] = {}

    def now(self) -> float:
        return self._now

    def at(self, time: float, action: Callable[[], object], rank: float = _FIRST) -> None:
        if time < math.inf:
            heapq.heappush(self._agenda, (max(time, self._now), rank, next(self._numbers), action))

    def spawn(self, program: Coroutine[Any, Any, object]) -> None:
        """Run a program in the background. It may await `run` and `sleep`, until it is closed."""
        self.at(self._now, partial(self._resume, program))

    def sleep(self, seconds: float) -> Awaitable[None]:
        return _Pause(partial(self.at, self._now + seconds))

    def complete(self, program: Coroutine[Any, Any, T]) -> T:
        """Advance the clock until a program has ended, and return the program's result."""
        returned: list[T] = []

        async def main() -> None:
            returned.append(await program)

        self.spawn(main())
        while not returned:
            self._advance()
        return returned.pop()

    def settle(self) -> None:
        """Advance the clock until no event is left."""
        while self._agenda:
            self._advance()

    def step_soon(self) -> None:
        self._step_at(self._now)

    def _advance(self) -> None:
        time, _, _, action = heapq.heappop(self._agenda)
        if action != self._take_step or time == self._next_step:  # or an earlier step replaced it
            self._now = time
            action()

    def _step_at(self, time: float) -> None:
        if self._tick and time < math.inf:
            time = max(math.ceil(time / self._tick - 1e-9) * self._tick, time)
        if (time := max(time, self._now)) < self._next_step:
            self._next_step = time
            self.at(time, self._take_step, self._step_rank)

    def _take_step(self) -> None:
        self._next_step = math.inf
        self._step_at(self._step())

    def _resume(self, program: Coroutine[Any, Any, object]) -> None:
        with suppress(StopIteration):
            if inspect.getcoroutinestate(program) != inspect.CORO_CLOSED:  # or it was cancelled
                cast(_Pause, program.send(None)).register(partial(self._resume, program))

    def _wait(self, job: JobSource) -> Awaitable[None]:
        return _Pause(partial(self._waiters.__setitem__, job))

    def _wake(self, job: JobSource) -> None:
        if resume := self._waiters.pop(job, None):
            self.at(self._now, resume)

    def _start(self, task: Task, call: Behaviour) -> None:
        worker = self.dispatcher.workers[task.worker]
        self._wanted[task] = worker, call
        self._queued[worker].append(task)
        self._sent = max(self._sent, self._now) + self._overhead
        self.at(self._sent, partial(self._begin, worker))

    def _begin(self, worker: Worker) -> None:
        queued, computing = self._queued[worker], self._computing[worker]
        while queued and len(computing) < worker.slots:
            task = queued.popleft()
            if task in self._wanted and (took := self._wanted[task][1].seconds(task)) is not None:
                task.executing = True
                computing.add(task)
                rank = self._ranks[task.worker] if self._ranks else task.worker
                self.at(self._now + took, partial(self._end, worker, task), rank)

    def _end(self, worker: Worker, task: Task) -> None:
        self._computing[worker].remove(task)
        self._report(worker)
        if task in self._wanted:
            self._finish(task, self._wanted.pop(task)[1].outcome(task))
        self._begin(worker)

    def _cancel(self, task: Task) -> None:
        worker, _ = self._wanted.pop(task)
        if task.executing:
            self.at(self._now + _BUSY_NOTICE, partial(self._report, worker))

    def _report(self, worker: Worker) -> None:
        busy = sum(task not in self._wanted for task in self._computing[worker]) >= worker.slots
        if busy != worker.busy:
            worker.busy = busy
            self.step_soon()


class _Pause:
    """An awaitable that suspends a program, and passes `register` a callback that resumes it."""

    def __init__(self, register: Callable[[Callable[[], None]], None]) -> None:
        self.register = register

    def __await__(self) -> Generator["_Pause", None, None]:
        yield self
