"""Admission control: predicting whether a job can be back in time."""

import math
from collections.abc import Mapping

from bacc_common.scheduling.policy import Demand, Policy
from bacc_common.scheduling.sizing import finish_time

_HEADROOM = 0.9  # of its time to spare, which a job may be expected to wait
_FAIR_WAIT = 0.25  # of its time, which a job may wait even if not all of it will then fit
_STALE = 10.0  # seconds after which a cost refuses no job, so that it gets measured again


def refusal(policy: Policy, ahead: Mapping[Policy, float], now: float) -> str | None:
    """Why a job is refused, or None. The jobs `ahead` of it wait for so many seconds of slot time.

    A job that need not wait is always admitted, so that a wrong cost gets corrected.
    """
    workers = [worker for worker in policy.workers.values() if policy.may_use(worker)]
    workers = [w for w in workers if w.is_dependable(policy.terms.function)] or workers
    if not workers:
        return None
    slots = [(wait, worker.pace) for worker in workers for wait in worker.waits(now)]
    rivals = [other for other, seconds in ahead.items() if seconds and other.may_use(workers[0])]
    take_all = sum(other.width for other in rivals) >= len(slots)
    queued = sum(ahead[other] for other in rivals) if take_all else 0.0
    wait, left, own = finish_time(queued, slots), policy.ends - now, _own_demand(policy)
    slowdown = policy.terms.model.slowdown(0.9)
    whole = slowdown * max(own.task, own.queued / len(slots))
    spare = max(left - whole, min(_FAIR_WAIT * left, left - slowdown * own.least))
    if not wait or wait <= _HEADROOM * spare:
        return None
    return overloaded(policy, f"it would wait about {wait:.3g} s for workers")


def last_chance(policy: Policy, queued: float) -> float:
    """When a job that has waited since `queued` could no longer be back in time."""
    time = policy.ends - _own_demand(policy).least
    return time if time > queued else math.inf


def overloaded(policy: Policy, why: str) -> str:
    limit = "its deadline" if policy.job.options.deadline else "job_timeout"
    return (
        f"the cluster is overloaded, and this job could not be back by {limit}: {why}; "
        "try again later, allow more time, or add workers"
    )


def _own_demand(policy: Policy) -> Demand:
    is_stale = policy.terms.arrived > policy.terms.model.timed + _STALE
    return Demand(0.0, 0.0, 0.0) if is_stale else policy.demand()
