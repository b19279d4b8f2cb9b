"""A pool of `Work` streams to one worker, since starting a stream costs as much as a task."""

import secrets
import weakref
from collections.abc import Callable
from typing import Any

from bacc_common.transport import unix_socket
from bacc_common.transport.channels import Metadata
from bacc_common.transport.shared_memory.borrowing import borrow
from bacc_common.transport.shared_memory.proof import Challenge
from bacc_common.wire.handshake import MemoryHandshake
from bacc_common.wire.stream import MessageStream
from bacc_common.wire.tensors import Sharing
from bacc_proto.worker_pb2 import WorkResponse

Stream = MessageStream[WorkResponse]

_MOST_KEPT = 32
"""The most idle streams, and the most Unix socket streams, each of which holds a file open."""


class StreamPool:
    """Hands out idle streams, or opens new ones over the Unix socket or else gRPC.

    `call` starts the RPC with the given headers, which include `metadata`. `wrap` makes a stream of
    either kind of call.
    """

    def __init__(
        self, metadata: Metadata, call: Callable[[Metadata], Any], wrap: Callable[[Any], Stream]
    ) -> None:
        self.memory = MemoryHandshake()
        self._metadata, self._call, self._wrap = metadata, call, wrap
        self._idle: list[Stream] = []
        self._unused = 0
        """How many of the idle streams have gone unused since the last `trim`."""
        self._opened_with = weakref.WeakKeyDictionary[Stream, Challenge | None]()
        self._keepalive: Any = None
        self._keepalive_name = ""
        self._local = weakref.WeakSet[unix_socket.LocalCall]()

    async def take(self) -> Stream:
        while self._idle:
            stream = self._idle.pop()
            self._unused = min(self._unused, len(self._idle))
            # Whether a stream may share memory is settled when it is opened.
            if not stream.call.done() and self._opened_with[stream] is self.memory.challenge:
                return stream
            stream.cancel()
        challenge, metadata = self.memory.challenge, self._metadata + self.memory.metadata
        local = challenge and await self._connect(challenge, metadata)
        stream = self._wrap(local or self._call(metadata))
        stream.assembler.sharing = Sharing(borrow if challenge else None)
        self._opened_with[stream] = challenge
        return stream

    def give_back(self, stream: Stream) -> None:
        if len(self._idle) < _MOST_KEPT:
            self._idle.append(stream)
        else:
            stream.cancel()

    def trim(self) -> None:
        """Close the streams that have gone unused since the last call, but keep at least one."""
        for _ in range(min(self._unused, len(self._idle) - 1)):
            self._idle.pop(0).cancel()
        self._unused = len(self._idle)

    async def _connect(
        self, challenge: Challenge, metadata: Metadata
    ) -> unix_socket.LocalCall | None:
        if sum(not call.done() for call in self._local) >= _MOST_KEPT:
            return None
        if self._keepalive is None:
            self._keepalive_name = secrets.token_hex(16)
            self._keepalive = self._call(
                (*self._metadata, (unix_socket.KEEPALIVE, self._keepalive_name))
            )
            self._keepalive.add_done_callback(self._end_local_calls)
        keepalive = self._keepalive
        metadata += ((unix_socket.DEPENDS_ON, self._keepalive_name),)
        if call := await unix_socket.connect(challenge, metadata):
            if self._keepalive is not keepalive:
                call.cancel()
                return None
            self._local.add(call)
        return call

    def _end_local_calls(self, _: object) -> None:
        self._keepalive = None
        for call in self._local:
            call.cancel()
