"""Workers with a virtual clock that many jobs share, one after another or at once."""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Coroutine, Generator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from bacc_common.job.auto.workers import WorkerRecord
from bacc_common.job.tasks import Event, Notice, Outcome, Task

_BUSY_NOTICE = 0.02  # seconds after which a worker says that it is on an abandoned call


@dataclass(eq=False)
class _Call:
    engine: "JobEngine"
    task: Task
    cancelled: bool = False


@dataclass
class _Worker:
    record: WorkerRecord = field(default_factory=WorkerRecord)
    queue: deque[_Call] = field(default_factory=deque)
    call: _Call | None = None


class SimulatedCluster:
    """Each worker does its tasks in turn, and goes on with a cancelled one that it has begun.

    Sending a task takes the master `overhead` seconds, one after another. A job hears of what
    happens only at multiples of `tick`, which makes simulating many workers affordable.
    """

    def __init__(self, workers: int, overhead: float = 0.0, tick: float = 0.0) -> None:
        self.now = 0.0
        self._workers = [_Worker() for _ in range(workers)]
        self.records = [worker.record for worker in self._workers]
        self._overhead, self._tick = overhead, tick
        self._sent = 0.0
        self._agenda: list[tuple[float, int, Callable[[], object]]] = []
        self._numbers = itertools.count()

    def spawn(self, program: Coroutine[Any, Any, object]) -> None:
        self.at(self.now, partial(self._resume, program))

    def run(self) -> None:
        """Until every program has ended. Their errors are raised here."""
        while self._agenda:
            time, _, action = heapq.heappop(self._agenda)
            if not (isinstance(action, _Pause) and action.is_over):  # which must not move the clock
                self.now = time
                action()

    def sleep(self, seconds: float) -> "_Pause":
        return _Pause(self, self.now + seconds)

    def at(self, time: float, action: Callable[[], object]) -> None:
        if time < math.inf:
            heapq.heappush(self._agenda, (max(time, self.now), next(self._numbers), action))

    def _resume(self, program: Coroutine[Any, Any, object]) -> None:
        try:
            program.send(None).resume = partial(self._resume, program)
        except StopIteration:
            return

    def _send(self, call: _Call) -> None:
        self._sent = max(self._sent, self.now) + self._overhead
        self.at(self._sent, partial(self._arrive, call))

    def _arrive(self, call: _Call) -> None:
        worker = self._workers[call.task.worker]
        worker.queue.append(call)
        self._begin(worker)

    def _begin(self, worker: _Worker) -> None:
        while worker.call is None and worker.queue:
            call = worker.queue.popleft()
            if not call.cancelled and (seconds := call.engine.seconds(call.task)) is not None:
                worker.call = call
                call.engine.report(call.task, Notice.EXECUTING)
                self.at(self.now + seconds, partial(self._end, worker, call))

    def _end(self, worker: _Worker, call: _Call) -> None:
        worker.call, worker.record.busy = None, False
        if not call.cancelled:
            call.engine.report(call.task, call.engine.run(call.task))
        self._begin(worker)

    def _cancel(self, call: _Call) -> None:
        def mark() -> None:
            worker.record.busy |= worker.call is call

        call.cancelled, worker = True, self._workers[call.task.worker]
        self.at(self.now + _BUSY_NOTICE, mark)


class _Pause:
    """Suspends a program until `time`, or until it is called."""

    def __init__(self, cluster: SimulatedCluster, time: float) -> None:
        self.resume: Callable[[], None] | None = None
        self.is_over = False
        cluster.at(time, self)

    def __await__(self) -> Generator["_Pause", None, None]:
        yield self

    def __call__(self) -> None:
        resume, self.resume, self.is_over = self.resume, None, True
        if resume:
            resume()


class JobEngine:
    """One job's engine. A task takes `seconds(task)`, or None if its worker does not react at all.

    `places` has the worker at each of the job's positions.
    """

    def __init__(
        self,
        cluster: SimulatedCluster,
        run: Callable[[Task], Outcome],
        seconds: Callable[[Task], float | None],
        places: list[int] | None = None,
    ) -> None:
        self.began = cluster.now
        self.seconds = seconds
        self._cluster, self._run, self._places = cluster, run, places
        self._calls: dict[Task, _Call] = {}
        self._events: list[Event] = []
        self._pause: _Pause | None = None

    def now(self) -> float:
        return self._cluster.now - self.began

    def start(self, task: Task) -> None:
        placed = task._replace(worker=self._places[task.worker]) if self._places else task
        self._calls[task] = call = _Call(self, placed)
        self._cluster._send(call)

    def cancel(self, task: Task) -> None:
        self._events = [event for event in self._events if event[0] != task]
        self._cluster._cancel(self._calls[task])

    async def outcomes(self, until: float) -> list[Event]:
        if not self._events and until > self.now():
            # A little later, or rounding could leave the job just short of the time it asked for.
            self._pause = _Pause(self._cluster, self.began + until + 1e-9)
            await self._pause
        events, self._events = self._events, []
        return events

    def wake(self) -> None:
        cluster, pause, self._pause = self._cluster, self._pause, None
        if pause:
            tick = cluster._tick
            cluster.at(math.ceil(cluster.now / tick) * tick if tick else cluster.now, pause)

    def run(self, task: Task) -> Outcome:
        return self._run(task)

    def report(self, task: Task, event: Outcome | Notice) -> None:
        own = task._replace(worker=self._places.index(task.worker)) if self._places else task
        self._events.append((own, event))
        if not isinstance(event, Notice):
            self.wake()
