"""Failure detection: noticing a frozen master long before gRPC's keepalive pings would.

A call is silent for as long as its job takes, so its silence proves nothing. While a call lasts,
the client sends its master health checks, and counts the master as frozen if those go unanswered.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from bacc._connection.master_link import MasterLink
from bacc_common.transport.access import Access
from bacc_common.transport.masters import Endpoint

# All in seconds.
_GRACE = 0.08  # after a deadline, for a master that shows no sign of life
_RUN_UP = 0.1  # before a deadline, from when on its master is checked without a pause
_TICK = 0.02
_RECOVERY = 0.5  # between two health checks of a master that is down
_TIMEOUT = 1.0
_IDLE = 2.0


class Master:
    """One master, and what a client knows of its health."""

    def __init__(self, endpoint: Endpoint, access: Access) -> None:
        self.endpoint, self.link = endpoint, MasterLink(endpoint, access)
        self.down = False
        self.heard = self.checked = -math.inf
        self.silent_since = math.inf
        """The time of the first health check since the master was last heard from."""

    def check_health(self, now: float) -> None:
        """Send the master a health check, without waiting for the answer."""
        self.checked, self.silent_since = now, min(self.silent_since, now)
        self.link.check_health(self._answered)

    def note_activity(self) -> None:
        """Record that the master has just been heard from."""
        self.heard, self.silent_since = time.monotonic(), math.inf

    def _answered(self, serving: bool) -> None:
        self.note_activity()
        self.down = not serving


@dataclass(eq=False)
class WatchedCall:
    """A call whose master is being health-checked, with the silence that it tolerates."""

    master: Master
    cancel: Callable[[], object]
    ends: float
    patience: float
    """The seconds of silence after which the call fails over to a master that answers."""
    allowance: float
    """Extra seconds of patience, because a large transfer delays the answers to health checks."""
    began: float = field(default_factory=time.monotonic)
    verdict: Literal["frozen", "overdue"] | None = None

    @property
    def leeway(self) -> float:
        """The extra seconds that a master may pause over a large job, around the deadline.

        They are few enough that a master which was frozen from the start exceeds them.
        """
        return min(self.allowance / 5, max(self.ends - self.began, 0) / 2)


class FailureDetector:
    """Health-checks the masters of calls in flight, in a thread that ends when there are none."""

    def __init__(self, masters: Callable[[], list[Master]]) -> None:
        self._masters = masters
        self._calls: set[WatchedCall] = set()
        self._condition = threading.Condition()
        self._wakes: float | None = None
        """When the thread will next check the calls, or None if it is not running."""
        self._latest = -math.inf
        self._closed = False

    def add(self, call: WatchedCall) -> None:
        with self._condition:
            self._calls.add(call)
            self._latest = call.began
            if self._wakes is None:
                self._wakes = call.began
                threading.Thread(target=self._run, name="bacc-watch", daemon=True).start()
            elif self._first_check(call) < self._wakes:
                self._condition.notify()

    def discard(self, call: WatchedCall) -> None:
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
                    self._wakes = self._check(now, judge=not held_up)
                    self._condition.wait(self._wakes - time.monotonic())
            finally:
                self._wakes = None

    def _first_check(self, call: WatchedCall) -> float:
        several = len(self._masters()) > 1 or not call.master.endpoint.address[0].isdigit()
        early = call.began + call.patience / 5 if several else math.inf
        return min(early, max(call.ends - _RUN_UP - call.leeway, call.began + _TICK))

    def _check(self, now: float, judge: bool) -> float:
        """Send the health checks and cancel the calls that are due, and return when to repeat."""
        masters, wakes = self._masters(), now + _RECOVERY
        pauses = {master: _RECOVERY for master in masters if master.down}
        for call in [*self._calls]:
            if now < (first := self._first_check(call)):
                wakes = min(wakes, first)
                continue
            master, pause = call.master, call.patience / 5
            pause = _TICK if call.ends - _RUN_UP - call.leeway <= now else pause
            silent = now - max(master.silent_since, call.began)
            for checked in [master, *masters] if silent > call.patience / 2 else [master]:
                pauses[checked] = min(pauses.get(checked, math.inf), pause)
            if judge and (verdict := _verdict(call, masters, silent, now)):
                call.verdict = verdict
                self._calls.remove(call)
                call.cancel()
            moments = call.ends - _RUN_UP, call.ends + _GRACE
            wakes = min(wakes, now + (pause if judge else _TICK), *(t for t in moments if t > now))
        for master, pause in pauses.items():
            if now >= max(master.checked, master.heard - pause / 2) + 0.9 * pause:
                master.check_health(now)
        return wakes


def _verdict(
    call: WatchedCall, masters: list[Master], silent: float, now: float
) -> Literal["frozen", "overdue"] | None:
    """Decide whether to give up on a call's master, and why. None means to keep waiting."""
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
