"""The client for asyncio."""

import asyncio
from collections.abc import AsyncGenerator, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, Self, Unpack

import grpc

from bacc._connection.dialogue import Conversation
from bacc._connection.job_call import (
    ASK_TIMEOUT,
    COMPUTE,
    INTRODUCTION,
    MASTER,
    BaseClient,
    JobCall,
    delete_request,
    name_request,
    query_options,
)
from bacc._connection.routing import Route
from bacc._connection.upload import Upload
from bacc._datasets import AsyncDataset
from bacc._keywords import lists_keywords
from bacc._status import Status, status_from_frame
from bacc_common.job.options import JobOptions
from bacc_common.job.result import Result
from bacc_common.transport.access import Tls
from bacc_common.transport.channels import (
    DEFAULT_ADDRESS,
    open_aio_channel,
)
from bacc_common.transport.masters import Endpoint
from bacc_common.transport.operations import uncancelled
from bacc_common.transport.shared_memory.loans import Loan
from bacc_common.transport.stream import ADMITTED
from bacc_common.wire.frames import is_one_frame
from bacc_proto.dataset_pb2 import DatasetReference


class AsyncClient(BaseClient):
    """`Client` for asyncio. Cancelling a call cancels its job."""

    def __init__(
        self, address: str = DEFAULT_ADDRESS, *, token: str | None = None, tls: Tls | None = None
    ) -> None:
        super().__init__(address, token=token, tls=tls)
        self._channels: dict[tuple[asyncio.AbstractEventLoop, Endpoint], grpc.aio.Channel] = {}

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
        conversation = Conversation(self._masters, MASTER + "Put")
        try:
            upload = await asyncio.to_thread(Upload, name, x, scheme, blocks, arrange, transpose)
            await asyncio.to_thread(upload.run, conversation)
        finally:
            conversation.end()
        return AsyncDataset(self, name)

    async def dataset(self, name: str) -> AsyncDataset:
        """See `Client.dataset`."""
        await self._ask("GetDataset", name_request(name))
        return AsyncDataset(self, name)

    async def status(self) -> Status:
        return status_from_frame(await self._ask("Status"))

    async def close(self) -> None:
        self._masters.close()
        while self._channels:
            (loop, _), channel = self._channels.popitem()
            if loop is asyncio.get_running_loop():
                await channel.close()
            elif loop.is_running():
                asyncio.run_coroutine_threadsafe(channel.close(), loop)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *error: object) -> None:
        await self.close()

    def _channel(self, master: Endpoint) -> Any:
        """A channel belongs to one event loop, so each loop gets its own."""
        loop = asyncio.get_running_loop()
        if (loop, master) not in self._channels:
            known = {other.endpoint for other in self._masters.all}
            for key in [k for k in [*self._channels] if k[0].is_closed() or k[1] not in known]:
                self._channels.pop(key, None)  # its calls keep it open until they end
            self._channels[loop, master] = open_aio_channel(
                master.address, self._access, master.name
            )
        return self._channels[loop, master]

    async def _query(
        self, function: str, data: DatasetReference, options: Mapping[str, Any]
    ) -> Result:
        job = JobCall(function, data, query_options(options), interim=False)
        return [result async for result in self._results(job)][-1]

    async def _delete(self, name: str) -> None:
        described = await self._ask("GetDataset", name_request(name))
        await self._ask("DeleteDataset", delete_request(described))

    async def _ask(self, method: str, request: bytes = b"") -> bytes:
        route = Route(self._masters)
        while route.advance():
            with route.attempt():
                ask = self._channel(route.master.endpoint).unary_unary(MASTER + method)
                call = ask(request, timeout=ASK_TIMEOUT, metadata=route.metadata)
                with _watched(call, route):
                    response: bytes = await call
        return response

    async def _results(self, job: JobCall) -> AsyncGenerator[Result, None]:
        route = job.route(self._masters)
        while not job.is_done and route.advance():
            with route.attempt(), Loan(route.master.endpoint) as loan:
                if job.is_large and (introduction := route.master.introduce()):
                    await asyncio.wait([asyncio.wrap_future(introduction)], timeout=INTRODUCTION)
                lends = route.share_memory() and job.is_large
                tensors = await loan.lend_in_turn(job.tensors) if lends else job.tensors
                channel, frames = self._channel(route.master.endpoint), job.frames(route, tensors)
                first, is_whole = next(frames), is_one_frame(tensors)
                if is_whole:
                    call = channel.unary_stream(COMPUTE)(first, metadata=route.metadata)
                else:
                    call = channel.stream_stream(COMPUTE)(metadata=route.metadata)
                with _watched(call, route):
                    if not is_whole:
                        await _upload(call, first, frames)
                    while isinstance(frame := await uncancelled(call.read()), bytes):
                        if result := job.feed(frame, route):
                            with route.unwatched():
                                yield result


@contextmanager
def _watched(call: Any, route: Route) -> Iterator[None]:
    """gRPC reports a call that the watch has ended as if our own task had been cancelled."""
    loop = asyncio.get_running_loop()

    def cancel() -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(call.cancel)

    try:
        route.watch(cancel)
        yield
    except asyncio.CancelledError:
        task = asyncio.current_task()
        if not route.gave_up or (task and task.cancelling()):
            raise
        raise grpc.FutureCancelledError from None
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
