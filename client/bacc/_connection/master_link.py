"""A client's calls to one master, blocking or for asyncio, by the fastest way that works."""

import asyncio
import concurrent.futures
import threading
from collections.abc import AsyncGenerator, Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import grpc
from google.protobuf.message import Message

from bacc_common.errors import NotSharedError, UnavailableError
from bacc_common.transport.access import Access
from bacc_common.transport.channels import Metadata, explain, open_aio_channel, open_channel
from bacc_common.transport.masters import Endpoint
from bacc_common.transport.operations import uncancelled
from bacc_common.transport.shared_memory.borrowing import for_keeping
from bacc_common.transport.shared_memory.loans import INTRODUCE, Loan, MemoryHandshake
from bacc_common.transport.shared_memory.segments import LEAST_BYTES
from bacc_common.transport.stream import ADMITTED
from bacc_common.wire.frames import (
    INLINE_BYTES,
    Assembler,
    Received,
    Tensors,
    is_one_frame,
    size_of,
    to_frames,
)
from bacc_common.wire.tensors import NO_SHARING, Sharing
from bacc_proto.master_pb2 import ComputeResponse

_MASTER = "/bacc.v1.Master/"
_COMPUTE = _MASTER + "Compute"
_CHECK = "/grpc.health.v1.Health/Check"
_READY, _SERVING = b"\n\x05ready", b"\x08\x01"  # serialised, to spare the client an import
_KEEPING = Sharing(for_keeping)
_BUFFERED_BYTES = 2**24
# All in seconds.
_ASK = 10.0
_PROBE = 1.0
_HANDSHAKE = 0.05  # for which a large job waits to learn whether its master shares memory


class Caller(Protocol):
    """The interface of whoever makes a call, and may cancel it."""

    @property
    def metadata(self) -> Metadata: ...

    def watch(self, cancel: Callable[[], object]) -> None:
        """Note that the call has started. `cancel` ends it, from any thread."""

    @property
    def note_life(self) -> Callable[[], None]:
        """A callback, for any thread, for when the master has sent or taken some of the data."""


class OutgoingJob(Protocol):
    """The request of a `Compute` call."""

    @property
    def tensors(self) -> Tensors: ...

    @property
    def progress(self) -> Callable[[int, int], None] | None:
        """A callback that gets the bytes of a large request sent so far, and the total."""

    def head(self, delayed: bool) -> Message:
        """Return the message without its tensors. It is `delayed` if it was not sent at once."""


