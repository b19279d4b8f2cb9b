"""The policy of the "auto" scheme: slices of uncoded items go to whichever workers are free."""

import math
from collections.abc import Iterable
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
from bacc_master.scheduler.sources import Demand, Offer
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Repeat, Task
from bacc_master.scheduler.workers import Worker, free_slots


class SlicePolicy(Policy):
    """The policy of "auto", which sends slices to free workers and retries late or failed slices.

    Its result numbers workers where the results of other schemes number shares.
    """

    lingers = retries = True

    def __init__(self, job: Job[ItemReplies], spec: JobSpec) -> None:
        self._way_back = way_back(job.options.deadline, job.replies.rows, spec)
        super().__init__(job, spec, job.replies.rows, self._way_back)
        self._replies = job.replies
        self._filling = FillingTime(job, spec.model)
        self._pending = job.replies.todo
        """The rows that wait to be given to a task."""
        self._orphaned: Ranges = ()
        """The rows that became pending again because their tasks failed."""
        self._eligible: dict[int, Worker] = {}
        """The workers that the job could have used for its first tasks."""
        self._left_out = 0

    def demand(self) -> Demand:
        cost = self.tries.timing.cost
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
        done, bad = self.rows - replies.left, self.tries.bad()
        may_be_partial = self.job.options.deadline or reason == "tolerance"
        if not replies.todo or (done and may_be_partial and not bad):
            return
        if reason == "exhausted" and (failed := [own.task for own in self.tries.failures]):
            task = min(failed, key=lambda t: (not ranges.common(t.work.rows, bad), t.size))
            error, where = task.public_error, f" (for {replies.describe(task.work.rows)})"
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
        return {everyone.index(t.worker): t.public_error for t in self.tasks if t.error}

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
        late = self.tries.late(now).get(None, ()) if offer.may_repeat else ()
        if not (rows := ranges.union([self._pending, ranges.common(late, self._replies.todo)])):
            return []
        # A late call may just have a costly item, so its worker's other slots still get new rows.
        behind = {t.worker for t in self.tries.overdue(now) if not (t.executing and self._pending)}
        workers = [worker for worker in self._candidates(now) if worker.number not in behind]
        tasks = self._send(rows, workers, offer, now)
        if tasks and not self._eligible:
            self._eligible = {n: w for n, w in self.tries.workers.items() if self.may_use(w)}
            unused = (w for number, w in self._eligible.items() if number not in self._used)
            self._left_out = sum(worker.is_doubtful(self.spec.function) for worker in unused)
        if tasks and tasks[-1].repeat in ("late", "failed"):  # whose items may be what is wrong
            return tasks
        sample = tasks[-1].work if tasks else Work(ranges.split(rows, PROBE_ROWS)[0])
        return tasks + self._retests(sample, offer, now)

    def _send(self, rows: Ranges, workers: list[Worker], offer: Offer, now: float) -> list[Task]:
        """Cut `rows` into tasks for the free slots of `workers`, the pending rows first."""
        free = free_slots(workers, self.spec.function)
        if not free:
            return []
        taken = [task for worker in workers for task in worker.tasks if task.late_at > now]
        sizes, copies = self._sizes(ranges.size(rows), free, taken, offer, now)
        if rows != self._pending:  # a larger second try would keep its worker from the next job
            largest = max(task.size for task in self.tries.running)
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
        cost, spec, copies = self.tries.timing.cost, self.spec, 1
        left = self.ends - now if self.job.options.deadline else math.inf
        paces, max_batch = [worker.pace for worker in free], spec.max_batch or math.inf
        cutter = Cutter(cost, spec.model, paces, spec.row_bytes, max_batch, left)
        if offer.others and cost.largest:
            even = self.rows / (len(free) + len(taken))
            parts = cutter.under_load(rows, even, offer.waiting, is_repeat=not self._pending)
        else:
            waits = [(max(t.started + t.expected - now, 0), t.pace) for t in taken if cost.largest]
            longest = max((task.expected for task in self.tries.running), default=math.inf)
            parts, copies = cutter.alone(rows, waits, longest)
        if not (cost.has_slope or self.tasks) and 1 < parts[0] < rows:
            parts = with_probe(parts)
        if not self._repliers:
            cutter.set_aside(self._filling.seconds if left < math.inf else 0.0, max(parts))
        must_send = not (self._repliers or (self.tries.running and offer.others))
        return cutter.sizes(parts, must_send), copies

    def _reason(self, rows: Ranges) -> Repeat | None:
        if not self._pending:
            return "late"
        return "failed" if self._orphaned and ranges.common(rows, self._orphaned) else None

    def _set_pending(self, rows: Ranges) -> None:
        self._pending, self.unsent = rows, ranges.size(rows)

    def _computed(self, task: Task, worker: Worker, now: float) -> None:
        if self._orphaned:
            self._set_pending(ranges.minus(self._pending, task.work.rows))

    def _not_computed(self, task: Task, now: float) -> None:
        rows = ranges.common(task.work.rows, self._replies.todo)
        self.tries.computed(None, ranges.minus(task.work.rows, rows))
        covered = ranges.union(t.work.rows for t in self.tries.running if not t.work.audit)
        self._orphaned = ranges.union([self._orphaned, orphaned := ranges.minus(rows, covered)])
        self._set_pending(ranges.union([self._pending, orphaned]))

    def _stop_reason(self, now: float) -> StopReason | None:
        if not self._replies.todo:
            return "complete"
        if self.job.meets_tolerance:
            return "tolerance"
        if self.is_stranded or (self.tries.failures and self.tries.bad()):
            return "exhausted"
        if now >= self.ends:
            return "deadline"
        due = self._filling.due(self.tries.running, self.ends, now)
        self.wants_decoding = due <= now
        self.review_by(self.ends if self.wants_decoding else min(due, self.ends))
        return None

    def _let_down(self) -> Iterable[Task]:
        """Return the tasks that failed. A try that another overtook is no fault."""
        return (t for t in self.tasks if t.state == "failed")
