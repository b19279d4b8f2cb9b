"""Lending a message's large tensors to its receiver, in shared memory."""

import asyncio
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.transport.shared_memory import proof
from bacc_common.transport.shared_memory.segments import LEAST_BYTES, POOL, Lent, Segment
from bacc_common.wire.frames import PARAMS, LazyTensor, Tensors
from bacc_common.wire.tensors import for_wire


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
