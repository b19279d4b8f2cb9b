"""How a worker calls a function: in pieces, on a slice, within a timeout, and after a warm-up."""

import asyncio
import json
import queue
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
import numpy as np
import psutil
import pytest

import bacc
from bacc_common.service.limits import Limits, Usage
from bacc_common.service.metrics import MetricRegistry
from bacc_common.service.server import ServerConfig
from bacc_common.transport.access import Access
from bacc_common.wire.params import encode_params
from bacc_common.wire.tensors import to_message
from bacc_master.metrics import Metrics
from bacc_master.workers.engine import ClusterEngine
from bacc_master.workers.registry import Registry
from bacc_proto import worker_pb2 as pb
from bacc_proto.master_pb2 import HeartbeatRequest
from tests.support import onnx_models
from tests.support.commands import Services, bacc_command, failure
from tests.support.waiting import eventually, metric

X = np.linspace(0, 1, 92).reshape(23, 4)
SOURCE = '''
import multiprocessing, os, pathlib, time
import bacc
import numpy as np

_HERE = pathlib.Path(__file__).parent

def _note(name):
    with (_HERE / name).open("a") as file:
        print(os.getpid(), file=file)

def _held(x, gate):
    """Note the call, and wait until the test opens the gate."""
    _note(f"{gate}.calls")
    while not (_HERE / gate).exists():
        time.sleep(0.01)
    return x

def _sizes(x): return np.full(len(x), len(x))

@bacc.function(max_batch=3)
def three(x): return _sizes(x)

def plain(x): return _sizes(x)

def spoils(x):
    reply = {"x": x.copy(), "copied": np.full(len(x), x.flags.owndata)}
    x[:] = -1
    return reply

@bacc.function(max_batch=1, timeout=1)
def naps(x):
    time.sleep(x.max())
    return x

@bacc.function(warmup=["hello"])
def warm(x, gate=None):
    if x[0] == "hello":
        _note("warm-ups")
    return _held(x, gate) if gate else x

@bacc.function
def forks(x):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(plain, [x])

def held(x, gate): return _held(x, gate)
in_pieces = bacc.function(_held, max_batch=1)
'''


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("functions")
    (folder / "served.py").write_text(SOURCE)
    return folder


@pytest.fixture(scope="module")
def services(folder):
    with Services(folder) as started:
        yield started


@pytest.fixture(scope="module")
def master(services, folder):
    master = services.master()
    services.workers(1, master, "--function", folder / "served.py", env={"BACC_MAX_BATCH": "50"})
    return master


@pytest.fixture
def client(master):
    with bacc.Client(master.address) as connected:
        yield connected
        eventually(lambda: not any(worker.busy for worker in connected.status().workers))


@pytest.fixture
def worker(client):
    [only] = client.status().workers
    return only


def hung(worker):
    return metric(worker.metrics_url, "bacc_worker_restarts_total", cause="hung")


def notes(file):
    return file.read_text().split() if file.exists() else []


def gate_param(gate):
    return np.frombuffer(encode_params({"gate": gate}), np.uint8)


@contextmanager
def abandoned(worker, folder, function, gate, may_warm_up, items=1):
    """A task that is cancelled once the function is at work. It is held until the block ends."""
    requests = queue.SimpleQueue()
    call = pb.Call(function=function, may_warm_up=may_warm_up)
    params = to_message(gate_param(gate))
    tensor = {"datatype": "FP64", "shape": [items], "raw_data": np.ones(items).tobytes()}
    requests.put(pb.WorkRequest(call=call, input=tensor, typed_params=params).SerializeToString())
    with grpc.insecure_channel(worker.address, [("grpc.enable_http_proxy", 0)]) as channel:
        stream = channel.stream_stream("/bacc.v1.Worker/Work")(
            iter(requests.get, None), metadata=Access().metadata
        )
        try:
            eventually(lambda: notes(folder / f"{gate}.calls"))
            before = metric(worker.metrics_url, "bacc_worker_tasks_total", outcome="cancelled")
            stream.cancel()
            eventually(
                lambda: (
                    metric(worker.metrics_url, "bacc_worker_tasks_total", outcome="cancelled")
                    > before
                )
            )
            yield
        finally:
            requests.put(None)
            (folder / gate).touch()


