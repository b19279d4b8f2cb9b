"""Framing: messages with tensors of any size as a sequence of small frames, with no I/O.

A frame is one serialised message of the stream's type, as tensor.proto describes. The fields that
carry data are written and read by hand, in protobuf's own format, because going through a message
object would copy every byte twice more.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Batch, check_names, each
from bacc_common.batch.packed import Unmixable
from bacc_common.errors import InputError
from bacc_common.transport.shared_memory.segments import Address, Lent
from bacc_common.wire.packed import flat_pieces, is_flat, opened
from bacc_common.wire.tensors import (
    NO_SHARING,
    Incoming,
    Sharing,
    address_from_message,
    address_to_message,
    declare,
    for_wire,
)
from bacc_proto.tensor_pb2 import Tensor

CHUNK_BYTES = 2**21
INLINE_BYTES = 2**20
"""The size up to which a field goes in the first frame.

All such fields together stay under gRPC's usual limit of 4 MiB.
"""
PARAMS = "typed_params"
"""The tensor field that holds a function's keyword arguments."""
_KNOWN_FRAMES = 64
_CHUNK_FIELD = 15
_RAW_DATA_FIELD = 3

M = TypeVar("M", bound=Message)


class LazyTensor(NamedTuple):
    """A tensor that is produced while it is sent. Each piece is contiguous and fits a chunk."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    nbytes: int
    pieces: Iterable[Array]


Outgoing = Array | LazyTensor | Lent
Tensors = Mapping[str, Outgoing | Mapping[str, Outgoing]]
"""A message's tensors by field name. A repeated field's are a dict by their own names."""


@dataclass(slots=True)
class Received(Generic[M]):
    """A message, and its tensors by field name."""

    head: M
    tensors: dict[str, Any]

    def __getitem__(self, field: str) -> Array:
        """Return the tensor in a field, which must be a dense array that is not empty."""
        array: Array = self._single(field)
        if is_flat(array) or not array.nbytes:
            raise InputError(f"the {field} must be an array of numbers, and not empty")
        return array

    def batch(self, field: str) -> Batch:
        """Return the batch that `batch_fields` has put into the message."""
        return each(opened, self.unopened(field))

    def unopened(self, field: str) -> Any:
        """Return a batch's tensors as they came, with lists still flat, to be passed on."""
        named = self.tensors.get(f"{field}s")
        if named and field in self.tensors:
            raise InputError(f"the message has both {field} and {field}s")
        return named or self._single(field)

    def _single(self, field: str) -> Any:
        if field not in self.tensors:
            raise InputError(f"the message has no {field}")
        return self.tensors[field]


def batch_fields(field: str, batch: Batch | Outgoing) -> dict[str, Any]:
    """Return a batch's tensor fields: `field` for one column, and its plural for a dict of them."""
    return {f"{field}s" if isinstance(batch, dict) else field: each(_outgoing, batch)}


def _outgoing(column: Any) -> Any:
    if not isinstance(column, Unmixable):
        return column
    dtype, pieces = flat_pieces(column)
    size = sum(map(len, pieces))
    return LazyTensor(dtype, (size,), size, [chunk for p in pieces for chunk in _chunks(p)])


def is_one_frame(tensors: Tensors) -> bool:
    return all(_nbytes(given) <= INLINE_BYTES for given in tensors.values())


def size_of(tensors: Tensors) -> int:
    return sum(map(_nbytes, tensors.values()))


def lent_bytes(tensors: Tensors) -> int:
    size = 0
    for given in tensors.values():
        size += (
            given.nbytes if type(given) is Lent else lent_bytes(given) if type(given) is dict else 0
        )
    return size


