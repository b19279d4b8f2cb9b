"""What one attempt at a query works on: a version of a dataset, and the workers that have it."""

import time
from collections.abc import Awaitable, Callable, Collection, Mapping
from typing import TypeVar

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import BaccError, DeadlineError, NotHeldError, UnknownFunctionError
from bacc_common.wire import datasets
from bacc_master.storage.catalogue import Catalogue, is_ancestor
from bacc_master.storage.database import Transaction
from bacc_master.storage.versions import Version
from bacc_master.timeouts import within
from bacc_master.workers.connection import Connection
from bacc_proto.worker_pb2 import ShareReference

T = TypeVar("T")

_OVERTAKEN = "it has changed under the query"


def read_by(ends: float, reading: Awaitable[T]) -> Awaitable[T]:
    late = "the time ran out while the database was being read"
    return within(ends - time.monotonic(), reading, late)


class Snapshot:
    """A version and its holders by share number. Reads raise `NotHeldError` if they come too late.

    The database has only the latest version, in which removed items are zeros.
    """

    def __init__(
        self, catalogue: Catalogue, version: Version, holders: dict[int, Connection], ends: float
    ) -> None:
        self.version, self.info, self.holders = version, version.info, holders
        self.errors: dict[int, BaccError] = {}
        """By share number, why a reply that the attempt needed has not come."""
        self.ends = ends
        """When the query's time runs out, on the monotonic clock."""
        self._catalogue = catalogue

    def reference(self, share: int, transposed: bool = False) -> ShareReference:
        info = self.info
        return ShareReference(
            layout=info.layout, number=share, stamp=info.stamp, transposed=transposed
        )

    def note_errors(
        self, errors: Mapping[int, BaccError], answered: Collection[int], must_be_exact: bool
    ) -> None:
        """Note a job's errors. For an exact result, only those of the lacking blocks count."""
        blocks = {None, *(datasets.raw_block(self.info, share) for share in answered)}
        for share in self.holders:
            if must_be_exact and datasets.raw_block(self.info, share) not in blocks:
                late = DeadlineError(f"{self.holders[share].name} gave no usable answer in time")
                self.errors[share] = errors.get(share, late)
            elif share in errors and not must_be_exact:
                self.errors[share] = errors[share]

    async def read(self, work: Callable[[Transaction], T], places: Array) -> T:
        """Run a read of the items at some `places`."""

        def guarded(transaction: Transaction) -> T:
            present = self._present(transaction)
            if (present.is_removed(places) & ~self.version.is_removed(places)).any():
                raise NotHeldError(_OVERTAKEN)
            return work(transaction)

        return await read_by(self.ends, self._catalogue.database.read(guarded))

    async def norms(self, inputs: Collection[str]) -> dict[str, Array]:
        """Return the norms of some inputs' items by place. A removed item's norm means nothing."""
        version, known = self.version, self.version.norms

        def extend(transaction: Transaction) -> None:
            with known.lock:
                present = self._present(transaction)
                for name in inputs:
                    known.stamp = present.info.stamp
                    start = len(have := known.arrays.get(name, np.empty(0)))
                    array = version.array(transaction, datasets.NORMS + name)
                    if len(more := array.values(start, version.count)):
                        if (present.removed >= start).sum() > (version.removed >= start).sum():
                            known.removed = max(known.removed, len(present.removed))
                        known.arrays[name] = np.concatenate([have, more])

        if any(len(known.arrays.get(name, ())) < version.count for name in inputs):
            await read_by(self.ends, self._catalogue.database.read(extend))
        if len(version.removed) < known.removed:
            raise NotHeldError(_OVERTAKEN)
        return {name: known.arrays[name][: version.count] for name in inputs}

    def _present(self, transaction: Transaction) -> Version:
        try:
            present = self._catalogue.version_in(transaction, self.info.name)
        except UnknownFunctionError:
            raise NotHeldError(_OVERTAKEN) from None
        if not is_ancestor(transaction, present.info, self.info.stamp):
            raise NotHeldError(_OVERTAKEN)
        return present
