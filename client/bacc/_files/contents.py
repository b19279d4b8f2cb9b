"""What a file gives a job: its items, and the columns that are only carried along."""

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

GAP_HINT = "; --scheme auto passes it on as NaN"
"""The end of an error about an empty cell among numbers."""

Kept = dict[str, Any]
"""By name, a value for each item: a list of text or JSON values, or an Arrow array."""


class FileWarning(UserWarning):
    """A file can be read, but not quite as it is written."""


@dataclass(frozen=True)
class Dialect:
    """What the user says about a file. None means: work it out."""

    columns: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    keep: str | None = None
    """The columns to carry along. They are no part of the items, unless `columns` names them."""
    lines: bool = False
    """Whether each line is an item of text, whatever it looks like."""

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark must be '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class Reading:
    """How a job reads a file."""

    limit: int = Limits().max_job_bytes
    """The most bytes that it may unpack at once."""
    takes_gaps: bool = False
    """Whether an empty cell among numbers is NaN, and not an error."""
    in_blocks: bool = False
    skip: int = 0
    """How many items an earlier run has done."""
    skips_errors: bool = False
    """Whether an item that cannot be read is a block of its own, and not the end."""


class FileBatch(NamedTuple):
    """Consecutive items of a file: all of them, or a block."""

    values: Any
    """An array, a list, or a dict of these. For an item that cannot be read, an `InputError`."""
    kept: Kept
    places: Sequence[int | str] = ()
    """Where each item is: the number of its row, or words such as its file's name."""
    progress: float = 1.0
    """The part of the input that has been read with it."""

    def between(self, start: int, stop: int | None = None) -> "FileBatch":
        """Some of its items."""
        values = each(lambda column: column[start:stop], self.values)
        kept = {name: column[start:stop] for name, column in self.kept.items()}
        return FileBatch(values, kept, self.places[start:stop], self.progress)


def is_numeric(values: Any) -> bool:
    """Whether items are arrays of numbers, which can be coded."""
    columns = fields_of(values).values()
    return all(isinstance(own, np.ndarray) and own.dtype.kind not in "SU" for own in columns)


def table_library(name: str, what: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{what} need the extra `tables`: install bacc with it") from None


def check_unpacked(size: int, limit: float) -> None:
    if size > limit:
        raise InputError(
            f"unpacked, it has over {limit} bytes, which is the limit; raise --max-job-bytes"
        )
