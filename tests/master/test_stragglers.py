import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bacc
from tests.support.waiting import eventually, metric

X = np.random.default_rng(0).uniform(-1, 1, 64)
SLOW = {"worker-3", "worker-7"}


@pytest.fixture(scope="module")
def cluster():
    with bacc.LocalCluster(12, delays={3: 2.0, 7: 2.0}) as started:
        yield started


def repliers(result):
    return {result.worker_names[share] for share in result.responded}


def check_fast_and_as_simulated(client, wait_for):
    results = [client.compute("xsinx", X, blocks=8, wait_for=wait_for) for _ in range(5)]
    assert np.median([result.latency for result in results]) < 0.2
    for result in results:
        assert (result.stop_reason, repliers(result) & SLOW) == ("wait_for", set())
        stragglers = set(range(result.workers)) - set(result.responded)
        expected = bacc.simulate(
            "xsinx", X, workers=result.workers, blocks=8, stragglers=stragglers
        )
        np.testing.assert_allclose(result.values, expected.values, atol=1e-12)
    return results


def test_slow_workers_are_not_waited_for_and_then_get_the_cheapest_points(client):
    first, *_, last = check_fast_and_as_simulated(client, wait_for=10)
    assert first.responded == (0, 1, 2, 4, 5, 6, 8, 9, 10, 11)
    assert last.responded != first.responded
    assert client.compute("xsinx", X, scheme="systematic", blocks=8).exact.all()


def test_leftover_work_is_cancelled(client):
    url = client.status().workers[3].metrics_url
    before = metric(url, "bacc_worker_tasks_total", outcome="replied")
    client.compute("xsinx", X, scheme="berrut", deadline=0.3)
    eventually(lambda: metric(url, "bacc_worker_buffered_bytes") == 0)
    assert metric(url, "bacc_worker_tasks_total", outcome="cancelled") > 0
    assert metric(url, "bacc_worker_tasks_total", outcome="replied") == before


@pytest.mark.parametrize(
    ("options", "reason"),
    [({}, "patience"), ({"deadline": 0.5}, "deadline"), ({"tolerance": 0.2}, "tolerance")],
)
def test_a_result_says_why_it_stopped(client, options, reason):
    result = client.compute("xsinx", X, scheme="berrut", **options)
    assert (result.stop_reason, repliers(result) & SLOW) == (reason, set())


def test_hedging_finishes_without_the_slow_workers(client):
    result = client.compute("xsinx", X, scheme="hedged")
    np.testing.assert_array_equal(result.values, X * np.sin(X))
    assert not repliers(result) & SLOW


def test_a_stream_improves_and_can_be_left(client):
    results = list(client.stream("xsinx", X, scheme="berrut"))
    counts = [len(result.responded) for result in results]
    assert counts == sorted(set(counts))
    assert [r.stop_reason for r in results] == [None] * (len(results) - 1) + ["complete"]
    assert results[0].latency < 2 < results[-1].latency

    stream = client.stream("xsinx", X, scheme="berrut")
    next(stream)
    stream.close()
    eventually(lambda: client.status().jobs_in_flight == 0, timeout=1.5)


def test_a_killed_worker_changes_nothing(cluster, client):
    os.kill(cluster.worker_pids[3], signal.SIGKILL)
    check_fast_and_as_simulated(client, wait_for=10)
    os.kill(cluster.worker_pids[0], signal.SIGKILL)
    check_fast_and_as_simulated(client, wait_for=9)


def hangs_on_zero(x):
    time.sleep(600 if 0 in x else 0.005)
    return x


@pytest.mark.slow
@pytest.mark.parametrize("max_batch", [None, 8])
def test_an_item_that_hangs_keeps_one_worker_of_three(max_batch):
    functions = {"f": bacc.function(hangs_on_zero, max_batch=max_batch, split=True)}
    with (
        ThreadPoolExecutor(1) as pool,
        bacc.LocalCluster(3, functions=functions) as own,
        bacc.Client(own.address) as client,
    ):
        for _ in range(20):
            client.compute("f", [1.0])
        urls = [worker.metrics_url for worker in client.status().workers]
        hanging = pool.submit(client.compute, "f", [0.0])

        def restarts():
            assert client.compute("f", [1.0], deadline=2).exact.all()
            return sorted(metric(u, "bacc_worker_restarts_total", cause="hung") for u in urls)

        eventually(lambda: restarts() == [0, 0, 1])
        eventually(lambda: not any(worker.busy for worker in client.status().workers))
        assert (restarts(), hanging.done()) == ([0, 0, 1], False)
