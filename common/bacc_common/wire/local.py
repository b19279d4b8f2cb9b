"""A worker's `Work` stream over a Unix socket, for a master that shares its memory.

Most of a small task's cost is gRPC's own, and this carries the same frames without it. Each frame
follows a header with its kind and length. The first is the proof of shared memory, and closing the
socket cancels the task. The socket is an abstract one, which leaves no file behind.
"""

import asyncio
import hashlib
import os
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from typing import Any

from bacc_common.errors import BaccError, UnavailableError, error_for_status
from bacc_common.sharing import proof
from bacc_common.wire.channels import MAX_MESSAGE_BYTES, as_details

Handler = Callable[["LocalCall"], Awaitable[None]]

_HEADER = struct.Struct("<?I")  # whether the frame is an error, and its length
_CREDENTIALS = struct.Struct("3i")  # process, user and group
_BACKLOG = 128


class LocalCall(asyncio.StreamReaderProtocol):
    """Either end, with the methods of a gRPC call that a `MessageStream` uses."""

    def __init__(self, peer: str) -> None:
        self._reader = asyncio.StreamReader(MAX_MESSAGE_BYTES // 8)
        super().__init__(self._reader)
        self._gone = f"{peer} is unreachable: the connection was closed"
        self._ended = False

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._writer = asyncio.StreamWriter(transport, self, None, asyncio.get_running_loop())

    def eof_received(self) -> bool:
        super().eof_received()
        self._ended = True
        return False

    def done(self) -> bool:
        return self._ended or self._writer.is_closing()

    def cancel(self) -> None:
        self._writer.transport.abort()

    async def read(self) -> bytes:
        """The peer's errors are raised here."""
        try:
            is_error, length = _HEADER.unpack(await self._reader.readexactly(_HEADER.size))
            if length > MAX_MESSAGE_BYTES:
                raise ConnectionError
            frame = await self._reader.readexactly(length)
        except (asyncio.IncompleteReadError, OSError):
            raise UnavailableError(self._gone) from None
        if is_error:
            status, _, message = frame.decode(errors="replace").partition(" ")
            raise error_for_status(status, message)
        return frame

    async def write(self, frame: bytes, *, is_error: bool = False) -> None:
        """If the peer has gone, the next read says why."""
        if not self.done():
            self._writer.write(_HEADER.pack(is_error, len(frame)) + frame)
            if self._writer.transport.get_write_buffer_size():
                with suppress(OSError):
                    await self._writer.drain()


async def connect(peer: str, challenge: proof.Challenge) -> LocalCall | None:
    """None unless the very process that has set the challenge takes the call at once."""
    with suppress(OSError), socket.socket(socket.AF_UNIX) as attempt:
        attempt.setblocking(False)
        attempt.connect(_name(challenge))
        if _credentials(attempt) == (challenge.address.pid, os.geteuid()):
            attempt.send(_HEADER.pack(False, len(challenge.answer)) + challenge.answer.encode())
            _, call = await asyncio.get_running_loop().create_unix_connection(
                lambda: LocalCall(peer), sock=socket.socket(fileno=attempt.detach())
            )
            return call
    return None


@asynccontextmanager
async def serving(handler: Handler) -> AsyncIterator[None]:
    """Where there is no such socket, callers stay with gRPC."""
    server, tasks = None, set[asyncio.Task[None]]()
    if own := proof.challenge_for_peers():
        with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
            listener.bind(_name(own))
            server = await asyncio.get_running_loop().create_unix_server(
                lambda: _Served(handler, tasks),
                sock=socket.socket(fileno=listener.detach()),
                backlog=_BACKLOG,
            )
    try:
        yield
    finally:
        if server:
            server.close()
        for task in tasks:
            task.cancel()


class _Served(LocalCall):
    def __init__(self, handler: Handler, tasks: set[asyncio.Task[None]]) -> None:
        super().__init__("the master")
        self._handler, self._tasks = handler, tasks

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._serving = asyncio.create_task(self._serve())
        self._tasks.add(self._serving)
        self._serving.add_done_callback(self._close)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self._serving.cancel()

    async def _serve(self) -> None:
        try:
            _, user = _credentials(self._writer.get_extra_info("socket"))
            if user == os.geteuid() and proof.is_answer(await self.read()):
                await self._handler(self)
        except BaccError as error:
            await self.write(f"{error.status} {as_details(str(error))}".encode(), is_error=True)
            with suppress(BaccError):  # a write that met a closed socket would lose the reason
                while True:
                    await self.read()

    def _close(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self._writer.close()


def _name(challenge: proof.Challenge) -> str:
    """Anybody can list such names, so it must not give the answer away."""
    return "\0bacc-" + hashlib.sha256(challenge.answer.encode()).hexdigest()[:32]


def _credentials(connected: Any) -> tuple[int, int]:
    given = connected.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, user, _ = _CREDENTIALS.unpack(given)
    return pid, user
