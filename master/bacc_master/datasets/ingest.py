"""Writing a new dataset to the database, from slabs of its blocks."""

import math
import uuid
from collections.abc import Iterator

import numpy as np

from bacc_common.batch.arrays import Array, row_norms
from bacc_common.wire import datasets
from bacc_common.wire.tensors import declare
from bacc_master.storage.catalogue import new_stamp
from bacc_master.storage.database import Transaction
from bacc_master.storage.pieces import StoredArray
from bacc_proto.dataset_pb2 import DatasetInfo

Extent = tuple[str, int, Array]
"""Some values of an array: its name, the position of the first value, and the values."""


def begin_dataset(info: DatasetInfo, removed: int = 0) -> None:
    """Give a new dataset's description its identity, and the arrays that the master adds."""
    info.id = info.layout = uuid.uuid4().hex
    info.edition, info.stamp, count = 0, new_stamp(), datasets.count_of(info)
    for name in datasets.inputs_of(info):
        info.arrays.append(declare(np.dtype(np.float64), (count,), datasets.NORMS + name))
    info.arrays.append(declare(np.dtype(np.int64), (removed,), datasets.REMOVED))


def write_extents(transaction: Transaction, info: DatasetInfo, extents: list[Extent]) -> None:
    forms = datasets.forms_of(info)
    for name, start, values in extents:
        StoredArray(transaction, info.id, name, forms[name]).write(start, values)


class Interleaver:
    """Turns the slabs of a coded array, shaped (blocks, n), into extents of it and of its norms."""

    def __init__(self, info: DatasetInfo, name: str) -> None:
        self._name, self._seen = name, 0
        self._count, *item = datasets.forms_of(info)[name][1]
        self._width = math.prod(item)
        self._norms = RowNorms(info.blocks, self._width)

    def feed(self, slab: Array) -> list[Extent]:
        extents = [*self._extents(self._name, slab, self._seen, self._width)]
        if self._name.startswith(datasets.ITEMS):
            name = datasets.NORMS + self._name.removeprefix(datasets.ITEMS)
            extents += self._extents(name, self._norms.feed(slab), self._seen // self._width, 1)
        self._seen += slab.shape[1]
        return extents

    def _extents(self, name: str, slab: Array, at: int, width: int) -> Iterator[Extent]:
        """Cut a slab into whole groups, and the parts of groups at its ends, without padding."""
        while slab.shape[1]:
            group, column = divmod(at, width)
            first = group * len(slab)
            if column or slab.shape[1] < width:
                size = min(width - column, slab.shape[1])
                for place, values in zip(range(first, self._count), slab, strict=False):
                    yield name, place * width + column, values[:size]
            else:
                size = slab.shape[1] // width * width
                items = slab[:, :size].reshape(len(slab), -1, width).swapaxes(0, 1)
                yield name, first * width, items.reshape(-1, width)[: self._count - first]
            slab, at = slab[:, size:], at + size


class RowNorms:
    """Computes the norms of items of `width` values from slabs, which may end in mid-item."""

    def __init__(self, blocks: int, width: int) -> None:
        self._width, self._seen = width, 0
        self._partial = np.zeros(blocks)
        """For each block, the norm of the first `_seen` values of its unfinished item."""

    @np.errstate(over="ignore")
    def feed(self, slab: Array) -> Array:
        """Take a slab, and return the norms of the items that end in it, shaped (blocks, items)."""
        head = min(self._width - self._seen, slab.shape[1])
        first = np.hypot(self._partial, row_norms(slab[:, :head]))
        if self._seen + head < self._width:
            self._partial, self._seen = first, self._seen + head
            return np.empty((len(slab), 0))
        count, self._seen = divmod(slab.shape[1] - head, self._width)
        end = slab.shape[1] - self._seen
        self._partial = row_norms(slab[:, end:])
        others = row_norms(slab[:, head:end].reshape(len(slab), count, self._width))
        return np.column_stack([first, others])
