"""Arrays as `Tensor` messages."""

import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array, float_type
from bacc_common.errors import InputError, NotSharedError
from bacc_common.transport.shared_memory.segments import Address, Lent, Segment
from bacc_common.wire.packed import FLAT_TYPES
from bacc_proto.tensor_pb2 import Segment as SegmentMessage
from bacc_proto.tensor_pb2 import Tensor

DATATYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype("?"),
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}
_NAMES = {dtype: name for name, dtype in (DATATYPES | FLAT_TYPES).items()}
DATATYPES["BF16"] = np.dtype("<u2")
_TYPES = DATATYPES | FLAT_TYPES
_MAX_AXIS = 2**31  # of an empty tensor, whose size bounds nothing
_TEXT = re.compile(r"STR([1-9]\d{0,5})", re.ASCII)


def for_wire(array: Array) -> Array:
    """Return an array as contiguous little-endian values of a type that the wire knows."""
    if array.dtype in _NAMES and array.flags.c_contiguous:
        return array
    dtype = array.dtype.newbyteorder("<")
    return np.asarray(array, dtype if dtype in _NAMES or dtype.kind == "U" else "<f8", order="C")


def declare(dtype: np.dtype[Any], shape: tuple[int, ...], name: str = "") -> Tensor:
    """Build a `Tensor` message that declares a type and a shape, without the data."""
    datatype = f"STR{dtype.itemsize // 4}" if dtype.kind == "U" else _NAMES[dtype]
    return Tensor(datatype=datatype, shape=shape, name=name)


def declared_form(tensor: Tensor) -> tuple[np.dtype[Any], tuple[int, ...]]:
    """Check and return the type and the shape of a numeric tensor that comes without its data."""
    dtype, shape = DATATYPES.get(tensor.datatype), tuple(tensor.shape)
    if (
        dtype not in _NAMES
        or not 0 < len(shape) <= 32
        or shape[0] < 0
        or min(shape[1:], default=1) < 1
    ):
        raise InputError(
            f"the array {tensor.name!r:.80} is declared as {tensor.datatype!r:.40} "
            f"of shape {shape!r:.200}"
        )
    return dtype, shape


def to_message(array: Array, name: str = "", *, as_values: bool = False) -> Tensor:
    """Build a `Tensor` message that holds an array's data."""
    array = for_wire(array)
    tensor = declare(array.dtype, array.shape, name)
    if as_values and array.dtype.kind in "biuf":
        tensor.values.extend(array.ravel().tolist())
    else:
        tensor.raw_data = array.tobytes()
    return tensor


def address_to_message(address: Address) -> SegmentMessage:
    return SegmentMessage(pid=address.pid, fd=address.fd, secret=address.secret)


def address_from_message(message: SegmentMessage) -> Address:
    return Address(message.pid, message.fd, message.secret)


class Sharing(NamedTuple):
    """How a receiver uses shared memory."""

    open: Callable[[Lent], Any] | None = None
    """A function that opens a lent tensor. With None, lent tensors are refused."""
    room: Callable[[int], Segment | None] | None = None
    """A function that gives a segment for a tensor that comes in chunks, to be lent on."""

    def borrow(self, lent: Lent) -> Any:
        if self.open is None:
            raise NotSharedError
        return self.open(lent)


NO_SHARING = Sharing()


def widen_bfloat16(bits: Array) -> Array:
    """Convert bfloat16 bits to float32, of which they are the upper half."""
    return np.asarray(bits.astype(np.uint32) << 16).view(np.float32)