class MasterLink:
    """A client's channels to one master. Make its calls inside `explaining`."""

    def __init__(self, endpoint: Endpoint, access: Access) -> None:
        self.peer = f"the master at {endpoint.address}"
        self._endpoint, self._access = endpoint, access
        self._memory = MemoryHandshake()
        self._lock = threading.Lock()
        self._blocking: Any = None
        self._by_loop: dict[asyncio.AbstractEventLoop, grpc.aio.Channel] = {}

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Convert gRPC's errors in a `with` block to `BaccError`s."""
        try:
            yield
        except grpc.FutureCancelledError:
            raise UnavailableError(f"{self.peer} has stopped answering") from None
        except grpc.RpcError as error:
            # gRPC raises the call itself, so its traceback is a cycle that holds the job's items.
            raise explain(error.with_traceback(None), self.peer) from None

    def compute(
        self, job: OutgoingJob, caller: Caller
    ) -> Generator[Received[ComputeResponse], None, None]:
        """Send a job and yield its responses, retrying without shared memory if that fails."""
        large = size_of(job.tensors) >= LEAST_BYTES
        if large and (handshake := self._shake_hands()):
            concurrent.futures.wait([handshake], _HANDSHAKE)
        for again, proof in enumerate((self._memory.metadata, ())):
            with self._falling_back(proof), Loan(self._endpoint) as loan:
                tensors = loan.lend(job.tensors) if proof and large else job.tensors
                frames, metadata = _frames(job, tensors, caller, again), caller.metadata + proof
                if is_one_frame(tensors):  # the same on the wire, but needs no thread to send
                    call = self._channel.unary_stream(_COMPUTE)(next(frames), metadata=metadata)
                else:
                    call = self._channel.stream_stream(_COMPUTE)(frames, metadata=metadata)
                try:
                    caller.watch(call.cancel)
                    assembler = _assembler(proof)
                    for frame in call:
                        caller.note_life()
                        if response := assembler.feed(frame):
                            yield response
                    return
                finally:
                    call.cancel()

    async def compute_async(
        self, job: OutgoingJob, caller: Caller
    ) -> AsyncGenerator[Received[ComputeResponse], None]:
        """Send a job and yield its responses, as `compute` does, for asyncio."""
        large = size_of(job.tensors) >= LEAST_BYTES
        if large and (handshake := self._shake_hands()):
            await asyncio.wait([asyncio.wrap_future(handshake)], timeout=_HANDSHAKE)
        for again, proof in enumerate((self._memory.metadata, ())):
            with self._falling_back(proof), Loan(self._endpoint) as loan:
                tensors = await loan.lend_in_turn(job.tensors) if proof and large else job.tensors
                frames, metadata = _frames(job, tensors, caller, again), caller.metadata + proof
                first, is_whole = next(frames), is_one_frame(tensors)
                if is_whole:
                    call = self._aio_channel.unary_stream(_COMPUTE)(first, metadata=metadata)
                else:
                    call = self._aio_channel.stream_stream(_COMPUTE)(metadata=metadata)
                with _watched(call, caller):
                    if not is_whole:
                        await _upload(call, first, frames)
                    assembler = _assembler(proof)
                    while isinstance(frame := await uncancelled(call.read()), bytes):
                        caller.note_life()
                        if response := assembler.feed(frame):
                            yield response
                    return

    def ask(self, method: str, request: bytes, caller: Caller) -> bytes:
        """Make a short unary call."""
        call = self._channel.unary_unary(_MASTER + method).future(request, _ASK, caller.metadata)
        caller.watch(call.cancel)
        response: bytes = call.result()
        return response

    async def ask_async(self, method: str, request: bytes, caller: Caller) -> bytes:
        """Make a short unary call, as `ask` does, for asyncio."""
        start = self._aio_channel.unary_unary(_MASTER + method)
        call = start(request, timeout=_ASK, metadata=caller.metadata)
        with _watched(call, caller):
            response: bytes = await call
        return response

    def open(self, method: str, frames: Iterator[bytes], metadata: Metadata) -> Any:
        """Start a streaming call, and return an iterator of the master's frames with `cancel`."""
        return self._channel.stream_stream(_MASTER + method)(frames, metadata=metadata)

    def check_health(self, answered: Callable[[bool], None]) -> None:
        """Start a health check. If the master answers, tell `answered` whether it takes jobs."""

        def conclude(call: Any) -> None:
            if call.code() == grpc.StatusCode.OK:
                answered(call.result() == _SERVING)

        self._channel.unary_unary(_CHECK).future(_READY, _PROBE).add_done_callback(conclude)

    def close(self) -> None:
        """Close the channel of the blocking calls."""
        if self._blocking is not None:
            self._blocking.close()

    async def close_async(self) -> None:
        """Close the channels of the calls for asyncio."""
        while self._by_loop:
            loop, channel = self._by_loop.popitem()
            if loop is asyncio.get_running_loop():
                await channel.close()
            elif loop.is_running():
                asyncio.run_coroutine_threadsafe(channel.close(), loop)

    @property
    def _channel(self) -> Any:
        with self._lock:
            if self._blocking is None:
                # The option saves a thread, and its hand-offs, for each small job.
                address, name = self._endpoint
                self._blocking = open_channel(
                    address, self._access, name, SingleThreadedUnaryStream=1
                )
            return self._blocking

    @property
    def _aio_channel(self) -> Any:
        """The running event loop's channel. A channel belongs to one loop, so each gets its own."""
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            for closed in [other for other in [*self._by_loop] if other.is_closed()]:
                self._by_loop.pop(closed, None)
            address, name = self._endpoint
            self._by_loop[loop] = open_aio_channel(address, self._access, name)
        return self._by_loop[loop]

    def _shake_hands(self) -> concurrent.futures.Future[None] | None:
        """Start finding out if the master shares this process's memory, unless that is known."""
        if (request := self._memory.request()) is None:
            return None
        done: concurrent.futures.Future[None] = concurrent.futures.Future()
        done.set_running_or_notify_cancel()

        def conclude(call: Any) -> None:
            if call.code() == grpc.StatusCode.OK:
                self._memory.conclude(call.result())
            done.set_result(None)

        start = self._channel.unary_unary(INTRODUCE)
        start.future(request, _PROBE, self._access.metadata).add_done_callback(conclude)
        return done

    @contextmanager
    def _falling_back(self, proof: Metadata) -> Iterator[None]:
        """Swallow a failure of shared memory if the call used it, so that it is retried without."""
        try:
            with self.explaining():
                yield
        except NotSharedError:
            if not proof:
                raise
            self._memory.suspend()


def _assembler(proof: Metadata) -> Assembler[ComputeResponse]:
    assembler = Assembler(ComputeResponse)
    assembler.sharing = _KEEPING if proof else NO_SHARING
    return assembler


def _frames(job: OutgoingJob, tensors: Tensors, caller: Caller, again: int) -> Iterator[bytes]:
    head = job.head(delayed=bool(again) or tensors is not job.tensors)
    frames, size = to_frames(head, tensors), size_of(tensors)
    if size <= INLINE_BYTES:
        return frames
    return _reporting(frames, size, caller.note_life, job.progress)


def _reporting(
    frames: Iterator[bytes],
    total: int,
    note_life: Callable[[], None],
    progress: Callable[[int, int], None] | None,
) -> Iterator[bytes]:
    """Pass on a large request's frames, reporting progress and signs of life from the master.

    Beyond what buffers hold, a frame goes out only if the master has taken an earlier frame.
    """
    sent = 0
    for frame in frames:
        yield frame
        if (sent := sent + len(frame)) > _BUFFERED_BYTES:
            note_life()
        if progress:
            progress(min(sent, total), total)


@contextmanager
def _watched(call: Any, caller: Caller) -> Iterator[None]:
    """Let the caller cancel an asyncio call, and raise `FutureCancelledError` if it does.

    gRPC itself reports such a call as if our own task had been cancelled.
    """
    loop, given_up = asyncio.get_running_loop(), False

    def cancel() -> None:
        nonlocal given_up
        given_up = True
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(call.cancel)

    try:
        caller.watch(cancel)
        yield
    except asyncio.CancelledError:
        task = asyncio.current_task()
        if not given_up or (task and task.cancelling()):
            raise
        raise grpc.FutureCancelledError from None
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
