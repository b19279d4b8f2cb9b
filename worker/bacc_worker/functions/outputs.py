"""Converting whatever a function has returned to a batch of results."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from bacc_common.batch.arrays import holds_integers, largest_integer
from bacc_common.batch.conversion import by_name, needs_widening, to_numpy, torch_type
from bacc_common.batch.dataframes import column_values, is_frame, is_series
from bacc_common.batch.fields import (
    Batch,
    Column,
    as_reply,
    batch_of,
    called,
    check_names,
    is_unmixable,
)
from bacc_common.batch.info import AS_TORCH, BatchInfo
from bacc_common.batch.lists import pack_list
from bacc_common.errors import FunctionError, InputError, describe

USE_A_DICT = "for several outputs, return a dict of arrays such as {'mean': m, 'spread': s}"
_LISTED_KINDS = "OSTmM"  # NumPy's objects, bytes, text of any length, and times
_CARRIED = type(None), int, float, str, bytes, list, tuple, dict, np.ndarray, np.generic


def as_batch(returned: Any, given: Batch, items: int | None, info: BatchInfo) -> Batch:
    """Convert what a function `returned` for the `given` batch to a checked reply.

    `items` is the number of results expected, or None for a whole request.
    """
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return as_reply(returned, items)
    adapt = _as_python_has_it if is_unmixable(given) else _as_numpy_reads_it
    if is_frame(returned) and (is_unmixable(given) or not _is_table(returned)):
        returned = _columns_of(returned)
    if isinstance(returned, Mapping):
        check_names(returned, "function's result", FunctionError)
    columns = {}
    for name, output in by_name(returned).items():
        has_own_type = info.tensor_types and needs_widening(output)
        label = f"{name}{AS_TORCH}{torch_type(output.dtype)}" if has_own_type else name
        columns[label] = _as_column(adapt(output), name, items)
    return as_reply(batch_of(columns), items)


def outputs_of(returned: Any) -> Iterable[Any]:
    return by_name(returned).values()


def has_square_list(returned: Any, items: int) -> bool:
    """Return whether some output is a list of `items` parts that each have length `items`."""
    return items > 1 and any(
        isinstance(output, list) and len(output) == items and _all_of_length(output, items)
        for output in outputs_of(returned)
    )


def _all_of_length(parts: Iterable[Any], length: int) -> bool:
    return all(_length(part) == length for part in parts)


def _length(part: Any) -> int | None:
    if isinstance(part, list | tuple):
        return len(part)
    return part.shape[0] if getattr(part, "ndim", 0) else None


def _is_table(frame: Any) -> bool:
    """Return whether NumPy reads a DataFrame as numbers, or as labels."""
    table = np.asarray(frame)
    return table.dtype.kind in "biuf" or all(isinstance(cell, str) for cell in table.flat)


def _columns_of(frame: Any) -> dict[str, list[Any]]:
    """Return a frame's columns as lists, as pandas may infer other types in another call."""
    columns = {str(label): [*column_values(column)] for label, column in frame.items()}
    if len(columns) < frame.shape[1]:
        raise FunctionError("the function returned a DataFrame in which two columns have one name")
    return columns


def _as_python_has_it(output: Any) -> Any:
    """Convert a pandas output of a job that is not on arrays, keeping its Python values.

    NumPy would make floats of optional integers.
    """
    if is_series(output):
        return column_values(output)
    return _as_numpy_reads_it(output) if is_frame(output) else output


def _as_numpy_reads_it(output: Any) -> Any:
    """Convert an output of a job on arrays, so that whatever NumPy reads as numbers is numbers."""
    if is_frame(output) or is_series(output):
        array = np.asarray(output)
        if array.dtype.kind == "f":
            for column in [own for _, own in output.items()] if is_frame(output) else [output]:
                _check_not_rounded(column, array.dtype)
        return column_values(output) if array.dtype == object and is_series(output) else array
    if isinstance(output, list) and (kinds := _foreign_kinds(output)):
        return [_numbers_in(entry) if type(entry) in kinds else entry for entry in output]
    return output


def _check_not_rounded(column: Any, floats: np.dtype[Any]) -> None:
    if column.dtype.kind in "iu" and len(known := column.dropna()):
        largest = largest_integer(np.asarray(known))
        if not holds_integers(floats.name, largest):
            raise FunctionError(
                f"the function returned integers as large as {largest} in a column that NumPy "
                f"reads as {floats}, which would round them; return a dict of arrays, or a list"
            )


def _foreign_kinds(entries: list[Any]) -> set[type]:
    """Return the entries' types that would not survive being sent, such as that of a Series."""
    kinds = {kind for kind in set(map(type, entries)) if not issubclass(kind, _CARRIED)}
    return {kind for kind in kinds if kind.__module__ != "torch"}


def _numbers_in(entry: Any) -> Any:
    with suppress(TypeError, ValueError, RuntimeError):
        if (array := to_numpy(entry)).dtype.kind in "biuf":
            return array
    return entry


def _as_column(output: Any, name: str, items: int | None) -> Column:
    if items is not None and isinstance(output, tuple | list) and len(output) > 1:
        may_be_outputs = isinstance(output, tuple) or len(output) != items
        if may_be_outputs and _all_of_length(output, items):
            raise FunctionError(
                f"the function returned a {type(output).__name__} of {len(output)} arrays "
                f"with a row for each item; {USE_A_DICT}"
            )
    if isinstance(output, str) and output.endswith("\0"):
        raise FunctionError("the function returned one text, which ends in NUL; put it in a list")
    if not isinstance(output, tuple | list):
        try:
            array = to_numpy(output)
        except Exception as error:
            raise FunctionError(
                f"the function's result is not an array ({describe(error)}); {USE_A_DICT}"
            ) from None
        if not (array.ndim and array.dtype.kind in _LISTED_KINDS):
            return array
        output = [*array] if array.dtype.kind in "mM" else array.tolist()
    try:
        return pack_list(output, called("function's result", name))
    except InputError as error:
        raise FunctionError(str(error)) from None
