"""A worker's end of its masters' `Work` streams, over gRPC and the Unix socket."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from google.protobuf.message import Message

from bacc_common.service.inbound import reporting_errors
from bacc_common.service.limits import Usage
from bacc_common.transport.shared_memory.borrowing import borrow
from bacc_common.transport.shared_memory.segments import Lent
from bacc_common.transport.unix_socket import LocalServer
from bacc_common.wire.frames import Assembler, Tensors
from bacc_common.wire.handshake import is_proven
from bacc_common.wire.loans import Loan
from bacc_common.wire.stream import ByteCounter, MessageStream
from bacc_common.wire.tensors import Sharing
from bacc_proto.worker_pb2 import WorkRequest


class TaskServer:
    """Serves `Work` streams, one task after another.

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
        self._local = LocalServer(reporting_errors(self.serve, "the master"))

    def listening(self) -> AbstractAsyncContextManager[None]:
        """Listen on the Unix socket for masters on this host, during a `with` block."""
        return self._local.serving()

    async def serve(self, context: Any) -> None:
        """Serve a call until it ends."""
        loan = Loan(self)
        stream = _TaskStream(context, self._usage, self._count_bytes, loan)
        with self._local.holding(context):
            while True:
                with loan:
                    if not await self._serve_task(stream):
                        return


class _TaskStream(MessageStream[WorkRequest]):
    """A stream that copies a reply out of shared memory if the master could not read it there."""

    def __init__(self, context: Any, usage: Usage, count_bytes: ByteCounter, loan: Loan) -> None:
        self._usage, self._shares = usage, is_proven(context)
        # What the master lends is left as it is, and what it streams is lent from here.
        sharing = Sharing((lambda lent: lent) if self._shares else None, loan.room)
        assembler = Assembler(WorkRequest, usage.limits.max_rank, sharing=sharing)
        super().__init__(context, assembler, usage.limits.stall_timeout, count_bytes)

    async def send(self, head: Message, tensors: Tensors) -> None:
        if not self._shares or self._usage.closed:  # a worker's segments go with it
            tensors = _borrowed(tensors)
        await super().send(head, tensors)


def _borrowed(given: Any) -> Any:
    if isinstance(given, dict):
        return {name: _borrowed(member) for name, member in given.items()}
    return borrow(given) if isinstance(given, Lent) else given
