"""Admission control: predicting whether a job can finish before its deadline."""

import math
from collections.abc import Mapping

from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.sizing import finish_time
from bacc_master.scheduler.sources import Demand, TaskSource

HEADROOM = 0.9
"""The fraction of a job's spare time that its predicted wait may take up."""
STALE = 10.0
"""Seconds after which a measured cost is too old to refuse a job, so that it is measured again."""
NO_WORKER_FREE = "no worker became free"

_FAIR_WAIT = 0.25  # of its time, which a job may wait even if not all of it will then fit


def refusal(policy: Policy, ahead: Mapping[TaskSource, float], now: float) -> str | None:
    """Return the reason to refuse a job, or None to admit it.

    `ahead` maps each job ahead of it in the queue to the seconds of slot time that job still needs.
    A job that need not wait is always admitted, so that a wrong cost gets corrected.
    """
    workers = [worker for worker in policy.workers.values() if policy.may_use(worker)]
    workers = [w for w in workers if w.is_dependable(policy.spec.function)] or workers
    if not workers:
        return None
    slots = [(wait, worker.pace) for worker in workers for wait in worker.waits(now)]
    rivals = [other for other, seconds in ahead.items() if seconds and other.may_use(workers[0])]
    take_all = sum(other.width for other in rivals) >= len(slots)
    queued = sum(ahead[other] for other in rivals) if take_all else 0.0
    wait, left, own = finish_time(queued, slots), policy.ends - now, _own_demand(policy)
    slowdown = policy.spec.model.slowdown(0.9)
    whole = slowdown * max(own.task, own.queued / len(slots))
    spare = max(left - whole, min(_FAIR_WAIT * left, left - slowdown * own.least))
    if not wait or wait <= HEADROOM * spare:
        return None
    return too_long(policy.job.options.deadline, wait)


def last_chance(policy: Policy, queued: float) -> float:
    """Return the latest time at which a queued job can start and still finish in time.

    It is infinite if that time had already passed when the job was `queued`.
    """
    time = policy.ends - _own_demand(policy).least
    return time if time > queued else math.inf


def too_long(deadline: float | None, wait: float) -> str:
    """Return the error message for a job that would have to `wait` too many seconds."""
    return overloaded(deadline, f"it would wait about {wait:.3g} s for workers")


def overloaded(deadline: float | None, why: str) -> str:
    limit = "its deadline" if deadline else "job_timeout"
    return (
        f"the cluster is overloaded, and this job could not be back by {limit}: {why}; "
        "try again later, allow more time, or add workers"
    )


def _own_demand(policy: Policy) -> Demand:
    is_stale = policy.spec.arrived > policy.spec.model.timed + STALE
    return Demand(0.0, 0.0, 0.0) if is_stale else policy.demand()
