"""Sending one version of some shares to their workers."""

import asyncio
import time
from collections.abc import Callable, Collection, Iterator
from typing import Any, NamedTuple

from bacc_common.errors import OUT_OF_MEMORY, BaccError, LimitError, UnavailableError, detached
from bacc_common.wire.stream import MessageStream
from bacc_master.datasets.encoding import EncodedRows
from bacc_master.storage.database import Database
from bacc_master.storage.versions import Version
from bacc_master.workers.connection import Connection
from bacc_proto.worker_pb2 import LoadRequest, LoadResponse, ShareUpdate

_POLL = 0.25  # seconds


class Target(NamedTuple):
    """A share on a worker."""

    worker: Connection
    number: int


class Transfer:
    """One update of some shares that are at the same version `base`, or at none if that is zero.

    `ended` is called for each target, with its worker's error if there was one. A worker that
    stalls for `stall_timeout` seconds is left out.
    """

    def __init__(
        self,
        targets: Collection[Target],
        base: int,
        identity: str,
        stall_timeout: float,
        ended: Callable[[Target, BaccError | None], None],
    ) -> None:
        self.pending, self.began = set(targets), time.monotonic()
        self.version: Version | None = None
        self.error: BaccError | None = None
        """Why the update could not be made, through no fault of a worker."""
        self.failures: dict[Connection, BaccError] = {}
        """The errors of the workers that were left out."""
        self._base, self._identity, self._stall_timeout, self._ended = (
            base,
            identity,
            stall_timeout,
            ended,
        )
        self._streams: dict[Target, MessageStream[LoadResponse]] = {}

    async def run(self, database: Database, parts: Iterator[EncodedRows]) -> None:
        """Send the parts, each while the next is being encoded."""
        coming = database.in_thread(next, parts)
        try:
            while self.pending:
                part = await coming
                self.version = part.version
                if part.slabs and not part.is_last:
                    coming = database.in_thread(next, parts)
                await self._send(part)
                if part.is_last:
                    break
                if self.pending and not part.slabs:
                    coming = database.in_thread(next, parts)
        except BaccError as error:
            self.error = detached(error)
        except MemoryError:
            self.error = LimitError(f"the master is {OUT_OF_MEMORY}")
        finally:
            if not coming.cancel() and not coming.cancelled():
                coming.exception()  # which is of no interest any more
            for target in [*self.pending]:
                self._end(target, None)

    async def _send(self, part: EncodedRows) -> None:
        tasks = {own: asyncio.create_task(self._send_to(own, part)) for own in self.pending}
        give_up = time.monotonic() + self._stall_timeout
        try:
            while time.monotonic() < give_up and (
                awaited := [t for own, t in tasks.items() if not (t.done() or own.worker.retired)]
            ):
                await asyncio.wait(awaited, timeout=_POLL)
        finally:
            for target, task in tasks.items():
                if task.cancel():
                    self._end(target, UnavailableError("it has stalled or gone"))

    async def _send_to(self, target: Target, part: EncodedRows) -> None:
        (worker, number), info = target, part.version.info
        request, slabs = LoadRequest(), {name: own[number] for name, own in part.slabs.items()}
        tensors: dict[str, Any] = {"slabs": slabs}
        try:
            if target not in self._streams:
                self._streams[target] = worker.link.open("Load", LoadResponse)
                update = ShareUpdate(
                    info=info,
                    number=number,
                    base=self._base,
                    whole=part.whole,
                    database=self._identity,
                )
                request = LoadRequest(update=update)
                tensors = {"changed": part.changed, **tensors}
            async with worker.link.explaining(self._streams[target]) as stream:
                await stream.send(request, tensors)
                if (response := await stream.receive(idle=True)) is None:
                    raise UnavailableError("it closed the stream")
        except BaccError as error:
            return self._end(target, error)
        if not response.head.more:
            worker.loaded(info.layout, number, response.head)
            self._end(target, None)
        return None

    def _end(self, target: Target, error: BaccError | None) -> None:
        self.pending.remove(target)
        if stream := self._streams.pop(target, None):
            stream.cancel()
        if error:
            error = self.failures[target.worker] = type(error)(f"{target.worker.name}: {error}")
        self._ended(target, error)
