"""Dynamic batching: the queue from which a free worker takes several small requests at once."""

import itertools
import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import replace
from typing import cast

from bacc_common.batch.fields import Fields, total_bytes
from bacc_common.errors import BaccError, DeadlineError, UnavailableError, as_public
from bacc_master.jobs import ranges
from bacc_master.jobs.merged import split_reply
from bacc_master.scheduler.admission import last_chance, overloaded, trusted_demand
from bacc_master.scheduler.costs import JITTER
from bacc_master.scheduler.requests import Answer, MergedCall, Request
from bacc_master.scheduler.sizing import finish_time, merged_rows
from bacc_master.scheduler.sources import Demand, Offer, TaskSource
from bacc_master.scheduler.spec import JobSpec
from bacc_master.scheduler.tasks import Repeat, Task
from bacc_master.scheduler.timing import learn_from_call
from bacc_master.scheduler.workers import SLOW_PACE, Worker, free_slots

_QUICK_CALL = 0.005  # seconds
_LONG_ITEM = 512  # bytes of a list's item, whose cost may be anything
_PAUSE = 0.002  # seconds without an arrival, which show that no more wait in the master's sockets
_LONGEST_HOLD = 0.01  # seconds


class MergeQueue(TaskSource):
    """A queue of requests that may share a function call, from their arrival to their answers.

    A call that fails or is slow is split until the request at fault is alone. The queue is over
    whenever it is empty. `record` is given each task that has replied, failed or been dropped.
    """

    lingers = retries = True

    def __init__(
        self, spec: JobSpec, numeric_input: bool, record: Callable[[Task], None] = lambda task: None
    ) -> None:
        super().__init__(spec, 0)
        self._numeric_input, self.tries.record = numeric_input, record
        self.rows, self.is_over, self._is_saturated = self.call_rows(), True, False
        self._backlog: OrderedDict[Request, None] = OrderedDict()
        """The requests that are not yet in a call, in order of arrival."""
        self._calls: set[MergedCall] = set()
        """The calls that have not been answered or split."""
        self._again: dict[MergedCall, tuple[Repeat, float]] = {}
        """The calls that wait for another try: why, and until when they spare the last slot."""
        self._answers: list[tuple[Request, Answer | BaccError]] = []
        self._numbers, self._backlog_rows = itertools.count(), 0
        self._expiry, self._held_until, self._latest = math.inf, -math.inf, -math.inf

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
        """Queue a request, and return whether the dispatcher needs to step because of it."""
        self._backlog[request], self._latest = None, now
        self._backlog_rows += request.rows
        self.unsent += request.rows
        if (expiry := request.aim - self.spec.model.cost.at_least(self.rows)) < self._expiry:
            self._expiry = expiry
            self.review_by(expiry)
        return now >= self._held_until or self._backlog_rows >= self.rows or now >= self.review_at

    def cancel(self, request: Request) -> None:
        """Cancel a request. If it is in a running call, the call goes on for the other requests."""
        request.is_over, self.review_at = True, -math.inf
        self._unqueue(request)

    def deliver(self) -> None:
        """Set the futures of the requests whose answers or errors have come."""
        answers, self._answers = self._answers, []
        for request, answer in answers:
            if not request.future.done():
                request.future.set_result(answer)

    def demand(self) -> Demand:
        seconds = self.spec.model.cost.at_least(min(self.unsent, self.rows))
        return Demand(math.ceil(self.unsent / self.rows) * seconds, seconds, seconds)

    def review(self, now: float) -> None:
        self.rows = self.call_rows()
        if self.is_stranded:
            for request in [*self._backlog, *(r for call in self._again for r in call.requests)]:
                self._answer(request, UnavailableError("no worker with the function is left"))
        if now >= self._expiry:
            self._expire(now)
        for call in self._again:
            self._blame_if_bad(call)
        self._calls = {call for call in self._calls if not all(r.is_over for r in call.requests)}
        self._again = {call: own for call, own in self._again.items() if call in self._calls}
        self._split_slow(now)
        self.tries.forget_all_but(self._calls)
        self._count_unsent()
        self.is_over = not (self.unsent or self.tries.running)
        if self.is_over:
            self._expiry, self._held_until = math.inf, -math.inf
        self.review_by(self._expiry)

    def assign(self, offer: Offer, now: float) -> list[Task]:
        tasks, self._is_saturated = list[Task](), offer.is_saturated
        if offer.may_repeat and (late := self.tries.late(now).get(None)):
            for call in dict.fromkeys(map(_call, self.tries.running)):
                is_current = call in self._calls and call not in self._again
                if is_current and ranges.common(call.rows, late):
                    tasks += self._retry(call, "late", offer, now)
        for call, (why, spares_until) in [*self._again.items()]:
            if now < spares_until and self._would_take_last_slot():
                self.review_by(spares_until)
            elif retried := self._retry(call, why, offer, now):
                del self._again[call]
                tasks += retried
        if self._backlog and not self._holds_back(now) and (new := self._merge(offer, now)):
            sample = MergedCall.of([_call(new[-1]).requests[0]])
            tasks += new + self._retests(sample, offer, now)
        self._count_unsent()
        return tasks

    def _holds_back(self, now: float) -> bool:
        """Return whether a saturated master should wait for more requests before making a call.

        gRPC hands over the requests that wait in the master's sockets one by one. A quick worker
        would take each alone, and all those calls would make the master slower still.
        """
        is_quick = self._is_saturated and 0 < self.spec.model.cost.at_least(1) < _QUICK_CALL
        oldest = next(iter(self._backlog))
        if not is_quick or self._backlog_rows >= self.rows or oldest.deadline:
            return False
        self._held_until = min(self._latest + _PAUSE, oldest.arrived + _LONGEST_HOLD)
        if is_held := now < self._held_until:
            self.review_by(self._held_until)
        return is_held

    def _merge(self, offer: Offer, now: float) -> list[Task]:
        """Fill the free slots from the front of the backlog."""
        cost, workers, tasks = self.spec.model.cost, self._candidates(now), list[Task]()
        slots = self._idlest_first(workers, offer)
        slots = [w for w in slots if w.pace <= SLOW_PACE or self._is_needed(w, workers, now)]
        while slots and self._backlog:
            # Idle slots share the rows, as far as each part still outweighs a call's fixed cost.
            worthwhile = int(self._backlog_rows * cost.per_item / max(cost.fixed, JITTER))
            most = min(math.ceil(self._backlog_rows / min(len(slots), worthwhile or 1)), self.rows)
            self._calls.add(call := self._next_call(most, now))
            tasks.append(self.tries.start(call, slots.pop(0), now))
        return tasks

    def _next_call(self, most: int, now: float) -> MergedCall:
        """Take the oldest requests off the backlog, up to `most` rows but at least one request."""
        taken, rows = list[Request](), 0
        for request in self._backlog:
            if taken and rows + request.rows > most:
                break
            taken.append(request)
            rows += request.rows
        for request in taken:
            del self._backlog[request]
            request.started, request.number = now, next(self._numbers)
        self._backlog_rows, self._held_until = self._backlog_rows - rows, -math.inf
        return MergedCall.of(taken)

    def _idlest_first(self, workers: list[Worker], offer: Offer) -> list[Worker]:
        """List the free slots of `workers`. Among equally fast ones, the longest idle comes first.

        That spreads the calls, and a worker under a CPU quota is slowest just after a call.
        """
        able = set(workers)
        return free_slots([w for w in offer.free if w in able], self.spec.function)

    def _is_needed(self, slow: Worker, workers: list[Worker], now: float) -> bool:
        """Return whether a slow worker would finish a call sooner than the faster, busy workers."""
        seconds = self.spec.model.cost.seconds(min(self._backlog_rows, self.rows))
        others = [(wait, w.pace) for w in workers if w.pace < slow.pace for wait in w.waits(now)]
        self.review_by(now + seconds + JITTER)  # the others may turn out late
        return seconds * slow.pace <= seconds + finish_time(self.demand().queued, others)

    def _retry(self, call: MergedCall, why: Repeat, offer: Offer, now: float) -> list[Task]:
        """Start another try on a free worker that is not running the call and has not failed it."""
        busy = {task.worker for task in self.tries.running if task.work == call}
        slots = self._idlest_first(self._candidates(now, busy | self.tries.failed_on(call)), offer)
        if busy:  # which a worker that is held up itself could not overtake
            slots = [worker for worker in slots if worker.is_dependable(self.spec.function)]
        if not (slots and (live := call.live)):
            return []
        return [self.tries.start(replace(call, requests=tuple(live)), slots[0], now, why)]

    def _would_take_last_slot(self) -> bool:
        """Return whether just one slot is not held up by a call that its worker is about to end."""
        workers, split = [*filter(self.may_use, self.tries.workers.values())], self._split_tries()
        held = sum(
            w.slots if w.busy else sum(t.state == "dropped" or t in split for t in w.tasks)
            for w in workers
        )
        return held > 0 and sum(worker.slots for worker in workers) - held < 2

    def _split_tries(self) -> list[Task]:
        return [task for task in self.tries.running if _call(task) not in self._calls]

    def _split_slow(self, now: float) -> None:
        """Drop the tries that nobody needs, and free the requests that a slow one may hold up.

        Each request of a slow or hung call is retried alone. One of them will hold up another slot,
        so for a while they leave the last slot to other work.
        """
        slow = self.tries.slow(now)
        for task in [*self.tries.running]:
            call, live = _call(task), len(_call(task).live)
            is_shared = len(call.requests) > 1
            is_hung = now >= task.hung_at and (live < len(call.requests) or not task.is_guessed)
            if is_shared and (is_hung or ranges.common(call.rows, slow)):
                self._split(call, live, "late", spares_until=now + self.spec.rejoin)
            if not live or (is_shared and is_hung):
                self.tries.drop([task], is_hung=bool(live))

    def _split(
        self, call: MergedCall, count: int, why: Repeat, spares_until: float = -math.inf
    ) -> None:
        """Replace a call by up to `count` smaller calls. A running try may yet answer first."""
        if call in self._calls and (live := call.live):
            self._calls.remove(call)
            self._again.pop(call, None)
            edges = itertools.pairwise(sorted({len(live) * n // count for n in range(count + 1)}))
            for start, stop in edges:
                self._calls.add(part := MergedCall.of(live[start:stop]))
                self._again[part] = why, spares_until

    def _take(self, task: Task, reply: Fields) -> None:
        requests, origin = _call(task).requests, self.tries.running[task].name
        parts = split_reply(reply, [request.rows for request in requests], self._numeric_input)
        for request, values in zip(requests, parts, strict=True):
            answer = Answer(values, total_bytes(values), origin, task.size, task.repeat)
            self._answer(request, answer)

    def _replied(self, task: Task, worker: Worker, now: float) -> None:
        if len(self._answers) == 1 and not self.unsent:  # otherwise the next call goes first
            self.deliver()
        model = self.spec.model
        if self._is_saturated and model.cost.has_slope:  # its time is partly the master's own
            model.timed = now if now < task.late_at else model.timed
        else:
            learn_from_call(model, task, worker, self.tries.workers.values(), now)

    def _failed(self, task: Task, now: float) -> None:
        call = _call(task)
        if not (task.was_lost or call.is_evidence):
            # Each crash costs a process, so it is cheaper to try all requests singly.
            self._split(call, len(call.requests) if task.crashed else 2, "failed")
        elif call in self._calls:
            self._blame_if_bad(call)
            if all(other.work != call for other in self.tries.running):
                self._again.setdefault(call, ("failed", -math.inf))

    def _blame_if_bad(self, call: MergedCall) -> None:
        """Pass a lone request's error on, if the request is bad or no other worker could try it."""
        if failed := self.tries.failed_on(call):
            others = (worker for n, worker in self.tries.workers.items() if n not in failed)
            if ranges.common(call.rows, self.tries.bad()) or not any(map(self.may_use, others)):
                *_, last = (own.task for own in self.tries.failures if own.task.work == call)
                for request in call.live:
                    self._answer(request, as_public(last.public_error))

    def _expire(self, now: float) -> None:
        """Fail the requests whose time is up, and refuse those that cannot finish in time."""
        own, self._expiry = trusted_demand(self, now), math.inf
        for request in [*self._backlog]:
            if now >= (expiry := min(last_chance(own, request.arrived, request.aim), request.ends)):
                self._answer(request, overloaded(request.deadline))
            else:
                self._expiry = min(self._expiry, expiry)
        for request in [request for call in self._calls for request in call.live]:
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
                self._unqueue(request)

    def _unqueue(self, request: Request) -> None:
        if request in self._backlog:
            del self._backlog[request]
            self._backlog_rows -= request.rows

    def _count_unsent(self) -> None:
        self.unsent = self._backlog_rows + sum(r.rows for call in self._again for r in call.live)


def _call(task: Task) -> MergedCall:
    return cast(MergedCall, task.work)
