"""Noticing a frozen master long before gRPC's own pings would.

A call is silent for as long as its job takes, so silence says nothing. While one lasts, its master
is asked for its health, and it is the silence of those questions that counts.
"""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Literal

import grpc

from bacc_common.transport.access import Access
from bacc_common.transport.channels import open_channel
from bacc_common.transport.masters import Endpoint
from bacc_common.transport.shared_memory.loans import INTRODUCE, Acquaintance

_CHECK = "/grpc.health.v1.Health/Check"
_READY, _SERVING = b"\n\x05ready", b"\x08\x01"  # serialised, to spare the client an import
# All in seconds.
_GRACE = 0.08  # after a deadline, for a master that shows no sign of life
_RUN_UP = 0.1  # before a deadline, from when on its master is asked without a pause
_TICK = 0.02
_RECOVERY = 0.5  # between two questions to a master that is down
_TIMEOUT = 1.0
_IDLE = 2.0


class Master:
    def __init__(self, endpoint: Endpoint, access: Access) -> None:
        self.endpoint, self._access = endpoint, access
        self._channel: Any = None
        self._lock = threading.Lock()
        self.down = False
        self.memory = Acquaintance()
        self.heard = self.asked = -math.inf
        self.silent_since = math.inf
        """The time of the first question since it was last heard."""

    @property
    def channel(self) -> Any:
        with self._lock:
            if self._channel is None:
                # The option saves a thread, and its hand-offs, for each small job.
                address, name = self.endpoint
                self._channel = open_channel(
                    address, self._access, name, SingleThreadedUnaryStream=1
                )
            return self._channel

    def ask(self, now: float) -> None:
        self.asked, self.silent_since = now, min(self.silent_since, now)
        self.channel.unary_unary(_CHECK).future(_READY, _TIMEOUT).add_done_callback(self._answered)

    def introduce(self) -> Future[None] | None:
        """Find out whether it shares this process's memory, unless that is known."""
        if (request := self.memory.request()) is None:
            return None
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()

        def conclude(answer: Any) -> None:
            if answer.code() == grpc.StatusCode.OK:
                self.memory.conclude(answer.result())
            done.set_result(None)

        call = self.channel.unary_unary(INTRODUCE).future(request, _TIMEOUT, self._access.metadata)
        call.add_done_callback(conclude)
        return done

    def note_life(self) -> None:
        self.heard, self.silent_since = time.monotonic(), math.inf

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()

    def _answered(self, answer: Any) -> None:
        if answer.code() == grpc.StatusCode.OK:
            self.note_life()
            self.down = answer.result() != _SERVING


@dataclass(eq=False)
class Watched:
    master: Master
    cancel: Callable[[], object]
    ends: float
    patience: float
    """The silence after which another master that answers gets the call."""
    allowance: float
    """More of it, because a large transfer holds answers up."""
    began: float = field(default_factory=time.monotonic)
    verdict: Literal["frozen", "overdue"] | None = None

    @property
    def leeway(self) -> float:
        """For a master's pauses over a large job. One that was frozen all along outlasts it."""
        return min(self.allowance / 5, max(self.ends - self.began, 0) / 2)


class Watch:
    """A thread that runs only while there are calls to watch."""

    def __init__(self, masters: Callable[[], list[Master]]) -> None:
        self._masters = masters
        self._calls: set[Watched] = set()
        self._condition = threading.Condition()
        self._wakes: float | None = None
        """When the thread will look again, if there is one."""
        self._latest = -math.inf
        self._closed = False

    def add(self, call: Watched) -> None:
        with self._condition:
            self._calls.add(call)
            self._latest = call.began
            if self._wakes is None:
                self._wakes = call.began
                threading.Thread(target=self._run, name="bacc-watch", daemon=True).start()
            elif self._first_question(call) < self._wakes:
                self._condition.notify()

    def discard(self, call: Watched) -> None:
        with self._condition:
            self._calls.discard(call)

    def close(self) -> None:
        with self._condition:
            self._closed = True
            self._condition.notify()

    def _run(self) -> None:
        with self._condition:
            try:
                while not self._closed and (self._calls or time.monotonic() < self._latest + _IDLE):
                    now = time.monotonic()
                    # If this process was held up itself, answers may be waiting to be read.
                    held_up = now > (self._wakes or now) + 2 * _TICK
                    self._wakes = self._look(now, judge=not held_up)
                    self._condition.wait(self._wakes - time.monotonic())
            finally:
                self._wakes = None

    def _first_question(self, call: Watched) -> float:
        several = len(self._masters()) > 1 or not call.master.endpoint.address[0].isdigit()
        early = call.began + call.patience / 5 if several else math.inf
        return min(early, max(call.ends - _RUN_UP - call.leeway, call.began + _TICK))

    def _look(self, now: float, judge: bool) -> float:
        """Ask and cancel as is due, and return when to look again."""
        masters, wakes = self._masters(), now + _RECOVERY
        pauses = {master: _RECOVERY for master in masters if master.down}
        for call in [*self._calls]:
            if now < (first := self._first_question(call)):
                wakes = min(wakes, first)
                continue
            master, pause = call.master, call.patience / 5
            pause = _TICK if call.ends - _RUN_UP - call.leeway <= now else pause
            silent = now - max(master.silent_since, call.began)
            for asked in [master, *masters] if silent > call.patience / 2 else [master]:
                pauses[asked] = min(pauses.get(asked, math.inf), pause)
            if judge and (verdict := _verdict(call, masters, silent, now)):
                call.verdict = verdict
                self._calls.remove(call)
                call.cancel()
            moments = call.ends - _RUN_UP, call.ends + _GRACE
            wakes = min(wakes, now + (pause if judge else _TICK), *(t for t in moments if t > now))
        for master, pause in pauses.items():
            if now >= max(master.asked, master.heard - pause / 2) + 0.9 * pause:
                master.ask(now)
        return wakes


def _verdict(
    call: Watched, masters: list[Master], silent: float, now: float
) -> Literal["frozen", "overdue"] | None:
    if now >= call.ends + _GRACE:
        # One that was alive after the deadline is decoding, or is sending a large result.
        decoding = call.master.heard > call.ends + _TICK
        allowed = _TIMEOUT + call.allowance if decoding else _GRACE - 2 * _TICK + call.leeway
        return "overdue" if silent > allowed else None
    others = (master for master in masters if master is not call.master and not master.down)
    if silent > call.patience + call.allowance and any(
        master.heard > now - call.patience for master in others
    ):
        return "frozen" if now < call.ends else None
    return None
