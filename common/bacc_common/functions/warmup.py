"""The batch that warms a function up: numbers as in a job, or any other items as they are given."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bacc_common.data.arrays import float_type
from bacc_common.data.batch import Batch, each
from bacc_common.data.conversion import to_numpy
from bacc_common.errors import InputError


def check_warmup(warmup: Any) -> Any:
    """Return `warmup` if it is a batch of at least one item."""
    counts = _counts(warmup)
    if len(counts) != 1 or 0 in counts:
        raise InputError(
            "warmup must be a batch of at least one item, such as an array, a list, or a dict of "
            f"equally long ones, not {warmup!r:.80}"
        )
    return warmup


def as_numbers(warmup: Any) -> Batch | None:
    """A copy as the arrays that an `auto` job would carry, or None if the items are not numbers."""

    def convert(items: Any) -> Any:
        array = to_numpy(items)
        if array.dtype.kind not in "biuf":
            raise TypeError
        floats = array.dtype.kind == "f"
        dtype = float_type(array.dtype) if floats else array.dtype.newbyteorder("=")
        return np.array(array, dtype, order="C")

    try:
        return each(convert, dict(warmup) if isinstance(warmup, Mapping) else warmup)
    except (TypeError, ValueError, RuntimeError):
        return None


def as_given(warmup: Any, max_batch: int | None) -> Iterator[Any]:
    """The batch itself, or slices of it if it has more than `max_batch` items."""
    [count] = _counts(warmup)
    if max_batch is None or count <= max_batch:
        yield warmup
        return
    for start in range(0, count, max_batch):
        rows = slice(start, start + max_batch)
        named = isinstance(warmup, Mapping)
        yield {name: items[rows] for name, items in warmup.items()} if named else warmup[rows]


def _counts(warmup: Any) -> set[int]:
    """The number of items in each input, with 0 for anything that is not a sequence of items."""

    def count(items: Any) -> int:
        if isinstance(items, str | bytes | Mapping) or not hasattr(items, "__getitem__"):
            return 0
        try:
            return len(items)
        except TypeError:  # an array with no axes
            return 0

    return set(map(count, warmup.values() if isinstance(warmup, Mapping) else [warmup]))
