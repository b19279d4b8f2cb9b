"""A job's input: checked, arranged and cut into groups."""

import zlib
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from bacc_common.coding.arrange import similar_order
from bacc_common.coding.grouping import Grouping
from bacc_common.data.arrays import Array, as_items, as_unmixed_items, check_batch, largest_integer
from bacc_common.data.batch import Batch, Fields, called, check_same_items, fields_of
from bacc_common.job.options import Options
from bacc_common.job.tasks import Work
from bacc_common.schemes import make_scheme


class Inputs:
    """With `integers`, those of the input stay integers if the scheme allows it."""

    def __init__(self, x: Batch, workers: int, options: Options, *, integers: bool = True) -> None:
        given = fields_of(x)
        for name, array in given.items():
            check_batch(array, called("input", name))
        check_same_items(given)
        self.count = len(next(iter(given.values())))
        self.scheme = scheme = make_scheme(options, workers, self.count)
        self.unchanged = scheme.only_moves_items and not options.robust
        """Whether every value that comes back is the function's own, with no arithmetic on it."""
        self.largest_integers = {
            name: largest_integer(array) for name, array in given.items() if array.dtype.kind != "f"
        }
        check = as_unmixed_items if self.unchanged and integers else as_items
        self.fields = {name: check(array, called("input", name)) for name, array in given.items()}

        tables = {name: array.reshape(self.count, -1) for name, array in self.fields.items()}
        # Distances are taken over all inputs side by side.
        whole = len(tables) > 1 and not self.unchanged
        items = np.hstack([*tables.values()]) if whole else next(iter(tables.values()))
        arranged = options.arrange == "similar" and scheme.gains_from_arranging
        order = similar_order(items, scheme.blocks) if arranged else None
        self.grouping = Grouping(items, scheme.blocks, order)
        self.groupings = {
            name: Grouping(table, scheme.blocks, order) for name, table in tables.items()
        }
        self.audited = self._draw_audit(options.audit)

    @cached_property
    def shares(self) -> Fields:
        """All shares, encoded at once, with the share numbers along the first axis."""
        return {
            name: grouping.encode(self.scheme.encoder).reshape(-1, *self.share_shape(name))
            for name, grouping in self.groupings.items()
        }

    def share_shape(self, name: str) -> tuple[int, ...]:
        return self.grouping.groups, *self.fields[name].shape[1:]

    def size_of(self, work: Work) -> int:
        """How many items the function gets."""
        if work.audit:
            return len(self.audited)
        return len(work.shares) * self.grouping.groups + len(work.items)

    def payload(self, work: Work) -> Fields:
        if work.audit:
            return self._items(self.audited)
        parts = [self._share(share) for share in work.shares]
        if work.items:
            parts.append(self._items(list(work.items)))
        if len(parts) == 1:
            return parts[0]
        return {name: np.concatenate([part[name] for part in parts]) for name in self.fields}

    def _share(self, share: int) -> Fields:
        for block in self.scheme.sources([share]):
            return self._items(self.grouping.block_index(block))
        return {name: shares[share] for name, shares in self.shares.items()}

    def _items(self, numbers: Array | Sequence[int]) -> Fields:
        return {name: array[numbers] for name, array in self.fields.items()}

    def _draw_audit(self, size: int) -> Array:
        """A random sample that depends on the data alone, so that a job can be repeated."""
        if not size:
            return np.arange(0)
        random = np.random.default_rng(zlib.crc32(self.grouping.items.ravel()[:256].tobytes()))
        return random.choice(self.count, min(size, self.count), replace=False)
