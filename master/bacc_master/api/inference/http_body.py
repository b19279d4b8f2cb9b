"""The bodies of HTTP requests and responses, moved in pieces and never left to stall."""

import asyncio
import zlib
from collections.abc import AsyncIterator, Sequence

from aiohttp import HttpVersion11, web

from bacc_common.errors import DeadlineError, InputError
from bacc_common.transport.stream import in_time
from bacc_master.api.inference.calls import Inference

PIECE_BYTES = 2**18
_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


class Body:
    """What a request's body holds once it is unpacked. No more is unpacked than is read."""

    def __init__(self, request: web.Request, inference: Inference) -> None:
        self._request, self._inference = request, inference
        encoding = request.headers.get("Content-Encoding", "identity").lower()
        if encoding not in ("identity", "gzip", "deflate"):
            raise InputError(f"the Content-Encoding is {encoding!r:.40}; use gzip, deflate or none")
        self._unpacker = None if encoding == "identity" else zlib.decompressobj(_GZIP_OR_ZLIB)
        self.length = None if self._unpacker else request.content_length
        """If it is known beforehand."""
        expects = request.headers.get("Expect", "").lower() == "100-continue"
        self._owes_invitation = expects and request.version == HttpVersion11

    async def exactly(self, size: int, what: str) -> AsyncIterator[bytes]:
        left = size
        while left:
            if not (piece := await self.read(min(left, PIECE_BYTES))):
                raise InputError(f"the body ends after {size - left} of the {size} bytes of {what}")
            left -= len(piece)
            yield piece

    async def read(self, most: int) -> bytes:
        """Nothing means the end."""
        if (unpacker := self._unpacker) is None:
            return await self._receive(most)
        while not unpacker.eof:
            await asyncio.sleep(0)  # a little that has arrived can unpack to a lot
            packed = unpacker.unconsumed_tail or await self._receive(PIECE_BYTES)
            try:
                piece = unpacker.decompress(packed, most)
            except zlib.error as error:
                raise InputError(f"the body cannot be unpacked: {error}") from None
            if piece:
                return piece
            if not (packed or unpacker.eof):
                raise InputError("the body cannot be unpacked: it ends too soon")
        if unpacker.unused_data or await self._receive(1):
            raise InputError("the body goes on after its compressed data")
        return b""

    async def _receive(self, most: int) -> bytes:
        if self._owes_invitation and self._request.transport:
            self._owes_invitation = False
            self._request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        try:
            piece = await in_time(self._request.content.read(most), self._inference.limits, "body")
        except web.RequestPayloadError as error:
            raise InputError(f"the body is malformed: {error}") from None
        self._inference.count_bytes(len(piece), "received")
        return piece


async def send(
    request: web.Request,
    headers: dict[str, str],
    pieces: Sequence[bytes | memoryview],
    inference: Inference,
) -> web.StreamResponse:
    response = web.StreamResponse(headers=headers)
    response.content_length = size = sum(map(len, pieces))
    *first, last = [b"".join(pieces)] if size <= PIECE_BYTES else pieces
    try:
        await response.prepare(request)
        for piece in first:
            await in_time(response.write(piece), inference.limits, "body")
            await asyncio.sleep(0)
        await in_time(response.write_eof(bytes(last)), inference.limits, "body")
    except (DeadlineError, ConnectionError):
        if request.transport:  # it is too late for an error's body
            request.transport.abort()
        raise asyncio.CancelledError from None
    inference.count_bytes(size, "sent")
    return response
