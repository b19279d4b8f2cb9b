"""Deciding whether a function's list of results becomes an array.

That is decided over all parts of a job, because one part of a ragged list can look rectangular.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from google.protobuf.message import DecodeError

from bacc_common.batch.arrays import (
    Array,
    as_native,
    holds_integers,
    largest_integer,
    rounds_integers,
)
from bacc_common.batch.fields import Fields
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.values import array_of
from bacc_proto.params_pb2 import Value

_FREE_PADDING = 2**20  # characters
_MOST_PADDING = 16  # times the text itself, beyond that


def with_arrays(replies: Sequence[Fields], numeric_input: bool) -> list[Fields]:
    """Convert each list output to arrays, if its lists can be stacked in all of the replies.

    In a job on arrays, anything that NumPy can stack is converted. In any other job, a list is
    converted only if no entry would change its type.
    """
    stack = stacked_as_numpy if numeric_input else stacked_unchanged
    for name in list_names(replies[0]):
        if arrays := stack([reply[name] for reply in replies]):
            replies = [own | {name: array} for own, array in zip(replies, arrays, strict=True)]
    return [*replies]


def list_names(reply: Fields) -> list[str]:
    return [name for name, column in reply.items() if isinstance(column, PackedList)]


def stacked_unchanged(parts: Sequence[PackedList]) -> list[Array] | None:
    """Stack each part, if all entries are numbers or NumPy arrays of one type and shape.

    Returns None otherwise.
    """
    found = []
    for part in parts:
        if (alike := _alike(part)) is None or (alike[0] == "plain" and alike[1].ndim > 1):
            return None
        found.append(alike[1])
    return found if len({(array.dtype, array.shape[1:]) for array in found}) == 1 else None


def stacked_as_numpy(parts: Sequence[PackedList]) -> list[Array] | None:
    """Stack each part, if NumPy reads all entries as numbers, or as labels, of one shape.

    Returns None otherwise, and if that would round an integer.
    """
    if not any(map(len, parts)):
        return [np.empty(0) for _ in parts]
    found: list[Array] = []
    for part in parts:
        array = alike[1] if (alike := _alike(part)) else _read(part)
        if array is None or (found and _form(array) != _form(found[0])):
            return None
        found.append(array)
    if found[0].dtype == object:
        return _as_labels(found)
    dtype = np.result_type(*{array.dtype for array in found})
    if dtype.kind == "f" and not holds_integers("float64", max(map(largest_integer, found))):
        return None
    return [*map(as_native, found)]


def _alike(part: PackedList) -> tuple[str, Array] | None:
    """Stack items whose messages differ only in their numbers, without parsing each of them.

    Returns their kind of `Value` and the stack, or None if they differ in more.
    """
    if part.kind != "VALUES" or (rows := part.rows()) is None:
        return None
    with suppress(DecodeError, ValueError, TypeError):
        value = Value.FromString(message := rows[0].tobytes())
        if (kind := value.WhichOneof("kind")) in ("array", "array_scalar", "plain"):
            first = array_of(getattr(value, kind))
            start = len(message) - first.nbytes
            is_stack = first.size and first.dtype.kind in "biuf" and first.dtype.isnative
            if is_stack and (rows[:, :start] == rows[0, :start]).all():
                numbers = rows[:, start:].copy().view(first.dtype)
                return kind, numbers.reshape(len(rows), *first.shape)
    return None


def _read(part: PackedList) -> Array | None:
    """Unpack a list into an array of numbers or of `str` objects, or else return None."""
    if part.kind == "BYTES" or isinstance(unpack_list(part[:1])[0], dict):
        return None
    entries = unpack_list(part)
    with suppress(ValueError, TypeError):
        objects = np.array(entries, object)
        kinds = {issubclass(kind, str) for kind in set(map(type, objects.flat))}
        if kinds == {True}:
            return objects
        if kinds == {False} and (numbers := np.asarray(entries)).dtype.kind in "biuf":
            return numbers if numbers.size and not rounds_integers(objects, numbers) else None
    return None


def _form(array: Array) -> tuple[tuple[int, ...], bool]:
    return array.shape[1:], array.dtype == object


def _as_labels(parts: list[Array]) -> list[Array] | None:
    """Convert arrays of `str` objects to NumPy's text type, or return None if that would harm.

    That type drops trailing NULs, and pads every label to the longest.
    """
    labels = [label for part in parts for label in part.flat]
    lengths = np.fromiter(map(len, labels), np.int64, len(labels))
    padded = int(lengths.max()) * len(labels)
    if padded > max(_FREE_PADDING, _MOST_PADDING * int(lengths.sum())):
        return None
    return None if any(s.endswith("\0") for s in labels) else [p.astype(str) for p in parts]
