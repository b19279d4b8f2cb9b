"""What a function's owner or its model's file says about how its requests may be cut."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bacc_common.data.batch import Batch, Fields

NO_AXIS = 0
"""In `Traits.fixed_inputs`, for an input that is a single value."""


class Traits(NamedTuple):
    """What whoever cuts a job must know of its function. Workers announce it to the master."""

    whole: bool = False
    """It needs each request in one call."""
    frame: bool = False
    """It gets a DataFrame as such even if all columns are numbers."""
    fixed_inputs: Mapping[str, int] = {}
    """The inputs that may have no axis for the items, each with the size of its first axis."""

    def separate(self, x: Batch) -> tuple[Batch, Fields, bool]:
        """The inputs that have items, those that go to every call, and whether not to cut at all.

        An input of fixed size that is as long as the others may or may not count the items. One
        call is right in both cases.
        """
        if self.whole or not self.fixed_inputs or not isinstance(x, dict):
            return x, {}, self.whole
        counts = {len(own) for name, own in x.items() if _has_items(name, own, self.fixed_inputs)}
        constants = {}
        for name, size in self.fixed_inputs.items():
            if not isinstance(column := x.get(name), np.ndarray):
                continue
            if size != NO_AXIS and column.ndim and len(column) in counts:
                if len(column) == size > 1:
                    return x, {}, True
            else:
                constants[name] = column
        items = {name: column for name, column in x.items() if name not in constants}
        return (items, constants, False) if items else (x, {}, True)


NO_TRAITS = Traits()


def _has_items(name: str, column: object, fixed_inputs: Mapping[str, int]) -> bool:
    return name not in fixed_inputs and bool(getattr(column, "ndim", 1))
