"""The protocol's tensors: inputs that are declared and then filled, and outputs."""

import asyncio
import math
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.data.signature import TEXT
from bacc_common.errors import InputError
from bacc_common.wire.tensors import DATATYPES, Incoming, declare
from bacc_proto.tensor_pb2 import Tensor

SLICE = 2**11
"""The elements that Python handles before other jobs get their turn: about a millisecond's work."""
_PIECE_BYTES = 2**20
_KINDS: dict[str, set[type]] = {"f": {int, float, type(None)}, "b": {bool}}


class Input:
    """Nothing is allocated before `incoming.allocate`, so its size can be refused."""

    def __init__(self, name: str, datatype: str, shape: Sequence[int], max_rank: int) -> None:
        self.name, self.datatype, self.what = name, datatype, f"the input {name!r:.100}"
        if datatype not in DATATYPES:
            raise InputError(
                f"{self.what} has the datatype {datatype!r:.40}; jobs carry numbers, "
                f"so use one of {', '.join(DATATYPES)}"
            )
        if len(shape) > max_rank:
            raise InputError(
                f"{self.what} has {len(shape)} axes, and may have max_rank = {max_rank}"
            )
        try:
            self.incoming = Incoming(Tensor(datatype=datatype, shape=shape), max_rank)
        except InputError as error:
            raise InputError(f"{self.what}: {error}") from None
        self.shape, self.size = tuple(shape), math.prod(shape)

    def check_bytes(self, count: int) -> None:
        if count != self.incoming.nbytes:
            raise InputError(
                f"{self.what} is {self.datatype} of shape {list(self.shape)}, which takes "
                f"{self.incoming.nbytes} bytes, but it has {count}"
            )

    def miscount(self, found: object) -> InputError:
        return InputError(
            f"{self.what} has the shape {list(self.shape)}, which takes {self.size} values, "
            f"but it has {found}"
        )

    def add_values(self, values: list[Any]) -> None:
        """Take the next elements. None stands for NaN, which JSON lacks."""
        if self.datatype == "BF16":
            raise InputError(f"{self.what} is BF16, which must come as raw bytes")
        dtype = DATATYPES[self.datatype]
        kinds = _KINDS.get(dtype.kind, {int})
        if not kinds.issuperset(map(type, values)):
            values = [self._as_integer(value, kinds) for value in values]
        try:
            with np.errstate(over="raise"):
                array = np.array(values, dtype)
        except (OverflowError, FloatingPointError):
            raise InputError(f"{self.what} has values that do not fit {self.datatype}") from None
        if array.nbytes > self.incoming.missing:
            raise self.miscount("more")
        self.incoming.add(array.tobytes())

    def _as_integer(self, value: Any, kinds: set[type]) -> Any:
        if type(value) in kinds:
            return value
        if int in kinds and type(value) is float and value.is_integer() and abs(value) < 2**53:
            return int(value)
        raise InputError(f"{self.what} is {self.datatype}, but holds {value!r:.40}")


class Output(NamedTuple):
    name: str
    array: Array

    def describe(self) -> dict[str, Any]:
        dtype = self.array.dtype
        datatype = TEXT if dtype.kind == "U" else declare(dtype, ()).datatype
        return {"name": self.name, "datatype": datatype, "shape": self.array.shape}

    async def slices(self) -> AsyncIterator[Array]:
        flat = self.array.reshape(-1)
        for start in range(0, len(flat), SLICE):
            if start:
                await asyncio.sleep(0)
            yield flat[start : start + SLICE]

    async def raw(self) -> list[bytes | memoryview]:
        """Its bytes, in pieces."""
        if self.array.dtype.kind != "U":
            data = self.array.reshape(-1).view(np.uint8).data
            return [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]
        return [b"".join(map(_with_length, texts.tolist())) async for texts in self.slices()]


def _with_length(text: str) -> bytes:
    data = text.encode(errors="replace")
    return len(data).to_bytes(4, "little") + data
