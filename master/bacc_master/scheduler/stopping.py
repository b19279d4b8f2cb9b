"""Stopping rules: when a job of a fixed scheme stops waiting for replies, and why."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bacc_common.batch.result import StopReason
from bacc_common.errors import InputError
from bacc_master.jobs.job import Job
from bacc_master.jobs.share_replies import Layout, ShareReplies

_NOW = -math.inf
_SHORT_PATIENCE = 0.25  # seconds, at least
_LONG_PATIENCE = 5.0
_CHECK_PATIENCE = 0.002
_RAW_PATIENCE = 0.05  # seconds, at least: healthy workers on a busy host reply so far apart
_CHECK_PART = 0.1  # of the time taken so far


class Progress(NamedTuple):
    """A job's progress, as the stopping rules need it. Times are seconds since the job arrived."""

    deadline: float
    began: float
    """When the job's first task started."""
    queued: float
    """For how long after `began` some share was still waiting for a slot."""
    last_reply: float
    coming: int
    """How many shares may still reply."""
    losses: Sequence[float]
    """When each lost share was lost, earliest first."""


def decide(job: Job[ShareReplies], state: Progress, waits_long: bool) -> tuple[StopReason, float]:
    """Return why and when a job stops if nothing else happens.

    A `waits_long` job waits longer for the remaining replies.
    """
    options, layout, survivors = job.options, job.replies.layout, job.replies.survivors
    if options.wait_for is not None and len(survivors) >= options.wait_for:
        return "wait_for", _NOW
    # Robust mode needs the spare replies to judge the others by.
    if len(survivors) == layout.shares or (not options.robust and layout.is_exact(survivors)):
        if not (state.coming and layout.rests_on_claim(survivors)):
            return "complete", _NOW
        # A stated degree is worth a moment's wait for a spare reply that checks it.
        moment = max(_CHECK_PART * state.last_reply, _CHECK_PATIENCE)
        return "complete", min(state.last_reply + moment, state.deadline)
    if job.meets_tolerance:
        return "tolerance", _NOW
    if not state.coming:
        return "exhausted", _NOW
    patience = _patience(job, state, waits_long) + state.queued
    return ("patience", patience) if patience < state.deadline else ("deadline", state.deadline)


def raw_patience(job: Job[ShareReplies], state: Progress, insists: bool) -> float:
    """Return when a complete job stops waiting for the uncoded shares of blocks it has solved for.

    It stops at once if decoding has shown that the solved items are good enough.
    """
    if job.latest and job.is_decoded and (job.latest.exact.all() or job.meets_tolerance):
        return _NOW
    wait = max(state.last_reply - state.began, _RAW_PATIENCE)
    until = _patience(job, state, waits_long=True) if insists else state.last_reply + wait
    return min(until + state.queued, state.deadline)


def long_patience(taken: float) -> float:
    """Return the seconds to wait for replies that are needed, when others have `taken` so long."""
    return max(10 * taken, _LONG_PATIENCE)


def _patience(job: Job[ShareReplies], state: Progress, waits_long: bool) -> float:
    """Return when a job with no deadline and no reachable `wait_for` gives up on late shares."""
    options, layout, survivors = job.options, job.replies.layout, job.replies.survivors
    if options.deadline or (options.wait_for and len(survivors) + state.coming >= options.wait_for):
        return math.inf
    if not survivors:  # once most shares are lost, the others may well hang
        short = min(math.ceil(layout.shares / 2), options.wait_for or layout.shares) - state.coming
        since = state.losses[-short] if 0 < short <= len(state.losses) else math.inf
        return since + long_patience(since)
    waits_long = waits_long or options.tolerance is not None or options.wait_for is not None
    enough = len(survivors) >= max(layout.shares / 2, layout.threshold)
    taken = state.last_reply - state.began
    if enough and not waits_long and not layout.missing(survivors):
        return state.last_reply + max(taken, _SHORT_PATIENCE)
    return state.last_reply + long_patience(taken)


def check_wait_for(wait_for: int | None, layout: Layout) -> None:
    if wait_for is not None and wait_for > layout.workers:
        raise InputError(f"wait_for is {wait_for}, but there are only {layout.workers} workers")
    if wait_for is not None and wait_for < layout.threshold:
        raise InputError(
            f"wait_for is {wait_for}, below the recovery threshold of {layout.threshold} replies"
        )