def work(worker, tensors=None, **call):
    """The reply to one task, which is sent as a master would send it."""

    async def send():
        metrics = Metrics(MetricRegistry())
        registry = Registry(ServerConfig(), metrics, ClusterEngine(metrics, Usage(Limits())))
        port = int(worker.address.rpartition(":")[2])
        registry.heartbeat(HeartbeatRequest(name="w", port=port), "ipv4:127.0.0.1:1")
        try:
            request = pb.WorkRequest(call=call)
            return await registry.workers[0].work(request, tensors or {}, lambda *_: None)
        finally:
            await registry.close()

    return asyncio.run(send())


@pytest.mark.parametrize("scheme", ["uncoded", "replication", "hedged", "auto"])
def test_a_stated_max_batch_holds_and_the_flag_covers_the_rest(client, scheme):
    x = np.ones(200)
    assert client.compute("three", x, scheme=scheme).values.max() == 3
    assert 3 < client.compute("plain", x, scheme=scheme).values.max() <= 50


def test_max_batch_holds_for_a_query(client):
    assert client.put("x", X, scheme="uncoded").compute("three").values.max() == 3


def test_a_function_whose_file_imports_bacc_can_fork(client):
    assert client.compute("forks", X, scheme="uncoded").values.tolist() == [23] * 23


def test_the_timeout_is_for_each_call_and_not_for_the_task(client, worker):
    before = hung(worker)
    assert client.compute("naps", [0.2] * 7, scheme="uncoded").exact.all()
    assert hung(worker) == before


@pytest.mark.parametrize("scheme", ["uncoded", "auto"])
def test_a_call_over_its_timeout_is_ended_and_the_next_process_warms_up(
    client, worker, folder, scheme
):
    before, warm_ups = hung(worker), notes(folder / "warm-ups")
    with pytest.raises(bacc.FunctionError, match="naps took longer than its timeout of 1 s"):
        client.compute("naps", [0.1, 600], scheme=scheme)
    assert client.compute("warm", [1.0], scheme="uncoded").values.tolist() == [1]
    pids = notes(folder / "warm-ups")
    assert len(set(pids)) == len(pids) == len(warm_ups) + hung(worker) - before > len(warm_ups)
    assert [psutil.pid_exists(int(pid)) for pid in pids[-2:]] == [False, True]


def test_an_abandoned_task_stops_after_its_present_piece(client, worker, folder):
    before = hung(worker)
    with abandoned(worker, folder, "in_pieces", "pieces", may_warm_up=True, items=9):
        pass
    assert client.compute(
        "in_pieces", X, params={"gate": "served.py"}, scheme="uncoded"
    ).exact.all()
    assert (len(notes(folder / "pieces.calls")), hung(worker)) == (1, before)


@pytest.mark.slow
def test_only_the_first_call_is_waited_for_with_patience(services, folder):
    """Side by side on six workers, because a grace period takes seconds to run out."""
    master = services.master()
    flags = "--function", folder / "served.py"
    brief = ["--job-timeout", "0.5"]
    for more in [], [], [], [], brief, [*brief, "--task-timeout", "600"]:
        services.workers(1, master, *flags, *more, "--name", f"w{len(workers_of(master))}")
    first, later, warmed, impatient, short, timed = workers_of(master)
    work(later, {"input": np.ones(1), "typed_params": gate_param("served.py")}, function="held")
    with (
        abandoned(first, folder, "held", "first", may_warm_up=True),
        abandoned(timed, folder, "held", "timed", may_warm_up=True),
    ):
        with (
            abandoned(later, folder, "held", "later", may_warm_up=True),
            abandoned(warmed, folder, "warm", "warmed", may_warm_up=True),
            abandoned(impatient, folder, "held", "impatient", may_warm_up=False),
            abandoned(short, folder, "held", "short", may_warm_up=True),
        ):
            eventually(lambda: all(map(hung, [later, warmed, impatient, short])), 60)
        assert (hung(first), hung(timed)) == (0, 0)


