"""The protocol's input tensors: their declarations, and how their data becomes a job's columns.

Data that comes as values is first encoded as the protocol's raw bytes, so that the rest of the code
handles only one form.
"""

import base64
import binascii
import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from bacc_common.batch.fields import Column
from bacc_common.batch.lists import pack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.signature import TEXT
from bacc_common.errors import InputError
from bacc_common.wire.tensors import DATATYPES, Incoming, widen_bfloat16
from bacc_proto.tensor_pb2 import Tensor

SLICE = 2**11
"""The number of elements to handle before yielding to other jobs: about a millisecond's work."""
LENGTH = struct.Struct("<I")
"""The length prefix of each element in the raw data of a BYTES tensor."""

Raw = bytes | bytearray

_KINDS: dict[str, set[type]] = {"f": {int, float}, "b": {bool}}
_FORMATS = {
    "BOOL": "?",
    **{f"INT{8 << n}": code for n, code in enumerate("bhiq")},
    **{f"UINT{8 << n}": code for n, code in enumerate("BHIQ")},
    **{f"FP{16 << n}": code for n, code in enumerate("efd")},
}
_TEXT_OVERHEAD = 64  # bytes that Python needs for each element beside its own


class Input(ABC):
    """The checked declaration of an input tensor: its name, datatype and shape.

    It has no data, so a request can be refused before its data is read, and a declaration reused.
    """

    footprint: int
    """The bytes of memory that the input will take, not counting any text."""

    def __init__(self, name: str, datatype: str, shape: Sequence[int], max_rank: int) -> None:
        self.name, self.datatype, self.what = name, datatype, f"the input {name!r:.100}"
        if datatype not in DATATYPES and datatype != TEXT:
            raise InputError(
                f"{self.what} has the datatype {datatype!r:.40}; "
                f"use one of {', '.join(DATATYPES)}, {TEXT}"
            )
        if len(shape) > max_rank:
            raise InputError(
                f"{self.what} has {len(shape)} axes, and may have max_rank = {max_rank}"
            )
        try:
            numbers = Tensor(datatype="FP64" if datatype == TEXT else datatype, shape=shape)
            self._numbers = Incoming(numbers, max_rank)
        except InputError as error:
            raise InputError(f"{self.what}: {error}") from None
        self.shape, self.size = tuple(shape), math.prod(shape)

    def miscount(self, found: object) -> InputError:
        return InputError(
            f"{self.what} has the shape {list(self.shape)}, which takes {self.size} values, "
            f"but it has {found}"
        )

    @abstractmethod
    def check_bytes(self, count: int) -> None:
        """Refuse raw data of a size that cannot be right."""

    @abstractmethod
    def encode(self, values: list[Any]) -> bytes:
        """Encode some of the input's elements as raw data."""

    @abstractmethod
    def column(self, raw: Raw) -> Column:
        """Decode all of the input's raw data into the column that a job takes."""


def declare_input(
    name: str, datatype: str, shape: Sequence[int], max_rank: int, content_type: object = None
) -> Input:
    """Check what a request declares about an input, and return the matching `Input`."""
    if datatype == TEXT:
        return TextInput(name, shape, max_rank, content_type)
    return NumberInput(name, datatype, shape, max_rank)


