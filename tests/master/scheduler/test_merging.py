"""Merged requests on a simulated cluster."""

import math
import random

import numpy as np
import pytest

import bacc
from tests.support.merge_queue import BAD, CRASHES, HANGS, Served, accelerator, are_right


def test_a_free_worker_takes_what_is_queued_and_waits_for_no_more():
    served = Served()
    first = served.send(0, 0)
    others = [served.send(0.001, *range(10 * n, 10 * n + 1 + n % 2)) for n in range(30)]
    served.cluster.settle()
    assert are_right([first, *others])
    assert first.seconds == pytest.approx(0.01005)
    assert served.sizes() == [1, 31, 14]  # a request is never cut


def test_idle_workers_share_requests_only_if_items_are_what_takes_time():
    for seconds, sizes in (accelerator, [16]), (lambda _, x: 0.001 + 0.003 * len(x), [4] * 4):
        served = Served(4, seconds).warm_up()
        requests = [served.send(0, n) for n in range(16)]
        served.cluster.settle()
        assert (are_right(requests), served.sizes()) == (True, sizes)


def test_calls_of_costly_items_stay_short():
    served = Served(1, lambda _, x: 0.001 + 0.02 * len(x)).warm_up()
    requests = [served.send(0, n) for n in range(32)]
    served.cluster.settle()
    assert (are_right(requests), max(served.sizes())) == (True, 2)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_bad_item_fails_alone_with_an_error_that_is_only_its_own(workers):
    served = Served(workers)
    requests = [served.send(0, BAD if n == 11 else n) for n in range(32)]
    served.cluster.settle()
    bad = requests.pop(11)
    assert (type(bad.outcome), str(bad.outcome)) == (bacc.FunctionError, f"cannot take [{BAD}]")
    assert are_right(requests)
    assert len(served.calls) <= 1 + 2 * 5 + (workers > 1)
    assert not any(worker.strikes for worker in served.cluster.workers)


def test_an_item_that_crashes_costs_three_processes():
    served = Served(4).warm_up()
    requests = [served.send(0, CRASHES if n == 5 else n) for n in range(32)]
    served.cluster.settle()
    assert type(requests.pop(5).outcome) is bacc.FunctionError
    assert are_right(requests)
    assert sum(CRASHES in items for _, items in served.calls) == 3


def test_a_stalled_call_is_sent_again():
    served = Served(3).warm_up()
    served.seconds = lambda worker, x: 0.5 if len(served.calls) == 1 else accelerator(worker, x)
    requests = [served.send(0, n) for n in range(20)]
    served.cluster.settle()
    assert are_right(requests)
    assert served.sizes() == [20, 20]
    assert max(request.seconds for request in requests) < 0.03


def test_an_item_that_hangs_holds_up_neither_its_neighbours_nor_all_workers():
    served = Served(6).warm_up()
    requests = [served.send(0, HANGS if n == 5 else n, deadline=5) for n in range(20)]
    served.cluster.settle()
    assert type(requests.pop(5).outcome) is bacc.DeadlineError
    assert are_right(requests)
    assert max(request.seconds for request in requests) < 0.2
    assert sum(HANGS in items for _, items in served.calls) == 3


def test_the_only_worker_gives_up_a_call_that_hangs_on_a_request_that_has_left():
    served = Served(1).warm_up()
    served.seconds = lambda worker, x: 4 if HANGS in x else 0.01  # until its process is replaced
    served.send(0, HANGS, cancel=0.2)
    others = [served.send(0, n) for n in range(3)]
    served.cluster.settle()
    assert are_right(others)
    assert [items for _, items in served.calls[1:]] == [[0], [1], [2]]


@pytest.mark.parametrize("workers", [2, 3])
def test_few_workers_give_up_the_calls_in_which_an_item_hangs(workers):
    served = Served(workers).warm_up()
    # A worker replaces its process some seconds after a call has been given up.
    served.seconds = lambda _, x: 0.01 if HANGS not in x else 4 if len(x) > 1 else math.inf
    _, *others = [served.send(0, HANGS if n == 0 else n) for n in range(5)]
    served.cluster.settle()
    assert are_right(others)
    assert max(request.seconds for request in others) < 5
    assert [items for _, items in served.calls].count([HANGS]) == 1
    assert [1] in [items for _, items in served.calls]


