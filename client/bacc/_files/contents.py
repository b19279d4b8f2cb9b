"""The types that all readers share: how to read a file, and the items and kept columns it gives."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array, check_unrounded, largest_integer
from bacc_common.batch.fields import bare_or_dict, fields_of, rows_of
from bacc_common.errors import InputError
from bacc_common.service.limits import Limits

KEY = "values"
"""The name of an array or an output that has none of its own."""

GAP_HINT = "; the default scheme, auto, passes it on as NaN"
TEXT_HINT = "name the column in --text if it is text, or leave it out with --columns"

Kept = dict[str, Any]
"""The kept columns by name. Each is a list of JSON values, or an Arrow table of one column."""


class NoRows(InputError):
    """The input is sound, but has no items. `kept` has the columns to keep, which are empty."""

    def __init__(self, kept: Kept | None = None) -> None:
        super().__init__("it has no rows")
        self.kept = kept or {}


@dataclass(frozen=True)
class Dialect:
    """The user's flags about a file's format. None means that the reader detects the setting."""

    columns: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    text: str | None = None
    """The columns that are text, whatever they look like."""
    keep: str | None = None
    """The columns to copy to the output. They are not in the items unless `columns` names them."""
    lines: bool = False
    """Whether each line is an item of text, whatever it looks like."""
    key: str | None = None
    """The array or the sheet to read."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class ReadOptions:
    """The settings with which a job reads a file, whatever its format."""

    limit: int = Limits().max_job_bytes
    """The most bytes that may be decompressed into memory at once."""
    takes_gaps: bool = False
    """Whether an empty cell or a null among numbers is passed on, and is not an error."""
    in_blocks: bool = False
    skip: int = 0
    """How many items to skip, because an earlier run has done them."""
    skips_errors: bool = False
    """Whether an unreadable item becomes a block that holds its error, and reading goes on."""
    by_name: Callable[[], bool] = lambda: False
    """Whether the function takes columns by name. It is asked late, as it may start a cluster."""


class FileBatch(NamedTuple):
    """Consecutive items of a file: all of them, or a block."""

    values: Any
    """An array, a list, or a dict of these. For an item that cannot be read, an `InputError`.

    In a block, nulls among numbers are masked, and a list may be packed.
    """
    kept: Kept
    places: Sequence[int | str] = ()
    """Where each item is: the number of its row, or its file's name."""
    progress: float = 1.0
    """The fraction of the input that has been read, up to and including these items."""
    part: str = ""
    """The file that has these rows, if the input has several."""
    types: Mapping[str, bytes] = {}
    """For Parquet, the serialised Arrow schema of each column of `values`."""

    def between(self, start: int, stop: int | None = None) -> "FileBatch":
        """Take the slice of items from `start` to `stop`."""
        values = bare_or_dict(rows_of(fields_of(self.values), slice(start, stop)))
        kept = {name: column[start:stop] for name, column in self.kept.items()}
        return self._replace(values=values, kept=kept, places=self.places[start:stop])

    def place(self, item: int) -> str:
        """Describe an item's place in words, such as "row 7"."""
        place = own if isinstance(own := self.places[item], str) else f"row {own}"
        return f"{self.part}: {place}" if self.part else place


def is_numeric(values: Any) -> bool:
    """Return whether the items are arrays of numbers, which can be coded."""
    columns = fields_of(values).values()
    return all(isinstance(own, np.ndarray) and own.dtype.kind not in "SU" for own in columns)


def with_nan(column: Any) -> Any:
    """Replace the masked entries of a column by NaN, for which its integers must become floats."""
    if not np.ma.is_masked(column):
        return column.data if np.ma.isMaskedArray(column) else column
    check_unrounded(largest_integer(column.filled(0)), "float64", "column with a null")
    return (column if column.dtype.kind == "f" else column.astype(float)).filled(np.nan)


def masked_rows(known: Array, is_known: Any) -> Array:
    """Spread the `known` rows over the places where `is_known` is true, and mask the others."""
    array = np.ma.array(np.zeros((len(is_known), *known.shape[1:]), known.dtype), mask=True)
    array[is_known] = known
    return array
