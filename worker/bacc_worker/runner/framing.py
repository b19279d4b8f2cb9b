"""Messages over the private pipes between a worker and its own runner.

A message is a value and some arrays. The value is pickled, which is safe only because no other
process can reach those pipes. Task after task has the same value and shapes, and with cold caches
every step counts, so those are serialised and parsed once.
"""

import math
import pickle
import struct
from functools import lru_cache
from typing import Any

import numpy as np

from bacc_common.transport.shared_memory.segments import Address, Lent
from bacc_worker.runner.lending import Arrays

HEADER = struct.Struct("<QQ")
"""A message's header: the size of the description that follows, and of the arrays after that."""

_ALIGNMENT = 16
_JOIN_BYTES = 2**14
_CACHED_BYTES = 2**20  # a larger value is a pickled model, which is sent once

Form = tuple[str, np.dtype[Any], tuple[int, ...], Address | None]


def buffers(value: bytes, arrays: Arrays) -> list[memoryview]:
    """Serialise a message as a list of buffers to write. `value` is already pickled.

    They are views, so that taking the rest after a partial write copies nothing.
    """
    forms = [
        (n, a.dtype, a.shape, a.address if isinstance(a, Lent) else None) for n, a in arrays.items()
    ]
    layout = _layout if len(value) <= _CACHED_BYTES else _layout.__wrapped__
    start, paddings, size = layout(value, *forms)
    parts: list[Any] = [start]
    for array, padding in zip(arrays.values(), paddings, strict=True):
        if not isinstance(array, Lent):
            parts += np.ascontiguousarray(array), padding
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
    """Parse a message into its value and its arrays.

    The arrays are views of `data`. The value is cached, so it may be the same object as in an
    earlier message.
    """
    described = _described if len(description) <= _CACHED_BYTES else _described.__wrapped__
    value, places = described(description)
    return value, {
        name: Lent(dtype, shape, at)
        if isinstance(at, Address)
        else np.ndarray(shape, dtype, data, at)
        for name, dtype, shape, at in places
    }


@lru_cache(maxsize=64)
def _layout(value: bytes, *forms: Form) -> tuple[bytes, list[bytes], int]:
    places, paddings, size = [], [], 0
    for name, dtype, shape, address in forms:
        places.append((name, dtype if dtype.names else dtype.str, shape, address or size))
        size += 0 if address else dtype.itemsize * math.prod(shape)
        paddings.append(bytes(-size % _ALIGNMENT))
        size += len(paddings[-1])
    description = pickle.dumps((value, places))
    return HEADER.pack(len(description), size) + description, paddings, size


@lru_cache(maxsize=64)
def _described(description: bytes) -> tuple[Any, list[tuple[str, np.dtype[Any], Any, Any]]]:
    value, places = pickle.loads(description)
    return pickle.loads(value), [(n, np.dtype(kind), shape, at) for n, kind, shape, at in places]
