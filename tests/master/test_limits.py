import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import numpy as np
import pytest

import bacc
from bacc_proto.master_pb2 import ComputeRequest, ComputeResponse
from bacc_proto.tensor_pb2 import Tensor
from tests.support import functions
from tests.support.waiting import eventually, metric

MIB = 2**20
LIMITS = {
    "max_job_bytes": 8 * MIB,
    "max_reply_bytes": 5 * MIB,
    "max_buffered_bytes": 12 * MIB,
    "max_rank": 4,
    "max_jobs": 4,
    "stall_timeout": 0.5,
    "job_timeout": 4,
}


@pytest.fixture(scope="module")
def cluster():
    with bacc.LocalCluster(2, functions=functions.ALL, limits=LIMITS) as started:
        yield started


@pytest.fixture(autouse=True)
def nothing_is_left(client):
    yield
    eventually(lambda: (client.status().jobs_in_flight, client.status().buffered_bytes) == (0, 0))


@pytest.mark.parametrize(
    ("shape", "times", "kind", "limit"),
    [
        ((8 * MIB,), 1, bacc.LimitError, "max_job_bytes"),
        ((2,), MIB, bacc.LimitError, "max_reply_bytes"),
        ((MIB,), 1, bacc.LimitError, "max_buffered_bytes"),
        ((1,) * 5, 1, bacc.InputError, "max_rank"),
    ],
)
def test_each_limit_is_named(cluster, client, shape, times, kind, limit):
    job = {"function": "widen", "x": np.zeros(shape), "params": {"times": times}, "blocks": 2}
    with pytest.raises(kind, match=limit):
        client.compute(**job)

    async def asynchronously():
        async with bacc.AsyncClient(cluster.address) as other:
            await other.compute(**job)

    with pytest.raises(kind, match=limit):
        asyncio.run(asynchronously())


def test_at_ten_times_the_job_limit_the_excess_is_refused_and_the_rest_finish(cluster, tmp_path):
    gate = tmp_path / "gate"
    gate.touch()

    async def main():
        async with bacc.AsyncClient(cluster.address) as client:
            jobs = [client.compute("gated", [7.0], params={"gate": str(gate)}) for _ in range(40)]
            outcomes = asyncio.as_completed(jobs)
            for _ in range(36):  # all refused while the admitted ones cannot have finished
                with pytest.raises(bacc.LimitError, match="max_jobs = 4"):
                    await next(outcomes)
            gate.unlink()
            return [(await outcome).values.tolist() for outcome in outcomes]

    assert asyncio.run(main()) == [[7.0]] * 4


@pytest.mark.parametrize(
    ("shape", "chunks", "stalls", "code", "cause"),
    [
        ([2**40], [], True, "RESOURCE_EXHAUSTED", "max_job_bytes"),
        ([2], [8], False, "INVALID_ARGUMENT", "only 8 came"),
        ([2], [24], False, "INVALID_ARGUMENT", "a chunk of 24"),
        ([2], [16, 8], False, "INVALID_ARGUMENT", "more data came"),
        ([2], [8], True, "DEADLINE_EXCEEDED", "stall_timeout"),
        (None, [], True, "DEADLINE_EXCEEDED", "stall_timeout"),
        (None, [], False, "INVALID_ARGUMENT", "before a request"),
    ],
)
def test_a_stream_that_lies_or_stalls_is_ended(cluster, shape, chunks, stalls, code, cause):
    ended = threading.Event()

    def requests():
        if shape:
            yield ComputeRequest(function="sin", input=Tensor(datatype="FP64", shape=shape))
        yield from (ComputeRequest(chunk=bytes(size)) for size in chunks)
        ended.wait(30 if stalls else 0)

    with grpc.insecure_channel(cluster.address, [("grpc.enable_http_proxy", 0)]) as channel:
        compute = channel.stream_stream(
            "/bacc.v1.Master/Compute", ComputeRequest.SerializeToString, ComputeResponse.FromString
        )
        with pytest.raises(grpc.RpcError, match=cause) as caught:
            list(compute(requests()))
        ended.set()
    assert caught.value.code().name == code


# The pause is longer than other cancelled writes are kept.
@pytest.mark.parametrize(("interim", "pause"), [(False, 2.5), (True, 0)])
def test_a_client_that_reads_too_late_is_told_so(cluster, client, interim, pause):
    x = Tensor(datatype="FP64", shape=[2, 2**14], raw_data=bytes(2**18))
    request = ComputeRequest(function="identity", input=x, interim=interim)
    small_window = [("grpc.http2.bdp_probe", 0), ("grpc.http2.lookahead_bytes", 1024)]
    options = [("grpc.enable_http_proxy", 0), *small_window]
    with grpc.insecure_channel(cluster.address, options) as channel:
        compute = channel.stream_stream("/bacc.v1.Master/Compute", ComputeRequest.SerializeToString)
        responses = compute(iter([request]), timeout=15)
        responses.initial_metadata()
        eventually(lambda: not client.status().jobs_in_flight)
        time.sleep(pause)
        with pytest.raises(grpc.RpcError, match="stall_timeout"):
            list(responses)


def test_a_stuck_worker_builds_no_backlog_and_no_job_hangs(client, tmp_path):
    gate, url = tmp_path / "gate", client.status().workers[0].metrics_url
    gate.touch()
    computed = metric(url, "bacc_worker_stage_duration_seconds_count", stage="compute")
    for options in [{"wait_for": 2}] + [{"deadline": 0.02}] * 20:
        with pytest.raises(bacc.DeadlineError):
            client.compute("gated", [1.0], params={"gate": str(gate)}, **options)
    eventually(lambda: metric(url, "bacc_worker_queue_depth") == 0)
    gate.unlink()
    client.compute("sin", [1.0], wait_for=2)
    assert metric(url, "bacc_worker_stage_duration_seconds_count", stage="compute") == computed + 2


def test_a_job_is_refused_rather_than_crowding_out_an_admitted_one(client, tmp_path):
    gate, x = tmp_path / "gate", np.ones((2, MIB // 8))
    gate.touch()
    with ThreadPoolExecutor() as pool:
        admitted = pool.submit(client.compute, "gated", x, params={"gate": str(gate)}, wait_for=2)
        eventually(lambda: client.status().buffered_bytes)
        with pytest.raises(bacc.LimitError, match="max_buffered_bytes"):
            client.compute("identity", x)
        gate.unlink()
    assert len(admitted.result().responded) == 2


@pytest.mark.slow
def test_thousands_of_jobs_at_once_are_answered_or_refused_by_name():
    async def main(address):
        async with bacc.AsyncClient(address) as client:
            jobs = (client.compute("sin", [1.0]) for _ in range(2500))
            return await asyncio.gather(*jobs, return_exceptions=True)

    # So many jobs can keep a master busy for longer than the timeouts in LIMITS.
    with bacc.LocalCluster(2, limits={"max_jobs": 4}) as patient:
        outcomes = asyncio.run(main(patient.address))
    assert {type(outcome) for outcome in outcomes} == {bacc.Result, bacc.LimitError}
