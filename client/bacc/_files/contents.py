"""The types that all readers share: how to read a file, and the items and kept columns it gives."""

import importlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bacc_common.data.batch import each, fields_of
from bacc_common.errors import InputError
from bacc_common.service.limits import Limits

KEY = "values"
"""The name of an array or an output that has none of its own."""

GAP_HINT = "; the default scheme, auto, passes it on as NaN"
"""The end of an error about an empty cell among numbers."""

Kept = dict[str, Any]
"""The kept columns by name. Each is a list of text or JSON values, or an Arrow array."""


class FileWarning(UserWarning):
    """A warning that a file can be read, but not exactly as it is written."""


@dataclass(frozen=True)
class Dialect:
    """The user's flags about a file's format. None means that the reader detects the setting."""

    columns: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    keep: str | None = None
    """The columns to copy to the output. They are not in the items unless `columns` names them."""
    lines: bool = False
    """Whether each line is an item of text, whatever it looks like."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class Reading:
    """The settings with which a job reads a file, whatever its format."""

    limit: int = Limits().max_job_bytes
    """The most bytes that may be decompressed into memory at once."""
    takes_gaps: bool = False
    """Whether an empty cell among numbers is NaN, and not an error."""
    in_blocks: bool = False
    skip: int = 0
    """How many items to skip, because an earlier run has done them."""
    skips_errors: bool = False
    """Whether an unreadable item becomes a block that holds its error, and reading goes on."""


class FileBatch(NamedTuple):
    """Consecutive items of a file: all of them, or a block."""

    values: Any
    """An array, a list, or a dict of these. For an item that cannot be read, an `InputError`."""
    kept: Kept
    places: Sequence[int | str] = ()
    """Where each item is: the number of its row, or words such as its file's name."""
    progress: float = 1.0
    """The fraction of the input that has been read, up to and including these items."""

    def between(self, start: int, stop: int | None = None) -> "FileBatch":
        """Take the slice of items from `start` to `stop`."""
        values = each(lambda column: column[start:stop], self.values)
        kept = {name: column[start:stop] for name, column in self.kept.items()}
        return FileBatch(values, kept, self.places[start:stop], self.progress)


def is_numeric(values: Any) -> bool:
    """Return whether the items are arrays of numbers, which can be coded."""
    columns = fields_of(values).values()
    return all(isinstance(own, np.ndarray) and own.dtype.kind not in "SU" for own in columns)


def table_library(name: str, what: str) -> Any:
    """Import a library of the extra `tables`, or say that `what` needs that extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{what} need the extra `tables`: install bacc with it") from None


def check_unpacked(size: int, limit: float) -> None:
    """Raise if decompressed data of this size exceeds --max-job-bytes."""
    if size > limit:
        raise InputError(
            f"unpacked, it has over {limit} bytes, which is the limit; raise --max-job-bytes"
        )
