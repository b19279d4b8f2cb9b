"""A stand-in for a streaming gRPC call, over a Unix socket between peers that share memory.

Most of a small task's cost is gRPC's own. This carries the same headers, frames and status without
it, and has the methods of gRPC's calls, so that the same code runs on both. Closing the socket
cancels the call. The socket is an abstract one, which leaves no file behind.

Each call depends on a keepalive RPC: an idle one between the two, whose pings find out that one has
frozen. When that ends, both sides end the calls that depend on it.
"""

import asyncio
import hashlib
import json
import os
import socket
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import Any

import grpc

from bacc_common.transport.channels import MESSAGE_BYTES, Metadata, header
from bacc_common.transport.shared_memory import proof

Handler = Callable[[None, "LocalCall"], Awaitable[None]]
"""A gRPC handler of a streaming call, which reads its requests from the context."""

KEEPALIVE, DEPENDS_ON = "bacc-keepalive", "bacc-depends-on"
"""The headers that name a keepalive RPC: its own, and that of a call which depends on it."""

_PREFIX = struct.Struct("<?I")
"""What comes before a frame: whether it is the call's status, and its length."""
_CREDENTIALS = struct.Struct("3i")  # process, user and group
_BACKLOG = 128


class LocalCall(asyncio.StreamReaderProtocol):
    """One end of a Unix socket stream, with the gRPC call methods that `MessageStream` uses."""

    def __init__(self) -> None:
        self._reader = asyncio.StreamReader(MESSAGE_BYTES // 8)
        super().__init__(self._reader)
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
            is_status, length = _PREFIX.unpack(await self._reader.readexactly(_PREFIX.size))
            if length > MESSAGE_BYTES:
                raise ConnectionError
            frame = await self._reader.readexactly(length)
        except (asyncio.IncompleteReadError, OSError):
            raise _rpc_error("UNAVAILABLE", "the connection was closed", ()) from None
        if is_status:
            raise _rpc_error(*json.loads(frame))
        return frame

    async def write(self, frame: bytes, *, is_status: bool = False) -> None:
        """Write a frame. If the peer has gone, this does not raise, and the next read says why."""
        if not self.done():
            self._writer.write(_PREFIX.pack(is_status, len(frame)) + frame)
            if self._writer.transport.get_write_buffer_size():
                with suppress(OSError):
                    await self._writer.drain()


async def connect(challenge: proof.Challenge, metadata: Metadata) -> LocalCall | None:
    """Open a local call to the process that set the challenge, or return None if that fails.

    It fails unless that very process takes the call at once.
    """
    with suppress(OSError), socket.socket(socket.AF_UNIX) as attempt:
        attempt.setblocking(False)
        attempt.connect(_name(challenge))
        if _credentials(attempt) == (challenge.address.pid, os.geteuid()):
            _, call = await asyncio.get_running_loop().create_unix_connection(
                LocalCall, sock=socket.socket(fileno=attempt.detach())
            )
            await call.write(json.dumps(metadata).encode())
            return call
    return None


class LocalServer:
    """A Unix socket server, which passes each call that proves shared memory to the `handler`."""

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
        """Wrap the life of a call, and at its end cancel the calls that depend on it."""
        name = header(context, KEEPALIVE)
        try:
            yield
        finally:
            for call in self._calls:
                if name and header(call, DEPENDS_ON) == name:
                    call.task.cancel()


class _Served(LocalCall):
    """The serving end of a local call, which is also the context that its handler gets."""

    def __init__(self, handler: Handler, calls: set["_Served"]) -> None:
        super().__init__()
        self._metadata: Metadata = ()
        self._handler, self._calls = handler, calls

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self.task = asyncio.create_task(self._serve())
        self._calls.add(self)
        self.task.add_done_callback(self._close)

    def connection_lost(self, error: Exception | None) -> None:
        super().connection_lost(error)
        self.task.cancel()

    def invocation_metadata(self) -> Metadata:
        return self._metadata

    async def abort(self, code: grpc.StatusCode, details: str, trailers: Metadata) -> None:
        await self.write(json.dumps([code.name, details, trailers]).encode(), is_status=True)
        while True:  # until the caller closes, as a write that met a closed socket would fail
            await self.read()

    async def _serve(self) -> None:
        _, user = _credentials(self._writer.get_extra_info("socket"))
        with suppress(grpc.aio.AioRpcError):
            if user == os.geteuid() and await self._is_proven():
                await self._handler(None, self)

    async def _is_proven(self) -> bool:
        """Read the caller's headers, and check its proof of shared memory."""
        with suppress(TypeError, ValueError):
            self._metadata = tuple(dict(json.loads(await self.read())).items())
        return proof.is_answer(header(self, proof.HEADER))

    def _close(self, _: object) -> None:
        self._calls.discard(self)
        self._writer.close()


def _rpc_error(status: str, details: str, trailers: Any) -> grpc.aio.AioRpcError:
    metadata = grpc.aio.Metadata(*map(tuple, trailers))
    return grpc.aio.AioRpcError(grpc.StatusCode[status], grpc.aio.Metadata(), metadata, details)


def _name(challenge: proof.Challenge) -> str:
    """Return the name of a challenge's socket.

    Anybody can list such names, so it is a hash that does not give the answer away.
    """
    return "\0bacc-" + hashlib.sha256(challenge.answer.encode()).hexdigest()[:32]


def _credentials(connected: Any) -> tuple[int, int]:
    given = connected.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    pid, user, _ = _CREDENTIALS.unpack(given)
    return pid, user
