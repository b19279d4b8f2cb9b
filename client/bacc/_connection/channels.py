"""A client's gRPC channels to one master: the only code that differs for blocking and asyncio."""

import asyncio
import concurrent.futures
import threading
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import grpc

from bacc_common.errors import UnavailableError
from bacc_common.transport.access import Access
from bacc_common.transport.channels import Metadata, open_aio_channel, open_channel
from bacc_common.transport.masters import Endpoint
from bacc_common.transport.operations import uncancelled
from bacc_common.wire.stream import ADMITTED

OnStart = Callable[[Callable[[], object]], None]
"""A callback for when a call has started. It gets a function that cancels it from any thread."""


class Request(NamedTuple):
    """A call that sends one message, as frames, before it reads any."""

    path: str
    frames: Iterator[bytes]
    metadata: Metadata
    is_one_frame: bool = True
    """If so, the call is a unary one, which is the same on the wire and cheaper to make."""
    timeout: float | None = None


class BlockingChannel:
    """The channel for threads. Its coroutines block, and are run by `run_blocking`."""

    def __init__(self, endpoint: Endpoint, access: Access) -> None:
        self._endpoint, self._access = endpoint, access
        self._lock = threading.Lock()
        self._channel: Any = None

    @property
    def opened(self) -> Any:
        with self._lock:
            if self._channel is None:
                # The option saves a thread, and its hand-offs, for each small job.
                address, name = self._endpoint
                self._channel = open_channel(
                    address, self._access, name, SingleThreadedUnaryStream=1
                )
            return self._channel

    async def call(self, request: Request, on_start: OnStart) -> AsyncGenerator[bytes, None]:
        """Send a request, and yield the master's frames. Closing this cancels the call."""
        path, frames, metadata, is_one_frame, timeout = request
        if is_one_frame:
            call = self.opened.unary_stream(path)(next(frames), timeout, metadata)
        else:
            call = self.opened.stream_stream(path)(frames, timeout, metadata)
        try:
            on_start(call.cancel)
            for frame in call:
                yield frame
        finally:
            call.cancel()

    async def wait(self, future: concurrent.futures.Future[None], seconds: float) -> None:
        concurrent.futures.wait([future], seconds)

    def close(self) -> None:
        if self._channel is not None:
            self._channel.close()


class AsyncChannel:
    """The channels for asyncio. A gRPC channel belongs to one event loop, so each gets its own."""

    def __init__(self, endpoint: Endpoint, access: Access) -> None:
        self._endpoint, self._access = endpoint, access
        self._by_loop: dict[asyncio.AbstractEventLoop, grpc.aio.Channel] = {}

    async def call(self, request: Request, on_start: OnStart) -> AsyncGenerator[bytes, None]:
        """Send a request, and yield the master's frames. Closing this cancels the call."""
        path, frames, metadata, is_one_frame, timeout = request
        first = next(frames)
        if is_one_frame:
            call = self._opened.unary_stream(path)(first, timeout=timeout, metadata=metadata)
        else:
            call = self._opened.stream_stream(path)(timeout=timeout, metadata=metadata)
        with _cancellable(call, on_start):
            if not is_one_frame:
                await _upload(call, first, frames)
            while isinstance(frame := await uncancelled(call.read()), bytes):
                yield frame

    async def wait(self, future: concurrent.futures.Future[None], seconds: float) -> None:
        await asyncio.wait([asyncio.wrap_future(future)], timeout=seconds)

    async def close(self) -> None:
        while self._by_loop:
            loop, channel = self._by_loop.popitem()
            if loop is asyncio.get_running_loop():
                await channel.close()
            elif loop.is_running():
                asyncio.run_coroutine_threadsafe(channel.close(), loop)

    @property
    def _opened(self) -> Any:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            for closed in [other for other in [*self._by_loop] if other.is_closed()]:
                self._by_loop.pop(closed, None)
            address, name = self._endpoint
            self._by_loop[loop] = open_aio_channel(address, self._access, name)
        return self._by_loop[loop]


@contextmanager
def _cancellable(call: Any, on_start: OnStart) -> Iterator[None]:
    """Let another thread cancel an asyncio call, and raise `UnavailableError` if it does.

    gRPC itself reports such a call as if our own task had been cancelled.
    """
    loop, given_up = asyncio.get_running_loop(), False

    def cancel() -> None:
        nonlocal given_up
        given_up = True
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(call.cancel)

    try:
        on_start(cancel)
        yield
    except asyncio.CancelledError:
        task = asyncio.current_task()
        if not given_up or (task and task.cancelling()):
            raise
        raise UnavailableError("the call to the master was given up") from None
    finally:
        call.cancel()


async def _upload(call: Any, head: bytes, chunks: Iterator[bytes]) -> None:
    """Send a request's head, and its chunks only once the master has admitted it.

    A write that meets a refusal would make gRPC lose the reason.
    """
    with suppress(asyncio.InvalidStateError):  # the call has ended, and reading will say why
        await uncancelled(call.write(head))
        if ADMITTED[0] in await call.initial_metadata():
            for chunk in chunks:
                await uncancelled(call.write(chunk))
            await call.done_writing()
