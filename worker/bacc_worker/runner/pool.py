"""A worker's pool of runners, which assigns calls and replaces those that hang, crash or break."""

import asyncio
import logging
import pickle
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bacc_common.errors import (
    BaccError,
    CrashError,
    FunctionError,
    InputError,
    NotHeldError,
    UnavailableError,
    detached,
)
from bacc_worker.runner.calls import RunnerCall
from bacc_worker.runner.canaries import Canaries
from bacc_worker.runner.lending import Arrays, decline_all
from bacc_worker.runner.metrics import WorkerMetrics
from bacc_worker.runner.process import RunnerProcess
from bacc_worker.runner.requests import Inventory, Load

log = logging.getLogger("bacc")

# All in seconds.
_BUSY = 0.02  # of an abandoned call, before the master is told
_STUCK = 1.0  # and before the health check fails
_GRACE = 3.0  # and before it is taken to hang, at least: less than a waiting job's patience
_MAX_GRACE = 600.0
_RETRY = 2.0


@dataclass(eq=False)
class _Runner:
    """One place in the pool, with the process that fills it now and the call that it is on."""

    process: RunnerProcess | None = None
    call: RunnerCall | None = None
    load_seconds: float = 0.0
    busy: bool = True
    """Whether the runner is loading, or has been on an abandoned call for a moment."""
    stuck: bool = True
    """Whether the runner is loading, or has been on an abandoned call for long."""
    killed_for: str | None = None
    broken_at: str | None = None
    """The function whose canary has failed, for as long as its process is being replaced."""
    is_on_trial: bool = False
    """Whether the runner is on that canary in the new process."""
    warm: set[str] = field(default_factory=set)
    """The functions that have completed a call in the present process."""
    timers: list[asyncio.TimerHandle] = field(default_factory=list)


