"""Reading a folder, either as the parts of one Parquet table or with each file as an item."""

import re
from collections.abc import Iterator
from pathlib import Path

from bacc._files.blocks import converted
from bacc._files.columns import choose_columns
from bacc._files.contents import Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.libraries import check_unpacked
from bacc._files.parquet import parquet_blocks
from bacc._files.source import listed_size
from bacc_common.errors import InputError

PATH = "path"
"""The column that has each file's path within the folder."""

_GROUP_BYTES = 2**25  # enough photographs for a few dozen workers
_GROUP_FILES = 4096
_SUFFIXES = ".parquet", ".parq", ".pq"
_NO_PART = re.compile(  # the bookkeeping of Spark, Dask and Hive, and what comes with a download
    r"(.*/)?(_[^/=]*(/.*)?|(readme|licen[cs]e|citation|dataset_infos?)(\.\w+)?|[^/]*\.md)", re.I
)


def holds_parquet(folder: Path, files: list[str]) -> bool:
    """Return whether a folder holds the parts of a Parquet table."""
    first = next((name for name in files if not _NO_PART.fullmatch(name)), None)
    has_suffix = any(name.lower().endswith(_SUFFIXES) for name in files)
    return has_suffix or (first is not None and _is_parquet(folder / first))


def folder_blocks(
    folder: Path, files: list[str], dialect: Dialect, reading: ReadOptions
) -> Iterator[FileBatch]:
    """Read a folder's items: the rows of its Parquet parts, or else the bytes of each file."""
    if holds_parquet(folder, files):
        return parquet_blocks(_parts(folder, files), dialect, reading)
    if not files:
        raise NoRows({PATH: []} if dialect.keep == PATH else {})
    if dialect.columns is not None or dialect.text is not None or dialect.lines:
        raise InputError("each of its files is one item, so it has no columns or lines to choose")
    kept = [PATH] if dialect.keep and choose_columns(dialect.keep, [0], [[PATH]]) else []
    if not reading.in_blocks:
        check_unpacked(sum(listed_size(folder / name) for name in files), reading.limit)

    def groups() -> Iterator[range]:
        start = size = 0
        for stop, name in enumerate(files, 1):
            size += listed_size(folder / name)
            if size >= _GROUP_BYTES or stop in (start + _GROUP_FILES, len(files)):
                yield range(start, stop)
                start, size = stop, 0

    def convert(group: range) -> FileBatch:
        names = files[group.start : group.stop]
        items = [_contents(folder, name, reading.limit) for name in names]
        return FileBatch(items, dict.fromkeys(kept, names), names, group.stop / len(files))

    return converted(groups(), convert, lambda group: files[group[0]], reading)


def _parts(folder: Path, files: list[str]) -> dict[str, str]:
    """Return the path of each part by its name, and refuse a folder that holds other data too."""
    if any(name.startswith(("_delta_log/", "metadata/")) for name in files):
        raise InputError(
            "it is a Delta or Iceberg table, whose parts also hold rows that were deleted; "
            "export it as plain Parquet"
        )
    parts = {name: str(folder / name) for name in files if not _NO_PART.fullmatch(name)}
    if other := next((name for name in parts if not _is_parquet(folder / name)), None):
        raise InputError(
            f"{other} is not a Parquet file, but lies among the parts of a Parquet table; "
            "move one or the other, or give a folder that has only one kind"
        )
    return parts


def _is_parquet(path: Path) -> bool:
    """Return whether a file is meant as Parquet. Hive gives its parts no suffix."""
    if path.name.lower().endswith(_SUFFIXES):
        return True
    if not path.exists():  # a broken link
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _contents(folder: Path, name: str, limit: int) -> bytes:
    try:
        if (size := (folder / name).stat().st_size) > limit:
            raise InputError(f"{name}: it has {size} bytes, and --max-job-bytes is {limit}")
        return (folder / name).read_bytes()
    except OSError as error:
        raise InputError(f"{name}: cannot read it: {error.strerror}") from None
