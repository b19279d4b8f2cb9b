"""Dynamic batching: the queue from which a free worker takes several small requests at once."""

import math
from collections.abc import Callable

from bacc_common.batch.fields import Fields, total_bytes
from bacc_common.errors import (
    OUT_OF_MEMORY,
    BaccError,
    DeadlineError,
    FunctionError,
    LimitError,
    UnavailableError,
    as_public,
)
from bacc_master.jobs.merged import split_reply
from bacc_master.scheduler.admission import NO_WORKER_FREE, STALE, overloaded
from bacc_master.scheduler.backlog import Backlog
from bacc_master.scheduler.costs import JITTER, Cost
from bacc_master.scheduler.merged_calls import Answer, MergedCall, MergedTask, Request
from bacc_master.scheduler.sizing import finish_time, merged_rows
from bacc_master.scheduler.sources import (
    FIRST_WAIT,
    MOST_HARMED,
    RECONNECT,
    VERY_LATE,
    Demand,
    JobSpec,
    Offer,
    TaskSource,
    public_error,
)
from bacc_master.scheduler.tasks import NOTICE, Outcome, State, Task
from bacc_master.scheduler.timing import learn_from_call
from bacc_master.scheduler.workers import SLOW_PACE, Worker, free_slots

_QUICK_CALL = 0.005  # seconds
_LONG_ITEM = 512  # bytes of a list's item, whose cost may be anything
_HUNG = 5  # times its expected time, after which a try of several requests is taken to hang


