"""The base class of schemes whose shares are points on a curve through the blocks."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.options import Options
from bacc_common.codes.points import anchors, worker_points
from bacc_common.codes.schemes.base import Decoded, Replies, Scheme

_SEARCH_POINTS = 24  # with more, no single point matters and the search takes too long


class CurveScheme(Scheme):
    """A scheme in which worker i gets u(z_i), where u interpolates the blocks at the anchors."""

    own_options: ClassVar[tuple[str, ...]] = ("points",)

    def __init__(self, workers: int, blocks: int, options: Options) -> None:
        super().__init__(workers, blocks, options)
        self.anchors = anchors(blocks, options.points)
        self.points = worker_points(workers, options.points)
        self._cheapest: list[int] = []

    @staticmethod
    @abstractmethod
    def basis(nodes: Array, targets: Array) -> Array:
        """Return the interpolant, as a matrix from values at `nodes` to values at `targets`."""

    def _encoder(self) -> Array:
        return self.basis(self.anchors, self.points)

    def decoder(self, survivors: Sequence[int]) -> Array:
        """Return the matrix from the survivors' replies, in ascending order, to blocks' results."""
        return self.basis(self.points[list(survivors)], self.anchors)

    def decode(self, grouping: Grouping, replies: Replies) -> Decoded:
        return grouping.decode(self._keeping_raw(list(replies)), list(replies.values())), None

    def _keeping_raw(self, survivors: Sequence[int]) -> Array:
        """Return the decoder, changed so that a block computed uncoded gets just its own reply."""
        matrix = self.decoder(survivors)
        for block, share in self.sources(survivors).items():
            matrix[block] = np.equal(survivors, share)
        return matrix

    def expendable(self, count: int) -> list[int]:
        """Choose the `count` worker positions whose loss hurts least, by a greedy search.

        Each step adds the cheapest loss, not next to an earlier one while there is room. Where a
        search is impractical, the positions are spaced evenly.
        """
        if max(self.workers, self.blocks) > _SEARCH_POINTS or self.workers - count < self.threshold:
            return [int((n + 0.5) * self.workers / count) for n in range(count)]
        lost = self._cheapest
        while len(lost) < count:
            free = [share for share in range(self.workers) if share not in lost]
            apart = [share for share in free if all(abs(share - other) > 1 for other in lost)]
            lost.append(min(apart or free, key=lambda share: self._cost([*lost, share])))
        return lost[:count]

    def _cost(self, lost: list[int]) -> float:
        """Return the decoding error after these losses, if the function is like a random walk."""
        survivors = [share for share in range(self.workers) if share not in lost]
        angles = np.arccos(np.concatenate([self.points[survivors], self.anchors]))
        order = np.argsort(angles)
        errors = np.hstack([self.decoder(survivors), -np.eye(self.blocks)])[:, order]
        return float((np.cumsum(errors, axis=1)[:, :-1] ** 2 @ np.diff(angles[order])).sum())