class RunnerPool:
    """A pool of runners, each of which runs one call at a time. A cancelled call never starts.

    A call that nobody waits for any more gets a grace period, because replacing its runner means
    loading the code again. `changed` is set when `busy`, `stuck` or `inventory` may have changed.
    """

    def __init__(self, count: int, load: Load, job_timeout: float, metrics: WorkerMetrics) -> None:
        self.inventory = Inventory({}, {})
        self.changed, self._canaries = asyncio.Event(), Canaries(self.inventory)
        self._load, self._job_timeout, self._metrics = load, job_timeout, metrics
        self._loop = asyncio.get_running_loop()
        self._runners = [_Runner() for _ in range(count)]
        self._idle: list[_Runner] = []
        self._waiting: deque[RunnerCall] = deque()
        self._longest: dict[str, float] = {}
        """For each function or model, the most seconds that a call has taken."""
        self._overdue: dict[str, float] = {}
        """By function or model, the grace period that its latest call outlasted, if it did."""
        self._broken: str | None = None
        """Why no runner can be started, if none is left."""
        self._supervisors: list[asyncio.Task[None]] = []

    async def start(self) -> None:
        """Start the runners, and wait until all have loaded the code. Raises if one could not."""
        started = [self._loop.create_future() for _ in self._runners]
        for runner, first in zip(self._runners, started, strict=True):
            self._supervisors.append(asyncio.create_task(self._supervise(runner, first)))
        await asyncio.gather(*started)

    async def close(self) -> None:
        for supervisor in self._supervisors:
            supervisor.cancel()
        await asyncio.gather(*self._supervisors, return_exceptions=True)

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def busy(self) -> bool:
        return all(runner.busy for runner in self._runners)

    @property
    def stuck(self) -> bool:
        return all(runner.stuck for runner in self._runners)

    @property
    def pids(self) -> list[int]:
        return [process.pid for runner in self._runners if (process := runner.process)]

    async def run(self, call: RunnerCall) -> Arrays:
        if self._broken:
            raise UnavailableError(self._broken)
        self._canaries.sample(call)
        if self._idle:
            self._begin(self._idle.pop(), call)
        else:
            self._waiting.append(call)
        try:
            answer = await call.answer
        finally:
            if call in self._waiting:
                self._waiting.remove(call)
            for runner in self._runners:
                if runner.call is call and runner.process:  # or the pool has closed
                    runner.process.call_state.abandoned = True
                    call.sample = None  # it may end early, with no result
                    self._limit_unwanted(runner, call)
        if isinstance(answer, BaccError):
            raise detached(answer)  # the same one may come again
        return answer

    def detach(self, data_id: str) -> None:
        # Such a call would attach the data again, for good.
        self._refuse_waiting(
            NotHeldError(),
            lambda call: call.data is not None and call.data[0] == data_id,
        )
        for runner in self._runners:
            if runner.process:
                runner.process.detach(data_id)

    def _refuse_waiting(self, why: BaccError, concerned: Callable[[RunnerCall], bool]) -> None:
        for call in self._waiting:
            if concerned(call) and not call.answer.done():
                call.answer.set_result(why)

    def _begin(self, runner: _Runner, call: RunnerCall) -> None:
        assert runner.process is not None
        now = time.monotonic()
        self._metrics.stages.add(now - call.since, "queue")
        runner.call, call.since = call, now
        runner.process.call_state.abandoned = False
        if call.data:
            runner.process.attach(*call.data)
        runner.process.send(call.request, call.arrays)
        call.arrays, call.data = {}, None  # an abandoned call must not keep its share
        if call.running:
            runner.timers.append(self._loop.call_later(call.report_after, call.running))
        if call.timeout:
            self._enforce_timeout(runner, call.name, call.timeout)

    def _enforce_timeout(self, runner: _Runner, name: str, timeout: float) -> None:
        """Kill the runner if the present call is over its timeout, or else check again later."""
        if runner.process is None:  # the pool has closed
            return
        if (left := timeout - runner.process.call_state.seconds) > 0:
            timer = self._loop.call_later(left, self._enforce_timeout, runner, name, timeout)
            runner.timers.append(timer)
            return
        why = f"a call of {name} took longer than its timeout of {timeout:g} s, and was ended"
        log.warning("Replacing a function's process: %s", why)
        self._kill(runner, "hung")
        self._end_call(runner, CrashError(why))

    def _end_call(self, runner: _Runner, answer: Any) -> None:
        call, runner.call = runner.call, None
        while runner.timers:
            runner.timers.pop().cancel()
        if call and not call.answer.done():
            call.answer.set_result(answer)
        elif isinstance(answer, dict):
            decline_all(answer)

    def _answered(self, runner: _Runner, answer: Any) -> None:
        if call := runner.call:
            seconds = time.monotonic() - call.since
            self._metrics.stages.add(seconds, "compute")
            self._longest[call.name] = max(self._longest.get(call.name, 0.0), seconds)
            self._overdue.pop(call.name, None)
            if not isinstance(answer, BaccError):
                runner.warm.add(call.name)
            self._end_call(runner, answer)
            if not runner.killed_for:
                self._judge(runner, call, answer)

    def _judge(self, runner: _Runner, call: RunnerCall, answer: Any) -> None:
        """After a call, free its runner, test it with a canary, or replace its broken process."""
        canaries, name, is_new = self._canaries, call.name, runner.is_on_trial
        runner.is_on_trial = False
        if not isinstance(answer, BaccError):
            canaries.succeeded(call)
        elif isinstance(answer, FunctionError) and canaries.may_replace(name):
            if is_new:
                canaries.pause(name)
            elif call.is_canary:
                runner.broken_at = name
                return self._replace_broken(runner, name, answer)
            elif self._test(runner, name):
                return None
            elif call.has_strikes:  # with no canary, only other workers show what should work
                canaries.pause(name, until_success=True)
                return self._replace_broken(runner, name, answer)
        return self._free(runner)

    def _test(self, runner: _Runner, name: str | None) -> bool:
        """Begin a function's canary, and return whether it has one."""
        if canary := self._canaries.call(name or ""):
            self._begin(runner, canary)
            self._limit_unwanted(runner, canary)
        return canary is not None

    def _replace_broken(self, runner: _Runner, name: str, error: BaccError) -> None:
        log.warning("%s fails on work that has succeeded before: %.500r", name, str(error))
        self._kill(runner, "broken")

    def _free(self, runner: _Runner) -> None:
        if runner.busy:
            self._mark(runner, busy=False, stuck=False)
        for call in self._waiting:
            if not call.answer.done():
                self._waiting.remove(call)
                return self._begin(runner, call)
        return self._idle.append(runner)

    def _mark(self, runner: _Runner, busy: bool, stuck: bool) -> None:
        runner.busy, runner.stuck = busy, stuck
        self.changed.set()

    def _limit_unwanted(self, runner: _Runner, call: RunnerCall) -> None:
        """Report a runner as busy with a call that nobody waits for, and kill it if that lasts."""
        grace = self._grace(runner, call)
        runner.timers += [
            self._loop.call_later(_BUSY, self._mark, runner, True, False),
            self._loop.call_later(_STUCK, self._mark, runner, True, True),
            self._loop.call_later(grace, self._give_up, runner, call.name, grace),
        ]

    def _grace(self, runner: _Runner, call: RunnerCall) -> float:
        """Return the seconds for which an abandoned call may go on before its runner is killed.

        The period doubles after each kill, so that a call which is only slow gets done in the end.
        """
        name = call.name
        if call.may_warm_up and name not in runner.warm:
            return call.timeout or self._job_timeout
        needed = max(runner.load_seconds, self._longest.get(name, 0), self._overdue.get(name, 0))
        return min(max(_GRACE, 2 * needed), _MAX_GRACE)

    def _give_up(self, runner: _Runner, name: str, grace: float) -> None:
        log.warning("A call of %s is still running %.0f s after it was abandoned", name, grace)
        self._overdue[name] = grace
        self._kill(runner, "hung")

    def _kill(self, runner: _Runner, cause: str) -> None:
        runner.killed_for = cause
        self._idle = [other for other in self._idle if other is not runner]
        if runner.process:
            runner.process.kill()

    def _adopt(self, inventory: Inventory, newest: _Runner) -> None:
        """Adopt the inventory of the `newest` runner, and restart the other runners to match it.

        The code's files may have changed since the other runners loaded them.
        """
        others = [runner for runner in self._runners if runner is not newest and runner.process]
        if others and (newest.killed_for == "outdated" or not newest.load_seconds):
            raise InputError(
                "the functions get other weights each time they are loaded; seed or load them, "
                "or state a --function-version"
            )
        for name, version in self.inventory.functions.items():
            if (new := inventory.functions.get(name)) != version:
                log.warning(
                    "%s has changed since it was loaded as %s, and is %s", name, version, new
                )
        self.inventory, self._canaries = inventory, Canaries(inventory)
        for runner in others:
            self._end_call(runner, UnavailableError("the worker changed to a new version"))
            self._kill(runner, "outdated")

    async def _supervise(self, runner: _Runner, started: asyncio.Future[None]) -> None:
        while True:
            try:
                await self._live(runner, started)
            except (BaccError, OSError) as error:
                if not started.done():
                    known = isinstance(error, BaccError)
                    started.set_exception(error if known else UnavailableError(str(error)))
                    return
                log.error("Cannot load the functions, and trying again: %.500r", str(error))
                if not self.pids:
                    self._broken = f"the worker cannot load its functions again: {error}"
                    self._refuse_waiting(UnavailableError(self._broken), lambda call: True)
                await asyncio.sleep(_RETRY)

    async def _live(self, runner: _Runner, started: asyncio.Future[None]) -> None:
        """Start one runner process, put it to work, and return when it has ended."""
        loaded: asyncio.Future[Any] = self._loop.create_future()

        def answered(value: Any, arrays: Arrays) -> None:
            self._answered(runner, value or arrays) if loaded.done() else loaded.set_result(value)

        began, process = time.monotonic(), RunnerProcess(answered)
        try:
            process.send(pickle.dumps(self._load), {})
            await asyncio.wait([loaded, process.ended], return_when=asyncio.FIRST_COMPLETED)
            if not loaded.done():
                await asyncio.wait([loaded], timeout=_BUSY)  # its reason may still be on the way
            if not loaded.done():
                raise BaccError(f"the process that loads the functions {process.ended.result()}")
            if isinstance(loaded.result(), BaccError):
                raise loaded.result()
            inventory, digests = loaded.result()
            if not self._load.first_digests:
                self._load = self._load._replace(first_digests=digests)
            if inventory != self.inventory:
                self._adopt(inventory, runner)
            runner.process, runner.killed_for, self._broken = process, None, None
            runner.load_seconds, runner.warm = time.monotonic() - began, {*inventory.warmed_up}
            runner.is_on_trial, runner.broken_at = self._test(runner, runner.broken_at), None
            if not runner.is_on_trial:
                self._free(runner)
            if not started.done():
                started.set_result(None)
            await asyncio.wait([process.ended])
            how = process.ended.result()
            log.warning("The process that runs functions %s; starting another", how)
            self._metrics.restarts.add(1, runner.killed_for or "crashed")
            self._end_call(runner, CrashError(f"the function's process {how}"))
        finally:
            if runner.call:
                process.kill()
            runner.process = None
            self._idle = [other for other in self._idle if other is not runner]
            self._mark(runner, busy=True, stuck=True)
            await process.close()
