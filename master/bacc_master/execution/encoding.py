"""Encoding shares chunk by chunk while they are sent, so that they are never held whole."""

import bisect
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass

from bacc_common.batch.arrays import Array
from bacc_common.batch.fields import Fields
from bacc_common.codes.grouping import spans
from bacc_common.wire.frames import CHUNK_BYTES, LazyTensor
from bacc_master.jobs.inputs import Inputs
from bacc_master.jobs.replies import Work

_ROUND_BYTES = 16 * 2**20  # one chunk of every share
_ROUNDS_KEPT = 3
_MOST_ROUNDS = 8


class ShareEncoder:
    """Provides each task's payload, as lazily encoded tensors where the input is numeric."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs = inputs
        names = inputs.fields if inputs.is_numeric else ()
        self._fields = {name: _FieldEncoder(inputs, name) for name in names}

    @property
    def seconds(self) -> float:
        """The seconds spent encoding so far."""
        return sum(field.seconds for field in self._fields.values())

    def payload(self, work: Work) -> Fields:
        if work.share is None or not self._fields:
            return self._inputs.payload(work)
        rows = range(*work.rows[0])
        return {name: field.share(work.share, rows) for name, field in self._fields.items()}


class _FieldEncoder:
    """Encodes one input field's shares in chunks, for senders that run at different speeds.

    The leading sender encodes a chunk of all shares in one matrix product, and the other senders
    take their rows from it. A sender that falls too far behind encodes its own row, so it never
    holds up the rest.
    """

    def __init__(self, inputs: Inputs, name: str) -> None:
        self.seconds = 0.0
        self._scheme, self._grouping = inputs.scheme, inputs.groupings[name]
        self._dtype, self._shape = inputs.fields[name].dtype, inputs.share_shape(name)
        self._row_bytes = math.prod(self._shape[1:]) * self._dtype.itemsize
        self._chunk_bytes = min(CHUNK_BYTES, _ROUND_BYTES // self._scheme.shares)
        size = self._chunk_bytes // self._dtype.itemsize
        self._spans = list(spans(self._grouping.groups, self._grouping.width, size))
        self._rounds: dict[int, Array] = {}
        self._lead, self._kept = -1, _ROUNDS_KEPT

    def share(self, share: int, rows: range) -> LazyTensor:
        shape, size = (len(rows), *self._shape[1:]), len(rows) * self._row_bytes
        if shape != self._shape:  # workers ask for their next slices at different times
            self._kept = max(self._kept, min(size // self._chunk_bytes + 2, _MOST_ROUNDS))
        return LazyTensor(self._dtype, shape, size, _Pieces(self, share, rows))

    def pieces(self, share: int, rows: range) -> Iterator[Array]:
        first = bisect.bisect_right(self._spans, rows.start, key=lambda span: span[0].stop)
        last = bisect.bisect_left(self._spans, rows.stop, key=lambda span: span[0].start)
        for number in range(first, last):
            began = time.perf_counter()
            piece = self._piece(share, number, rows)
            self.seconds += time.perf_counter() - began
            yield piece

    def _piece(self, share: int, number: int, rows: range) -> Array:
        encoder, (groups, columns) = self._scheme.encoder, self._spans[number]
        own = slice(max(groups.start, rows.start), min(groups.stop, rows.stop))
        wide = self._scheme.sums_in_float64
        for block in self._scheme.sources([share]):
            return self._grouping.block(block, (own, columns))
        if number > self._lead:
            self._lead = number
            self._rounds = {n: r for n, r in self._rounds.items() if n > number - self._kept}
            self._rounds[number] = self._grouping.encode(encoder, (groups, columns), wide)
        if number in self._rounds:
            return self._rounds[number][share, own.start - groups.start : own.stop - groups.start]
        return self._grouping.encode(encoder[share : share + 1], (own, columns), wide)


@dataclass
class _Pieces:
    """The chunks of one share's rows. Unlike a generator, they can be iterated, and sent, again."""

    encoder: _FieldEncoder
    share: int
    rows: range

    def __iter__(self) -> Iterator[Array]:
        return self.encoder.pieces(self.share, self.rows)
