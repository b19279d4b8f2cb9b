"""Packed lists and DataFrames as the flat tensors that tensor.proto describes, and back.

A flat tensor's NumPy type is one byte long and names its kind. So it takes every way that an array
takes, and is only opened where its items are needed.
"""

import itertools
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Column
from bacc_common.batch.packed import PackedFrame, PackedList
from bacc_common.errors import InputError

FLAT_TYPES: dict[str, np.dtype[Any]] = {
    kind: np.dtype([(kind, "u1")]) for kind in ("TEXT", "BYTES", "VALUES", "FRAME")
}
_OFFSET = np.dtype("<i8")
_MAX_PARTS = 4096  # each of which costs Python's time
_END = np.zeros(1, np.uint8)


def is_flat(tensor: Any) -> bool:
    return tensor.dtype.names is not None


def flat_pieces(column: Any) -> tuple[np.dtype[Any], list[Array]]:
    """Return a packed column's flat dtype, and its bytes in pieces that are mostly views."""
    if isinstance(column, PackedList):
        return FLAT_TYPES[column.kind], [_header(column.offsets), column.content]
    layout = [np.frombuffer(column.layout, np.uint8)]
    parts = [[*own, _END] for own in (layout, *(flat_pieces(part)[1] for part in column.parts))]
    sizes = (sum(map(len, part)) for part in parts)
    header = _header(np.array([0, *itertools.accumulate(sizes)]))
    return FLAT_TYPES["FRAME"], [header, *itertools.chain.from_iterable(parts)]


def flattened(column: Any) -> Array:
    """Convert a packed column to its flat tensor. An array is returned as it is."""
    if isinstance(column, np.ndarray):
        return column
    dtype, pieces = flat_pieces(column)
    return np.concatenate(pieces).view(dtype)


def opened(array: Array) -> Column:
    """Convert a flat tensor back to its packed column, without a copy.

    Malformed offsets are refused, and an ordinary array is returned as it is.
    """
    if not array.dtype.names:
        return array
    kind: Any = array.dtype.names[0]
    if kind != "FRAME":
        return _open_list(kind, array.view(np.uint8))
    outer = _open_list("BYTES", array.view(np.uint8))
    if not 1 < len(outer) <= _MAX_PARTS:
        raise InputError(f"a FRAME has {len(outer)} parts, and may have 2 to {_MAX_PARTS}")
    layout, *parts = (np.frombuffer(part or b"", np.uint8) for part in outer.items())
    lists = [_open_list("BYTES", part) for part in parts]
    if len(set(map(len, lists))) > 1:
        raise InputError("the parts of a FRAME differ in their numbers of rows")
    return PackedFrame(layout.tobytes(), lists)


def _header(offsets: Array) -> Array:
    moved = offsets + (_OFFSET.itemsize * len(offsets) - offsets[0])
    return np.asarray(moved, _OFFSET).view(np.uint8)


def _open_list(kind: Any, data: Array) -> PackedList:
    step = _OFFSET.itemsize
    first = int(data[:step].view(_OFFSET)[0]) if len(data) >= step else 0
    if not step <= first <= len(data) or first % step:
        raise InputError(
            f"a list of {len(data)} bytes begins with the offset {first}, which must be the size "
            f"of all its offsets, {step} bytes each"
        )
    offsets = data[:first].view(_OFFSET)
    if offsets[-1] != len(data):
        raise InputError(f"a list has {len(data)} bytes, but its last offset is {offsets[-1]}")
    if (falls := offsets[1:] < offsets[:-1]).any():
        raise InputError(f"the offsets of a list fall at item {falls.argmax()}")
    return PackedList(kind, offsets, data)
