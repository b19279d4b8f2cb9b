"""A worker's share of one dataset, in all the versions that queries may still be reading.

The share's files hold one version, which is the latest unless tasks are still reading an earlier
one. A task on any other version gets the rows that differ, and its runner lays them over the files.
"""

import math
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields
from bacc_common.errors import InputError, NotHeldError
from bacc_common.wire import datasets
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_worker.runner.memory import ArrayFile, View

_KEPT = 30.0  # seconds for which a replaced version is kept after its last use
_MOST_KEPT = 1024
_KEPT_BYTES = 2**26


class ShareVersion:
    """One version of a share.

    It adds rows to the version before it, and has other values in the rows that are `changed`.
    `patch` has those rows as the files do not hold them: this version's until the files have
    reached it, and the previous version's from then on.
    """

    def __init__(self, info: DatasetInfo, changed: Array) -> None:
        self.info = DatasetInfo()
        self.info.CopyFrom(info)  # a part of a message would keep the whole of it in memory
        self.views = {name: View(name, *own) for name, own in datasets.share_forms(info).items()}
        self.size = sum(view.nbytes for view in self.views.values())
        self.changed = changed
        self.patch: Fields = {}
        self.readers, self.used = 0, time.monotonic()


class Share:
    """A share's files and versions. It has no version until its first `Update` is whole."""

    def __init__(self, folder: Path | None) -> None:
        self.id, self.folder = uuid.uuid4().hex, folder
        self.files: dict[str, ArrayFile] = {}
        self.versions: list[ShareVersion] = []
        self.used = -math.inf
        self._written = 0
        """The position in `versions` of the one that the files hold."""

    def version(self, stamp: int) -> ShareVersion:
        for version in reversed(self.versions):
            if version.info.stamp == stamp:
                return version
        raise NotHeldError

    @contextmanager
    def reading(self, stamp: int) -> Iterator[tuple[Array, Fields]]:
        """Keep a version readable, and give the numbers and the values of the rows to overlay."""
        version = self.version(stamp)
        wanted, written = self.versions.index(version), self._written
        # Where several patches have a row, the one nearest to the wanted version is right.
        between = self.versions[wanted + 1 : written + 1] or self.versions[wanted:written:-1]
        rows, patch = np.arange(0), {}
        if between := [own for own in between if len(own.changed)]:
            rows, first = np.unique(np.concatenate([v.changed for v in between]), return_index=True)
            exists = rows < -(-datasets.count_of(version.info) // version.info.blocks)
            rows, first = rows[exists], first[exists]
            for name in between[0].patch if len(rows) else ():
                patch[name] = np.concatenate([own.patch[name] for own in between])[first]
        version.readers += 1
        try:
            yield rows, patch
        finally:
            version.readers -= 1
            self.used = version.used = time.monotonic()
            self._write_through()

    def add(self, version: ShareVersion) -> None:
        for replaced in self.versions[-1:]:
            replaced.used = time.monotonic()
        self.versions.append(version)
        self._write_through()
        if sum(own.nbytes for own in version.patch.values()) > _KEPT_BYTES // _MOST_KEPT:
            self.forget_old()

    def forget_old(self) -> None:
        """Forget the versions that no query is likely to ask for, or that take too much memory."""
        room, recent = _KEPT_BYTES, time.monotonic() - _KEPT
        oldest = self._written
        for position in reversed(range(max(self._written - _MOST_KEPT, 0), self._written)):
            room -= sum(own.nbytes for own in self.versions[position + 1].patch.values())
            if room >= 0 and self.versions[position].used > recent:
                oldest = position
        if self.versions and not any(version.readers for version in self.versions[:oldest]):
            del self.versions[:oldest]
            self._written -= oldest
            self.versions[0].patch = {}

    def _write_through(self) -> None:
        """Bring the files to the latest version, but past none that a task is reading."""
        while self._written + 1 < len(self.versions):
            if any(version.readers for version in self.versions[: self._written + 1]):
                return
            self._written += 1
            version = self.versions[self._written]
            for name, rows in version.patch.items():
                file, table = self.files[name], rows.reshape(len(rows), -1).view(np.uint8)
                for number, row in zip(version.changed.tolist(), table, strict=True):
                    before = file.read(number * len(row), len(row))
                    file.write(number * len(row), row.data)
                    row[:] = np.frombuffer(before, np.uint8)


class Update:
    """The arrival of a share's next version."""

    def __init__(self, share: Share, version: ShareVersion) -> None:
        self._share, self._version, changed = share, version, version.changed
        before = share.versions[-1].views if share.versions else {}
        self._starts = {name: before[name].nbytes if before else 0 for name in version.views}
        """For each array, where its new rows begin."""
        self._filled: dict[str, int] = {}
        """For each array, where its next bytes go. Below its start, they go to the patch."""
        for name, view in version.views.items():
            self._filled[name] = self._starts[name]
            if len(changed) and datasets.is_coded(name):
                if not (before and 0 <= changed.min() <= changed.max() < before[name].shape[0]):
                    raise InputError("the share does not have the rows that are to change")
                version.patch[name] = np.empty((len(changed), *view.shape[1:]), view.dtype)
                self._filled[name] -= version.patch[name].nbytes
            if name not in share.files:
                share.files[name] = ArrayFile(share.folder)
            share.files[name].make_room(view.nbytes)

    def write(self, slabs: Mapping[str, Array]) -> bool:
        """Take the next values of some arrays, and return whether the version is whole."""
        views = self._version.views
        for name, slab in slabs.items():
            if name not in views or slab.dtype != views[name].dtype:
                raise InputError(f"no array {name!r:.80} of {slab.dtype} was declared")
            data, at = slab.reshape(-1).view(np.uint8), self._filled[name]
            if at + len(data) > views[name].nbytes:
                raise InputError(f"more values came for {name!r:.80} than were declared")
            if patched := max(self._starts[name] - at, 0):
                rest = self._version.patch[name].reshape(-1).view(np.uint8)[-patched:]
                rest[: len(data)] = data[:patched]
            self._share.files[name].write(at + patched, data[patched:].data)
            self._filled[name] += len(data)
        return all(self._filled[name] == view.nbytes for name, view in views.items())

    def give_up(self) -> None:
        for name, file in self._share.files.items():
            file.free_from(self._starts[name])
