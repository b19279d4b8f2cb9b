"""The protocol's input tensors, which are first declared, then admitted, and then filled."""

import asyncio
import base64
import binascii
import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from bacc_common.data.batch import Column
from bacc_common.data.lists import pack_list
from bacc_common.data.packed import PackedList
from bacc_common.data.signature import TEXT
from bacc_common.errors import InputError
from bacc_common.wire.recycling import empty_bytes
from bacc_common.wire.tensors import DATATYPES, Incoming, widen_bfloat16
from bacc_proto.tensor_pb2 import Tensor

SLICE = 2**11
"""The elements that Python handles before other jobs get their turn: about a millisecond's work."""
LENGTH = struct.Struct("<I")
"""What precedes each element in the raw data of a BYTES tensor."""

_KINDS: dict[str, set[type]] = {"f": {int, float}, "b": {bool}}
_FORMATS = {
    "BOOL": "?",
    **{f"INT{8 << n}": code for n, code in enumerate("bhiq")},
    **{f"UINT{8 << n}": code for n, code in enumerate("BHIQ")},
    **{f"FP{16 << n}": code for n, code in enumerate("efd")},
}
_TEXT_OVERHEAD = 64  # bytes that Python needs for each element beside its own


class Input(ABC):
    """A declared input. Nothing is allocated before it is filled, so its size can be refused."""

    nbytes: int
    """The size of its raw data."""
    footprint: int
    """The memory that it will take."""

    def __init__(self, name: str, datatype: str, shape: tuple[int, ...]) -> None:
        self.name, self.datatype, self.shape, self.size = name, datatype, shape, math.prod(shape)

    @property
    def what(self) -> str:
        return _called(self.name)

    def miscount(self, found: object) -> InputError:
        return InputError(
            f"{self.what} has the shape {list(self.shape)}, which takes {self.size} values, "
            f"but it has {found}"
        )

    @property
    @abstractmethod
    def is_full(self) -> bool: ...

    @abstractmethod
    def expect_bytes(self, count: int) -> None:
        """Note that its data will come as so many raw bytes."""

    @abstractmethod
    def add_bytes(self, piece: bytes) -> None:
        """Take the next of those."""

    @abstractmethod
    def add_values(self, values: list[Any]) -> None:
        """Take the next elements."""

    @abstractmethod
    async def column(self) -> Column:
        """The input as a job takes it, once it has been filled."""


def declare_input(
    name: str, datatype: str, shape: Sequence[int], max_rank: int, content_type: object = None
) -> Input:
    """Check what a request says about an input."""
    if datatype not in DATATYPES and datatype != TEXT:
        raise InputError(
            f"{_called(name)} has the datatype {datatype!r:.40}; "
            f"use one of {', '.join(DATATYPES)}, {TEXT}"
        )
    if len(shape) > max_rank:
        raise InputError(
            f"{_called(name)} has {len(shape)} axes, and may have max_rank = {max_rank}"
        )
    try:
        sizes = _sizes("UINT8" if datatype == TEXT else datatype, own := tuple(shape))
    except InputError as error:
        raise InputError(f"{_called(name)}: {error}") from None
    if datatype == TEXT:
        return TextInput(name, own, content_type)
    return NumberInput(name, datatype, own, *sizes)


class NumberInput(Input):
    """An input of numbers or booleans."""

    def __init__(
        self, name: str, datatype: str, shape: tuple[int, ...], nbytes: int, footprint: int
    ) -> None:
        super().__init__(name, datatype, shape)
        self.nbytes, self.footprint, self._dtype = nbytes, footprint, DATATYPES[datatype]
        self._data: Any = b""
        self._filled = 0

    @property
    def is_full(self) -> bool:
        return self._filled == self.nbytes

    def expect_bytes(self, count: int) -> None:
        if count != self.nbytes:
            raise InputError(
                f"{self.what} is {self.datatype} of shape {list(self.shape)}, which takes "
                f"{self.nbytes} bytes, but it has {count}"
            )

    def add_bytes(self, piece: bytes) -> None:
        start, self._filled = self._filled, self._filled + len(piece)
        if self._filled > self.nbytes:
            raise self.miscount("more")
        if len(piece) == self.nbytes:
            self._data = bytearray(piece)
        elif piece:
            self._data = self._data or empty_bytes(self.nbytes).data
            self._data[start : self._filled] = piece

    def add_values(self, values: list[Any]) -> None:
        """Take the next elements. None stands for NaN, which JSON lacks."""
        if self.datatype == "BF16":
            raise InputError(f"{self.what} is BF16, which must come as raw bytes")
        kinds = _KINDS.get(self._dtype.kind, {int})
        if not kinds.issuperset(map(type, values)):
            values = [self._converted(value, kinds) for value in values]
        try:
            self.add_bytes(struct.pack(f"<{len(values)}{_FORMATS[self.datatype]}", *values))
        except (OverflowError, struct.error):
            raise InputError(f"{self.what} has values that do not fit {self.datatype}") from None

    async def column(self) -> Column:
        array = np.ndarray(self.shape, self._dtype, self._data)
        if self.datatype == "BOOL":  # any byte but zero means true
            return np.asarray(array.view(np.uint8) != 0)
        return widen_bfloat16(array) if self.datatype == "BF16" else array

    def _converted(self, value: Any, kinds: set[type]) -> Any:
        if type(value) in kinds:
            return value
        if value is None and float in kinds:
            return math.nan
        if int in kinds and type(value) is float and value.is_integer() and abs(value) < 2**53:
            return int(value)
        raise InputError(f"{self.what} is {self.datatype}, but holds {value!r:.40}")