def test_cancellations_and_deadlines_leave_the_others_alone():
    served = Served()
    served.send(0, 0)
    queued, running = served.send(0.001, 1, cancel=0.002), served.send(0.001, 2, cancel=0.015)
    hurried, patient = served.send(0.001, 3, deadline=0.004), served.send(0.001, 4)
    served.cluster.settle()
    assert (queued.outcome, running.outcome, type(hurried.outcome)) == (None, None, bacc.LimitError)
    assert hurried.seconds <= 0.0041
    assert are_right([patient])
    assert [items for _, items in served.calls] == [[0], [2, 4]]


def test_a_deadline_that_no_call_can_meet_is_tried_on_a_free_worker():
    served = Served().warm_up()
    request = served.send(0, 1, deadline=0.005)
    served.cluster.settle()
    assert (type(request.outcome), served.sizes()) == (bacc.DeadlineError, [1])


def test_overload_is_refused_at_once_and_the_rest_is_in_time():
    served, capacity = Served(2).warm_up(), 2 * 32 / 0.0116
    requests = [served.send(n / capacity / 3, n, deadline=0.05) for n in range(6000)]
    served.cluster.settle()
    refused = [own for own in requests if isinstance(own.outcome, bacc.LimitError)]
    admitted = [own for own in requests if not isinstance(own.outcome, bacc.LimitError)]
    assert are_right(admitted)
    assert len(admitted) > 2000
    assert np.mean([own.seconds == 0 for own in refused]) > 0.9


@pytest.mark.parametrize("error", [bacc.FunctionError("no GPU"), bacc.UnavailableError("gone")])
def test_a_broken_worker_fails_no_request_and_is_set_aside(error):
    served = Served(3).warm_up()
    served.broken[0] = error
    requests = [served.send(n / 200, n) for n in range(800)]
    served.cluster.settle()
    assert are_right(requests)
    assert served.cluster.workers[0].is_set_aside
    served.broken.clear()
    for n in range(400):
        served.send(n / 20, n)
    served.cluster.settle()
    assert not served.cluster.workers[0].is_set_aside


def test_a_slow_worker_is_used_only_when_the_others_cannot_keep_up():
    served = Served(2, lambda worker, x: accelerator(worker, x) * (1 if worker else 8)).warm_up()
    served.cluster.workers[0].pace = 8
    light = [served.send(n / 300, n) for n in range(100)]
    served.cluster.settle()
    assert max(request.seconds for request in light) < 0.025
    served.calls.clear()
    heavy = [served.send(0, n) for n in range(2000)]
    served.cluster.settle()
    assert are_right(light + heavy)
    assert sum(len(items) for worker, items in served.calls if worker == 0) > 100


def test_a_request_that_comes_just_after_its_only_worker_was_lost_waits_a_second():
    served = Served().warm_up()
    served.broken[0] = bacc.UnavailableError("gone")
    served.send(0, 1, cancel=0.1)
    served.cluster.at(served.cluster.now() + 0.2, served.broken.clear)
    request = served.send(0.3, 2)
    served.cluster.settle()
    assert (are_right([request]), request.seconds < 1) == (True, True)


def test_requests_wait_for_a_new_worker_but_not_for_ever():
    for joins, is_right in (3, True), (11, False):
        served = Served()
        served.cluster.dispatcher.leave(served.cluster.workers[0])
        request = served.send(0, 1)
        served.cluster.at(0.1, served.cluster.dispatcher.review_all)
        served.cluster.at(0.1, served.cluster.step_soon)
        served.cluster.at(joins, served.simulation.join)
        served.cluster.settle()
        assert are_right([request]) if is_right else type(request.outcome) is bacc.UnavailableError


def test_an_endless_queue_leaves_room_for_another_queue_and_for_a_large_job():
    busy = Served(2).warm_up()
    other = Served(simulation=busy.simulation).warm_up()
    busy.simulation.job(np.arange(2000.0))
    flood = [busy.send(n / 8000, n) for n in range(16_000)]
    rare = [other.send(n / 10, n) for n in range(1, 15)]
    [job] = busy.simulation.jobs([0.1], np.arange(2000.0))
    assert are_right(flood + rare)
    assert max(request.seconds for request in rare) < 0.3
    assert (job.result.exact.all(), job.seconds < 1.5) == (True, True)


