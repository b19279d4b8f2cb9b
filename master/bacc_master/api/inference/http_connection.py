"""A minimal HTTP/1.1 server connection, which answers its requests one after another.

httptools does the parsing. A web framework around it would cost too much for a small request, as
docs/reference/architecture.md shows.
"""

import asyncio
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from email.utils import formatdate
from functools import lru_cache
from http import HTTPStatus
from typing import Any

import httptools

from bacc_common.errors import InputError
from bacc_common.service.limits import Limits
from bacc_master.api.inference.adaptive_lifo import AdaptiveLifo
from bacc_master.timeouts import within

PIECE_BYTES = 2**18
Pieces = list[bytes | memoryview]

_IDLE = 75.0  # seconds: longer than load balancers keep a connection, or they would meet a reset
_LINGER = 10.0  # seconds in which a client may end an upload that has been refused
_MAX_HEAD_BYTES = 2**16
_MAX_URL_BYTES = 2**13
_MOST_BUFFERED = 2 * PIECE_BYTES
_MOST_PIPELINED = 16
_FRAMING = b"content-length", b"transfer-encoding"


class HttpRequest:
    """A request whose head has come. Its body may still be arriving."""

    __slots__ = (
        "_connection", "arrived", "chunks", "flaw", "headers", "is_answered", "is_complete",
        "keeps_alive", "method", "url", "version",
    )  # fmt: skip

    def __init__(self, connection: "HttpConnection") -> None:
        self._connection = connection
        self.method = self.url = b""
        self.version, self.arrived = "1.1", time.monotonic()
        self.headers: dict[bytes, bytes] = {}
        """The headers' values, by their names in lower case."""
        self.chunks: list[bytes] = []
        self.flaw = ""
        """Why the request is not valid HTTP, or "" if it is valid."""
        self.is_complete = self.is_answered = self.keeps_alive = False

    async def read(self, most: int) -> bytes:
        """Read up to `most` bytes of the body. The result is empty at its end."""
        while not self.chunks:
            if self.flaw:
                raise InputError(self.flaw)
            if self.is_complete:
                return b""
            await self._connection.wait_for_body(self)
        data = b"".join(self.chunks)
        self.chunks = [data[most:]] if len(data) > most else []
        self._connection.consumed(min(len(data), most))
        return data[:most]

    def respond(self, status: int, headers: bytes, body: Pieces) -> Awaitable[int]:
        """Send the response, and return the size of its body. Each header line ends in CRLF."""
        return self._connection.respond(self, status, headers, body)


Handler = Callable[[HttpRequest], Awaitable[None]]
"""What responds to a request. It is cancelled if the client hangs up."""


