"""Python values over the private socket between a worker and its own runner.

They are pickled, which is safe only because no other process can reach that socket. Large arrays
follow the pickle as they lie in memory, and are read straight into place.
"""

import pickle
import struct
from collections.abc import Generator
from typing import Any

import numpy as np

_HEADER = struct.Struct("<QI")  # the size of the pickle, and the number of buffers after it
_INLINE_BYTES = 2**14

Reader = Generator[memoryview, None, Any]


def pieces(value: object) -> list[bytes | memoryview]:
    buffers: list[memoryview] = []

    def stays_inline(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        if raw.nbytes > _INLINE_BYTES:
            buffers.append(raw)
        return raw.nbytes <= _INLINE_BYTES

    body = pickle.dumps(value, 5, buffer_callback=stays_inline)
    sizes = struct.pack(f"<{len(buffers)}Q", *map(len, buffers))
    return [_HEADER.pack(len(body), len(buffers)) + sizes + body, *buffers]


def read_value() -> Reader:
    """Yields one place after another that must be filled, and then returns the value."""
    header = bytearray(_HEADER.size)
    yield memoryview(header)
    size, count = _HEADER.unpack(header)
    body = memoryview(bytearray(8 * count + size))
    yield body
    buffers = [np.empty(size, np.uint8).data for size in struct.unpack_from(f"<{count}Q", body)]
    yield from buffers
    return pickle.loads(body[8 * count :], buffers=buffers)
