"""Admission control: predicting whether a job or a request can finish before its deadline."""

import math
from collections.abc import Mapping

from bacc_common.errors import LimitError
from bacc_master.scheduler.sizing import finish_time
from bacc_master.scheduler.sources import Demand, TaskSource
from bacc_master.scheduler.workers import most_dependable

_HEADROOM = 0.9  # of a job's spare time, which its predicted wait may take up
_FAIR_WAIT = 0.25  # of its time, which a job may wait even if not all of it will then fit
_STALE = 10.0  # seconds


def trusted_demand(source: TaskSource, now: float) -> Demand:
    """Return a source's demand, or none if its cost is so old that it should be measured again."""
    return Demand(0.0, 0.0, 0.0) if now > source.spec.model.timed + _STALE else source.demand()


def excess_wait(
    source: TaskSource, own: Demand, ahead: Mapping[TaskSource, float], ends: float, now: float
) -> float:
    """Return the predicted wait of some work of a source if it is too long for `ends`, or else 0.

    `ahead` maps each source ahead of it in the queue to the seconds of slot time that it needs.
    Work that need not wait is always admitted, so that a wrong cost gets corrected.
    """
    able = [worker for worker in source.tries.workers.values() if source.may_use(worker)]
    if not (workers := most_dependable(able, source.spec.function, now)):
        return 0.0
    slots = [(wait, worker.pace) for worker in workers for wait in worker.waits(now)]
    rivals = [other for other, seconds in ahead.items() if seconds and other.may_use(workers[0])]
    take_all = sum(other.width for other in rivals) >= len(slots)
    queued = sum(ahead[other] for other in rivals) if take_all else 0.0
    wait, left = finish_time(queued, slots), ends - now
    slowdown = source.spec.model.slowdown(0.9)
    whole = slowdown * max(own.task, own.queued / len(slots))
    spare = max(left - whole, min(_FAIR_WAIT * left, left - slowdown * own.least))
    return wait if wait > _HEADROOM * spare else 0.0


def last_chance(own: Demand, queued: float, ends: float) -> float:
    """Return the latest time at which waiting work can start and still finish by `ends`.

    If that had already passed when the work was `queued`, it is infinite: the cost may be wrong.
    """
    time = ends - own.least
    return time if time > queued else math.inf


def overloaded(deadline: float | None, wait: float | None = None) -> LimitError:
    """Return the error for work that would `wait` too many seconds, or has waited in vain."""
    why = f"it would wait about {wait:.3g} s for workers" if wait else "no worker became free"
    limit = "its deadline" if deadline else "job_timeout"
    return LimitError(
        f"the cluster is overloaded, and this job could not be back by {limit}: {why}; "
        "try again later, allow more time, or add workers"
    )
