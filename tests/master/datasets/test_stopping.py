"""Workers that are told to stop: rolling updates, and scaling down."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import bacc
from tests.support.fleet import Fleet
from tests.support.waiting import eventually

pytestmark = pytest.mark.slow

X = np.random.default_rng(0).normal(size=(2003, 5))


@contextmanager
def repeating(*queries):
    """Run each query over and over during the block, and raise what any has raised."""
    ended, counts = threading.Event(), [0] * len(queries)

    def repeat(number):
        while not ended.is_set():
            queries[number]()
            counts[number] += 1

    with ThreadPoolExecutor(len(queries)) as pool:
        running = [pool.submit(repeat, number) for number in range(len(queries))]
        try:
            yield
        finally:
            ended.set()
    assert ([own.result() for own in running], all(counts)) == ([None] * len(queries), True)


def test_appends_and_queries_go_on_through_a_rollout_that_has_no_spare_share(tmp_path):
    with Fleet(tmp_path, 2, 2) as fleet, bacc.Client(fleet.address) as client:
        data, count = client.put("x", [[-1.0], [0.0]], scheme="uncoded"), [1]

        def append():
            assert data.append([count]).tolist() == [count[0] + 1]
            count[0] += 1

        def search():
            acknowledged, hits = count[0] - 1, data.search([1.0], 1, "dot")
            assert (hits.exact, hits.scores[0] >= acknowledged) == (True, True)

        with repeating(append, search):
            for name in "w0", "w1", "w2", "w3":
                fleet.add()
                fleet.stop(name)
        assert data.compute("identity").values.ravel().tolist() == [*range(-1, count[0])]


def test_a_cluster_shrinks_below_the_blocks_and_grows_again(tmp_path):
    with Fleet(tmp_path, 2, 4) as fleet, bacc.Client(fleet.address) as client:
        data = client.put("x", X, blocks=3)
        size = client.status().datasets[0].bytes

        def query():
            np.testing.assert_array_equal(data.compute("relu").values, np.maximum(X, 0))

        with repeating(query):
            fleet.stop("w0", "w1", "w2")
            query()
            fleet.add(4)
            fleet.wait_until_whole()
        eventually(lambda: client.status().datasets[0].bytes == size, 60)  # with none held twice
        data.reshard(blocks=4)
        assert [(own.blocks, own.held) for own in client.status().datasets] == [(4, 5)]
        query()


def test_without_workers_edits_and_reads_go_on_and_queries_say_why_not(tmp_path):
    with Fleet(tmp_path, 1, 1) as fleet, bacc.Client(fleet.address) as client:
        data = client.put("x", X[:5])
        fleet.stop("w0")
        np.testing.assert_array_equal(data.read(data.append(X[5:9])), X[5:9])
        with pytest.raises(bacc.UnavailableError, match="no workers"):
            data.search(X[7])
        fleet.add()
        assert data.search(X[7]).rows[0] == 7


def test_a_function_that_changes_is_served_throughout(tmp_path):
    def flags(version):
        return "--function", "tests.support.functions:at_most_three", "--function-version", version

    with Fleet(tmp_path, 1, 2, flags=flags("old")) as fleet, bacc.Client(fleet.address) as client:
        data, fleet.flags = client.put("x", X[:6], blocks=2), flags("new")
        with repeating(lambda: data.compute("at_most_three")):
            for name in "w0", "w1":
                fleet.add()
                fleet.stop(name)
        assert data.compute("at_most_three").function_version == "new"


def test_a_rolling_update_of_large_shares_fails_no_query(tmp_path):
    x = np.random.default_rng(0).random((200_001, 384), np.float32)
    sums = x.sum(axis=1)
    with Fleet(tmp_path, 2, 3) as fleet, bacc.Client(fleet.address) as client:
        data = client.put("x", x, blocks=2)

        def search():
            hits = data.search(x[[5, -2]], 1, "l2")
            assert (hits.exact, hits.rows.ravel().tolist()) == (True, [5, len(x) - 2])

        def compute():
            result = data.compute("dot", params={"v": np.ones(384)})
            assert result.exact.all()
            np.testing.assert_allclose(result.values, sums, rtol=1e-4)

        with repeating(search, compute):
            for name in [*fleet.live]:
                fleet.add()
                fleet.stop(name)
        fleet.wait_until_whole()
        fleet.kill("w3")
        search()
