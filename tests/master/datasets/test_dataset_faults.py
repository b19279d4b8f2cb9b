"""Datasets while workers and the master come and go."""

import itertools
import os
import signal

import numpy as np
import psutil
import pytest
from scipy.sparse.linalg import LinearOperator, cg, eigsh, lsqr
from sklearn.datasets import load_diabetes, load_digits

import bacc
from benchmarks.services import frozen
from tests.support.commands import Services
from tests.support.fleet import Fleet
from tests.support.oracles import are_best, error
from tests.support.waiting import eventually, metric

X = np.random.default_rng(0).normal(size=(203, 5))


@pytest.fixture(scope="module")
def cluster():
    with bacc.LocalCluster(5) as started:
        yield started


def held(client, name):
    return next(dataset.held for dataset in client.status().datasets if dataset.name == name)


def whole(client):
    return all(dataset.held == dataset.shares for dataset in client.status().datasets)


@pytest.mark.slow
def test_solvers_reach_the_local_answers_while_workers_are_frozen_killed_and_replaced(
    cluster, client
):
    features, target = load_diabetes(return_X_y=True)
    images = load_digits().data[:300] / 16
    kernel = images @ images.T + 10 * np.eye(300)
    victims, calls = itertools.cycle(range(5)), itertools.count()

    def troubled(operator):
        def times(apply, v):
            if next(calls) % 20 != 3:
                return apply(v)
            killed, asleep = next(victims), next(victims)
            eventually(lambda: whole(client))
            os.kill(cluster.worker_pids[killed], signal.SIGKILL)
            os.kill(cluster.worker_pids[asleep], signal.SIGSTOP)
            try:
                return apply(v)
            finally:
                os.kill(cluster.worker_pids[asleep], signal.SIGCONT)
                cluster.restart_worker(killed)

        forward, backward = (
            lambda v, f=f: times(f, v) for f in (operator.matvec, operator.rmatvec)
        )
        return LinearOperator(operator.shape, forward, backward, dtype=operator.dtype)

    tall = troubled(client.put("features", features, blocks=3, transpose=True).as_operator())
    square = troubled(client.put("kernel", kernel, blocks=3).as_operator())
    fitted = lsqr(tall, target, atol=1e-12, btol=1e-12, iter_lim=100)[0]
    assert error(fitted, np.linalg.lstsq(features, target)[0]) < 1e-8
    solved, _ = cg(square, images[:, 20], rtol=1e-10)
    assert error(solved, np.linalg.solve(kernel, images[:, 20])) < 1e-8
    largest = eigsh(square, 3, v0=np.ones(300), tol=1e-10, return_eigenvectors=False)
    assert error(np.sort(largest), np.linalg.eigvalsh(kernel)[-3:]) < 1e-10
    assert metric(cluster.metrics_url, "bacc_dataset_repairs_total", outcome="rebuilt") >= 5


def test_every_scheme_is_loaded_again_bit_for_bit_after_all_workers_are_lost(cluster, client):
    x = np.random.default_rng(0).normal(size=(3000, 200)).astype("f4")  # several slabs
    schemes = {"parity": 3, "berrut": 3, "spline": 3, "replication": 2, "uncoded": 5}
    data = {s: client.put(s, x, scheme=s, blocks=blocks) for s, blocks in schemes.items()}
    before = {name: d.compute("tanh", deadline=20).values for name, d in data.items()}
    for pid in cluster.worker_pids:
        os.kill(pid, signal.SIGKILL)
    for number in range(5):
        cluster.restart_worker(number)
    eventually(lambda: whole(client))
    psutil.Process(cluster.worker_pids[0]).children()[0].kill()
    for name, own in data.items():
        eventually(lambda n=name, d=own: (d.compute("tanh", deadline=20).values == before[n]).all())