def to_frames(head: Message, tensors: Tensors) -> Iterator[bytes]:
    """Serialise `head` with `tensors` in its fields. Small fields travel in the first frame."""
    first: list[Any] = [head.SerializeToString()]
    chunked = []
    for field, given in tensors.items():
        inline = _nbytes(given) <= INLINE_BYTES
        members: Any = given.items() if isinstance(given, dict) else [("", given)]
        for name, member in members:
            if isinstance(member, Lent):
                first.append(_shared(head.DESCRIPTOR, field, name, member))
                continue
            tensor = member if isinstance(member, LazyTensor) else for_wire(member)
            number, header = _header(
                head.DESCRIPTOR, field, tensor.dtype, tensor.shape, name, inline
            )
            first.append(header)
            if inline:
                first += tensor.pieces if isinstance(tensor, LazyTensor) else [tensor]
            else:
                chunked.append((number, tensor))
    yield b"".join(first)
    for _, tensor in sorted(chunked, key=lambda entry: entry[0]):
        for piece in tensor.pieces if isinstance(tensor, LazyTensor) else _chunks(tensor):
            yield b"".join([_prefix(_CHUNK_FIELD, piece.nbytes), piece.data])


def _nbytes(given: Any) -> int:
    """Return the bytes that frames have to carry for some tensors, which leaves out lent ones."""
    if isinstance(given, dict):
        return sum(map(_nbytes, given.values()))
    size: int = 0 if isinstance(given, Lent) else given.nbytes
    return size


class _Repeat(NamedTuple, Generic[M]):
    """A cached parse of a frame that was only `header` and one tensor's data or `address`."""

    header: bytes
    length: int
    head: M
    field: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    address: Address | None = None


class Assembler(Generic[M]):
    """Reassembles messages from their frames.

    `admit` sees each message and its tensors' size before they are allocated, and may raise. With
    `as_floats`, that size includes their conversion to floats.
    """

    def __init__(
        self,
        kind: type[M],
        max_rank: int = 64,
        *,
        as_floats: bool = False,
        sharing: Sharing = NO_SHARING,
    ) -> None:
        self.announced = 0
        """The bytes that the latest message said would follow it in chunks."""
        self.borrowed = 0
        """The bytes that the latest message had in shared memory."""
        self.sharing = sharing
        self._as_floats = as_floats
        self._kind = kind
        self._max_rank = max_rank
        self._head: M | None = None
        self._tensors: dict[tuple[str, str], Incoming] = {}
        """The tensors being received, by field and by their own name within a repeated field."""
        self._known: dict[int, _Repeat[M]] = {}
        """Recent frames by their length, which for merged calls changes from one to the next."""

    @property
    def started(self) -> bool:
        return self._head is not None

    def feed(
        self, frame: bytes, admit: Callable[[M, int], None] | None = None
    ) -> Received[M] | None:
        """Take the next frame, and return the message if the frame was its last."""
        if self._head is not None:
            next(t for t in self._tensors.values() if t.missing).add(self._chunk(frame))
            return self._finish_if_whole()
        last = self._known.get(len(frame))
        if last and frame.startswith(last.header):
            # Task after task on a stream differs only in its data, and needs no second parse.
            lent = Lent(last.dtype, last.shape, last.address) if last.address else None
            self.announced, self.borrowed = 0, lent.nbytes if lent else 0
            if admit:
                admit(last.head, self.borrowed or last.length - len(last.header))
            if lent:
                return Received(last.head, {last.field: self.sharing.borrow(lent)})
            array = np.ndarray(last.shape, last.dtype, frame, len(last.header)).copy()
            return Received(last.head, {last.field: array})
        self.begin(self._parse(frame), admit)
        if message := self._finish_if_whole():
            self._remember(frame, message)
        return message

    def begin(self, head: M, admit: Callable[[M, int], None] | None = None) -> None:
        """Start from a first message that is already parsed."""
        tensors = {key: Incoming(tensor, self._max_rank) for key, tensor in _declared(head)}
        chunk = getattr(head, "chunk", b"")
        if chunk and not tensors:
            raise InputError("a chunk came that belongs to no declared tensor")
        self.announced = sum(t.nbytes for t in tensors.values() if t.is_chunked)
        self.borrowed = sum(t.nbytes for t in tensors.values() if t.is_shared)
        if admit:
            sizes = (
                t.footprint if self._as_floats and field != PARAMS else t.nbytes
                for (field, _), t in tensors.items()
            )
            admit(head, sum(sizes))
        for tensor in tensors.values():
            tensor.allocate(self.sharing)
        if chunk:
            next((t for t in tensors.values() if t.missing), tensor).add(chunk)
        self._head, self._tensors = head, tensors

    def finish(self) -> Received[M]:
        """Return the assembled message, or raise `InputError` if some of it is missing."""
        assert self._head is not None
        message = Received(self._head, {})
        for (field, name), tensor in self._tensors.items():
            place = message.tensors.setdefault(field, {}) if name else message.tensors
            place[name or field] = tensor.array()
        self._head, self._tensors = None, {}
        return message

    def _finish_if_whole(self) -> Received[M] | None:
        return None if any(t.missing for t in self._tensors.values()) else self.finish()

    def _remember(self, frame: bytes, message: Received[M]) -> None:
        if len(message.tensors) != 1:
            return
        if len(self._known) >= _KNOWN_FRAMES:
            self._known.clear()
        [(field, array)] = message.tensors.items()
        if self.borrowed and not isinstance(array, dict):
            address = address_from_message(getattr(message.head, field).shared)
            self._known[len(frame)] = _Repeat(
                frame, len(frame), message.head, field, array.dtype, array.shape, address
            )
        elif isinstance(array, np.ndarray) and array.dtype.char in "fdB":
            header = frame[: max(len(frame) - array.nbytes, 0)]
            own = _header(message.head.DESCRIPTOR, field, array.dtype, array.shape, "", True)[1]
            if header.endswith(own):
                with suppress(InputError):
                    head = self._parse(header.removesuffix(own))
                    self._known[len(frame)] = _Repeat(
                        header, len(frame), head, field, array.dtype, array.shape
                    )

    def _chunk(self, frame: bytes) -> bytes | memoryview:
        for start in range(5, 1, -1):
            if start < len(frame) and frame[:start] == _prefix(_CHUNK_FIELD, len(frame) - start):
                return memoryview(frame)[start:]
        chunk: bytes = getattr(self._parse(frame), "chunk", b"")
        return chunk

    def _parse(self, frame: bytes) -> M:
        try:
            return self._kind.FromString(frame)
        except DecodeError:
            raise InputError(f"a message is not a valid {self._kind.__name__}") from None


