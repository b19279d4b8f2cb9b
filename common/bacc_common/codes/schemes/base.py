"""The base class of schemes, which say how blocks become shares and replies become results."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bacc_common.batch.arrays import Array, norm
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.kriging import krige, variogram_of_mixes
from bacc_common.codes.options import Options
from bacc_common.codes.sample import Sample
from bacc_common.errors import InputError

Replies = Mapping[int, Array]
"""Replies as tables of (groups, columns), by share number in ascending order."""

Prediction = tuple[Array, Array]
"""A sample's results, predicted independently, and the squared error that each may still have."""

Decoded = tuple[Array, Array | None]
"""The results of all items and, if the decoder can tell, their L2 errors as (groups, blocks)."""


class Scheme(ABC):
    """A way to spread `blocks` blocks over `workers` workers. Instances are shared between jobs."""

    name: ClassVar[str]
    own_options: ClassVar[tuple[str, ...]] = ()
    """The scheme-specific options that this scheme understands."""
    sends_raw_blocks: ClassVar[bool] = False
    """Whether every block also travels uncoded, so that a job can become exact."""
    hedges: ClassVar[bool] = False
    always_solves: ClassVar[bool] = False
    """Whether the scheme uses its `solver` even if the replies contradict the stated degree."""
    proven = False
    """Whether the function is known to be linear, rather than just claimed so by the caller."""
    sums_in_float64 = False
    """Whether decoding may magnify rounding so much that long sums in float32 would show."""

    def __init__(self, workers: int, blocks: int, options: Options) -> None:
        if self.sends_raw_blocks and blocks > workers:
            raise InputError(
                f"the {self.name} scheme needs a worker for each block, "
                f"but there are {blocks} blocks and {workers} workers"
            )
        self.workers = workers
        self.blocks = blocks
        self.options = options

    @classmethod
    def default_blocks(cls, workers: int, options: Options) -> int:
        return max(2 * workers // 3, 1)

    @cached_property
    def encoder(self) -> Array:
        """The matrix from blocks to shares. Each row sums to one."""
        return self._encoder()

    def with_encoder(self, encoder: Array) -> Self:
        """Return this scheme with another encoder, for shares that were made by that matrix."""
        if np.array_equal(encoder, self.encoder):
            return self
        other = copy.copy(self)
        vars(other).pop("_raw", None)
        other.encoder = encoder
        return other

    @abstractmethod
    def _encoder(self) -> Array: ...

    @abstractmethod
    def decode(self, grouping: Grouping, replies: Replies) -> Decoded:
        """Decode all items' results, as a table in input order, and their errors if it can tell.

        A decoder that works in input space knows its errors better than `cross_check` does.
        """

    @property
    def shares(self) -> int:
        return len(self.encoder)

    @property
    def threshold(self) -> int:
        """The fewest replies that can be decoded."""
        return 1

    @property
    def only_moves_items(self) -> bool:
        """Whether nothing is coded or filled, so that integers and labels can pass through."""
        return False

    @property
    def gains_from_arranging(self) -> bool:
        return self.blocks > 1

    def sources(self, survivors: Collection[int]) -> dict[int, int]:
        """Map each block that a survivor holds uncoded to that survivor's share number.

        The survivors are the shares whose replies have come.
        """
        return {self._raw[share]: share for share in survivors if share in self._raw}

    def lost(self, survivors: Collection[int]) -> list[int]:
        """Return the blocks that no survivor holds uncoded."""
        return sorted({*range(self.blocks)} - self.sources(survivors).keys())

    def is_exact(self, survivors: Collection[int]) -> bool:
        return self.sends_raw_blocks and len(self.sources(survivors)) == self.blocks

    def rests_on_claim(self, survivors: Collection[int]) -> bool:
        """Return whether exactness rests on the stated degree, with no spare reply to check it."""
        return False

    def rounding_error(self, grouping: Grouping, replies: Replies) -> float | None:
        """Return the relative rounding error if the `solver` gives exact results, or else None."""
        return None

    def solver(self, survivors: Sequence[int]) -> Array:
        """Return the matrix from these replies to the blocks' results, given the stated degree."""
        raise NotImplementedError(f"the {self.name} scheme does not solve for blocks")

    def missing(self, survivors: Collection[int]) -> list[int]:
        """Return the blocks that get no result from these survivors."""
        return []

    def expendable(self, count: int) -> list[int]:
        """Return the `count` worker positions whose loss hurts least, the least important first."""
        return list(range(self.workers - 1, self.workers - 1 - count, -1))

    def cross_check(
        self, sample: Sample, survivors: Sequence[int], values: Array
    ) -> Prediction | None:
        """Predict a sample's results independently, to check the decoded `values` against.

        Returns None if the replies are too few to tell. The prediction is interpolated in input
        space, where the worker points play no part.
        """
        if not self.can_judge(survivors):
            return None
        rows = self.distinct(survivors)
        gamma = self.geometry(sample, [survivors[row] for row in rows])
        return krige(gamma, sample.replies[:, rows])

    def can_judge(self, survivors: Sequence[int]) -> bool:
        """Return whether there are enough distinct replies to predict each other in input space."""
        return len(self.distinct(survivors)) >= max(3, self.blocks / 2)

    def geometry(self, sample: Sample, survivors: Sequence[int]) -> Array:
        """Return the variogram of the survivors' shares followed by the blocks."""
        mixes = np.concatenate([self.encoder[list(survivors)], np.eye(self.blocks)])
        return variogram_of_mixes(mixes, sample.blocks)

    def distinct(self, survivors: Sequence[int]) -> list[int]:
        """Return positions in `survivors`, with only one for all replicas of an uncoded block."""
        rows = {self._raw.get(share, -1 - share): row for row, share in enumerate(survivors)}
        return sorted(rows.values())

    def copy_raw(self, grouping: Grouping, replies: Replies) -> tuple[Array, list[int]]:
        """Return a result table with the uncoded blocks' replies in it, and the lost blocks."""
        values = grouping.empty(list(replies.values()))
        for block, share in self.sources(replies).items():
            grouping.put_block(values, block, replies[share])
        return values, self.lost(replies)

    @cached_property
    def _raw(self) -> dict[int, int]:
        """The block number of each uncoded share, by share number."""
        single = np.flatnonzero(np.count_nonzero(self.encoder, axis=1) == 1)
        return {int(share): int(self.encoder[share].argmax()) for share in single}


def rounding_of(grouping: Grouping, replies: Replies) -> float:
    """Estimate the relative error in a reply that comes from rounding its share.

    A large offset in the items leaves fewer significant digits, and so raises the error.
    """
    reply = next(iter(replies.values()))
    epsilon = float(max(np.finfo(array.dtype).eps for array in (grouping.items, reply)))
    some = reply[:: -(-reply.size // 4096)].astype(np.float64)
    varying = norm(some - some.mean(axis=0)) / (norm(some) or 1.0) if len(some) > 1 else 1.0
    return epsilon * max(1.0, grouping.offset_ratio * varying)
