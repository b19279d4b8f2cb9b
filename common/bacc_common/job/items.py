"""The input of a job under the scheme "auto": raw items, which are cut but never mixed."""

import math
from dataclasses import fields

import numpy as np

from bacc_common.data.arrays import Array, as_floats
from bacc_common.data.batch import Batch, called, count_items, joined, rows_of
from bacc_common.errors import InputError
from bacc_common.job import ranges
from bacc_common.job.inputs import checked_fields, draw_audit
from bacc_common.job.options import Options
from bacc_common.job.ranges import Ranges
from bacc_common.job.replies import Work

_OWN_OPTIONS = ("scheme", "params", "deadline", "tolerance", "audit", "arrange", "degree")
_DEFAULTS = Options()
_OTHER_OPTIONS = [option.name for option in fields(Options) if option.name not in _OWN_OPTIONS]
_GOLDEN_RATIO = 0.618  # as a stride, it spreads any range of rows evenly over the batch


class Items:
    """The checked input of an `auto` job, as rows that tasks refer to by number.

    If some may stay without a result, the rows are in scattered order, so that a lost slice leaves
    no hole in sorted data. With `integers`, those of the input stay integers. NaN always stays.
    """

    def __init__(self, x: Batch, options: Options, *, integers: bool = True) -> None:
        _check_options(options)
        self.fields = {
            name: np.ascontiguousarray(array, array.dtype.newbyteorder("="))
            if integers and array.dtype.kind != "f"
            else as_floats(array, called("input", name))
            for name, array in checked_fields(x).items()
        }
        self.largest_integers: dict[str, int] = {}
        """None are listed, because they reach the function as they are."""
        self.count = count_items(self.fields)
        self.width: int = sum(array[:1].size for array in self.fields.values())
        self.audited = draw_audit(self.table, options.audit) if options.audit else np.arange(0)
        may_leave_gaps = options.deadline or options.tolerance is not None
        self._order = _scattered(self.count) if may_leave_gaps and self.count > 2 else None

    @property
    def table(self) -> Array:
        """All inputs side by side."""
        tables = [array.reshape(self.count, -1) for array in self.fields.values()]
        return tables[0] if len(tables) == 1 else np.hstack(tables)

    def numbers(self, rows: Ranges) -> slice | Array:
        """Where those rows are in the input."""
        index = ranges.as_index(rows)
        return index if self._order is None else self._order[index]

    def payload(self, work: Work) -> Batch:
        """What the function gets. It may be the job's own memory."""
        index = self.audited if work.audit else self.numbers(work.rows)
        return joined([rows_of(self.fields, index)] * (1 + work.doubled))


def _scattered(count: int) -> Array:
    stride = round(count * _GOLDEN_RATIO)
    while math.gcd(stride, count) != 1:
        stride += 1
    return np.arange(count) * stride % count


def _check_options(options: Options) -> None:
    for name in _OTHER_OPTIONS:
        if getattr(options, name) != getattr(_DEFAULTS, name):
            raise InputError(
                f"{name} does not apply to the auto scheme, which decides that for itself; "
                "give it a deadline or a tolerance, or choose another scheme"
            )
    if options.degree not in (None, 1):
        raise InputError(f"degree is {options.degree}, and auto accepts only degree=1")
