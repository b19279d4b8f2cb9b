"""Converting a user's input to a batch, and a batch back to ordinary Python objects."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bacc_common.batch.arrays import Array, check_numbers, rounds_integers
from bacc_common.batch.conversion import is_tensor, to_numpy, torch_type
from bacc_common.batch.dataframes import (
    column_values,
    is_frame,
    is_series,
    pack_frame,
    unpack_frame,
)
from bacc_common.batch.fields import Column, Fields, called, check_names, each, fields_of
from bacc_common.batch.lists import pack_list, unpack_list
from bacc_common.batch.packed import PackedFrame, PackedList
from bacc_common.batch.values import AsTensor
from bacc_common.errors import InputError

_LISTED_KINDS = "OSTU"  # NumPy's objects, bytes and text


def pack_input(x: Any) -> Fields:
    """Convert a user's input to a batch."""
    if isinstance(x, Mapping):
        check_names(x, "input")
    return {name: _pack_column(own, called("input", name)) for name, own in fields_of(x).items()}


def tensor_types(x: Any) -> dict[str, str]:
    """Return the `torch_type` of each of a user's inputs that is a tensor, by name."""
    return {name: torch_type(own.dtype) for name, own in fields_of(x).items() if is_tensor(own)}


def unpack(batch: Fields, as_tensor: AsTensor) -> Fields:
    """Return the batch with Python lists and DataFrames in place of packed ones."""

    def unpacked(column: Column) -> Any:
        if isinstance(column, PackedList):
            return unpack_list(column, as_tensor)
        return unpack_frame(column) if isinstance(column, PackedFrame) else column

    return each(unpacked, batch)


def _pack_column(x: Any, what: str) -> Column:
    if isinstance(x, PackedList):
        return x
    if is_frame(x):
        return pack_frame(x, what)
    if isinstance(x, list | tuple):
        numbers = _nested_numbers(x)
        if numbers is None:
            return pack_list(x, what)
        x = numbers
    if isinstance(x, str | bytes):
        raise InputError(f"the {what} is a single item; pass a list of them, such as [{x!r:.40}]")
    try:
        array = to_numpy(x)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"the {what} is not an array or a list of items: {error}") from None
    if array.dtype.kind not in _LISTED_KINDS:
        check_numbers(array, what)
        return array
    if array.ndim == 0:
        raise InputError(f"the {what} is {x!r:.80}; pass a list, an array or a DataFrame of items")
    if hasattr(x, "to_pandas") and array.ndim > 1:
        raise InputError(f"the {what} is a table with more than numbers; pass its .to_pandas()")
    return pack_list(list(column_values(x)) if is_series(x) else array.tolist(), what)


def _nested_numbers(items: list[Any] | tuple[Any, ...]) -> Array | None:
    """Return the items as one array if that holds all their numbers exactly, or else None.

    Text is ruled out first, because NumPy would pad it.
    """
    first: Any = items
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if not isinstance(first, str | bytes | Mapping):
        with suppress(TypeError, ValueError, RuntimeError):
            array = to_numpy(items)
            if array.dtype.kind in "biufc" and array.size and not rounds_integers(items, array):
                return array
    return None
