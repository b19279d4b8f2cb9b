"""The master's connection to one worker."""

import time
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Any

from bacc_common.data.batch import Batch
from bacc_common.scheduling.workers import Worker
from bacc_common.service.server import ServerConfig
from bacc_common.transport.stream import ByteCounter, MessageStream
from bacc_common.transport.worker_link import WorkerLink
from bacc_common.wire.frames import M, Tensors
from bacc_common.wire.signatures import traits_from_message
from bacc_proto.dataset_pb2 import Holdings
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_proto.worker_pb2 import (
    DropRequest,
    DropResponse,
    FetchRequest,
    FetchResponse,
    HoldResponse,
    WorkRequest,
)

_MOST_SLOTS = 256
_FRESH = 1.5  # seconds
_FETCH = 10.0  # seconds


class Connection:
    """A registered worker: what it has reported, and the link over which the master calls it."""

    def __init__(
        self,
        heartbeat: HeartbeatRequest,
        address: str,
        config: ServerConfig,
        count_bytes: ByteCounter,
    ) -> None:
        self.name = heartbeat.name
        self.holdings = heartbeat.holdings
        """The shares and generations that the worker holds."""
        self.told = self.heard = 0
        """How far the exchange of generations has come, in each direction.

        `told` counts the master's changes that the worker has saved, and `heard` the worker's
        changes that the master has learned.
        """
        self.is_released = False
        """Whether the worker is stopping, and has been told that no dataset needs it."""
        self.returning = heartbeat.returning
        self.record = Worker(self.name, min(max(heartbeat.concurrency, 1), _MOST_SLOTS))
        """The dispatcher's record of the worker."""
        self.address = address
        self.joined = self.last_seen = self.last_reply = time.monotonic()
        self.retired = False
        self.replaced: set[str] = set()
        """The incarnations of the earlier workers whose name or address this worker took over."""
        self._count_bytes = count_bytes
        self._link = WorkerLink(
            f"worker {self.name}", address, config.access, config.limits, count_bytes
        )
        self.update(heartbeat)
        self.note_heartbeat()

    @property
    def is_fresh(self) -> bool:
        """Whether the worker's latest heartbeat is recent, so that it has not missed one."""
        return time.monotonic() < self.last_seen + _FRESH

    def note_heartbeat(self) -> None:
        """Note that a heartbeat has come, changed or not, and do the link's periodic chores."""
        self.last_seen = time.monotonic()
        self._link.maintain()

    def update(self, heartbeat: HeartbeatRequest) -> None:
        """Copy a changed heartbeat's fields into attributes.

        Every job reads them, and a protobuf message's fields are slow to read.
        """
        self.heartbeat, self.max_batches = heartbeat, dict(heartbeat.max_batches)
        self.record.busy, self.record.stuck = heartbeat.busy, heartbeat.stuck
        self.offers = {
            "function": dict(heartbeat.function_versions),
            "model": dict(heartbeat.model_versions),
        }
        """The versions of the worker's functions and of its models, by kind and then by name."""
        self.is_stopping = heartbeat.stopping
        """Whether the worker is stopping, and only answers queries on shares it is handing over."""
        self.record.functions = set() if self.is_stopping else {*self.offers["function"].items()}
        self.traits = {name: traits_from_message(own) for name, own in heartbeat.traits.items()}
        self.affine = set(heartbeat.affine_functions)
        self.revise(heartbeat.holdings)

    async def work(
        self,
        request: WorkRequest,
        tensors: Tensors,
        admit: Callable[[Any, int], None],
        running: Callable[[], None] = lambda: None,
    ) -> Batch:
        """Run one task on the worker, and return its reply.

        Cancelling this cancels the task on the worker. `tensors` are released once they are sent.
        """
        task = self._link.work(request, tensors, admit, running)
        del tensors
        reply = await task
        self.last_reply = time.monotonic()
        return reply.batch("output")

    def open_hold(self) -> MessageStream[HoldResponse]:
        """Open a `Hold` stream, whose data the worker drops at its end unless told to keep it."""
        return self._link.open("Hold", HoldResponse)

    def explaining(self, stream: MessageStream[M]) -> AbstractAsyncContextManager[MessageStream[M]]:
        """Guard the use of a stream: any failure ends the stream and becomes a `BaccError`."""
        return self._link.explaining(stream)

    async def fetch(self, request: FetchRequest) -> bytes:
        response = await self._link.ask("Fetch", request.SerializeToString(), _FETCH)
        data = FetchResponse.FromString(response).data
        self._count_bytes(len(data), "received")
        return data

    async def drop(self, request: DropRequest) -> DropResponse:
        response = DropResponse.FromString(
            await self._link.ask("Drop", request.SerializeToString())
        )
        self.revise(response.holdings)
        return response

    def revise(self, holdings: Holdings) -> None:
        if holdings.revision > self.holdings.revision:
            self.holdings = holdings

    async def close(self) -> None:
        """Close the connection once the tasks under way have ended."""
        await self._link.close()
