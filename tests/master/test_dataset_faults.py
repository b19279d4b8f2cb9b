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
from tests.support.commands import Services
from tests.support.oracles import error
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
            killed, frozen = next(victims), next(victims)
            eventually(lambda: whole(client))
            os.kill(cluster.worker_pids[killed], signal.SIGKILL)
            os.kill(cluster.worker_pids[frozen], signal.SIGSTOP)
            try:
                return apply(v)
            finally:
                os.kill(cluster.worker_pids[frozen], signal.SIGCONT)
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


def test_every_scheme_with_redundancy_is_rebuilt_and_a_crash_loses_nothing(cluster, client):
    x = np.random.default_rng(0).normal(size=(3000, 200)).astype("f4")  # several slabs
    schemes = {"parity": 3, "berrut": 3, "spline": 3, "replication": 2, "uncoded": 5}
    data = {s: client.put(s, x, scheme=s, blocks=blocks) for s, blocks in schemes.items()}
    before = {name: d.compute("tanh", deadline=20).values for name, d in data.items()}
    for pid in cluster.worker_pids:
        psutil.Process(pid).children()[0].kill()
    cluster.restart_worker(0)
    eventually(lambda: [held(client, name) for name in schemes] == [5, 5, 5, 5, 4])
    eventually(lambda: not any(worker.busy for worker in client.status().workers))
    for name in "berrut", "spline", "replication":
        assert error(data[name].compute("tanh", deadline=20).values, before[name]) < 1e-5
    assert error(data["parity"].compute("identity").values, x) < 1e-5
    assert data["uncoded"].compute("tanh", deadline=20).missing.sum() == 600


def test_with_too_few_shares_left_the_error_says_so(cluster, client):
    data = client.put("x", X, blocks=4)
    for number in 1, 2:
        os.kill(cluster.worker_pids[number], signal.SIGKILL)
    for number in 1, 2:
        cluster.restart_worker(number)
    with pytest.raises(bacc.UnavailableError, match="too few shares left: 3 of 5, and it needs 4"):
        data.compute("identity")
    eventually(lambda: metric(cluster.metrics_url, "bacc_dataset_spare_shares", dataset="x") == -1)
    assert client.put("x", X).compute("identity").exact.all()


def test_a_worker_that_missed_a_replacement_and_a_deletion_catches_up(cluster, client):
    client.put("replaced", X, scheme="replication", blocks=1)
    gone = client.put("deleted", X, scheme="replication", blocks=1)
    os.kill(cluster.worker_pids[4], signal.SIGSTOP)
    try:
        data = client.put("replaced", X + 1, scheme="replication", blocks=1)
        gone.delete()
        assert held(client, "replaced") == 4
    finally:
        os.kill(cluster.worker_pids[4], signal.SIGCONT)
    eventually(lambda: held(client, "replaced") == 5)
    assert "deleted" not in [dataset.name for dataset in client.status().datasets]
    for _ in range(5):
        np.testing.assert_array_equal(data.compute("identity").values, X + 1)


def test_a_dataset_outlives_the_master_and_a_full_worker_harms_nothing(tmp_path):
    with Services(tmp_path) as services:
        master = services.master()
        services.workers(2, master)
        services.workers(1, master, "--max-buffered-bytes", "1MB", "--name", "small")
        with bacc.Client(master.address) as client:
            arranged = client.put("arranged", X, scheme="berrut")
            before, data = arranged.compute("tanh", wait_for=3), client.put("x", X)
            with pytest.raises(
                bacc.LimitError, match=r"small: a worker is full.*max_buffered_bytes"
            ):
                client.put("x", np.ones((1000, 300)))
            master.kill()
            master.wait()
            services.master(port=master.port)
        with bacc.Client(master.address) as client:
            data, after = (
                client.dataset("x"),
                client.dataset("arranged").compute("tanh", wait_for=3),
            )
            np.testing.assert_allclose(data.compute("identity").values, X, atol=1e-12)
    np.testing.assert_array_equal(after.values, before.values)
    assert after.error_estimate == before.error_estimate
