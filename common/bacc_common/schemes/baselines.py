"""What people do instead of coding: plain blocks, copies of them, or a second try."""

from collections.abc import Collection
from typing import ClassVar

import numpy as np

from bacc_common.coding.grouping import Grouping
from bacc_common.coding.kriging import squared_distances
from bacc_common.coding.units import standardised
from bacc_common.data.arrays import Array, missing_value
from bacc_common.job.options import Options
from bacc_common.schemes.base import Replies, Scheme

_ALIKE = 1.4  # the ranges of columns in the same units differ this much by chance
_SLAB_ITEMS = 2048  # the nearest answered item is sought among this many


class Uncoded(Scheme):
    """Worker j gets block j. Further workers stay idle."""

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
        """Only filling does: arranging puts an item's nearest neighbours in other blocks."""
        return self.options.fill == "nearest"

    def missing(self, survivors: Collection[int]) -> list[int]:
        if self.options.fill == "nearest":
            return []
        return sorted(set(range(self.blocks)) - set(self.sources(survivors)))

    def decode(self, grouping: Grouping, replies: Replies) -> Array:
        values, lost = self.copy_raw(grouping, replies)
        if lost and self.options.fill == "nearest":
            _copy_nearest(grouping, lost, values)
        elif lost:
            values[grouping.items_of(lost)] = missing_value(values.dtype)
        return values


class Replication(Uncoded):
    """Worker i gets block i mod K, and the first copy to come back counts."""

    name = "replication"

    @classmethod
    def default_blocks(cls, workers: int, options: Options) -> int:
        return max(workers // 2, 1)

    def _encoder(self) -> Array:
        return np.eye(self.blocks)[np.arange(self.workers) % self.blocks]


class Hedged(Uncoded):
    """Like `Uncoded`, but a late block is sent again to an idle worker."""

    name = "hedged"
    own_options = ("fill", "hedge_after")
    hedges = True


def _copy_nearest(grouping: Grouping, lost: list[int], values: Array) -> None:
    is_lost = grouping.items_of(lost)
    slabs = max(round(grouping.count / _SLAB_ITEMS), 1)
    for groups in np.array_split(
        np.arange(grouping.groups), max(min(slabs, grouping.groups // 2), 1)
    ):
        items = np.unique(grouping.index(groups))
        wanted, answered = items[is_lost[items]], items[~is_lost[items]]
        points = standardised(grouping.items[items], _ALIKE).astype(
            grouping.items.dtype, copy=False
        )
        distances = squared_distances(points[is_lost[items]], points[~is_lost[items]])
        values[wanted] = values[answered[distances.argmin(axis=1)]]
