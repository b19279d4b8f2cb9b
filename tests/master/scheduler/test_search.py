"""Searches of four blocks on six workers, on a virtual clock. A healthy task takes 20 ms."""

import numpy as np
import pytest

import bacc
from tests.support.searching import ROWS, search
from tests.support.simulation import Simulation


class Searcher(Simulation):
    def __init__(self, **settings):
        super().__init__(6, None)
        self.frozen, self.settings = set(), settings
        for _ in range(5):
            self.search()

    def search(self, **more):
        def seconds(task):
            return None if task.worker in self.frozen else 0.02 * task.size / ROWS

        program = search(self, self.cluster.workers, 4, seconds, **self.settings, **more)
        return self.cluster.complete(program)


def test_a_healthy_search_is_one_task_for_each_block():
    counts, seconds, windows, source = Searcher().search()
    assert ((counts == 1).all(), windows, len(source.tasks)) == (True, [], 4)
    assert seconds == pytest.approx(0.02)


@pytest.mark.parametrize(("window", "count"), [(ROWS, 1), (15, 3)])
def test_late_blocks_are_solved_for_and_at_once_while_their_workers_stay_late(window, count):
    searcher = Searcher(window=window)
    searcher.frozen = {0, 2}
    for most in 0.06, 0.025:
        counts, seconds, windows, _ = searcher.search()
        assert ((counts == 1).all(), len(windows), seconds < most) == (True, count, True)
    searcher.frozen = set()
    searcher.search()
    assert searcher.search().windows == []


def test_a_late_block_goes_to_its_replica_which_is_then_asked_first():
    searcher = Searcher(coded=False)
    searcher.frozen = {0}
    for tasks in 5, 4:
        counts, _, _, source = searcher.search()
        assert ((counts == 1).all(), len(source.tasks)) == (True, tasks)


def test_a_block_whose_worker_is_on_a_long_call_is_solved_for():
    searcher = Searcher()
    searcher.seconds = lambda worker, batch: 30
    searcher.cluster.spawn(searcher.run(np.ones(1), scheme="uncoded"))

    async def later():
        await searcher.cluster.sleep(0.5)

    searcher.cluster.complete(later())
    counts, seconds, windows, _ = searcher.search()
    assert ((counts == 1).all(), len(windows), seconds < 0.1) == (True, 1, True)


@pytest.mark.parametrize(("deadline", "end"), [(None, 5.02), (0.5, 0.5)])
def test_with_too_few_workers_the_other_blocks_are_searched(deadline, end):
    searcher = Searcher()
    searcher.frozen = {0, 1, 2}
    counts, seconds, _, source = searcher.search(deadline=deadline)
    assert (counts.sum(axis=1).tolist(), seconds) == ([0, 0, 0, ROWS], pytest.approx(end, abs=0.02))
    assert {s: type(e) for s, e in source.errors.items()} == dict.fromkeys(
        range(3), bacc.DeadlineError
    )
