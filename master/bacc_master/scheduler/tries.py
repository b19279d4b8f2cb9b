"""The record of tries, which alone decides what is late, and whether work or worker is at fault.

A try is a `Task`. It is running until it has replied or failed, or is dropped. The state of a row
that has no result follows from the tries that hold it:

    State     Its tries                                 What follows
    waiting   None is running.                          Its source sends it.
    running   One is on time.                           Nothing.
    late      All that are running are overdue.         Another worker may try: `late`.
    slow      It is late on two workers that began it.  Only its oldest try goes on: `slow`.
    suspect   The function failed on one worker.        Another worker may try. If that replies,
                                                        the first gets a strike: `computed`.
    bad       The function failed on two workers.       It is given up, with no strike: `bad`.

A try that was lost with its worker says nothing about its rows, and is a strike at once.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from bacc_common.errors import BaccError, NotHeldError
from bacc_master.jobs import ranges
from bacc_master.jobs.ranges import Ranges
from bacc_master.jobs.replies import Work
from bacc_master.scheduler.costs import JITTER
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import NOTICE, Repeat, Task
from bacc_master.scheduler.timing import JobTiming
from bacc_master.scheduler.workers import Worker

PROOF = 2
"""The number of workers on which work must fail or be late before the work itself is blamed."""

_RECONNECT = 1.0  # seconds after which a worker that could not be reached is tried again
_FIRST_WAIT = 1.0  # seconds after which a task is late if nothing is known of its function
_UNDER_LOAD = 1.5  # times as long, for which a task may run before a retry while other work waits


class Failure(NamedTuple):
    """A try in which the function failed, with those of its rows that have no result yet."""

    task: Task
    worker: Worker
    rows: Ranges


class Tries:
    """One source's tries, on the way to a `deadline` in seconds from its arrival, if it has one."""

    def __init__(self, spec: JobSpec, deadline: float | None = None) -> None:
        self.timing = JobTiming(spec.model)
        self.workers: Mapping[int, Worker] = {}
        """The dispatcher's workers, by number."""
        self.running: dict[Task, Worker] = {}
        """The running tries, the oldest first."""
        self.failures: list[Failure] = []
        self.unreachable: dict[int, float] = {}
        """For each worker that has lost a try, when it may be tried again."""
        self.patience_range = 0.0, math.inf
        """The least and the most seconds after which a try is late."""
        self.allows_for_pace = True
        """Whether a slow worker gets more time, as it does unless others could do its share."""
        self.has_replied = False
        self.record: Callable[[Task], None] = lambda task: None
        """Is given each try that has replied, failed or been dropped."""
        self._spec, self._is_loaded = spec, False
        self._guess = min(_FIRST_WAIT, (deadline or spec.timeout) / 3)
        self._ends = self._retry_by = spec.arrived + (deadline or math.inf)
        self._ended: list[Task] = []
        """The tries that have crashed or were given up as hung, and so still count as slow."""
        self._has_repeats = False

    # The transitions of a try.

    def start(self, work: Work, worker: Worker, now: float, repeat: Repeat | None = None) -> Task:
        pace = worker.pace if self.allows_for_pace else 1.0
        task = Task(work, work.size, worker.number, now, pace, repeat)
        self.predict(task)
        worker.tasks.append(task)
        if repeat == "retest":  # whose reply is of use only to the worker's record
            task.state = "dropped"
        else:
            self.running[task] = worker
            self._has_repeats |= bool(repeat)
        return task

    def replied(self, task: Task, now: float) -> Worker:
        worker = self.running.pop(task)
        task.state, task.seconds, self.has_replied = "replied", now - task.started, True
        worker.succeeded(self._spec.function)
        self._spec.model.longest = max(self._spec.model.longest, task.seconds)
        self.record(task)
        self.unreachable.pop(task.worker, None)
        if self.failures and not task.work.audit:
            self.computed(task.work.share, task.work.rows)
        return worker

    def failed(self, task: Task, error: BaccError | None, now: float) -> None:
        worker = self.running.pop(task)
        task.state, task.seconds, task.error = "failed", now - task.started, error
        self.record(task)
        if task.was_lost:
            self.unreachable[task.worker] = now + _RECONNECT if error else math.inf
            if not isinstance(error, NotHeldError):  # which a dataset's edit has caused
                worker.strikes[self._spec.function] += 1
        elif task.work.is_evidence and not self._needs_second_try(task):
            self.failures.append(Failure(task, worker, task.work.rows))
            self._ended += [task] * task.crashed

    def drop(self, tasks: Iterable[Task], is_hung: bool = False) -> None:
        for task in [*tasks]:
            del self.running[task]
            task.state = "dropped"
            self._ended += [task] * is_hung
            self.record(task)

    def forget_all_but(self, open_work: Iterable[Work]) -> None:
        """Forget the past tries of all other rows, for a source that has no end."""
        if self.failures or self._ended:
            rows = ranges.union(work.rows for work in open_work)
            self.failures = [own for own in self.failures if ranges.common(own.rows, rows)]
            self._ended = [task for task in self._ended if ranges.common(task.work.rows, rows)]

    # Is the work or the worker at fault?

    def computed(self, share: int | None, rows: Ranges) -> None:
        """Note that rows have a result. A worker that failed on only such rows gets a strike."""
        failures, self.failures = self.failures, []
        for own in failures:
            left = ranges.minus(own.rows, rows) if own.task.work.share == share else own.rows
            if left:
                self.failures.append(own._replace(rows=left))
            else:
                own.worker.strikes[self._spec.function] += 1

    def blame_workers(self, others: Iterable[Worker]) -> None:
        """Give a strike to some `others`, and for each failure that will not be tried again."""
        suspects = [own.worker for own in self.failures if not self.bad(own.task.work.share)]
        for worker in {*suspects, *others}:
            worker.strikes[self._spec.function] += 1

    def _needs_second_try(self, task: Task) -> bool:
        """Return whether a map would skip an item on the word of one try on its only worker."""
        is_first = self._spec.is_part and task.size == 1 and not task.repeat
        return (
            is_first and sum(self._spec.function in w.functions for w in self.workers.values()) < 2
        )

    def bad(self, share: int | None = None) -> Ranges:
        """Return the bad rows. Of a worker that has a strike, only a crash counts."""
        failed = defaultdict(list)
        for task, worker, rows in self.failures:
            is_credible = task.crashed or self._spec.function not in worker.strikes
            if is_credible and task.work.share == share:
                failed[worker].append(rows)
        return ranges.in_at_least(PROOF, map(ranges.union, failed.values()))

    def failed_on(self, work: Work | None = None) -> set[int]:
        """Return the workers whose failure, on some `work` or on any, nothing has yet explained."""
        return {own.task.worker for own in self.failures if work in (None, own.task.work)}

    # Is it late?

    def predict(self, task: Task) -> None:
        """Set how long a try should take, and when it is late, from the cost as it is now known."""
        cost = self.timing.cost
        task.is_guessed = not cost.largest
        if task.is_guessed:  # a retry gets as long as the first try has had
            first = next(iter(self.running), task) if task.repeat else task
            patience = task.expected = max(self._guess, task.started - first.started)
        else:
            task.expected = cost.seconds(task.size) * task.pace
            patience = self.patience(task.size, task.pace)
        least, most = self.patience_range
        task.late_at = task.started + min(max(patience, least), most)

    def patience(self, rows: int, pace: float = 1.0) -> float:
        """Return the seconds beyond which a try's time is an outlier among the function's."""
        if not (cost := self.timing.cost).largest:
            return self._guess
        return JITTER + cost.seconds(rows) * pace * self._spec.model.late

    def note_load(self, is_loaded: bool, is_alone: bool) -> None:
        """Note whether other work waits for slots, and whether no other job is under way."""
        self._is_loaded = is_loaded
        self._retry_by = self._ends if is_alone else math.inf

    def due(self, task: Task) -> float:
        """Return when a try is overdue.

        Under load that is later, as a retry takes a slot from other work. If a job would have
        nothing to show at its deadline, it is in time for a second try.
        """
        (least, most), patience = self.patience_range, task.late_at - task.started
        if self._is_loaded:
            return task.started + min(_UNDER_LOAD * patience, most)
        if task.repeat or self.has_replied:
            return task.late_at
        return max(min(task.late_at, self._retry_by - patience), task.started + least)

    def overdue(self, now: float) -> list[Task]:
        return [task for task in self.running if self.due(task) <= now and not task.work.audit]

    def late(self, now: float) -> dict[int | None, Ranges]:
        """Return the late rows, by share. A try counts as begun while it may yet report so.

        Of several items that are late together, none is known to be the slow one. They get one more
        try if that leaves half of the workers to other work.
        """
        late, overdue = {}, self.overdue(now)
        for share in dict.fromkeys(task.work.share for task in overdue):
            own = [task for task in overdue if task.work.share == share]
            on_time = (t for t in self.running if t.work.share == share and t not in own)
            rows = ranges.minus(_rows(own), _rows(t for t in on_time if not t.work.audit))
            begun = [task for task in own if task.executing or now < task.started + NOTICE]
            slow = self._held(begun, share)
            if share is None and len(self.workers) >= 2 * (PROOF + 1):
                alone = ranges.common(slow, _rows(task for task in begun if task.size == 1))
                slow = ranges.union([alone, self._held(begun, share, PROOF + 1)])
            if rows := ranges.minus(rows, slow):
                late[share] = rows
        return late

    def slow(self, now: float) -> Ranges:
        """Return the slow rows of a source that has no shares."""
        begun = [task for task in self.overdue(now) if task.executing]
        return self._held(begun, None) if begun else ()

    def next_change(self, now: float) -> float:
        """Return when a row may next become late, or a try count as hung."""
        soonest = math.inf
        for task in self.running:
            if now < (time := self.due(task)) or now < (time := task.started + NOTICE):
                soonest = min(soonest, time)
            elif now < task.hung_at:
                soonest = min(soonest, task.hung_at)
        return soonest

    def give_up_slow(self, now: float) -> None:
        """Drop the hung tries of rows that older tries are computing, to free their workers.

        That is not done as soon as rows are slow, because a second try that is only a little late
        is likely to end before a first that has stalled.
        """
        older = list[Task]()
        for task in [t for t in self.running if t.executing] if self._has_repeats else ():
            same = (other for other in older if other.work.share == task.work.share)
            if (
                task.repeat
                and now >= task.hung_at
                and not ranges.minus(task.work.rows, _rows(same))
            ):
                self.drop([task], is_hung=True)
            elif task.worker in self.workers and task.work.is_evidence:
                older.append(task)

    def _held(self, begun: list[Task], share: int | None, count: int = PROOF) -> Ranges:
        """Return the rows of the `begun` tries that hold up `count` workers, or have done so."""
        begun = [task for task in begun if task.worker in self.workers]
        tries = [*begun, *(task for task in self._ended if task.work.share == share)]
        held = ranges.in_at_least(count, [task.work.rows for task in tries])
        return ranges.common(held, _rows(begun))


def _rows(tasks: Iterable[Task]) -> Ranges:
    return ranges.union(task.work.rows for task in tasks)
