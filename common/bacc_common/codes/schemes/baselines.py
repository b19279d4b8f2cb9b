"""The uncoded baselines: plain blocks, replication, and speculative execution."""

from collections.abc import Collection
from typing import ClassVar

import numpy as np

from bacc_common.batch.arrays import Array, missing_value
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.lost_blocks import copy_nearest, krige_blocks
from bacc_common.codes.options import Options
from bacc_common.codes.schemes.base import Decoded, Replies, Scheme


class Uncoded(Scheme):
    """The uncoded scheme: worker j gets block j, and any further workers stay idle."""

    name = "uncoded"
    own_options: ClassVar[tuple[str, ...]] = ("fill",)
    sends_raw_blocks = True

    @classmethod
    def default_blocks(cls, workers: int, options: Options) -> int:
        return workers

    def _encoder(self) -> Array:
        return np.eye(self.blocks)

    @property
    def only_moves_items(self) -> bool:
        return self.options.fill == "none"

    @property
    def gains_from_arranging(self) -> bool:
        """Whether arranging helps, which it does only if lost items are filled.

        Arranging puts an item's nearest neighbours in other blocks.
        """
        return self.options.fill != "none"

    def missing(self, survivors: Collection[int]) -> list[int]:
        return self.lost(survivors) if self.options.fill == "none" else []

    def decode(self, grouping: Grouping, replies: Replies) -> Decoded:
        values, lost = self.copy_raw(grouping, replies)
        if not lost:
            return values, None
        if self.options.fill == "nearest":
            return values, copy_nearest(grouping, lost, values)
        if self.options.fill == "kriging":
            shares = list(self.sources(replies).values())
            tables = [replies[share] for share in shares]
            return values, krige_blocks(grouping, self.encoder[shares], tables, lost, values)
        values[grouping.items_of(lost)] = missing_value(values.dtype)
        return values, None


class Replication(Uncoded):
    """The replication scheme: worker i gets block i mod K, and the first reply for each counts."""

    name = "replication"

    @classmethod
    def default_blocks(cls, workers: int, options: Options) -> int:
        return max(workers // 2, 1)

    def _encoder(self) -> Array:
        return np.eye(self.blocks)[np.arange(self.workers) % self.blocks]


class Hedged(Uncoded):
    """The hedged scheme: like `Uncoded`, but a late block is retried on an idle worker."""

    name = "hedged"
    own_options = ("fill", "hedge_after")
    hedges = True
