"""A master's end of a `Compute` call, through shared memory if the client proves that it can."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from google.protobuf.message import Message

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError, NotSharedError
from bacc_common.service.limits import Usage
from bacc_common.transport.shared_memory.borrowing import borrow
from bacc_common.transport.shared_memory.segments import LEAST_BYTES, Lent
from bacc_common.wire.frames import Assembler, Received, Tensors, size_of
from bacc_common.wire.handshake import is_proven
from bacc_common.wire.loans import Loan
from bacc_common.wire.stream import ByteCounter, MessageStream
from bacc_common.wire.tensors import Sharing
from bacc_proto.master_pb2 import ComputeRequest


class JobStream(MessageStream[ComputeRequest]):
    """The stream of one job. Use it as a context manager around the call."""

    def __init__(self, context: Any, usage: Usage, count_bytes: ByteCounter) -> None:
        limits, sharing = usage.limits, Sharing(partial(_borrow_from, context))
        assembler = Assembler(ComputeRequest, limits.max_rank, as_floats=True, sharing=sharing)
        super().__init__(context, assembler, limits.stall_timeout, count_bytes, client=True)
        self._usage, self._loan, self._lends = usage, Loan(context.peer()), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self._loan.__exit__(*error)

    async def receive_only(self, admit: Callable[[Any, int], None]) -> Received[ComputeRequest]:
        """Receive the stream's one request, and its end."""
        if (request := await self.receive(admit)) is None:
            raise InputError("the stream ended before a request came")
        await self.expect_end()
        return request

    def prepare_for_results(self, *, interim: bool) -> None:
        """Decide whether large results are sent through shared memory."""
        # The reader of interim results may take longer than a segment waits.
        self._lends = not interim and is_proven(self.call)

    async def send(self, head: Message, tensors: Tensors) -> None:
        # A master that is stopping may be gone before the client opens a segment.
        if self._lends and size_of(tensors) >= LEAST_BYTES and not self._usage.closed:
            tensors = await self._loan.lend(tensors)
        await super().send(head, tensors)
        self._loan.hand_over()


def _borrow_from(context: Any, lent: Lent) -> Array:
    if not is_proven(context):
        raise NotSharedError
    return borrow(lent)
