"""Reading a map's input a few items at a time."""

import itertools
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from bacc_common.batch.conversion import is_tensor, snapshot
from bacc_common.batch.dataframes import is_frame, is_series
from bacc_common.batch.fields import bare_or_dict, check_names, check_same_items, each, fields_of
from bacc_common.errors import InputError

Reader = Callable[[int], Any]
"""A function that returns up to the given number of further items, or None after the last.

The items are in a form that `Client.compute` takes. A reader may return no items if none has
arrived yet, and returns an `InputError` in place of an item that cannot be read.
"""

READ_SECONDS = 0.05
"""The seconds after which the items that a slow source has given so far are sent as a part."""

_MOST_BYTES = 2**25  # of a part whose items are larger than those before it
_SAMPLED = 8  # entries of a list, by which its size is judged


class PartBuilder:
    """Collects items from an iterator for one part, up to a count, a size or a time limit."""

    def __init__(self, count: int) -> None:
        self.items: list[Any] = []
        self._ends = time.monotonic() + READ_SECONDS
        self._count, self._bytes = count, 0

    def add(self, item: Any) -> bool:
        """Take an item, and return whether that completes the part."""
        self.items.append(snapshot(item))  # as the source may refill one buffer for all items
        self._bytes += _size_of(item)
        is_full = len(self.items) == self._count or self._bytes >= _MOST_BYTES
        return is_full or time.monotonic() > self._ends


def reader_of(items: Any) -> Reader:
    """Make a `Reader` that slices an array, DataFrame or dict, and iterates over other inputs."""
    if isinstance(items, str | bytes):
        raise InputError(
            f"the input is a single item; pass a list of them, such as [{items!r:.40}]"
        )
    is_array = isinstance(items, np.ndarray) or is_tensor(items)
    try:
        if isinstance(items, Mapping):
            check_names(items, "input")
            check_same_items(columns := dict(items))
            return _slicing(columns)
        if is_array or is_frame(items) or is_series(items):
            return _slicing(items)
        return _iterating(iter(items))
    except TypeError as error:
        raise InputError(f"the input must be an iterable, or a dict of columns: {error}") from None


def count_of(items: Any) -> int:
    """Count the items that a reader has returned."""
    return 1 if isinstance(items, InputError) else len(next(iter(fields_of(items).values())))


def some_of(items: Any, start: int, stop: int) -> Any:
    """Take a slice of the items that a reader has returned."""
    return bare_or_dict(each(lambda own: getattr(own, "iloc", own)[start:stop], fields_of(items)))


def _slicing(items: Any) -> Reader:
    start, total = 0, count_of(items)

    def read(count: int) -> Any:
        nonlocal start
        start += count
        return some_of(items, start - count, start) if start - count < total else None

    return read


def _iterating(items: Iterator[Any]) -> Reader:
    def read(count: int) -> Any:
        nonlocal items
        part = PartBuilder(count)
        try:
            if not any(map(part.add, items)):
                items = iter(())  # a terminal, say, would be read again after its end
        except Exception as error:
            if not part.items:
                raise
            items = map(_raise, itertools.repeat(error))  # once those before it have their turn
        return part.items or None

    return read


def _raise(error: Exception) -> None:
    raise error


def _size_of(item: Any, depth: int = 3) -> int:
    """Estimate an item's size in bytes."""
    if isinstance(item, str | bytes | bytearray):
        return len(item)
    if depth and isinstance(item, dict):
        return sum(_size_of(entry, depth - 1) for entry in item.values())
    if depth and isinstance(item, list | tuple):
        sample = item[:_SAMPLED]
        return sum(_size_of(entry, depth - 1) for entry in sample) * len(item) // (len(sample) or 1)
    return int(getattr(item, "nbytes", 8))
