"""Shared memory on the wire: the handshake between two peers, and lending a message's tensors."""

import asyncio
import math
import threading
import time
from collections.abc import Hashable, Iterator
from contextlib import suppress
from typing import Any, Self

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.transport.shared_memory import proof
from bacc_common.transport.shared_memory.segments import LEAST_BYTES, POOL, Lent, Segment
from bacc_common.wire.frames import PARAMS, LazyTensor, Tensors
from bacc_common.wire.tensors import address_from_message, address_to_message, for_wire
from bacc_proto.memory_pb2 import IntroduceRequest, IntroduceResponse

INTRODUCE = "/bacc.v1.Memory/Introduce"
PROOF = "bacc-memory"
"""The header by which a caller proves that it can read the server's shared memory."""
_PAUSE = 10.0  # seconds without shared memory after it has failed
_APART = 600.0  # and after it has been found not to be shared


class MemoryHandshake:
    """A caller's side of the handshake that finds out whether a server shares its memory."""

    def __init__(self) -> None:
        self.challenge: proof.Challenge | None = None
        """The server's challenge, if its memory is shared."""
        self._due = -math.inf

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """The metadata that proves shared memory, for the calls that may use it."""
        return ((PROOF, self.challenge.answer),) if self.challenge else ()

    def request(self) -> bytes | None:
        """Return the serialised request that opens a handshake, or None if none is due."""
        if time.monotonic() < self._due or (own := proof.challenge_for_peers()) is None:
            return None
        self._due = time.monotonic() + _PAUSE
        return IntroduceRequest(challenge=address_to_message(own.address)).SerializeToString()

    def conclude(self, frame: bytes) -> None:
        response, own = IntroduceResponse.FromString(frame), proof.own_challenge()
        shared = own is not None and response.answer == own.answer
        address = address_from_message(response.challenge)
        if shared and (answer := proof.answer(address)):
            self.challenge, self._due = proof.Challenge(address, answer), math.inf
        else:
            self._due = time.monotonic() + _APART

    def suspend(self) -> None:
        """Stop sharing memory for a while: the server may have restarted, or be short of files."""
        self.challenge, self._due = None, time.monotonic() + _PAUSE


class Loan:
    """The shared memory segments that hold one message's large tensors for a `receiver`.

    As a context manager it keeps them open until its call has ended, unless `hand_over` has left
    them to the pool.
    """

    def __init__(self, receiver: Hashable) -> None:
        self._receiver = receiver
        self._segments: list[Segment] = []
        self._prepared: tuple[Segment, Array] | None = None
        self._lock, self._may_prepare = threading.Lock(), True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        self._give_up_room()
        if self._segments:
            POOL.recall(self._segments, answered=error is None)
            self._segments = []

    def hand_over(self) -> None:
        if self._segments:
            POOL.hand_over(self._segments)
            self._segments = []

    async def lend(self, tensors: Tensors) -> Tensors:
        """Copy large tensors into segments where there is room, and return `Lent`s for them.

        It yields to other asyncio tasks between steps.
        """
        lent = dict(tensors)
        for _ in self._steps(lent):
            await asyncio.sleep(0)
        return lent

    def read_back(self, lent: Lent) -> Array:
        """Copy back a tensor of this loan. Unlike borrowing, this needs no further open file."""
        array = np.empty(lent.shape, lent.dtype)
        [segment] = (own for own in self._segments if own.address == lent.address)
        segment.read_into(array.reshape(-1).view(np.uint8))
        return array

    def room(self, size: int) -> Segment | None:
        """Return a segment for a tensor that arrives in chunks and will be passed on, or None."""
        return next(filter(None, self._take(size)), None) if proof.own_challenge() else None

    def prepare(self, size: int) -> Array | None:
        """Return shared bytes in which to build one tensor, so that lending it needs no copy.

        Returns None if there is no such room. It may be called from any thread.
        """
        if not self._may_prepare or size < LEAST_BYTES:
            return None
        own = Loan(self._receiver)
        room = segment.mapped() if (segment := own.room(size)) else None
        with self._lock:
            if segment and room is not None and self._may_prepare:
                self._prepared, self._may_prepare = (segment, room[:size]), False
                return room[:size]
        POOL.recall(own._segments, answered=False)
        return None

    def _give_up_room(self) -> None:
        """Discard the prepared segment for good, because a thread may still be writing to it."""
        with self._lock:
            prepared, self._prepared, self._may_prepare = self._prepared, None, False
        if prepared:
            POOL.recall(prepared[:1], answered=False)

    def _in_place(self, given: Any) -> Lent | None:
        if self._prepared is None or not isinstance(given, np.ndarray):
            return None
        segment, room = self._prepared
        if for_wire(given) is not given or given.ctypes.data != room.ctypes.data:
            return None
        self._prepared = None
        self._segments.append(segment)
        return segment.lend(given.dtype, given.shape)

    def _take(self, size: int) -> Iterator[Segment | None]:
        """Allocate a segment in steps, yielding None after each and then the segment on success."""
        if size >= LEAST_BYTES and (segment := POOL.take(size, self._receiver)):
            self._segments.append(segment)
            with suppress(OSError):
                yield from segment.allocate()
                yield segment

    def _steps(self, tensors: dict[str, Any]) -> Iterator[None]:
        for field, given in tensors.items():
            if isinstance(given, dict):
                tensors[field] = members = dict(given)
                yield from self._steps(members)
                continue
            if lent := self._in_place(given):
                tensors[field] = lent
                continue
            for segment in self._take(0 if field == PARAMS else given.nbytes):
                if segment:
                    tensor = given if isinstance(given, LazyTensor) else for_wire(given)
                    yield from segment.fill(
                        tensor.pieces if isinstance(tensor, LazyTensor) else [tensor]
                    )
                    tensors[field] = segment.lend(tensor.dtype, tensor.shape)
                else:
                    yield
