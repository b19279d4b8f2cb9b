"""Reading the body of an HTTP request, decompressed a piece at a time."""

import asyncio
import zlib

from bacc_common.errors import InputError
from bacc_common.wire.stream import ByteCounter
from bacc_master.api.inference.http_connection import PIECE_BYTES, HttpRequest

_GZIP_OR_ZLIB = zlib.MAX_WBITS | 32


class Body:
    """A reader of a request's body, which decompresses no more than is read."""

    def __init__(self, request: HttpRequest, count_bytes: ByteCounter) -> None:
        self._request, self._count_bytes = request, count_bytes
        encoding = request.headers.get(b"content-encoding", b"identity").lower()
        if encoding not in (b"identity", b"gzip", b"deflate"):
            given = encoding.decode(errors="replace")
            raise InputError(f"the Content-Encoding is {given!r:.40}; use gzip, deflate or none")
        self._unpacker = None if encoding == b"identity" else zlib.decompressobj(_GZIP_OR_ZLIB)
        length = request.headers.get(b"content-length")
        self.length = int(length[-20:]) if length and not self._unpacker else None
        """The body's size in bytes, if that is known beforehand."""

    async def exactly(self, size: int, what: str) -> bytearray:
        """Read exactly `size` bytes. `what` names them in the error if the body ends too soon."""
        data = bytearray()
        while (left := size - len(data)) > 0:
            if not (piece := await self.read(min(left, PIECE_BYTES))):
                raise InputError(f"the body ends after {size - left} of the {size} bytes of {what}")
            data += piece
        return data

    async def read(self, most: int) -> bytes:
        """Read up to `most` bytes. The result is empty at the end of the body."""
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
        if piece := await self._request.read(most):
            self._count_bytes(len(piece), "received")
        return piece
