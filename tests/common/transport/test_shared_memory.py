"""Which way large tensors take, seen from what the processes have open."""

import asyncio
import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import grpc
import numpy as np
import psutil
import pytest

import bacc
from bacc_common.transport import unix_socket as local
from bacc_common.transport.access import Access
from bacc_common.transport.shared_memory.proof import challenge_for_peers
from bacc_common.wire.frames import to_frames
from bacc_common.wire.handshake import INTRODUCE, MemoryHandshake
from bacc_common.wire.loans import Loan
from bacc_proto.master_pb2 import ComputeRequest
from bacc_proto.worker_pb2 import WorkRequest, WorkResponse
from tests.support.commands import Services
from tests.support.waiting import eventually

pytestmark = pytest.mark.skipif(not challenge_for_peers(), reason="only streams are used here")

X = np.random.default_rng(0).normal(size=(600, 1000)).astype("f4")


def segments(pid):
    """Beside the one by which it proves that it shares memory."""
    names = set()
    for link in Path(f"/proc/{pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            names |= {link.readlink().name} if link.stat().st_size > 2**17 else set()
    return {name for name in names if name.startswith("memfd:bacc-")}


def local_sockets(cluster):
    """The first worker's: the one that listens, and then its calls."""
    connections = psutil.Process(cluster.worker_pids[0]).net_connections("unix")
    return [connection.laddr for connection in connections if connection.laddr]


def shares_memory(client, master_pid):
    before = segments(os.getpid()), segments(master_pid)
    np.testing.assert_array_equal(client.compute("identity", X, scheme="uncoded").values, X)
    return bool(segments(os.getpid()) - before[0]), len(segments(master_pid) - before[1])


def test_every_hop_uses_it_and_gives_it_back(cluster, client):
    x = {"spot": X[:, 0], "volatility": X}
    priced = client.compute("price", x, scheme="hedged").values["price"]
    np.testing.assert_array_equal(priced, X[:, 0] * np.tanh(X[:, 0]))
    given = X.copy()
    doubled = client.compute("in_place", given, scheme="auto").values
    np.testing.assert_array_equal(doubled / 2, given)
    runner = psutil.Process(cluster.worker_pids[0]).children()[0].pid
    client.compute("identity", X, scheme="berrut")
    assert all(map(segments, (os.getpid(), cluster.master_pid, runner)))
    eventually(lambda: not any(map(segments, (os.getpid(), cluster.master_pid, runner))))
    np.testing.assert_array_equal(doubled, 2 * X)


def test_a_large_result_is_the_callers_own_for_as_long_as_it_keeps_it(client):
    large = np.tile(X, (8, 1))
    first, second = (client.compute("identity", large + n, scheme="auto").values for n in (0, 1))
    second[0] = 7
    del second
    third = client.compute("identity", large + 2, scheme="auto").values
    assert (np.array_equal(first, large), np.array_equal(third, large + 2)) == (True, True)


@pytest.mark.parametrize("headers", [b"0" * 32, b"7", b'[["bacc-memory", "%s"]]' % (b"0" * 32)])
def test_tasks_go_over_a_local_socket_that_takes_only_a_proven_caller(cluster, client, headers):
    client.compute("sin", X[:12], wait_for=6)
    listener, *accepted = local_sockets(cluster)
    assert accepted
    with socket.socket(socket.AF_UNIX) as caller:
        caller.connect(listener.replace("@", "\0"))
        caller.sendall(struct.pack("<?I", False, len(headers)) + headers)
        caller.settimeout(10)
        assert caller.recv(1) == b""


def test_a_worker_ends_the_local_calls_of_a_keepalive_rpc_that_has_ended(client):
    """As gRPC's pings end that of a frozen master."""

    async def outlives_the_first_keepalive():
        async with grpc.aio.insecure_channel(client.status().workers[0].address) as channel:
            memory, work = MemoryHandshake(), channel.stream_stream("/bacc.v1.Worker/Work")
            memory.conclude(await channel.unary_unary(INTRODUCE)(memory.request()))
            keepalives = [
                work(metadata=[*Access().metadata, (local.KEEPALIVE, name)]) for name in "ab"
            ]
            proven = Access().metadata + memory.metadata
            calls = [
                await local.connect(memory.challenge, (*proven, (local.DEPENDS_ON, name)))
                for name in "ab"
            ]
            for call in *keepalives, *calls:
                await call.write(task)
                await call.read()
            keepalives[0].cancel()
            with pytest.raises(grpc.RpcError, match="was closed"):
                await asyncio.wait_for(calls[0].read(), 10)
            await calls[1].write(task)
            return WorkResponse.FromString(await calls[1].read()).output.raw_data

    [task] = to_frames(WorkRequest(call={"function": "identity"}), {"input": X[:2]})
    assert asyncio.run(outlives_the_first_keepalive()) == X[:2].tobytes()


def test_many_jobs_at_once_get_their_own_values_and_leave_one_stream(cluster):
    async def jobs():
        async with bacc.AsyncClient(cluster.address) as client:
            await client.compute("identity", X)
            options = {"scheme": "replication", "blocks": 3}
            calls = (client.compute("reuses", X[:200] + n, **options) for n in range(30))
            return await asyncio.gather(*calls)

    for n, result in enumerate(asyncio.run(jobs())):
        np.testing.assert_allclose(result.values, np.tanh(X[:200] + n), rtol=1e-6)
    eventually(lambda: len(local_sockets(cluster)) <= 2)


def test_a_caller_that_has_proved_nothing_cannot_use_it(cluster):
    with Loan(None) as loan, grpc.insecure_channel(cluster.address) as channel:
        frames = to_frames(
            ComputeRequest(function="identity"), asyncio.run(loan.lend({"input": X}))
        )
        call = channel.stream_stream("/bacc.v1.Master/Compute")
        with pytest.raises(grpc.RpcError, match="shared memory cannot be opened"):
            [*call(frames, metadata=[("bacc-memory", "0" * 32)])]


@pytest.mark.slow
def test_streams_take_over_where_it_is_switched_off_and_after_a_restart(tmp_path):
    off = {"BACC_SHARED_MEMORY": "0"}
    with Services(tmp_path) as services:
        master = services.master()
        services.workers(1, master, env=off)
        with bacc.Client(master.address) as client:
            eventually(lambda: shares_memory(client, master.pid)[0])
            assert len(segments(master.pid)) == 1  # the result, and no share
            master.send_signal(signal.SIGKILL)
            master.wait()
            master = services.master(port=master.port, env=off)

            def answers():
                with suppress(bacc.UnavailableError):
                    return client.status().workers

            eventually(answers)
            assert shares_memory(client, master.pid)[1] == 0


def test_a_master_with_no_file_left_to_open_still_answers():
    with bacc.LocalCluster(2) as own, bacc.Client(own.address) as client:
        eventually(lambda: shares_memory(client, own.master_pid)[1] >= 2)
        master = psutil.Process(own.master_pid)
        master.rlimit(psutil.RLIMIT_NOFILE, (3, 2**10))
        for _ in range(2):  # of a small input, so that the replies are the first to fail
            values = client.compute("dot", X[:, :9], scheme="uncoded", params={"v": X[:9]}).values
            np.testing.assert_allclose(values, X[:, :9] @ X[:9], atol=1e-4)


def test_a_client_that_sees_other_processes_falls_back(cluster):
    """As in a container that shares the host's network, but not its processes."""
    program = (
        "import bacc, numpy, sys; x = numpy.ones((600, 1000)); client = bacc.Client(sys.argv[1]);"
        "print([client.compute('identity', x, scheme='auto').values.sum() for _ in 'ab'][1])"
    )
    apart = ["unshare", "-rpf", "--mount-proc"]
    if subprocess.run([*apart, "true"], capture_output=True).returncode:
        pytest.skip("needs namespaces")
    output = subprocess.check_output([*apart, sys.executable, "-c", program, cluster.address])
    assert float(output) == 600_000
