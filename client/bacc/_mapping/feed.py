"""Feeding a file's blocks to a map, which takes the items in parts of its own size."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np

from bacc._files.contents import FileBatch
from bacc._mapping.nulls import rows_with
from bacc_common.batch.fields import fields_of
from bacc_common.errors import InputError


class Feed:
    """Hands out a file's items, and holds each row's place and kept columns until its result comes.

    `skipped` is the number of items before the first block. The first block is read at once.
    """

    def __init__(self, blocks: Iterator[FileBatch], skipped: int = 0) -> None:
        self._blocks, self._waiting = blocks, deque[FileBatch]()
        self._block, self._at = next(blocks, None), 0
        self.progress = 0.0
        """The fraction of the input whose results have come."""
        if skipped and self._block is not None:
            self.progress = self._block.progress * skipped / (skipped + len(self._block.places))
        self._read = self.progress
        self.gaps, self.first_gap = 0, ""
        """How many items have had NaN, and the place of the first."""

    def read(self, count: int) -> Any:
        """Return up to `count` further items, or None at the end. This is the map's `Reader`."""
        if self._block is not None and self._at == len(self._block.places):
            self._block = None  # to free its memory first
            self._block, self._at = next(self._blocks, None), 0
        if (block := self._block) is None:
            return None
        left = len(block.places) - self._at
        count = min(count, left)
        some = (
            block
            if isinstance(block.values, InputError)
            else block.between(self._at, self._at + count)
        )
        self._at += count
        self._read += max(block.progress - self._read, 0) * count / left
        self._waiting.append(some._replace(values=[], progress=self._read))
        self._count_gaps(some)
        return some.values

    def take(self, count: int) -> FileBatch:
        """Remove and return the places and kept columns of the next `count` finished items.

        These items must all have come from one call of `read`.
        """
        first = self._waiting.popleft()
        if count < len(first.places):
            self._waiting.appendleft(first.between(count))
        self.progress += (first.progress - self.progress) * count / len(first.places)
        return first.between(0, count)

    def _count_gaps(self, some: FileBatch) -> None:
        has_gap = np.zeros(len(some.places), bool)
        for column in fields_of(some.values).values():
            if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
                has_gap |= rows_with(np.ma.filled(np.isnan(column), True))
        if has_gap.any():
            self.first_gap = self.first_gap or some.place(int(has_gap.argmax()))
            self.gaps += int(has_gap.sum())
