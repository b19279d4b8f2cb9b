"""The policy of the "auto" scheme: slices of uncoded items go to whichever workers are free."""

import math
from collections import defaultdict
from dataclasses import replace

from bacc_common.batch.result import Result, StopReason
from bacc_common.errors import BaccError, DeadlineError
from bacc_master.jobs import ranges
from bacc_master.jobs.item_replies import ItemReplies
from bacc_master.jobs.job import Job
from bacc_master.jobs.ranges import Ranges
from bacc_master.jobs.replies import Work
from bacc_master.jobs.whole import WholeReply
from bacc_master.scheduler.deadline import FillingTime, way_back
from bacc_master.scheduler.explanation import explain
from bacc_master.scheduler.policy import Policy
from bacc_master.scheduler.sizing import PROBE_ROWS, Cutter, slice_rows, with_probe
from bacc_master.scheduler.sources import (
    MOST_HARMED,
    VERY_LATE,
    Demand,
    JobSpec,
    Offer,
    public_error,
)
from bacc_master.scheduler.tasks import NOTICE, Repeat, Task
from bacc_master.scheduler.workers import SLOW_PACE, Worker, free_slots

_MOST_TRIES = 4  # workers that compute one item at once, and at most half of all


class SlicePolicy(Policy):
    """The policy of "auto", which sends slices to free workers and retries late or failed slices.

    Its result numbers workers where the results of other schemes number shares.
    """

    lingers = True

    def __init__(self, job: Job[ItemReplies], spec: JobSpec) -> None:
        super().__init__(job, spec, job.replies.rows)
        self._replies = job.replies
        self._filling = FillingTime(job, spec.model)
        self._way_back = way_back(job.options.deadline, self.rows, spec)
        self.ends -= self._way_back
        self._pending = job.replies.todo
        """The rows that wait to be given to a task."""
        self._orphaned: Ranges = ()
        """The rows that became pending again because their tasks failed."""
        self._unexplained: list[Task] = []
        """Tasks whose function failed, on rows that no other worker has computed yet."""
        self._eligible: dict[int, Worker] = {}
        """The workers that the job could have used for its first tasks."""
        self._left_out = 0

    def demand(self) -> Demand:
        cost = self.timing.cost
        bound = min(slice_rows(cost, self.spec.row_bytes), self.spec.max_batch or self.rows)
        size = min(max(bound, 1), self.rows)
        is_sure = cost.is_proportional or size == self.spec.max_batch
        tasks = self.unsent / size if is_sure else min(self.unsent / size, 1)
        return Demand(tasks * cost.at_least(size), cost.at_least(size), cost.at_least(1))

    def decoding(self, now: float) -> bool:
        is_due, self.wants_decoding = self.wants_decoding, False
        return self._filling.begin(is_due, self.ends + self._way_back - now, now)

    def decoded(self, now: float) -> None:
        self._filling.end(now)
        super().decoded(now)

    def close(self, now: float) -> None:
        super().close(now)
        self.spec.model.item_bytes = self.job.item_bytes or self.spec.model.item_bytes

    def check(self) -> None:
        replies, reason = self._replies, self.job.stop_reason
        done, blamed = self.rows - replies.left, self._blamed()
        may_be_partial = self.job.options.deadline or reason == "tolerance"
        if not replies.todo or (done and may_be_partial and not blamed):
            return
        if self._unexplained and reason == "exhausted":
            suspects = [t for t in self._unexplained if ranges.common(t.work.rows, blamed)]
            task = min(suspects or self._unexplained, key=lambda task: task.size)
            error, where = public_error(task), f" (for {replies.describe(task.work.rows)})"
            raise type(error)(f"{error}{where if done else ''}") from error.__cause__
        if done and reason == "deadline":
            raise DeadlineError(
                f"job_timeout ran out with no result for {replies.describe(replies.todo)}; raise "
                "that limit, or if the function hangs there, give it a timeout"
            )
        shortfall = f"results for only {done} of {self.rows} items" if done else "no usable reply"
        self._raise_shortfall(shortfall, bool(done))

    def failures(self) -> dict[int, BaccError]:
        everyone = [*(self._eligible | self._used)]
        return {everyone.index(t.worker): public_error(t) for t in self.tasks if t.error}

    def annotate(self, result: Result) -> Result:
        everyone, is_whole = self._eligible | self._used, isinstance(self._replies, WholeReply)
        return replace(
            super().annotate(result),
            responded=tuple(n for n, worker in enumerate(everyone) if worker in self._repliers),
            workers=len(everyone),
            blocks=len({task.work for task in self.tasks if task.started == self.tasks[0].started}),
            explanation=result.explanation or explain(result, self.tasks, self._left_out, is_whole),
        )

    def result_workers(self) -> list[Worker | None]:
        return [*(self._eligible | self._used).values()]

    def _assign(self, offer: Offer, now: float) -> list[Task]:
        if not any(map(self.may_use, offer.free)):
            return []
        late = [task for task in self.running if self._is_late(task, offer, now)]
        again = self._late_rows(late, now) if late and offer.may_repeat else ()
        if not (again or self._pending):
            return []
        rows = ranges.union([self._pending, again])
        # A late call may just have a costly item, so its worker's other slots still get new rows.
        behind = {task.worker for task in late if not (task.executing and self._pending)}
        workers = [worker for worker in self._candidates(now) if worker.number not in behind]
        tasks = self._send(rows, workers, offer, now)
        if tasks and not self._eligible:
            self._eligible = {
                n: worker for n, worker in self.workers.items() if self.may_use(worker)
            }
            unused = (
                worker for number, worker in self._eligible.items() if number not in self._used
            )
            self._left_out = sum(worker.is_doubtful(self.spec.function) for worker in unused)
        for task in tasks:
            self.review_by(self._due(task, offer))
        sample = tasks[-1].work if tasks else Work(ranges.split(rows, PROBE_ROWS)[0])
        retested = self._due_for_retest(offer, now)
        return tasks + [self._start(sample, worker, now, "retest") for worker in retested]

    def _due(self, task: Task, offer: Offer) -> float:
        """Return the time at which a task's rows should be retried on another worker."""
        patience = task.late_at - task.started
        if offer.waiting:
            return task.started + VERY_LATE * patience
        if self.job.options.deadline and not (offer.others or self._repliers or task.repeat):
            return min(task.late_at, self.ends - patience)  # while a second try still fits
        return task.late_at

    def _is_late(self, task: Task, offer: Offer, now: float) -> bool:
        if (due := self._due(task, offer)) > now:
            self.review_by(due)
        return due <= now and not task.work.audit

    def _late_rows(self, late: list[Task], now: float) -> Ranges:
        """Return the rows to retry on another worker, which are the rows that only late tasks have.

        Rows that already have several tries are left out, so that one costly item cannot take up
        the whole cluster.
        """
        on_time = self.running.keys() - set(late)
        rows = ranges.common(ranges.union(task.work.rows for task in late), self._replies.todo)
        rows = ranges.minus(rows, ranges.union(t.work.rows for t in on_time if not t.work.audit))
        held = [task for task in late if task.executing or now < task.started + NOTICE]
        self.review_by(min((t.started + NOTICE for t in held if not t.executing), default=math.inf))
        tries = min(max(len(self.workers) // 2, MOST_HARMED), _MOST_TRIES)
        return ranges.minus(rows, ranges.in_at_least(tries, [task.work.rows for task in held]))

    def _send(self, rows: Ranges, workers: list[Worker], offer: Offer, now: float) -> list[Task]:
        """Cut `rows` into tasks for the free slots of `workers`, the pending rows first."""
        free = free_slots(workers, self.spec.function)
        if not free:
            return []
        taken = [task for worker in workers for task in worker.tasks if task.late_at > now]
        sizes, copies = self._sizes(ranges.size(rows), free, taken, offer, now)
        if rows != self._pending:  # a larger second try would keep its worker from the next job
            largest = max(task.size for task in self.running)
            sizes = [min(size, largest) for size in sizes]
        tasks = []
        for number, size in enumerate(sizes):
            if size and rows:
                piece, _ = ranges.split(self._pending or rows, size)
                rows, first = ranges.minus(rows, piece), self._reason(piece)
                self._set_pending(ranges.minus(self._pending, piece))
                work = Work(piece)
                for worker in dict.fromkeys(free[number :: len(sizes)][:copies]):
                    tasks.append(self._start(work, worker, now, first))
                    first = "copy"
        if rows and len(tasks) < len(free):  # the slots that it counts on may turn out late
            self.review_by(min((task.late_at for task in taken), default=math.inf))
        return tasks

    def _sizes(
        self, rows: int, free: list[Worker], taken: list[Task], offer: Offer, now: float
    ) -> tuple[list[int], int]:
        """Return the size of each piece for the `free` slots, and how many slots get each piece."""
        cost, spec, copies = self.timing.cost, self.spec, 1
        left = self.ends - now if self.job.options.deadline else math.inf
        paces, max_batch = [worker.pace for worker in free], spec.max_batch or math.inf
        cutter = Cutter(cost, spec.model, paces, spec.row_bytes, max_batch, left)
        if offer.others and cost.largest:
            even = self.rows / (len(free) + len(taken))
            parts = cutter.under_load(rows, even, offer.waiting, is_repeat=not self._pending)
        else:
            waits = [(max(t.started + t.expected - now, 0), t.pace) for t in taken if cost.largest]
            longest = max((task.expected for task in self.running), default=math.inf)
            parts, copies = cutter.alone(rows, waits, longest)
        if not (cost.has_slope or self.tasks) and 1 < parts[0] < rows:
            parts = with_probe(parts)
        if not self._repliers:
            cutter.set_aside(self._filling.seconds if left < math.inf else 0.0, max(parts))
        must_send = not (self._repliers or (self.running and offer.others))
        return cutter.sizes(parts, must_send), copies

    def _reason(self, rows: Ranges) -> Repeat | None:
        if not self._pending:
            return "late"
        return "failed" if self._orphaned and ranges.common(rows, self._orphaned) else None

    def _set_pending(self, rows: Ranges) -> None:
        self._pending, self.unsent = rows, ranges.size(rows)

    def _replied(self, task: Task, now: float) -> None:
        if self._orphaned:
            self._set_pending(ranges.minus(self._pending, task.work.rows))
        self._blame_workers()

    def _failed(self, task: Task, now: float) -> None:
        rows = task.work.rows
        if task.was_lost:
            self._used[task.worker].strikes[self.spec.function] += 1
        else:
            self._unexplained.append(task)
        covered = ranges.union(other.work.rows for other in self.running if not other.work.audit)
        orphaned = ranges.minus(ranges.common(rows, self._replies.todo), covered)
        self._orphaned = ranges.union([self._orphaned, orphaned])
        self._set_pending(ranges.union([self._pending, orphaned]))
        self._blame_workers()

    def _blame_workers(self) -> None:
        """Give a strike to each worker that failed on rows that others have since computed."""
        todo = self._replies.todo
        for task in [t for t in self._unexplained if not ranges.common(t.work.rows, todo)]:
            self._unexplained.remove(task)
            self._used[task.worker].strikes[self.spec.function] += 1
            if all(other.worker != task.worker for other in self._unexplained):
                self._barred.pop(task.worker, None)

    def _blamed(self) -> Ranges:
        """Return the rows that have failed on several workers, and so are themselves at fault.

        A failure on a worker that has a strike does not count, unless it was a crash.
        """
        failed = defaultdict(list)
        for task in self._unexplained:
            if task.crashed or self.spec.function not in self._used[task.worker].strikes:
                failed[task.worker].append(task.work.rows)
        rows = ranges.in_at_least(MOST_HARMED, map(ranges.union, failed.values()))
        return ranges.common(rows, self._replies.todo)

    def _stop_reason(self, now: float) -> StopReason | None:
        if not self._replies.todo:
            return "complete"
        if self.job.meets_tolerance:
            return "tolerance"
        if (self._unexplained and self._blamed()) or (not self.running and self._is_stranded(now)):
            return "exhausted"
        if now >= self.ends:
            return "deadline"
        due = self._filling.due(self.running, self.ends, now)
        self.wants_decoding = due <= now
        self.review_by(self.ends if self.wants_decoding else min(due, self.ends))
        return None

    def _lateness(self) -> dict[Worker, bool]:
        failed = {task.worker for task in self.tasks if task.state == "failed"}
        silent = {worker: True for worker in self._eligible.values() if worker.silent}
        return {w: n in failed or w.pace > SLOW_PACE for n, w in self._used.items()} | silent
