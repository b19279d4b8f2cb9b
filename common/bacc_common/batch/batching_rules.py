"""Batching rules: what a function's owner or its model's file says about cutting its requests."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bacc_common.batch.fields import Fields

NO_AXIS = 0
"""The size in `BatchingRules.fixed_inputs` of an input that is a single value."""


class BatchingRules(NamedTuple):
    """What must be known about a function to cut its jobs. Workers announce it to the master."""

    whole: bool = False
    """Whether the function needs each request in one call."""
    frame: bool = False
    """Whether the function needs a DataFrame, which coding must not turn into an array."""
    fixed_inputs: Mapping[str, int] = {}
    """The inputs that may have no batch axis, each with the size of its first axis."""
    independent: bool = False
    """Whether the function's items are declared not to affect each other."""
    uneven: bool = False
    """Whether the function's inputs may count different things, as an ONNX model's may."""

    def separate(self, x: Fields) -> tuple[Fields, Fields, bool]:
        """Separate the inputs that have items from the constants that go to every call.

        Returns both, and whether the request must not be cut at all. That is so if `uneven` inputs
        differ in length, or if an input of fixed size is as long as the others: it may or may not
        count the items, and one call is right in both cases.
        """
        if self.whole or not (self.fixed_inputs or self.uneven):
            return x, {}, self.whole
        counts = {len(own) for name, own in x.items() if _has_items(name, own, self.fixed_inputs)}
        if self.uneven and len(counts) > 1:
            return x, {}, True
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


NO_RULES = BatchingRules()


def _has_items(name: str, column: object, fixed_inputs: Mapping[str, int]) -> bool:
    return name not in fixed_inputs and bool(getattr(column, "ndim", 1))
