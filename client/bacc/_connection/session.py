"""The operations of a client, written once as coroutines for `Client` and `AsyncClient`."""

import asyncio
import os
from collections.abc import AsyncGenerator, Callable, Mapping
from typing import Any, ClassVar, TypeVar, TypeVarTuple

from bacc._connection.bidi_call import BidiRoute
from bacc._connection.job_call import JobCall
from bacc._connection.routing import CallRoute, Masters
from bacc._connection.search_call import Hits, SearchCall
from bacc_common.batch.checks import check_name
from bacc_common.batch.result import Result
from bacc_common.transport.access import Access, Tls
from bacc_common.transport.channels import DEFAULT_ADDRESS
from bacc_common.transport.masters import check_addresses
from bacc_common.wire.peers import check_version
from bacc_proto.dataset_pb2 import DatasetInfo
from bacc_proto.master_pb2 import (
    DeleteDatasetRequest,
    GetDatasetRequest,
    GetDatasetResponse,
    StatusResponse,
)

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


class Session:
    """A client's operations on its masters. If it is `blocking`, run them with `run_blocking`."""

    def __init__(self, masters: Masters, *, blocking: bool) -> None:
        self._masters, self._blocking = masters, blocking

    async def compute(self, function: str, x: Any, options: Mapping[str, Any]) -> Result:
        """Run a job on a batch or on a `DatasetReference`."""
        return await self._run(JobCall(function, x, options, interim=False))

    def stream(
        self, function: str, x: Any, options: Mapping[str, Any]
    ) -> AsyncGenerator[Result, None]:
        job = JobCall(function, x, options, interim=True)
        return job.results(job.route(self._masters, blocking=self._blocking))

    async def search(self, search: SearchCall) -> Hits:
        return search.hits(await self._run(search))

    async def status(self) -> StatusResponse:
        """Ask a master for its status, and refuse one of another version."""
        response = StatusResponse.FromString(await self.ask("Status"))
        check_version("the master", response.bacc_version)
        return response

    async def describe(self, name: str) -> DatasetInfo:
        request = GetDatasetRequest(name=check_name("dataset", name)).SerializeToString()
        return GetDatasetResponse.FromString(await self.ask("GetDataset", request)).status.info

    async def delete(self, name: str) -> None:
        """Delete the present generation of a dataset, so that a late retry spares a newer one."""
        request = DeleteDatasetRequest(name=name, generation=(await self.describe(name)).generation)
        await self.ask("DeleteDataset", request.SerializeToString())

    async def ask(self, method: str, request: bytes = b"") -> bytes:
        """Make a short unary call."""
        return await CallRoute(self._masters, blocking=self._blocking).ask(method, request)

    async def transfer(self, call: Callable[[BidiRoute, *Ts], T], *arguments: *Ts) -> T:
        """Make a call that blocks. For asyncio it gets a thread, as it may read large files."""
        route = BidiRoute(self._masters)
        try:
            if self._blocking:
                return call(route, *arguments)
            return await asyncio.to_thread(call, route, *arguments)
        finally:
            route.cancel()

    async def _run(self, job: JobCall) -> Result:
        return await job.run(job.route(self._masters, blocking=self._blocking))


class BaseClient:
    """The constructor and the connection state of both `Client` and `AsyncClient`."""

    _blocking: ClassVar[bool]

    def __init__(
        self, address: str = DEFAULT_ADDRESS, *, token: str | None = None, tls: Tls | None = None
    ) -> None:
        self.address = check_addresses(address)
        access = Access(os.environ.get("BACC_TOKEN") if token is None else token, tls)
        self._masters = Masters(self.address, access)
        self._session = Session(self._masters, blocking=self._blocking)
