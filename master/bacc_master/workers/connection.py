"""The master's connection to one worker."""

import time
from collections.abc import Callable
from typing import Any

from bacc_common.batch.fields import Fields
from bacc_common.errors import LimitError
from bacc_common.service.server import ServerConfig
from bacc_common.wire.frames import Tensors
from bacc_common.wire.signatures import rules_from_message
from bacc_common.wire.stream import ByteCounter
from bacc_master.scheduler.workers import Worker
from bacc_master.workers.link import WorkerLink
from bacc_proto.dataset_pb2 import HeldShare, Holdings
from bacc_proto.master_pb2 import HeartbeatRequest
from bacc_proto.worker_pb2 import DropRequest, DropResponse, LoadResponse, WorkRequest

_MOST_SLOTS = 256
_FRESH = 1.5  # seconds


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
        self.shares: dict[str, dict[int, HeldShare]] = {}
        """The worker's shares of datasets, by layout and then by number."""
        self.is_refusing = False
        """Whether the latest attempt to give it a share has failed."""
        self._revision = self._free_bytes = -1
        self.returning = heartbeat.returning
        self.record = Worker(self.name, min(max(heartbeat.concurrency, 1), _MOST_SLOTS))
        """The dispatcher's record of the worker."""
        self.address = address
        self.joined = self.last_seen = self.last_reply = time.monotonic()
        self.retired = False
        self.replaced: set[str] = set()
        """The incarnations of the earlier workers whose name or address this worker took over."""
        self.link = WorkerLink(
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
        self.link.maintain()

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
        self.record.functions = {*self.offers["function"].items()}
        self.databases = set(heartbeat.databases)
        self.rules = {name: rules_from_message(own) for name, own in heartbeat.rules.items()}
        self.affine = set(heartbeat.affine_functions)
        self._revise(heartbeat.holdings)

    async def work(
        self,
        request: WorkRequest,
        tensors: Tensors,
        admit: Callable[[Any, int], None],
        running: Callable[[], None] = lambda: None,
    ) -> Fields:
        """Run one task on the worker, and return its reply.

        Cancelling this cancels the task on the worker. `tensors` are released once they are sent.
        """
        task = self.link.work(request, tensors, admit, running)
        del tensors
        reply = await task
        self.last_reply = time.monotonic()
        return reply.batch("output")

    async def drop(self, request: DropRequest) -> None:
        response = await self.link.ask("Drop", request.SerializeToString())
        self._revise(DropResponse.FromString(response).holdings)

    def loaded(self, layout: str, number: int, response: LoadResponse) -> None:
        """Take the last answer of a `Load` stream, which is newer than most heartbeats."""
        shares, self._free_bytes = self.shares.setdefault(layout, {}), response.free_bytes
        if not response.HasField("share"):
            shares.pop(number, None)
        elif number not in shares or response.share.revision > shares[number].revision:
            shares[number] = response.share

    def check_room(self, size: int, more: int | None = None) -> None:
        """Raise unless the worker could hold a share of `size` bytes, of which `more` are new."""
        if size > (most := self.heartbeat.holdings.max_share_bytes):
            raise LimitError(
                f"{self.name}: a share would have {size} bytes, over the limit max_job_bytes = "
                f"{most} (the worker's --max-job-bytes); use more blocks"
            )
        if (needed := size if more is None else more) > max(self._free_bytes, 0):
            raise LimitError(
                f"{self.name}: a worker is full: a share needs {needed} more bytes, and its limit "
                f"max_buffered_bytes leaves {self._free_bytes} (the worker's --max-buffered-bytes)"
            )

    def _revise(self, holdings: Holdings) -> None:
        if (revision := holdings.revision) < self._revision:
            return
        newer = [s for own in self.shares.values() for s in own.values() if s.revision > revision]
        self.shares, self._revision = {}, revision
        for share in *holdings.shares, *newer:
            self.shares.setdefault(share.layout, {})[share.number] = share
        self._free_bytes = self._free_bytes if newer else holdings.free_bytes