class MergeQueue(TaskSource):
    """A queue of requests that may share a function call, from their arrival to their answers.

    A call that fails is bisected, and only the error of a call with a single request is passed on.
    The queue is over whenever it is empty, and must then be opened again before a request is added.
    `record` is given each task that has replied, failed or been dropped.
    """

    lingers = is_queue = True

    def __init__(
        self, spec: JobSpec, numeric_input: bool, record: Callable[[Task], None] = lambda task: None
    ) -> None:
        super().__init__(spec, 0)
        self._numeric_input, self._record = numeric_input, record
        self.rows, self.is_over, self._is_saturated = self.call_rows(), True, False
        self._backlog = Backlog(self.rows)
        self._cost: Cost | None = None
        """The cost that the backlog's predictions were made from."""
        self._again: list[MergedCall] = []
        """The calls that wait for another try. They take no further requests."""
        self._tries: dict[Task, MergedTask] = {}
        self._answers: list[tuple[Request, Answer | BaccError]] = []
        self._expiry = self._stranded_since = math.inf

    @property
    def waiting(self) -> int:
        return len(self._backlog)

    @property
    def needs_caller(self) -> bool:
        return self.is_over or bool(self._answers)

    def call_rows(self) -> int:
        """Return the most rows that a merged call should have, given the present cost."""
        spec = self.spec
        is_wary = not self._numeric_input and spec.row_bytes >= _LONG_ITEM
        return merged_rows(spec.model.cost, spec.row_bytes, spec.max_batch or 1, is_wary)

    def add(self, request: Request, now: float) -> bool:
        """Queue a request, and return whether the dispatcher needs to step because of it.

        Raises `LimitError` if the requests ahead would use up its time.
        """
        backlog = self._backlog
        backlog.add(request, now)
        self.unsent += request.rows
        if (last_chance := request.aim - backlog.call_seconds) < self._expiry:
            self._expiry = last_chance
            self.review_by(last_chance)
        return now >= backlog.held_until or backlog.rows >= self.rows or now >= self.review_at

    def cancel(self, request: Request) -> None:
        """Cancel a request. If it is in a running call, the call goes on for the other requests."""
        request.is_over, self.review_at = True, -math.inf
        self._backlog.discard(request)

    def deliver(self) -> None:
        """Set the futures of the requests whose answers or errors have come."""
        answers, self._answers = self._answers, []
        for request, answer in answers:
            if not request.future.done():
                request.future.set_result(answer)

    def demand(self) -> Demand:
        cost = self.spec.model.cost
        seconds = cost.at_least(min(self.unsent, self.rows))
        return Demand(math.ceil(self.unsent / self.rows) * seconds, seconds, cost.at_least(1))

    def review(self, now: float) -> None:
        self.review_at = math.inf
        if self._backlog or self._tries or self._again:
            self._check_workers(now)
            self._predict(now)
            if now >= self._expiry:
                self._expire(now)
            for task in [*self._tries.values()]:
                self._review_try(task, now)
            for call in self._again:
                if call.failures and not self._may_try_again(call):
                    self._blame(call)
            self._again = [call for call in self._again if call.live]
        self._count_unsent()
        self.is_over = not (self.unsent or self.running)
        if self.is_over:
            self._expiry = self._stranded_since = self._backlog.speed = math.inf
            self._backlog.held_until = -math.inf
        self.review_by(self._expiry)

    def assign(self, offer: Offer, now: float) -> list[Task]:
        tasks, self._is_saturated = list[MergedTask](), offer.is_saturated
        if self._cost is not self.spec.model.cost:
            self._predict(now)
        if offer.may_repeat:
            for call in self._late_calls(offer, now):
                tasks += self._overtake(call, offer, now)
        for call in [*self._again]:
            if tried := self._try(call, offer, now):
                self._again.remove(call)
                tasks += tried
        if self._backlog and not self._holds_back(now):
            tasks += self._merge(offer, now)
        self._count_unsent()
        for task in tasks:
            self.review_by(self._due(task, offer))
        if self._barred and self.unsent:
            self.review_by(now + RECONNECT)
        if not tasks or tasks[-1].repeat:  # whose items may be what is wrong
            return [*tasks]
        sample = MergedCall(tasks[-1].requests[:1], "retest")
        return [*tasks, *(self._start(sample, w, now) for w in self._due_for_retest(offer, now))]

    def ended(self, task: Task, outcome: Outcome, now: float) -> None:
        task, self.review_at = self._tries[task], now
        task.seconds = now - task.started
        if outcome is not None and not isinstance(outcome, BaccError):
            try:
                parts = split_reply(outcome, [r.rows for r in task.requests], self._numeric_input)
            except FunctionError as flaw:
                outcome = flaw.with_traceback(None)
            except MemoryError:
                outcome = LimitError(OUT_OF_MEMORY)
            else:
                self._stop(task, "replied")
                self._replied(task, parts, now)
                return
        task.error = outcome
        self._stop(task, "failed")
        self._failed(task, now)

    def _holds_back(self, now: float) -> bool:
        """Return whether a saturated master should wait for more requests before making a call.

        gRPC hands over the requests that wait in the master's sockets one by one. A quick worker
        would take each alone, and all those calls would make the master slower still.
        """
        is_quick = self._is_saturated and 0 < self.spec.model.cost.at_least(1) < _QUICK_CALL
        if is_held := is_quick and self._backlog.hold(now):
            self.review_by(self._backlog.held_until)
        return is_held

    def _merge(self, offer: Offer, now: float) -> list[MergedTask]:
        """Fill the free slots from the front of the backlog."""
        cost, backlog, tasks = self.spec.model.cost, self._backlog, list[MergedTask]()
        workers = self._candidates(now)
        slots = self._idlest_first(workers, offer)
        slots = [w for w in slots if w.pace <= SLOW_PACE or self._is_needed(w, workers, now)]
        while slots and backlog:
            # Idle slots share the rows, as far as each part still outweighs a call's fixed cost.
            worthwhile = int(backlog.rows * cost.per_item / max(cost.fixed, JITTER))
            most = min(math.ceil(backlog.rows / min(len(slots), worthwhile or 1)), self.rows)
            tasks.append(self._start(MergedCall(backlog.take(most, now)), slots.pop(0), now))
        return tasks

    def _idlest_first(self, workers: list[Worker], offer: Offer) -> list[Worker]:
        """List the free slots of `workers`. Among equally fast ones, the longest idle comes first.

        That spreads the calls, and a worker under a CPU quota is slowest just after a call.
        """
        able = set(workers)
        return free_slots([w for w in offer.free if w in able], self.spec.function)

    def _is_needed(self, slow: Worker, workers: list[Worker], now: float) -> bool:
        """Return whether a slow worker would finish a call sooner than the faster, busy workers."""
        seconds = self.spec.model.cost.seconds(min(self._backlog.rows, self.rows))
        others = [(wait, w.pace) for w in workers if w.pace < slow.pace for wait in w.waits(now)]
        self.review_by(now + seconds + JITTER)  # the others may turn out late
        return seconds * slow.pace <= seconds + finish_time(self.demand().queued, others)

    def _due(self, task: MergedTask, offer: Offer) -> float:
        """Return the time at which a try counts as late.

        A retry gets at least `NOTICE` seconds, for its worker to report that the function has
        begun.
        """
        factor = VERY_LATE if offer.waiting or self.unsent else 1
        patience = factor * (task.late_at - task.started)
        return task.started + max(patience, NOTICE if task.repeat else 0.0)

    def _late_calls(self, offer: Offer, now: float) -> list[MergedCall]:
        late = []
        for call in dict.fromkeys(task.call for task in self._tries.values()):
            if (due := max(self._due(task, offer) for task in call.tries)) > now:
                self.review_by(due)
            elif not (call.is_split or call in self._again):
                late.append(call)
        return late

    def _overtake(self, call: MergedCall, offer: Offer, now: float) -> list[MergedTask]:
        """Retry a late call on another worker, or split it if it has held up several workers.

        In that case one of its items is probably to blame, so each request then goes alone.
        """
        if call.harmed + sum(task.executing for task in call.tries) < MOST_HARMED:
            call.repeat = "late"
            return self._try(call, offer, now)
        if len(call.live) > 1:
            self._again += call.split(len(call.live), "late", harmed=MOST_HARMED - 1)
            self.review_by(now)  # to let go of its tries
        return []

    def _try(self, call: MergedCall, offer: Offer, now: float) -> list[MergedTask]:
        """Start another try on a free worker that is not running the call and has not failed it."""
        used = {task.worker for task in (*call.tries, *call.failures)}
        slots = self._idlest_first(self._candidates(now, used), offer)
        if call.tries:  # which a worker that is held up itself could not overtake
            slots = [worker for worker in slots if worker.is_dependable(self.spec.function)]
        return [self._start(call, worker, now) for worker in slots[:1]]

    def _start(self, call: MergedCall, worker: Worker, now: float) -> MergedTask:
        task = call.start(worker, self.spec.model, now)
        if call.repeat == "retest":
            task.state = "dropped"
            call.tries.clear()
        else:
            self.running[task], self._tries[task] = None, task
        return task

    def _stop(self, task: MergedTask, state: State) -> None:
        del self.running[task], self._tries[task]
        task.call.tries.remove(task)
        task.state = state
        self._record(task)

    def _replied(self, task: MergedTask, parts: list[Fields], now: float) -> None:
        function, worker = self.spec.function, task.holder
        origin = worker.name, task.size, task.repeat
        for request, values in zip(task.requests, parts, strict=True):
            self._answer(request, Answer(values, total_bytes(values), *origin))
        if len(parts) == 1 and not self.unsent:  # otherwise the worker's next call goes first
            self.deliver()
        worker.succeeded(function)
        for failure in task.call.failures:
            failure.holder.strikes[function] += 1
        self._learn(task, now)

    def _learn(self, task: MergedTask, now: float) -> None:
        """Update the cost model and the worker's speed from a call that has replied."""
        model = self.spec.model
        if self._is_saturated and model.cost.has_slope:  # its time is partly the master's own
            model.timed = now if now < task.late_at else model.timed
        else:
            learn_from_call(model, task, task.holder, self.workers.values(), now)

    def _failed(self, task: MergedTask, now: float) -> None:
        call = task.call
        if task.was_lost:
            task.holder.strikes[self.spec.function] += 1
            self._barred[task.worker] = now + RECONNECT
        if call.is_split:
            return
        if len(task.requests) > 1 and not task.was_lost:
            # Each crash costs a process, so it is cheaper to try all requests singly.
            self._again += call.split(len(task.requests) if task.crashed else 2, "failed")
            return
        if not task.was_lost:
            call.failures.append(task)
        if call.failures and not self._may_try_again(call):
            self._blame(call)
        elif not (call.tries or call in self._again):
            call.repeat = "failed"
            self._again.append(call)

    def _may_try_again(self, call: MergedCall) -> bool:
        """Return whether to retry a failed request on another worker.

        It is retried if its workers may be at fault, and a worker that has not failed it is left.
        """
        function, failed = self.spec.function, {task.worker for task in call.failures}
        witnesses = sum(t.crashed or function not in t.holder.strikes for t in call.failures)
        others = (worker for number, worker in self.workers.items() if number not in failed)
        return witnesses < MOST_HARMED and any(map(self.may_use, others))

    def _blame(self, call: MergedCall) -> None:
        for request in call.live:
            self._answer(request, as_public(public_error(call.failures[-1])))

    def _review_try(self, task: MergedTask, now: float) -> None:
        """Drop a try that nobody needs, or in which one request that hangs may hold up the others.

        Its worker then ends the call, and each request is retried alone.
        """
        call, are_over = task.call, [request.is_over for request in task.requests]
        if all(are_over):
            self._stop(task, "dropped")
        elif len(are_over) > 1 and (any(are_over) or not task.is_guessed):
            patience = task.expected * (VERY_LATE if call.is_split else _HUNG)
            hangs_at = task.started + max(patience, FIRST_WAIT)
            if now < hangs_at:
                self.review_by(hangs_at)
                return
            self._stop(task, "dropped")
            if not call.is_split:
                self._again += call.split(len(call.requests), "late", harmed=MOST_HARMED - 1)

    def _predict(self, now: float) -> None:
        """Update the backlog's estimates: a full call's size and time, and the workers' speed."""
        model, backlog = self.spec.model, self._backlog
        self._cost = model.cost
        backlog.call_rows = self.rows = self.call_rows()
        backlog.call_seconds = model.cost.at_least(self.rows) if now < model.timed + STALE else 0.0
        backlog.speed = sum(w.slots / w.pace for w in self._candidates(now)) or math.inf

    def _check_workers(self, now: float) -> None:
        """Fail the waiting requests once no worker has had the function for `rejoin` seconds."""
        self._barred = {number: until for number, until in self._barred.items() if until > now}
        if any(map(self.may_use, self.workers.values())):
            self._stranded_since = math.inf
            return
        self._stranded_since = min(self._stranded_since, now)
        if now < (give_up := self._stranded_since + self.spec.rejoin):
            self.review_by(give_up)
            return
        for request in [*self._backlog, *(r for call in self._again for r in call.requests)]:
            self._answer(request, UnavailableError("no worker with the function is left"))

    def _expire(self, now: float) -> None:
        """Fail the requests whose time is up, and refuse those that cannot finish in time."""
        calls, self._expiry = [*self._again, *(t.call for t in self._tries.values())], math.inf
        next_call = min(self.demand().task, self._backlog.call_seconds)
        room = self.rows * sum(w.slots - len(w.tasks) for w in self._candidates(now))
        for request, last_chance in self._backlog.last_chances(next_call, room):
            if now >= last_chance:
                self._answer(request, LimitError(overloaded(request.deadline, NO_WORKER_FREE)))
            else:
                self._expiry = min(self._expiry, last_chance)
        for request in [request for call in calls for request in call.live]:
            if now >= request.ends:
                limit = "the deadline" if request.deadline else "job_timeout"
                self._answer(request, DeadlineError(f"no reply came before {limit} ran out"))
            else:
                self._expiry = min(self._expiry, request.ends)

    def _answer(self, request: Request, answer: Answer | BaccError) -> None:
        if not request.is_over:
            request.is_over = True
            self._answers.append((request, answer))
            if request.started is None:
                self._backlog.discard(request)

    def _count_unsent(self) -> None:
        self.unsent = self._backlog.rows + sum(r.rows for call in self._again for r in call.live)