def test_a_search_is_exact_from_any_k_workers_and_says_so_if_it_has_fewer(cluster, client):
    random = np.random.default_rng(0)
    x = (X * random.choice([1, 1, 1, 0, 1e9, 1e-9], (len(X), 1))).astype("f4")
    queries, removed = np.vstack([random.normal(size=5), x[x.any(axis=1)][:5]]), [3, 4, 5, 202]
    index, copied = client.put("x", x, blocks=3), client.put("y", x, scheme="replication", blocks=1)
    for data in index, copied:
        data.remove(removed)
    for lost in itertools.combinations(cluster.worker_pids, 2):
        with frozen(*lost):
            for data, name in (index, "cosine"), (index, "dot"), (index, "l2"), (copied, "l2"):
                hits = data.search(queries, 9, name)
                assert (hits.exact, are_best(hits, x, queries, 9, name, removed)) == (True, True)
            hits = index.search(queries, 9, "l2", rows=range(100))
            assert are_best(hits, x, queries, 9, "l2", [*removed, *range(100, 202)])

    arranged = client.put("y", x, blocks=4, arrange="similar")
    index = client.put("x", x, blocks=4)  # share n is on worker n again
    with frozen(*cluster.worker_pids[1:3]):
        hits = index.search(queries, 9, "dot", deadline=1.0)
        assert not arranged.search(queries, deadline=1.0).exact
    unseen = [row for row in range(len(x)) if row % 4 in (1, 2)]
    assert (hits.exact, are_best(hits, x, queries, 9, "dot", unseen)) == (False, True)
    assert hits.explanation == "only 50% of the items were searched, because the deadline ran out"
    with frozen(*cluster.worker_pids), pytest.raises(bacc.DeadlineError):
        index.search(queries, deadline=0.2)
    assert index.search(queries).exact


@pytest.mark.parametrize("scheme", ["parity", "uncoded"])
def test_with_too_few_workers_left_the_others_take_their_shares(cluster, client, scheme):
    data = client.put("x", X[:200], scheme=scheme, blocks=4)
    for number in 0, 1, 2:
        os.kill(cluster.worker_pids[number], signal.SIGKILL)
    try:
        data.append(X[200:])
        hits, result = data.search(X[:2]), data.compute("relu")
        assert client.put("y", X, scheme=scheme, blocks=4).search(X[7]).rows[0] == 7
        client.dataset("y").delete()
    finally:
        for number in 0, 1, 2:
            cluster.restart_worker(number)
    assert (hits.exact, are_best(hits, X, X[:2], 10, "cosine")) == (True, True)
    np.testing.assert_array_equal(result.values, np.maximum(X, 0))
    assert result.exact.all()


def test_a_late_block_is_waited_for_unless_less_was_asked_for():
    with bacc.LocalCluster(3, delays={0: 1.0}) as slow, bacc.Client(slow.address) as client:
        data = client.put("x", X, blocks=2)
        np.testing.assert_array_equal(data.compute("relu").values, np.maximum(X, 0))
        assert not data.compute("relu", wait_for=2).exact.all()
        x = X.astype("f4")
        x[1] = 1e9  # which takes the digits of item 0 from any parity
        result = client.put("x", x, blocks=2).compute("identity")
        assert (result.exact.all(), result.values[0].tolist()) == (True, x[0].tolist())


@pytest.mark.slow
@pytest.mark.parametrize("query", ["search", "compute"])
def test_the_block_of_a_worker_that_never_answers_moves(query):
    delays = {0: bacc.Delay(never=1.0)}
    with bacc.LocalCluster(3, delays=delays) as slow, bacc.Client(slow.address) as client:
        data = client.put("x", X, scheme="uncoded")
        if query == "search":
            assert are_best(data.search(X[:3]), X, X[:3], 10, "cosine")
        else:
            np.testing.assert_array_equal(data.compute("identity").values, X)


