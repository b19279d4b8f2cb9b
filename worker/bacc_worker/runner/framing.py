"""Messages over the private pipes between a worker and its own runner.

A message is a value and some arrays. The value is pickled, which is safe only because no other
process can reach those pipes.
"""

import os
import pickle
import struct
from typing import Any

import numpy as np

from bacc_common.transport.shared_memory.segments import Address, Lent
from bacc_worker.runner.lending import Arrays

_HEADER = struct.Struct("<QQ")
"""A message's header: the size of the description that follows, and of the arrays after that."""

_ALIGNMENT = 16
_JOIN_BYTES = 2**14


def buffers(value: bytes, arrays: Arrays) -> list[memoryview]:
    """Serialise a message as a list of buffers to write. `value` is already pickled.

    They are views, so that taking the rest after a partial write copies nothing.
    """
    parts: list[Any] = []
    places, size = dict[str, Any](), 0
    for name, array in arrays.items():
        if isinstance(array, Lent):
            places[name] = array.dtype, array.shape, array.address
            continue
        places[name] = array.dtype, array.shape, size
        padding = bytes(-array.nbytes % _ALIGNMENT)
        parts += np.ascontiguousarray(array), padding
        size += array.nbytes + len(padding)
    description = pickle.dumps((value, places))
    description += bytes(-len(description) % _ALIGNMENT)  # which pickle ignores
    parts.insert(0, _HEADER.pack(len(description), size) + description)
    if size <= _JOIN_BYTES:
        return [memoryview(b"".join(parts))]
    return [
        memoryview(p) if isinstance(p, bytes) else p.reshape(-1).view(np.uint8).data
        for p in parts
        if len(p)
    ]


class MessageReader:
    """Reads the messages from a pipe, whether that blocks or not."""

    def __init__(self, fd: int) -> None:
        self._fd, self._header = fd, memoryview(bytearray(_HEADER.size))
        self._body: memoryview | None = None
        self._unfilled = self._header

    def read(self) -> tuple[Any, Arrays] | None:
        """Read what has come, and return a message's value and arrays once they are complete.

        Raises `EOFError` if the pipe has been closed.
        """
        if self._body is None and self._fill():
            self._body = self._unfilled = np.empty(sum(_HEADER.unpack(self._header)), np.uint8).data
        if self._body is None or not self._fill():
            return None
        body, self._body, self._unfilled = self._body, None, self._header
        described, _ = _HEADER.unpack(self._header)
        value, places = pickle.loads(body[:described])
        return pickle.loads(value), {
            name: Lent(dtype, shape, at)
            if isinstance(at, Address)
            else np.ndarray(shape, dtype, body, described + at)
            for name, (dtype, shape, at) in places.items()
        }

    def _fill(self) -> bool:
        """Read once, and return whether that has completed the header or the body."""
        try:
            count = os.readv(self._fd, [self._unfilled])
        except BlockingIOError:
            return False
        if not count:
            raise EOFError
        self._unfilled = self._unfilled[count:]
        return not self._unfilled
