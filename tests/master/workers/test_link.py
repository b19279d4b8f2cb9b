"""What a master keeps of a task while it waits, and how it falls back from shared memory."""

import asyncio
import socket
import weakref
from contextlib import asynccontextmanager
from types import SimpleNamespace

import grpc
import numpy as np
import pytest

from bacc_common.errors import NotSharedError, UnavailableError
from bacc_common.service.limits import Limits, Usage
from bacc_common.service.server import ServerConfig, _handlers
from bacc_common.transport.shared_memory.proof import challenge_for_peers
from bacc_common.transport.shared_memory.segments import POOL
from bacc_common.wire.handshake import MemoryService
from bacc_master.workers.connection import Connection
from bacc_proto import memory_pb2, worker_pb2
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_worker.task_streams import TaskServer

needs_sharing = pytest.mark.skipif(not challenge_for_peers(), reason="only streams are used here")


@asynccontextmanager
async def connected(serve_task):
    """A master's connection to a worker in this process, once their handshake is over."""
    tasks = TaskServer(serve_task, Usage(Limits()), lambda *_: None)
    worker = SimpleNamespace(work=tasks.serve, hold=None, load=None, drop=None)
    services = (
        (worker_pb2.DESCRIPTOR.services_by_name["Worker"], worker),
        (memory_pb2.DESCRIPTOR.services_by_name["Memory"], MemoryService()),
    )
    server = grpc.aio.server(handlers=[_handlers(d.full_name, d, own) for d, own in services])
    address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
    await server.start()
    connection = Connection(HeartbeatRequest(name="w"), address, ServerConfig(), lambda *_: None)
    try:
        async with tasks.listening():
            await (connection.link._handshake or asyncio.sleep(0))
            yield connection
    finally:
        await connection.link.close()
        await server.stop(None)


def start(connection, tensors):
    request = worker_pb2.WorkRequest(call={"function": "identity"})
    return asyncio.create_task(connection.work(request, tensors, lambda *_: None))


@pytest.mark.parametrize("sharing", ["0", pytest.param("1", marks=needs_sharing)])
@pytest.mark.parametrize("size", [8, 2**19])
def test_a_task_that_has_been_sent_does_not_keep_its_jobs_input(monkeypatch, sharing, size):
    monkeypatch.setenv("BACC_SHARED_MEMORY", sharing)
    arrived, checked = asyncio.Event(), asyncio.Event()

    async def answer_late(stream):
        if await stream.receive(idle=True) is None:
            return False
        arrived.set()
        await checked.wait()
        await stream.send(worker_pb2.WorkResponse(), {"output": np.ones(1)})
        return True

    async def is_freed_while_waiting():
        async with connected(answer_late) as connection:
            whole = np.ones(2**20)
            freed = asyncio.Event()
            weakref.finalize(whole, freed.set)
            task = start(connection, {"input": whole[:size]})
            del whole
            await arrived.wait()
            try:
                await asyncio.wait_for(freed.wait(), 5)
            finally:
                checked.set()
                await task

    asyncio.run(is_freed_while_waiting())


@needs_sharing
@pytest.mark.parametrize("segments", [0, 1, 2])
def test_the_second_try_has_the_same_tensors(monkeypatch, rng, segments):
    """Whether none, one or both of the large tensors had found room in shared memory."""
    inputs = {"a": rng.random(2**18), "b": rng.random((2**9, 2**9)), "small": np.arange(3)}
    takers, tries = iter([POOL.take] * segments), []
    monkeypatch.setattr(POOL, "take", lambda *asked: next(takers, lambda *_: None)(*asked))

    async def fail_once(stream):
        if (request := await stream.receive(idle=True)) is None:
            return False
        tries.append(request)
        if len(tries) == 1:
            raise NotSharedError
        await stream.send(worker_pb2.WorkResponse(), {"outputs": request.batch("input")})
        return True

    async def echo():
        async with connected(fail_once) as connection:
            return await start(connection, {"inputs": inputs})

    np.testing.assert_equal(asyncio.run(echo()), inputs)
    first = tries[0].batch("input").values()
    assert (len(tries), sum(not isinstance(t, np.ndarray) for t in first)) == (2, segments)


@pytest.mark.parametrize("kind", ["drop", "hold"])
def test_a_call_that_the_closing_cuts_off_fails_and_is_not_taken_for_cancelled(kind):
    async def call(connection):
        if kind == "hold":
            link = connection.link
            async with link.explaining(link.open("Hold", worker_pb2.HoldResponse)) as stream:
                await stream.receive(idle=True)
        else:
            await connection.drop(worker_pb2.DropRequest())

    async def close_under_two_calls(address):
        heartbeat = HeartbeatRequest(name="w")
        connection = Connection(heartbeat, address, ServerConfig(), lambda *_: None)
        cut_off, cancelled = calls = [asyncio.create_task(call(connection)) for _ in range(2)]
        await asyncio.sleep(0)
        cancelled.cancel()
        await connection.link.close()
        await asyncio.wait(calls)
        return type(cut_off.exception()), cancelled.cancelled()

    with socket.create_server(("127.0.0.1", 0)) as silent:
        address = f"127.0.0.1:{silent.getsockname()[1]}"
        assert asyncio.run(close_under_two_calls(address)) == (UnavailableError, True)
