"""A master's calls to one worker, by the fastest way that works."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Any

import grpc

from bacc_common.errors import BaccError, DeadlineError, NotSharedError, UnavailableError, as_public
from bacc_common.service.limits import Limits
from bacc_common.transport.access import Access
from bacc_common.transport.channels import Metadata, explain, open_aio_channel
from bacc_common.transport.shared_memory.segments import LEAST_BYTES
from bacc_common.wire.frames import (
    Assembler,
    M,
    Received,
    Tensors,
    is_one_frame,
    lent_bytes,
    size_of,
    to_frames,
)
from bacc_common.wire.handshake import INTRODUCE
from bacc_common.wire.loans import Loan
from bacc_common.wire.stream import ByteCounter, MessageStream
from bacc_common.wire.tensors import Sharing
from bacc_master.workers.stream_pool import StreamPool
from bacc_proto.worker_pb2 import WorkRequest, WorkResponse

_WORKER = "/bacc.v1.Worker/"
_ASK = 2.0  # seconds

Admit = Callable[[Any, int], None]


class WorkerLink:
    """A master's channel and streams to one worker. `peer` names the worker in error messages."""

    def __init__(
        self, peer: str, address: str, access: Access, limits: Limits, count_bytes: ByteCounter
    ) -> None:
        self._peer, self._access = peer, access
        self._limits, self._count_bytes = limits, count_bytes
        self._channel = open_aio_channel(address, access)
        self._channel.get_state(try_to_connect=True)
        self._pool = StreamPool(
            access.metadata, partial(self._call, "Work"), partial(self._stream, WorkResponse)
        )
        self._handshake: asyncio.Task[None] | None = None
        self._tasks = 0
        self._closed = False

    async def work(
        self, request: WorkRequest, tensors: Tensors, admit: Admit, running: Callable[[], None]
    ) -> Received[WorkResponse]:
        """Run one task and return its reply, retrying over gRPC if shared memory fails.

        Cancelling this cancels the task on the worker.

        It lets go of `tensors` once they are sent, since they may be views of a whole job's input.
        The second try is rebuilt from the message and its segments. Only large tensors that should
        have gone into a segment, and found none, are kept until the reply.
        """
        self._tasks += 1
        try:
            if self._pool.memory.challenge:
                with suppress(NotSharedError), Loan(self) as loan:
                    if large := size_of(tensors) >= LEAST_BYTES:
                        tensors = await loan.lend(tensors)
                    lent = lent_bytes(tensors)
                    replay: Callable[[], Iterable[bytes]] = partial(to_frames, request, tensors)
                    if not large or is_one_frame(tensors):
                        replay = partial(iter, [*replay()])
                    del tensors
                    try:
                        return await self._run(replay(), lent, admit, running)
                    except NotSharedError:
                        self._pool.memory.suspend()
                        tensors = _tensors_in(replay(), loan)
                        del replay
                        raise  # through the loan, which must not count on the worker any more
            frames = to_frames(request, tensors)
            del tensors
            return await self._run(frames, 0, admit, running)
        except NotSharedError as error:
            raise as_public(error) from None
        finally:
            self._tasks -= 1

    async def ask(self, method: str, request: bytes) -> bytes:
        """Make a short unary call."""
        return await self._ask(_WORKER + method, request)

    def open(self, method: str, response: type[M]) -> MessageStream[M]:
        """Start a streaming call. Use it inside `explaining`."""
        return self._stream(response, self._call(method, self._access.metadata))

    @asynccontextmanager
    async def explaining(self, stream: MessageStream[M]) -> AsyncIterator[MessageStream[M]]:
        """Guard the use of a stream: any failure ends the stream and becomes a `BaccError`."""
        with self._failing_if_closed():
            try:
                yield stream
            except BaseException as error:
                await self._abandon(stream, error)
                raise

    def maintain(self) -> None:
        """Close idle streams, and start a handshake if one is due. Call it about once a second."""

        async def shake_hands(request: bytes) -> None:
            with suppress(BaccError):
                self._pool.memory.conclude(await self._ask(INTRODUCE, request))

        self._pool.trim()
        if request := self._pool.memory.request():
            self._handshake = asyncio.create_task(shake_hands(request))

    async def close(self) -> None:
        """Close the link once its tasks have ended, as a silent worker may only be very busy."""
        while self._tasks:
            await asyncio.sleep(0.1)
        self._closed = True
        await self._channel.close()

    async def _run(
        self, frames: Iterable[bytes], lent: int, admit: Admit, running: Callable[[], None]
    ) -> Received[WorkResponse]:
        stream = await self._pool.take()
        try:
            await stream.send_frames(frames, lent)
            while (reply := await stream.receive(admit, idle=True)) and reply.head.running:
                running()
            if reply is None:
                raise UnavailableError(f"{self._peer} closed the stream")
        except BaseException as error:
            await self._abandon(stream, error)
            raise
        self._pool.give_back(stream)
        return reply

    async def _ask(self, path: str, request: bytes) -> bytes:
        self._check_open()
        call: Any = self._channel.unary_unary(path)
        try:
            with self._failing_if_closed():
                answer: bytes = await call(request, timeout=_ASK, metadata=self._access.metadata)
        except grpc.aio.AioRpcError as error:
            raise explain(error, self._peer) from None
        return answer

    def _call(self, method: str, metadata: Metadata) -> Any:
        self._check_open()
        start: Any = self._channel.stream_stream(_WORKER + method)
        return start(metadata=metadata)

    def _check_open(self) -> None:
        if self._closed:
            raise UnavailableError(f"{self._peer} has left")

    @contextmanager
    def _failing_if_closed(self) -> Iterator[None]:
        """Raise `UnavailableError` if closing the channel cuts off a call in the `with` block.

        gRPC cancels such a call. Its caller would end as if it had been cancelled itself, and so
        leave a client without an answer.
        """
        try:
            yield
        except asyncio.CancelledError:
            if (caller := asyncio.current_task()) and not caller.cancelling():
                self._check_open()
            raise

    def _stream(self, kind: type[M], call: Any) -> MessageStream[M]:
        assembler = Assembler(kind, self._limits.max_rank)
        return MessageStream(call, assembler, self._limits.stall_timeout, self._count_bytes)

    async def _abandon(self, stream: MessageStream[Any], error: BaseException) -> None:
        """End a call that has failed, and raise a `BaccError` in place of the transport's error."""
        if isinstance(error, asyncio.InvalidStateError):  # a write after the end: reading says why
            try:
                await stream.call.read()
            except grpc.aio.AioRpcError as reason:
                error = reason
        stream.cancel()
        if isinstance(error, grpc.aio.AioRpcError):
            raise explain(error, self._peer) from None
        if isinstance(error, asyncio.InvalidStateError | DeadlineError):
            raise UnavailableError(f"{self._peer} is unreachable: {error}") from None


def _tensors_in(frames: Iterable[bytes], loan: Loan) -> Tensors:
    """Rebuild the tensors of a task that was sent, reading lent ones back from shared memory."""
    assembler = Assembler(WorkRequest, sharing=Sharing(loan.read_back))
    [message] = filter(None, map(assembler.feed, frames))
    return message.tensors
