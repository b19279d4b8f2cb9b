"""The queue from which a free worker takes small requests together, with no waiting timer."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable

from bacc_common.data.batch import Fields, fields_of, total_bytes
from bacc_common.errors import (
    OUT_OF_MEMORY,
    BaccError,
    DeadlineError,
    FunctionError,
    LimitError,
    UnavailableError,
    as_public,
)
from bacc_common.job.merged import split_reply
from bacc_common.scheduling.admission import HEADROOM, NO_WORKER_FREE, STALE, overloaded, too_long
from bacc_common.scheduling.costs import JITTER
from bacc_common.scheduling.merged_calls import Answer, MergedCall, MergedTask, Request
from bacc_common.scheduling.sizing import finish_time, merged_rows
from bacc_common.scheduling.sources import (
    FIRST_WAIT,
    MOST_HARMED,
    RECONNECT,
    VERY_LATE,
    Demand,
    Offer,
    TaskSource,
    Terms,
    public_error,
)
from bacc_common.scheduling.tasks import NOTICE, Outcome, Repeat, State, Task
from bacc_common.scheduling.timing import learn_from_call
from bacc_common.scheduling.workers import SLOW_PACE, Worker, free_slots

# In seconds: a saturated master collects requests for quick calls until their arrivals pause.
_QUICK_CALL, _PAUSE, _LONGEST_HOLD = 0.005, 0.002, 0.01
_HUNG = 10  # times as long as it takes a task to be late, and at least `FIRST_WAIT`


def call_rows(terms: Terms) -> int:
    """The most rows that a merged call should have now."""
    return merged_rows(terms.model.cost, terms.row_bytes, terms.max_batch or 1)


class MergeQueue(TaskSource):
    """Requests that may share a call, from their arrival to their answers.

    A call that fails is bisected, and only the error of a call with a single request is passed on.
    The queue is over whenever it is empty, and must then be opened again before a request is added.
    `record` is given each task that has replied, failed or been dropped.
    """

    lingers = is_queue = True

    def __init__(
        self, terms: Terms, numeric_input: bool, record: Callable[[Task], None] = lambda task: None
    ) -> None:
        super().__init__(terms, call_rows(terms))
        self._numeric_input, self._record = numeric_input, record
        self._waiting: OrderedDict[Request, None] = OrderedDict()
        """The requests that are in no call yet."""
        self.unsent = self._waiting_rows = 0
        self.is_over, self._is_saturated = True, False
        self._again: list[MergedCall] = []
        """The calls that wait for another try. They take no further requests."""
        self._tries: dict[Task, MergedTask] = {}
        self._answers: list[tuple[Request, Answer | BaccError]] = []
        self._expiry = self._stranded_since = math.inf
        self._latest = self._held_until = -math.inf
        """When the latest request came, and until when those that wait are held back."""
        self._call_seconds = self._row_seconds = 0.0
        """How long a full call takes, and how much longer each waiting row makes the wait."""

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def needs_caller(self) -> bool:
        return self.is_over or bool(self._answers)

    def add(self, request: Request, now: float) -> bool:
        """Take a request, and return whether that calls for a step of the dispatcher.

        Raises `LimitError` if the requests before it would use up its time.
        """
        wait, last_chance = self.unsent * self._row_seconds, request.aim - self._call_seconds
        if self.unsent >= self.rows and wait > HEADROOM * (last_chance - now):
            raise LimitError(too_long(request.deadline, wait))
        self._waiting[request] = None
        self._waiting_rows += request.rows
        self.unsent += request.rows
        if last_chance < self._expiry:
            self._expiry = last_chance
            self.review_by(last_chance)
        self._latest = now
        return now >= self._held_until or self.unsent >= self.rows or now >= self.review_at

    def cancel(self, request: Request) -> None:
        """Forget a request. A call that it is in goes on for the others."""
        self._remove(request)
        self.review_at = -math.inf

    def deliver(self) -> None:
        """Hand over the answers and errors that have come."""
        answers, self._answers = self._answers, []
        for request, answer in answers:
            if not request.future.done():
                request.future.set_result(answer)

    def demand(self) -> Demand:
        cost = self.terms.model.cost
        seconds = cost.at_least(min(self.unsent, self.rows))
        return Demand(math.ceil(self.unsent / self.rows) * seconds, seconds, cost.at_least(1))

    def review(self, now: float) -> None:
        self.review_at, self.rows = math.inf, call_rows(self.terms)
        self._check_workers(now)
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
        self.review_by(math.inf if self.is_over else self._expiry)

    def assign(self, offer: Offer, now: float) -> list[Task]:
        tasks, self._is_saturated = list[MergedTask](), offer.is_saturated
        if offer.may_repeat:
            for call in self._late_calls(offer, now):
                tasks += self._overtake(call, now)
        for call in [*self._again]:
            if tried := self._try(call, now):
                self._again.remove(call)
                tasks += tried
        if self._waiting and not (self._is_saturated and self._holds_back(now)):
            self._held_until = -math.inf
            tasks += self._merge(now)
        self._count_unsent()
        for task in tasks:
            self.review_by(self._due(task, offer))
        if self._barred and self.unsent:
            self.review_by(now + RECONNECT)
        if not tasks:
            return []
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
                self._replied(task, parts, total_bytes(fields_of(outcome)) // task.size, now)
                return
        task.error = outcome
        self._stop(task, "failed")
        self._failed(task, now)

    def _holds_back(self, now: float) -> bool:
        """Whether a saturated master should first read the requests that wait in its sockets.

        gRPC hands those over one by one. A quick worker would take each alone, and all those calls
        would make the master slower still.
        """
        cost, oldest = self.terms.model.cost, next(iter(self._waiting))
        if self.unsent >= self.rows or oldest.deadline or not 0 < cost.at_least(1) < _QUICK_CALL:
            return False
        self._held_until = min(self._latest + _PAUSE, oldest.arrived + _LONGEST_HOLD)
        self.review_by(self._held_until if now < self._held_until else math.inf)
        return now < self._held_until

    def _merge(self, now: float) -> list[MergedTask]:
        """Fill the free slots from the front of the queue."""
        cost, tasks = self.terms.model.cost, list[MergedTask]()
        workers = self._candidates(now)
        slots = free_slots(workers, self.terms.function)
        slots = [w for w in slots if w.pace <= SLOW_PACE or self._is_needed(w, workers, now)]
        while slots and self._waiting:
            # Idle slots share the rows, as far as each part still outweighs a call's fixed cost.
            worthwhile = int(self._waiting_rows * cost.per_item / max(cost.fixed, JITTER))
            most = min(math.ceil(self._waiting_rows / min(len(slots), worthwhile or 1)), self.rows)
            requests, rows = list[Request](), 0
            for request in self._waiting:
                if requests and rows + request.rows > most:
                    break
                requests.append(request)
                rows += request.rows
            for request in requests:
                del self._waiting[request]
                request.started = now
            self._waiting_rows -= rows
            tasks.append(self._start(MergedCall(requests), slots.pop(0), now))
        return tasks

    def _is_needed(self, slow: Worker, workers: list[Worker], now: float) -> bool:
        """Whether a slow worker would end a call before the others could get to it."""
        seconds = self.terms.model.cost.seconds(min(self._waiting_rows, self.rows))
        others = [(wait, w.pace) for w in workers if w.pace < slow.pace for wait in w.waits(now)]
        self.review_by(now + seconds + JITTER)  # the others may turn out late
        return seconds * slow.pace <= seconds + finish_time(self.demand().queued, others)

    def _due(self, task: MergedTask, offer: Offer) -> float:
        """When a try is late. A repeated one has time to say whether the function has begun."""
        patience = (task.late_at - task.started) * (
            VERY_LATE if offer.waiting or self.unsent else 1
        )
        return task.started + max(patience, NOTICE if task.repeat else 0.0)

    def _late_calls(self, offer: Offer, now: float) -> list[MergedCall]:
        late = []
        for call in dict.fromkeys(task.call for task in self._tries.values()):
            if (due := max(self._due(task, offer) for task in call.tries)) > now:
                self.review_by(due)
            elif not (call.is_split or call in self._again):
                late.append(call)
        return late

    def _overtake(self, call: MergedCall, now: float) -> list[MergedTask]:
        """Send a late call again. If that is late too, an item is to blame and must go alone."""
        if call.harmed + sum(task.executing for task in call.tries) < MOST_HARMED:
            call.repeat = "late"
            return self._try(call, now)
        if len(call.live) > 1:
            self._split(call, len(call.live), "late", harmed=MOST_HARMED - 1)
        return []

    def _try(self, call: MergedCall, now: float) -> list[MergedTask]:
        """Start a further try, if a worker is free that has not got the call and not failed it."""
        used = {task.worker for task in (*call.tries, *call.failures)}
        slots = free_slots(self._candidates(now, used), self.terms.function)
        return [self._start(call, worker, now) for worker in slots[:1]]

    def _start(self, call: MergedCall, worker: Worker, now: float) -> MergedTask:
        task = call.start(worker, self.terms.model, now)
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

    def _replied(self, task: MergedTask, parts: list[Fields], row_bytes: int, now: float) -> None:
        function, worker = self.terms.function, task.holder
        origin = worker.name, task.size, task.repeat
        for request, values in zip(task.requests, parts, strict=True):
            self._answer(request, Answer(values, row_bytes * request.rows, *origin))
        if len(parts) == 1 and not self.unsent:  # otherwise the worker's next call goes first
            self.deliver()
        worker.succeeded(function)
        for failure in task.call.failures:
            failure.holder.strikes[function] += 1
        if not (self._is_saturated and (model := self.terms.model).cost.has_slope):
            learn_from_call(self.terms.model, task, worker, self.workers.values(), now)
        elif now < task.late_at:  # its time is partly the master's own, but bears the cost out
            model.timed = now

    def _failed(self, task: MergedTask, now: float) -> None:
        call = task.call
        if task.was_lost:
            task.holder.strikes[self.terms.function] += 1
            self._barred[task.worker] = now + RECONNECT
        if call.is_split:
            return
        if len(task.requests) > 1 and not task.was_lost:
            # Each crash costs a process, so it is cheaper to try all requests singly.
            self._split(call, len(task.requests) if task.crashed else 2, "failed")
            return
        if not task.was_lost:
            call.failures.append(task)
        if call.failures and not self._may_try_again(call):
            self._blame(call)
        elif not (call.tries or call in self._again):
            call.repeat = "failed"
            self._again.append(call)

    def _split(self, call: MergedCall, count: int, why: Repeat, harmed: int = 0) -> None:
        """Replace a call by so many smaller ones. A try that is still running may yet answer."""
        live, call.is_split = call.live, True
        edges = {len(live) * number // count for number in range(count + 1)}
        for start, stop in itertools.pairwise(sorted(edges)):
            self._again.append(MergedCall(live[start:stop], why, harmed=harmed))

    def _may_try_again(self, call: MergedCall) -> bool:
        """Whether a request's failures may be its workers' fault, and another worker is left."""
        function, failed = self.terms.function, {task.worker for task in call.failures}
        witnesses = sum(t.crashed or function not in t.holder.strikes for t in call.failures)
        others = (worker for number, worker in self.workers.items() if number not in failed)
        return witnesses < MOST_HARMED and any(map(self.may_use, others))

    def _blame(self, call: MergedCall) -> None:
        for request in call.live:
            self._answer(request, as_public(public_error(call.failures[-1])))

    def _review_try(self, task: MergedTask, now: float) -> None:
        """Drop a try that nobody needs, or one that may hang on a request that has left."""
        call = task.call
        if all(request.is_over for request in task.requests):
            self._stop(task, "dropped")
        elif not task.is_guessed and any(request.is_over for request in task.requests):
            hangs_at = task.started + max(_HUNG * (task.late_at - task.started), FIRST_WAIT)
            if now < hangs_at:
                self.review_by(hangs_at)
                return
            self._stop(task, "dropped")
            if not (call.tries or call.is_split):
                self._split(call, len(call.requests), "late")

    def _check_workers(self, now: float) -> None:
        """Predict waits from the workers that are there, and give up if none has been for long."""
        self._barred = {number: until for number, until in self._barred.items() if until > now}
        model, workers = self.terms.model, self._candidates(now)
        self._call_seconds = model.cost.at_least(self.rows) if now < model.timed + STALE else 0.0
        speed = sum(worker.slots / worker.pace for worker in workers)
        self._row_seconds = self._call_seconds / self.rows / (speed or math.inf)
        if any(map(self.may_use, self.workers.values())):
            self._stranded_since = math.inf
            return
        self._stranded_since = min(self._stranded_since, now)
        if now < (give_up := self._stranded_since + self.terms.rejoin):
            self.review_by(give_up)
            return
        for request in [*self._waiting, *(r for call in self._again for r in call.requests)]:
            self._answer(request, UnavailableError("no worker with the function is left"))

    def _expire(self, now: float) -> None:
        """Fail the requests whose time is up, and refuse those that could no longer be in time."""
        calls, self._expiry = [*self._again, *(t.call for t in self._tries.values())], math.inf
        next_call = min(self.demand().task, self._call_seconds)
        room = self.rows * sum(w.slots - len(w.tasks) for w in self._candidates(now))
        for request in [*self._waiting]:
            room -= request.rows
            if now < request.aim - next_call:
                self._expiry = min(self._expiry, request.aim - next_call)
            elif room >= 0 and now < request.ends and request.aim - request.arrived < next_call:
                self._expiry = min(self._expiry, request.ends)  # waiting is not what makes it late
            else:
                self._answer(request, LimitError(overloaded(request.deadline, NO_WORKER_FREE)))
        for request in [request for call in calls for request in call.live]:
            if now >= request.ends:
                limit = "the deadline" if request.deadline else "job_timeout"
                self._answer(request, DeadlineError(f"no reply came before {limit} ran out"))
            else:
                self._expiry = min(self._expiry, request.ends)

    def _answer(self, request: Request, answer: Answer | BaccError) -> None:
        if not request.is_over:
            self._remove(request)
            self._answers.append((request, answer))

    def _remove(self, request: Request) -> None:
        request.is_over = True
        if request in self._waiting:
            del self._waiting[request]
            self._waiting_rows -= request.rows

    def _count_unsent(self) -> None:
        self.unsent = self._waiting_rows + sum(r.rows for call in self._again for r in call.live)
