"""Reading a batch from a file of any format. Its content decides which that is."""

import gzip
import io
import math
import re
import sys
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, TypeVar

import numpy as np
import safetensors

from bacc._files.columns import choose_columns, split_kept
from bacc._files.contents import FileBatch, check_unpacked
from bacc._files.parquet import read_parquet
from bacc._files.tables import Dialect, read_table
from bacc._files.workbooks import WORKBOOK_PART, read_workbook
from bacc._files.writing import KEY
from bacc_common.data.arrays import Array
from bacc_common.errors import InputError
from bacc_common.service.limits import Limits
from bacc_common.wire.tensors import widen_bfloat16

T = TypeVar("T")

STDIN = "-"
_LIMIT = Limits().max_job_bytes
_OTHER_PACKINGS = {
    "bzip2": re.compile(rb"BZh[1-9]1AY&SY"),
    "xz": re.compile(rb"\xfd7zXZ\0"),
    "Zstandard": re.compile(rb"\x28\xb5\x2f\xfd"),
    "gzip twice": re.compile(rb"\x1f\x8b\x08"),
    "tar": re.compile(rb".{257}ustar(\x0000|  \0)", re.DOTALL),
}
_SAFETENSORS_TYPES = {
    "BOOL": "?",
    **{f"{kind}{8 * n}": f"<{kind.lower()}{n}" for kind in "IUF" for n in (1, 2, 4, 8)},
}
del _SAFETENSORS_TYPES["F8"]


def read_batch(
    source: str, key: str | None = None, dialect: Dialect | None = None, limit: int = _LIMIT
) -> FileBatch:
    """Read the file `source`, or standard input for "-". `key` picks an array or a sheet.

    What is packed in it may not unpack to more than `limit` bytes.
    """
    dialect = dialect or Dialect()

    def read(data: bytes) -> FileBatch:
        suffix = Path(source.lower().removesuffix(".gz")).suffix
        data = _gunzipped(data, limit) if data.startswith(b"\x1f\x8b") else data
        if _is_workbook(data):
            return read_workbook(data, key, dialect, limit)
        if (arrays := _binary_arrays(data, suffix, limit)) is not None:
            return _choose(arrays, key, dialect)
        for packing, start in _OTHER_PACKINGS.items():
            if start.match(data):
                raise InputError(f"it is packed with {packing}; unpack it first")
        if key is not None:
            raise InputError("it is a table, so choose from it with --columns, not --key")
        if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:4096]):
            return read_parquet(data, dialect, limit)
        if suffix in (".parquet", ".xlsx"):
            raise InputError(f"it is truncated, or is not a {suffix} file")
        return read_table(data, dialect)

    return _naming(source, read)


def read_arrays(source: str) -> dict[str, Array]:
    """All arrays of a .npz or .safetensors file."""

    def read(data: bytes) -> dict[str, Array]:
        arrays = _binary_arrays(data, Path(source).suffix.lower(), math.inf)
        if arrays is None:
            raise InputError("it is not a .npz or .safetensors file")
        return {name: load() for name, load in arrays.items()}

    return _naming(source, read)


def _naming(source: str, read: Callable[[bytes], T]) -> T:
    """Read a file, and put its name before whatever is wrong with it."""
    name = "standard input" if source == STDIN else source
    try:
        data = sys.stdin.buffer.read() if source == STDIN else Path(source).read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None
    try:
        return read(data)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _gunzipped(data: bytes, limit: int) -> bytes:
    """It is measured first, so that what is too large never fills the memory."""

    def measure() -> None:
        with gzip.open(io.BytesIO(data)) as file:
            while file.read(2**20):
                check_unpacked(file.tell(), limit)

    _damage_named(measure)
    with gzip.open(io.BytesIO(data)) as file:  # `gzip.decompress` is quadratic in the members
        return file.read()


def _is_workbook(data: bytes) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an .xls file or has a password; save it as .xlsx, without one")
    if not data.startswith(b"PK\x03\x04"):
        return False
    return WORKBOOK_PART in _damage_named(lambda: zipfile.ZipFile(io.BytesIO(data))).namelist()


def _choose(arrays: dict[str, Callable[[], Array]], key: str | None, dialect: Dialect) -> FileBatch:
    if (key is None and len(arrays) != 1) or (key is not None and key not in arrays):
        raise InputError(f"choose one of its arrays with --key: {[*arrays]!r:.300}")
    array = arrays[next(iter(arrays)) if key is None else key]()
    if dialect.columns is None and dialect.keep is None:
        return FileBatch(array, {})
    if array.ndim != 2 or not array.size:
        flag = "--keep" if dialect.columns is None else "--columns"
        raise InputError(f"{flag} needs a table, but the array has shape {array.shape}")
    chosen, kept = split_kept(dialect.keep, range(array.shape[1]), ())
    if dialect.columns is not None:
        chosen = choose_columns(dialect.columns, chosen, (), kept.values())
    carried = {name: array[:, column].astype(str).tolist() for name, column in kept.items()}
    return FileBatch(array[:, chosen[0] if len(chosen) == 1 else chosen], carried)


def _binary_arrays(data: bytes, suffix: str, limit: float) -> dict[str, Callable[[], Array]] | None:
    """A loader for each array of a binary file, or None if it is not one."""
    if data.startswith(b"\x93NUMPY"):
        return {KEY: partial(_damage_named, lambda: _npy(io.BytesIO(data), len(data)))}
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        archive = _damage_named(lambda: zipfile.ZipFile(io.BytesIO(data)))
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        if not members:
            raise InputError(
                "this archive holds no NumPy arrays; unpack it, or save a workbook as .xlsx or CSV"
            )
        return {
            member.filename.removesuffix(".npy"): partial(_npz_member, archive, member, limit)
            for member in members
        }
    if data[8:9] == b"{" and data[5:8] == bytes(3):
        tensors = _damage_named(lambda: safetensors.deserialize(data))
        return {name: partial(_safetensor, **tensor) for name, tensor in sorted(tensors)}
    if suffix in (".npy", ".npz", ".safetensors"):
        raise InputError(f"it is truncated, or is not a {suffix} file")
    return None


def _npy(file: IO[bytes], size: int) -> Array:
    version = np.lib.format.read_magic(file)
    header = np.lib.format.read_array_header_1_0
    shape, _, dtype = (header if version == (1, 0) else np.lib.format.read_array_header_2_0)(file)
    if dtype.hasobject:
        raise InputError("it holds pickled Python objects, which are never loaded; save numbers")
    if math.prod(shape) * dtype.itemsize != size - file.tell():
        raise InputError(
            f"it is truncated or damaged: shape {shape} of {dtype} does not fit "
            f"its {size - file.tell()} bytes of data"
        )
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _npz_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, limit: float) -> Array:
    if member.compress_type != zipfile.ZIP_STORED:
        check_unpacked(member.file_size, limit)
    return _damage_named(lambda: _npy(archive.open(member), member.file_size))


def _safetensor(dtype: str, shape: list[int], data: bytes) -> Array:
    if dtype == "BF16":
        return widen_bfloat16(np.frombuffer(data, "<u2").reshape(shape))
    if dtype not in _SAFETENSORS_TYPES:
        raise InputError(f"its type {dtype} is not supported; save it as BF16, F16, F32 or F64")
    return np.frombuffer(data, _SAFETENSORS_TYPES[dtype]).reshape(shape)


def _damage_named(read: Callable[[], T]) -> T:
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # the parsers raise all sorts for a damaged file
        raise InputError(f"it is truncated or damaged: {error}") from None
