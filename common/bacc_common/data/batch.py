"""A batch is one array, or a dict of arrays with the same items along their first axis."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from bacc_common.data.arrays import Array, float_type, largest_integer, relative_error
from bacc_common.errors import BaccError, FunctionError, InputError

T = TypeVar("T")
U = TypeVar("U")

Batch = Array | dict[str, Array]
Fields = dict[str, Array]
"""A batch as a dict in any case. A single array has the empty name."""

_MAX_FIELDS = 1024
_MAX_NAME = 200
_FLOATS = {np.dtype(np.float32), np.dtype(np.float64)}


def fields_of(batch: T | dict[str, T]) -> dict[str, T]:
    return batch if isinstance(batch, dict) else {"": batch}


def batch_of(fields: dict[str, T]) -> T | dict[str, T]:
    return fields.get("", fields)


def each(change: Callable[[T], U], batch: T | dict[str, T]) -> U | dict[str, U]:
    """The batch of the same form that has `change` of each array."""
    if isinstance(batch, dict):
        return {name: change(array) for name, array in batch.items()}
    return change(batch)


def count_items(batch: Batch) -> int:
    return len(next(iter(batch.values())) if isinstance(batch, dict) else batch)


def rows_of(fields: Fields, index: slice | Array) -> Fields:
    return {name: array[index] for name, array in fields.items()}


def joined(parts: Sequence[Fields]) -> Batch:
    """The items of all `parts` in turn. A single part is not copied."""
    if len(parts) == 1:
        return batch_of(parts[0])
    return batch_of({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def row_bytes(fields: Fields) -> int:
    """The size of one item."""
    return sum(array[:1].nbytes for array in fields.values())


def largest_integers(fields: Fields) -> dict[str, int]:
    """For each array of integers, their largest magnitude."""
    return {name: largest_integer(x) for name, x in fields.items() if x.dtype.kind != "f"}


def form_of(fields: Fields) -> frozenset[tuple[str, tuple[int, ...], str]]:
    """What replies must share to be decoded together: names, item shapes, and numbers or text."""
    return frozenset(
        (name, array.shape[1:], "text" if array.dtype.kind == "U" else "numbers")
        for name, array in fields.items()
    )


def called(what: str, name: str) -> str:
    """How an error speaks of a field: "input", or "input 'spot'"."""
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
    counts = {name: len(array) for name, array in fields.items()}
    if len(set(counts.values())) > 1:
        raise InputError(f"the inputs must have the same number of items, not {counts!r:.300}")


def as_reply(reply: Batch, items: int) -> Batch:
    """Check the form of what a function returned for `items` items."""
    if isinstance(reply, dict):
        return {name: _as_output(array, items, f" as {name!r}") for name, array in reply.items()}
    return _as_output(reply, items, "")


def worst_error(values: Batch, truth: Batch) -> float:
    """The largest relative error of any output. That of labels is the part that differs."""
    found = fields_of(values)
    return max(
        relative_error(found[name], true)
        if true.dtype.kind == "f"
        else float(np.mean(found[name] != true))
        for name, true in fields_of(truth).items()
    )


def _as_output(array: Array, items: int, where: str) -> Array:
    if array.ndim == 0 or len(array) != items or array.size == 0:
        raise FunctionError(
            f"the function returned shape {array.shape}{where} for {items} items; "
            "it must return one result for each item, along the first axis"
        )
    if array.dtype in _FLOATS or array.dtype.kind in "biuU":
        return np.ascontiguousarray(array)
    if array.dtype.kind == "f":
        return np.ascontiguousarray(array, float_type(array.dtype))
    if array.dtype.kind == "O" and all(isinstance(label, str) for label in array.flat):
        return array.astype(str, order="C")
    raise FunctionError(
        f"the function returned {array.dtype} values{where} instead of real numbers or labels"
    )
