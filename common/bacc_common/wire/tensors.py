"""Arrays as `Tensor` messages."""

import math
import re
from typing import Any

import numpy as np

from bacc_common.data.arrays import Array, float_type
from bacc_common.errors import InputError
from bacc_proto.tensor_pb2 import Tensor

DATATYPES: dict[str, np.dtype[Any]] = {
    "BOOL": np.dtype("?"),
    **{f"INT{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"UINT{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
    **{f"FP{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
}
_NAMES = {dtype: name for name, dtype in DATATYPES.items()}
DATATYPES["BF16"] = np.dtype("<u2")
_TEXT = re.compile(r"STR([1-9]\d{0,5})", re.ASCII)


def for_wire(array: Array) -> Array:
    """The array as contiguous little-endian values of a type that the wire knows."""
    if array.dtype in _NAMES and array.flags.c_contiguous:
        return array
    dtype = array.dtype.newbyteorder("<")
    return np.asarray(array, dtype if dtype in _NAMES or dtype.kind == "U" else "<f8", order="C")


def declare(dtype: np.dtype[Any], shape: tuple[int, ...], name: str = "") -> Tensor:
    """A tensor without its data."""
    datatype = f"STR{dtype.itemsize // 4}" if dtype.kind == "U" else _NAMES[dtype]
    return Tensor(datatype=datatype, shape=shape, name=name)


def declared_form(tensor: Tensor) -> tuple[np.dtype[Any], tuple[int, ...]]:
    """The type and the shape of a tensor of numbers that comes without its data."""
    dtype = DATATYPES.get(tensor.datatype)
    if dtype not in _NAMES or not 0 < len(tensor.shape) <= 32 or min(tensor.shape) < 1:
        raise InputError(
            f"the array {tensor.name!r:.80} is declared as {tensor.datatype!r:.40} "
            f"of shape {tuple(tensor.shape)!r:.200}"
        )
    return dtype, tuple(tensor.shape)


def to_message(array: Array, name: str = "", *, as_values: bool = False) -> Tensor:
    """A tensor that holds its own data."""
    array = for_wire(array)
    tensor = declare(array.dtype, array.shape, name)
    if as_values and array.dtype.kind != "U":
        tensor.values.extend(array.ravel().tolist())
    else:
        tensor.raw_data = array.tobytes()
    return tensor


def widen_bfloat16(bits: Array) -> Array:
    """A bfloat16 is the upper half of a float32."""
    return np.asarray(bits.astype(np.uint32) << 16).view(np.float32)


class Incoming:
    """A declared tensor. Nothing is allocated before `allocate`, so its size can be refused."""

    def __init__(self, tensor: Tensor, max_rank: int) -> None:
        self._tensor = tensor
        count = len(tensor.values)
        datatype = tensor.datatype or ("FP64" if count else "")
        text = _TEXT.fullmatch(datatype)
        if datatype not in DATATYPES and (count or not text):
            raise InputError(
                f"unknown datatype {datatype!r:.40}; use one of {', '.join(DATATYPES)}"
            )
        if len(tensor.shape) > max_rank:
            raise InputError(
                f"a tensor has rank {len(tensor.shape)}, over the limit max_rank = {max_rank}"
            )
        self._shape = tuple(tensor.shape) or ((count,) if count else ())
        if min(self._shape, default=0) < 0:
            raise InputError(f"a tensor has the negative shape {self._shape}")
        self._dtype = np.dtype(f"<U{text[1]}") if text else DATATYPES[datatype]
        self._elements = math.prod(self._shape)
        if not self._elements:
            raise InputError(f"a tensor is empty: its shape is {self._shape}")
        self.nbytes = self._elements * self._dtype.itemsize

    @property
    def is_chunked(self) -> bool:
        return not (self._tensor.values or self._tensor.raw_data)

    @property
    def footprint(self) -> int:
        """The bytes that it takes as received, and again as the floats that it is coded in."""
        floats = float_type(self._dtype) if self._tensor.datatype != "BF16" else np.dtype("f4")
        return self.nbytes + (0 if floats == self._dtype else self._elements * floats.itemsize)

    def allocate(self) -> None:
        """Make room, and take whatever data the message itself holds."""
        raw, values = self._tensor.raw_data, self._tensor.values
        if raw and values:
            raise InputError("a tensor has both raw_data and values")
        if (raw and len(raw) != self.nbytes) or (values and len(values) != self._elements):
            found = f"{len(raw)} bytes" if raw else f"{len(values)} values"
            raise InputError(f"a tensor declares {self._summary} but holds {found}")
        self._array = self._from_values() if values else np.empty(self._shape, self._dtype)
        self._bytes = self._array.reshape(-1).view(np.uint8)
        self.missing = 0 if values else self.nbytes
        if raw:
            self.add(raw)

    def add(self, chunk: bytes | memoryview) -> None:
        if not 0 < len(chunk) <= self.missing:
            raise InputError(
                f"a tensor declares {self._summary}, but with {self.missing} bytes "
                f"to go a chunk of {len(chunk)} came"
            )
        start = self.nbytes - self.missing
        self._bytes[start : start + len(chunk)] = np.frombuffer(chunk, np.uint8)
        self.missing -= len(chunk)

    def array(self) -> Array:
        """The finished tensor, writable and in its own memory."""
        if self.missing:
            raise InputError(
                f"a tensor declares {self._summary}, but only {self.nbytes - self.missing} came"
            )
        if self._tensor.datatype == "BF16" and not self._tensor.values:
            return widen_bfloat16(self._array)
        if self._dtype.kind == "b":
            np.minimum(self._bytes, 1, out=self._bytes)  # any other byte means true, too
        return self._array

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
