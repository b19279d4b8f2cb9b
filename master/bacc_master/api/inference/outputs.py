"""Converting a result's arrays and lists to the protocol's output tensors."""

import asyncio
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields, count_items
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.signature import OUTPUT, TEXT
from bacc_common.wire.tensors import DATATYPES, declare, for_wire
from bacc_master.api.inference.inputs import LENGTH, SLICE
from bacc_master.api.inference.plans import Description, check_outputs

T = TypeVar("T")

_PIECE_BYTES = 2**20


@dataclass(slots=True)
class Output:
    """An output tensor: a named array of numbers, text or bytes."""

    name: str
    array: Array
    nbytes: int
    """The approximate size of the output's raw data."""

    @property
    def is_text(self) -> bool:
        return self.array.dtype.kind in "OU"

    def describe(self) -> dict[str, Any]:
        name, array = self.name, self.array
        return {"name": name, "datatype": _datatype(array.dtype), "shape": array.shape}

    async def in_slices(self, convert: Callable[[list[Any]], T]) -> list[T]:
        """Apply `convert` to the elements a slice at a time, yielding to other jobs in between."""
        flat, parts = self.array.reshape(-1), []
        for start in range(0, len(flat), SLICE):
            if start:
                await asyncio.sleep(0)
            parts.append(convert(flat[start : start + SLICE].tolist()))
        return parts

    async def raw(self) -> list[bytes | memoryview]:
        """Return the output's raw data in pieces."""
        if self.is_text:
            return [*await self.in_slices(_with_lengths)]
        data = self.array.reshape(-1).view(np.uint8).data
        return [data[at : at + _PIECE_BYTES] for at in range(0, len(data), _PIECE_BYTES)]


def outputs_of(
    values: Fields,
    asked: Description,
    declared: Mapping[str, str],
    item_errors: Array | None,
) -> list[Output]:
    """Build the outputs that were `asked` for, in their `declared` types.

    If the output "item_errors" is asked for and `item_errors` is None, it is all zeros.
    """
    if "" in values:
        values = {next(iter(declared), OUTPUT): values[""]}
    if asked.outputs:
        check_outputs(asked.outputs, values)
    outputs = []
    for name in asked.outputs or values:
        if (column := values.get(name, item_errors)) is None:
            column = np.zeros(count_items(values))
        if isinstance(column, PackedList):
            outputs.append(Output(name, _as_elements(column), column.nbytes))
            continue
        if declared and declared.get(name) in DATATYPES:  # jobs widen narrow floats
            column = column.astype(DATATYPES[declared[name]], copy=False)
        outputs.append(Output(name, array := for_wire(column), array.nbytes))
    return outputs


def _as_elements(column: PackedList) -> Array:
    """Convert a list to a BYTES tensor's elements, as JSON unless all are text or bytes."""
    entries = unpack_list(column)
    if not all(isinstance(entry, str | bytes) for entry in entries):
        entries = [json.dumps(_plain(entry), separators=(",", ":")) for entry in entries]
    return np.array(entries, object)


def _plain(value: Any) -> Any:
    """Convert a value to types that JSON has."""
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
