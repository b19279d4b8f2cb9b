"""All four sources through random histories of joins, deaths, stalls, cancellations and load."""

import math
import random
from contextlib import suppress

import numpy as np
import pytest

import bacc
from bacc_common.errors import CrashError
from bacc_master.scheduler.simulated import Behaviour
from tests.support.merge_queue import BAD, Served, are_right
from tests.support.searching import search
from tests.support.simulation import Simulation

CALM = 6.0
"""From this time on nothing new goes wrong, and there is a sound worker."""
RAW = "auto", "hedged", "uncoded", "replication"


class History(Simulation):
    def __init__(self, seed):
        super().__init__(0, None)
        self.draw = draw = random.Random(seed)
        self.fixed, self.each = draw.choice([(0.001, 0.02), (0.05, 0.005), (0.3, 0.0001)])
        self.stalls = draw.choice([0, 0, 0.02, 0.2])
        self.dispatcher, self.paces, self.frozen = self.cluster.dispatcher, {}, set()
        self.everyone, self.jobs_left, self.endings = [], 0, []
        for _ in range(draw.randint(1, 5)):
            self.add_worker()
        self.troubles, self.spoilt = draw.randint(0, 6), []
        for _ in range(self.troubles):
            event = draw.choice([self.add_worker, self.kill, self.drain, self.freeze, self.spoil])
            self.cluster.at(draw.uniform(0, CALM), event)
        self.cluster.at(CALM, self.add_worker)
        for number in range(draw.choice([1, 3, 8])):
            self.jobs_left += 1
            self.cluster.at(draw.uniform(0, CALM), lambda number=number: self.submit(number))
        self.served, self.requests, self.searches = Served(simulation=self), [], []
        self.served.time = self.time
        for number in range(draw.choice([0, 3, 30])):
            self.request(number)
        for _ in range(draw.choice([0, 1, 4])):
            self.cluster.at(draw.uniform(0, CALM), self.search)

    def add_worker(self):
        self.everyone.append(worker := self.join(self.draw.choice([1, 1, 1, 3])))
        self.paces[worker.number] = self.draw.choice([1, 1, 1, 4])

    def victim(self):
        return self.draw.choice(self.everyone)

    def leave(self, worker):
        if worker.number in self.dispatcher.workers:
            self.dispatcher.leave(worker)
            self.cluster.step_soon()

    def drain(self):
        self.leave(self.victim())

    def kill(self):
        """As on a real cluster, it stays registered for a while."""
        self.broken[(worker := self.victim()).number] = bacc.UnavailableError("it was killed")
        self.cluster.at(self.cluster.now() + self.draw.uniform(0, 5), lambda: self.leave(worker))

    def freeze(self):
        self.frozen.add(self.victim().number)

    def spoil(self):
        error = self.draw.choice([bacc.FunctionError("it is broken"), CrashError("it died")])
        self.broken[self.victim().number] = error
        self.spoilt.append(error)

    def time(self, task):
        worker = self.everyone[task.worker]
        assert task in worker.tasks
        assert len(worker.tasks) <= worker.slots
        if task.worker in self.frozen:
            return None
        stalls = self.cluster.now() < CALM and self.draw.random() < self.stalls
        return (self.fixed + self.each * task.size) * self.paces[task.worker] + 8 * stalls

    def submit(self, number):
        draw = self.draw
        x = 1000.0 * number + np.arange(draw.choice([1, 2, 7, 40, 150]))
        options = {"scheme": draw.choice([*RAW, "auto", "auto", "auto", "berrut"])}
        options |= {"deadline": draw.choice([None, None, 0.5, 3]), "audit": draw.choice([0, 0, 2])}
        options |= {"max_batch": draw.choice([None, None, 5])}
        if not self.dispatcher.workers:
            self.jobs_left -= 1
            return
        self.cluster.spawn(program := self.check(x, options))
        if draw.random() < 0.15:
            self.cluster.at(self.cluster.now() + draw.uniform(0.001, 2), program.close)

    def request(self, number):
        draw = self.draw
        items = [BAD if draw.random() < 0.05 else number] * draw.choice([1, 1, 3])
        more = draw.choices([{}, {"deadline": 0.5}, {"cancel": 0.1}], [8, 1, 1])[0]
        at = draw.choice([1, draw.uniform(0, CALM)])
        self.requests.append((self.served.send(at, *items, **more), more))

    def search(self):
        draw, workers = self.draw, [*self.dispatcher.workers.values()]
        settings = {"coded": draw.random() < 0.7, "deadline": draw.choice([None, None, 3])}
        blocks, window = draw.randint(1, len(workers) or 1), draw.choice([15, 40])

        async def run():
            with suppress(bacc.LimitError):
                found = await search(self, workers, blocks, self.time, window=window, **settings)
                self.searches.append((found, settings["deadline"]))
            self.jobs_left -= 1

        self.jobs_left += 1
        self.cluster.spawn(run())

    async def check(self, x, options):
        data, policy = self.policy(x, **options)

        def outcome(task):
            if options["scheme"] == "auto" and not task.work.audit:
                assert task.size <= (options["max_batch"] or math.inf)
            return self.broken.get(task.worker) or {"": 2 * data.payload(task.work)[""] + 1}

        try:
            result = await self.cluster.run(policy, Behaviour(outcome, self.time))
        except bacc.BaccError as error:
            result = error
        finally:
            self.jobs_left -= 1
        seconds = self.cluster.now() - policy.spec.arrived
        assert seconds <= (options["deadline"] or 600) + 1e-9
        self.endings.append((x, options, policy, result, seconds))


