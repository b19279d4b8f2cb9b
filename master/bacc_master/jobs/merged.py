"""Dynamic batching: which requests may share a call, and how its reply is split among them."""

from collections.abc import Hashable, Sequence

import numpy as np

from bacc_common.batch.fields import Column, Fields, as_reply
from bacc_common.batch.lists import pack_list, unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.stacking import list_names, stacked_unchanged, with_arrays
from bacc_master.jobs.inputs import JobInput, size_class
from bacc_master.jobs.items import Items

_VIEW_BYTES = 2**16  # a larger reply is not kept alive by the part that one slow client still reads
_NUMBER_BYTES = 48  # more than a number takes in a list


def merge_key(data: JobInput) -> Hashable | None:
    """Return the key that requests must have in common to share a call, or None if none may.

    DataFrames never share, because a look-up by index label would find the rows of other requests.
    """
    if type(data) is not Items or data.options.audit:
        return None
    key: list[Hashable] = [*data.info.tensor_types.items()]
    for name, column in data.fields.items():
        if isinstance(column, np.ndarray):
            key.append((name, column.dtype, column.shape[1:]))
        elif isinstance(column, PackedList):
            key.append((name, list_form(column)))
        else:
            return None
    for name, constant in data.constants.items():
        key.append((name, constant.dtype, constant.shape, constant.tobytes()))
    return tuple(key)


def list_form(column: Column) -> Hashable:
    """Return a list's kind and the size class of its largest item, or None for an array.

    The largest item matters because most models pad all items to it.
    """
    if not isinstance(column, PackedList) or not len(column):
        return None
    largest = column.nbytes if len(column) == 1 else int(np.diff(column.offsets).max())
    return column.kind, size_class(largest)


def split_reply(reply: Fields, counts: Sequence[int], numeric_input: bool) -> list[Fields]:
    """Split a merged call's reply into the results of requests with `counts` items.

    Each result has the form that it would have had in a call of its own. Raises `FunctionError` if
    the reply is unusable.
    """
    whole = as_reply(reply, sum(counts))
    if (lists := list_names(whole)) and all(stacked_unchanged([whole[name]]) for name in lists):
        [whole], lists = with_arrays([whole], numeric_input), []
    parts: list[Fields] = [{} for _ in counts]
    for name, column in whole.items():
        start, is_shared = 0, len(counts) > 1
        is_labels, is_large = column.dtype.kind == "U", column.nbytes > _VIEW_BYTES
        for part, count in zip(parts, counts, strict=True):
            if is_shared and is_labels:  # which NumPy has padded to the longest of all
                part[name] = np.array(column[start : start + count].tolist())
            elif is_shared and is_large:
                part[name] = column[np.arange(start, start + count)]
            else:
                part[name] = column[start : start + count]
            start += count
    if not lists:
        return parts
    parts = [part | {name: _as_packed_alone(part[name]) for name in lists} for part in parts]
    return [with_arrays([part], numeric_input)[0] for part in parts]


def _as_packed_alone(part: PackedList) -> PackedList:
    """Repack one request's part of a list as it would have been packed alone.

    Numbers of one type are packed so that they stack, but not if other requests had unlike entries.
    """
    if part.kind != "VALUES" or part.nbytes > _NUMBER_BYTES * (len(part) + 1):
        return part
    entries = unpack_list(part)
    is_numbers = all(type(entry) in (bool, int, float) for entry in entries)
    return pack_list(entries, "function's result") if is_numbers else part
