"""The scheme "auto" on real processes, and in the other engines."""

import asyncio
import itertools
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np
import pytest

import bacc
from tests.support.oracles import error
from tests.support.waiting import eventually, metric

X = np.random.default_rng(0).uniform(size=(240, 3))


def sleeps(x, fixed=0.0, per_item=0.0):
    time.sleep(fixed + per_item * len(x))
    return np.tanh(x)


@pytest.fixture(scope="module")
def troubled():
    with (
        bacc.LocalCluster(5, functions={"sleeps": sleeps}, delays={1: bacc.Delay(never=1)}) as own,
        bacc.Client(own.address) as client,
    ):
        yield own, client


@pytest.fixture(params=["cluster", "simulate", "coded_map"])
def run(request):
    """Runs a function of the shared cluster, by its name."""
    from tests.support.functions import ALL

    with ThreadPoolExecutor(4) as pool:
        yield lambda name, x, **options: {
            "cluster": lambda: request.getfixturevalue("client").compute(
                name, x, scheme="auto", **options
            ),
            "simulate": lambda: bacc.simulate(
                ALL.get(name, name), x, workers=4, stragglers=[1], scheme="auto", **options
            ),
            "coded_map": lambda: bacc.coded_map(
                ALL.get(name, name), x, executor=pool, workers=4, scheme="auto", **options
            ),
        }[request.param]()


@pytest.mark.parametrize("options", [{}, {"deadline": 30}, {"tolerance": 0}, {"audit": 7}])
@pytest.mark.parametrize("count", [1, 3, 240])
def test_it_is_exact(run, count, options):
    result = run("tanh", X[:count], **options)
    np.testing.assert_array_equal(result.values, np.tanh(X[:count]))
    assert (result.scheme, result.stop_reason, result.error_estimate) == ("auto", "complete", 0)
    assert (result.exact.all(), result.item_errors.tolist()) == (True, [0] * count)
    assert result.explanation.startswith(f"exact: {count} item")
    assert result.audited_error == (0 if "audit" in options else None)


def test_integers_nan_labels_and_dicts_pass_unchanged(run):
    large, gaps = np.arange(50) + 2**60, np.where(X > 0.9, np.nan, X)
    for x in large, gaps, X > 0.5:
        values = run("identity", x).values
        np.testing.assert_array_equal(values, x, strict=True)
    assert set(run("type_of", large.astype("u1")).values) == {"uint8"}
    assert run("names", X).values.tolist() == np.where(X[:, 0] > 0.5, "=certainly", "no").tolist()
    priced = run("price", {"spot": X[:, 0], "volatility": X}).values["price"]
    np.testing.assert_array_equal(priced, X[:, 0] * np.tanh(X[:, 0]))


@pytest.mark.parametrize("count", [5, 60])
def test_a_function_that_squeezes_its_result_survives_tasks_of_one_item(run, count):
    np.testing.assert_array_equal(run("squeezes", X[:count]).values, X[:count, 0])


def test_built_in_arithmetic_is_not_done_in_integers(run):
    values = run("dot", np.eye(2, dtype=int), params={"v": [0.5, 1.5]}).values
    assert values.tolist() == [0.5, 1.5]


@pytest.mark.parametrize(
    ("name", "options", "kind", "message"),
    [
        ("raises", {}, bacc.FunctionError, "the sensor is unplugged"),
        ("raises", {"deadline": 30}, bacc.FunctionError, "the sensor is unplugged"),
        ("one_short", {}, bacc.FunctionError, "one result for each item"),
        ("tanh", {"wait_for": 3}, bacc.InputError, "wait_for does not apply to the auto scheme"),
        ("tanh", {"degree": 2}, bacc.InputError, "accepts only degree=1"),
    ],
)
def test_errors_name_their_cause(run, name, options, kind, message):
    with pytest.raises(kind, match=message):
        run(name, X, **options)


def test_a_large_job_and_a_stream(client):
    x = np.random.default_rng(0).normal(size=(3000, 1000)).astype("f4")
    np.testing.assert_array_equal(client.compute("identity", x, scheme="auto").values, x)
    *interim, last = client.stream("tanh", X, scheme="auto")
    assert (last.exact.all(), {result.stop_reason for result in interim} <= {None}) == (True, True)


def test_a_stream_that_is_not_read_keeps_no_worker_from_other_jobs(cluster, client):
    x = np.linspace(0, 0.3, 600)
    stream = client.stream("wide_and_uneven", x, scheme="auto")
    assert not next(stream).exact.all()
    with bacc.Client(cluster.address) as other:

        def uses_every_worker():  # as the first job with items of a new shape does
            items = np.ones((60, next(widths)))
            return len(other.compute("sin", items, scheme="auto", deadline=1).responded) == 6

        widths = itertools.count(11)
        eventually(uses_every_worker, 5)
    *_, last = stream
    np.testing.assert_array_equal(last.values[:, -1], x)


def test_it_learns_to_do_without_a_silent_worker(troubled):
    cluster, client = troubled

    def left_out():
        result = client.compute("sleeps", X, scheme="auto", params={"per_item": 0.0005})
        np.testing.assert_array_equal(result.values, np.tanh(X))
        assert "worker-1" not in [result.worker_names[n] for n in result.responded]
        return "1 slow or busy worker left out" in result.explanation

    eventually(left_out)
    eventually(lambda: left_out() and client.status().workers[1].lateness > 0.5)
    eventually(lambda: not metric(cluster.metrics_url, "bacc_buffered_bytes"))


def test_a_deadline_that_leaves_no_time_for_every_item(troubled):
    _, client = troubled
    options = {"scheme": "auto", "params": {"per_item": 0.02}, "deadline": 0.6}
    results = []

    def has_answered_thrice():
        with suppress(bacc.DeadlineError):  # if this machine has held the master up
            results.append(client.compute("sleeps", X[:, :2], **options))
        return len(results) == 3

    eventually(has_answered_thrice, 5)
    result = results[-1]
    assert (result.stop_reason, 0 < result.exact.sum() < len(X)) == ("deadline", True)
    np.testing.assert_array_equal(result.item_errors > 0, ~result.exact)
    assert error(result.values, np.tanh(X[:, :2])) < min(0.5, 5 * result.error_estimate)


def test_many_jobs_at_once_while_a_worker_freezes_and_another_dies(troubled):
    cluster, _ = troubled

    async def jobs():
        async with bacc.AsyncClient(cluster.address) as client:
            options = {"scheme": "auto", "params": {"fixed": 0.005}}
            calls = (client.compute("sleeps", X[n : n + 1 + n % 7], **options) for n in range(100))
            return await asyncio.gather(*calls)

    os.kill(cluster.worker_pids[2], signal.SIGSTOP)
    os.kill(cluster.worker_pids[3], signal.SIGKILL)
    for n, result in enumerate(asyncio.run(jobs())):
        np.testing.assert_array_equal(result.values, np.tanh(X[n : n + 1 + n % 7]))
