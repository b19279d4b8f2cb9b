"""The RPCs about the cluster itself: workers' heartbeats, and its status."""

import asyncio
from contextlib import suppress
from typing import Any

from bacc_common import __version__
from bacc_common.errors import BaccError
from bacc_master.api.state import MasterState
from bacc_proto import master_pb2 as pb

_LISTING_TIMEOUT = 1.0  # seconds


class ClusterHandlers:
    """Takes what workers report, and tells it to clients."""

    def __init__(self, master: MasterState) -> None:
        self._master = master

    async def heartbeat(self, request: pb.HeartbeatRequest, context: Any) -> pb.HeartbeatResponse:
        self._master.registry.heartbeat(request, context.peer())
        return pb.HeartbeatResponse(
            workers=len(self._master.registry.workers),
            bacc_version=__version__,
            database=self._master.reconciler.identity,
        )

    async def status(self, request: pb.StatusRequest, context: Any) -> pb.StatusResponse:
        self._master.may_decline(context)
        with suppress(BaccError, TimeoutError):  # or the latest listing will do
            await asyncio.wait_for(self._master.cache.catalogue.list(), _LISTING_TIMEOUT)
        workers = [
            pb.WorkerStatus(
                name=worker.name,
                address=worker.address,
                metrics_port=worker.heartbeat.metrics_port,
                functions=sorted(worker.offers["function"]),
                models=sorted(worker.offers["model"]),
                lateness=worker.record.lateness,
                function_versions=worker.heartbeat.function_versions,
                busy=worker.record.busy,
                whole_functions=[name for name, own in worker.rules.items() if own.whole],
                frame_functions=[name for name, own in worker.rules.items() if own.frame],
            )
            for worker in self._master.registry.workers
        ]
        return pb.StatusResponse(
            workers=workers,
            jobs_in_flight=self._master.usage.jobs,
            buffered_bytes=self._master.usage.bytes,
            datasets=self._master.reconciler.statuses(),
            bacc_version=__version__,
        )
