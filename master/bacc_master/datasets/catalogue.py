"""Which copy each name stands for. All of it follows from what the workers say that they hold."""

import asyncio
import math
import secrets
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from bacc_common.data.checks import check_name
from bacc_common.errors import BaccError, UnknownFunctionError
from bacc_master.datasets.copies import Copy
from bacc_master.workers.connection import Connection
from bacc_master.workers.registry import Registry
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetShare, DatasetStatus
from bacc_proto.worker_pb2 import DropRequest

_CATCH_UP = 0.1  # seconds
_DELETIONS = 256  # that are remembered, for a worker that comes back with a share of one
ABANDONED = 60.0
"""Seconds after which any master drops a copy that nobody has confirmed."""


class Catalogue:
    """A put or a deletion succeeds by raising its name's generation, which the workers remember."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._seen: list[tuple[Connection, object]] | None = None
        self._copies: dict[str, Copy] = {}
        self._current: dict[str, Copy] = {}
        self._surplus: list[tuple[Connection, str, Connection]] = []
        """Workers whose share of that copy the second worker holds too."""
        self._generations: dict[str, int] = {}
        self._unfinished: set[str] = set()

    @property
    def current(self) -> dict[str, Copy]:
        """By name."""
        self._refresh()
        return self._current

    def statuses(self) -> list[DatasetStatus]:
        return [self._current[name].status() for name in sorted(self.current)]

    async def find(self, name: str, ends: float = math.inf) -> Copy:
        """The current copy of a dataset. Slow workers are waited for only before `ends`."""

        def is_whole() -> bool:
            return name in self.current and self.current[name].spare >= 0

        check_name("dataset", name)
        while not self._registry.is_settled and (
            name not in self.current or self.current[name].vacant
        ):
            await asyncio.sleep(0.02)
        copy = self.current.get(name)
        if copy is None or (copy.vacant and not copy.caught_up):
            await self.catch_up(is_whole, ends)
        if name not in self.current:
            known = ", ".join(sorted(self.current)) or "none"
            raise UnknownFunctionError(f"unknown dataset {name!r}; the workers hold: {known:.1000}")
        return self.current[name]

    async def has_changed(self, copy: Copy, holders: dict[int, Connection], ends: float) -> bool:
        """Ask the workers whether a copy is no longer current, or has other holders than these."""

        def differs() -> bool:
            return self.current.get(copy.info.name) is not copy or copy.holders != holders

        await self.catch_up(differs, ends)
        return differs()

    async def catch_up(
        self, enough: Callable[[], bool] = lambda: True, ends: float = math.inf
    ) -> None:
        """Ask the workers, whose heartbeats may not yet have told what another master has done.

        Some may be frozen, so it waits only briefly after the first answer. But they may also be
        merely slow, so until it knows `enough` it waits on, for half the time to `ends` at most.
        """

        async def ask(worker: Connection) -> None:
            with suppress(BaccError):
                await worker.drop(DropRequest())

        known, give_up = [*self.current.values()], (time.monotonic() + ends) / 2
        asked = [asyncio.create_task(ask(w)) for w in self._registry.workers if w.holdings]
        try:
            if asked:
                await asyncio.wait(asked, return_when=asyncio.FIRST_COMPLETED)
                await asyncio.wait(asked, timeout=_CATCH_UP)
            while (
                (silent := [task for task in asked if not task.done()])
                and not enough()
                and (left := give_up - time.monotonic()) > 0
            ):
                timeout = min(left, _CATCH_UP)  # a heartbeat may bring the news as well
                await asyncio.wait(silent, timeout=timeout, return_when=asyncio.FIRST_COMPLETED)
            all_asked = all(task.done() for task in asked)
        finally:
            for task in asked:
                task.cancel()
        for copy in known:
            copy.caught_up |= all_asked or copy.spare >= 0

    async def takers(self) -> list[Connection]:
        """The workers for a put. After a restart it waits, or the first would get it all."""
        while self._registry.is_gathering:
            await asyncio.sleep(0.02)
        await self.catch_up()
        return [worker for worker in self._registry.workers if worker.holdings is not None]

    def next_generation(self, name: str) -> int:
        """Above all that are known, whatever the clocks say, and unlike any other master's."""
        self._refresh()
        known = (c.info.generation for c in self._copies.values() if c.info.name == name)
        latest = max(time.time_ns(), max(known, default=0), self._generations.get(name, 0))
        return latest + 2 + secrets.randbelow(2**20)

    @contextmanager
    def putting(self, info: DatasetInfo) -> Iterator[None]:
        """The copy is unseen until the block has succeeded, and then replaces all older ones."""
        self._unfinished.add(info.id)
        try:
            yield
            self._raise(info.name, info.generation)
        except BaseException:
            self._refresh()
            if kept := self._copies.get(info.id):  # by some workers, as it failed at the very end
                kept.first_seen = -math.inf
            raise
        finally:
            self._unfinished.remove(info.id)
            self._seen = None

    async def delete(self, name: str, generation: int) -> None:
        """Up to that generation, or else to the present one."""
        check_name("dataset", name)
        await self.catch_up()
        if not generation or name in self.current:
            present = (await self.find(name)).info.generation
            self._raise(name, min(generation or present, present) + 1)
        self._seen = None

    def orders(self) -> dict[Connection, DropRequest]:
        """What each worker should drop, and the generations that it has yet to learn."""
        self._refresh()
        orders: dict[Connection, DropRequest] = defaultdict(DropRequest)
        unwanted = [
            (worker, data_id)
            for data_id, copy in self._copies.items()
            if self._is_unwanted(copy)
            for worker in copy.holders.values()
        ]
        outdated = self._registry.is_outdated
        surplus = [
            (w, data_id) for w, data_id, other in self._surplus if other.is_fresh and not outdated
        ]
        for worker, data_id in surplus + unwanted:
            if not self._copies[data_id].jobs:
                orders[worker].data_ids.append(data_id)
        for worker in self._registry.workers:
            known = worker.generations
            if worker.holdings and any(
                known.get(name, 0) < n for name, n in self._generations.items()
            ):
                orders[worker].generations.update(self._generations)
        return orders

    def _raise(self, name: str, generation: int) -> None:
        if generation > self._generations.get(name, 0):
            self._generations[name] = generation

    def _is_unwanted(self, copy: Copy) -> bool:
        confirmed = self._generations.get(copy.info.name, 0)
        if copy.info.id in self._unfinished or copy.info.generation == confirmed:
            return False
        waited = time.monotonic() - copy.first_seen > ABANDONED and not self._registry.is_outdated
        return copy.info.generation < confirmed or waited

    def _refresh(self) -> None:
        workers = self._registry.workers
        seen = [(worker, worker.holdings and worker.holdings.revision) for worker in workers]
        if seen == self._seen:
            return
        self._seen, self._surplus = [*seen], []
        for copy in self._copies.values():
            copy.holders, copy.rounded = {}, set()
        # By name, so that all masters agree on which of two equal shares is the surplus one.
        for worker in workers:
            for name, generation in worker.generations.items():
                self._raise(name, generation)
            for share in worker.holdings.shares if worker.holdings else ():
                self._add(worker, share)
        self._current = {
            copy.info.name: copy
            for copy in self._copies.values()
            if copy.info.generation == self._generations.get(copy.info.name)
        }
        # One that has lost all its holders stays, so that its alert does.
        self._copies = {
            data_id: copy
            for data_id, copy in self._copies.items()
            if copy.holders or copy.jobs or self._current.get(copy.info.name) is copy
        }
        deleted = self._generations.keys() - {copy.info.name for copy in self._copies.values()}
        for name in sorted(deleted, key=self._generations.__getitem__)[:-_DELETIONS]:
            del self._generations[name]

    def _add(self, worker: Connection, share: DatasetShare) -> None:
        if (data_id := share.info.id) not in self._copies:
            self._copies[data_id] = Copy(share.info)
        copy = self._copies[data_id]
        if copy.holders.setdefault(share.number, worker) is not worker:
            self._surplus.append((worker, data_id, copy.holders[share.number]))
        elif share.rounded:
            copy.rounded.add(share.number)
