"""The store of all that a worker holds, which keeps it within the memory limit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from bacc_common.batch.arrays import Array
from bacc_common.batch.checks import check_name
from bacc_common.errors import InputError, LimitError, NotHeldError
from bacc_common.service.limits import Reservation, Usage
from bacc_common.service.old_stores import warn_of_old_files
from bacc_common.wire import datasets
from bacc_proto.dataset_pb2 import HeldShare, Holdings
from bacc_proto.training_pb2 import Recipe
from bacc_proto.worker_pb2 import ShareUpdate
from bacc_worker.runner.memory import ArrayFile, View
from bacc_worker.shares.databases import Databases
from bacc_worker.shares.files import Share, ShareVersion, Update

_MAX_SHARES = 256  # each takes some open files
_ROOM = 0.9  # of max_buffered_bytes; the rest is for the tasks that use the data

Key = tuple[str, int]
"""A share of a dataset: its layout and its number."""


@dataclass(eq=False)
class TrainingShare:
    """A worker's share of a training set, with the recipe for computing its gradients."""

    recipe: Recipe
    parts: Sequence[int]
    views: dict[str, View]
    files: dict[str, ArrayFile]


class Store:
    """A worker's shares. Those of datasets lie in nameless files in the `folder`, if there is one.

    `dropped` is called with the id of any data that is dropped, and `revised` on a change that the
    masters should hear of at once.
    """

    def __init__(
        self,
        usage: Usage,
        dropped: Callable[[str], None],
        revised: Callable[[], None],
        folder: Path | None = None,
    ) -> None:
        self.shares: dict[Key, Share] = {}
        self.databases, self.revised = Databases(), revised
        self._usage, self._dropped, self._folder = usage, dropped, folder
        self._training: dict[str, TrainingShare] = {}
        self._reservations: dict[Share | TrainingShare, Reservation] = {}
        self._reports: dict[Key, HeldShare] = {}
        self._revision = self._bytes = 0
        if folder:
            _check_folder(folder)

    @property
    def free_bytes(self) -> int:
        return int(_ROOM * self._usage.limits.max_buffered_bytes) - self._bytes

    def holdings(self) -> Holdings:
        """Describe all shares. Each heartbeat calls this, so it also forgets old versions."""
        for share in self.shares.values():
            if len(share.versions) > 1:
                share.forget_old()
        return Holdings(
            revision=self._revision,
            shares=self._reports.values(),
            max_share_bytes=int(self._usage.limits.max_job_bytes),
            free_bytes=self.free_bytes,
        )

    def report(self, key: Key) -> HeldShare | None:
        return self._reports.get(key)

    def training_share(self, data_id: str) -> TrainingShare:
        if data_id not in self._training:
            raise NotHeldError
        return self._training[data_id]

    @contextmanager
    def training(
        self, data_id: str, recipe: Recipe, parts: Sequence[int], arrays: Mapping[str, Array]
    ) -> Iterator[None]:
        """Hold a training set's share until the `with` block ends."""
        if data_id in self._training:
            self._release(self._training.pop(data_id), data_id)
        views = {name: View(name, array.dtype, array.shape) for name, array in arrays.items()}
        held = TrainingShare(Recipe.FromString(recipe.SerializeToString()), [*parts], views, {})
        self._admit(held)
        self._training[data_id] = held
        try:
            self._reserve(held, sum(view.nbytes for view in views.values()))
            for name in views:
                held.files[name] = ArrayFile()
                held.files[name].write(0, arrays[name].reshape(-1).view("u1").data)
            del arrays, recipe, parts  # which would keep the whole request in memory
            yield
        finally:
            if self._training.get(data_id) is held:
                self._release(self._training.pop(data_id), data_id)

    def accepts(self, update: ShareUpdate) -> bool:
        """Return whether an update starts from the share as it is. Another master may be ahead."""
        held = self._reports.get((update.info.layout, update.number))
        if held is None:
            return update.whole
        return held.stamp == update.base and not held.is_changing

    @contextmanager
    def updating(self, update: ShareUpdate, changed: Array) -> Iterator[tuple[Share, Update]]:
        """Receive a share's next version, which counts if the `with` block ends without error."""
        key = check_name("layout", update.info.layout), update.number
        version = ShareVersion(update.info, changed)
        if update.whole:
            self.databases.claim(update.database)
            self.drop(key)
            self._admit(share := Share(self._folder))
            self.shares[key] = share
        share, arrival = self.shares[key], None
        try:
            self._reserve(share, version.size)
            self._note(key, is_changing=True)
            yield share, (arrival := Update(share, version))
            share.add(version)
        except BaseException:
            if arrival:
                arrival.give_up()
            raise
        finally:
            if self.shares.get(key) is share and share.versions:
                self._reserve(share, share.versions[-1].size)
                self._note(key, is_changing=False)
            elif self.shares.get(key) is share:
                self.drop(key)

    def drop(self, key: Key) -> None:
        if share := self.shares.pop(key, None):
            self._release(share, share.id)
            share.files, share.versions = {}, []  # a stream or a traceback may keep the share
            self._reports.pop(key, None)
            self._revision += 1
            self.revised()

    def _admit(self, held: Share | TrainingShare) -> None:
        if len(self._reservations) >= _MAX_SHARES:
            raise LimitError(f"a worker is full: it holds {_MAX_SHARES} shares; delete a dataset")
        self._reservations[held] = Reservation(self._usage)

    def _reserve(self, held: Share | TrainingShare, size: int) -> None:
        """Set a share's memory reservation to `size` bytes in all, within the worker's limits."""
        limits, more = self._usage.limits, size - self._reservations[held].bytes
        limits.check("max_job_bytes", size, "a worker's share in bytes is")
        if isinstance(held, Share) and more > 0:
            what = "a worker is full: with room for tasks, the bytes that it holds would be"
            limits.check("max_buffered_bytes", int((self._bytes + more) / _ROOM), what)
        self._reservations[held].reserve(more)
        self._bytes += more

    def _release(self, held: Share | TrainingShare, data_id: str) -> None:
        self._bytes -= self._reservations[held].bytes
        self._reservations.pop(held).release()
        self._dropped(data_id)

    def _note(self, key: Key, *, is_changing: bool) -> None:
        self._revision += 1
        report = self._reports[key] = HeldShare(
            layout=key[0], number=key[1], is_changing=is_changing, revision=self._revision
        )
        for latest in self.shares[key].versions[-1:]:
            report.stamp, report.edition = latest.info.stamp, latest.info.edition
            report.items = datasets.count_of(latest.info)
            report.removed = datasets.count_of(latest.info, datasets.REMOVED)


def _check_folder(folder: Path) -> None:
    if str(folder).startswith(("postgres:", "postgresql:")):  # not quoted, as it has a password
        raise InputError("a worker's --store is a folder; only a master takes a database's URL")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        ArrayFile(folder)
    except (OSError, LimitError) as error:
        raise InputError(f"cannot use {str(folder)!r} as --store: {error}") from None
    warn_of_old_files(folder)
