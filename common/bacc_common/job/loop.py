"""The one loop that drives a job, on any engine."""

from collections.abc import Awaitable, Callable, Coroutine, Iterable
from typing import Any, Protocol, cast

from bacc_common.job.base import Job, R
from bacc_common.job.tasks import Event, Notice, Task


class Engine(Protocol):
    """Runs tasks somewhere, and decides nothing."""

    def now(self) -> float:
        """Seconds since the job began."""

    def start(self, task: Task) -> None: ...

    def cancel(self, task: Task) -> None:
        """Stop a task as far as that is possible. Its outcome is not reported."""

    async def outcomes(self, until: float) -> Iterable[Event]:
        """All that has happened since the last call, waiting for something until `until`."""


async def drive(
    job: Job[R],
    engine: Engine,
    *,
    decode: Callable[[], Awaitable[R]] | None = None,
    interim: Callable[[R], Awaitable[None]] | None = None,
) -> R:
    """Run `job` to its result. `decode` wraps `job.result`, say to move it to another thread."""

    async def result() -> R:
        return await decode() if decode else job.result()

    running: set[Task] = set()
    try:
        while True:
            news = job.has_news
            if job.must_decode:
                await result()
            step = job.scheduler.step(engine.now())
            for task in running - step.wanted:
                running.remove(task)
                engine.cancel(task)
            for task in sorted(step.wanted - running):
                engine.start(task)
                running.add(task)
            if step.until is None:
                return await result()
            if news and step.reason:
                await result()  # now, so that an audit can use all the time there is
            elif news and interim:
                await interim(await result())
            for task, outcome in await engine.outcomes(step.until):
                if isinstance(outcome, Notice):
                    job.scheduler.executing(task)
                else:
                    running.remove(task)
                    job.record(task, outcome, engine.now())
    finally:
        for task in running:
            engine.cancel(task)


def drive_blocking(job: Job[R], engine: Engine) -> R:
    return without_loop(drive(job, engine))


def without_loop(driving: Coroutine[Any, Any, R]) -> R:
    """The result of a job whose engine blocks in `outcomes`, and never suspends."""
    try:
        driving.send(None)
    except StopIteration as end:
        return cast(R, end.value)
    raise RuntimeError("this engine needs an event loop")
