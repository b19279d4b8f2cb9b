"""The serving end of streams, which use shared memory with callers that prove they share it."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from functools import partial
from typing import Any, Self

import grpc
from google.protobuf.message import Message

from bacc_common.batch.arrays import Array
from bacc_common.errors import OUT_OF_MEMORY, LimitError, NotSharedError
from bacc_common.service.limits import Limits, Usage
from bacc_common.transport.channels import Metadata, as_details
from bacc_common.transport.operations import wait_for_headers
from bacc_common.transport.shared_memory import proof
from bacc_common.transport.shared_memory.borrowing import for_use
from bacc_common.transport.shared_memory.loans import PROOF, Loan
from bacc_common.transport.shared_memory.segments import LEAST_BYTES, Lent
from bacc_common.transport.stream import ByteCounter, MessageStream
from bacc_common.transport.unix_socket import LocalCall, LocalServer
from bacc_common.wire.frames import Assembler, M, Tensors, size_of
from bacc_common.wire.tensors import Sharing, address_from_message, address_to_message
from bacc_proto.master_pb2 import ComputeRequest
from bacc_proto.memory_pb2 import IntroduceRequest, IntroduceResponse
from bacc_proto.worker_pb2 import WorkRequest


def accept(
    context: Any, kind: type[M], limits: Limits, count_bytes: ByteCounter, *, client: bool = False
) -> MessageStream[M]:
    """Wrap an incoming call as a stream without shared memory. Set `client` if a client calls."""
    assembler = Assembler(kind, limits.max_rank)
    return MessageStream(context, assembler, limits, count_bytes, client=client)


async def abort(context: Any, status: str, message: str, trailers: Metadata) -> None:
    """End an incoming gRPC call with an error. `status` is the name of a gRPC status code."""
    await wait_for_headers(context)
    await context.abort(grpc.StatusCode[status], as_details(message), trailers)


class JobStream(MessageStream[ComputeRequest]):
    """A master's end of a client's `Compute` call. Use it as a context manager around the call."""

    def __init__(self, context: Any, usage: Usage, count_bytes: ByteCounter) -> None:
        assembler = Assembler(ComputeRequest, usage.limits.max_rank, as_floats=True)
        assembler.sharing = Sharing(partial(_borrow_from, context))
        super().__init__(context, assembler, usage.limits, count_bytes, client=True)
        self._usage, self._loan, self._lends = usage, Loan(context.peer()), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._loan.__exit__(*error)

    def prepare_for_results(self, *, interim: bool) -> None:
        """Decide whether large results are sent through shared memory."""
        # The reader of interim results may take longer than a segment waits.
        self._lends = not interim and _is_proven(self.call)

    async def send(self, head: Message, tensors: Tensors) -> None:
        # A master that is stopping may be gone before the client opens a segment.
        if self._lends and size_of(tensors) >= LEAST_BYTES and not self._usage.closed:
            tensors = await self._loan.lend(tensors)
        await super().send(head, tensors)
        self._loan.hand_over()


class TaskServer:
    """A worker's end of its masters' `Work` streams, over gRPC and the Unix socket.

    `serve_task` answers a stream's next task, or returns False if the stream has ended. Large
    tensors stay in shared memory both ways, so that they pass to and from a function's process
    unopened.
    """

    def __init__(
        self,
        serve_task: Callable[[MessageStream[WorkRequest]], Awaitable[bool]],
        usage: Usage,
        count_bytes: ByteCounter,
    ) -> None:
        self._serve_task, self._usage, self._count_bytes = serve_task, usage, count_bytes
        self._local = LocalServer(self._serve_local)

    def listening(self) -> AbstractAsyncContextManager[None]:
        """Listen on the Unix socket for masters on this host, during a `with` block."""
        return self._local.serving()

    async def serve(self, context: Any) -> None:
        """Serve a gRPC call until it ends."""
        with self._local.holding(context):
            await self._serve(context, _is_proven(context))

    async def _serve_local(self, call: LocalCall) -> None:
        try:
            await self._serve(call, shares=True)
        except MemoryError:
            raise LimitError(OUT_OF_MEMORY) from None

    async def _serve(self, call: Any, shares: bool) -> None:
        stream, loan = _TaskStream(call, self._usage, self._count_bytes, shares), Loan(self)
        # What the master lends is left as it is, and what it streams is lent from here.
        stream.assembler.sharing = Sharing((lambda lent: lent) if shares else None, loan.room)
        while True:
            with loan:
                if not await self._serve_task(stream):
                    return


class _TaskStream(MessageStream[WorkRequest]):
    """A stream that copies a reply out of shared memory if the master could not read it there."""

    def __init__(self, call: Any, usage: Usage, count_bytes: ByteCounter, shares: bool) -> None:
        limits = usage.limits
        super().__init__(call, Assembler(WorkRequest, limits.max_rank), limits, count_bytes)
        self._usage, self._shares = usage, shares

    async def send(self, head: Message, tensors: Tensors) -> None:
        if not self._shares or self._usage.closed:  # a worker's segments go with it
            tensors = _borrowed(tensors)
        await super().send(head, tensors)


class MemoryService:
    """The server's side of the handshake that memory.proto describes."""

    async def introduce(self, request: IntroduceRequest, context: Any) -> IntroduceResponse:
        own = proof.challenge_for_peers()
        if own and (answer := proof.answer(address_from_message(request.challenge))):
            return IntroduceResponse(answer=answer, challenge=address_to_message(own.address))
        return IntroduceResponse()


def _is_proven(context: Any) -> bool:
    """Return whether the caller has proved that it can read this process's shared memory."""
    return proof.is_answer(str(dict(context.invocation_metadata() or ()).get(PROOF)).encode())


def _borrow_from(context: Any, lent: Lent) -> Array:
    if not _is_proven(context):
        raise NotSharedError
    return for_use(lent)


def _borrowed(given: Any) -> Any:
    if isinstance(given, dict):
        return {name: _borrowed(member) for name, member in given.items()}
    return for_use(given) if isinstance(given, Lent) else given
