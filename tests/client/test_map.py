"""`Client.map` and `AsyncClient.map`, on real clusters."""

import asyncio
import gc
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
import weakref
from contextlib import aclosing, closing, contextmanager

import numpy as np
import pandas as pd
import pytest
import torch

import bacc
from bacc._mapping import sending
from tests.support.fleet import Fleet
from tests.support.mapped import FUNCTIONS
from tests.support.waiting import eventually


@contextmanager
def connected(workers=2, **more):
    with (
        bacc.LocalCluster(workers, functions=FUNCTIONS, **more) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        yield cluster, client


@pytest.fixture(scope="module")
def client():
    with connected() as (_, started):
        yield started


def failed(results):
    return {n: result for n, result in enumerate(results) if isinstance(result, Exception)}


def test_results_come_in_order_whatever_the_lengths_of_the_items(client, rng):
    texts = [f"é{n}\0" * int(rng.integers(9)) for n in range(20_000)]
    assert [*client.map("upper", iter(texts))] == [text.upper() for text in texts]
    assert [*client.map("upper", [])] == []


def test_arrays_tensors_frames_and_dicts_are_batches_as_for_compute(client, rng):
    x = rng.normal(size=(100, 3))
    np.testing.assert_array_equal([*client.map("sin", x)], np.sin(x))
    assert torch.equal(torch.stack([*client.map("identity", torch.tensor(x))]), torch.tensor(x))
    columns = {"a": [*range(50)], "b": np.ones(50, int)}
    for items in columns, pd.DataFrame(columns | {"c": "text"}, index=range(50, 0, -1)):
        assert [*client.map("named", items)] == [{"sum": n + 1} for n in range(50)]


def test_the_form_of_items_and_results_does_not_depend_on_the_cut(client):
    lengths = [2] * 500 + [1, 3]
    results = [*client.map("count_up", lengths)]
    assert {type(result) for result in results} == {list}
    assert results == [[*range(n)] for n in lengths]
    assert {*client.map("kind", [[1], [1, 2]] + [[1, 2]] * 500)} == {"list"}
    assert {*client.map("kind", [[1, 2]] * 500)} == {"ndarray"}


def test_items_of_like_length_share_calls(client):
    padding = [*client.map("neighbours", ["a", "a" * 100] * 1000)]
    assert np.mean(padding) < 10  # and 50 in the order of the input


def test_an_endless_input_is_read_a_bounded_way_ahead(client):
    numbers = itertools.count()
    with closing(client.map("picky", numbers)) as results:
        for taken, result in enumerate(itertools.islice(results, 100_000)):
            assert result == 2 * taken
        time.sleep(0.2)
        assert next(numbers) <= 100_000 + 9 * 4096


@pytest.mark.parametrize("function", ["picky", "merged"])
def test_only_the_items_that_raise_fail(client, function):
    bad = [0, 1, 17, *range(300, 340), 999]
    results = [*client.map(function, range(1000), params={"raises": bad}, return_exceptions=True)]
    errors = failed(results)
    assert [*errors] == bad
    assert all(type(e) is bacc.FunctionError and "a bad item" in str(e) for e in errors.values())
    assert all(result == 2 * n for n, result in enumerate(results) if n not in bad)


def test_failed_parts_are_freed_without_the_garbage_collector(client):
    x = np.arange(100)
    held = weakref.ref(x)
    gc.disable()
    try:
        assert failed(client.map("picky", x, params={"raises": [3]}, return_exceptions=True))
        del x
        eventually(lambda: held() is None)
    finally:
        gc.enable()


def test_without_return_exceptions_the_items_before_a_bad_one_come_first(client):
    results = []
    with pytest.raises(bacc.FunctionError, match=r"item 777: .*ValueError: a bad item"):
        results += client.map("picky", range(2000), params={"raises": [777, 900]})
    assert results == [*range(0, 2 * 777, 2)]


def test_a_function_that_cannot_take_a_single_item_fails_no_neighbour(client):
    assert [*failed(client.map("squeezing", range(9), return_exceptions=True))] == [4]


def test_an_item_that_cannot_be_sent_fails_alone(client):
    results = [*client.map("upper", ["a", object(), "b"], return_exceptions=True)]
    assert (results[::2], type(results[1])) == (["A", "B"], bacc.InputError)


def test_an_error_of_the_input_comes_after_the_results_before_it(client):
    def texts():
        yield from "abc" * 30
        raise KeyError("mine")

    results = []
    with pytest.raises(KeyError, match="mine"):
        results += client.map("upper", texts(), return_exceptions=True)
    assert results == [*"ABC" * 30]


def test_a_function_that_fails_on_everything_stops_the_job_early(client):
    numbers = itertools.count()
    with pytest.raises(bacc.FunctionError, match=r"failed on every item .* 'upper'"):
        next(client.map("upper", numbers, return_exceptions=True))
    assert next(numbers) <= 4096


def test_a_bad_beginning_does_not_stop_the_job(client):
    params = {"raises": [*range(150)]}
    results = client.map("picky", range(400), params=params, return_exceptions=True)
    assert [*failed(results)] == [*range(150)]


def test_a_function_that_breaks_on_the_way_blames_no_item(client, tmp_path):
    (path := tmp_path / "model").touch()
    params = {"path": str(path)}
    results = client.map("needs_file", itertools.count(), params=params, return_exceptions=True)
    assert next(results) == 0
    path.unlink()
    seen = []
    with pytest.raises(bacc.FunctionError, match="an item that it has computed before"):
        seen += results
    assert not failed(seen)


@pytest.mark.parametrize(
    ("function", "items", "params", "kind", "cause"),
    [
        ("nothing", [1], None, bacc.UnknownFunctionError, "the workers have: .*upper"),
        ("centre", [1, 2], None, bacc.InputError, "split=False"),
        ("upper", "text", None, bacc.InputError, "single item"),
        ("upper", 5, None, bacc.InputError, "must be an iterable"),
        ("upper", ["a"], {"p": object()}, bacc.InputError, "parameter 'p'"),
    ],
)
def test_what_is_wrong_with_the_call_is_raised(client, function, items, params, kind, cause):
    with pytest.raises(kind, match=cause):
        next(client.map(function, items, params=params, return_exceptions=True))


def test_closing_cancels_the_rest(client, tmp_path):
    log = tmp_path / "calls"
    results = client.map("slow", itertools.count(), params={"log": str(log), "seconds": 0.01})
    assert [*itertools.islice(results, 200)] == [*range(200)]
    results.close()
    eventually(lambda: not client.status().jobs_in_flight)
    eventually(lambda: all(thread.name != "bacc-map" for thread in threading.enumerate()))
    time.sleep(0.5)
    calls = log.read_text()
    time.sleep(0.5)
    assert log.read_text() == calls


def test_a_program_that_leaves_a_map_open_still_ends(client):
    program = f"""
import itertools, bacc
results = bacc.Client({client.address!r}).map("slow", itertools.count())
print(sum(itertools.islice(results, 100)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert (done.returncode, done.stdout, done.stderr) == (0, b"4950\n", b"")


def test_the_async_client_takes_both_kinds_of_iterable(client):
    async def numbers():
        for number in range(3000):
            yield number
        raise TimeoutError("mine")

    async def main():
        async with bacc.AsyncClient(client.address) as own:
            options = {"params": {"raises": [5]}, "return_exceptions": True}
            plain = [result async for result in own.map("picky", range(3000), **options)]
            assert [*failed(plain)] == [5]
            results = own.map("picky", numbers())
            assert [await anext(results) for _ in range(3000)] == [*range(0, 6000, 2)]
            with pytest.raises(TimeoutError, match="mine"):
                await anext(results)

    asyncio.run(main())


def test_an_async_input_may_wait_for_the_results_and_closing_ends_the_wait(client):
    async def main():
        queue, ended = asyncio.Queue(), asyncio.Event()

        async def fed_back():
            try:
                while True:
                    yield await queue.get()
            finally:
                ended.set()

        queue.put_nowait(1)
        async with (
            bacc.AsyncClient(client.address) as own,
            aclosing(own.map("picky", fed_back())) as results,
        ):
            async for result in results:
                if result == 32:
                    break
                queue.put_nowait(result)
        await asyncio.wait_for(ended.wait(), 10)

    asyncio.run(main())


@pytest.mark.slow
def test_a_map_is_bound_by_no_limit_of_a_job():
    limits = {"job_timeout": 3, "max_job_bytes": 4000, "max_jobs": 2}
    with connected(limits=limits) as (_, client):
        texts = ["a" * 100] * 1000 + ["b" * 5000, "c"]
        results = [*client.map("upper", texts, return_exceptions=True)]
        assert [*failed(results)] == [1000]
        assert (type(results[1000]), results[-1]) == (bacc.LimitError, "C")
        assert [*client.map("slow", range(4000))] == [*range(4000)]


@pytest.mark.slow
def test_it_gives_way_to_a_job_that_comes_later(tmp_path):
    log, stop = tmp_path / "calls", threading.Event()
    items = itertools.takewhile(lambda _: not stop.is_set(), itertools.repeat(0))
    with connected() as (_, client):
        results = client.map("slow", items, params={"log": str(log)})
        thread = threading.Thread(target=list, args=[results])
        thread.start()
        eventually(lambda: log.exists() and sum(map(int, log.read_text().split())) > 5000, 60)
        before = len(log.read_text().split())
        client.compute("slow", np.zeros(8), scheme="auto")
        during = sum(map(int, log.read_text().split()[before:]))
        stop.set()
        thread.join()
    assert during < 2000  # and three parts of the map, of 2000 items each, were there before it


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_among_a_million_items_exactly_the_three_bad_ones_fail(workers):
    params = {"raises": [123_456], "crashes": [500_000], "hangs": [987_654]}
    with connected(workers) as (_, client):
        results = [*client.map("picky", range(10**6), params=params, return_exceptions=True)]
    errors = failed(results)
    assert [*errors] == [123_456, 500_000, 987_654]
    for error, cause in zip(errors.values(), ["a bad item", "process", "timeout"], strict=True):
        assert cause in str(error)
    assert len(results) == 10**6
    assert all(result == 2 * n for n, result in enumerate(results) if n not in errors)


@pytest.mark.slow
def test_it_goes_on_through_a_frozen_worker_and_a_cluster_that_is_briefly_empty():
    with connected() as (cluster, client):
        results = client.map("slow", range(12_000), return_exceptions=True)
        seen = [*itertools.islice(results, 1000)]
        os.kill(cluster.worker_pids[0], signal.SIGSTOP)
        seen += itertools.islice(results, 2000)
        for pid in cluster.worker_pids:
            os.kill(pid, signal.SIGKILL)
        revival = threading.Timer(12, cluster.restart_worker, [1])
        revival.start()
        seen += results
        revival.join()
    assert seen == [*range(12_000)]


@pytest.mark.slow
@pytest.mark.parametrize("masters", [1, 2])
def test_it_goes_on_through_the_loss_of_masters(tmp_path, masters):
    with Fleet(tmp_path, masters, 2) as fleet, bacc.Client(fleet.address) as client:
        results, seen = client.map("identity", range(400_000), return_exceptions=True), []
        for number in range(masters):
            seen += itertools.islice(results, 100_000)
            fleet.restart_master(number)
        seen += results
    assert seen == [*range(400_000)]


@pytest.mark.slow
def test_it_waits_for_a_first_worker_and_keeps_to_one_version(tmp_path, monkeypatch):
    code = tmp_path / "model.py"
    code.write_text("def f(x):\n    return x * 0 + 1\n")
    with Fleet(tmp_path, flags=("--function", code)) as fleet, bacc.Client(fleet.address) as client:
        threading.Timer(0.5, fleet.add).start()
        results = client.map("f", itertools.count())
        assert next(results) == 1
        code.write_text("def f(x):\n    return x * 0 + 222\n")
        fleet.add(2)
        assert client.compute("f", [0], scheme="auto").values == [222]
        assert {*itertools.islice(results, 100_000)} == {1}
        monkeypatch.setattr(sending, "RETRY_SECONDS", 1.0)
        fleet.stop("w0")
        seen = set()
        with pytest.raises(bacc.UnavailableError, match=r"was at version .* now have"):
            seen.update(results)
        assert seen <= {1}
