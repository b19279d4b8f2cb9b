"""Sending and receiving messages on either end of a `grpc.aio` or Unix socket stream."""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Generic, TypeVar

from google.protobuf.message import Message

from bacc_common.errors import DeadlineError, InputError, LimitError
from bacc_common.transport.operations import uncancelled
from bacc_common.transport.unix_socket import LocalCall
from bacc_common.wire.frames import Assembler, M, Received, Tensors, lent_bytes, to_frames

T = TypeVar("T")

ADMITTED = ("bacc-admitted", "1")
"""The header by which the master invites the chunks of a message that it has not refused."""

ByteCounter = Callable[[int, str], None]
"""A callback that counts some bytes as "sent" or "received"."""


class MessageStream(Generic[M]):
    """A stream of messages with tensors, sent as frames, on which a stalled transfer times out.

    `client` says that the peer is a client.
    """

    def __init__(
        self,
        call: Any,
        assembler: Assembler[M],
        stall_timeout: float,
        count_bytes: ByteCounter,
        *,
        client: bool = False,
    ) -> None:
        self.call = call
        self.assembler = assembler
        self._stall_timeout = stall_timeout
        self._count_bytes = count_bytes
        self._client = self._owes_header = client
        self._guarded: Any = _unguarded if isinstance(call, LocalCall) else uncancelled

    async def send(self, head: Message, tensors: Tensors) -> None:
        await self.send_frames(to_frames(head, tensors), lent_bytes(tensors))

    async def send_frames(self, frames: Iterable[bytes], lent: int) -> None:
        """Send a serialised message, which has `lent` more bytes in shared memory."""
        # Between master and worker a job's own deadline covers the first frame, at less cost.
        timed = self._client
        for frame in frames:
            write = self._guarded_write(self.call.write(frame))
            await (self._in_time(write) if timed else write)
            self._count_bytes(len(frame), "sent")
            timed = True
        if lent:
            self._count_bytes(lent, "sent")

    async def receive(
        self, admit: Callable[[M, int], None] | None = None, *, idle: bool = False
    ) -> Received[M] | None:
        """Receive the next message, or None if the peer has closed.

        With `idle`, the wait for the message to begin has no timeout.
        """
        frame = await self._read(idle=idle)
        while isinstance(frame, bytes):
            self._count_bytes(len(frame), "received")
            if (message := self.assembler.feed(frame, admit)) is not None:
                if self.assembler.borrowed:
                    self._count_bytes(self.assembler.borrowed, "received")
                return message
            if self._owes_header:
                await self._guarded_write(self.call.send_initial_metadata([ADMITTED]))
            frame = await self._read()
        return self.assembler.finish() if self.assembler.started else None

    async def receive_or_skip(self, admit: Callable[[M, int], None]) -> Received[M] | None:
        """Receive the next message, or if `admit` refuses it, discard its chunks and then raise.

        The chunks are read because a sender whose write meets an error loses the reason.
        """
        try:
            return await self.receive(admit, idle=True)
        except LimitError:
            left = self.assembler.announced
            while left > 0 and isinstance(frame := await self._read(), bytes):
                left -= len(frame)
            raise

    async def expect_end(self, *, idle: bool = False) -> None:
        if isinstance(await self._read(idle=idle), bytes):
            raise InputError("more data came than the tensors declare")

    def cancel(self) -> None:
        """End the call, from the side that started it."""
        self.call.cancel()

    def _guarded_write(self, write: Any) -> Any:
        """Shield a write from cancellation. The first one to a client carries the headers."""
        if self._owes_header:
            self._owes_header = False
            return uncancelled(write, headers_of=self.call)
        return self._guarded(write)

    def _read(self, *, idle: bool = False) -> Awaitable[Any]:
        read: Awaitable[Any] = self._guarded(self.call.read())
        return read if idle else self._in_time(read)

    async def _in_time(self, transfer: Awaitable[T]) -> T:
        try:
            async with asyncio.timeout(seconds := self._stall_timeout):
                return await transfer
        except TimeoutError:
            raise DeadlineError(f"the stream stalled for stall_timeout = {seconds:g} s") from None


def _unguarded(operation: Awaitable[Any]) -> Awaitable[Any]:
    return operation
