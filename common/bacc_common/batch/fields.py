"""Batches, and the operations that work on a batch of any form.

A batch is one column of items, or a dict of columns that have the same items. A column is an array
whose first axis counts the items, a packed list or a packed DataFrame.
"""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, TypeVar

import numpy as np

from bacc_common.batch.arrays import Array, as_native, check_batch, largest_integer
from bacc_common.batch.lists import join_lists
from bacc_common.batch.packed import PackedFrame, PackedList, Unmixable
from bacc_common.errors import BaccError, FunctionError, InputError

T = TypeVar("T")
U = TypeVar("U")

Column = Array | PackedList | PackedFrame
Fields = dict[str, Any]
"""A batch in the form of a dict of columns. A single unnamed column has the empty name."""
Batch = Column | Fields

IF_ITEMS_INTERACT = (
    "if an item's result depends on the other items of its call, declare the function with "
    "split=False"
)

_MAX_FIELDS = 1024
_MAX_NAME = 200
_NBYTES = attrgetter("nbytes")
_FORMS = {"U": "text", "O": "list"}


def fields_of(batch: Any) -> Fields:
    return batch if isinstance(batch, dict) else {"": batch}


def batch_of(fields: dict[str, T]) -> T | dict[str, T]:
    return fields.get("", fields)


def each(change: Callable[[Any], U], batch: Any) -> U | dict[str, U]:
    """Apply `change` to each column, and return a batch of the same form."""
    if isinstance(batch, dict):
        return {name: change(column) for name, column in batch.items()}
    return change(batch)


def count_items(batch: Batch) -> int:
    return len(next(iter(batch.values())) if isinstance(batch, dict) else batch)


def is_empty(batch: Batch) -> bool:
    """Return whether a batch has no items."""
    return all(column.shape[:1] == (0,) for column in fields_of(batch).values())


def is_unmixable(batch: Batch) -> bool:
    """Return whether a batch has a list or a DataFrame, and so cannot be coded."""
    return any(isinstance(column, Unmixable) for column in fields_of(batch).values())


def rows_of(fields: Fields, index: slice | Array) -> Fields:
    return {name: column[index] for name, column in fields.items()}


def joined(parts: Sequence[Fields]) -> Batch:
    """Concatenate the items of `parts`, which have one form. A single part is not copied."""
    if len(parts) == 1:
        return batch_of(parts[0])
    whole: Fields = {}
    for name, first in parts[0].items():
        join: Any = join_lists if isinstance(first, PackedList) else np.concatenate
        whole[name] = join([part[name] for part in parts])
    return batch_of(whole)


def copied(batch: Batch) -> Batch:
    """Return the batch with copies of its arrays. Packed columns are read-only, so are shared."""
    return each(lambda own: np.copy(own) if isinstance(own, np.ndarray) else own, batch)


def taken(batch: Batch, rows: Sequence[int]) -> Batch:
    """Return a copy of the items with these numbers."""
    index = np.array(rows)
    return each(lambda column: column[index], batch)


def item_bytes(batch: Batch, row: int) -> bytes:
    """Return bytes that are equal for equal items of a batch."""

    def content(column: Any) -> bytes:
        if isinstance(column, PackedFrame):
            return b"".join(map(content, column.parts))
        return bytes((column.content if isinstance(column, PackedList) else column).tobytes())

    return b"".join(content(column[row : row + 1]) for column in fields_of(batch).values())


def native(column: Any) -> Any:
    """Return a column as a function gets it uncoded."""
    return column if isinstance(column, Unmixable) else as_native(column)


def row_bytes(fields: Fields) -> int:
    """Return the mean size of an item in bytes."""
    return max(total_bytes(fields) // count_items(fields), 1)


def total_bytes(fields: Fields) -> int:
    return sum(map(_NBYTES, fields.values()))


def largest_integers(fields: Fields) -> dict[str, int]:
    """Return the `largest_integer` of each array of integers or booleans, by name."""
    return {name: largest_integer(x) for name, x in fields.items() if x.dtype.kind in "biu"}


def form_of(fields: Fields) -> frozenset[tuple[str, tuple[int, ...], str]]:
    """Return what replies must have in common to be joined: names, item shapes and kinds.

    A column's kind is "numbers", "text" or "list".
    """
    return frozenset(
        (name, column.shape[1:], _FORMS.get(column.dtype.kind, "numbers"))
        for name, column in fields.items()
    )


def called(what: str, name: str) -> str:
    """Return the name of a field for an error message: "input", or "input 'spot'"."""
    return f"{what} {name!r}" if name else what


def check_names(batch: Mapping[Any, Any], what: str, kind: type[BaccError] = InputError) -> None:
    if not 0 < len(batch) <= _MAX_FIELDS:
        raise kind(f"the {what} is a dict of {len(batch)} arrays, and may have 1 to {_MAX_FIELDS}")
    for name in batch:
        if not (isinstance(name, str) and name.isprintable() and 0 < len(name) <= _MAX_NAME):
            raise kind(
                f"the {what} has the key {name!r:.80}; "
                f"name its arrays by text of 1 to {_MAX_NAME} characters"
            )


def check_same_items(fields: Fields) -> None:
    counts = {name: len(column) for name, column in fields.items()}
    if len(set(counts.values())) > 1:
        raise InputError(
            f"the inputs must have the same number of items, not {counts!r:.300}; if they count "
            "different things, declare the function with split=False"
        )


def checked_fields(x: Batch) -> Fields:
    """Return the inputs by name, after all checks that need no look at their values."""
    given = fields_of(x)
    for name, column in given.items():
        if not isinstance(column, Unmixable):
            check_batch(column, called("input", name))
    check_same_items(given)
    return given


def as_reply(reply: Batch, items: int | None) -> Batch:
    """Check and normalise a function's reply for `items` items (None for a whole request)."""
    if isinstance(reply, dict):
        return {name: _as_output(column, items, f" as {name!r}") for name, column in reply.items()}
    return _as_output(reply, items, "")


def _as_output(column: Any, items: int | None, where: str) -> Column:
    if items is not None and (column.shape[:1] != (items,) or not column.nbytes):
        raise FunctionError(
            f"the function returned shape {column.shape}{where} for {items} items; it must return "
            "one result for each item, along the first axis, or be declared with split=False"
        )
    if isinstance(column, PackedList):
        return column
    if column.dtype.kind in "biufU":
        return as_native(column)
    is_objects = isinstance(column, np.ndarray) and column.dtype == object
    if is_objects and all(isinstance(label, str) for label in column.flat):
        return np.asarray(column.astype(str, order="C"))
    raise FunctionError(
        f"the function returned {column.dtype} values{where} instead of real numbers or labels"
    )