@pytest.mark.slow
def test_what_was_put_replaced_and_deleted_outlives_the_master(tmp_path):
    with Services(tmp_path) as services:
        master = services.master()
        *_, sleeper = services.workers(3, master)
        with bacc.Client(master.address) as client:
            before = client.put("arranged", X, scheme="berrut").compute("tanh", wait_for=3)
            for name in "replaced", "deleted":
                client.put(name, X, scheme="replication", blocks=1)
            sleeper.send_signal(signal.SIGSTOP)
            client.put("replaced", X + 1, scheme="replication", blocks=1)
            client.dataset("deleted").delete()
        master.kill()
        master.wait()
        services.master(port=master.port)
        sleeper.send_signal(signal.SIGCONT)
        with bacc.Client(master.address) as client:
            client.put("new", X)
            assert {d.name: d.shares for d in client.status().datasets} == {
                "arranged": 3,
                "replaced": 3,
                "new": 3,
            }
            after = client.dataset("arranged").compute("tanh", wait_for=3)
            replaced = client.dataset("replaced").compute("identity")
    np.testing.assert_array_equal(replaced.values, X + 1)
    np.testing.assert_array_equal(after.values, before.values)
    assert after.error_estimate == before.error_estimate


@pytest.mark.slow
def test_a_full_worker_refuses_a_put_and_holds_up_no_repair(tmp_path):
    large = np.ones((1000, 300))
    with Services(tmp_path) as services:
        master = services.master()
        holders = services.workers(3, master)
        with bacc.Client(master.address) as client:
            data = client.put("x", large, blocks=1)
            services.workers(1, master, "--max-buffered-bytes", "1MB", "--name", "a-small")
            with pytest.raises(bacc.LimitError, match=r"small: a worker is full.*buffered_bytes"):
                client.put("x", 2 * large, blocks=1)
            for holder in holders[1:]:
                holder.terminate()
                holder.wait()
            services.workers(1, master, "--name", "b-large")
            eventually(lambda: held(client, "x") == 2)
            np.testing.assert_array_equal(data.compute("identity").values, large)


@pytest.mark.slow
def test_an_append_that_the_workers_have_no_room_for_changes_nothing(tmp_path):
    flags = "--max-buffered-bytes", "1MB"
    with Fleet(tmp_path, 1, 2, flags=flags) as fleet, bacc.Client(fleet.address) as client:
        data = client.put("x", np.ones((10, 100)), scheme="uncoded")
        with pytest.raises(bacc.LimitError, match="a worker is full"):
            data.append(np.ones((3000, 100)))
        assert data.append(np.ones((1500, 100)))[0] == 10
        fleet.stop("w0")  # and the other has no room for both shares
        with pytest.raises(bacc.LimitError, match="w1: a worker is full"):
            data.search(np.ones(100))
        assert "only 50%" in data.search(np.ones(100), deadline=5).explanation


@pytest.mark.slow
def test_a_query_raises_if_its_only_worker_is_frozen(tmp_path):
    with Fleet(tmp_path, 1, 1) as fleet, bacc.Client(fleet.address) as client:
        data = client.put("x", X)
        with frozen(fleet.live["w0"].pid), pytest.raises(bacc.UnavailableError):
            data.compute("identity")


@pytest.mark.slow
def test_a_reshard_without_room_and_a_reply_over_the_limit_fail_once_and_cleanly(tmp_path):
    with Fleet(tmp_path, 0, flags=("--max-buffered-bytes", "1MB")) as fleet:
        fleet.address = fleet.master("--max-reply-bytes", "1kB").address
        fleet.add(2)
        client = bacc.Client(fleet.address)
        data = client.put("x", np.ones((1500, 100)), scheme="uncoded")
        with pytest.raises(bacc.LimitError, match="a worker is full"):
            data.reshard()
        with pytest.raises(bacc.LimitError, match="max_reply_bytes"):
            data.compute("square")
        assert data.search(np.ones(100), 1).exact
