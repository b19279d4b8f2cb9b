"""Framing: messages with tensors of any size as a sequence of small frames, with no I/O.

A frame is one serialised message of the stream's type, as tensor.proto describes. The fields that
carry data are written and read by hand, in protobuf's own format, because going through a message
object would copy every byte twice more.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from google.protobuf.message import DecodeError, Message

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields, check_names, each
from bacc_common.batch.packed import Unmixable
from bacc_common.errors import InputError
from bacc_common.transport.shared_memory.segments import Lent
from bacc_common.wire.packed import flat_pieces, is_flat, opened
from bacc_common.wire.tensors import (
    NO_SHARING,
    Incoming,
    Sharing,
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

    def batch(self, field: str) -> Fields:
        """Return the batch that `batch_fields` has put into the message."""
        return each(opened, self.unopened(field))

    def unopened(self, field: str) -> Fields:
        """Return a batch's tensors as they came, with lists still flat, to be passed on."""
        named = self.tensors.get(f"{field}s")
        if named and field in self.tensors:
            raise InputError(f"the message has both {field} and {field}s")
        return named or {"": self._single(field)}

    def _single(self, field: str) -> Any:
        if field not in self.tensors:
            raise InputError(f"the message has no {field}")
        return self.tensors[field]


def batch_fields(field: str, batch: Mapping[str, Any]) -> dict[str, Any]:
    """Return a batch's tensor fields: `field` for an unnamed column, or else its plural."""
    return {field: _outgoing(batch[""])} if "" in batch else {f"{field}s": each(_outgoing, batch)}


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
        self._unfinished: list[Incoming] = []
        """The tensors that wait for chunks, in the order in which those come."""

    @property
    def started(self) -> bool:
        return self._head is not None

    def feed(
        self, frame: bytes, admit: Callable[[M, int], None] | None = None
    ) -> Received[M] | None:
        """Take the next frame, and return the message if the frame was its last."""
        if self._head is None:
            self.begin(parse(self._kind, frame), admit)
        else:
            self._add(self._chunk(frame))
        return None if self._unfinished else self.finish()

    def begin(self, head: M, admit: Callable[[M, int], None] | None = None) -> None:
        """Start from a first message that is already parsed."""
        tensors: dict[tuple[str, str], Incoming] = {}
        size = self.announced = self.borrowed = 0
        for field, name, declared in _declared(head):
            tensor = tensors[field, name] = Incoming(declared, self._max_rank)
            size += tensor.footprint if self._as_floats and field != PARAMS else tensor.nbytes
            self.announced += tensor.missing
            self.borrowed += tensor.nbytes if tensor.is_shared else 0
        if admit:
            admit(head, size)
        self._head, self._tensors, self._unfinished = head, tensors, []
        for tensor in tensors.values():
            tensor.allocate(self.sharing)
            if tensor.missing:
                self._unfinished.append(tensor)
        if chunk := getattr(head, "chunk", b""):
            self._add(chunk)

    def finish(self) -> Received[M]:
        """Return the assembled message, or raise `InputError` if some of it is missing."""
        assert self._head is not None
        message = Received(self._head, {})
        for (field, name), tensor in self._tensors.items():
            place = message.tensors.setdefault(field, {}) if name else message.tensors
            place[name or field] = tensor.array()
        self._head, self._tensors = None, {}
        return message

    def _add(self, chunk: bytes | memoryview) -> None:
        if not self._unfinished:
            raise InputError("a chunk came that belongs to no declared tensor")
        self._unfinished[0].add(chunk)
        if not self._unfinished[0].missing:
            del self._unfinished[0]

    def _chunk(self, frame: bytes) -> bytes | memoryview:
        for start in range(5, 1, -1):
            if start < len(frame) and frame[:start] == _prefix(_CHUNK_FIELD, len(frame) - start):
                return memoryview(frame)[start:]
        chunk: bytes = getattr(parse(self._kind, frame), "chunk", b"")
        return chunk


def parse(kind: type[M], frame: bytes) -> M:
    try:
        return kind.FromString(frame)
    except DecodeError:
        raise InputError(f"a message is not a valid {kind.__name__}") from None


def _declared(head: Message) -> Iterator[tuple[str, str, Tensor]]:
    """Yield each of a message's tensors, after its field and its name within a repeated field."""
    for field, value in head.ListFields():
        if isinstance(value, Tensor):
            yield field.name, "", value
        elif field.message_type is Tensor.DESCRIPTOR:
            named = {tensor.name: tensor for tensor in value}
            check_names(named, field.name.removesuffix("s"))
            if len(named) < len(value):
                raise InputError(f"two of the {field.name} have the same name")
            yield from ((field.name, name, tensor) for name, tensor in named.items())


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
