"""Shared memory on the wire: the handshake between two peers, and lending a message's tensors."""

import asyncio
import math
import time
from collections.abc import Hashable, Mapping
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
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
        lent: dict[str, Any] = {}
        for field, given in tensors.items():
            if isinstance(given, Mapping):
                lent[field] = await self.lend(given)
            else:
                lent[field] = given if field == PARAMS else await self._lend(given)
        return lent

    def read_back(self, lent: Lent) -> Array:
        """Copy back a tensor of this loan. Unlike borrowing, this needs no further open file."""
        array = np.empty(lent.shape, lent.dtype)
        [segment] = (own for own in self._segments if own.address == lent.address)
        segment.read_into(array.reshape(-1).view(np.uint8))
        return array

    def room(self, size: int) -> Segment | None:
        """Return a segment for a tensor that arrives in chunks and will be passed on, or None."""
        if proof.own_challenge() and (segment := self._take(size)):
            with suppress(OSError):
                for _ in segment.allocate():
                    pass
                return segment
        return None

    async def _lend(self, given: Any) -> Any:
        if segment := self._take(given.nbytes):
            try:
                for _ in segment.allocate():
                    await asyncio.sleep(0)
            except OSError:
                return given
            tensor = given if isinstance(given, LazyTensor) else for_wire(given)
            for _ in segment.fill(tensor.pieces if isinstance(tensor, LazyTensor) else [tensor]):
                await asyncio.sleep(0)
            return segment.lend(tensor.dtype, tensor.shape)
        return given

    def _take(self, size: int) -> Segment | None:
        if size >= LEAST_BYTES and (segment := POOL.take(size, self._receiver)):
            self._segments.append(segment)
            return segment
        return None
