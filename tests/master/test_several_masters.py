"""Two masters that share workers and a database."""

import asyncio
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import bacc
from bacc._connection.blocking import run_blocking
from bacc_common.transport.masters import Endpoint, Resolver
from bacc_proto.master_pb2 import DeleteDatasetRequest
from benchmarks.services import frozen as frozen_by_id
from tests.support.commands import Services
from tests.support.oracles import error
from tests.support.waiting import eventually, metric

X = np.random.default_rng(0).normal(size=(203, 5))
GATED = "--function", "tests.support.functions:gated"


class Pair:
    def __init__(self, services):
        self.services = services
        self.masters = [services.master(), services.master()]
        self.address = ",".join(master.address for master in self.masters)
        self.workers = services.workers(4, self, *GATED)
        self.each = [bacc.Client(master.address) for master in self.masters]

    def restart(self, number):
        old = self.masters[number]
        old.kill()
        old.wait()
        self.masters[number] = self.services.master(port=old.port)

    def wait_until_whole(self):
        def whole(client):
            try:
                return len(client.status().workers) == 4
            except bacc.UnavailableError:
                return False

        eventually(lambda: all(map(whole, self.each)))

    def jobs_done(self):
        found = (self.services.wait_for_log(m, r"metrics at (\S+)")[1] for m in self.masters)
        return [metric(url, "bacc_jobs_total") for url in found]


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with Services(tmp_path_factory.mktemp("masters")) as services:
        yield Pair(services)


@pytest.fixture
def pair(started):
    started.wait_until_whole()
    return started


@pytest.fixture
def client(pair):
    with bacc.Client(pair.address) as connected:
        yield connected


def frozen(*processes):
    return frozen_by_id(*(process.pid for process in processes))


def test_a_client_spreads_its_jobs(pair, client):
    def spread():
        before = pair.jobs_done()
        for _ in range(10):
            client.compute("sin", X, scheme="auto")
        return np.subtract(pair.jobs_done(), before).tolist() == [5, 5]

    eventually(spread)


