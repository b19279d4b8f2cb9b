"""Reading a 0.2.0 worker's `--store`, in the formats bacc-share 1 and bacc-generations 1.

Each worker had a numbered subfolder, with a file for each share and one called "generations". A
file begins with a line that names its format, and the CRC-32 of that line. Each record then has,
with all numbers little-endian:

    state   1 byte, "P" while it is pending and "K" once it is kept
    sizes   of the head in 4 bytes, and of the data in 8
    head    as in migration.proto, followed by the CRC-32 of the sizes and the head
    data    followed by the CRC-32 of the sizes, the head and the data

A share has a record for each edition. Its data is what that edition adds to each array, beginning
with the last group if that was not full. A parity share's Reed-Solomon checks follow the arrays.
"""

import bisect
import fcntl
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_master.datasets import capacity
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.migration_pb2 import StoredGenerations, StoredShare

CHECK, HISTORY = "check/", "history"

_SIZES, _CRC = struct.Struct("<IQ"), struct.Struct("<I")
_PIECE = 2**22  # bytes

Warn = Callable[[str], None]


class _Record(NamedTuple):
    is_kept: bool
    head: bytes
    offset: int
    """Where its data begins in the file."""


class ShareFile:
    """A share, as far as its file is sound."""

    def __init__(self, path: Path, warn: Warn) -> None:
        self.path, self.number = path, 0
        self.kept: DatasetInfo | None = None
        self.editions: dict[int, tuple[DatasetInfo, int]] = {}
        """The last kept edition and any pending one, each with the number of its records."""
        self._extents: dict[str, list[tuple[int, int]]] = {}
        """For each array and record: where its bytes begin in the array, and in the file."""
        starts: dict[str, int] = {}
        for count, record in enumerate(_records(path, "bacc-share", warn), 1):
            stored, offset = StoredShare.FromString(record.head), record.offset
            info, self.number = stored.info, stored.number
            can_grow = capacity.can_grow(info) and datasets.count_of(info, HISTORY)
            has_tail = bool(can_grow and datasets.count_of(info) % info.blocks)
            for name, (dtype, (rows, *item)) in stored_forms(info, self.number).items():
                row, start = dtype.itemsize * math.prod(item), starts.get(name, 0)
                self._extents.setdefault(name, [(0, 0)] * (count - 1)).append((start, offset))
                offset += rows * row - start
                starts[name] = (rows - (has_tail and _is_coded(name))) * row
            if record.is_kept:
                self.kept, self.editions = info, {}
            self.editions[info.edition] = info, count

    def read(self, edition: int, name: str, start: int, stop: int) -> Array:
        """Return the values from `start` to `stop` of an array, in one of the `editions`."""
        info, count = self.editions[edition]
        dtype, extents = stored_forms(info, self.number)[name][0], self._extents[name]
        data, at, end = bytearray(), start * dtype.itemsize, stop * dtype.itemsize
        with self.path.open("rb") as file:
            while at < end:
                after = bisect.bisect_right(extents, at, hi=count, key=lambda extent: extent[0])
                begin, offset = extents[after - 1]
                until = min(extents[after][0], end) if after < count else end
                file.seek(offset + at - begin)
                data += file.read(until - at)
                at = until
        return np.frombuffer(data, dtype)


def read_folders(folders: list[Path], warn: Warn) -> tuple[list[ShareFile], dict[str, int]]:
    """Return the shares in some stores or their subfolders, and each name's latest generation."""
    shares, generations = list[ShareFile](), dict[str, int]()
    for folder in folders:
        found = [own for own in (folder, *sorted(folder.glob("*"))) if _is_subfolder(own)]
        if not found:
            warn(f"{str(folder)!r} has no worker's files")
        for own in found:
            _check_stopped(own)
            files = (ShareFile(path, warn) for path in sorted(own.glob("*.share")))
            shares += (file for file in files if file.kept)
            for path in own.glob("generations"):
                for record in _records(path, "bacc-generations", warn):
                    for name, new in StoredGenerations.FromString(record.head).generations.items():
                        generations[name] = max(new, generations.get(name, 0))
    return shares, generations


def stored_forms(info: DatasetInfo, share: int) -> dict[str, datasets.Form]:
    """Return the type and the shape of each array of a share, in the order of its records."""
    forms = {
        name: (dtype, (-(-shape[0] // info.blocks), *shape[1:]) if _is_coded(name) else shape)
        for name, (dtype, shape) in datasets.forms_of(info).items()
    }
    if info.scheme == "parity" and HISTORY in forms and datasets.raw_block(info, share) is None:
        forms |= {CHECK + name: form for name, form in forms.items() if _is_coded(name)}
    return forms


def _is_coded(name: str) -> bool:
    return datasets.is_coded(name.removeprefix(CHECK))


def _check_stopped(folder: Path) -> None:
    for path in folder.glob("lock"):
        with path.open("rb") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"a worker is still using {str(folder)!r}; stop the cluster, or its later "
                    "writes would be lost"
                ) from None


def _is_subfolder(folder: Path) -> bool:
    if not folder.is_dir():
        return False
    names = [path.name for path in folder.iterdir()]  # which raises if it cannot be read
    return any(name == "generations" or name.endswith(".share") for name in names)


def _records(path: Path, kind: str, warn: Warn) -> Iterator[_Record]:
    """Yield a file's records, up to any that is torn or corrupt."""
    with path.open("rb") as file:
        line, size = file.readline(64), path.stat().st_size
        if not (line.startswith(f"{kind} ".encode()) and _has_crc(file, zlib.crc32(line))):
            return warn(f"{str(path)!r} is damaged or no file of bacc, and is left out")
        if line != f"{kind} 1\n".encode():
            raise InputError(f"{str(path)!r} has the unknown format {line.decode().strip()!r}")
        while state := file.read(1):
            sizes = file.read(_SIZES.size).ljust(_SIZES.size, b"\xff")
            head_size, left = _SIZES.unpack(sizes)
            if state not in b"PK" or head_size + left > size:
                break
            head = file.read(head_size)
            crc, offset = zlib.crc32(sizes + head), file.tell() + _CRC.size
            is_sound = _has_crc(file, crc)
            for start in range(0, left, _PIECE):
                crc = zlib.crc32(file.read(min(_PIECE, left - start)), crc)
            if not (is_sound and _has_crc(file, crc)):
                break
            yield _Record(state == b"K", head, offset)
        if state:
            warn(f"{str(path)!r} is torn or corrupt, and only its sound part is used")
    return None


def _has_crc(file: BinaryIO, crc: int) -> bool:
    return file.read(_CRC.size) == _CRC.pack(crc)
