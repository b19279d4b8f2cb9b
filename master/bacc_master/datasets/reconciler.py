"""Reconciling the workers' shares with the database, in the background and after a write."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Awaitable, Callable
from contextlib import suppress

from bacc_common.errors import BaccError, InputError
from bacc_master.datasets import holdings, placement
from bacc_master.datasets.cache import Cache
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_proto.dataset_pb2 import DatasetInfo, DatasetStatus
from bacc_proto.worker_pb2 import DropRequest, ShareReference

log = logging.getLogger("bacc")

# All in seconds.
_INTERVAL = 0.5
_TIMEOUT = 1.0


class Reconciler:
    """Follows the database: it drops unwanted shares, loads vacant ones, and deletes garbage."""

    def __init__(self, cache: Cache, metrics: Metrics) -> None:
        self._cache, self._catalogue, self._metrics = cache, cache.catalogue, metrics
        self._error = ""
        self._drops: dict[Connection, asyncio.Task[None]] = {}
        metrics.datasets.statuses = self.statuses
        metrics.database_up.set_function(lambda: not self._error)

    @property
    def identity(self) -> str:
        """The identity of the database, or nothing if it has no dataset to disagree about."""
        listing = self._catalogue.listing
        return listing.identity if listing.infos or listing.drafts else ""

    def statuses(self) -> list[DatasetStatus]:
        return [self._cache.status(info) for info in self._catalogue.listing.infos]

    async def start(self) -> None:
        """Look at the database. A server may yet come up, but a bad `--store` is an error."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT):
                await self._drop_unwanted(strict=True)

    async def run(self) -> None:
        """Run the background chores until cancelled."""

        async def repeat(step: Callable[[], Awaitable[object]]) -> None:
            while True:
                await asyncio.sleep(_INTERVAL)
                try:
                    with suppress(BaccError):  # of which `_drop_unwanted` tells
                        await step()
                except Exception:
                    log.exception("Reconciling the datasets failed, and will be tried again")

        await asyncio.gather(*map(repeat, (self._drop_unwanted, self._repair, self._sweep)))

    async def refresh(self) -> None:
        """Drop unwanted shares now, and wait until they are gone. Nothing slow is waited for."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_TIMEOUT):
                await self._drop_unwanted()
                if self._drops:
                    await asyncio.wait(self._drops.values())

    async def _drop_unwanted(self, *, strict: bool = False) -> None:
        """List the datasets, and begin to drop the shares that are of none, or are held twice."""
        workers = self._cache.registry.workers
        # Taken first: a layout that a worker had before the database lacked it is gone for good.
        reported = {worker: [*worker.shares] for worker in workers}
        try:
            listing = await self._catalogue.list()
            await self._cache.check_database()
        except BaccError as error:
            if strict and isinstance(error, InputError):
                raise
            if self._error != (message := str(error)):
                log.warning("Datasets cannot be served: %.500r", message)
            self._error = message
            return
        if self._error:
            log.info("Datasets can be served again")
        self._error = ""
        wanted = {info.layout for info in listing.infos} | listing.drafts | {*self._cache.in_use}
        surplus = self._surplus(listing.infos)
        for worker, layouts in reported.items():
            unwanted = [
                ShareReference(layout=layout, number=number)
                for layout in {*layouts} - wanted
                for number in worker.shares.get(layout, ())
            ]
            if (unwanted or worker in surplus) and worker not in self._drops:
                request = DropRequest(shares=unwanted or surplus[worker], unless_used=not unwanted)
                self._drops[worker] = asyncio.create_task(self._drop(worker, request))

    def _surplus(self, infos: tuple[DatasetInfo, ...]) -> dict[Connection, list[ShareReference]]:
        surplus = defaultdict(list)
        for info in infos:
            held = holdings.held(info, self._cache.registry.workers)
            keepers = placement.holders(holdings.reached(info, held))
            for worker, numbers in held.items():
                for number in numbers:
                    if (keeper := keepers.get(number, worker)) is not worker and keeper.is_fresh:
                        surplus[worker].append(ShareReference(layout=info.layout, number=number))
        return surplus

    async def _drop(self, worker: Connection, request: DropRequest) -> None:
        try:
            with suppress(BaccError):
                await worker.drop(request)
        finally:
            del self._drops[worker]

    async def _repair(self) -> None:
        cache = self._cache
        for info in self._catalogue.listing.infos:
            if not (self._error or cache.registry.is_outdated) and cache.has_work(info):
                with suppress(BaccError):
                    await cache.sync(await cache.current(info.name), None, cache.registry.workers)

    async def _sweep(self) -> None:
        await self._catalogue.sweep()
        await self._catalogue.database.scrub(if_due=True)