def _declared(head: Message) -> Iterator[tuple[tuple[str, str], Tensor]]:
    for field, value in head.ListFields():
        if isinstance(value, Tensor):
            yield (field.name, ""), value
        elif field.message_type is Tensor.DESCRIPTOR:
            named = {tensor.name: tensor for tensor in value}
            check_names(named, field.name.removesuffix("s"))
            if len(named) < len(value):
                raise InputError(f"two of the {field.name} have the same name")
            yield from (((field.name, name), tensor) for name, tensor in named.items())


@lru_cache(maxsize=256)
def _header(
    kind: Any, field: str, dtype: np.dtype[Any], shape: tuple[int, ...], name: str, inline: bool
) -> tuple[int, bytes]:
    """Return a tensor field's number, and its bytes up to where inline data would begin."""
    number, size = kind.fields_by_name[field].number, math.prod(shape) * dtype.itemsize
    header = declare(dtype, shape, name).SerializeToString()
    if not inline:
        return number, _prefix(number, len(header)) + header
    header += _prefix(_RAW_DATA_FIELD, size)
    return number, _prefix(number, len(header) + size) + header


@lru_cache(maxsize=256)
def _shared(kind: Any, field: str, name: str, lent: Lent) -> bytes:
    tensor = declare(lent.dtype, lent.shape, name)
    tensor.shared.CopyFrom(address_to_message(lent.address))
    return (
        _prefix(kind.fields_by_name[field].number, tensor.ByteSize()) + tensor.SerializeToString()
    )


def _chunks(array: Array) -> Iterator[Array]:
    data = array.reshape(-1).view(np.uint8)
    return (data[start : start + CHUNK_BYTES] for start in range(0, len(data), CHUNK_BYTES))


@lru_cache(maxsize=256)
def _prefix(field: int, length: int) -> bytes:
    """Return the tag and the varint that announce `length` bytes in a field numbered below 16."""
    prefix = [field << 3 | 2]
    while length >= 0x80:
        prefix.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*prefix, length])