class TextInput(Input):
    """A BYTES input. The function gets text if all is UTF-8, unless it is declared as bytes."""

    def __init__(self, name: str, shape: tuple[int, ...], content_type: object) -> None:
        super().__init__(name, TEXT, shape)
        self.nbytes, self.footprint = 0, _TEXT_OVERHEAD * self.size
        if not self.size and any(shape[:1]):
            raise InputError(f"{self.what} is empty: its shape is {list(shape)}")
        self._content_type = content_type
        self._raw, self._elements = bytearray(), list[bytes]()

    @property
    def is_full(self) -> bool:
        return len(self._elements) == self.size

    def expect_bytes(self, count: int) -> None:
        if count < LENGTH.size * self.size:
            raise self.miscount(f"only {count} bytes, and each needs {LENGTH.size} for its length")
        self.nbytes = count
        self.footprint += 2 * count

    def add_bytes(self, piece: bytes) -> None:
        self._raw += piece

    def add_values(self, values: list[Any]) -> None:
        if len(self._elements) + len(values) > self.size:
            raise self.miscount("more")
        for value in values:
            if not isinstance(value, str | bytes):
                raise InputError(f"{self.what} is {TEXT}, but holds {value!r:.40}")
            try:
                self._elements.append(value.encode() if isinstance(value, str) else value)
            except UnicodeError:
                raise InputError(f"{self.what} holds {value!r:.40}, which is not text") from None

    async def column(self) -> Column:
        return self._packed() if self.size <= SLICE else await asyncio.to_thread(self._packed)

    def _packed(self) -> Column:
        elements = self._split_raw() if self.nbytes else self._elements
        self._raw, self._elements = bytearray(), []
        if self._content_type == "base64":
            elements = self._from_base64(elements)
        packed = PackedList.of("BYTES", elements)
        is_text = self._content_type not in ("bytes", "base64") and _is_utf8(packed)
        if self._content_type == "str" and not is_text:
            raise InputError(f"{self.what} has the content_type 'str', but is not UTF-8")
        if self.shape and self.size == self.shape[0]:
            return PackedList("TEXT", packed.offsets, packed.data) if is_text else packed
        table = np.array([str(own, "utf-8") for own in elements] if is_text else elements, object)
        if not self.shape:
            return np.array(table[0])
        return pack_list(table.reshape(self.shape).tolist(), "input")

    def _split_raw(self) -> list[bytes]:
        raw, elements, end = memoryview(self._raw), list[bytes](), 0
        while len(elements) < self.size and (start := end + LENGTH.size) <= len(raw):
            end = start + LENGTH.unpack_from(raw, end)[0]
            elements.append(bytes(raw[start:end]))
        if len(elements) < self.size or end != len(raw):
            raise InputError(
                f"{self.what} has {len(raw)} bytes, which are not {self.size} elements that each "
                f"follow their length in {LENGTH.size} bytes"
            )
        return elements

    def _from_base64(self, elements: Sequence[bytes]) -> list[bytes]:
        try:
            return [base64.b64decode(element, validate=True) for element in elements]
        except binascii.Error as error:
            raise InputError(f"{self.what} is not valid base64: {error}") from None


def _called(name: str) -> str:
    return f"the input {name!r:.100}"


def _is_utf8(packed: PackedList) -> bool:
    try:
        str(packed.data.data, "utf-8")  # the zeros between items keep their characters apart
    except UnicodeError:
        return False
    return True


@lru_cache(maxsize=256)
def _sizes(datatype: str, shape: tuple[int, ...]) -> tuple[int, int]:
    """The bytes and the footprint of a tensor, after the checks that all tensors get."""
    declared = Incoming(Tensor(datatype=datatype, shape=shape), len(shape))
    return declared.nbytes, declared.footprint
