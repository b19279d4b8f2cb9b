"""Joining outputs that a function has returned as lists into a result."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bacc_common.batch.fields import Fields, each
from bacc_common.batch.lists import join_lists, unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import Result
from bacc_common.batch.stacking import list_names, with_arrays
from bacc_common.errors import FunctionError
from bacc_master.jobs.ranges import Ranges, common, minus


def only_arrays(result: Result, advice: str) -> Result:
    """Return a result for a reader that takes no lists, or raise an error with the `advice`."""

    def as_array(column: Any) -> Any:
        if not isinstance(column, PackedList):
            return column
        if column.kind == "TEXT":
            return np.array([text or "" for text in unpack_list(column)])
        raise FunctionError(f"the function returned a list that makes no array; {advice}")

    return replace(result, values=each(as_array, result.values))


def in_row_order(pieces: Sequence[tuple[Ranges, PackedList]], count: int) -> PackedList:
    """Join pieces that may overlap into one list of `count` rows. Rows in no piece are absent."""
    todo: Ranges = ((0, count),)
    runs = []
    for rows, part in pieces:
        at = 0
        for start, stop in rows:
            new = common(((start, stop),), todo)
            runs += [(a, part[at + a - start : at + b - start]) for a, b in new]
            at += stop - start
        todo = minus(todo, rows)
    runs += [(a, PackedList.absent(pieces[0][1].kind, b - a)) for a, b in todo]
    return join_lists([part for _, part in sorted(runs, key=lambda run: run[0])])


def decode_with_lists(
    replies: Mapping[int, Fields],
    numeric_input: bool,
    decode: Callable[[Mapping[int, Fields]], Result],
) -> Result:
    """Decode replies that hold lists, under a scheme that only moves items.

    The entries' numbers are decoded in their place, and the entries are then looked up.
    """
    if list_names(next(iter(replies.values()))):
        replies = dict(zip(replies, with_arrays([*replies.values()], numeric_input), strict=True))
    if not (names := list_names(first := next(iter(replies.values())))):
        return decode(replies)
    rows = len(first[names[0]])
    numbers = np.arange(len(replies) * rows).reshape(-1, rows)
    numbered = zip(replies.items(), numbers, strict=True)
    result = decode({share: own | dict.fromkeys(names, n) for (share, own), n in numbered})
    values = result.values
    for name in names:
        parts = [reply[name] for reply in replies.values()]
        entries = join_lists([*parts, PackedList.absent(parts[0].kind, 1)])
        values[name] = entries[np.where(result.missing, numbers.size, values[name])]
    return replace(result, values=values)
