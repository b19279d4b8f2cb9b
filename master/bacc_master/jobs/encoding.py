"""Shares that are encoded chunk by chunk while they are sent, and so never held whole."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from bacc_common.coding.grouping import spans
from bacc_common.data.arrays import Array
from bacc_common.data.batch import batch_of
from bacc_common.job.inputs import Inputs
from bacc_common.job.tasks import Work
from bacc_common.wire.frames import CHUNK_BYTES, LazyTensor, Outgoing

_ROUND_BYTES = 16 * 2**20  # one chunk of every share
_ROUNDS_KEPT = 3


class ShareEncoder:
    """Gives each task's payload in the form in which it is sent."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        self._fields = {name: _FieldEncoder(inputs, name) for name in inputs.fields}

    @property
    def seconds(self) -> float:
        """The time spent encoding."""
        return sum(field.seconds for field in self._fields.values())

    def payload(self, work: Work) -> Outgoing | Mapping[str, Outgoing]:
        if len(work.shares) != 1:
            return self._inputs.payload(work)
        return batch_of({name: field.share(*work.shares) for name, field in self._fields.items()})


class _FieldEncoder:
    """The leading sender encodes a chunk of all shares in one product, and the others take theirs.

    A sender that falls too far behind encodes its own row, so it never holds up the rest.
    """

    def __init__(self, inputs: Inputs, name: str) -> None:
        self.seconds = 0.0
        self._scheme, self._grouping = inputs.scheme, inputs.groupings[name]
        self._dtype, self._shape = inputs.fields[name].dtype, inputs.share_shape(name)
        self._bytes = math.prod(self._shape) * self._dtype.itemsize
        size = min(CHUNK_BYTES, _ROUND_BYTES // self._scheme.shares) // self._dtype.itemsize
        self._spans = list(spans(self._grouping.groups, self._grouping.width, size))
        self._rounds: dict[int, Array] = {}
        self._lead = -1

    def share(self, share: int) -> LazyTensor:
        return LazyTensor(self._dtype, self._shape, self._bytes, _Pieces(self, share))

    def pieces(self, share: int) -> Iterator[Array]:
        for number in range(len(self._spans)):
            began = time.perf_counter()
            piece = self._piece(share, number)
            self.seconds += time.perf_counter() - began
            yield piece

    def _piece(self, share: int, number: int) -> Array:
        encoder, span = self._scheme.encoder, self._spans[number]
        wide = self._scheme.sums_in_float64
        for block in self._scheme.sources([share]):
            return self._grouping.block(block, span)
        if number > self._lead:
            self._lead = number
            self._rounds.pop(number - _ROUNDS_KEPT, None)
            self._rounds[number] = self._grouping.encode(encoder, span, wide)
        if number in self._rounds:
            return self._rounds[number][share, ...]
        return self._grouping.encode(encoder[share : share + 1], span, wide)


@dataclass
class _Pieces:
    """Unlike a generator, they can be sent a second time."""

    encoder: _FieldEncoder
    share: int

    def __iter__(self) -> Iterator[Array]:
        return self.encoder.pieces(self.share)
