"""The one type and shape that an output has in all rows, wherever its blocks end."""

from typing import Any, Literal, NamedTuple

import numpy as np

from bacc._files.contents import masked_rows
from bacc_common.batch.arrays import Array, holds_integers, largest_integer
from bacc_common.batch.lists import pack_list, unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.batch.stacking import stacked_as_numpy, stacked_unchanged


class Form(NamedTuple):
    """The type and shape of an output's entries, any of which may be null."""

    kind: Literal["null", "numbers", "text", "objects"] = "null"
    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = np.dtype(float)
    has_nulls: bool = False
    largest: int = 0
    """The largest magnitude among its integers."""

    @classmethod
    def of(cls, column: Array | PackedList) -> "Form":
        """Find the form of a `stacked` column."""
        if isinstance(column, PackedList):
            entries = [""] if column.kind == "TEXT" else unpack_list(column)
            return cls("text" if set(map(type, entries)) <= {str, type(None)} else "objects")
        if column.dtype.kind == "U":
            return cls("text", column.shape[1:])
        kind: Any = "numbers" if np.ma.count(column) else "null"
        largest = largest_integer(np.ma.filled(column, 0))
        return cls(kind, column.shape[1:], column.dtype, np.ma.is_masked(column), largest)

    def joined(self, other: "Form", numeric_input: bool) -> "Form":
        """Return the form that holds the entries of both, without rounding an integer."""
        has_nulls, largest = self.has_nulls or other.has_nulls, max(self.largest, other.largest)
        if "null" in (self.kind, other.kind):
            return (other if self.kind == "null" else self)._replace(has_nulls=has_nulls)
        dtype = np.result_type(self.dtype, other.dtype)
        is_rounded = dtype.kind == "f" and not holds_integers(dtype.name, largest)
        is_changed = not numeric_input and (self.dtype == bool) != (other.dtype == bool)
        if self[:2] != other[:2] or is_rounded or is_changed:
            return Form("objects")
        return Form(self.kind, self.shape, dtype, has_nulls, largest)

    def holding(self, column: Any, numeric_input: bool) -> Any:
        """Convert a block's column: to a masked array of numbers, to packed text, or to objects."""
        if self.kind == "objects":
            return objects(entries_of(column))
        if isinstance(column := stacked(column, numeric_input), PackedList):
            return column
        if column.dtype.kind != "U" and not np.ma.count(column):
            dtype = object if self.kind == "text" else self.dtype
            return np.ma.array(np.zeros((len(column), *self.shape), dtype), mask=True)
        return column if self.kind == "text" else column.astype(self.dtype, copy=False)


def stacked(column: Any, numeric_input: bool) -> Any:
    """Convert a list of results to an array, with None masked, if they are numbers of one shape.

    If the items were arrays, the results become whatever array NumPy makes of them.
    """
    if not isinstance(column, PackedList):
        return np.atleast_1d(column)
    if column.kind != "VALUES":
        return column
    if arrays := (stacked_as_numpy if numeric_input else stacked_unchanged)([column]):
        return arrays[0]
    entries = unpack_list(column)
    present = [own for own in entries if own is not None]
    kinds = set(map(type, present))
    is_numpy = all(issubclass(kind, np.ndarray | np.number | np.bool_) for kind in kinds)
    is_numbers = numeric_input or is_numpy or kinds <= {int, float} or kinds == {bool}
    arrays = stacked_as_numpy([pack_list(present, "")]) if is_numbers else None
    if not arrays or arrays[0].dtype.kind == "U" or np.ma.MaskedArray in kinds:
        return column
    return masked_rows(arrays[0], [own is not None for own in entries])


def entries_of(column: Any) -> list[Any]:
    """List a column's entries, with None for one that is masked throughout."""
    if isinstance(column, PackedList):
        return unpack_list(column)
    if not np.ma.is_masked(column):
        return [*np.asarray(column)] if isinstance(column, np.ndarray) else list(column)
    return [
        None if mask.all() else own.tolist() if mask.any() else np.asarray(own)[()]
        for own, mask in zip(column, column.mask, strict=True)
    ]


def objects(entries: list[Any]) -> Array:
    """Put entries in a vector as they are, even if they are lists."""
    return np.fromiter(entries, object, len(entries))
