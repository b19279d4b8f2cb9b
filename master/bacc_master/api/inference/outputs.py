"""The protocol's output tensors, from a result's arrays and lists."""

import asyncio
import json
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.data.lists import unpack_list
from bacc_common.data.packed import PackedList
from bacc_common.data.signature import TEXT
from bacc_common.wire.tensors import declare
from bacc_master.api.inference.inputs import LENGTH, SLICE

T = TypeVar("T")

_PIECE_BYTES = 2**20


class Output(NamedTuple):
    """An array of numbers, or of text or bytes."""

    name: str
    array: Array
    nbytes: int
    """About the size of its raw data."""

    @property
    def is_text(self) -> bool:
        return self.array.dtype.kind in "OU"

    def describe(self) -> dict[str, Any]:
        name, array, _ = self
        return {"name": name, "datatype": _datatype(array.dtype), "shape": array.shape}

    async def in_slices(self, convert: Callable[[list[Any]], T]) -> list[T]:
        """`convert` of its elements, a slice at a time. Other jobs get their turn in between."""
        flat, parts = self.array.reshape(-1), []
        for start in range(0, len(flat), SLICE):
            if start:
                await asyncio.sleep(0)
            parts.append(convert(flat[start : start + SLICE].tolist()))
        return parts

    async def raw(self) -> list[bytes | memoryview]:
        """Its bytes, in pieces."""
        if self.is_text:
            return [*await self.in_slices(_with_lengths)]
        if 0 < self.nbytes <= _PIECE_BYTES:
            return [self.array.tobytes()]
        data = self.array.reshape(-1).view(np.uint8).data
        return [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]


def as_elements(column: PackedList) -> Array:
    """A list as the elements of a BYTES tensor. Unless all are text or bytes, each is JSON."""
    entries = unpack_list(column)
    if not all(isinstance(entry, str | bytes) for entry in entries):
        entries = [json.dumps(_plain(entry), separators=(",", ":")) for entry in entries]
    return np.array(entries, object)


def _plain(value: Any) -> Any:
    """The value in types that JSON has."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    return value if isinstance(value, str | int | float | None) else str(value)


def _with_lengths(elements: list[str | bytes]) -> bytes:
    encoded = (own.encode(errors="replace") if isinstance(own, str) else own for own in elements)
    return b"".join(LENGTH.pack(len(data)) + data for data in encoded)


@lru_cache(maxsize=32)
def _datatype(dtype: np.dtype[Any]) -> str:
    return TEXT if dtype.kind in "OU" else declare(dtype, ()).datatype
