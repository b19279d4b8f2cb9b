"""From whatever a function has returned to a batch of results."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bacc_common.data.batch import Batch, Column, as_reply, called, check_names
from bacc_common.data.conversion import to_numpy
from bacc_common.data.dataframes import column_values, is_frame, table_of_numbers
from bacc_common.data.lists import pack_list
from bacc_common.errors import FunctionError, InputError, describe

USE_A_DICT = "for several outputs, return a dict of arrays such as {'mean': m, 'spread': s}"
_LISTED_KINDS = "OST"  # NumPy's objects, bytes and text of any length


def as_batch(returned: Any, items: int | None, with_lists: bool) -> Batch:
    """The reply for so many `items`, or for a whole request if that is None.

    Lists stay lists only `with_lists`. Otherwise they must be such that NumPy can stack them.
    """
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return as_reply(returned, items)
    if is_frame(returned):
        returned = _from_frame(returned)
    if not isinstance(returned, Mapping):
        return as_reply(_as_column(returned, "", items, with_lists), items)
    check_names(returned, "function's result", FunctionError)
    return as_reply(
        {n: _as_column(own, n, items, with_lists) for n, own in returned.items()}, items
    )


def outputs_of(returned: Any) -> Iterable[Any]:
    return returned.values() if isinstance(returned, Mapping) else [returned]


def has_square_list(returned: Any, items: int) -> bool:
    """Whether an output is a list with as many parts as there are items, and so is each part."""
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


def _from_frame(frame: Any) -> Any:
    if (table := table_of_numbers(frame)) is not None:
        return table
    columns = {str(label): column_values(column) for label, column in frame.items()}
    if len(columns) < frame.shape[1]:
        raise FunctionError("the function returned a DataFrame in which two columns have one name")
    return columns


def _as_column(output: Any, name: str, items: int | None, with_lists: bool) -> Column:
    if items is not None and isinstance(output, tuple | list) and len(output) > 1:
        may_be_outputs = isinstance(output, tuple) or len(output) != items
        if may_be_outputs and _all_of_length(output, items):
            raise FunctionError(
                f"the function returned a {type(output).__name__} of {len(output)} arrays "
                f"with a row for each item; {USE_A_DICT}"
            )
    if not (with_lists and isinstance(output, tuple | list)):
        try:
            array = to_numpy(output)
        except Exception as error:
            raise FunctionError(
                f"the function's result is not an array ({describe(error)}); {USE_A_DICT}"
            ) from None
        if not (with_lists and array.ndim and array.dtype.kind in _LISTED_KINDS + "mM"):
            return array
        entries = column_values(output) if hasattr(output, "isna") and array.ndim == 1 else array
        output = array.tolist() if entries is array and array.dtype.kind not in "mM" else [*entries]
    try:
        return pack_list(output, called("function's result", name))
    except InputError as error:
        raise FunctionError(str(error)) from None
