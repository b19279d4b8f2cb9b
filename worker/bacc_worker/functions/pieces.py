"""Computing a batch in pieces, for a function that takes only so many items in a call."""

from collections.abc import Callable, Iterator

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import (
    Fields,
    copied,
    count_items,
    form_of,
    joined,
    rows_of,
    unequal_forms,
)


def in_pieces(
    batch: Fields, most: int, compute: Callable[[Fields], Fields], *, padded: bool = False
) -> Fields:
    """Apply `compute` to pieces of at most `most` items, and join the results.

    If the pieces are `padded`, copies of a piece's last item fill it up to exactly that size.
    Zeros could make a model fail.
    """
    replies: list[Fields] = []
    for start, stop in _bounds(count_items(batch), most):
        rows: slice | Array = slice(start, stop)
        if padded:
            rows = np.minimum(np.arange(start, start + most), stop - 1)
        reply = compute(rows_of(batch, rows))
        if replies and form_of(reply) != form_of(replies[0]):
            raise unequal_forms(reply, replies[0])
        # The next call may write to the same array.
        replies.append(copied(rows_of(reply, slice(stop - start))))
    return joined(replies)


def _bounds(items: int, most: int) -> Iterator[tuple[int, int]]:
    """Return the bounds of as few pieces as possible, all of nearly equal size."""
    count = -(-items // most)
    return ((items * n // count, items * (n + 1) // count) for n in range(count))
