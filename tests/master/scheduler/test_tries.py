"""An item that hangs, on a virtual clock: it must not take the workers from other requests."""

import math

import numpy as np
import pytest

import bacc
from tests.support.merge_queue import HANGS, Served, are_right


def beside_a_stream(workers):
    """A queue for the hanging item, and 2,000 requests to another function over 20 s."""
    hanging = Served(workers).warm_up()
    hanging.cluster.grace = 4
    other = Served(simulation=hanging.simulation).warm_up()
    return hanging, lambda: [other.send(n / 100, n, deadline=0.5) for n in range(2000)]


def holders(served):
    return sum(worker.busy or bool(worker.tasks) for worker in served.cluster.workers)


@pytest.mark.parametrize("workers", [3, 4, 8])
@pytest.mark.parametrize("neighbours", [0, 1, 7])
def test_a_merged_item_that_hangs_ends_up_on_one_worker_and_fails_no_other(workers, neighbours):
    (served, stream), held = beside_a_stream(workers), []
    others = [served.send(1, n) for n in range(neighbours // 2)]
    hangs = served.send(1, HANGS)
    others += [served.send(1, n) for n in range(neighbours // 2, neighbours)]
    requests = stream()
    served.cluster.at(served.cluster.now() + 30, lambda: held.append(holders(served)))
    served.cluster.settle()
    assert are_right(others + requests)
    assert (held, type(hangs.outcome)) == ([1], bacc.DeadlineError)


@pytest.mark.parametrize("workers", [3, 8])
@pytest.mark.parametrize("items", [1, 200])
def test_a_jobs_item_that_hangs_ends_up_on_one_worker_and_fails_no_other(workers, items):
    (served, stream), held, x = beside_a_stream(workers), [], np.arange(items, dtype=float)
    served.simulation.jobs(range(5), x)
    x[items // 2], requests = HANGS, stream()
    served.cluster.at(served.cluster.now() + 30, lambda: held.append(holders(served)))
    [ended] = served.simulation.jobs([1], x)
    assert are_right(requests)
    assert (held, type(ended.result)) == ([1], bacc.DeadlineError)


def test_a_slow_item_gets_its_result_from_its_oldest_try():
    served = Served(3).warm_up()
    served.seconds, served.cluster.grace = lambda worker, x: 20, 4
    request = served.send(0, 1)
    served.cluster.settle()
    assert (are_right([request]), request.seconds, len(served.calls)) == (True, 20, 2)


def test_a_slow_item_is_tried_again_if_the_worker_of_its_oldest_try_leaves():
    served = Served(3).warm_up()
    served.seconds = lambda worker, x: math.inf if len(served.calls) == 1 else 2
    request, dispatcher = served.send(0, 1), served.cluster.dispatcher

    def fall_silent():
        dispatcher.leave(dispatcher.workers[served.calls[0][0]])
        served.cluster.step_soon()

    served.cluster.at(served.cluster.now() + 5, fall_silent)
    served.cluster.settle()
    assert (are_right([request]), request.seconds) == (True, 7)
