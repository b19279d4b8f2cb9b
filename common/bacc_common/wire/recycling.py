"""Recycling the memory of large tensors from one job to the next.

The heap does not keep blocks of this size, and the kernel takes as long to clear fresh pages as we
take to fill them.
"""

import math
import os
import threading
import weakref
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.transport.shared_memory.segments import IDLE

LEAST_BYTES = 2**25
_MOST_BYTES = 2**28  # of all blocks together

_recent: dict[object, tuple[Array, weakref.ref[Array]]] = {}
"""The recent blocks, each with the array it was handed out as. Whoever pops a block owns it."""
os.register_at_fork(after_in_child=_recent.clear)  # a child has none of the timers


def empty(shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    """Allocate an array as `np.empty` does, from recycled memory if it is large.

    A small array still owns its data. This may be called from any thread.
    """
    size = math.prod(shape) * dtype.itemsize
    if size < LEAST_BYTES:
        return np.empty(shape, dtype)
    return empty_bytes(size).view(dtype).reshape(shape)


def empty_bytes(size: int) -> Array:
    if size < LEAST_BYTES:
        return np.empty(size, np.uint8)
    block = _take_over(size)
    if block is None:
        block = np.empty(size, np.uint8)
    # By way of a memoryview, so that every later view holds on to this array and not to the block.
    array = np.asarray(block.data[:size])
    if len(block) + sum(len(other) for other, _ in _recent.copy().values()) <= _MOST_BYTES:
        expiry = threading.Timer(IDLE, _recent.pop, [key := object(), None])
        expiry.name, expiry.daemon = "bacc-recycling", True
        _recent[key] = block, weakref.ref(array)
        try:
            expiry.start()
        except RuntimeError:  # no thread to be had
            _recent.pop(key, None)
    return array


def _take_over(size: int) -> Array | None:
    """Take a free block that fits `size`, or else drop all free blocks to make room."""
    free = {key: block for key, (block, user) in _recent.copy().items() if user() is None}
    for key, block in free.items():
        if size <= len(block) <= 1.25 * size and _recent.pop(key, None) is not None:
            return block
    for key in free:
        _recent.pop(key, None)
    return None
