"""The client for asyncio."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self, Unpack

import grpc

from bacc._calls import (
    ASK_TIMEOUT,
    COMPUTE,
    MASTER,
    BaseClient,
    JobCall,
    name_request,
    query_options,
)
from bacc._client import Client
from bacc._datasets import AsyncDataset
from bacc._keywords import lists_keywords
from bacc._status import Status, status_from_frame
from bacc_common.job.options import JobOptions
from bacc_common.job.result import Result
from bacc_common.wire.access import Tls
from bacc_common.wire.channels import (
    DEFAULT_ADDRESS,
    open_aio_channel,
)
from bacc_common.wire.operations import uncancelled
from bacc_common.wire.stream import ADMITTED
from bacc_proto.dataset_pb2 import DatasetReference


class AsyncClient(BaseClient):
    """`Client` for asyncio. Cancelling a call cancels its job."""

    def __init__(
        self, address: str = DEFAULT_ADDRESS, *, token: str | None = None, tls: Tls | None = None
    ) -> None:
        super().__init__(address, token, tls)
        self._channels: dict[asyncio.AbstractEventLoop, grpc.aio.Channel] = {}

    @lists_keywords(JobOptions)
    async def compute(self, function: str, x: Any, **options: Unpack[JobOptions]) -> Result:
        """See `Client.compute`."""
        job = JobCall(function, x, options, interim=False)
        return [result async for result in self._results(job)][-1]

    @lists_keywords(JobOptions)
    def stream(
        self, function: str, x: Any, **options: Unpack[JobOptions]
    ) -> AsyncGenerator[Result, None]:
        """See `Client.stream`."""
        return self._results(JobCall(function, x, options, interim=True))

    async def put(
        self,
        name: str,
        x: Any,
        *,
        scheme: str = "parity",
        blocks: int | None = None,
        arrange: str | None = None,
        transpose: bool = False,
    ) -> AsyncDataset:
        """See `Client.put`. It reads `x` in a thread."""
        access = self._access
        with self._calling(), Client(self.address, token=access.token or "", tls=access.tls) as own:
            await asyncio.to_thread(
                own.put, name, x, scheme=scheme, blocks=blocks, arrange=arrange, transpose=transpose
            )
        return AsyncDataset(self, name)

    async def dataset(self, name: str) -> AsyncDataset:
        """See `Client.dataset`."""
        await self._ask("GetDataset", name_request(name))
        return AsyncDataset(self, name)

    async def status(self) -> Status:
        return status_from_frame(await self._ask("Status"))

    async def close(self) -> None:
        self._closed = True
        while self._channels:
            loop, channel = self._channels.popitem()
            if loop is asyncio.get_running_loop():
                await channel.close()
            elif loop.is_running():
                asyncio.run_coroutine_threadsafe(channel.close(), loop)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    @property
    def _channel(self) -> Any:
        """A channel belongs to one event loop, so each loop gets its own."""
        loop = asyncio.get_running_loop()
        if loop not in self._channels:
            for closed in [other for other in [*self._channels] if other.is_closed()]:
                self._channels.pop(closed, None)
            self._channels[loop] = open_aio_channel(self.address, self._access)
        return self._channels[loop]

    async def _query(
        self, function: str, data: DatasetReference, options: Mapping[str, Any]
    ) -> Result:
        job = JobCall(function, data, query_options(options), interim=False)
        return [result async for result in self._results(job)][-1]

    async def _delete(self, name: str) -> None:
        await self._ask("DeleteDataset", name_request(name))

    async def _ask(self, method: str, request: bytes = b"") -> bytes:
        with self._calling():
            call = self._channel.unary_unary(MASTER + method)
            response: bytes = await call(
                request, timeout=ASK_TIMEOUT, metadata=self._access.metadata
            )
        return response

    async def _results(self, job: JobCall) -> AsyncGenerator[Result, None]:
        with self._calling():
            first, metadata = next(job.frames), self._access.metadata
            if job.is_one_frame:
                call = self._channel.unary_stream(COMPUTE)(first, metadata=metadata)
            else:
                call = self._channel.stream_stream(COMPUTE)(metadata=metadata)
            try:
                if not job.is_one_frame:
                    await _upload(call, first, job.frames)
                while isinstance(frame := await uncancelled(call.read()), bytes):
                    if result := job.feed(frame):
                        yield result
            finally:
                call.cancel()


async def _upload(call: Any, head: bytes, chunks: Iterator[bytes]) -> None:
    """Send chunks only once invited: a write that meets a refusal makes gRPC lose its reason."""
    with suppress(asyncio.InvalidStateError):  # the call has ended, and reading will say why
        await uncancelled(call.write(head))
        if ADMITTED[0] in await call.initial_metadata():
            for chunk in chunks:
                await uncancelled(call.write(chunk))
            await call.done_writing()
