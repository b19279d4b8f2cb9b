"""Shares that are encoded chunk by chunk while they are sent, and so never held whole."""

import math
import time
from collections.abc import Iterator

from bacc_common.coding.grouping import spans
from bacc_common.data.arrays import Array
from bacc_common.job.coded import CodedJob
from bacc_common.job.tasks import Work
from bacc_common.wire.frames import CHUNK_BYTES, LazyTensor

_ROUND_BYTES = 16 * 2**20  # one chunk of every share
_ROUNDS_KEPT = 3


class ShareEncoder:
    """The leading sender encodes a chunk of all shares in one product, and the others take theirs.

    A sender that falls too far behind encodes its own row, so it never holds up the rest.
    """

    def __init__(self, job: CodedJob) -> None:
        self.seconds = 0.0
        """The time spent encoding."""
        self._job, self._scheme, self._grouping = job, job.scheme, job.grouping
        self._dtype, self._shape = job.x.dtype, job.share_shape
        self._bytes = math.prod(self._shape) * self._dtype.itemsize
        size = min(CHUNK_BYTES, _ROUND_BYTES // job.scheme.shares) // job.x.itemsize
        self._spans = list(spans(job.grouping.groups, job.grouping.width, size))
        self._rounds: dict[int, Array] = {}
        self._lead = -1

    def payload(self, work: Work) -> Array | LazyTensor:
        if len(work.shares) != 1 or work.items:
            return self._job.payload(work)
        return LazyTensor(self._dtype, self._shape, self._bytes, self._pieces(*work.shares))

    def _pieces(self, share: int) -> Iterator[Array]:
        for number in range(len(self._spans)):
            began = time.perf_counter()
            piece = self._piece(share, number)
            self.seconds += time.perf_counter() - began
            yield piece

    def _piece(self, share: int, number: int) -> Array:
        encoder, span = self._scheme.encoder, self._spans[number]
        for block in self._scheme.sources([share]):
            return self._grouping.block(block, span)
        if number > self._lead:
            self._lead = number
            self._rounds.pop(number - _ROUNDS_KEPT, None)
            self._rounds[number] = self._grouping.encode(encoder, span)
        if number in self._rounds:
            return self._rounds[number][share, ...]
        return self._grouping.encode(encoder[share : share + 1], span)