def test_floods_of_cheap_and_of_costly_items_take_turns():
    cheap = Served(2).warm_up()
    costly = Served(simulation=cheap.simulation, seconds=lambda _, x: 0.1 * len(x)).warm_up()
    floods = [
        [served.send(0, n) for n in range(count)] for served, count in [(cheap, 640), (costly, 20)]
    ]
    cheap.cluster.settle()
    assert are_right(floods[0] + floods[1])
    for flood in floods:  # each has 20 calls, and half of each is done after half of the time
        assert np.median([request.seconds for request in flood]) == pytest.approx(0.56, abs=0.12)


def test_a_saturated_master_collects_quick_requests_while_they_keep_coming():
    served = Served(2, lambda _, x: 0.0002).warm_up()
    for is_saturated, sizes in (False, [1] * 20), (True, [20]):
        served.calls.clear()
        served.cluster.dispatcher.is_saturated = is_saturated
        requests = [served.send(n * 0.0003, n) for n in range(20)]
        served.cluster.settle()
        assert (are_right(requests), served.sizes()) == (True, sizes)
        assert requests[-1].seconds < 0.003


@pytest.mark.parametrize("seed", range(4))
def test_in_any_history_each_request_gets_its_own_answer_or_its_own_error(seed):
    for history in range(25):
        draw = random.Random(f"{seed}/{history}")

        def seconds(worker, x, draw=draw):
            return accelerator(worker, x) + draw.choices([0, 0.03, 0.5], [90, 7, 3])[0]

        served, requests = Served(draw.randint(1, 4), seconds), []
        for number in range(120):
            items = [100 * number + n for n in range(draw.choice([1, 1, 1, 3]))]
            items[-1] = draw.choices([items[-1], BAD, CRASHES], [94, 4, 2])[0]
            more = draw.choices([{}, {"deadline": draw.random() / 5}, {"cancel": 0.02}], [8, 1, 1])
            requests.append((served.send(draw.random() / 2, *items, **more[0]), more[0]))
        lost = served.cluster.workers[0]

        def replace_a_worker(served=served, lost=lost):
            served.broken[lost.number] = bacc.UnavailableError("gone")
            served.cluster.dispatcher.leave(lost)
            served.simulation.join()

        served.cluster.at(draw.random() / 2, replace_a_worker)
        served.cluster.settle()
        for request, more in requests:
            outcome, last = request.outcome, request.items[-1]
            if outcome is None:
                assert "cancel" in more
            elif isinstance(outcome, bacc.LimitError | bacc.DeadlineError):
                assert request.seconds <= more["deadline"] + 1e-9
            elif last in (BAD, CRASHES):
                assert str(outcome) in (f"cannot take {[*request.items]}", "the process ended")
                assert (last == BAD) == ("take" in str(outcome))
            else:
                assert are_right([request])
        assert served.queue.is_over
        assert not any(worker.tasks for worker in served.cluster.dispatcher.workers.values())
        assert max(served.sizes()) <= 32


def scattered(slow_worker=None):
    """A stream on eight workers whose calls take from 5 to 45 ms, as under a CPU quota."""
    draw = random.Random(0)

    def seconds(worker, x):
        return sum(draw.uniform(0.005, 0.045) for _ in x) * (8 if worker == slow_worker else 1)

    served, at = Served(8, seconds), 0.0
    requests = [served.send(at := at + draw.expovariate(100), n) for n in range(2000)]
    served.cluster.settle()
    assert are_right(requests)
    return np.bincount([worker for worker, _ in served.calls], minlength=8), requests


def test_scattered_times_are_not_blamed_on_workers():
    calls, requests = scattered()
    assert calls.min() > 0.75 * calls.max()
    assert calls.sum() < 1.02 * len(requests)  # hardly any call is retried


def test_a_slow_worker_stands_out_from_scattered_times():
    calls, requests = scattered(slow_worker=0)
    assert calls[0] < 0.25 * calls[1:].min()
    assert np.percentile([request.seconds for request in requests], 99) < 0.1
