"""The input of a job under the "auto" scheme: items that are cut into slices but never coded."""

import math
from dataclasses import replace

import numpy as np

from bacc_common.batch.arrays import Array
from bacc_common.batch.dataframes import numbers_of
from bacc_common.batch.fields import Fields, check_inputs, count_items, each, native, rows_of
from bacc_common.batch.packed import PackedList
from bacc_common.batch.result import AUTO
from bacc_common.codes.options import OPTIONS, Options
from bacc_common.errors import InputError
from bacc_master.jobs import ranges
from bacc_master.jobs.inputs import JobInput, draw_audit
from bacc_master.jobs.neighbours import NeighbourCheck
from bacc_master.jobs.ranges import Ranges
from bacc_master.jobs.replies import Work

_OWN_OPTIONS = ("scheme", "params", "deadline", "tolerance", "audit", "arrange", "degree")
_DEFAULTS = Options()
_OTHER_OPTIONS = [name for name in OPTIONS if name not in _OWN_OPTIONS]
_GOLDEN_RATIO = 0.618  # as a stride, it spreads any range of rows evenly over the batch


class Items(JobInput):
    """The checked input of an "auto" job, as rows that tasks refer to by number.

    If some items may have to be filled, the rows are in scattered order, so that a lost slice
    leaves no hole in sorted data. The items keep their types, and may hold NaN.
    """

    order: Array | None = None
    """The item number in each row, if the rows are scattered or sorted."""
    keeps_lists = False
    """Whether outputs that are lists stay lists, even if they could be stacked into arrays."""

    def __init__(self, x: Fields, options: Options) -> None:
        self._check_options(options)
        check_inputs(x)
        super().__init__(each(native, x), options)
        self.count = count_items(self.fields)
        may_leave_gaps = options.deadline or options.tolerance is not None
        columns = [numbers_of(own) if may_leave_gaps else own for own in self.fields.values()]
        self._arrays = columns if all(isinstance(own, np.ndarray) for own in columns) else []
        self.width: int = sum(own[:1].size for own in self._arrays)
        """The number of values in an item, or 0 if missing items cannot be filled."""
        self.audited = draw_audit(self.table, options.audit) if options.audit else np.arange(0)
        if may_leave_gaps and self.width and self.count > 2:
            self.order = _scattered(self.count)

    def begin_check(self, check: NeighbourCheck) -> None:
        """Scatter the rows, so that the items which a worker compares are from all of the batch."""
        super().begin_check(check)
        if self.order is None and self.count > 2:
            self.order = _scattered(self.count)

    def become_part(self) -> None:
        """Make this input a part of a map: lists stay lists, and the longest items go first.

        A model that pads a call to its longest item then computes little padding.
        """
        self.keeps_lists = True
        lists = [own for own in self.fields.values() if isinstance(own, PackedList)]
        if lists and np.ptp(sizes := np.sum([np.diff(own.offsets) for own in lists], axis=0)):
            self.order = np.argsort(-sizes, kind="stable")

    @property
    def table(self) -> Array:
        """All inputs side by side in one matrix, which has no columns unless they are numbers."""
        if not self.width:
            return np.empty((self.count, 0))
        tables = [array.reshape(self.count, -1) for array in self._arrays]
        return tables[0] if len(tables) == 1 else np.hstack(tables)

    def numbers(self, rows: Ranges) -> slice | Array:
        """Return the index in the input of the items in these rows."""
        index = ranges.as_index(rows)
        return index if self.order is None else self.order[index]

    def payload(self, work: Work) -> Fields:
        """Return the batch that the function gets for some work. It may be the job's own memory."""
        return rows_of(self.fields, self.audited if work.audit else self.numbers(work.rows))

    @staticmethod
    def _check_options(options: Options) -> None:
        for name in _OTHER_OPTIONS:
            if getattr(options, name) != getattr(_DEFAULTS, name):
                raise InputError(
                    f"{name} does not apply to the auto scheme, which decides that for itself; "
                    "give it a deadline or a tolerance, or choose another scheme"
                )
        if options.degree not in (None, 1):
            raise InputError(f"degree is {options.degree}, and auto accepts only degree=1")


def as_auto(options: Options) -> Options:
    """Convert options to the "auto" scheme, dropping those that only other schemes take."""
    if options.scheme == AUTO:
        return options
    dropped = {name: getattr(_DEFAULTS, name) for name in _OTHER_OPTIONS}
    return replace(options, scheme=AUTO, degree=None, **dropped)


def _scattered(count: int) -> Array:
    stride = round(count * _GOLDEN_RATIO)
    while math.gcd(stride, count) != 1:
        stride += 1
    return np.arange(count) * stride % count
