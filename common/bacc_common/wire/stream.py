"""Parcels over either end of a `grpc.aio` stream."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from functools import partial
from typing import Any, Generic

import grpc
from google.protobuf.message import Message

from bacc_common.data.arrays import Array
from bacc_common.errors import DeadlineError, InputError
from bacc_common.service.limits import Limits
from bacc_common.wire.frames import Assembler, LazyTensor, M, Received, to_frames

ADMITTED = ("bacc-admitted", "1")
"""The header by which the master invites the chunks of a message that it has not refused."""

ByteCounter = Callable[[int, str], None]
"""Counts bytes as "sent" or "received"."""

_LINGER = 2.0  # seconds


class MessageStream(Generic[M]):
    """A stream of raw frames on which no transfer stalls. `client` says that the peer is one."""

    def __init__(
        self,
        call: Any,
        assembler: Assembler[M],
        limits: Limits,
        count_bytes: ByteCounter,
        *,
        client: bool = False,
    ) -> None:
        self.call = call
        self._assembler = assembler
        self._limits = limits
        self._count_bytes = count_bytes
        self._client = self._owes_header = client

    async def send(self, head: Message, tensors: Mapping[str, Array | LazyTensor]) -> None:
        self._owes_header = False
        # Between master and worker a job's own deadline covers the first frame, at less cost.
        timed = self._client
        for frame in to_frames(head, tensors):
            write = _uncancelled(self.call.write(frame))
            await (self._in_time(write) if timed else write)
            self._count_bytes(len(frame), "sent")
            timed = True

    async def receive(
        self, admit: Callable[[M, int], None] | None = None, *, idle: bool = False
    ) -> Received[M] | None:
        """The next message, or None if the peer has closed. With `idle` it may take any time."""
        frame = await self._read(idle=idle)
        while isinstance(frame, bytes):
            self._count_bytes(len(frame), "received")
            if (message := self._assembler.feed(frame, admit)) is not None:
                return message
            if self._owes_header:
                self._owes_header = False
                await self.call.send_initial_metadata([ADMITTED])
            frame = await self._read()
        return self._assembler.finish() if self._assembler.started else None

    async def skip_refused(self) -> None:
        """Read the chunks of a refused message: a write that meets an error loses its reason."""
        left = self._assembler.announced
        while left > 0 and isinstance(frame := await self._read(), bytes):
            left -= len(frame)

    async def expect_end(self, *, idle: bool = False) -> None:
        if isinstance(await self._read(idle=idle), bytes):
            raise InputError("more data came than the tensors declare")

    def _read(self, *, idle: bool = False) -> Awaitable[Any]:
        read = _uncancelled(self.call.read())
        return read if idle else self._in_time(read)

    async def _in_time(self, transfer: Awaitable[Any]) -> Any:
        seconds = self._limits.stall_timeout
        try:
            async with asyncio.timeout(seconds):
                return await transfer
        except TimeoutError:
            raise DeadlineError(f"the stream stalled for stall_timeout = {seconds:g} s") from None


async def _uncancelled(operation: Coroutine[Any, Any, Any]) -> Any:
    """Let a read or write run on when its caller is cancelled; the end of the call ends it.

    gRPC never frees the message of an operation that is cancelled while it is under way.
    """
    task = asyncio.create_task(operation)
    try:
        return await asyncio.shield(task)
    except grpc.aio.InternalError:  # how a server's write fails when the caller has just cancelled
        raise asyncio.CancelledError from None
    except asyncio.CancelledError:
        # A write on a call that never got to start would wait for ever.
        timer = asyncio.get_running_loop().call_later(_LINGER, task.cancel)
        task.add_done_callback(partial(_forget, timer))
        raise
    finally:
        del task  # it holds its error, whose traceback holds this frame


def _forget(timer: asyncio.TimerHandle, task: asyncio.Task[Any]) -> None:
    timer.cancel()
    if not task.cancelled():
        task.exception()  # nobody is left to care, and asyncio would log it
