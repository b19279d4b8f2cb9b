"""A job's input: checked, arranged and cut into groups."""

import zlib
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bacc_common.batch.arrays import Array, as_items, as_unmixed_items, row_norms
from bacc_common.batch.fields import (
    Fields,
    called,
    check_inputs,
    count_items,
    each,
    form_of,
    is_unmixable,
    largest_integers,
    native,
    row_bytes,
    rows_of,
)
from bacc_common.batch.info import AS_SENT, BatchInfo
from bacc_common.codes.arrange import similar_order
from bacc_common.codes.grouping import Grouping
from bacc_common.codes.options import Options
from bacc_common.codes.schemes import make_scheme
from bacc_common.codes.schemes.base import Scheme
from bacc_master.jobs.neighbours import NeighbourCheck
from bacc_master.jobs.replies import Work


class JobInput:
    """A job's checked input, under any scheme."""

    constants: Mapping[str, Array] = {}
    """The inputs that have no batch axis. Every call gets them among its `params`."""
    info: BatchInfo = AS_SENT
    """What every call must know about its batch."""
    check: NeighbourCheck | None = None
    """The check on neighbours that the job's calls are to make, if any."""

    def __init__(self, fields: Fields, options: Options) -> None:
        self.fields, self.options = fields, options
        self.is_numeric = not is_unmixable(fields)
        """Whether all inputs are arrays, so that items can be coded and filled."""

    def begin_check(self, check: NeighbourCheck) -> None:
        self.check = check

    def task_info(self) -> BatchInfo:
        """Return the `info` for a task that starts now, with the check if that is still needed."""
        return self.info._replace(check=self.check.request) if self.check else self.info

    @property
    def row_bytes(self) -> int:
        return row_bytes(self.fields)

    @property
    def cost_key(self) -> tuple[object, ...]:
        """The key under which jobs share a cost model: the form and rough size of their items."""
        size = 0 if self.is_numeric else size_class(self.row_bytes)
        return form_of(self.fields), size


class Coding:
    """Everything that decoding needs to know about coded items, in a job's input or a dataset."""

    is_numeric = True
    """Whether the items are all numbers."""
    norms: Mapping[str, Array] = {}
    """For each input, the L2 norms of its items in input order. Empty if they are unknown."""

    def __init__(
        self,
        scheme: Scheme,
        grouping: Grouping,
        options: Options,
        largest_integers: Mapping[str, int],
    ) -> None:
        self.scheme, self.grouping, self.count = scheme, grouping, grouping.count
        self.unchanged = _keeps_values(scheme, options)
        self.largest_integers = largest_integers
        self.info = AS_SENT if self.unchanged else BatchInfo(True, largest_integers)
        self.audited = np.arange(0)


class Inputs(JobInput, Coding):
    """The input of a job under a fixed scheme.

    The inputs keep their types if the scheme only moves items. `affine` says that the function is
    known to be affine.
    """

    def __init__(self, x: Fields, workers: int, options: Options, *, affine: bool = False) -> None:
        check_inputs(x)
        JobInput.__init__(self, x, options)
        count = count_items(x)
        scheme = make_scheme(options, workers, count, affine=affine)
        unchanged = _keeps_values(scheme, options)
        if self.is_numeric:
            check = as_unmixed_items if unchanged else as_items
            self.fields = {name: check(own, called("input", name)) for name, own in x.items()}
            tables = {name: array.reshape(count, -1) for name, array in self.fields.items()}
        else:  # the scheme only moves items, and need not see them
            self.fields = each(native, x)
            tables = {name: np.empty((count, 0)) for name in x}
        # Distances are taken over all inputs side by side.
        whole = len(tables) > 1 and not unchanged
        items = np.hstack([*tables.values()]) if whole else next(iter(tables.values()))
        arranged = options.arrange == "similar" and scheme.gains_from_arranging
        order = similar_order(items, scheme.blocks) if arranged else None
        grouping = Grouping(items, scheme.blocks, order)
        largest = largest_integers(x) if self.is_numeric else {}
        Coding.__init__(self, scheme, grouping, options, largest)
        self.groupings = {name: Grouping(t, scheme.blocks, order) for name, t in tables.items()}
        if options.audit:
            self.audited = draw_audit(items, options.audit)

    @cached_property
    def shares(self) -> Fields:
        """All shares, encoded at once, with the share numbers along the first axis."""
        return {
            name: grouping.encode(self.scheme.encoder, wide=self.scheme.sums_in_float64).reshape(
                -1, *self.share_shape(name)
            )
            for name, grouping in self.groupings.items()
        }

    @cached_property
    def norms(self) -> Mapping[str, Array]:  # type: ignore[override]
        """The items' norms, computed lazily as only a job that solves for a block needs them."""
        return {name: row_norms(grouping.items) for name, grouping in self.groupings.items()}

    def share_shape(self, name: str) -> tuple[int, ...]:
        return self.grouping.groups, *self.fields[name].shape[1:]

    def payload(self, work: Work) -> Fields:
        """Return the batch that the function gets for some work. It may be the job's own memory."""
        if work.audit:
            return rows_of(self.fields, self.audited)
        assert work.share is not None
        rows = slice(*work.rows[0])
        for block in self.scheme.sources([work.share]):
            return rows_of(self.fields, self.grouping.block_index(block, rows))
        return {name: shares[work.share, rows] for name, shares in self.shares.items()}


def size_class(item_bytes: int) -> int:
    """Return a size's class, which spans a factor of four. All under 128 bytes share a class."""
    return max(item_bytes, 64).bit_length() // 2


def draw_audit(items: Array, size: int) -> Array:
    """Choose the items to audit, seeded by the data alone so that a job can be repeated."""
    random = np.random.default_rng(zlib.crc32(items.ravel()[:256].tobytes()))
    return random.choice(len(items), min(size, len(items)), replace=False)


def _keeps_values(scheme: Scheme, options: Options) -> bool:
    """Return whether every result value is the function's own, with no arithmetic done on it."""
    return scheme.only_moves_items and not options.robust
