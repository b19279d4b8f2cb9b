"""A client's calls to one master, through shared memory where that works."""

import concurrent.futures
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

import grpc
from google.protobuf.message import Message

from bacc._connection.channels import AsyncChannel, BlockingChannel, Request
from bacc_common.errors import NotSharedError
from bacc_common.transport.access import Access
from bacc_common.transport.channels import Metadata, explain
from bacc_common.transport.masters import Endpoint
from bacc_common.transport.shared_memory.borrowing import for_keeping
from bacc_common.transport.shared_memory.segments import LEAST_BYTES
from bacc_common.wire.frames import (
    INLINE_BYTES,
    Assembler,
    Received,
    Tensors,
    is_one_frame,
    size_of,
    to_frames,
)
from bacc_common.wire.handshake import INTRODUCE, MemoryHandshake
from bacc_common.wire.loans import Loan
from bacc_common.wire.tensors import NO_SHARING, Sharing
from bacc_proto.master_pb2 import ComputeResponse

Listener = Callable[[int, int], None]
UPLOADED: ContextVar[Listener | None] = ContextVar("uploaded", default=None)
"""A listener that is told how many of a large job's bytes have been sent, and their total."""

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
    def blocking(self) -> bool:
        """Whether the call blocks its thread, instead of waiting on an event loop."""

    @property
    def metadata(self) -> Metadata: ...

    def watch(self, cancel: Callable[[], object]) -> None:
        """Note that the call has started. `cancel` ends it, from any thread."""

    @property
    def note_activity(self) -> Callable[[], None]:
        """A callback, for any thread, for when the master has sent or taken some of the data."""


class MasterLink:
    """A client's channels to one master. Make its calls inside `explaining`."""

    def __init__(self, endpoint: Endpoint, access: Access) -> None:
        self.peer = f"the master at {endpoint.address}"
        self._endpoint, self._access = endpoint, access
        self._memory = MemoryHandshake()
        self._blocking = BlockingChannel(endpoint, access)
        self._async = AsyncChannel(endpoint, access)

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Convert gRPC's errors in a `with` block to `BaccError`s."""
        try:
            yield
        except grpc.RpcError as error:
            # gRPC raises the call itself, so its traceback is a cycle that holds the job's items.
            raise explain(error.with_traceback(None), self.peer) from None

    async def compute(
        self, head: Callable[[bool], Message], given: Tensors, caller: Caller
    ) -> AsyncGenerator[Received[ComputeResponse], None]:
        """Send a job and yield its responses, retrying without shared memory if that fails.

        `head` builds the message without its tensors, and is told whether the job has been delayed.
        """
        channel, large = self._channel_for(caller), size_of(given) >= LEAST_BYTES
        if large and (handshake := self._shake_hands()):
            await channel.wait(handshake, _HANDSHAKE)
        for again, proof in enumerate((self._memory.metadata, ())):
            with self._falling_back(proof), Loan(self._endpoint) as loan:
                tensors = await loan.lend(given) if proof and large else given
                frames = _frames(head(bool(again) or tensors is not given), tensors, caller)
                request = Request(_COMPUTE, frames, caller.metadata + proof, is_one_frame(tensors))
                assembler = Assembler(ComputeResponse, sharing=_KEEPING if proof else NO_SHARING)
                async with aclosing(channel.call(request, caller.watch)) as answer:
                    async for frame in answer:
                        caller.note_activity()
                        if response := assembler.feed(frame):
                            yield response
                return

    async def ask(self, method: str, message: bytes, caller: Caller) -> bytes:
        """Make a short unary call."""
        request = Request(_MASTER + method, iter([message]), caller.metadata, timeout=_ASK)
        answer = self._channel_for(caller).call(request, caller.watch)
        return b"".join([frame async for frame in answer])

    def open(self, method: str, frames: Iterator[bytes], metadata: Metadata) -> Any:
        """Start a streaming call, and return an iterator of the master's frames with `cancel`."""
        return self._blocking.opened.stream_stream(_MASTER + method)(frames, metadata=metadata)

    def check_health(self, answered: Callable[[bool], None]) -> None:
        """Start a health check. If the master answers, tell `answered` whether it takes jobs."""

        def conclude(call: Any) -> None:
            if call.code() == grpc.StatusCode.OK:
                answered(call.result() == _SERVING)

        self._blocking.opened.unary_unary(_CHECK).future(_READY, _PROBE).add_done_callback(conclude)

    def close(self) -> None:
        """Close the channel of the blocking calls."""
        self._blocking.close()

    async def close_async(self) -> None:
        """Close the channels of the calls for asyncio."""
        await self._async.close()

    def _channel_for(self, caller: Caller) -> BlockingChannel | AsyncChannel:
        return self._blocking if caller.blocking else self._async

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

        start = self._blocking.opened.unary_unary(INTRODUCE)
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


def _frames(head: Message, tensors: Tensors, caller: Caller) -> Iterator[bytes]:
    frames, size = to_frames(head, tensors), size_of(tensors)
    if size <= INLINE_BYTES:
        return frames
    return _reporting(frames, size, caller.note_activity, UPLOADED.get())


def _reporting(
    frames: Iterator[bytes],
    total: int,
    note_activity: Callable[[], None],
    progress: Listener | None,
) -> Iterator[bytes]:
    """Pass on a large request's frames, reporting progress and signs of life from the master.

    Beyond what buffers hold, a frame goes out only if the master has taken an earlier frame.
    """
    sent = 0
    for frame in frames:
        yield frame
        if (sent := sent + len(frame)) > _BUFFERED_BYTES:
            note_activity()
        if progress:
            progress(min(sent, total), total)
