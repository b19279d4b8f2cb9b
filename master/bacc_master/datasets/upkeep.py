"""The chores that a master does for datasets in the background, and after a put or a deletion."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from bacc_common.errors import BaccError, LimitError, UnavailableError
from bacc_master.datasets.catalogue import Catalogue
from bacc_master.datasets.mending import Mender
from bacc_master.metrics import Metrics
from bacc_master.workers.connection import Connection
from bacc_master.workers.registry import Registry

log = logging.getLogger("bacc")

# Both in seconds.
_INTERVAL = 0.25
_RETRY = 5.0


class Upkeep:
    """Reports on datasets, spreads their generations, drops old copies, and runs the `mender`."""

    def __init__(
        self, catalogue: Catalogue, registry: Registry, metrics: Metrics, patience: float
    ) -> None:
        self._catalogue, self._registry, self._metrics = catalogue, registry, metrics
        self._patience = patience
        self.mender = Mender(catalogue, registry, metrics, patience)

    async def run(self) -> None:
        """Run the background chores until cancelled."""

        async def repeat(step: Callable[[], Awaitable[object]]) -> None:
            while True:
                await asyncio.sleep(_INTERVAL)
                try:
                    await step()
                except Exception:
                    log.exception("The upkeep of datasets failed, and will be tried again")
                    await asyncio.sleep(_RETRY)

        steps = self.report, self._tidy, self.mender.repair_all, self.mender.settle_all
        await asyncio.gather(*map(repeat, steps))

    async def report(self) -> None:
        self._metrics.datasets.statuses = self._catalogue.statuses()

    async def publish(self) -> None:
        """Wait until a put or a deletion will outlive this master, and has freed the old copies.

        The change lasts once a majority of the workers have saved its generation.
        """
        changes = self._catalogue.gossip.generations.changes
        give_up = time.monotonic() + self._patience
        while True:
            errors = await self._tidy()
            await self.report()
            workers = self._registry.workers
            if 2 * sum(worker.told >= changes for worker in workers) > len(workers):
                return
            full = [error for error in errors if isinstance(error, LimitError)]
            if full or not workers or time.monotonic() > give_up:
                cause = next(iter(full + errors), UnavailableError("there are none"))
                kind = LimitError if full else UnavailableError
                raise kind(f"too few workers have saved the change, so it may not last: {cause}")
            await asyncio.sleep(_INTERVAL)

    async def _tidy(self) -> list[BaccError]:
        """Exchange generations with the workers, have them drop unwanted shares, and return errors.

        What fails is tried again on the next call.
        """
        gossip, unwanted = self._catalogue.gossip, self._catalogue.unwanted()

        async def tell(worker: Connection) -> BaccError | None:
            try:
                await gossip.tell(worker, unwanted.get(worker, ()))
            except BaccError as error:
                return error
            return None

        workers = self._registry.workers
        due = [w for w in workers if w in unwanted or gossip.is_owed(w) or gossip.has_news(w)]
        return [error for error in await asyncio.gather(*map(tell, due)) if error]
