"""The resume file, which holds a job's results until all are there and become its output.

docs/reference/batch-jobs.md has its format.
"""

import fcntl
import itertools
import json
import os
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np

from bacc._files.atomic import sync_name
from bacc._files.contents import Kept
from bacc._files.libraries import arrow_table, load_arrow
from bacc._files.output.table import Block
from bacc._files.source import reopened, size_of
from bacc_common.batch.fields import count_items
from bacc_common.batch.packed import PackedList
from bacc_common.batch.values import as_array, decode_value, encode_value
from bacc_common.errors import InputError

FORMAT, VERSION = "bacc-resume", 2

_START = json.dumps({"format": FORMAT}).encode()[:-1]
_FRAME = struct.Struct("<QI")
_PRIVATE = 0o600
_SYNC_SECONDS = 1.0  # of results that a power cut may lose


class ResumeFile:
    """An append-only log of results in an unbuffered `file`. It survives kills and full disks."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file, self.name = file, name
        self.job: dict[str, Any] | None = None
        """What the results were computed from, or None if there are none."""
        self.done = self.failed = self._end = 0
        self._synced = time.monotonic()
        start = reopened(file).read(len(_START))
        if not _START.startswith(start) and any(start):  # a power cut can leave zeros
            raise InputError(f"{name} is in the way, and is no resume file; move or delete it")
        with suppress(OSError):  # not every file system has modes
            os.fchmod(file.fileno(), _PRIVATE)
        self._load()

    def _load(self) -> None:
        """Read the results that the file already has, so that new results are appended to them."""
        line = reopened(self._file).readline()
        if not (line.startswith(_START) and line.endswith(b"\n")):
            return
        try:
            header = json.loads(line)
            version, job = header["version"], header.get("job")
        except (ValueError, KeyError):
            raise InputError(f"{self.name} is damaged; delete it to start again") from None
        if version not in range(1, VERSION + 1):
            raise InputError(
                f"{self.name} has format version {version!r:.20}, and this bacc reads up to "
                f"{VERSION}; upgrade bacc, or delete it to start again"
            )
        for end, record in self._records(size_of(self._file)):
            self.job, self._end = job, end
            self._count(record)

    def add(self, job: dict[str, Any], outcome: Block | str) -> None:
        """Append some results or a failure."""
        record = outcome if isinstance(outcome, str) else _packed(outcome)
        message = encode_value(record).SerializeToString()
        header = json.dumps({"format": FORMAT, "version": VERSION, "job": job}).encode() + b"\n"
        frame = _FRAME.pack(len(message), zlib.crc32(message))
        data = memoryview((b"" if self._end else header) + frame + message)
        try:
            self._file.truncate(self._file.seek(self._end))
            while data:
                data = data[self._file.write(data) :]
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()
        except OSError as error:
            raise InputError(f"cannot write {self.name}: {error.strerror}") from None
        self.job, self._end = job, self._file.tell()
        self._count(record)

    def clear(self) -> None:
        """Have the next results overwrite those that the file has."""
        self.job, self.done, self.failed, self._end = None, 0, 0, 0

    def blocks(self) -> Iterator[Block]:
        """Yield the saved results in order, without the items that have failed."""
        end = 0
        for end, record in self._records(self._end):  # noqa: B007
            if not isinstance(record, str):
                yield _unpacked(record)
        if end != self._end:
            raise InputError(f"{self.name} has been damaged during the run")

    def failures(self) -> Iterator[str]:
        """Yield the place and the cause of each failed item."""
        texts = (record for _, record in self._records(self._end) if isinstance(record, str))
        return itertools.islice(texts, self.failed)

    def first_success(self) -> int | None:
        """Return the index of the first item that has a result, or None if all have failed."""
        records = enumerate(self._records(self._end))
        return next((at for at, (_, record) in records if not isinstance(record, str)), None)

    def _count(self, record: Any) -> None:
        self.done += 1 if isinstance(record, str) else record["count"]
        self.failed += isinstance(record, str)

    def _records(self, stop: int) -> Iterator[tuple[int, Any]]:
        """Yield each intact record before the offset `stop`, with the offset of its end."""
        file = reopened(self._file)
        end = len(file.readline())
        while end + _FRAME.size < stop:
            size, checksum = _FRAME.unpack(file.read(_FRAME.size).ljust(_FRAME.size, b"\0"))
            if not size or (end := end + _FRAME.size + size) > stop:
                return
            if zlib.crc32(message := file.read(size)) != checksum:
                return
            yield end, decode_value(message, as_array)


@contextmanager
def locked(path: Path) -> Iterator[ResumeFile]:
    """Open the resume file at `path` with an exclusive lock, and remove it if it stays empty."""
    while True:
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, _PRIVATE)
            sync_name(path)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None
        with os.fdopen(descriptor, "r+b", buffering=0) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"another run is writing {path}") from None
            except OSError:  # some network file systems have no locks
                pass
            if not os.fstat(descriptor).st_nlink:  # the run that had it has just ended
                continue
            try:
                yield ResumeFile(file, str(path))
            finally:
                if not size_of(file):
                    path.unlink(missing_ok=True)
            return


def _packed(block: Block) -> dict[str, Any]:
    values = {
        name: (own.kind, own.offsets - own.offsets[0], own.content)
        if isinstance(own, PackedList)
        else np.asanyarray(own)
        for name, own in block.values.items()
    }
    count, kept = count_items(block.values), _packed_kept(block.kept)
    record = {"count": count, "numeric": block.numeric_input, "values": values, "kept": kept}
    return record | {"types": block.types}


def _unpacked(record: dict[str, Any]) -> Block:
    values = {
        name: PackedList(*own) if isinstance(own, tuple) else own
        for name, own in record["values"].items()
    }
    kept = _unpacked_kept(record["kept"])
    return Block(values, kept, record["numeric"], record.get("types", {}))


def _unpacked_kept(packed: str | bytes) -> Kept:
    if isinstance(packed, str):
        return dict(json.loads(packed))
    table = load_arrow().ipc.open_stream(packed).read_all()
    return {name: table.select([name]) for name in table.column_names}


def _packed_kept(kept: Kept) -> str | bytes:
    if all(isinstance(column, list) for column in kept.values()):
        return json.dumps(kept)
    arrow = load_arrow()
    table, sink = arrow_table(kept), arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())
