"""The workers' shares as a cache of the database: loading them, and keeping them up to date."""

import asyncio
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial

from bacc_common.errors import (
    BaccError,
    DeadlineError,
    LimitError,
    UnavailableError,
    UnknownFunctionError,
    detached,
)
from bacc_common.wire import datasets
from bacc_master.datasets import holdings, placement
from bacc_master.datasets.encoding import Source, parts
from bacc_master.datasets.placement import Need
from bacc_master.datasets.transfer import Target, Transfer
from bacc_master.metrics import Metrics
from bacc_master.storage.catalogue import Catalogue
from bacc_master.storage.database import Transaction
from bacc_master.storage.versions import Version
from bacc_master.workers.connection import Connection
from bacc_master.workers.registry import Registry
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetStatus, HeldShare

log = logging.getLogger("bacc")

# All in seconds.
_GRACE = 0.1  # for which an update is awaited on workers that a query could do without
_RETRY = 2.0  # after a worker has failed to take a share
_POLL = 0.02

_LOADS = 4  # at a time, as each holds some slabs and a connection to the database
_NOTHING = HeldShare()


class Cache:
    """A master's transfers of shares, which it starts for writes, queries and repairs."""

    def __init__(
        self, catalogue: Catalogue, registry: Registry, metrics: Metrics, stall_timeout: float
    ) -> None:
        self.catalogue, self.registry = catalogue, registry
        self.in_use: Counter[str] = Counter()
        """By layout, how many of this master's queries and writes are using it."""
        self._metrics, self._stall_timeout = metrics, stall_timeout
        self._transfers: dict[Transfer, tuple[str, asyncio.Task[None]]] = {}
        self._failures: dict[tuple[Connection, str], tuple[float, BaccError]] = {}
        """By worker and layout: until when the worker gets no transfer, and why."""
        self._transfer_ended, self._loads = asyncio.Event(), asyncio.Semaphore(_LOADS)

    @property
    def _has_conflict(self) -> bool:
        """Whether another master of these workers has its datasets in another database."""
        own = {self.catalogue.listing.identity}
        return not all(worker.databases <= own for worker in self.registry.workers)

    async def check_database(self) -> None:
        """Raise if this master and another could give different answers for one name."""
        if self._has_conflict:
            await self.catalogue.list()  # the other master may just have made this database
            if self._has_conflict:
                raise UnavailableError(datasets.DIFFERENT_DATABASES)

    async def current(self, name: str) -> Version:
        await self.check_database()
        return await self.catalogue.current(name)

    @contextmanager
    def using(self, layout: str) -> Iterator[None]:
        """Keep this master from dropping a layout's shares as unwanted during the block."""
        self.in_use[layout] += 1
        try:
            yield
        finally:
            self.in_use -= Counter([layout])

    def status(self, info: DatasetInfo) -> DatasetStatus:
        return holdings.status(info, self.registry.workers)

    def has_work(self, info: DatasetInfo) -> bool:
        """Return whether a share of a version lags, or is vacant while a worker is free."""
        return bool(self._plan(info, None, self.registry.workers))

    async def ready(
        self,
        name: str,
        need: Need,
        may_use: Callable[[Connection], bool],
        ends: float,
        *,
        partial_after: float = math.inf,
        revalidate: bool = False,
    ) -> tuple[Version, holdings.Holders]:
        """Return a dataset's present version or a later one, once workers have the shares needed.

        From `partial_after` on, any shares will do. With `revalidate`, it first checks that a
        later edition comes from the present one, which a restored backup can belie.
        """
        version = await self.current(name)
        while True:
            workers = [*filter(may_use, self.registry.workers)]
            info, holders = version.info, holdings.holders(version.info, workers)
            lags = len(holders) < len(placement.holders(holdings.held(info, workers)))
            if not version.count or (need(info, holders) and not (lags or revalidate)):
                return version, holders
            revalidate, until = False, partial_after if holders and partial_after < ends else ends
            with self.using(info.layout):
                version = await self.sync(version, need, workers, until, oversubscribe=True)
            holders = holdings.holders(version.info, workers)
            if need(version.info, holders) or (holders and time.monotonic() >= partial_after):
                return version, holders
            if time.monotonic() >= ends:
                raise DeadlineError("its shares were still being loaded when the time ran out")
            if error := self._fatal_error(info.layout, workers):
                if holders and partial_after < math.inf:
                    return version, holders
                raise error
            await asyncio.sleep(_POLL)
            version = await self.current(name)

    async def sync(
        self,
        version: Version,
        need: Need | None,
        workers: list[Connection],
        until: float = math.inf,
        *,
        oversubscribe: bool = False,
    ) -> Version:
        """Update the shares that lag, load vacant ones, and return the version that they get.

        That is the database's present one, so it may be later than `version`. It waits for the
        layout's transfers, but only briefly once the `need` is met. With `oversubscribe`, workers
        get second shares to meet it.
        """
        layout, find = version.info.layout, self._present(version.info)
        plan = self._plan(version.info, need if oversubscribe else None, workers)
        started = [self._start(version.info, find, *own) for own in plan.values()]
        awaited = [transfer for transfer, own in self._transfers.items() if own[0] == layout]
        while pending := [transfer for transfer in awaited if transfer.pending]:
            ends = until
            if need and need(version.info, holdings.holders(version.info, workers)):
                ends = min(max(transfer.began for transfer in pending) + _GRACE, until)
            try:
                async with asyncio.timeout(ends - time.monotonic()):
                    await self._transfer_ended.wait()
            except TimeoutError:
                break
        for transfer in started:
            if transfer.error and not isinstance(transfer.error, _ReplacedError):
                raise transfer.error
        sent = (transfer.version for transfer in started if transfer.version)
        return max(sent, key=lambda own: own.info.edition, default=version)

    async def prepare(self, info: DatasetInfo, source: Source, workers: list[Connection]) -> None:
        """Load the shares of a layout that is not public yet. Others stand in for lost workers."""
        while plan := placement.additions(
            info, holdings.held(info, workers), workers, placement.decodable
        ):
            transfer = self._start(info, source, _NOTHING, [Target(*own) for own in plan])
            await self._transfers[transfer][1]
            failures = [*transfer.failures.values()]
            refusals = (own for own in failures if not isinstance(own, UnavailableError))
            if error := transfer.error or next(refusals, None):
                raise error
            if not failures:
                return
            if not (workers := [worker for worker in workers if worker not in transfer.failures]):
                raise UnavailableError(f"no worker took its share: {failures[0]}")

    def _present(self, info: DatasetInfo) -> Source:
        def find(transaction: Transaction) -> Version:
            with suppress(UnknownFunctionError):
                version = self.catalogue.version_in(transaction, info.name)
                if version.info.layout == info.layout:
                    return version
            raise _ReplacedError

        return find

    def _plan(
        self, info: DatasetInfo, need: Need | None, workers: list[Connection]
    ) -> dict[int, tuple[HeldShare, list[Target]]]:
        """Return the transfers to start, by the stamp of the version that they start from."""
        layout, plan = info.layout, {0: (_NOTHING, list[Target]())}
        busy = {t for own, (of, _) in self._transfers.items() if of == layout for t in own.pending}
        candidates = [worker for worker in workers if not self._failure(worker, layout)]
        held: dict[Connection, set[int]] = defaultdict(set)
        for worker in workers:
            for number, share in worker.shares.get(layout, {}).items():
                if worker in candidates or share.stamp == info.stamp:
                    held[worker].add(number)
                lags = share.stamp != info.stamp and not share.is_changing
                if lags and worker in candidates and Target(worker, number) not in busy:
                    plan.setdefault(share.stamp, (share, []))[1].append(Target(worker, number))
        for worker, number in busy:
            if worker in workers:
                held[worker].add(number)
        if not self.registry.is_awaiting_workers:  # or the first to return would get them all
            plan[0][1].extend(
                Target(*own) for own in placement.additions(info, held, candidates, need)
            )
        return {stamp: own for stamp, own in plan.items() if own[1]}

    def _start(
        self, info: DatasetInfo, source: Source, base: HeldShare, targets: list[Target]
    ) -> Transfer:
        database, identity = self.catalogue.database, self.catalogue.listing.identity
        ended = partial(self._ended, info, "updated" if base.stamp else "rebuilt")
        transfer = Transfer(targets, base.stamp, identity, self._stall_timeout, ended)

        async def run() -> None:
            try:
                async with nullcontext() if base.stamp else self._loads:
                    numbers = {target.number for target in targets}
                    await transfer.run(database, parts(database, source, base, numbers))
            finally:
                del self._transfers[transfer]

        self._transfers[transfer] = info.layout, asyncio.create_task(run())
        return transfer

    def _ended(
        self, info: DatasetInfo, outcome: str, target: Target, error: BaccError | None
    ) -> None:
        (worker, number), now = target, time.monotonic()
        self._transfer_ended.set()
        self._transfer_ended = asyncio.Event()
        if error:
            self._failures = {key: own for key, own in self._failures.items() if own[0] > now}
            if not worker.is_refusing:
                log.warning(
                    "Share %d of %s cannot be loaded: %.500r", number, info.name, str(error)
                )
            self._failures[worker, info.layout] = now + _RETRY, error
            self._metrics.repairs.add(1, "failed")
        elif number in worker.shares.get(info.layout, ()):
            self._metrics.repairs.add(1, outcome)
        worker.is_refusing = bool(error)

    def _failure(self, worker: Connection, layout: str) -> BaccError | None:
        until, error = self._failures.get((worker, layout), (0.0, None))
        return detached(error) if error and time.monotonic() < until else None

    def _fatal_error(self, layout: str, workers: list[Connection]) -> BaccError | None:
        """Return why no more shares of a layout will come to these workers, if that is so."""
        errors = [self._failure(worker, layout) for worker in workers]
        if self.registry.is_awaiting_workers or not all(errors):
            return None
        if not errors:
            self.registry.check_any()
        full = (error for error in errors if isinstance(error, LimitError))
        return next(full, errors[0] if errors else UnavailableError("no worker is left to ask"))


class _ReplacedError(BaccError):
    """The layout of a transfer is no longer that of its dataset."""
