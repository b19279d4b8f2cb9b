"""Telling a broken process from a bad request, by repeating a call that has worked: a canary.

Some errors, such as CUDA's, last as long as their process. Their text does not say so, and a bad
request may have any text, so only a failure on what used to work counts.
"""

import math
import pickle
import time
from dataclasses import dataclass

from bacc_common.batch.checks import BUILT_IN
from bacc_common.batch.fields import Fields, total_bytes
from bacc_worker.runner.calls import RunnerCall
from bacc_worker.runner.lending import borrowed
from bacc_worker.runner.requests import Inventory, WarmUp

_MOST_BYTES = 2**24
_RENEWAL = 300.0  # seconds after which a newer call becomes the canary
_PAUSES = 60.0, 3600.0  # seconds without a replacement: the first, which doubles, and the longest


@dataclass
class _Record:
    canary: tuple[bytes, Fields] | None = None
    """A call's pickled request, and its arrays."""
    renew_at: float = -math.inf
    pause: float = _PAUSES[0]
    paused_until: float = -math.inf
    until_success: bool = False


class Canaries:
    """The canary of each of the user's functions: its warm-up, or else a recent call."""

    def __init__(self, inventory: Inventory) -> None:
        own = (name for name, version in inventory.functions.items() if version != BUILT_IN)
        self._records, self._timeouts = {name: _Record() for name in own}, inventory.timeouts
        for name in inventory.warmed_up:
            self._records[name] = _Record((pickle.dumps(WarmUp(name)), {}), math.inf)

    def sample(self, call: RunnerCall) -> None:
        """Copy the arrays of a call that is to become a canary if it succeeds."""
        record = self._records.get(call.name)
        is_wanted = record and call.since >= record.renew_at and not call.data
        if is_wanted and total_bytes(dict(call.arrays)) <= _MOST_BYTES:
            call.arrays = call.sample = {n: a.copy() for n, a in borrowed(call.arrays).items()}

    def succeeded(self, call: RunnerCall) -> None:
        if record := self._records.get(call.name):
            if call.sample:
                record.canary, record.renew_at = (call.request, call.sample), call.since + _RENEWAL
            if record.until_success or call.is_canary:
                record.pause, record.paused_until = _PAUSES[0], -math.inf

    def call(self, name: str) -> RunnerCall | None:
        """Return the call with which to test a process, if there is one."""
        if not ((record := self._records.get(name)) and record.canary):
            return None
        call = RunnerCall(name, *record.canary, may_warm_up=True, is_canary=True)
        call.timeout = self._timeouts.get(name)
        call.answer.cancel()  # as nobody waits for it
        return call

    def may_replace(self, name: str) -> bool:
        """Return whether failures of a function may now lead to a new process."""
        return name in self._records and time.monotonic() >= self._records[name].paused_until

    def pause(self, name: str, until_success: bool = False) -> None:
        """Do without replacements for a while, as there is no sign that a new process helps.

        That is so when a service that the function needs is down, or a worker lacks a library.
        """
        pause = self._records[name].pause
        record = self._records[name] = _Record(until_success=until_success)
        record.pause, record.paused_until = min(2 * pause, _PAUSES[1]), time.monotonic() + pause
