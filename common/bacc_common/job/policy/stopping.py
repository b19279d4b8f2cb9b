"""When to stop waiting, and why."""

import math
from dataclasses import dataclass

from bacc_common.errors import InputError
from bacc_common.job.options import Options
from bacc_common.job.policy.base import WAIT, Decision
from bacc_common.job.progress import Progress
from bacc_common.job.result import StopReason
from bacc_common.job.tasks import Layout

_SHORT_PATIENCE = 0.25  # seconds, at least
_LONG_PATIENCE = 5.0
_CHECK_PATIENCE = 0.002
_CHECK_PART = 0.1  # of the time taken so far


@dataclass(frozen=True)
class Stopping:
    """The options' own conditions, and patience in proportion where they set none."""

    layout: Layout
    options: Options
    deadline: float
    patient: bool = False
    """Whether a late reply is better than an early end."""

    def __post_init__(self) -> None:
        check_wait_for(self.options.wait_for, self.layout)

    def __call__(self, progress: Progress, now: float) -> Decision:
        if progress.reason:
            return WAIT
        patience = self._patience(progress)
        reason = self._reason(progress, now) or ("patience" if now >= patience else None)
        if reason == "complete" and self._could_check(progress):
            moment = max(_CHECK_PART * progress.last_reply, _CHECK_PATIENCE)
            if now < (until := min(progress.last_reply + moment, self.deadline)):
                return Decision((), until)
        return Decision((), min(self.deadline, patience), reason)

    def _could_check(self, progress: Progress) -> bool:
        """A stated degree is worth a moment's wait for a spare reply."""
        coming = any(task.work.shares for task in progress.running)
        return coming and self.layout.rests_on_claim(progress.survivors)

    def _reason(self, progress: Progress, now: float) -> StopReason | None:
        options, survivors = self.options, progress.survivors
        if options.wait_for is not None and len(survivors) >= options.wait_for:
            return "wait_for"
        # Robust mode needs the spare replies to judge the others by.
        exact = not options.robust and self.layout.is_exact(survivors)
        if exact or len(survivors) == self.layout.shares:
            return "complete"
        if options.tolerance is not None and progress.estimate <= options.tolerance:
            return "tolerance"
        if all(task.work.audit for task in progress.running):
            return "exhausted"
        return "deadline" if now >= self.deadline else None

    def _patience(self, progress: Progress) -> float:
        """When a job with no deadline and no reachable `wait_for` gives up on the rest."""
        options, layout, survivors = self.options, self.layout, progress.survivors
        possible = len(survivors) + len(progress.running)
        if options.deadline or (options.wait_for and possible >= options.wait_for):
            return math.inf
        if not survivors:
            return self._patience_without_replies(progress)
        patient = self.patient or options.tolerance is not None or options.wait_for is not None
        enough = len(survivors) >= max(layout.shares / 2, layout.threshold)
        taken = progress.last_reply - (progress.began or 0.0)
        if enough and not patient and not layout.missing(survivors):
            return progress.last_reply + max(taken, _SHORT_PATIENCE)
        return progress.last_reply + max(10 * taken, _LONG_PATIENCE)

    def _patience_without_replies(self, progress: Progress) -> float:
        """Once most tasks have failed, the others may well hang. Time counts from that failure."""
        needed = min(math.ceil(self.layout.shares / 2), self.options.wait_for or self.layout.shares)
        short = needed - len(progress.running)
        if not 0 < short <= len(progress.failed):
            return math.inf
        since = [*progress.failed.values()][-short]
        return since + max(10 * since, _LONG_PATIENCE)


def check_wait_for(wait_for: int | None, layout: Layout) -> None:
    if wait_for is not None and wait_for > layout.workers:
        raise InputError(f"wait_for is {wait_for}, but there are only {layout.workers} workers")
    if wait_for is not None and wait_for < layout.threshold:
        raise InputError(
            f"wait_for is {wait_for}, below the recovery threshold of {layout.threshold} replies"
        )
