"""Keeping every share of a dataset on one worker, up to date, while workers come and go.

A share is handed over if its worker is stopping, rebuilt if it is lost, brought up to date if it
has missed some edits, and dropped if it is held twice. A replica is also dropped to make room for
the last replica of another block.
"""

import logging
import time
from collections import Counter
from collections.abc import Collection
from contextlib import suppress

from bacc_common.errors import BaccError
from bacc_common.wire import datasets
from bacc_master.datasets.catalogue import Catalogue
from bacc_master.datasets.copies import Copy
from bacc_master.datasets.edits import overrule
from bacc_master.datasets.locks import Locks, locked
from bacc_master.datasets.quorums import spare_shares
from bacc_master.datasets.repair import fill, rebuildable
from bacc_master.datasets.upload import Upload
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_master.workers.registry import Registry
from bacc_proto.worker_pb2 import DropRequest

log = logging.getLogger("bacc")

# Both in seconds.
_RETRY = 5.0
_YIELD = 1.0  # for which a copy is left to another master that is repairing it


class Mender:
    """Decides, for one master, which shares to hand over, rebuild, update or drop."""

    def __init__(
        self, catalogue: Catalogue, registry: Registry, metrics: Metrics, patience: float
    ) -> None:
        self._catalogue, self._registry, self._metrics = catalogue, registry, metrics
        self._patience = patience
        self._paused: dict[tuple[Copy, Connection | None], float] = {}
        """Until when repairs of a copy are paused on a worker, or with None on all workers."""
        self._unsettled: set[tuple[Copy, Connection, int, int]] = set()
        """The shares that had a pending edition, or not the present one, at the last check."""

    def must_stay(self, worker: Connection) -> tuple[bool, bool]:
        """Return whether a dataset needs a stopping worker, and whether a repair is under way."""
        current = {copy.info.id: copy for copy in self._catalogue.current.values()}
        stay = is_moving = False
        for share in worker.holdings.shares:
            if (copy := current.get(share.info.id)) is None:
                stay |= self._catalogue.is_unconfirmed(share.info)
            else:
                is_moving |= not self._is_sure or self._can_mend(copy, worker)
                stay |= is_moving or not _can_spare(copy, worker)
        worker.is_released = not stay
        return stay, is_moving

    @property
    def _is_sure(self) -> bool:
        """Whether this master has heard of all workers."""
        return self._registry.is_settled and not self._registry.is_outdated

    def _can_mend(self, copy: Copy, stopping: Connection) -> bool:
        is_whole, surplus = copy.spare >= 0, self._surplus(copy)
        if stopping in surplus:
            return not self._is_paused(copy, stopping)
        takers = self._free_workers(copy)
        takers += (w for w in surplus if not (w.is_stopping or self._is_paused(copy, w)))
        if takers and (is_whole or stopping in copy.holders.values()):
            return True
        return is_whole and any(not self._is_paused(copy, worker) for worker in copy.laggards)

    def _is_paused(self, copy: Copy, worker: Connection | None) -> bool:
        return time.monotonic() < self._paused.get((copy, worker), 0.0)

    def _free_workers(self, copy: Copy) -> list[Connection]:
        """Return the workers that could take a share of a copy. No worker gets two shares."""
        return [
            worker
            for worker in self._registry.workers
            if not (worker.is_stopping or worker in copy.reports or self._is_paused(copy, worker))
        ]

    def _surplus(self, copy: Copy) -> dict[Connection, Connection]:
        """Map each worker that should drop its share to a worker with the same data."""
        return copy.surplus or ({} if self._free_workers(copy) else copy.displaceable)

    async def repair_all(self) -> None:
        """Hand over and rebuild all shares for which there are workers, the most urgent first."""
        self._paused = {key: end for key, end in self._paused.items() if self._is_paused(*key)}
        for copy in sorted(self._catalogue.current.values(), key=lambda copy: copy.spare):
            while self._is_sure and not self._is_paused(copy, None):
                if not (takers := await self._takers(copy)):
                    break
                await self._repair(copy, takers)

    async def _takers(self, copy: Copy) -> dict[Connection, int]:
        """Choose free workers for the shares to repair, and return each worker's share number.

        The least replicated share on a stopping worker goes first, alone. If there is none, each
        lost share that can be rebuilt gets a worker.
        """
        if self._catalogue.current.get(copy.info.name) is not copy:
            return {}
        if not (free := self._free_workers(copy)):
            return {}
        staying = {
            share.number
            for worker, share in copy.reports.items()
            if not worker.is_stopping
            and not (worker in copy.laggards and self._is_paused(copy, worker))
        }
        replicas = Counter(datasets.raw_block(copy.info, share) for share in staying)
        leaving = sorted(copy.holders.keys() - staying)
        wanted = sorted(leaving, key=lambda own: replicas[datasets.raw_block(copy.info, own)])[:1]
        with suppress(BaccError):
            lost = [share for share in copy.vacant if share not in staying]
            wanted = wanted or await rebuildable(copy.snapshot(), lost)
        return dict(zip(free, wanted, strict=False))

    async def _repair(self, copy: Copy, takers: dict[Connection, int]) -> None:
        data = copy.snapshot()
        with Upload(data.info, takers, self._patience, all_or_none=False) as upload:
            try:
                await fill(data, upload)
            except BaccError as error:
                log.warning("Cannot repair the dataset %s: %.500r", data.info.name, str(error))
                upload.workers.clear()
        for worker, share in takers.items():
            if worker in upload.contested:
                self._paused[copy, None] = time.monotonic() + _YIELD
            else:
                outcome = "handed_over" if share in data.holders else "rebuilt"
                self._note(copy, worker, share, outcome if worker in upload.workers else "failed")

    def _note(self, copy: Copy, worker: Connection, share: int, outcome: str) -> None:
        self._metrics.repairs.add(1, outcome)
        if outcome == "failed":
            self._paused[copy, worker] = time.monotonic() + _RETRY
        else:
            how = outcome.replace("_", " ")
            log.info("Share %d of %s is %s, on %s", share, copy.info.name, how, worker.name)

    async def settle_all(self) -> None:
        """Settle each copy that has surplus shares, or shares that are not at its present edition.

        A difference in editions must be seen on two calls in a row, as it may be an edit under way.
        """
        earlier = self._unsettled
        self._unsettled = {
            (copy, worker, share.info.edition, share.pending)
            for copy in self._catalogue.current.values()
            for worker, share in copy.reports.items()
            if (share.pending or share.info.edition != copy.info.edition) and copy.spare >= 0
        }
        lasting = [entry[:2] for entry in self._unsettled & earlier]
        for copy in self._catalogue.current.values():
            lasting += ((copy, worker) for worker in self._surplus(copy))
        for copy in {copy for copy, worker in lasting if not self._is_paused(copy, worker)}:
            if self._is_sure:
                await self._settle(copy, [worker for own, worker in lasting if own is copy])

    async def _settle(self, copy: Copy, workers: Collection[Connection]) -> None:
        """Drop surplus shares, pass on missed edits, and overrule an edit that was cut off.

        This takes the locks, because only then is it certain that an edit has not just skipped a
        share's holder.
        """
        async with locked(self._catalogue, copy, self._patience) as locks:
            surplus = self._surplus(copy)
            for worker, holder in surplus.items():
                if holder in locks.current:
                    with suppress(BaccError):
                        await worker.drop(DropRequest(data_ids=[copy.info.id]))
                self._catalogue.refresh()
                if worker in copy.reports:
                    self._paused[copy, worker] = time.monotonic() + _RETRY
            for worker in workers:
                if worker in (*locks.current, *surplus) or self._is_paused(copy, worker):
                    continue
                outcome = "failed"
                with suppress(BaccError):
                    outcome = await _update(locks, worker)
                if share := copy.reports.get(worker):
                    self._note(copy, worker, share.number, outcome)
            pending = [w for w in locks.current if locks.reports[w].pending and w not in surplus]
            if pending:
                try:
                    await overrule(locks)
                except BaccError:
                    later = time.monotonic() + _RETRY
                    self._paused |= {(copy, worker): later for worker in pending}


async def _update(locks: Locks, worker: Connection) -> str:
    """Send a worker the edits that it lacks, and return the outcome as a metrics label."""
    data, share = locks.data, locks.reports.get(worker)
    if share is None:
        return "failed"
    if share.info.edition in (await data.array(datasets.HISTORY))[:, 0]:
        upload = locks.upload.part(data.info, [worker])
        await fill(data, upload, share.info)
        return "updated" if upload.workers else "failed"
    if locks.is_quorum or share.info.edition < data.info.edition:  # it has an edit that failed
        await worker.drop(DropRequest(data_ids=[data.info.id]))
    return "failed"


def _can_spare(copy: Copy, stopping: Connection) -> bool:
    """Return whether a copy keeps all its data without this worker and those already released."""
    laggards = copy.laggards
    others = (
        share.number
        for worker, share in copy.reports.items()
        if worker.is_fresh and not (worker is stopping or worker.is_released or worker in laggards)
    )
    return spare_shares(copy.info, others) >= 0
