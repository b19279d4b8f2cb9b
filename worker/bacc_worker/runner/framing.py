"""Messages over the private pipes between a worker and its own runner.

A message is a value and some arrays. The value is pickled, which is safe only because no other
process can reach those pipes.
"""

import pickle
import struct
from typing import Any

import numpy as np

from bacc_common.transport.shared_memory.segments import Address, Lent
from bacc_worker.runner.lending import Arrays

HEADER = struct.Struct("<QQ")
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
    parts.insert(0, HEADER.pack(len(description), size) + description)
    if size <= _JOIN_BYTES:
        return [memoryview(b"".join(parts))]
    return [
        memoryview(p) if isinstance(p, bytes) else p.reshape(-1).view(np.uint8).data
        for p in parts
        if len(p)
    ]


def room_for(size: int) -> Any:
    return bytearray(size) if size <= _JOIN_BYTES else np.empty(size, np.uint8)


def parse(description: bytes, data: Any) -> tuple[Any, Arrays]:
    """Parse a message into its value and its arrays, which are views of `data`."""
    value, places = pickle.loads(description)
    return pickle.loads(value), {
        name: Lent(dtype, shape, at)
        if isinstance(at, Address)
        else np.ndarray(shape, dtype, data, at)
        for name, (dtype, shape, at) in places.items()
    }
