"""Arrays that a worker keeps and its runners map, so that they outlive a runner and exist once."""

import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bacc_common.data.arrays import Array
from bacc_common.errors import InputError, LimitError
from bacc_common.wire.datasets import Form

_PRESENT, _SWAPPED, _OF_THE_FILE = 1 << 63, 1 << 62, 1 << 61  # bits of /proc/self/pagemap


class Extent(NamedTuple):
    """Where an array lies in a file, and its form."""

    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize


class SharedArrays:
    """The worker's side: a nameless file in memory, which is filled array by array."""

    def __init__(self, forms: Mapping[str, Form]) -> None:
        self.extents: dict[str, Extent] = {}
        end = 0
        for name, form in forms.items():
            extent = self.extents[name] = Extent(-(-end // 64) * 64, *form)
            end = extent.offset + extent.nbytes
        self._filled = dict.fromkeys(forms, 0)
        try:
            self.fd = nameless_file()
            weakref.finalize(self, os.close, self.fd)
            os.ftruncate(self.fd, end)
        except OSError as error:
            raise LimitError(f"this worker cannot hold more data: {error.strerror}") from None

    @property
    def is_whole(self) -> bool:
        return all(self._filled[name] == extent.nbytes for name, extent in self.extents.items())

    def append(self, name: str, values: Array) -> None:
        extent = self.extents.get(name)
        if not extent or values.dtype != extent.dtype:
            raise InputError(f"no array {name!r:.80} of {values.dtype} was declared")
        if self._filled[name] + values.nbytes > extent.nbytes:
            raise InputError(f"more values came for {name!r:.80} than were declared")
        data = values.reshape(-1).view(np.uint8).data
        try:
            while data:
                written = os.pwrite(self.fd, data, extent.offset + self._filled[name])
                self._filled[name] += written
                data = data[written:]
        except OSError as error:
            raise LimitError(f"this worker cannot hold more data: {error.strerror}") from None

    def discard(self) -> None:
        """Free the memory now. Only for arrays that no runner has mapped."""
        os.ftruncate(self.fd, 0)
        self.extents = {}

    def read(self, name: str, start: int, size: int) -> bytes:
        extent = self.extents.get(name)
        if not extent or not 0 <= start < start + size <= extent.nbytes:
            raise InputError(f"no array {name!r:.80} has {size} bytes from {start} on")
        return os.pread(self.fd, size, extent.offset + start)


class MappedArrays:
    """A runner's side. The arrays are writable, but what is written stays in this process."""

    def __init__(self, fd: int, extents: Mapping[str, Extent]) -> None:
        weakref.finalize(self, os.close, fd)
        self._fd, self._extents = fd, extents
        self._map: Array | None = None

    def arrays(self, names: Iterable[str]) -> list[Array]:
        if self._map is None:
            self._map = np.frombuffer(mmap.mmap(self._fd, 0, access=mmap.ACCESS_COPY), np.uint8)
        extents = (self._extents[name] for name in names)
        return [
            np.ndarray(extent.shape, extent.dtype, self._map, extent.offset) for extent in extents
        ]

    def undo_writes(self) -> None:
        """Mapping anew takes as long as a pass over the data, so ask first whether it is needed."""
        if self._map is not None and _may_be_written(self._map):
            self._map = None


def nameless_file() -> int:
    """The descriptor of a new, empty file that other processes can map."""
    if hasattr(os, "memfd_create"):
        return os.memfd_create("bacc-data")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def _may_be_written(mapping: Array) -> bool:
    """A page that was written is no longer the file's."""
    first, count = mapping.ctypes.data // mmap.PAGESIZE, -(-len(mapping) // mmap.PAGESIZE)
    try:
        pages = np.fromfile("/proc/self/pagemap", np.uint64, count, offset=8 * first)
    except OSError:
        return True
    known = pages[pages & np.uint64(_PRESENT | _SWAPPED) != 0]
    return not len(known) or not (known & np.uint64(_OF_THE_FILE)).all()
