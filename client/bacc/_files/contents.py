"""What a file gives a job: its items, and the columns that are only carried along."""

import importlib
from typing import Any, NamedTuple

from bacc_common.data.arrays import Array
from bacc_common.errors import InputError

Kept = dict[str, Any]
"""By name, a value for each item: a list of text, or an Arrow array if the file had types."""


class FileWarning(UserWarning):
    """A file can be read, but not quite as it is written."""


class FileBatch(NamedTuple):
    values: Array
    kept: Kept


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
