"""Loading the libraries that read files, limiting what they unpack, and reporting their errors."""

import importlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from bacc_common.errors import BaccError, InputError


def table_library(name: str, what: str) -> Any:
    """Import a library of the extra `tables`, or say that `what` needs that extra."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"{what} need the extra `tables`: install bacc with it") from None


def load_arrow(module: str = "") -> Any:
    """Import pyarrow or one of its modules, or say which extra is missing."""
    if "pyarrow" not in sys.modules:
        # Its first value has it import pandas, which takes longer than reading a million rows.
        sys.meta_path.insert(0, hider := _HidingPandas())
        try:
            table_library("pyarrow", "Parquet files").scalar(0)
        finally:
            sys.meta_path.remove(hider)
    return table_library(f"pyarrow.{module}".rstrip("."), "Parquet files")


class _HidingPandas:
    def find_spec(self, name: str, path: Any, target: Any = None) -> None:
        if name == "pandas":
            raise ModuleNotFoundError(name)


def arrow_table(columns: Mapping[str, Any]) -> Any:
    """Join Arrow tables of one column under these names. Each keeps the notes on its type."""
    schema = load_arrow().schema([own.field(0).with_name(name) for name, own in columns.items()])
    return load_arrow().Table.from_arrays([own[0] for own in columns.values()], schema=schema)


def check_unpacked(size: int, limit: float) -> None:
    """Raise if decompressed data of this size exceeds --max-job-bytes."""
    if size > limit:
        raise InputError(
            f"unpacked, it has over {limit} bytes, which is the limit; raise --max-job-bytes"
        )


@contextmanager
def damage_named(part: str = "", cause: str = "it is truncated or damaged") -> Iterator[None]:
    """Report whatever a library raises for a bad file as an `InputError` about that `part`."""
    try:
        yield
    except BaccError as error:
        error.args = (f"{part}: {error}",) if part else error.args
        raise
    except Exception as error:
        raise InputError(f"{part and f'{part}: '}{cause}: {error}") from None