class NumberInput(Input):
    """An input of numbers or booleans."""

    def __init__(self, name: str, datatype: str, shape: Sequence[int], max_rank: int) -> None:
        super().__init__(name, datatype, shape, max_rank)
        self.footprint, self._dtype = self._numbers.footprint, DATATYPES[datatype]
        self._kinds, self._format = _KINDS.get(self._dtype.kind, {int}), _FORMATS.get(datatype)

    def check_bytes(self, count: int) -> None:
        if count != self._numbers.nbytes:
            raise InputError(
                f"{self.what} is {self.datatype} of shape {list(self.shape)}, which takes "
                f"{self._numbers.nbytes} bytes, but it has {count}"
            )

    def encode(self, values: list[Any]) -> bytes:
        if self._format is None:
            raise InputError(f"{self.what} is BF16, which must come as raw bytes")
        if not self._kinds.issuperset(map(type, values)):
            values = [*map(self._converted, values)]
        try:
            return struct.pack(f"<{len(values)}{self._format}", *values)
        except (OverflowError, struct.error):
            raise InputError(f"{self.what} has values that do not fit {self.datatype}") from None

    def column(self, raw: Raw) -> Column:
        array = np.ndarray(self.shape, self._dtype, raw)
        if self.datatype == "BOOL":  # any byte but zero means true
            return np.asarray(array.view(np.uint8) != 0)
        return widen_bfloat16(array) if self.datatype == "BF16" else array

    def _converted(self, value: Any) -> Any:
        """Convert a value to the input's type. None stands for NaN, which JSON lacks."""
        if type(value) in (kinds := self._kinds):
            return value
        if value is None and float in kinds:
            return math.nan
        if int in kinds and type(value) is float and value.is_integer() and abs(value) < 2**53:
            return int(value)
        raise InputError(f"{self.what} is {self.datatype}, but holds {value!r:.40}")


class TextInput(Input):
    """A BYTES input. The function gets text if all is UTF-8, unless it is declared as bytes."""

    def __init__(
        self, name: str, shape: Sequence[int], max_rank: int, content_type: object
    ) -> None:
        super().__init__(name, TEXT, shape, max_rank)
        self.footprint, self._content_type = _TEXT_OVERHEAD * self.size, content_type
        if not self.size and self.shape[0]:
            raise InputError(f"{self.what} is empty: its shape is {list(shape)}")

    def check_bytes(self, count: int) -> None:
        if count < LENGTH.size * self.size:
            raise self.miscount(f"only {count} bytes, and each needs {LENGTH.size} for its length")

    def encode(self, values: list[Any]) -> bytes:
        pieces = list[bytes]()
        for value in values:
            try:
                data = value if type(value) is bytes else str.encode(value)
            except (TypeError, UnicodeError):
                raise InputError(f"{self.what} is {TEXT}, but holds {value!r:.40}") from None
            pieces += LENGTH.pack(len(data)), data
        return b"".join(pieces)

    def column(self, raw: Raw) -> Column:
        """Decode the input into a list of items. An item with several elements is itself a list."""
        elements = self._split(raw)
        if self._content_type == "base64":
            elements = self._from_base64(elements)
        packed = PackedList.of("BYTES", elements)
        is_text = self._content_type not in ("bytes", "base64") and _is_utf8(packed)
        if self._content_type == "str" and not is_text:
            raise InputError(f"{self.what} has the content_type 'str', but is not UTF-8")
        if self.shape and self.size == self.shape[0]:
            return PackedList("TEXT", packed.offsets, packed.data) if is_text else packed
        entries = np.array([own.decode() for own in elements] if is_text else elements, object)
        if not self.shape:
            return np.array(entries[0])
        return pack_list(entries.reshape(self.shape).tolist(), "input")

    def _split(self, raw: Raw) -> list[bytes]:
        elements, end = list[bytes](), 0
        while len(elements) < self.size and (start := end + LENGTH.size) <= len(raw):
            end = start + LENGTH.unpack_from(raw, end)[0]
            elements.append(bytes(raw[start:end]))
        if len(elements) < self.size or end != len(raw):
            raise InputError(
                f"{self.what} has {len(raw)} bytes, which are not {self.size} elements that each "
                f"follow their length in {LENGTH.size} bytes"
            )
        return elements

    def _from_base64(self, elements: list[bytes]) -> list[bytes]:
        try:
            return [base64.b64decode(element, validate=True) for element in elements]
        except binascii.Error as error:
            raise InputError(f"{self.what} is not valid base64: {error}") from None


def _is_utf8(packed: PackedList) -> bool:
    try:
        str(packed.data.data, "utf-8")  # the zeros between items keep their characters apart
    except UnicodeError:
        return False
    return True
