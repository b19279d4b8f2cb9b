"""The catalogue of datasets: which copy each name stands for, derived from workers' reports."""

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
from bacc_master.datasets.gossip import Gossip
from bacc_master.workers.connection import Connection
from bacc_master.workers.registry import Registry
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetShare, DatasetStatus

_CATCH_UP = 0.1  # seconds
ABANDONED = 60.0
"""Seconds after which any master drops a copy that nobody has confirmed."""


class Catalogue:
    """The datasets that a master knows of.

    A put or a deletion succeeds by raising its name's generation, which the workers remember.
    """

    def __init__(self, registry: Registry) -> None:
        self.gossip = Gossip()
        self._registry, self._generations = registry, self.gossip.generations
        self._seen: object = None
        self._copies: dict[str, Copy] = {}
        self._current: dict[str, Copy] = {}
        self._unfinished: set[str] = set()

    @property
    def current(self) -> dict[str, Copy]:
        """The current copy of each dataset, by name."""
        self.refresh()
        return self._current

    def statuses(self) -> list[DatasetStatus]:
        return [self._current[name].status() for name in sorted(self.current)]

    async def find(self, name: str, ends: float = math.inf) -> Copy:
        """Return the current copy of a dataset. Slow workers are waited for only until `ends`."""

        def is_whole() -> bool:
            return name in self.current and self.current[name].spare >= 0

        check_name("dataset", name)
        while not self._registry.is_settled and (
            name not in self.current or self.current[name].vacant
        ):
            await asyncio.sleep(0.02)
        copy = self.current.get(name)
        is_unread = any(map(self.gossip.has_news, self._registry.workers))
        if copy is None or ((copy.vacant or is_unread) and not copy.caught_up):
            await self.catch_up(is_whole, ends)
        if name not in self.current:
            known = ", ".join(sorted(self.current)) or "none"
            raise UnknownFunctionError(f"unknown dataset {name!r}; the workers hold: {known:.1000}")
        return self.current[name]

    async def catch_up(
        self, enough: Callable[[], bool] = lambda: True, ends: float = math.inf
    ) -> None:
        """Ask the workers what they hold, as heartbeats may lag behind another master's changes.

        Some workers may be frozen, so it waits only briefly after the first answer. But they may
        also be merely slow, so until `enough()` is true it waits on, for at most half the time to
        `ends`.
        """

        async def ask(worker: Connection) -> None:
            with suppress(BaccError):
                await self.gossip.ask(worker)

        known, give_up = [*self.current.values()], (time.monotonic() + ends) / 2
        asked = [asyncio.create_task(ask(w)) for w in self._registry.workers]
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
        """Return the workers that can take a share of a new dataset.

        After a restart it waits for the workers to register, or the first would get the whole
        dataset.
        """
        while self._registry.is_gathering:
            await asyncio.sleep(0.02)
        await self.catch_up()
        return [worker for worker in self._registry.workers if not worker.is_stopping]

    def next_generation(self, name: str) -> int:
        """Return a name's next generation, above all known ones and unlike any other master's."""
        self.refresh()
        known = (c.info.generation for c in self._copies.values() if c.info.name == name)
        return later_than(max([*known, self._generations[name]]))

    @contextmanager
    def putting(self, info: DatasetInfo) -> Iterator[None]:
        """Hide a new copy while it is put, and have it replace all older copies on success."""
        self._unfinished.add(info.id)
        try:
            yield
            self._generations.learn({info.name: info.generation})
        except BaseException:
            self.refresh()
            if kept := self._copies.get(info.id):  # by some workers, as it failed at the very end
                kept.first_seen = -math.inf
            raise
        finally:
            self._unfinished.remove(info.id)

    async def delete(self, name: str, generation: int) -> None:
        """Delete a dataset's copies up to `generation`, or up to the current one if that is 0."""
        check_name("dataset", name)
        await self.catch_up()
        if not generation or name in self.current:
            present = (await self.find(name)).info.generation
            self._generations.learn({name: min(generation or present, present) + 1})

    def unwanted(self) -> dict[Connection, list[str]]:
        """Return the ids of the replaced, deleted and abandoned copies to drop, by worker."""
        self.refresh()
        ids = defaultdict(list)
        for data_id, copy in self._copies.items():
            for worker in copy.reports if self._is_unwanted(copy) and not copy.jobs else ():
                ids[worker].append(data_id)
        return ids

    def is_unconfirmed(self, info: DatasetInfo) -> bool:
        """Return whether a copy is newer than its name's generation, so may yet become current."""
        return info.generation > self._generations[info.name]

    def refresh(self) -> None:
        """Update the catalogue from what the workers have reported since the last refresh."""
        workers = self._registry.workers
        seen = [(w, w.holdings.revision, w.is_stopping) for w in workers]
        if (seen, self._generations.changes) == self._seen:
            return
        reports: dict[str, dict[Connection, DatasetShare]] = defaultdict(dict)
        for worker in workers:
            self._generations.learn(worker.holdings.generations)
            for share in worker.holdings.shares:
                reports[share.info.id][worker] = share
                if share.info.id not in self._copies:
                    self._copies[share.info.id] = Copy(share.info)
        self._seen = seen, self._generations.changes
        for data_id, copy in self._copies.items():
            copy.update(reports[data_id])
        self._current = {
            copy.info.name: copy
            for copy in self._copies.values()
            if copy.info.generation == self._generations[copy.info.name]
        }
        # One that has lost all its holders stays, so that its alert does.
        self._copies = {
            data_id: copy
            for data_id, copy in self._copies.items()
            if copy.reports or copy.jobs or self._current.get(copy.info.name) is copy
        }

    def _is_unwanted(self, copy: Copy) -> bool:
        confirmed = self._generations[copy.info.name]
        if copy.info.id in self._unfinished or copy.info.generation == confirmed:
            return False
        waited = time.monotonic() - copy.first_seen > ABANDONED and not self._registry.is_outdated
        return copy.info.generation < confirmed or waited


def later_than(number: int) -> int:
    """Return a generation or edition above `number`, even if the clocks disagree.

    A random part keeps it distinct from a number that another master chooses.
    """
    return max(time.time_ns(), number) + 2 + secrets.randbelow(2**20)
