"""Arrays as `Tensor` messages."""

import math
import re
from collections.abc import Callable
from functools import lru_cache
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
_CONVERTED = ("BF16", "BOOL")  # once they have arrived, so they cannot be passed on unopened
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
    room: Callable[[int], Segment | None] = lambda size: None
    """A function that gives a segment for a tensor that comes in chunks, to be lent on.

    A worker and the process that runs its function then hold a large input once between them.
    """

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
        # Each field is read once, as a message's fields are slow to read, and its bytes are copied.
        self._raw, self._values = tensor.raw_data, tensor.values
        self._address = address_from_message(tensor.shared) if tensor.HasField("shared") else None
        self.is_shared = self._address is not None
        self._segment: Segment | None = None
        self._array: Any = None
        count, shape = len(self._values), tensor.shape
        if len(shape) > max_rank:
            raise InputError(
                f"a tensor has rank {len(shape)}, over the limit max_rank = {max_rank}"
            )
        self._datatype = tensor.datatype or ("FP64" if count else "")
        self._dtype, self._shape, self._elements = _checked_form(
            self._datatype, tuple(shape[:]), count, self.is_shared
        )
        self.nbytes = self._elements * self._dtype.itemsize
        self.missing = 0 if self._raw or count or self.is_shared else self.nbytes
        """The bytes that are yet to come in chunks."""

    @property
    def footprint(self) -> int:
        """The bytes that the tensor takes as received, plus any conversion to floats for coding."""
        if self._datatype in FLAT_TYPES:
            return self.nbytes
        floats = float_type(self._dtype) if self._datatype != "BF16" else np.dtype("f4")
        return self.nbytes + (0 if floats == self._dtype else self._elements * floats.itemsize)

    def allocate(self, sharing: Sharing = NO_SHARING) -> None:
        """Allocate the tensor, and take whatever data the message itself holds."""
        raw, values, self._raw = self._raw, self._values, b""
        if raw and values:
            raise InputError("a tensor has both raw_data and values")
        if (raw and len(raw) != self.nbytes) or (values and len(values) != self._elements):
            found = f"{len(raw)} bytes" if raw else f"{len(values)} values"
            raise InputError(f"a tensor declares {self._summary} but holds {found}")
        if self._address:
            if raw or values or self._datatype == "BF16":
                raise InputError("a shared tensor has no other data, and is not BF16")
            self._array = sharing.borrow(Lent(self._dtype, self._shape, self._address))
        elif raw:
            self._array = np.ndarray(self._shape, self._dtype, raw).copy()
        elif values:
            self._array = self._from_values()
        elif self._datatype not in _CONVERTED and (segment := sharing.room(self.nbytes)):
            self._segment, self._array = segment, segment.lend(self._dtype, self._shape)
        else:
            self._array = np.empty(self._shape, self._dtype)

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
        if self._datatype == "BF16" and not self._values:
            return widen_bfloat16(self._array)
        if self._dtype.kind == "b" and not self.is_shared:
            np.minimum(self._bytes, 1, out=self._bytes)  # any other byte means true, too
        array: Array = self._array
        return array

    def _from_values(self) -> Array:
        values = np.array(self._values).reshape(self._shape)
        with np.errstate(all="ignore"):
            array = values.astype(np.float32 if self._datatype == "BF16" else self._dtype)
        if array.dtype.kind != "f" and (array != values).any():
            raise InputError(f"a tensor's values do not fit its datatype {self._datatype}")
        return array

    @property
    def _bytes(self) -> Array:
        data: Array = self._array.reshape(-1).view(np.uint8)
        return data

    @property
    def _summary(self) -> str:
        return f"shape {self._shape}, which is {self.nbytes} bytes"


@lru_cache(maxsize=256)
def _checked_form(
    datatype: str, shape: tuple[int, ...], values: int, is_shared: bool
) -> tuple[np.dtype[Any], tuple[int, ...], int]:
    """Check a declaration with so many `values`, and return its type, shape and element count."""
    text = _TEXT.fullmatch(datatype)
    if datatype not in _TYPES and (values or not text):
        raise InputError(f"unknown datatype {datatype!r:.40}; use one of {', '.join(_TYPES)}")
    if datatype in FLAT_TYPES and (values or len(shape) != 1):
        raise InputError(f"a list of {datatype} has raw bytes, and their number as its shape")
    shape = shape or ((values,) if values else ())
    if min(shape, default=0) < 0:
        raise InputError(f"a tensor has the negative shape {shape}")
    elements = math.prod(shape)
    if not elements and (is_shared or math.prod(filter(None, shape)) > _MAX_AXIS):
        raise InputError(f"a tensor is empty, and is shared or has the huge shape {shape}")
    return np.dtype(f"<U{text[1]}") if text else _TYPES[datatype], shape, elements
