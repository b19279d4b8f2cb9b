"""Packing Python lists as `PackedList`s, and unpacking them."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.packed import PackedList
from bacc_common.batch.values import (
    CARRIED,
    ENCODING_ERRORS,
    AsTensor,
    as_array,
    decode_value,
    encode_value,
    is_plain_array,
    plain_numbers,
    tensor_of,
)
from bacc_common.errors import InputError
from bacc_proto.params_pb2 import Value

_RUN = 2**14  # texts at a time, so that the temporary copies reuse their memory


def pack_list(items: Sequence[Any], what: str) -> PackedList:
    """Pack a list of anything that a `Value` can hold. `what` names it in error messages."""
    if items and isinstance(items[0], str):
        with suppress(TypeError):  # some item is not text
            return PackedList.joined([_pack_text(items[run]) for run in _runs(len(items))])
    if set(map(type, items)) <= {bytes, bytearray}:
        return PackedList.of("BYTES", items)
    if (alike := _pack_alike(items)) is not None:
        return alike
    messages = []
    for number, item in enumerate(items):
        try:
            messages.append(encode_value(item).SerializeToString())
        except ENCODING_ERRORS as error:
            raise InputError(
                f"item {number} of the {what} cannot be sent: {error}; {CARRIED}"
            ) from None
    return PackedList.of("VALUES", messages)


def unpack_list(packed: PackedList, as_tensor: AsTensor = as_array) -> list[Any]:
    """Rebuild a packed list, in memory of its own."""
    try:
        if packed.kind == "TEXT":
            texts = []
            for run in _runs(len(packed)):
                texts += _unpack_text(packed[run])
            return texts
        if packed.kind == "BYTES":
            return [None if item is None else bytes(item) for item in packed.items()]
        return [None if item is None else decode_value(item, as_tensor) for item in packed.items()]
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"a list of {packed.kind} has a malformed item: {error!s:.200}") from None


def join_lists(parts: Sequence[PackedList]) -> PackedList:
    """Concatenate packed lists, even of different kinds.

    The kinds differ if, for example, one part is all text and another also has None.
    """
    if len({part.kind for part in parts}) > 1:
        parts = [part if part.kind == "VALUES" else _as_values(part) for part in parts]
    return PackedList.joined(parts)


def _runs(count: int) -> Iterator[slice]:
    return (slice(start, start + _RUN) for start in range(0, count, _RUN))


def _pack_text(items: Sequence[str]) -> PackedList:
    """Pack strings with one join and one encode, finding their ends by the zeros between them.

    Strings that hold zeros of their own are packed one by one instead.
    """
    data = np.frombuffer("\0".join(items).encode(errors="surrogatepass") + b"\0", np.uint8)
    starts = np.empty(len(data) + 1, bool)
    starts[0] = True
    np.equal(data, 0, out=starts[1:])
    if len(offsets := np.flatnonzero(starts)) == len(items) + 1:
        return PackedList("TEXT", offsets, data)
    return PackedList.of("TEXT", [item.encode(errors="surrogatepass") for item in items])


def _unpack_text(packed: PackedList) -> list[Any]:
    """Unpack strings, with one `split` where possible, as that is several times as fast."""
    ends = packed.offsets[1:]
    if (ends > packed.offsets[:-1]).all() and not packed.data.take(ends - 1).any():
        texts = str(packed.content.data, "utf-8", "surrogatepass").split("\0")
        texts.pop()
        if len(texts) == len(packed):
            return texts
    items = packed.items()
    return [None if item is None else str(item, "utf-8", "surrogatepass") for item in items]


def _pack_alike(items: Sequence[Any]) -> PackedList | None:
    """Pack numbers or arrays of one type and shape in one go, or return None for other items.

    This works because their messages differ only in the last bytes.
    """
    first = items[0]
    if type(first) is np.ndarray or isinstance(first, np.generic):
        form = type(first), first.dtype, first.shape
        if not (first.dtype.kind in "biuf" and first.size and is_plain_array(first)) or any(
            type(item) is not form[0] or item.dtype != form[1] or item.shape != form[2]
            for item in items
        ):
            return None
        stack, message = np.array(items, first.dtype), encode_value(first)
    elif (numbers := plain_numbers(list(items))) is not None:
        stack, message = numbers, Value(plain=tensor_of(numbers[0, ...]))
    else:
        return None
    rows: Array = np.ascontiguousarray(stack).reshape(len(items), -1).view(np.uint8)
    header = np.frombuffer(message.SerializeToString()[: -rows.shape[1]], np.uint8)
    return PackedList.of_rows("VALUES", np.broadcast_to(header, (len(rows), len(header))), rows)


def _as_values(packed: PackedList) -> PackedList:
    messages = [encode_value(item).SerializeToString() for item in unpack_list(packed)]
    return PackedList.of("VALUES", messages)
