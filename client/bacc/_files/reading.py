"""Reading items from an input of any format, which is detected from its content."""

import re
import sys
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np

from bacc._files.arrays import array_blocks, stored_arrays
from bacc._files.contents import Dialect, FileBatch, ReadOptions, with_nan
from bacc._files.folders import folder_blocks
from bacc._files.json_lines import is_json_lines, json_blocks
from bacc._files.libraries import damage_named, load_arrow
from bacc._files.lines import is_prose, line_blocks
from bacc._files.parquet import parquet_blocks
from bacc._files.source import GZIP, Source, copy_of, path_of, reopened, unzipped
from bacc._files.tables import table_blocks
from bacc._files.text import TextFile
from bacc._files.workbooks import WORKBOOK_PART, workbook_blocks
from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import bare_or_dict, fields_of
from bacc_common.batch.lists import unpack_list
from bacc_common.batch.packed import PackedList
from bacc_common.errors import InputError

_START_BYTES = 4096
_BINARY = re.compile(
    rb"\x93NUMPY|PK\x03\x04|PK\x05\x06|PAR1|\xd0\xcf\x11\xe0|.{5}\0\0\0\{", re.DOTALL
)
_OTHER_PACKINGS = {
    "bzip2": re.compile(rb"BZh[1-9]1AY&SY"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    "Zstandard": re.compile(rb"\x28\xb5\x2f\xfd"),
    "gzip twice": re.compile(rb"\x1f\x8b\x08"),
    "tar": re.compile(rb".{257}ustar(\x0000|  \0)", re.DOTALL),
}


def read_blocks(
    source: Source, dialect: Dialect, reading: ReadOptions
) -> Generator[FileBatch, None, None]:
    """Read an input's items as blocks."""
    with source.naming():
        if source.files is not None:
            yield from folder_blocks(source.path, source.files, dialect, reading)
            return
        with ExitStack() as stack:
            with damage_named():
                start = unzipped(reopened(file := source.file)).read(_START_BYTES)
                is_gzip = reopened(file).read(2) == GZIP
                if is_gzip and (_BINARY.match(start) or not reading.in_blocks):
                    file = stack.enter_context(copy_of(unzipped(reopened(file)), reading.limit))
            yield from _blocks(file, start, source.suffix, dialect, reading)


def read_whole(source: Source, dialect: Dialect, reading: ReadOptions) -> FileBatch:
    """Read all items of an input as one batch."""
    blocks = [*read_blocks(source, dialect, reading)]
    with source.naming():
        values = {
            name: with_nan(_joined([fields_of(block.values)[name] for block in blocks]))
            for name in fields_of(blocks[0].values)
        }
    kept = {name: _joined([own.kept[name] for own in blocks]) for name in blocks[0].kept}
    return FileBatch(bare_or_dict(values), kept)


def read_batch(source: str, dialect: Dialect | None = None, **how: Any) -> FileBatch:
    """Read all items of the file `source`, or standard input for "-", with `ReadOptions(**how)`."""
    with Source(source) as opened:
        return read_whole(opened, dialect or Dialect(), ReadOptions(**how))


def read_arrays(source: str) -> dict[str, Array]:
    """Read all arrays of a .npz or .safetensors file."""
    with Source(source) as opened, opened.naming():
        arrays = stored_arrays(opened.file, opened.suffix, ReadOptions(sys.maxsize))
        if arrays is None:
            raise InputError("it is not a .npz or .safetensors file")
        return {name: stored().read(...) for name, stored in arrays.items()}


def _blocks(
    file: IO[bytes], start: bytes, suffix: str, dialect: Dialect, reading: ReadOptions
) -> Iterator[FileBatch]:
    """Choose a reader by the `start` of the decompressed file. Only text is still gzipped here."""
    if _is_workbook(file, start):
        return workbook_blocks(file, dialect, reading)
    if arrays := stored_arrays(file, suffix, reading):
        return array_blocks(arrays, dialect, reading)
    for packing, sign in _OTHER_PACKINGS.items():
        if sign.match(start):
            raise InputError(f"it is packed with {packing}; unpack it first")
    if dialect.key is not None:
        raise InputError("it is a table, so choose from it with --columns, not --key")
    if start.startswith(b"PAR1") and b"\0" in start:
        return parquet_blocks({"": path_of(file)}, dialect, reading)
    if suffix in (".parquet", ".xlsx"):
        raise InputError(f"it is truncated, or is not a {suffix} file")
    text = TextFile(file, dialect.encoding, reading.limit)
    may_be_other = suffix not in (".csv", ".tsv") and dialect.delimiter is None
    if not dialect.lines and may_be_other and is_json_lines(text, suffix):
        return json_blocks(text, dialect, reading)
    if dialect.lines or (may_be_other and is_prose(text, dialect)):
        return line_blocks(text, dialect, reading)
    return table_blocks(text, dialect, reading)


def _is_workbook(file: IO[bytes], start: bytes) -> bool:
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an .xls file or has a password; save it as .xlsx, without one")
    if not start.startswith(b"PK\x03\x04"):
        return False
    with damage_named():
        return WORKBOOK_PART in zipfile.ZipFile(file).namelist()


def _joined(columns: list[Any]) -> Any:
    if isinstance(columns[0], list | PackedList):
        lists = (own if isinstance(own, list) else unpack_list(own) for own in columns)
        return [entry for own in lists for entry in own]
    if not isinstance(columns[0], np.ndarray):
        return load_arrow().concat_tables(columns)
    return np.ma.concatenate(columns) if len(columns) > 1 else columns[0]
