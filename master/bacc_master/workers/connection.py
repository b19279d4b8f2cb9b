"""The master's connection to one worker."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any

import grpc

from bacc_common.data.batch import Batch
from bacc_common.errors import BaccError, DeadlineError, NotSharedError, UnavailableError, as_public
from bacc_common.job.auto.workers import WorkerRecord
from bacc_common.service.server import ServerConfig
from bacc_common.transport.channels import explain, open_aio_channel
from bacc_common.transport.shared_memory.loans import INTRODUCE, Loan
from bacc_common.transport.shared_memory.segments import LEAST_BYTES
from bacc_common.transport.stream import ByteCounter, MessageStream
from bacc_common.wire.frames import Assembler, M, Tensors, size_of
from bacc_master.workers.streams import Metadata, WorkStreams
from bacc_proto.dataset_pb2 import Holdings
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_proto.worker_pb2 import (
    DropRequest,
    DropResponse,
    FetchRequest,
    FetchResponse,
    HoldResponse,
    WorkRequest,
    WorkResponse,
)

_WORKER = "/bacc.v1.Worker/"
_MOST_SLOTS = 256
_FRESH = 1.5  # seconds
_ASK = 2.0  # seconds
_MEMORY = 0.8  # of the record so far, at each job


class Connection:
    """A registered worker."""

    def __init__(
        self,
        heartbeat: HeartbeatRequest,
        address: str,
        config: ServerConfig,
        count_bytes: ByteCounter,
    ) -> None:
        self.name = heartbeat.name
        self.holdings: Holdings | None = None
        """None if it cannot hold datasets."""
        self.generations: dict[str, int] = {}
        self.returning = heartbeat.returning
        self.standing = WorkerRecord(min(max(heartbeat.concurrency, 1), _MOST_SLOTS))
        self._streams = WorkStreams(
            f"worker {self.name}", partial(self._call, "Work"), partial(self._stream, WorkResponse)
        )
        self.address = address
        self.joined = self.last_seen = self.last_reply = time.monotonic()
        self.lateness = 0.0
        self.retired = False
        self.replaced: set[str] = set()
        """The incarnations whose name this one took over."""
        self._config = config
        self._count_bytes = count_bytes
        self._channel = open_aio_channel(address, config.access)
        self._channel.get_state(try_to_connect=True)
        self._tasks = 0
        self._closed = False
        self._memory = self._streams.memory
        self._introduction: asyncio.Task[None] | None = None
        self.update(heartbeat)
        self.note_heartbeat()

    @property
    def is_fresh(self) -> bool:
        """Whether it has not missed a heartbeat."""
        return time.monotonic() < self.last_seen + _FRESH

    def record(self, late: bool) -> None:
        self.lateness = _MEMORY * self.lateness + (1 - _MEMORY) * late

    def note_heartbeat(self) -> None:
        """For each one, changed or not: it is also the clock for the connection's chores."""
        self.last_seen = time.monotonic()
        self._streams.trim()
        self._introduce()

    def update(self, heartbeat: HeartbeatRequest) -> None:
        """Every job reads these, and a message's fields are slow to read."""
        self.heartbeat, self.busy, self.stuck = heartbeat, heartbeat.busy, heartbeat.stuck
        self.standing.busy = self.busy
        self.offers = {
            "function": {n: heartbeat.function_versions.get(n, "") for n in heartbeat.functions},
            "model": {n: heartbeat.model_versions.get(n, "") for n in heartbeat.models},
        }
        """Versions by name."""
        self.states_versions = bool(heartbeat.function_versions)
        """Those of release 4b042c9 do not. They take no dicts, integers or typed parameters."""
        self.affine = set(heartbeat.affine_functions)
        if heartbeat.HasField("holdings"):
            self.revise(heartbeat.holdings)

    async def work(
        self,
        request: WorkRequest,
        tensors: Tensors,
        admit: Callable[[Any, int], None],
        running: Callable[[], None] = lambda: None,
    ) -> Batch:
        """Run one task, again over gRPC if shared memory fails. Cancelling reaches the worker."""
        self._tasks += 1
        try:
            if self._memory.met:
                try:
                    with Loan(self) as loan:
                        large = size_of(tensors) >= LEAST_BYTES
                        lent = await loan.lend_in_turn(tensors) if large else tensors
                        return await self._run(request, lent, admit, running)
                except NotSharedError:
                    pass
            return await self._run(request, tensors, admit, running)
        except NotSharedError as error:
            raise as_public(error) from None
        finally:
            self._tasks -= 1

    async def _run(
        self,
        request: WorkRequest,
        tensors: Tensors,
        admit: Callable[[Any, int], None],
        running: Callable[[], None],
    ) -> Batch:
        stream = await self._streams.take()
        try:
            await stream.send(request, tensors)
            while (reply := await stream.receive(admit, idle=True)) and reply.head.running:
                running()
            if reply is None:
                raise UnavailableError(f"worker {self.name} closed the stream")
        except BaseException as error:
            await self._abandon(stream, error)
            raise
        self._streams.give_back(stream)
        self.last_reply = time.monotonic()
        return reply.batch("output")

    def open_hold(self) -> MessageStream[HoldResponse]:
        """What this stream brings goes when it ends, unless the worker is told to keep it."""
        return self._stream(HoldResponse, self._call("Hold"))

    @asynccontextmanager
    async def explaining(self, stream: MessageStream[M]) -> AsyncIterator[MessageStream[M]]:
        """Any trouble in the block ends the stream, and is raised as an error of ours."""
        try:
            yield stream
        except BaseException as error:
            await self._abandon(stream, error)
            raise

    async def fetch(self, request: FetchRequest) -> bytes:
        data = FetchResponse.FromString(
            await self._ask(_WORKER + "Fetch", request.SerializeToString())
        ).data
        self._count_bytes(len(data), "received")
        return data

    async def drop(self, request: DropRequest) -> None:
        response = await self._ask(_WORKER + "Drop", request.SerializeToString())
        self.revise(DropResponse.FromString(response).holdings)

    def revise(self, holdings: Holdings) -> None:
        if self.holdings is None or holdings.revision > self.holdings.revision:
            self.holdings, self.generations = holdings, dict(holdings.generations)

    async def _ask(self, method: str, request: bytes) -> bytes:
        if self._closed:
            raise UnavailableError(f"worker {self.name} has left")
        call: Any = self._channel.unary_unary(method)
        metadata = self._config.access.metadata
        try:
            answer: bytes = await call(request, timeout=_ASK, metadata=metadata)
        except grpc.aio.AioRpcError as error:
            raise explain(error, f"worker {self.name}") from None
        return answer

    async def close(self) -> None:
        """Close once the tasks under way have ended: a silent worker may only be very busy."""
        while self._tasks:
            await asyncio.sleep(0.1)
        self._closed = True
        await self._channel.close()

    def _introduce(self) -> None:
        """Find out whether memory is shared, if that is due."""

        async def introduce(request: bytes) -> None:
            with suppress(BaccError):
                self._memory.conclude(await self._ask(INTRODUCE, request))

        if request := self._memory.request():
            self._introduction = asyncio.create_task(introduce(request))

    def _call(self, method: str, proof: Metadata = ()) -> Any:
        if self._closed:
            raise UnavailableError(f"worker {self.name} has left")
        start: Any = self._channel.stream_stream(_WORKER + method)
        return start(metadata=self._config.access.metadata + proof)

    def _stream(self, kind: type[M], call: Any) -> MessageStream[M]:
        limits = self._config.limits
        return MessageStream(call, Assembler(kind, limits.max_rank), limits, self._count_bytes)

    async def _abandon(self, stream: MessageStream[Any], error: BaseException) -> None:
        """End a call that met trouble, and raise our own error in place of the transport's."""
        if isinstance(error, asyncio.InvalidStateError):  # a write after the end: reading says why
            try:
                await stream.call.read()
            except grpc.aio.AioRpcError as reason:
                error = reason
        stream.call.cancel()
        failed = isinstance(error, grpc.aio.AioRpcError)
        error = explain(error, f"worker {self.name}") if failed else error
        if isinstance(error, NotSharedError):
            self._memory.doubt()
        if failed:
            raise error from None
        if isinstance(error, asyncio.InvalidStateError | DeadlineError):
            raise UnavailableError(f"worker {self.name} is unreachable: {error}") from None
