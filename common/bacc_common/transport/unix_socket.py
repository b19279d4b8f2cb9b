"""A worker's `Work` stream over a Unix socket, for a master that shares its memory.

Most of a small task's cost is gRPC's own, and this carries the same frames without it. Each frame
follows a header with its kind and length. The first is the proof of shared memory, and closing the
socket cancels the task. The socket is an abstract one, which leaves no file behind.

The second frame names a lifeline: an idle RPC between the two, whose pings find out that one has
frozen. When it ends, both sides end the local calls that belong to it.
"""

import asyncio
import hashlib
import os
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

from bacc_common.errors import BaccError, UnavailableError, code_of, error_for_status
from bacc_common.service.limits import MESSAGE_BYTES
from bacc_common.transport.channels import as_details
from bacc_common.transport.shared_memory import proof

Handler = Callable[["LocalCall"], Awaitable[None]]

LIFELINE = "bacc-lifeline"
"""The header that gives an RPC its name as a lifeline."""

_HEADER = struct.Struct("<BI")
"""A frame's header: an error code or 0 for data, and the length."""
_CREDENTIALS = struct.Struct("3i")  # process, user and group
_BACKLOG = 128


class LocalCall(asyncio.StreamReaderProtocol):
    """One end of a Unix socket stream, with the gRPC call methods that `MessageStream` uses."""

    def __init__(self, peer: str) -> None:
        self._reader = asyncio.StreamReader(MESSAGE_BYTES // 8)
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
        """Read the next frame, or raise the error that the peer has sent."""
        try:
            code, length = _HEADER.unpack(await self._reader.readexactly(_HEADER.size))
            if length > MESSAGE_BYTES:
                raise ConnectionError
            frame = await self._reader.readexactly(length)
        except (asyncio.IncompleteReadError, OSError):
            raise UnavailableError(self._gone) from None
        if code:
            status, _, message = frame.decode(errors="replace").partition(" ")
            raise error_for_status(status, message, code)
        return frame

    async def write(self, frame: bytes, *, code: int = 0) -> None:
        """Write a frame. If the peer has gone, this does not raise, and the next read says why."""
        if not self.done():
            self._writer.write(_HEADER.pack(code, len(frame)) + frame)
            if self._writer.transport.get_write_buffer_size():
                with suppress(OSError):
                    await self._writer.drain()


async def connect(peer: str, challenge: proof.Challenge, lifeline: str) -> LocalCall | None:
    """Open a local call to the process that set the challenge, or return None if that fails.

    It fails unless that very process takes the call at once.
    """
    with suppress(OSError), socket.socket(socket.AF_UNIX) as attempt:
        attempt.setblocking(False)
        attempt.connect(_name(challenge))
        if _credentials(attempt) == (challenge.address.pid, os.geteuid()):
            frames = challenge.answer.encode(), lifeline.encode()
            attempt.send(b"".join(_HEADER.pack(0, len(frame)) + frame for frame in frames))
            _, call = await asyncio.get_running_loop().create_unix_connection(
                lambda: LocalCall(peer), sock=socket.socket(fileno=attempt.detach())
            )
            return call
    return None


class LocalServer:
    """A worker's Unix socket server, which passes each proven call to the `handler`."""

    def __init__(self, handler: Handler) -> None:
        self._handler = handler
        self._calls: set[_Served] = set()

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        """Listen on the socket during a `with` block. If that is impossible, callers use gRPC."""
        server = None
        if own := proof.challenge_for_peers():
            with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
                listener.bind(_name(own))
                server = await asyncio.get_running_loop().create_unix_server(
                    lambda: _Served(self._handler, self._calls),
                    sock=socket.socket(fileno=listener.detach()),
                    backlog=_BACKLOG,
                )
        try:
            yield
        finally:
            if server:
                server.close()
            for call in self._calls:
                call.task.cancel()

    @contextmanager
    def holding(self, context: Any) -> Iterator[None]:
        """Wrap the life of an RPC, and if it is a lifeline, end its local calls when it ends."""
        name = dict(context.invocation_metadata() or ()).get(LIFELINE)
        try:
            yield
        finally:
            for call in self._calls:
                if name and call.lifeline == name:
                    call.task.cancel()


class _Served(LocalCall):
    """The worker's end of a local call, which checks the master's proof and then serves it."""

    def __init__(self, handler: Handler, calls: set["_Served"]) -> None:
        super().__init__("the master")
        self.lifeline = ""
        self._handler, self._calls = handler, calls

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.task = asyncio.create_task(self._serve())
        self._calls.add(self)
        self.task.add_done_callback(self._close)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self.task.cancel()

    async def _serve(self) -> None:
        try:
            _, user = _credentials(self._writer.get_extra_info("socket"))
            if user == os.geteuid() and proof.is_answer(await self.read()):
                self.lifeline = (await self.read()).decode(errors="replace")
                await self._handler(self)
        except BaccError as error:
            report = f"{error.status} {as_details(str(error))}"
            await self.write(report.encode(), code=code_of(error))
            with suppress(BaccError):  # a write that met a closed socket would lose the reason
                while True:
                    await self.read()

    def _close(self, _: object) -> None:
        self._calls.discard(self)
        self._writer.close()


def _name(challenge: proof.Challenge) -> str:
    """Return the name of a challenge's socket.

    Anybody can list such names, so it is a hash that does not give the answer away.
    """
    return "\0bacc-" + hashlib.sha256(challenge.answer.encode()).hexdigest()[:32]


def _credentials(connected: Any) -> tuple[int, int]:
    given = connected.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, user, _ = _CREDENTIALS.unpack(given)
    return pid, user
