"""Batches, and the operations on them.

A batch is a dict of columns that have the same items. A column is an array whose first axis counts
the items, a packed list or a packed DataFrame. Users give and get a single column bare, which
`fields_of` and `bare_or_dict` convert where their values come in and go out.
"""

from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

from bacc_common.batch.arrays import Array, as_native, check_batch, largest_integer
from bacc_common.batch.lists import join_lists
from bacc_common.batch.packed import PackedFrame, PackedList, Unmixable
from bacc_common.errors import BaccError, FunctionError, InputError

Column = Array | PackedList | PackedFrame
Fields = dict[str, Any]
"""A batch: its columns by name. A single unnamed column has the empty name."""

IF_ITEMS_INTERACT = (
    "if an item's result depends on the other items of its call, declare the function with "
    "split=False"
)

_MAX_FIELDS = 1024
_MAX_NAME = 200
_NBYTES = attrgetter("nbytes")
_FORMS = {"U": "text", "O": "list"}


def fields_of(value: Any) -> Fields:
    """Return the columns of a user's value, which is one column or a mapping of them."""
    return dict(value) if isinstance(value, Mapping) else {"": value}


def bare_or_dict(fields: Fields) -> Any:
    """Return a batch as a user gets it: the inverse of `fields_of`."""
    return fields[""] if fields.keys() == {""} else fields


def each(change: Callable[[Any], Any], fields: Mapping[str, Any]) -> Fields:
    """Apply `change` to each column."""
    return {name: change(column) for name, column in fields.items()}


def count_items(fields: Fields) -> int:
    return len(next(iter(fields.values())))


def is_empty(fields: Fields) -> bool:
    """Return whether a batch has no items."""
    return all(column.shape[:1] == (0,) for column in fields.values())


def is_unmixable(fields: Fields) -> bool:
    """Return whether a batch has a list or a DataFrame, and so cannot be coded."""
    return any(isinstance(column, Unmixable) for column in fields.values())


def rows_of(fields: Fields, index: slice | Array) -> Fields:
    return {name: column[index] for name, column in fields.items()}


def joined(parts: Sequence[Fields]) -> Fields:
    """Concatenate the items of `parts`, which have one form. A single part is not copied."""
    if len(parts) == 1:
        return parts[0]
    whole: Fields = {}
    for name, first in parts[0].items():
        join: Any = join_lists if isinstance(first, PackedList) else np.concatenate
        whole[name] = join([part[name] for part in parts])
    return whole


def copied(batch: Fields) -> Fields:
    """Return the batch with copies of its arrays. Packed columns are read-only, so are shared."""
    return each(lambda own: np.copy(own) if isinstance(own, np.ndarray) else own, batch)


def taken(batch: Fields, rows: Sequence[int]) -> Fields:
    """Return a copy of the items with these numbers."""
    return rows_of(batch, np.array(rows))


def item_bytes(batch: Fields, row: int) -> bytes:
    """Return bytes that are equal for equal items of a batch."""

    def content(column: Any) -> bytes:
        if isinstance(column, PackedFrame):
            return b"".join(map(content, column.parts))
        return bytes((column.content if isinstance(column, PackedList) else column).tobytes())

    return b"".join(content(column[row : row + 1]) for column in batch.values())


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


def unequal_forms(reply: Fields, other: Fields) -> FunctionError:
    """Return the error for two replies that differ in `form_of`, and so cannot be joined."""

    def described(fields: Fields) -> str:
        return ", ".join(
            f"{name and f'{name!r} as '}{kind} of item shape {shape}"
            for name, shape, kind in sorted(form_of(fields))
        )

    return FunctionError(
        f"the function's results differ in form: one call gave {described(reply):.300}, and "
        f"another {described(other):.300}; return a list for results of unequal shapes, or "
        f"{IF_ITEMS_INTERACT}"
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


def check_inputs(fields: Fields) -> None:
    """Make all checks of a job's inputs that need no look at their values."""
    for name, column in fields.items():
        if not isinstance(column, Unmixable):
            check_batch(column, called("input", name))
    check_same_items(fields)


def as_reply(reply: Fields, items: int | None) -> Fields:
    """Check and normalise a function's reply for `items` items (None for a whole request)."""
    return {name: _as_output(own, items, name and f" as {name!r}") for name, own in reply.items()}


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