def check_ending(history, x, options, policy, result, seconds):
    is_auto, promised = options["scheme"] == "auto", options["deadline"] is None
    if isinstance(result, bacc.Result):
        values = result.values[""]
        np.testing.assert_allclose(values[result.exact], 2 * x[result.exact] + 1, rtol=1e-12)
        assert values.shape == x.shape
        assert result.exact.all() or not (is_auto and promised)
        if options["scheme"] == "berrut":
            lost = set(range(result.workers)) - set(result.responded)
            twin = bacc.simulate(
                lambda b: 2 * b + 1, x, workers=result.workers, stragglers=lost, scheme="berrut"
            )
            np.testing.assert_array_equal(values, twin.values)
    if is_auto and promised:
        # Only a function that has failed can fail it, and nothing makes it wait for ever.
        raised = any(task.error and not task.was_lost for task in policy.tasks)
        assert isinstance(result, bacc.Result) or (raised and type(result) is bacc.FunctionError)
        assert seconds < 200
    if not (history.broken or history.frozen or history.stalls):
        assert not promised or isinstance(result, bacc.Result)
        for share in {task.work.share for task in policy.tasks}:
            sent = [
                t for t in policy.tasks if t.work.share == share and not (t.repeat or t.work.audit)
            ]
            rows = [row for task in sent for span in task.work.rows for row in range(*span)]
            assert len(rows) == len(set(rows))


def check_request(history, request, more):
    outcome = request.outcome
    if outcome is None:
        assert "cancel" in more
    elif isinstance(outcome, bacc.LimitError | bacc.DeadlineError):
        assert request.seconds <= more.get("deadline", 600 if BAD in request.items else 0) + 1e-6
    elif isinstance(outcome, bacc.FunctionError):  # its own, or that of two broken workers
        own = f"cannot take {[*request.items]}"
        assert str(outcome) == own or str(outcome) in map(str, history.spoilt)
    else:
        assert are_right([request])


def check_search(history, found, deadline):
    assert found.counts.max() <= 1
    assert found.seconds <= (deadline or 600) + 0.01
    if not (deadline or history.troubles or history.stalls):
        assert found.counts.all()


@pytest.mark.parametrize("thousand", range(3))
@pytest.mark.slow
def test_no_item_is_lost_doubled_or_misplaced_no_slot_leaks_and_no_job_starves(thousand):
    for seed in range(1000 * thousand, 1000 * (thousand + 1)):
        try:
            history = History(seed)
            history.cluster.settle()
            assert (history.jobs_left, history.dispatcher.waiting) == (0, 0)
            assert [worker.tasks for worker in history.everyone if worker.tasks] == []
            for ending in history.endings:
                check_ending(history, *ending)
            for request in history.requests:
                check_request(history, *request)
            for found in history.searches:
                check_search(history, *found)
            assert history.served.queue.is_over
        except Exception as error:
            error.add_note(f"The history's seed is {seed}.")
            raise
