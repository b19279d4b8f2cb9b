"""One table of faults, on real processes, for jobs and for training."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import bacc
from tests.support import faults
from tests.support.commands import Services
from tests.support.faults import Fault
from tests.support.waiting import eventually, metric

X = np.random.default_rng(0).normal(size=(200, 4)).astype(np.float32)
LARGE = np.repeat(X, 100, axis=1)  # enough for shared memory; `make test-streams` does without
Y = X.argmax(axis=1) % 3
LOSSES = [fault for fault in Fault if fault is not Fault.GARBAGE]
CODE = ["--function", "tests.support.faults:sine", "--model", "tests.support.faults:network"]


class Job:
    """Runs once for each call, and checks the answer against one computed without the cluster."""

    def __init__(self, client, folder, **options):
        self.client, self.params, self.options = client, {"folder": str(folder)}, options

    def __call__(self):
        result = self.client.compute("sine", LARGE, params=self.params, blocks=2, **self.options)
        stragglers = set(range(result.workers)) - set(result.responded)
        expected = bacc.simulate(
            np.sin, LARGE, workers=result.workers, blocks=2, stragglers=stragglers
        )
        np.testing.assert_allclose(result.values, expected.values, atol=1e-6)
        return len(result.responded)


class Training:
    def __init__(self, client, folder, **options):
        self.model = faults.network(str(folder))
        options |= {"params": {"folder": str(folder)}, "scheme": "uncoded", "outage": 5}
        self.trainer = client.trainer("network", self.model, X, Y, **options)

    def __call__(self):
        self.model.zero_grad()
        samples = self.trainer.samples()
        self.trainer.backward()
        batch = samples[list(self.trainer.responded)].ravel()
        loss = torch.nn.functional.cross_entropy(
            self.model(torch.tensor(X[batch])), torch.tensor(Y[batch])
        )
        torch.testing.assert_close(
            self.model.weight.grad, torch.autograd.grad(loss, self.model.weight)[0]
        )
        return len(self.trainer.responded)


both_kinds = pytest.mark.parametrize("kind", [Job, Training])


@pytest.fixture(scope="module")
def cluster():
    with bacc.LocalCluster(
        3, functions={"sine": faults.sine}, models={"network": faults.network}
    ) as c:
        yield c


@both_kinds
@pytest.mark.parametrize("fault", LOSSES)
def test_a_faulty_worker_counts_as_lost_and_then_rejoins(cluster, client, tmp_path, kind, fault):
    run = kind(client, tmp_path, deadline=1.0)
    eventually(lambda: run() == 3)
    faults.arm(tmp_path, cluster.worker_pids[1], fault)
    assert run() == 2
    if fault is Fault.FROZEN:
        os.kill(cluster.worker_pids[1], signal.SIGCONT)
    elif fault in (Fault.KILLED, Fault.CUT_OFF):
        assert run() == 2
        cluster.restart_worker(1)
    eventually(lambda: run() == 3)


@both_kinds
def test_a_deadline_holds_with_every_worker_frozen(cluster, client, tmp_path, kind):
    run = kind(client, tmp_path, deadline=0.3)
    eventually(lambda: run() == 3)
    for pid in cluster.worker_pids:
        os.kill(pid, signal.SIGSTOP)
    try:
        with pytest.raises(bacc.DeadlineError, match="no usable reply came before the deadline"):
            run()
    finally:
        for pid in cluster.worker_pids:
            os.kill(pid, signal.SIGCONT)
    eventually(lambda: run() == 3)


CLIENT = """
import sys, time, numpy, bacc
client = bacc.Client(sys.argv[1])
if sys.argv[2] == "job":
    client.compute("identity", [1.0])
