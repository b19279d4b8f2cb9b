"""Reading the arrays of .npy, .npz and .safetensors files, whole or in blocks.

NumPy and safetensors map a file into memory. It is mapped anew for each block, because the pages
that have been read count as the process's memory for as long as they are mapped.
"""

import importlib
import math
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np
import safetensors

from bacc._files.blocks import block_rows
from bacc._files.columns import select
from bacc._files.contents import KEY, Dialect, FileBatch, NoRows, ReadOptions
from bacc._files.libraries import check_unpacked, damage_named
from bacc._files.source import copy_of, path_of, reopened, size_of
from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError

ARRAY_SUFFIXES = ".npy", ".npz", ".safetensors"
_BAD_NPY = "it is truncated or damaged, or holds pickled Python objects, which are never loaded"


class FileArray(NamedTuple):
    """An array in a file, with a function that reads a slice of its rows, or `...` for all."""

    shape: tuple[int, ...]
    read: Callable[[Any], Array]


Openers = dict[str, Callable[[], FileArray]]


def stored_arrays(file: IO[bytes], suffix: str, reading: ReadOptions) -> Openers | None:
    """Return an opener for each array in a file, or None if the file is not in an array format."""
    start = reopened(file).read(9)
    if start.startswith(b"\x93NUMPY"):
        return {KEY: partial(_npy, file)}
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        with damage_named():
            archive = zipfile.ZipFile(file)
        if not (names := [name for name in archive.namelist() if name.endswith(".npy")]):
            raise InputError(
                "this archive holds no NumPy arrays; unpack it, or save a workbook as .xlsx or CSV"
            )
        return {name[:-4]: partial(_npz_member, archive, name, reading) for name in names}
    if start[8:9] == b"{" and start[5:8] == bytes(3):
        with damage_named(), safetensors.safe_open(path_of(file), "np") as tensors:
            return {name: partial(_tensor, file, name) for name in tensors.keys()}  # noqa: SIM118
    if suffix in ARRAY_SUFFIXES:
        raise InputError(f"it is truncated, or is not a {suffix} file")
    return None


def array_blocks(arrays: Openers, dialect: Dialect, reading: ReadOptions) -> Iterator[FileBatch]:
    """Read the array that --key names, or the only one, as blocks of items."""
    key = dialect.key
    if (key is None and len(arrays) != 1) or (key is not None and key not in arrays):
        raise InputError(f"choose one of its arrays with --key: {[*arrays]!r:.300}")
    shape, read = arrays[next(iter(arrays)) if key is None else key]()
    chosen, kept = None, dict[str, int]()
    if dialect.text is not None:
        raise InputError("its array has a type of its own, so --text does not apply")
    if dialect.columns is not None or dialect.keep is not None:
        if len(shape) != 2 or not shape[1]:
            raise InputError(f"--columns and --keep need a table, but the array has shape {shape}")
        chosen, kept, _ = select(dialect, range(shape[1]))
    if not shape or not shape[0]:
        raise NoRows({name: [] for name in kept}) if shape else InputError("it is a single value")
    size = block_rows(1, read(slice(1)).nbytes) if reading.in_blocks else shape[0]
    for start in range(reading.skip, shape[0], size):
        array = read(slice(start, stop := min(start + size, shape[0])))
        carried = {name: array[:, column].astype(str).tolist() for name, column in kept.items()}
        items = array if chosen is None else array[:, chosen[0] if len(chosen) == 1 else chosen]
        yield FileBatch(items, carried, range(start + 1, stop + 1), stop / shape[0])


@damage_named(cause=_BAD_NPY)
def _npy(file: IO[bytes]) -> FileArray:
    mapped = np.load(path_of(file), "r")
    if mapped.offset + mapped.nbytes != size_of(file):
        raise InputError(f"it is damaged: more follows its array of shape {mapped.shape}")
    read = damage_named()(lambda rows: np.array(np.load(path_of(file), "r")[rows]))
    return FileArray(mapped.shape, read)


@damage_named(cause=_BAD_NPY)
def _npz_member(archive: zipfile.ZipFile, name: str, reading: ReadOptions) -> FileArray:
    with archive.open(member := archive.getinfo(name)) as stream:
        if reading.in_blocks:
            return _npy(copy_of(stream))
        is_packed = member.compress_type != zipfile.ZIP_STORED
        check_unpacked(member.file_size, reading.limit if is_packed else math.inf)
        array = np.lib.format.read_array(stream)
        return FileArray(array.shape, array.__getitem__)


def _tensor(file: IO[bytes], name: str) -> FileArray:
    def opened() -> Any:
        return safetensors.safe_open(path_of(file), "np")

    @damage_named(cause="NumPy cannot read it")
    def read(rows: Any) -> Any:
        array = opened().get_tensor(name) if rows is ... else opened().get_slice(name)[rows]
        return array.astype(np.float32) if is_bfloat16 else array

    if is_bfloat16 := (tensor := opened().get_slice(name)).get_dtype() == "BF16":
        importlib.import_module("ml_dtypes")  # which teaches it to NumPy
    return FileArray(tuple(tensor.get_shape()), read)
