"""The policy that assigns each share to a worker: for fixed schemes, datasets and training."""

import math
from collections import Counter
from collections.abc import Sequence

from bacc_common.batch.result import StopReason
from bacc_common.errors import BaccError, FunctionError, UnavailableError
from bacc_master.jobs import ranges
from bacc_master.jobs.job import Job
from bacc_master.jobs.ranges import Ranges
from bacc_master.jobs.replies import Work
from bacc_master.jobs.share_replies import ShareReplies
from bacc_master.scheduler.costs import Cost
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.sizing import PROBE_ROWS, SLICE_SECONDS, next_slice, slice_rows
from bacc_master.scheduler.sources import Demand, Offer
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.stopping import Progress, check_wait_for, decide, raw_patience
from bacc_master.scheduler.tasks import Outcome, Task
from bacc_master.scheduler.tries import PROOF
from bacc_master.scheduler.workers import Worker

_FIRST_ROWS = 1024  # of a task without a deadline, until the fixed cost is known
_PROBED_ROWS = 32  # a smaller share is not worth a second task for the sake of learning
_PROBED_SECONDS = 2.0  # unless it takes so long
_PROBE_ROOM = 4  # nor is one whose deadline is nearer than so many times its usual time


class SharePolicy(Policy):
    """The policy that sends share i to the worker `places[i]`, which is None if no worker holds it.

    - With `sliced`, a large share is sent as several tasks.
    - With `movable`, the job has the shares' data, so when a worker leaves, the rest of its share
      goes to another worker.
    - With `raw`, the shares are uncoded blocks. They also move if their worker dies or is busy, and
      workers that join help with them.
    """

    def __init__(
        self,
        job: Job[ShareReplies],
        spec: JobSpec,
        places: Sequence[Worker | None],
        *,
        sliced: bool = False,
        movable: bool = False,
        raw: bool = False,
    ) -> None:
        self._job, self._replies, self._layout = job, job.replies, job.replies.layout
        super().__init__(job, spec, job.replies.rows * self._layout.shares)
        check_wait_for(job.options.wait_for, self._layout)
        self._sliced, self._movable, self._raw = sliced, movable, raw
        self._eligible, self._places = set(places), [*places[: self._layout.shares]]
        self.width, self.retries = len(self._places), self._layout.hedges
        self.tries.allows_for_pace = not self.retries
        if (after := job.options.hedge_after) is not None:
            self.tries.patience_range = after, after
        self._owners = dict(enumerate(self._places))
        """The worker of each share that may still reply. None means any worker that is free."""
        self._unsent: dict[int, Ranges] = dict.fromkeys(self._owners, ((0, job.replies.rows),))
        self._failures: dict[int, BaccError] = {}
        self._losses: list[float] = []
        self._last_reply = 0.0
        """When the last whole share came, in seconds since the job arrived, like `_losses`."""
        self._queued_until = -math.inf
        """The latest time at which a share was waiting for a slot, through no fault of a worker."""
        self._probe: Task | None = None
        self._awaits_raw = False
        """Whether the job is complete, but awaits uncoded shares in place of inexact solutions."""

    def demand(self) -> Demand:
        share = self.tries.timing.cost.at_least(self._replies.rows)
        return Demand(share * self.unsent / self._replies.rows, share, share)

    def may_use(self, worker: Worker) -> bool:
        return worker in self._eligible or (self._movable and super().may_use(worker))

    def fate(self, task: Task) -> str:
        if task.state != "replied" or task.work.share in self._replies.survivors:
            return super().fate(task)
        return "failed" if task.work.share in self._replies.whole else "left_behind"

    def decoding(self, now: float) -> bool:
        self.job.stands_if_exact = self._awaits_raw
        return super().decoding(now)

    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        """Take a task's outcome, ignoring replies beyond `wait_for` even in the same instant."""
        has_enough = len(self._replies.survivors) >= (self.job.options.wait_for or math.inf)
        if has_enough and not task.work.audit:
            self.tries.drop([task])
        else:
            super().ended(task, outcome, now)

    def close(self, now: float) -> None:
        super().close(now)
        if self._replies.survivors:  # which are all that a share that is not retried is judged by
            misfits = self._replies.misfits()
            self.tries.blame_workers(
                self._used[t.worker] for t in self.tasks if t.work.share in misfits
            )

    def check(self) -> None:
        self._replies.check()
        if (replies := len(self._replies.survivors)) < (threshold := self._layout.threshold):
            below = f"{replies} replies, below the recovery threshold of {threshold},"
            shortfall = below if threshold > 1 else "no usable reply"
            self._raise_shortfall(shortfall, bool(replies))

    def result_workers(self) -> list[Worker | None]:
        return self._places

    def failures(self) -> dict[int, BaccError]:
        whole = self._replies.whole
        failures = {share: error for share, error in self._failures.items() if share not in whole}
        held = (t for t in self.tasks if t.crashed or (t.executing and t.fate == "left_behind"))
        for work, workers in Counter(task.work for task in held).items():
            share, given_up = work.share, workers >= PROOF and self.job.stop_reason
            if share is None or share in whole:
                continue
            if given_up or any(task.crashed and task.work == work for task in self.tasks):
                cause = failures.get(share, "the function had not returned when the job ended")
                verdict = f" was given up after {workers} workers" if given_up else ""
                if items := self._replies.describe(share):
                    failures[share] = FunctionError(f"the block of {items}{verdict}: {cause}")
        return failures | self._replies.misfits()

    def _assign(self, offer: Offer, now: float) -> list[Task]:
        self._note_queueing(now)
        tasks = []
        for share in [*self._unsent]:
            owner = self._owners[share]
            if owner and owner in offer.free and owner.is_free and not self._has(owner, share):
                tasks.append(self._send_slice(share, owner, now))
        if self._movable and (self._unsent or self._layout.hedges):
            tasks += self._use_spare_workers(offer, now)
        return tasks

    def _has(self, worker: Worker, share: int) -> bool:
        return any(task.work.share == share and task in self.tries.running for task in worker.tasks)

    def _send_slice(self, share: int, worker: Worker, now: float) -> Task:
        unsent, cost = self._unsent.pop(share), self.tries.timing.cost
        size = unsent[0][1] - unsent[0][0]
        if is_probe := self._should_probe(share, size, now):
            size = PROBE_ROWS
        elif self._sliced:
            # Until the cost is known to grow with the rows, slices might only multiply it.
            is_trusted = cost.has_slope or self._probe or unsent[0][0] > 0
            bound = slice_rows(cost if is_trusted else Cost(), self.spec.row_bytes, worker.pace)
            may_be_long = not cost.largest or cost.seconds(size) > SLICE_SECONDS
            is_first = may_be_long and not (cost.has_slope or self.job.options.deadline)
            size = next_slice(size, min(bound, _FIRST_ROWS) if is_first else bound)
        rows, rest = ranges.split(unsent, size)
        if rest:
            self._unsent[share] = rest
        self.unsent -= size
        has_failed = self._failures.pop(share, None)
        task = self._start(Work(rows, share), worker, now, "failed" if has_failed else None)
        self._probe = task if is_probe else self._probe
        return task

    def _should_probe(self, share: int, rows: int, now: float) -> bool:
        """Return whether to begin the last share with a few rows, to learn if slicing is cheap."""
        cost, is_last = self.tries.timing.cost, share == len(self._places) - 1
        if cost.has_slope or not (self._sliced and is_last and rows == self._replies.rows):
            return False
        seconds = cost.seconds(rows) if cost.largest else 1.0 if share else 0.0
        is_large = rows > _PROBED_ROWS or (rows >= 2 * PROBE_ROWS and seconds > _PROBED_SECONDS)
        return is_large and SLICE_SECONDS < seconds < (self.ends - now) / _PROBE_ROOM

    def _use_spare_workers(self, offer: Offer, now: float) -> list[Task]:
        """Give free workers the shares that have no worker, wait for a slot, or are late."""
        hedges, owners = self._layout.hedges, set(self._owners.values())
        orphans = [share for share in self._unsent if self._owners[share] is None]
        spare = [w for w in offer.free if (self._raw or hedges) and w.is_free and w not in owners]
        late = self._late(now) if hedges and spare else []
        if not (orphans or late or (spare and self._unsent)):
            return []
        candidates, begun = (
            set(self._candidates(now)),
            {task.work.share for task in self.tries.running},
        )
        waiting = [share for share in self._unsent if share not in begun and self._owners[share]]
        tasks = []
        for worker in [*spare, *(worker for worker in offer.free if worker not in spare)]:
            is_spare = worker in spare and not any(
                task in self.tries.running for task in worker.tasks
            )
            is_retested = is_spare and waiting and worker.take_retest(self.spec.function, now)
            if not (worker.is_free and (worker in candidates or is_retested)):
                continue
            if orphans or (is_spare and waiting):
                self._owners[share := (orphans or waiting).pop(0)] = worker
                tasks.append(self._send_slice(share, worker, now))
            elif is_spare and late:
                tasks.append(self._start(late.pop(0), worker, now, "late"))
            elif is_spare and self._unsent and worker not in self._eligible:
                share = max(self._unsent, key=lambda share: ranges.size(self._unsent[share]))
                tasks.append(self._send_slice(share, worker, now))
        return tasks

    def _late(self, now: float) -> list[Work]:
        """Return the work that "hedged" should now retry on another worker."""
        late, running = self.tries.late(now), dict.fromkeys(t.work for t in self.tries.running)
        return [work for work in running if ranges.common(work.rows, late.get(work.share, ()))]

    def _computed(self, task: Task, worker: Worker, now: float) -> None:
        share = task.work.share
        assert share is not None
        if self._layout.hedges:
            self.tries.drop([other for other in self.tries.running if other.work == task.work])
        if task is self._probe:
            self._queued_until = now  # as it has held its share up
        if task.repeat == "late":
            self._owners[share] = worker
        if share in self._replies.whole:
            self._places[share], self._last_reply = worker, now - self.spec.arrived
            del self._owners[share]

    def _not_computed(self, task: Task, now: float) -> None:
        share, worker = task.work.share, self._used[task.worker]
        assert share is not None
        if task.error:
            self._failures[share] = task.public_error
        if any(other.work == task.work for other in self.tries.running):
            return
        # A single block gets a second opinion, because nothing else could show a broken worker.
        is_alone = len(self.tasks) == len(self._places) == 1 and not task.crashed
        is_helper = worker is not self._owners[share]
        may_be_worker = task.was_lost or is_alone or worker.keeps_failing(self.spec.function)
        may_hedge = self._layout.hedges and not self.tries.bad(share)
        if may_hedge or (self._raw and (may_be_worker or is_helper)):
            self._unsent[share] = ranges.union([self._unsent.get(share, ()), task.work.rows])
            self._owners[share], self.unsent = None, self.unsent + task.size
        else:
            self._lose(share, now)

    def _lose(self, share: int, now: float) -> None:
        del self._owners[share]
        self.unsent -= ranges.size(self._unsent.pop(share, ()))
        self.tries.drop([task for task in self.tries.running if task.work.share == share])
        self._losses.append(now - self.spec.arrived)

    def _find_orphans(self, now: float) -> None:
        """Reassign or give up the unsent shares whose worker has left."""
        for share in [*self._unsent]:
            if (owner := self._owners[share]) and owner.number in self.tries.workers:
                continue
            self._owners[share] = None
            if not self._movable or self.is_stranded:
                self._failures.setdefault(share, UnavailableError(f"no worker holds share {share}"))
                self._lose(share, now)

    def _note_queueing(self, now: float) -> None:
        """Record how long shares have waited for a slot, so as not to count that as lateness.

        Waiting behind a task that is itself late does count.
        """
        for share, rows in self._unsent.items():
            if not (owner := self._owners[share]) or not rows[0][0]:
                until = min([now, *(task.late_at for task in (owner.tasks if owner else ()))])
                self._queued_until = max(self._queued_until, until)

    def _stop_reason(self, now: float) -> StopReason | None:
        self._find_orphans(now)
        self._note_queueing(now)
        arrived, last_reply = self.spec.arrived, self._last_reply
        began = self.tasks[0].started - arrived if self.tasks else 0.0
        deadline = self.job.options.deadline or self.spec.timeout
        queued = max(self._queued_until - arrived - began, 0.0)
        progress = Progress(deadline, began, queued, last_reply, len(self._owners), self._losses)
        reason, at = decide(self._job, progress, self.spec.streams or self.spec.insists)
        is_complete = reason == "complete" and now >= arrived + at
        self._awaits_raw = is_complete and self._replies.solves_for(self._owners)
        if self._awaits_raw:
            at = raw_patience(self._job, progress, self.spec.insists)
        if now >= arrived + at:
            return reason
        self.review_by(arrived + at)
        depends_on_result = self._awaits_raw or self.job.options.tolerance is not None
        self.wants_decoding = depends_on_result and self.job.has_news
        return None