from bacc_worker.training.lenet import lenet
trainer = client.trainer("lenet", lenet(), numpy.ones((4, 1, 28, 28)), [0] * 4)
time.sleep(99)
"""


@pytest.mark.parametrize("work", ["job", "training"])
@pytest.mark.slow
def test_a_client_that_dies_leaves_nothing_behind(work):
    with (
        bacc.LocalCluster(1, delays={0: bacc.Delay(never=1)}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        url = client.status().workers[0].metrics_url
        with subprocess.Popen([sys.executable, "-c", CLIENT, cluster.address, work]) as victim:
            try:
                eventually(lambda: metric(url, "bacc_worker_buffered_bytes"))
            finally:
                victim.kill()
        eventually(
            lambda: client.status().buffered_bytes + metric(url, "bacc_worker_buffered_bytes") == 0
        )


@both_kinds
@pytest.mark.slow
def test_a_master_restart_and_then_the_loss_of_all_workers(tmp_path, kind):
    with Services(tmp_path) as services:
        master = services.master()
        workers = services.workers(2, master, *CODE)
        with bacc.Client(master.address) as client:
            run = kind(client, tmp_path, deadline=5)
            assert run() == 2
            master.kill()
            master.wait()
            services.master(port=master.port)

            def whole_again():
                try:
                    return run() == 2
                except bacc.UnavailableError:
                    return False

            eventually(whole_again)
            for worker in workers:
                worker.kill()
                worker.wait()
            with pytest.raises(bacc.UnavailableError):
                run()
            eventually(lambda: not client.status().workers)
            with pytest.raises(bacc.UnavailableError, match="no workers"):
                client.compute("sin", X)


@pytest.mark.parametrize("victim", ["master", "worker"])
def test_sigterm_finishes_the_work_under_way(tmp_path, victim):
    gate = tmp_path / "gate"
    gate.touch()
    with Services(tmp_path) as services, ThreadPoolExecutor() as pool:
        master = services.master()
        [worker] = services.workers(1, master, "--function", "tests.support.functions:gated")
        process = master if victim == "master" else worker
        with bacc.Client(master.address) as client:
            url = client.status().workers[0].metrics_url
            job = pool.submit(
                client.compute, "gated", X, scheme="berrut", params={"gate": str(gate)}
            )
            eventually(lambda: metric(url, "bacc_worker_buffered_bytes"))
            process.terminate()
            services.wait_for_log(process, "Stopping, with 1")
            with pytest.raises(bacc.UnavailableError, match=r"shutting down|no workers"):
                client.compute("sin", X)
            gate.unlink()
            np.testing.assert_array_equal(job.result().values, X)
        assert process.wait(10) == 0
        assert "Traceback" not in process.log.read_text()


def test_robust_mode_names_the_worker_that_returns_garbage(tmp_path):
    with (
        bacc.LocalCluster(7, functions={"sine": faults.sine}) as cluster,
        bacc.Client(cluster.address) as client,
    ):
        faults.arm(tmp_path, cluster.worker_pids[2], Fault.GARBAGE)
        result = client.compute(
            "sine", X, params={"folder": str(tmp_path)}, robust=1, blocks=3, wait_for=7
        )
        assert [result.worker_names[share] for share in result.suspects] == ["worker-2"]
        expected = bacc.simulate(np.sin, X, workers=7, blocks=3, stragglers=result.suspects)
        np.testing.assert_allclose(result.values, expected.values, atol=1e-6)
        assert (
            metric(cluster.metrics_url, "bacc_shares_total", worker="worker-2", outcome="suspect")
            == 1
        )


@pytest.mark.slow
def test_a_workers_own_limit_is_named_and_a_namesake_takes_over_for_good(tmp_path):
    with Services(tmp_path) as services:
        master = services.master()
        [older] = services.workers(1, master, "--name", "twin")
        [newer] = services.workers(1, master, "--name", "twin", "--max-job-bytes", "2MB")
        services.wait_for_log(older, "a newer worker has the name twin")
        with bacc.Client(master.address) as client:
            assert [w.address for w in client.status().workers] == [f"127.0.0.1:{newer.port}"]
            for _ in range(10):
                with pytest.raises(bacc.LimitError, match="max_job_bytes = 2000000"):
                    client.compute("sin", np.zeros((1, 2**21)))
