"""The master's connection to one worker."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

import grpc

from bacc_common.data.batch import Batch
from bacc_common.errors import BaccError, DeadlineError, UnavailableError
from bacc_common.job.auto.workers import WorkerRecord
from bacc_common.service.server import ServerConfig
from bacc_common.sharing.borrowing import NOT_SHARED, borrow
from bacc_common.sharing.segments import LEAST_BYTES
from bacc_common.wire.channels import explain, open_aio_channel
from bacc_common.wire.frames import Assembler, M, Tensors, size_of
from bacc_common.wire.loans import INTRODUCE, Acquaintance, Loan
from bacc_common.wire.stream import ByteCounter, MessageStream
from bacc_common.wire.tensors import Sharing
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
_IDLE_STREAMS = 16
_MOST_SLOTS = 256
_FRESH = 1.5  # seconds
_ASK = 2.0  # seconds
_MEMORY = 0.8  # of the record so far, at each job


class Connection:
    """A registered worker, with a pool of open streams: starting one costs as much as a task."""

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
        self.update(heartbeat)
        self.address = address
        self.joined = self.last_seen = time.monotonic()
        self.lateness = 0.0
        self.retired = False
        self.replaced: set[str] = set()
        """The incarnations whose name this one took over."""
        self._config = config
        self._count_bytes = count_bytes
        self._channel = open_aio_channel(address, config.access)
        self._channel.get_state(try_to_connect=True)
        self._work: Any = self._channel.stream_stream("/bacc.v1.Worker/Work")
        self._hold: Any = self._channel.stream_stream("/bacc.v1.Worker/Hold")
        self._idle: list[MessageStream[WorkResponse]] = []
        self._tasks = 0
        self._closed = False
        self._memory = Acquaintance()
        self._introduction: asyncio.Task[None] | None = None
        self._introduce()

    @property
    def is_fresh(self) -> bool:
        """Whether it has not missed a heartbeat."""
        return time.monotonic() < self.last_seen + _FRESH

    def record(self, late: bool) -> None:
        self.lateness = _MEMORY * self.lateness + (1 - _MEMORY) * late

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
        """Workers of release 0.1 do not. They take no dicts, integers or typed parameters."""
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
        """Run one task. Cancelling this cancels it on the worker too."""
        if size_of(tensors) < LEAST_BYTES or not self._introduce():
            return await self._run(request, tensors, admit, running)
        with Loan(self) as loan:
            return await self._run(request, await loan.lend_in_turn(tensors), admit, running)

    async def _run(
        self,
        request: WorkRequest,
        tensors: Tensors,
        admit: Callable[[Any, int], None],
        running: Callable[[], None],
    ) -> Batch:
        proof = self._memory.metadata
        stream = self._idle_stream() or self._open(self._work, WorkResponse, proof)
        self._tasks += 1
        try:
            await stream.send(request, tensors)
            while (reply := await stream.receive(admit, idle=True)) and reply.head.running:
                running()
            if reply is None:
                raise UnavailableError(f"worker {self.name} closed the stream")
        except BaseException as error:
            await self._abandon(stream, error)
            raise
        finally:
            self._tasks -= 1
        if len(self._idle) < _IDLE_STREAMS and proof == self._memory.metadata:
            self._idle.append(stream)
        else:
            stream.call.cancel()
        return reply.batch("output")

    def open_hold(self) -> MessageStream[HoldResponse]:
        """What this stream brings goes when it ends, unless the worker is told to keep it."""
        return self._open(self._hold, HoldResponse)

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

    def _introduce(self) -> bool:
        """Whether memory is shared. If that is still to be found out, later tasks will know."""

        async def introduce(request: bytes) -> None:
            with suppress(BaccError):
                self._memory.conclude(await self._ask(INTRODUCE, request))
                self._drop_idle_streams()

        if request := self._memory.request():
            self._introduction = asyncio.create_task(introduce(request))
        return bool(self._memory.metadata)

    def _drop_idle_streams(self) -> None:
        """Whether a stream may share memory is settled when it is opened."""
        while self._idle:
            self._idle.pop().call.cancel()

    def _idle_stream(self) -> MessageStream[WorkResponse] | None:
        while self._idle:
            if not (stream := self._idle.pop()).call.done():
                return stream
        return None

    def _open(
        self, method: Any, kind: type[M], proof: tuple[tuple[str, str], ...] = ()
    ) -> MessageStream[M]:
        if self._closed:
            raise UnavailableError(f"worker {self.name} has left")
        call = method(metadata=self._config.access.metadata + proof)
        assembler = Assembler(kind, self._config.limits.max_rank)
        assembler.sharing = Sharing(borrow if proof else None)
        return MessageStream(
            call,
            assembler,
            self._config.limits,
            self._count_bytes,
        )

    async def _abandon(self, stream: MessageStream[Any], error: BaseException) -> None:
        """End a call that met trouble, and raise our own error in place of the transport's."""
        if isinstance(error, asyncio.InvalidStateError):  # a write after the end: reading says why
            try:
                await stream.call.read()
            except grpc.aio.AioRpcError as reason:
                error = reason
        stream.call.cancel()
        if (
            error.details() if isinstance(error, grpc.aio.AioRpcError) else str(error)
        ) == NOT_SHARED:
            self._memory.doubt()
            self._drop_idle_streams()
        if isinstance(error, grpc.aio.AioRpcError):
            raise explain(error, f"worker {self.name}") from None
        if isinstance(error, asyncio.InvalidStateError | DeadlineError):
            raise UnavailableError(f"worker {self.name} is unreachable: {error}") from None