def test_what_is_put_replaced_or_deleted_through_one_is_seen_at_once_through_the_other(pair):
    for number in range(8):
        writer, reader = pair.each[number % 2], pair.each[1 - number % 2]
        writer.put("turns", X + number, scheme=["parity", "berrut"][number % 4 // 2], blocks=2)
        seen = reader.dataset("turns").compute("identity", wait_for=4)
        assert (round(np.mean(seen.values - X)), len(seen.responded) >= 2) == (number, True)
    data = reader.dataset("turns")
    writer.dataset("turns").delete()
    with pytest.raises(bacc.UnknownFunctionError, match="unknown dataset 'turns'"):
        data.compute("identity")


def test_replacements_through_both_at_once_leave_one_whole_dataset(pair):
    def replace_and_read(client, numbers):
        for number in numbers:
            values = client.put("raced", X + number, blocks=3).compute("identity").values
            assert error(values, X + round(np.mean(values - X))) < 1e-12

    with ThreadPoolExecutor(2) as pool:
        [*pool.map(replace_and_read, pair.each, (range(0, 20, 2), range(1, 20, 2)))]
    first, second = (client.dataset("raced").compute("identity").values for client in pair.each)
    assert error(first, second) < 1e-12
    urls = [worker.metrics_url for worker in pair.each[0].status().workers]
    pair.each[0].dataset("raced").delete()
    eventually(lambda: not any(metric(url, "bacc_worker_buffered_bytes") for url in urls))


def test_both_repair_a_dataset_and_every_share_is_right(pair, client):
    large = np.random.default_rng(0).normal(size=(20_000, 100))
    client.put("repaired", large, blocks=2)
    for worker in pair.workers[:2]:
        worker.terminate()
    pair.workers[:2] = pair.services.workers(2, pair, *GATED)
    for own in pair.each:
        eventually(lambda own=own: [d.held for d in own.status().datasets] == [4])
    with frozen(*pair.workers[2:]):  # which leaves only the rebuilt shares
        for own in pair.each:
            assert error(own.dataset("repaired").compute("identity").values, large) < 1e-12
    client.dataset("repaired").delete()


@pytest.mark.parametrize("trouble", ["freeze", "kill", "drain"])
@pytest.mark.slow
def test_no_job_fails_when_a_master_does(pair, client, trouble):
    data, stop, done = client.put("x", X, blocks=3), threading.Event(), []
    large = np.ones((300, 1000))

    async def asynchronously():
        async with bacc.AsyncClient(pair.address) as own:
            while not stop.is_set():
                assert (await own.compute("identity", large, scheme="auto")).exact.all()
                done.append(len((await own.status()).workers))

    def in_turn():
        while not stop.is_set():
            assert len(client.compute("sin", X, wait_for=4, deadline=10).responded) == 4
            assert error(data.compute("identity").values, X) < 1e-12
            done.append(4)

    def go_on():
        count = len(done)
        eventually(lambda: len(done) > count + 30 or any(load.done() for load in loads), 10)

    with ThreadPoolExecutor(2) as pool:
        loads = [pool.submit(in_turn), pool.submit(asyncio.run, asynchronously())]
        try:
            go_on()
            if trouble == "freeze":
                with frozen(pair.masters[0]):
                    go_on()
                    client.put("while-frozen", X).delete()
            else:
                pair.masters[0].send_signal(signal.SIGKILL if trouble == "kill" else signal.SIGTERM)
                go_on()
                pair.masters[0].wait()
                pair.restart(0)
            before = pair.jobs_done()[0]
            eventually(lambda: pair.jobs_done()[0] > before + 3 or any(x.done() for x in loads))
        finally:
            stop.set()
    assert ([load.result() for load in loads], set(done)) == ([None, None], {4})
    data.delete()


@pytest.mark.slow
def test_a_master_that_some_workers_have_not_reached_leaves_its_jobs_to_the_other(pair, client):
    early = pair.services.workers(1, pair.masters[1], *GATED)[0]
    try:
        eventually(lambda: {len(client.status().workers) for _ in range(20)} == {5})
        for _ in range(10):
            assert len(client.compute("sin", X, wait_for=5).responded) == 5
        assert len(pair.each[0].status().workers) == 4  # for a caller that has no other
        with frozen(*pair.masters):  # after which both decline for a while, as after a start
            time.sleep(1.6)
        for _ in range(10):
            with bacc.Client(pair.address) as new:  # which asks either master first
                assert new.compute("sin", X, wait_for=4).workers == 5
            assert len(client.compute("sin", X, wait_for=5).responded) == 5
        with pytest.raises(bacc.InputError, match="wait_for is 6"):
            client.compute("sin", X, wait_for=6)
    finally:
        early.terminate()
        early.wait()


def test_a_long_job_stays_with_a_master_that_is_alive(pair, client, tmp_path):
    (gate := tmp_path / "gate").touch()
    threading.Timer(1.5, gate.unlink).start()
    url = pair.each[0].status().workers[0].metrics_url
    client.compute("gated", X, wait_for=4, params={"gate": str(gate)})
    assert metric(url, "bacc_worker_tasks_total", function="gated") == 1


@pytest.mark.parametrize("masters", [1, 2])
def test_a_client_keeps_its_deadline_when_every_master_is_frozen(pair, masters):
    async def asynchronously():
        async with bacc.AsyncClient(address) as own:
            await own.compute("sin", X, deadline=0.3)

    address, large = ",".join(pair.address.split(",")[:masters]), np.ones(2**24)
    with bacc.Client(address) as client:
        client.compute("sin", X)
        with frozen(*pair.masters):
            for job in (
                lambda: client.compute("sin", X, deadline=0.3),
                lambda: client.compute("sin", large, deadline=0.3),
                lambda: asyncio.run(asynchronously()),
            ):
                began = time.monotonic()
                with pytest.raises(bacc.DeadlineError, match="silent when the deadline ran out"):
                    job()
                # gRPC's own pings take 15 s. Copying into fresh memory can take seconds too.
                assert 0.3 < time.monotonic() - began < 10


@pytest.mark.slow
def test_a_trainer_goes_on(pair, client):
    import torch

    from bacc_worker.training.lenet import lenet

    model, images = lenet(), np.random.default_rng(0).random((16, 1, 28, 28), "f4")
    options = {"scheme": "uncoded", "workers": 1, "batch_size": 16, "outage": 0}
    with client.trainer("lenet", model, images, np.arange(16) % 10, **options) as trainer:
        loss = torch.nn.functional.cross_entropy(
            model(torch.from_numpy(images)), torch.arange(16) % 10
        )
        assert trainer.backward() == pytest.approx(loss.item(), rel=1e-5)
        urls = [pair.services.wait_for_log(m, r"metrics at (\S+)")[1] for m in pair.masters]
        [own] = [n for n, url in enumerate(urls) if metric(url, "bacc_training_runs")]
        with frozen(pair.masters[own]):
            assert trainer.backward() == pytest.approx(loss.item(), rel=1e-5)


def test_with_no_master_left_the_error_names_one():
    with bacc.Client("127.0.0.1:1, 127.0.0.1:2") as client:
        assert client.address == "127.0.0.1:1,127.0.0.1:2"
        with pytest.raises(bacc.UnavailableError, match=r"127.0.0.1:[12] is unreachable"):
            client.compute("sin", X)
    with pytest.raises(bacc.InputError, match="'' is not an address"):
        bacc.Client("a:1,,b:2")


def test_a_name_stands_for_the_addresses_of_one_family(monkeypatch):
    def answer(*ips):
        records = [
            (socket.AF_INET6 if ":" in ip else socket.AF_INET, 0, 0, "", (ip, 0)) for ip in ips
        ]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: records)
        resolver.look_up()
        return resolver.endpoints

    resolver = Resolver("masters:7")
    assert answer("192.0.2.1", "2001:db8::1") == [Endpoint("masters:7")]
    both = [Endpoint("192.0.2.1:7", "masters"), Endpoint("192.0.2.2:7", "masters")]
    assert answer("192.0.2.2", "192.0.2.1", "2001:db8::1", "2001:db8::2") == both
    assert (answer(), answer("192.0.2.2")) == (both, both[1:])


def test_a_delete_that_arrives_late_spares_a_later_put(pair, client):
    client.put("again", X)
    generation = run_blocking(client._session.describe("again")).generation
    late = DeleteDatasetRequest(name="again", generation=generation).SerializeToString()
    client.dataset("again").delete()
    data = client.put("again", X + 1)
    run_blocking(pair.each[0]._session.ask("DeleteDataset", late))
    assert error(data.compute("identity").values, X + 1) < 1e-12
    data.delete()
    with bacc.Client(f"127.0.0.1:1,{pair.address}") as other:
        for _ in range(3):
            with pytest.raises(bacc.UnknownFunctionError):
                bacc.Dataset(other, "again").delete()


def test_a_stream_is_not_given_up_while_its_reader_is_away(pair):
    results = pair.each[0].stream("sin", X, deadline=1)
    first = next(results)
    eventually(lambda: not pair.each[0].status().jobs_in_flight)
    with frozen(pair.masters[0]):
        time.sleep(1.2)
        assert [first, *results][-1].stop_reason == "complete"


def test_a_client_finds_masters_that_replaced_all_it_knew(pair):
    with bacc.Client(pair.masters[0].address) as client:
        name, resolver = f"localhost:{pair.masters[0].port}", client._masters._resolver
        resolver.names, resolver.look_up = [name], lambda: None
        resolver._found = {name: [Endpoint("127.0.0.1:1", "localhost")]}
        client._masters._update()
        assert len(client.status().workers) == 4
