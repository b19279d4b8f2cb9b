"""Computing a batch in pieces, for a function that takes at most `max_batch` items in a call."""

from collections.abc import Callable, Iterator

import numpy as np

from bacc_common.data.batch import Batch, Fields, batch_of, count_items, fields_of, form_of, rows_of
from bacc_common.errors import FunctionError


def in_pieces(batch: Batch, max_batch: int, compute: Callable[[Batch], Batch]) -> Batch:
    """`compute` of each piece, joined. A reply is copied before the next call can overwrite it."""
    fields, items = fields_of(batch), count_items(batch)
    whole: Fields = {}
    for start, stop in _bounds(items, max_batch):
        # A function that ends in squeeze() fails on a single item, so that goes in twice.
        doubled = stop - start == 1 and max_batch > 1
        rows = np.array([start, start]) if doubled else slice(start, stop)
        reply = fields_of(compute(batch_of(rows_of(fields, rows))))
        if not whole:
            whole = {name: np.zeros((items, *a.shape[1:]), a.dtype) for name, a in reply.items()}
        elif form_of(reply) != form_of(whole):
            raise FunctionError(
                f"with max_batch={max_batch}, the function returned {_described(whole)} in one "
                f"call and {_described(reply)} in another; every item's result must have one form"
            )
        for name, array in reply.items():
            # A later piece may have longer labels, or floats after integers.
            whole[name] = whole[name].astype(np.result_type(whole[name], array), copy=False)
            whole[name][start:stop] = array[: stop - start]
    return batch_of(whole)


def _bounds(items: int, max_batch: int) -> Iterator[tuple[int, int]]:
    """As few pieces as possible, of nearly equal size, so that the last is no tiny remainder."""
    count = -(-items // max_batch)
    return ((items * n // count, items * (n + 1) // count) for n in range(count))


def _described(reply: Fields) -> str:
    return ", ".join(
        f"{kind} of item shape {shape}" + (f" as {name!r}" if name else "")
        for name, shape, kind in sorted(form_of(reply))
    )[:300]
