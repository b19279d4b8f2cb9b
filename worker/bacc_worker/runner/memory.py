"""Arrays that a worker holds in files which its runners map.

That way the arrays outlive a runner, and are in memory only once.
"""

import math
import mmap
import os
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import LimitError
from bacc_common.transport.shared_memory import memfd

_PRESENT, _SWAPPED, _OF_THE_FILE = 1 << 63, 1 << 62, 1 << 61  # bits of /proc/self/pagemap


class View(NamedTuple):
    """A reference to a held array's first rows, with the dtype and shape that a request needs."""

    array: str
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class ArrayFile:
    """The worker's side of a held array: its bytes, in a nameless file that can grow.

    The file is in the `folder`, or else in memory.
    """

    def __init__(self, folder: Path | None = None) -> None:
        with _as_limit():
            self.fd = _temporary_file(folder) if folder else nameless_file()
        weakref.finalize(self, os.close, self.fd)
        self._capacity = 0

    def make_room(self, size: int) -> None:
        """Grow the file to at least `size` bytes.

        A file that grows again gets room to spare, so that runners seldom have to map it anew.
        """
        if size > self._capacity:
            capacity = size + size // 8 if self._capacity else size
            with _as_limit():
                os.ftruncate(self.fd, capacity)
            self._capacity = capacity

    def write(self, start: int, data: memoryview) -> None:
        with _as_limit():
            while data:
                written = os.pwrite(self.fd, data, start)
                start, data = start + written, data[written:]

    def read(self, start: int, size: int) -> bytes:
        return os.pread(self.fd, size, start)

    def free_from(self, size: int) -> None:
        """Free the bytes from `size` on, which no runner may be reading."""
        if size < self._capacity:
            os.ftruncate(self.fd, size)
            os.ftruncate(self.fd, self._capacity)


class MappedArrays:
    """A runner's side of held arrays, mapped copy-on-write so that writes stay in this process."""

    def __init__(self) -> None:
        self._files: dict[str, int] = {}
        self._maps: dict[str, mmap.mmap] = {}
        self._overlaid: list[tuple[str, int, int]] = []

    def add(self, array: str, fd: int) -> None:
        weakref.finalize(self, os.close, fd)
        self._files[array] = fd

    def array(self, view: View) -> Array:
        name = view.array
        if not view.nbytes:
            return np.empty(view.shape, view.dtype)
        if len(self._maps.get(name, b"")) < view.nbytes:
            self._maps[name] = mmap.mmap(self._files[name], 0, access=mmap.ACCESS_COPY)
        return np.frombuffer(self._maps[name], view.dtype, math.prod(view.shape)).reshape(
            view.shape
        )

    def overlay(self, view: View, rows: Array, values: Array) -> None:
        """Lay `values` over some `rows` of a view, given in ascending order, until `tidy`."""
        array = self.array(view)
        start, stop = int(rows[0]) * array[0].nbytes, int(rows[-1] + 1) * array[0].nbytes
        self._overlaid.append((view.array, start - start % mmap.PAGESIZE, stop))
        array[rows] = values

    def tidy(self, may_be_written: bool) -> None:
        """Discard this process's writes, so that the arrays show their files' contents again.

        Mapping anew takes as long as a pass over the data, so it is avoided where Linux allows.
        """
        while self._overlaid:
            name, start, stop = self._overlaid.pop()
            if sys.platform == "linux":
                self._maps[name].madvise(mmap.MADV_DONTNEED, start, stop - start)
            else:
                self._maps.pop(name, None)
        for name, mapping in [*self._maps.items()] if may_be_written else ():
            if _may_be_written(np.frombuffer(mapping, np.uint8)):
                del self._maps[name]


def nameless_file() -> int:
    """Create an empty file that other processes can map, and return its descriptor."""
    try:
        return memfd.create("bacc-data")
    except OSError:  # as outside Linux
        return _temporary_file(None)


def _temporary_file(folder: Path | None) -> int:
    with tempfile.TemporaryFile(dir=folder) as file:
        return os.dup(file.fileno())


@contextmanager
def _as_limit() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise LimitError(f"this worker cannot hold more data: {error.strerror}") from None


def _may_be_written(mapping: Array) -> bool:
    """Return whether any page of a copy-on-write mapping may have been written.

    In /proc/self/pagemap, a written page is not backed by the file.
    """
    first, count = mapping.ctypes.data // mmap.PAGESIZE, -(-len(mapping) // mmap.PAGESIZE)
    try:
        pages = np.fromfile("/proc/self/pagemap", np.uint64, count, offset=8 * first)
    except OSError:
        return True
    known = pages[pages & np.uint64(_PRESENT | _SWAPPED) != 0]
    return not len(pages) or not (known & np.uint64(_OF_THE_FILE)).all()