class HttpConnection(asyncio.Protocol):
    """One client's connection, which passes its requests to the `handler` one at a time.

    While it is open, it is among the `connections`. The `on_` methods are the parser's callbacks.
    """

    def __init__(
        self,
        handler: Handler,
        limits: Limits,
        queue: AdaptiveLifo,
        connections: set["HttpConnection"],
    ) -> None:
        self._handler, self._limits, self._connections = handler, limits, connections
        self._queue, self._loop = queue, asyncio.get_running_loop()
        self._parser: Any = httptools.HttpRequestParser(self)
        self._requests: deque[HttpRequest] = deque()
        """The requests that wait for the handler."""
        self._is_serving = False
        self._arriving: HttpRequest | None = None
        """The request whose body is being parsed."""
        self._url, self._headers = b"", dict[bytes, bytes]()
        self._buffered = self._head_bytes = 0
        self._may_read = self._may_write = True
        self._idle_since = time.monotonic()
        self._wakeup: asyncio.Future[None] | None = None

    def connection_made(self, transport: Any) -> None:
        self.transport: asyncio.Transport = transport
        self._connections.add(self)
        self._timer = self._loop.call_later(_IDLE, self._close_if_idle)
        self._task = self._loop.create_task(self._serve())

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.discard(self)
        self._timer.cancel()
        self._task.cancel()
        del self._task  # whose error would keep the request's data, in a cycle
        self._parser = self._arriving = None
        self._requests.clear()

    def data_received(self, data: bytes) -> None:
        if self._parser is None:  # no further request will be served
            return
        self._head_bytes += len(data)
        while flaw := self._parse(data):
            if isinstance(flaw, str):
                self._refuse(flaw)
                break
            data = flaw
        if self._buffered > _MOST_BUFFERED or len(self._requests) > _MOST_PIPELINED:
            self._set_reading(False)
        if not self._is_serving and len(self._requests) == 1 and self._requests[0].is_complete:
            self._queue.add(self._requests[0].arrived, self._wake)
        else:
            self._wake()

    def pause_writing(self) -> None:
        self._may_write = False

    def resume_writing(self) -> None:
        self._may_write = True
        self._wake()

    def on_url(self, part: bytes) -> None:
        self._url += part

    def on_header(self, name: bytes, value: bytes) -> None:
        self._headers.setdefault(name.lower(), value.rstrip())

    def on_headers_complete(self) -> None:
        if self._arriving is None:  # or these are the stand-ins of `_decline_upgrade`
            self._arriving = request = HttpRequest(self)
            request.url, request.headers = self._url, self._headers
            request.method = self._parser.get_method()
            request.version = self._parser.get_http_version()
            request.keeps_alive = self._parser.should_keep_alive()
            if len(self._url) > _MAX_URL_BYTES:
                request.flaw = f"the URL has over {_MAX_URL_BYTES} bytes"
            self._requests.append(request)
        self._url, self._headers, self._head_bytes = b"", {}, 0

    def on_body(self, chunk: bytes) -> None:
        assert self._arriving is not None
        self._arriving.chunks.append(chunk)
        self._buffered += len(chunk)
        self._head_bytes = 0

    def on_message_complete(self) -> None:
        if self._arriving and not self._parser.should_upgrade():
            self._arriving.is_complete, self._arriving = True, None
            self._headers.clear()  # of any trailers

    def consumed(self, size: int) -> None:
        """Note that `size` bytes have left the buffer, and resume reading if it has room."""
        self._buffered -= size
        if not self._may_read and self._buffered < PIECE_BYTES:
            self._set_reading(len(self._requests) <= _MOST_PIPELINED)

    async def wait_for_body(self, request: HttpRequest) -> None:
        """Wait for more of the body, sending "100 Continue" first if the client expects that."""
        asks = request.headers.pop(b"expect", b"").lower() == b"100-continue"
        if asks and request.version == "1.1":
            self.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        left = request.arrived + self._limits.job_timeout - time.monotonic()
        stall = self._limits.stall_timeout
        self._set_reading(True)
        late = "the input took longer than job_timeout to arrive"
        stalled = f"the body stalled for stall_timeout = {stall:g} s"
        await within(min(left, stall), self._next_event(), late if left < stall else stalled)

    async def respond(self, request: HttpRequest, status: int, headers: bytes, body: Pieces) -> int:
        """Write a response in pieces. A client that stops reading loses its connection."""
        size, request.is_answered = sum(map(len, body)), True
        request.keeps_alive &= request.is_complete  # the rest of the body may never come
        if not request.keeps_alive:
            headers += b"Connection: close\r\n"
        elif request.version == "1.0":
            headers += b"Connection: keep-alive\r\n"
        first_lines = _first_lines(status, int(time.time()))
        head = b"%b%bContent-Length: %d\r\n\r\n" % (first_lines, headers, size)
        pieces: Sequence[bytes | memoryview] = (
            [head] if request.method == b"HEAD" else [head, *body]
        )
        for piece in [b"".join(pieces)] if size <= PIECE_BYTES else pieces:
            if self.transport.is_closing():
                raise asyncio.CancelledError
            self.transport.write(piece)
            if size > PIECE_BYTES or not self._may_write:
                await self._drain()
        return size

    async def _serve(self) -> None:
        try:
            while True:
                while not self._requests:
                    await self._next_event()
                request, self._is_serving = self._requests.popleft(), True
                await self._handler(request)
                if not request.keeps_alive:
                    break
                self.consumed(sum(map(len, request.chunks)))
                self._is_serving, self._idle_since = False, time.monotonic()
                del request
                if self._requests:  # a client that pipelines must not keep the others waiting
                    await asyncio.sleep(0)
            await self._linger(request)
        finally:
            self.transport.abort()

    async def _linger(self, request: HttpRequest) -> None:
        """Close the connection gradually, as data arriving after a close destroys the response."""
        self._parser = None
        self._set_reading(True)
        if request.is_complete and not self._requests:
            self.transport.close()
            await asyncio.sleep(self._limits.stall_timeout)  # for a slow reader
        elif self.transport.can_write_eof():
            self.transport.write_eof()
        await asyncio.sleep(_LINGER)

    async def _drain(self) -> None:
        await asyncio.sleep(0)
        try:
            async with asyncio.timeout(self._limits.stall_timeout):
                while not self._may_write:
                    await self._next_event()
        except TimeoutError:
            raise asyncio.CancelledError from None  # it is too late for an error's body

    def _parse(self, data: bytes) -> bytes | str:
        """Feed data to the parser, and return why it is invalid (str) or what is left (bytes)."""
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            return self._decline_upgrade() + data[upgrade.args[0] :]
        except httptools.HttpParserError:  # whose text may quote a token
            return "the request is not valid HTTP/1.1"
        if self._head_bytes > _MAX_HEAD_BYTES:
            return f"the request's headers have over {_MAX_HEAD_BYTES} bytes"
        return b""

    def _decline_upgrade(self) -> bytes:
        """Stay on HTTP/1.1 after an offer of HTTP/2, at which the parser stops before the body.

        Returns a stand-in for the request's head, which makes a new parser read that body.
        """
        assert self._arriving is not None
        self._parser, headers = httptools.HttpRequestParser(self), self._arriving.headers
        lines = [b"%b: %b\r\n" % (name, headers[name]) for name in _FRAMING if name in headers]
        return b"".join([b"POST / HTTP/1.1\r\n", *lines, b"\r\n"])

    def _refuse(self, flaw: str) -> None:
        """Have the handler answer what could not be parsed, after the requests before it."""
        if self._arriving is None:
            self._requests.append(request := HttpRequest(self))
        else:
            request = self._arriving
        request.flaw, self._parser = flaw, None

    def _next_event(self) -> asyncio.Future[None]:
        self._wakeup = self._loop.create_future()
        return self._wakeup

    def _wake(self) -> None:
        if self._wakeup and not self._wakeup.done():
            self._wakeup.set_result(None)

    def _set_reading(self, may_read: bool) -> None:
        if may_read != self._may_read and not self.transport.is_closing():
            self._may_read = may_read
            self.transport.resume_reading() if may_read else self.transport.pause_reading()

    def _close_if_idle(self) -> None:
        left = _IDLE if self._is_serving else self._idle_since + _IDLE - time.monotonic()
        if left > 0:
            self._timer = self._loop.call_later(left, self._close_if_idle)
        else:
            self.transport.abort()


@lru_cache(maxsize=16)
def _first_lines(status: int, second: int) -> bytes:
    date = formatdate(second, usegmt=True)
    return f"HTTP/1.1 {status} {HTTPStatus(status).phrase}\r\nDate: {date}\r\n".encode()