class Incoming:
    """A tensor that is being received.

    Nothing is allocated before `allocate`, so it can be refused for its declared size.
    """

    def __init__(self, tensor: Tensor, max_rank: int) -> None:
        self._tensor = tensor
        self.is_shared = tensor.HasField("shared")
        self._segment: Segment | None = None
        self._array: Any = None
        count = len(tensor.values)
        datatype = tensor.datatype or ("FP64" if count else "")
        text = _TEXT.fullmatch(datatype)
        if datatype not in _TYPES and (count or not text):
            raise InputError(f"unknown datatype {datatype!r:.40}; use one of {', '.join(_TYPES)}")
        if datatype in FLAT_TYPES and (count or len(tensor.shape) != 1):
            raise InputError(f"a list of {datatype} has raw bytes, and their number as its shape")
        if len(tensor.shape) > max_rank:
            raise InputError(
                f"a tensor has rank {len(tensor.shape)}, over the limit max_rank = {max_rank}"
            )
        self._shape = tuple(tensor.shape) or ((count,) if count else ())
        if min(self._shape, default=0) < 0:
            raise InputError(f"a tensor has the negative shape {self._shape}")
        self._dtype = np.dtype(f"<U{text[1]}") if text else _TYPES[datatype]
        self._elements = math.prod(self._shape)
        if not self._elements and (
            self.is_shared or math.prod(filter(None, self._shape)) > _MAX_AXIS
        ):
            raise InputError(
                f"a tensor is empty, and is shared or has the huge shape {self._shape}"
            )
        self.nbytes = self._elements * self._dtype.itemsize

    @property
    def is_chunked(self) -> bool:
        return not (self._tensor.values or self._tensor.raw_data or self.is_shared)

    @property
    def footprint(self) -> int:
        """The bytes that the tensor takes as received, plus any conversion to floats for coding."""
        if self._tensor.datatype in FLAT_TYPES:
            return self.nbytes
        floats = float_type(self._dtype) if self._tensor.datatype != "BF16" else np.dtype("f4")
        return self.nbytes + (0 if floats == self._dtype else self._elements * floats.itemsize)

    def allocate(self, sharing: Sharing = NO_SHARING) -> None:
        """Allocate the tensor, and take whatever data the message itself holds."""
        raw, values = self._tensor.raw_data, self._tensor.values
        if raw and values:
            raise InputError("a tensor has both raw_data and values")
        if (raw and len(raw) != self.nbytes) or (values and len(values) != self._elements):
            found = f"{len(raw)} bytes" if raw else f"{len(values)} values"
            raise InputError(f"a tensor declares {self._summary} but holds {found}")
        self.missing, plain = (
            0 if values else self.nbytes,
            self._tensor.datatype not in ("BF16", "BOOL"),
        )
        if self.is_shared:
            if raw or values or self._tensor.datatype == "BF16":
                raise InputError("a shared tensor has no other data, and is not BF16")
            lent = Lent(self._dtype, self._shape, address_from_message(self._tensor.shared))
            self._array, self.missing = sharing.borrow(lent), 0
        elif sharing.room and plain and not values and (segment := sharing.room(self.nbytes)):
            self._segment, self._array = segment, segment.lend(self._dtype, self._shape)
        else:
            self._array = self._from_values() if values else np.empty(self._shape, self._dtype)
            self._bytes = self._array.reshape(-1).view(np.uint8)
        if raw:
            self.add(raw)

    def add(self, chunk: bytes | memoryview) -> None:
        if not 0 < len(chunk) <= self.missing:
            raise InputError(
                f"a tensor declares {self._summary}, but with {self.missing} bytes "
                f"to go a chunk of {len(chunk)} came"
            )
        start = self.nbytes - self.missing
        if self._segment:
            self._segment.write(start, np.frombuffer(chunk, np.uint8))
        else:
            self._bytes[start : start + len(chunk)] = np.frombuffer(chunk, np.uint8)
        self.missing -= len(chunk)

    def array(self) -> Array:
        """Return the finished tensor, writable and in its own memory."""
        if self.missing:
            raise InputError(
                f"a tensor declares {self._summary}, but only {self.nbytes - self.missing} came"
            )
        if self._tensor.datatype == "BF16" and not self._tensor.values:
            return widen_bfloat16(self._array)
        if self._dtype.kind == "b" and not self.is_shared:
            np.minimum(self._bytes, 1, out=self._bytes)  # any other byte means true, too
        array: Array = self._array
        return array

    def _from_values(self) -> Array:
        values = np.array(self._tensor.values).reshape(self._shape)
        with np.errstate(all="ignore"):
            array = values.astype(np.float32 if self._tensor.datatype == "BF16" else self._dtype)
        if array.dtype.kind != "f" and (array != values).any():
            raise InputError(f"a tensor's values do not fit its datatype {self._tensor.datatype}")
        return array

    @property
    def _summary(self) -> str:
        return f"shape {self._shape}, which is {self.nbytes} bytes"
