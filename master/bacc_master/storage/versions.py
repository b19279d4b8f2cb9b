"""One version of a dataset: its description, and reading its items from the database.

A *place* is an item's position in the stored arrays. It is the item's row number, unless the put
arranged the items. Place p is in block p mod K and in group p div K.
"""

import threading
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.errors import InputError
from bacc_common.wire import datasets
from bacc_master.storage.database import Transaction
from bacc_master.storage.pieces import StoredArray
from bacc_proto.dataset_pb2 import DatasetInfo

NO_PLACES = np.arange(0)


@dataclass
class Norms:
    """The items' norms as far as they have been read, which later versions go on using."""

    arrays: dict[str, Array] = field(default_factory=dict)
    removed: int = 0
    """How many items had been removed by then. Their norms are lost to earlier versions."""
    stamp: int = 0
    """The database's version by then. After a restore, they may not fit its present one."""
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, eq=False)
class Version:
    """What a master keeps in memory of one version. It never changes."""

    info: DatasetInfo
    encoder: Array
    order: Array
    """The row numbers at the first places. At all other places, the two are the same."""
    removed: Array = field(default_factory=lambda: NO_PLACES)
    """The places of the removed items, in ascending order."""
    norms: Norms = field(default_factory=Norms)

    @cached_property
    def forms(self) -> dict[str, datasets.Form]:
        return datasets.forms_of(self.info)

    @cached_property
    def count(self) -> int:
        """The number of items, including the removed ones."""
        return datasets.count_of(self.info)

    def array(self, transaction: Transaction, name: str) -> StoredArray:
        return StoredArray(transaction, self.info.id, name, self.forms[name])

    def rows_at(self, places: Array) -> Array:
        return _permuted(self.order, places)

    def places_of(self, rows: Array) -> Array:
        """Check row numbers, or a mask of all rows, and return their places."""
        name, count = self.info.name, self.count
        if rows.ndim != 1 or rows.dtype.kind not in "biu":
            raise InputError(f"rows must be integers, not {rows.dtype} of shape {rows.shape}")
        if rows.dtype.kind == "b":
            if len(rows) != count:
                raise InputError(
                    f"the mask has {len(rows)} entries, and the dataset {name} has {count} rows, "
                    "counting removed ones; for a dataset that grows, pass np.flatnonzero(mask)"
                )
            rows = np.flatnonzero(rows)
        elif len(beyond := rows[(rows < 0) | (rows >= count)]):
            has = f"rows 0 to {count - 1}" if count else "no rows"
            raise InputError(f"the dataset {name} has {has}, and no {beyond[0]}")
        return _permuted(self._inverse_order, rows.astype(np.int64, copy=False))

    def is_removed(self, places: Array) -> Array:
        if not len(self.removed):
            return np.zeros(places.shape, bool)
        found: Array = self.removed.take(self.removed.searchsorted(places), mode="clip") == places
        return found

    def members(self, groups: Array, count: int) -> Array:
        """Return the places that are coded together in some groups, shaped (blocks, groups).

        An item that is removed, or lies beyond `count`, gives way to its neighbour in the group.
        So a function sees only real items, and coding mixes in no outlier.
        """
        blocks = np.arange(self.info.blocks)[:, None]
        places: Array = groups * len(blocks) + blocks
        if (is_there := (places < count) & ~self.is_removed(places)).all():
            return places
        before = np.maximum.accumulate(np.where(is_there, blocks, -1))
        places += np.where(before < 0, is_there.argmax(axis=0), before) - blocks
        return places

    def blocks(self, transaction: Transaction, name: str, groups: Array, columns: slice) -> Array:
        """Read some groups and columns of a coded array, shaped (blocks, groups, columns)."""
        members = self.members(groups, self.forms[name][1][0])
        in_order = members.T.ravel()  # which ascends, with repeats
        is_new = np.diff(in_order, prepend=-1) > 0
        items = self.array(transaction, name).take(in_order[is_new], columns)
        table: Array = items.take((is_new.cumsum() - 1).reshape(-1, len(members)).T, axis=0)
        return table

    @cached_property
    def _inverse_order(self) -> Array:
        inverse = np.empty_like(self.order)
        inverse[self.order] = np.arange(len(inverse))
        return inverse


def _permuted(permutation: Array, numbers: Array) -> Array:
    if not len(permutation):
        return numbers
    return np.where(numbers < len(permutation), permutation.take(numbers, mode="clip"), numbers)