def workers_of(master):
    with bacc.Client(master.address) as client:
        return sorted(client.status().workers, key=lambda worker: worker.name)


@pytest.fixture
def share(client, worker):
    """The reference to a dataset that the worker holds whole."""
    client.put("whole", X, scheme="uncoded", arrange="none")
    with grpc.insecure_channel(worker.address, [("grpc.enable_http_proxy", 0)]) as channel:
        drop = channel.unary_unary("/bacc.v1.Worker/Drop")
        answer = pb.DropResponse.FromString(drop(b"", metadata=Access().metadata))
    held = max(answer.holdings.shares, key=lambda own: own.revision)
    return {"layout": held.layout, "stamp": held.stamp}


def test_a_call_on_a_dataset_takes_only_the_rows_that_it_names(worker, share):
    for start, stop in (5, 9), (0, 0), (20, 0), (0, 1), (22, 23):
        reply = work(worker, function="spoils", dataset=share, start=start, stop=stop)
        np.testing.assert_array_equal(reply["x"], X[start : stop or None])
        assert not reply["copied"][1:].any()  # a single item is copied, in case it must go twice


def test_rows_that_a_share_does_not_have_are_refused(worker, share):
    for start, stop in (-1, 3), (3, 3), (4, 3), (0, 24), (23, 0), (0, -1):
        with pytest.raises(bacc.InputError, match=f"23 rows has no rows {start} to {stop}"):
            work(worker, function="sin", dataset=share, start=start, stop=stop)
    with pytest.raises(bacc.InputError, match="only for a call on a dataset"):
        work(worker, {"input": X}, function="sin", stop=2)


def test_a_worker_warms_up_and_then_tells_the_master_what_it_can_do(services, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import bacc, pathlib, time\n"
        "@bacc.function(max_batch=7, timeout=0.01, warmup=[1.0])\n"
        "def slow(x):\n"
        "    time.sleep(0.3)\n"
        "    pathlib.Path(__file__).with_name('warm').touch()\n"
        "    return x\n"
    )
    heard = queue.SimpleQueue()

    def heartbeat(request, context):
        heard.put((HeartbeatRequest.FromString(request), (tmp_path / "warm").exists()))
        return b""

    methods = {"Heartbeat": grpc.unary_unary_rpc_method_handler(heartbeat)}
    handler = grpc.method_handlers_generic_handler("bacc.v1.Master", methods)
    server = grpc.server(ThreadPoolExecutor(1), [handler])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    server.start()
    try:
        process = services.start("worker", "--master", address, "--function", tmp_path / "slow.py")
        request, warm = heard.get(timeout=60)
        process.kill()
    finally:
        server.stop(None).wait()
    assert (warm, request.max_batches) == (True, {"slow": 7})


def test_the_timeout_flag_covers_a_function_that_states_none(services, folder):
    master = services.master()
    services.workers(1, master, "--function", folder / "served.py", "--task-timeout", "0.2")
    with bacc.Client(master.address) as client:
        assert client.compute("naps", [0.3], scheme="uncoded").exact.all()
        with pytest.raises(
            bacc.FunctionError, match=r"held took longer than its timeout of 0\.2 s"
        ):
            client.compute("held", [1.0], params={"gate": "never"}, scheme="uncoded")


