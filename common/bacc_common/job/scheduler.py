"""A job's decisions: events go in, and the tasks that should be running come out."""

import bisect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from bacc_common.job.options import DEFAULT_TIMEOUT, Options
from bacc_common.job.policy.auditing import Auditing
from bacc_common.job.policy.base import Policy
from bacc_common.job.policy.hedging import Hedging
from bacc_common.job.policy.shares import FixedShares
from bacc_common.job.policy.stopping import Stopping
from bacc_common.job.progress import Outlook, Progress
from bacc_common.job.result import StopReason
from bacc_common.job.tasks import Layout, Task


class Step(NamedTuple):
    wanted: frozenset[Task]
    """What should be running now."""
    until: float | None
    """When to ask again if nothing happens. None once there is nothing left to wait for."""
    reason: StopReason | None
    """Set as soon as the replies should be decoded. An audit may still be awaited."""


def policies_for(
    layout: Layout, options: Options, timeout: float = DEFAULT_TIMEOUT, *, patient: bool = False
) -> list[Policy]:
    """The policies that a job's options ask for. `timeout` stands in for a deadline."""
    deadline = options.deadline or timeout
    policies: list[Policy] = [FixedShares(layout.shares)]
    if layout.hedges:
        policies.append(Hedging(layout.shares, options.hedge_after))
    policies.append(Stopping(layout, options, deadline, patient))
    if options.audit:
        policies.append(Auditing(deadline))
    return policies


class Scheduler:
    """Keeps a job's progress, and asks its policies in turn. Each sees what the last decided.

    Replies beyond `most_shares` are ignored, even if they come in the same instant.
    """

    def __init__(
        self, workers: int, policies: Sequence[Policy], most_shares: int | None = None
    ) -> None:
        self.progress = Progress(idle=list(range(workers)))
        self.outlook: Callable[[float], Outlook] | None = None
        """Asked before each step, if the job shares its workers with others."""
        self._policies = policies
        self._most_shares = most_shares or math.inf
        self._forms: dict[Hashable, list[int]] = {}

    def replied(self, task: Task, now: float, form: Hashable = None) -> bool:
        """Record a usable reply, and return whether it was still wanted."""
        progress, work = self.progress, task.work
        started = progress.running.pop(task, None)
        progress.executing.discard(task)
        if started is None or (work.shares and len(progress.survivors) >= self._most_shares):
            return False
        for copy in [other for other in progress.running if other.work == work]:
            del progress.running[copy]
        progress.replied[task] = now - started
        if all(other.worker != task.worker for other in progress.running):
            progress.idle.append(task.worker)
        if not work.audit:
            progress.last_reply = now
        for share in work.shares:
            if share not in progress.answered_by:
                progress.answered_by[share] = task.worker
                bisect.insort(self._forms.setdefault(form, []), share)
                progress.survivors = max(self._forms.values(), key=len).copy()
        return True

    def failed(self, task: Task, now: float, *, crashed: bool = False) -> None:
        """Record that no usable reply will come."""
        progress = self.progress
        progress.executing.discard(task)
        if progress.running.pop(task, None) is not None:
            progress.failed[task] = now
            if crashed:
                progress.crashed.add(task)

    def withdrawn(self, task: Task) -> None:
        """Record an end that counts against neither the worker nor the items."""
        self.progress.executing.discard(task)
        if self.progress.running.pop(task, None) is not None:
            self.progress.idle.append(task.worker)

    def executing(self, task: Task) -> None:
        self.progress.executing.add(task)

    def step(self, now: float) -> Step:
        progress, until = self.progress, math.inf
        progress.must_decode = False
        if self.outlook:
            progress.outlook, progress.awaited = self.outlook(now), ()
        for policy in self._policies:
            decision = policy(progress, now)
            until = min(until, now if decision.decode else decision.until)
            progress.must_decode |= decision.decode
            if decision.awaits:
                progress.awaited = decision.awaits
            for task in decision.start:
                progress.running[task] = progress.started[task] = now
                if task.worker in progress.idle:
                    progress.idle.remove(task.worker)
            if decision.stop and not progress.reason:
                progress.reason, progress.stopped, until = decision.stop, now, math.inf
                progress.running = {t: at for t, at in progress.running.items() if t.work.audit}
        if progress.began is None:
            progress.began, progress.opening = now, (progress.outlook, [*progress.started])
        if progress.reason and (now >= until or not progress.running):
            return Step(frozenset(), None, progress.reason)
        return Step(frozenset(progress.running), until, progress.reason)
