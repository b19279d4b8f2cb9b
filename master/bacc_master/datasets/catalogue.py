"""Which copy each name stands for. All of it follows from what the workers say that they hold."""

import asyncio
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

from bacc_common.data.checks import check_name
from bacc_common.errors import UnknownFunctionError
from bacc_master.connection import Connection
from bacc_master.datasets.copies import Copy
from bacc_master.registry import Registry
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetStatus

T = TypeVar("T")

_SETTLE = 2.5  # seconds after a start in which workers may still be on their way back
_REMEMBERED = 10_000  # names and ids, for workers that come back with what they should not have


class Catalogue:
    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._settled = time.monotonic() + _SETTLE
        self._seen: list[tuple[Connection, object]] = []
        self._copies: dict[str, Copy] = {}
        self._current: dict[str, Copy] = {}
        self._surplus: list[tuple[Connection, str]] = []
        self._floors: dict[str, int] = {}
        """By name, the generation below which copies are replaced or deleted."""
        self._unfinished: set[str] = set()
        self._failed: dict[str, None] = {}

    @property
    def is_settled(self) -> bool:
        return time.monotonic() > self._settled

    @property
    def current(self) -> dict[str, Copy]:
        """By name."""
        self._refresh()
        return self._current

    def statuses(self) -> list[DatasetStatus]:
        return [self._current[name].status() for name in sorted(self.current)]

    async def find(self, name: str) -> Copy:
        check_name("dataset", name)
        while not self.is_settled and (name not in self.current or self.current[name].vacant):
            await asyncio.sleep(0.02)
        if name not in self.current:
            known = ", ".join(sorted(self.current)) or "none"
            raise UnknownFunctionError(f"unknown dataset {name!r}; the workers hold: {known:.1000}")
        return self.current[name]

    def next_generation(self, name: str) -> int:
        self._refresh()
        known = (c.info.generation for c in self._copies.values() if c.info.name == name)
        return max(time.time_ns(), self._floors.get(name, 0), max(known, default=0) + 1)

    @contextmanager
    def putting(self, info: DatasetInfo) -> Iterator[None]:
        """The copy is unseen until the block has succeeded, and then replaces all older ones."""
        self._unfinished.add(info.id)
        try:
            yield
            self._raise_floor(info.name, info.generation)
        except BaseException:
            _remember(self._failed, info.id, None)
            raise
        finally:
            self._unfinished.remove(info.id)
            self._seen = []

    def delete(self, name: str) -> None:
        self._raise_floor(name, self.next_generation(name))
        self._seen = []

    def unwanted(self) -> dict[Connection, list[str]]:
        """What each worker should drop: old or failed copies, and shares that another has too."""
        for name, copy in self.current.items():
            if self.is_settled and copy.spare >= 0:
                self._raise_floor(name, copy.info.generation)
        ids = defaultdict(list)
        for worker, data_id in self._surplus:
            if not self._copies[data_id].jobs:
                ids[worker].append(data_id)
        for data_id, copy in self._copies.items():
            if self._is_outdated(copy) and not copy.jobs:
                for worker in copy.holders.values():
                    ids[worker].append(data_id)
        return ids

    def _raise_floor(self, name: str, generation: int) -> None:
        _remember(self._floors, name, max(generation, self._floors.get(name, 0)))

    def _is_outdated(self, copy: Copy) -> bool:
        info = copy.info
        return info.id in self._failed or info.generation < self._floors.get(info.name, 0)

    def _refresh(self) -> None:
        seen = [(w, w.holdings and w.holdings.revision) for w in self._registry.workers]
        if seen and seen == self._seen:
            return
        self._seen, self._surplus = [*seen], []
        for copy in self._copies.values():
            copy.holders = {}
        for worker in sorted(self._registry.workers, key=lambda worker: worker.joined):
            for share in worker.holdings.shares if worker.holdings else ():
                if (data_id := share.info.id) not in self._copies:
                    self._copies[data_id] = Copy(share.info)
                if self._copies[data_id].holders.setdefault(share.number, worker) is not worker:
                    self._surplus.append((worker, data_id))
        self._copies = {data_id: c for data_id, c in self._copies.items() if c.holders or c.jobs}
        visible = [
            copy
            for copy in self._copies.values()
            if copy.holders and not self._is_outdated(copy) and copy.info.id not in self._unfinished
        ]
        # A master that died in the midst of a put may have left a newer copy that is of no use.
        visible.sort(key=lambda copy: (copy.spare >= 0, copy.info.generation))
        self._current = {copy.info.name: copy for copy in visible}


def _remember(memory: dict[str, T], key: str, value: T) -> None:
    memory.pop(key, None)
    memory[key] = value
    if len(memory) > _REMEMBERED:
        del memory[next(iter(memory))]