@pytest.mark.slow
def test_a_failed_warm_up_or_a_bad_flag_stops_the_start(master, tmp_path):
    (tmp_path / "cold.py").write_text(
        "import bacc\n@bacc.function(warmup=[[1.0]])\ndef cold(x): return x[:, 3]\n"
    )
    start = "worker", "--master", master.address
    line = failure(*start, "--function", tmp_path / "cold.py")
    assert "the warm-up of cold failed: the function raised IndexError" in line
    assert "--max-batch must be" in failure(*start, "--max-batch", "0")
    assert "--task-timeout must be" in failure(*start, env={"BACC_TASK_TIMEOUT": "0"})


def test_a_local_cluster_takes_declared_functions_and_files(tmp_path):
    def checked(batch):
        assert len(batch) <= 2
        return np.tanh(batch)

    file = onnx_models.linear(tmp_path / "linear.onnx")
    functions = {
        "checked": bacc.function(checked, max_batch=2, warmup=X),
        "exported": bacc.function(Path(file), max_batch=2, warmup=X[:1]),
    }
    with bacc.LocalCluster(2, functions=functions) as cluster, bacc.Client(cluster.address) as own:
        coded = own.compute("checked", X, scheme="berrut", wait_for=2).values
        exported = own.compute("exported", X, scheme="auto").values
    np.testing.assert_allclose(coded, bacc.simulate(np.tanh, X, workers=2, scheme="berrut").values)
    np.testing.assert_allclose(exported, X @ onnx_models.WEIGHTS, atol=1e-6)


@pytest.mark.slow
def test_run_and_plan_keep_to_max_batch(tmp_path):
    np.save(data := tmp_path / "x.npy", X)
    (source := tmp_path / "small.py").write_text(
        "import bacc\n@bacc.function(max_batch=2)\ndef f(x):\n assert len(x) <= 2\n return 2 * x\n"
    )
    flags = "--function", source, "--json"
    done = bacc_command("run", data, *flags, "--local", 1, "--scheme", "uncoded")
    assert json.loads(done.stdout)["values"] == (2 * X).tolist()
    done = bacc_command("plan", data, *flags, "--workers", 3, "--stragglers", 1, "--draws", 1)
    assert (done.returncode, "AssertionError" in done.stdout) == (0, False), done.stderr


def test_no_split_covers_the_functions_that_state_nothing(services, tmp_path):
    (tmp_path / "sizes.py").write_text(
        "import bacc\n"
        "def size(x): return [len(x)] * len(x)\n"
        "cut = bacc.function(size, split=True)\n"
    )
    master = services.master()
    services.workers(1, master, "--function", tmp_path / "sizes.py", "--no-split")
    with bacc.Client(master.address) as client:
        whole, cut = (client.compute(name, ["a"] * 99).values.max() for name in ("size", "cut"))
    assert whole == 99 > cut


@pytest.mark.slow
def test_a_stated_version_never_stands_for_other_weights(services, tmp_path):
    (tmp_path / "model.py").write_text(
        "import os, pathlib, numpy\n"
        "WEIGHT = numpy.load(pathlib.Path(__file__).with_name('weight.npy'))\n"
        "def score(x): return x * WEIGHT if x[0] else os._exit(1)\n"
    )
    np.save(tmp_path / "weight.npy", 1)
    master = services.master()
    services.workers(1, master, "--function", tmp_path / "model.py", "--function-version", "v1")

    def after_a_crash(weight):
        np.save(tmp_path / "weight.npy", weight)
        with pytest.raises(bacc.FunctionError):
            client.compute("score", [0], scheme="auto")
        eventually(
            lambda: (client.status().workers[0].function_versions["score"] == "v1") == (weight == 1)
        )
        result = client.compute("score", [1], scheme="auto")
        return result.values.item(), result.function_version

    with bacc.Client(master.address) as client:
        same, (value, version), restored = map(after_a_crash, [1, 2, 1])
    assert same == restored == (1, "v1")
    assert (value, version[:3], len(version)) == (2, "v1-", 15)
